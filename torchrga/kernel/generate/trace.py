"""Runs each formula on one element, and records its scalar steps. ``make programs`` calls this.

While a formula runs, each entry of a tensor holds the index of the step that computes it. Views,
splits and ``cat`` therefore run unchanged and add no step, and only arithmetic needs a rule.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor

from ..._torch_internals import TorchDispatchMode
from ..operation import TRACED, Operation, Tensors
from .program import DTYPES, TABLE, Builder, Entry, Program, write

_MOVES = {
    *("alias", "cat", "clone", "expand", "permute", "roll", "select", "slice", "split"),
    *("split_with_sizes", "squeeze", "stack", "t", "transpose", "unbind", "unsqueeze"),
    *("view", "_unsafe_view"),
}
_CONSTANTS = {"eye", "full_like", "ones_like", "scalar_tensor", "zeros_like"}
_STEPS = {
    **{op: op for op in ("abs", "atan2", "cos", "detach", "div", "neg", "sin", "sqrt")},
    **{"eq": "equal", "lt": "less", "maximum": "max", "where": "select"},
}


class _Recorder(TorchDispatchMode):
    """An ATen call that needs several steps is implemented by the method of the same name."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.builder = Builder()
        self.dtype = dtype

    def __torch_dispatch__(
        self,
        func: Callable[..., Tensor | list[Tensor]],
        types: Sequence[type],
        args: Sequence[Tensor | float] = (),
        kwargs: dict[str, object] | None = None,
    ) -> Tensor | list[Tensor]:
        name, kwargs = func.__name__.partition(".")[0], kwargs or {}  # as in "add.Tensor"
        if name in _MOVES:
            return func(*args, **kwargs)
        if name in _CONSTANTS:
            values = cast(Tensor, func(*args, **kwargs | {"dtype": torch.float64}))
            return self.nodes([*map(self.builder.const, values.flatten().tolist())], values.shape)
        if name in _STEPS:
            return self.each(_STEPS[name], *args)
        if not hasattr(self, name):
            raise NotImplementedError(f"trace.py has no rule for {func}.")
        return getattr(self, name)(*args, **kwargs)

    def nodes(self, nodes: list[int], shape: Sequence[int]) -> Tensor:
        return torch.tensor(nodes, dtype=self.dtype).view(shape)

    def each(self, op: str, *args: Tensor | float) -> Tensor:
        """A step for each component of the broadcast arguments."""
        tensors = torch.broadcast_tensors(
            *(x if isinstance(x, Tensor) else self.nodes([self.builder.const(x)], ()) for x in args)
        )
        columns = [x.flatten().long().tolist() for x in tensors]
        return self.nodes([self.builder(op, *row) for row in zip(*columns)], tensors[0].shape)

    def fold(self, op: str, x: Tensor, dims: list[int], keepdim: bool) -> Tensor:
        (dim,) = dims
        result = functools.reduce(functools.partial(self.each, op), x.unbind(dim))
        return result.unsqueeze(dim) if keepdim else result

    def add(self, a: Tensor, b: Tensor | float, alpha: float = 1) -> Tensor:
        return self.each("sub" if alpha < 0 else "add", a, self.each("mul", b, abs(alpha)))

    def sub(self, a: Tensor | float, b: Tensor | float) -> Tensor:
        return self.each("sub", a, b)

    def rsub(self, a: Tensor, b: float) -> Tensor:
        return self.each("sub", b, a)

    def mul(self, a: Tensor, b: Tensor | float) -> Tensor:
        # A product with the literal 0 is kept, since formulas use it to propagate NaN. Products
        # with the zeros of a constant tensor are dropped.
        if not isinstance(b, Tensor) and b == 0:
            return self.each("vanish", a)
        return self.each("mul", a, b)

    def addcmul(self, x: Tensor, a: Tensor, b: Tensor, value: float = 1) -> Tensor:
        return self.add(x, self.each("mul", a, b), value)

    def reciprocal(self, x: Tensor) -> Tensor:
        return self.each("div", 1, x)

    def clamp_min(self, x: Tensor, least: float) -> Tensor:
        return self.each("max", x, least)

    def gt(self, a: Tensor, b: Tensor | float) -> Tensor:
        return self.each("less", b, a)

    def sign(self, x: Tensor) -> Tensor:
        negative = self.each("select", self.gt(self.each("neg", x), 0), -1, 0)
        return self.each("select", self.gt(x, 0), 1, negative)

    def sum(self, x: Tensor, dims: list[int], keepdim: bool = False) -> Tensor:
        return self.fold("add", x, dims, keepdim)

    def amax(self, x: Tensor, dims: list[int], keepdim: bool = False) -> Tensor:
        """The maximum. Unlike torch's, it may ignore a NaN."""
        return self.fold("max", x, dims, keepdim)

    def linalg_cross(self, a: Tensor, b: Tensor) -> Tensor:
        def product(shift: int) -> Tensor:
            return self.mul(a.roll(-shift, -1), b.roll(shift, -1))

        return self.sub(product(1), product(-1))


def trace(operation: Operation[Tensors], dtype: torch.dtype) -> Program:
    recorder = _Recorder(dtype)
    inputs, count = [], 0
    for shape in operation.inputs.values():
        components = range(count, count + math.prod(shape))
        inputs.append(recorder.nodes([*map(recorder.builder.input, components)], shape))
        count += len(components)
    with recorder:
        result = operation.definition(*inputs)
    outputs = result if isinstance(result, tuple) else (result,)
    return recorder.builder.finish(
        list(operation.inputs.values()),
        operation.differentiable,
        [tuple(x.shape) for x in outputs],
        [node for x in outputs for node in x.flatten().long().tolist()],
    )


def table() -> str:
    """The text of programs.txt. Each dtype is traced, since series are shorter in float32."""
    return write(
        {
            operation.program: Entry(
                {dtype: trace(operation, getattr(torch, dtype)) for dtype in DTYPES},
                matrix=operation.matrix,
                shortcut=operation.shortcut,
                unfused=operation.unfused,
                has_tangent=operation.tangent is not None,
            )
            for operation in TRACED
        }
    )


if __name__ == "__main__":
    TABLE.write_text(table(), encoding="ascii")
