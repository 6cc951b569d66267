"""Checks derivatives against finite differences."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import TypeGuard, cast

import numpy as np
import torch
from torch import Tensor

from ._arguments.convert import gather
from ._arguments.types import Arg
from ._torch_internals import tree_flatten, tree_unflatten

__all__ = ["check_gradients"]

_CHECKS: dict[str, Callable[..., bool]] = {
    "reverse-mode": torch.autograd.gradcheck,
    "forward-mode": partial(
        torch.autograd.gradcheck, check_forward_ad=True, check_backward_ad=False
    ),
    "second-order": torch.autograd.gradgradcheck,
}


def check_gradients(
    function_or_module: Callable[..., object],
    *inputs: object,
    eps: float = 1e-6,
    atol: float = 1e-5,
    rtol: float = 1e-4,
) -> None:
    """Check reverse mode, forward mode and second derivatives in float64. Nothing is changed.

    Args:
        function_or_module: returns float tensors or values. Of a module, every parameter that is
            not frozen is varied.
        inputs: its arguments. Every float tensor, array and value among them is varied.
        eps: the step of the finite differences.
        atol, rtol: how far a derivative may be from them.

    Raises:
        AssertionError: naming the mode and the inputs whose derivative is wrong.
        ValueError: if there is nothing to vary.
    """
    call = _Call(function_or_module, inputs)
    if not call.varied:
        raise ValueError("there is nothing to vary: pass a float tensor or a value as an input.")

    def failure(chosen: list[int], check: Callable[..., bool]) -> str | None:
        tensors = [call.varied[index].clone().requires_grad_() for index in chosen]
        try:
            check(partial(call, chosen), tensors, eps=eps, atol=atol, rtol=rtol)
        except (RuntimeError, NotImplementedError) as error:
            return str(error)
        return None

    with torch.random.fork_rng([]), torch.enable_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*torch.jit.script")  # from torch's forward mode
        call([])  # an error that the function itself raises should reach the user
        everything = list(call.varied)
        for mode, check in _CHECKS.items():
            detail = failure(everything, check)
            if detail is not None:
                guilty = [index for index in everything if failure([index], check)] or everything
                culprits = ", ".join(dict.fromkeys(call.names[index] for index in guilty))
                raise AssertionError(f"the {mode} derivative is wrong for {culprits}.\n{detail}")


class _Call:
    """A function or a module, as a function of some of the tensors that it depends on."""

    def __init__(self, function: Callable[..., object], inputs: tuple[object, ...]) -> None:
        self.function = function
        self.leaves: list[object] = []
        self.names: list[str] = []
        self.varied: dict[int, Tensor] = {}  # by their index among the leaves
        self.structure = tree_flatten(inputs)[1]
        for index, item in enumerate(inputs):
            for leaf in tree_flatten(item)[0]:
                self._add(f"input {index}", leaf, varies=True)
        self.input_count = len(self.leaves)
        self.state: dict[str, Tensor] = {}
        if isinstance(function, torch.nn.Module):
            self.state = dict([*function.named_parameters(), *function.named_buffers()])
        for name, tensor in self.state.items():
            self._add(f"parameter {name!r}", tensor, varies=tensor.requires_grad)

    def _add(self, name: str, leaf: object, varies: bool) -> None:
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f":
            (leaf,), _ = gather(Arg(name, leaf, None))
        if _is_float(leaf):
            leaf = leaf.detach().double().contiguous()
            if varies:
                self.varied[len(self.leaves)] = leaf
        self.leaves.append(leaf)
        self.names.append(name)

    def __call__(self, chosen: list[int], *tensors: Tensor) -> tuple[Tensor, ...]:
        current = dict(enumerate(self.leaves)) | dict(zip(chosen, tensors))
        # Copies, since the function may change an input or a buffer in place.
        leaves = [x.clone() if isinstance(x, Tensor) else x for x in current.values()]
        args = cast(tuple[object, ...], tree_unflatten(leaves[: self.input_count], self.structure))
        if isinstance(self.function, torch.nn.Module):
            state = dict(zip(self.state, cast(list[Tensor], leaves[self.input_count :])))
            result = torch.func.functional_call(self.function, state, args)
        else:
            result = self.function(*args)
        outputs = tuple(leaf for leaf in tree_flatten(result)[0] if _is_float(leaf))
        if not outputs:
            raise TypeError("the function must return float tensors or values, but returns none.")
        return outputs


def _is_float(leaf: object) -> TypeGuard[Tensor]:
    return isinstance(leaf, Tensor) and leaf.is_floating_point()
