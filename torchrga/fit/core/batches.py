"""Tensors, and nested tuples of them, that have the batch first."""

from collections.abc import Callable
from typing import TypeVar, cast

import torch
from torch import Tensor

from ..._torch_internals import is_transformed

T = TypeVar("T")


def each(function: Callable[..., Tensor], tree: T, *others: T) -> T:
    """The tree, with the function of each tensor and of those in its place in the others."""
    if isinstance(tree, Tensor):
        return cast(T, function(tree, *others))
    if not isinstance(tree, tuple):
        return tree
    parts = [each(function, *row) for row in zip(tree, *cast(tuple[tuple[T, ...], ...], others))]
    return cast(T, type(tree)(*parts) if hasattr(tree, "_fields") else tuple(parts))


def select(tree: T, items: Tensor | slice) -> T:
    return each(lambda x: x[items], tree)


def put(tree: T, items: Tensor, new: T) -> T:
    return each(lambda x, y: x.index_put((items,), y), tree, new)


def detach(tree: T) -> T:
    return each(Tensor.detach, tree)


def where(mask: Tensor, new: T, old: T) -> T:
    """``torch.where``, with the mask lined up from the left."""

    def choose(a: Tensor, b: Tensor) -> Tensor:
        return torch.where(mask.view(*mask.shape, *[1] * (a.dim() - mask.dim())), a, b)

    return each(choose, new, old)


def is_differentiated(tree: object) -> bool:
    return is_transformed() or (torch.is_grad_enabled() and _requires_grad(tree))


def _requires_grad(tree: object) -> bool:
    if isinstance(tree, tuple):
        return any(map(_requires_grad, tree))
    return isinstance(tree, Tensor) and tree.requires_grad


def take(x: Tensor, index: Tensor) -> Tensor:
    """The elements ``index`` ``(B, ...)`` of ``x`` ``(B, N, ...)``."""
    items = torch.arange(len(x), device=x.device)
    return x[items.view(-1, *[1] * (index.dim() - 1)), index]


def share(weights: Tensor, dim: int = -1) -> Tensor:
    """The weights scaled to the sum 1; all zero if they are."""
    total = weights.sum(dim, keepdim=True)
    return weights / torch.where(total > 0, total, 1.0)


def median(x: Tensor, mask: Tensor, dim: int = -1) -> Tensor:
    """The median where ``mask`` holds, keeping the dimension; NaN if it never does."""
    x = torch.where(mask, x, torch.nan)
    lower = x.nanmedian(dim, keepdim=True).values
    upper = -(-x).nanmedian(dim, keepdim=True).values
    return (lower + upper) / 2
