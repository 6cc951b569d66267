"""Operations that apply a program of the table across elements: reductions, trees and gathers.

A kernel that implements the traversal runs each in one call. On every other route, their formulas
call simpler operations, which choose their routes again.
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


def _tree(name: str, product: Operation[Tensor]) -> Operation[Tensor]:
    """The ``product`` of each joint's motor with those of its ancestors."""
    return Operation(
        name,
        product.program,
        partial(tree.accumulate, product.definition),
        partial(tree.accumulate, partial(dispatch.run, product)),
        inputs={"motors": (-1, 8), "parents": (-1,)},
        differentiable=(True, False),
        traversal="tree",
    )


ACCUMULATE = _tree("accumulate", operations.UNIT_PRODUCT)
ACCUMULATE_UNIT = _tree("accumulate_unit", operations.COMPOSE)  # for motors that are unit already


def _gather(
    name: str, each: Operation[Tensor], formula: Callable[..., Tensor]
) -> Operation[Tensor]:
    """``each`` of a gathered row. Its inputs are a table, indices, weights, and the rest."""

    def definition(table: Tensor, index: Tensor, weights: Tensor, *rest: Tensor) -> Tensor:
        return each.definition(
            skinning.gather(table, index, weights), *_total(each, weights), *rest
        )

    (width,), *_ = each.inputs.values()
    fed = 1 + ("total" in each.inputs)
    rest = dict(list(each.inputs.items())[fed:])
    of_sum = each.differentiable[0]
    return Operation(
        name,
        each.program,
        definition,
        formula,
        inputs={"table": (-1, width), "index": (-1,), "weights": (-1,), **rest},
        differentiable=(of_sum, False, of_sum, *each.differentiable[fed:]),
        traversal="average" if "total" in each.inputs else "gather",
    )


def _total(each: Operation[Tensor], weights: Tensor) -> list[Tensor]:
    """The sum of the weights, if ``each`` takes it."""
    return [weights.sum(-1)] if "total" in each.inputs else []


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
        return dispatch.run(each, rows, *_total(each, weights), *rest)

    return _gather(f"gather_then_{each.name}", each, formula)


def _blended(each: Operation[Tensor]) -> Operation[Tensor]:
    """``each`` of the sum that ``motors.mix`` gives for indexed motors, which are canonical."""
    gathered = _gathered(each)

    def blend(
        run: Callable[..., Tensor], motors: Tensor, index: Tensor, weights: Tensor, *rest: Tensor
    ) -> Tensor:
        products = run(operations.SCATTER_ROW, motors.detach())
        mean = run(GATHERED_MEAN, products, index, weights.detach().abs())
        # Each of the K motors is gathered by itself, and compared with the mean of its row.
        terms = motors.detach().unsqueeze(-3), index[..., None], weights.new_ones(1)
        sides = run(GATHERED_SIDE, *terms, mean[..., None, :])
        return run(gathered, motors, index, weights * sides, *rest)

    return replace(
        gathered,
        name=f"blend_then_{each.name}",
        definition=partial(blend, lambda operation, *inputs: operation.definition(*inputs)),
        formula=partial(blend, dispatch.run),
        traversal="blend",
    )


GATHER = {width: _plain_gather(width) for width in operations.COPY}
GATHERED_MEAN = _gathered(operations.MEAN_OF_ROW)
GATHERED_SIDE = _gathered(operations.SIDE)
# For each operation on a weighted sum, the same with a table, indices and weights in its place.
INDEXED = {
    each.name: fused(each)
    for fused, each in (
        (_gathered, operations.AFFINE),
        (_gathered, operations.AVERAGED_AFFINE),
        (_blended, operations.BLENDED_MOTOR),
        (_blended, operations.BLENDED_XYZ),
        (_blended, operations.AVERAGED_XYZ),
    )
}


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
