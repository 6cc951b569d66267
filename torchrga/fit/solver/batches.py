"""Operations on tensors that have the batch first, and on tuples and dataclasses of them."""

from collections.abc import Callable, Iterator
from typing import TypeVar, cast

import torch
from torch import Tensor

from ..._torch_internals import is_transformed

T = TypeVar("T")

_SHORT_ROW = 12  # in a longer row, the two middle values hardly differ


def _children(tree: object) -> tuple[object, ...] | None:
    if isinstance(tree, tuple):
        return tree
    is_dataclass = hasattr(type(tree), "__dataclass_fields__")
    return tuple(vars(tree).values()) if is_dataclass else None


def each(function: Callable[..., Tensor], tree: T, *others: T) -> T:
    """Apply the function to each tensor of the tree, with its counterparts in the other trees."""
    if isinstance(tree, Tensor):
        return cast(T, function(tree, *others))
    children = _children(tree)
    if children is None:
        return tree
    parts = [each(function, *row) for row in zip(children, *(_children(x) or () for x in others))]
    if not isinstance(tree, tuple):
        return type(tree)(**dict(zip(vars(tree), parts)))
    return cast(T, type(tree)(*parts) if hasattr(tree, "_fields") else tuple(parts))


def tensors(tree: object) -> Iterator[Tensor]:
    if isinstance(tree, Tensor):
        yield tree
    else:
        for child in _children(tree) or ():
            yield from tensors(child)


def select(tree: T, items: Tensor | slice) -> T:
    return each(lambda x: x[items], tree)


def put(tree: T, items: Tensor, new: T) -> T:
    return each(lambda x, y: x.index_put((items,), y), tree, new)


def detach(tree: T) -> T:
    is_attached = is_transformed() or any(x.requires_grad for x in tensors(tree))
    return each(Tensor.detach, tree) if is_attached else tree


def where(mask: Tensor, new: T, old: T) -> T:
    """``torch.where``, with the mask aligned with the leading dimensions."""

    def choose(a: Tensor, b: Tensor) -> Tensor:
        return torch.where(mask.view(*mask.shape, *[1] * (a.dim() - mask.dim())), a, b)

    return each(choose, new, old)


def is_differentiated(tree: object) -> bool:
    if is_transformed():
        return True
    return torch.is_grad_enabled() and any(x.requires_grad for x in tensors(tree))


def take(x: Tensor, index: Tensor) -> Tensor:
    """The elements ``index`` ``(B, ...)`` of ``x`` ``(B, N, ...)``."""
    if len(x) == 1:
        return x[0].index_select(0, index.flatten()).view(*index.shape, *x.shape[2:])
    items = torch.arange(len(x), device=x.device)
    return x[items.view(-1, *[1] * (index.dim() - 1)), index]


def share(weights: Tensor, dim: int = -1) -> Tensor:
    """The weights scaled to sum to 1. Weights that are all zero stay zero."""
    compact = unexpanded(weights)
    total = compact.sum(dim, keepdim=True) * (weights.shape[dim] // max(compact.shape[dim], 1))
    return (compact / torch.where(total > 0, total, 1.0)).expand_as(weights)


def unexpanded(x: Tensor) -> Tensor:
    """``x`` with length 1 in the dimensions that only repeat it, as uniform weights do."""
    if x.requires_grad or 0 not in x.stride():
        return x
    return x[tuple(slice(None) if step else slice(1) for step in x.stride())]


def lower_median(x: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    """The median that ignores NaN. Of two middle values it is the lower."""
    if x.is_cpu:
        return x.nanmedian(dim, keepdim).values
    # On CUDA, torch's median along a dimension raises under deterministic algorithms.
    # A sort puts NaN last.
    middle = ((~x.isnan()).sum(dim, keepdim=True) - 1).clamp_min(0) // 2
    values = x.sort(dim).values.gather(dim, middle)
    return values if keepdim else values.squeeze(dim)


def median(x: Tensor, mask: Tensor, dim: int = -1) -> Tensor:
    """The median where ``mask`` holds, keeping the dimension; NaN where it holds nowhere."""
    x = torch.where(mask, x, torch.nan)
    lower = lower_median(x, dim, keepdim=True)
    upper = -lower_median(-x, dim, keepdim=True)
    return (lower + upper) / 2


def typical(x: Tensor) -> Tensor:
    """The median over the last dimension, ignoring NaN. Of a long row, the lower middle value."""
    lower = lower_median(x, -1)
    return lower if x.shape[-1] > _SHORT_ROW else (lower - lower_median(-x, -1)) / 2


def latest(mask: Tensor) -> Tensor:
    """For each index of the last dimension, the last index up to it at which the mask holds."""
    indices = torch.arange(mask.shape[-1], device=mask.device)
    return torch.where(mask, indices, 0).cummax(-1).values
