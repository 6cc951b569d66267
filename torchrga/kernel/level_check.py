"""Compares the route through the levels of ``torch.func`` with the formulas, before its first use.

That route takes private steps of torch. A release that changes their meaning, and keeps their
names, could otherwise make derivatives wrong with no error.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor

from .. import _torch_internals
from .operations import XYZ
from .route import switch

_Function: TypeAlias = Callable[[Tensor, Tensor], Tensor]  # of a motor and points

_passed: set[tuple[str, ...]] = set()


def passes(run: Callable[..., Tensor]) -> bool:
    """Whether ``dispatch.run`` is right under the active nesting of transforms.

    A failure warns, and closes the route for the whole process.
    """
    levels = _torch_internals.transforms()
    if levels in _passed or switch.as_one_node:
        return True
    if levels is None:
        return False
    try:
        # torch keeps its transforms and modes for each thread, so none is active in a new one.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(_compare, partial(run, XYZ), levels).result()
    except Exception as error:
        _torch_internals.stop_stepping_through_torch_func(error)
        return False
    _passed.add(levels)
    return True


def _compare(routed: _Function, levels: tuple[str, ...]) -> None:
    if not levels:
        raise LookupError("torch.func is active, but lists no level.")
    # The check takes a kernel's steps without a kernel, which may be missing on the CPU.
    switch.on, switch.as_one_node = False, True
    for actual, expected in zip(_results(routed, levels), _results(XYZ.definition, levels)):
        if actual.shape != expected.shape or not torch.allclose(actual, expected):
            raise ArithmeticError(f"under {', '.join(levels)}, a result differs from its formula.")


def _results(function: _Function, levels: tuple[str, ...]) -> tuple[Tensor, ...]:
    """The transformed function's result, and its gradients by plain autograd."""
    for level in reversed(levels):
        function = partial(_TRANSFORMS[level], function)
    generator = torch.Generator("cpu").manual_seed(0)
    inputs = [
        torch.rand(shape, generator=generator, dtype=torch.float64, requires_grad=True)
        for shape in ((8,), (4, 3))
    ]
    result = function(*inputs)
    return result, *torch.autograd.grad(result.square().sum(), inputs, materialize_grads=True)


def _under_vmap(function: _Function, motor: Tensor, points: Tensor) -> Tensor:
    motors = torch.stack([motor, motor.flip(0)], 1)
    first, second = torch.func.vmap(function, (1, None))(motors, points).unbind()
    return first + 2 * second


def _under_grad(function: _Function, motor: Tensor, points: Tensor) -> Tensor:
    of_motor = torch.func.vjp(lambda motor: function(motor, points), motor)[1](points)[0]
    return points * of_motor.sin().sum()


def _under_jvp(function: _Function, motor: Tensor, points: Tensor) -> Tensor:
    return torch.func.jvp(lambda motor: function(motor, points), (motor,), (motor.flip(0),))[1]


_TRANSFORMS = {"Vmap": _under_vmap, "Grad": _under_grad, "Jvp": _under_jvp}
