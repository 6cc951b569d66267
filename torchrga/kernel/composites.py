"""Operations that apply a program of the table across elements: reductions, trees and gathers.

The C++ kernel runs each in one call. On every other route, their formulas call the program's own
operation, which chooses its route again.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, Protocol

import torch
from torch import Tensor

from .._torch_internals import is_recorded
from ..formulas import losses, skinning, tree
from . import dispatch, operations
from .operation import Operation, with_tangent


def _reduced(each: Operation[Tensor], reduction: Literal["sum", "mean"]) -> Operation[Tensor]:
    """A loss fused with its reduction.

    On few elements, torch's reduction costs as much as the loss.
    """

    def definition(*tensors: Tensor) -> Tensor:
        return losses.reduce(each.definition(*tensors), reduction)

    def formula(*tensors: Tensor) -> Tensor:
        return losses.reduce(dispatch.run(each, *tensors), reduction)

    name = f"{reduction}_of_{each.name}"
    return replace(each, name=name, definition=definition, formula=formula, traversal=reduction)


_REDUCTIONS: tuple[Literal["sum", "mean"], ...] = ("sum", "mean")
REDUCED: dict[tuple[str, str], Operation[Tensor]] = {
    (each.name, reduction): _reduced(each, reduction)
    for each in operations.LOSSES
    for reduction in _REDUCTIONS
}

ACCUMULATE = Operation(
    "accumulate",
    operations.COMPOSE.program,
    partial(tree.accumulate, operations.COMPOSE.definition),
    partial(tree.accumulate, partial(dispatch.run, operations.COMPOSE)),
    inputs={"motors": (-1, 8), "parents": (-1,)},
    differentiable=(True, False),
    traversal="tree",
)


def _gather(
    name: str, each: Operation[Tensor], formula: Callable[..., Tensor]
) -> Operation[Tensor]:
    """``each`` of a gathered row. Its inputs are a table, indices, weights, and the rest."""

    def definition(table: Tensor, index: Tensor, weights: Tensor, *rest: Tensor) -> Tensor:
        return each.definition(skinning.gather(table, index, weights), *rest)

    (_, (width,)), *rest = each.inputs.items()
    inputs = {"table": (-1, width), "index": (-1,), "weights": (-1,), **dict(rest)}
    differentiable = each.differentiable[0], False, each.differentiable[0], *each.differentiable[1:]
    return Operation(
        name, each.program, definition, formula, inputs, differentiable, traversal="gather"
    )


def _plain_gather(width: int) -> Operation[Tensor]:
    """The weighted sum itself. It is bilinear, so its tangent is two more such sums."""

    def push_forward(
        table: Tensor,
        of_table: Tensor | None,
        index: Tensor,
        _: None,
        weights: Tensor,
        of_weights: Tensor | None,
    ) -> Tensor:
        pairs = [(of_table, weights), (table, of_weights)]
        first, *others = (
            dispatch.run(GATHER[width], a, index, b)
            for a, b in pairs
            if a is not None and b is not None
        )
        return sum(others, first)

    plain = _gather(f"gather_{width}", operations.COPY[width], skinning.gather)
    return with_tangent(plain, push_forward)


def _gathered(each: Operation[Tensor]) -> Operation[Tensor]:
    """A gather fused with ``each``. Without that kernel, as in forward mode, it makes two calls."""
    (width,), *_ = each.inputs.values()
    plain = GATHER[width]

    def formula(table: Tensor, index: Tensor, weights: Tensor, *rest: Tensor) -> Tensor:
        rows = dispatch.run(plain, table, index, weights)
        return dispatch.run(each, rows, *rest)

    return _gather(f"gather_then_{each.name}", each, formula)


GATHER = {width: _plain_gather(width) for width in operations.COPY}
GATHERED_AFFINE = _gathered(operations.AFFINE)
GATHERED_MOTOR = _gathered(operations.BLENDED_MOTOR)
GATHERED_XYZ = _gathered(operations.BLENDED_XYZ)
GATHERED_MEAN = _gathered(operations.MEAN_OF_ROW)
GATHERED_SIDE = _gathered(operations.SIDE)


def attach_sum(operation: Operation[Tensor], total: Tensor, *tensors: Tensor) -> Tensor:
    """The operation's results ``(B, N, size)`` summed over N, where that ``total`` is known.

    Only the backward pass then goes over the elements.
    """
    if is_recorded():
        found = dispatch.run(operation, *tensors).sum(1)
        return total + (found - found.detach())
    like = tensors[0]
    unused = like.new_zeros(()).expand(*like.shape[:2], total.shape[-1]).detach()
    return _Sum.apply(total, dispatch.attach((operation, unused, False), *tensors))


class _SumContext(Protocol):
    terms: tuple[torch.Size, torch.dtype]


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _SumContext, total: Tensor, terms: Tensor) -> Tensor:
        ctx.terms = terms.shape, terms.dtype
        return total.clone()

    @staticmethod
    def backward(ctx: _SumContext, upstream: Tensor) -> tuple[None, Tensor]:
        shape, dtype = ctx.terms
        return None, upstream.to(dtype)[:, None].expand(shape)
