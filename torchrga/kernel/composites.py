"""Operations that apply a program of the table across elements: reductions and trees.

The C++ kernel runs each in one call. On every other route, their formulas call the program's own
operation, which chooses its route again.
"""

from dataclasses import replace
from functools import partial
from typing import Literal, Protocol

import torch
from torch import Tensor

from .._torch_internals import is_recorded
from ..formulas import losses, tree
from . import dispatch, operations
from .operation import Operation


def _reduced(each: Operation[Tensor], reduction: Literal["sum", "mean"]) -> Operation[Tensor]:
    """On few elements, torch's own reduction would cost as much as the loss."""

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
    learns=(True, False),
    traversal="tree",
)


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
