"""Tolerances, and operations on batches and on small symmetric matrices."""

import operator
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import torch
from torch import Tensor

from .._torch_internals import is_transformed
from ..formulas import symmetric
from ..kernel import dispatch, operations

T = TypeVar("T")

# The tolerances are for weights that sum to 1 and data of size 1.
# The rounding error of a cost or a Hessian in float64: about fifty times the machine epsilon.
ROUNDING = 1e-14
# When a step's predicted decrease is smaller than this, the answer is right to about 1e-11.
CONVERGED = 1e-22
# A smaller difference of two costs is lost in rounding, and is computed from gradients instead.
COST_RESOLUTION = 1e-12
# The accuracy of a Hessian by central differences, relative to its trace. A direction with a
# smaller eigenvalue counts as unconstrained.
SINGULAR = 1e-10
# A weight below this share of the largest stands for 100,000 times the noise, and is no datum.
NEGLIGIBLE = 1e-10
# Added to a denominator to avoid 0 / 0. Its square does not underflow.
TINY = 1e-100
_SHORT_ROW = 12  # in a longer row, the two middle values hardly differ


def tree_map(function: Callable[..., Tensor], tree: T, *others: T) -> T:
    """Apply the function to each tensor in nested tuples, with its counterparts in ``others``."""
    if isinstance(tree, Tensor):
        return cast(T, function(tree, *others))
    assert isinstance(tree, tuple)
    parts = []
    for row in zip(tree, *others):
        if isinstance(row[0], Tensor):
            parts.append(function(*row))
        else:
            parts.append(tree_map(function, *row) if isinstance(row[0], tuple) else row[0])
    return cast(T, tuple.__new__(type(tree), parts))


def leaves(tree: object) -> list[Tensor]:
    if isinstance(tree, tuple):
        return [x for part in tree for x in leaves(part)]
    return [tree] if isinstance(tree, Tensor) else []


def is_differentiated(tree: object) -> bool:
    if is_transformed():
        return True
    return torch.is_grad_enabled() and any(x.requires_grad for x in leaves(tree))


def detach(tree: T) -> T:
    return tree_map(Tensor.detach, tree) if is_differentiated(tree) else tree


def select(tree: T, items: Tensor | slice) -> T:
    return tree_map(operator.itemgetter(items), tree)


def concatenate(trees: Sequence[T], dim: int = 0) -> T:
    """Trees of one structure, end to end. A single tree is not copied."""
    return trees[0] if len(trees) == 1 else tree_map(lambda *x: torch.cat(x, dim), *trees)


def put(tree: T, items: Tensor, new: T) -> T:
    return tree_map(lambda x, y: x.index_put((items,), y), tree, new)


def where(mask: Tensor, new: T, old: T) -> T:
    """``torch.where``, with the mask aligned with the leading dimensions."""
    rank = mask.dim()
    return tree_map(lambda a, b: a.where(mask[(..., *[None] * (a.dim() - rank))], b), new, old)


def take(x: Tensor, index: Tensor) -> Tensor:
    """The elements ``index`` ``(B, ...)`` of ``x`` ``(B, N, ...)``."""
    if len(x) == 1:
        return x[0].index_select(0, index.flatten()).view(*index.shape, *x.shape[2:])
    items = torch.arange(len(x), device=x.device)
    return x[items.view(-1, *[1] * (index.dim() - 1)), index]


def take_each(tree: T, index: Tensor) -> T:
    """Apply ``take`` to each tensor in nested tuples."""
    return tree_map(lambda x: take(x, index), tree)


def share(weights: Tensor, dim: int = -1) -> Tensor:
    """The weights scaled to sum to 1. Weights that are all zero stay zero."""
    compact = unexpanded(weights)
    total = compact.sum(dim, keepdim=True) * (weights.shape[dim] // max(compact.shape[dim], 1))
    return (compact / torch.where(total > 0, total, 1.0)).expand_as(weights)


def is_counted(weights: Tensor) -> Tensor:
    """Which weights are not negligible beside the largest in the last dimension."""
    return weights > NEGLIGIBLE * weights.amax(-1, keepdim=True)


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


def trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1).sum(-1)


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of a positive definite matrix."""
    if matrix.shape[-1] == 6:
        return dispatch.run(operations.INVERSE_6X6, matrix)
    return matrix.reciprocal() if matrix.shape[-1] == 1 else torch.linalg.inv_ex(matrix).inverse


def is_above(matrix: Tensor, least: Tensor) -> Tensor:
    """Whether all eigenvalues exceed ``least``."""
    if matrix.shape[-1] == 6:
        return dispatch.run(operations.EXCEEDS_6X6, matrix, least) > 0
    return symmetric.exceeds(matrix, least) > 0


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Rising eigenvalues and their vectors, as columns. Entries that are not finite count as 0."""
    return symmetric.eigh(matrix.nan_to_num(0, 0, 0))


def pseudoinverse(matrix: Tensor, least: Tensor) -> tuple[Tensor, Tensor | None]:
    """The inverse on the eigenvalues above ``least``, and the projector onto any others."""
    found, is_singular = inverse(matrix), ~is_above(matrix, least)
    if not is_singular.any():
        return found, None
    values, vectors = eigh(matrix[is_singular])
    kept = (values > least[is_singular, None])[:, None]
    found[is_singular] = torch.where(kept, vectors / values[:, None], 0.0) @ vectors.mT
    null = torch.zeros_like(found)
    null[is_singular] = (vectors * ~kept) @ vectors.mT
    return found, null


def damped_step(hessian: Tensor, gradient: Tensor, damping: Tensor) -> Tensor:
    """The step −(H + λ I)⁻¹ g, where λ is ``damping`` times the mean of H's diagonal."""
    # The least damping keeps rounding from moving the state along an unconstrained direction.
    operation = operations.DAMPED_STEPS[hessian.shape[-1]]
    return dispatch.run(operation, hessian, gradient, damping + SINGULAR)
