"""The expensive steps of registering points ``(B, N, 3)`` to points. Results are in float64."""

import torch
from torch import Tensor

from .symmetric import eigh
from .vectors import concat


def moments(source: Tensor, target: Tensor, weights: Tensor) -> Tensor:
    """``(B, 1, 16)``: both centres, and about them Σ w q pᵀ and Σ w (|p|² + |q|²).

    The weights ``(B, N, 1)`` sum to 1.
    """
    source, target = source.double(), target.double()
    a, b = weights.mT @ source, weights.mT @ target
    p, q = source - a, target - b
    squares = (p.square() + q.square()) @ a.new_ones(3, 1)
    return concat(a, b, (q.mT @ (p * weights)).flatten(1)[:, None], weights.mT @ squares)


def residual_sums(residuals: Tensor, weights: Tensor) -> Tensor:
    """``(B, 7)``: the sums from which residuals e ``(B, N, C)`` are tested for outliers and drift.

    - For outliers: Σ w |e|² and Σ w |e|, for the weights w ``(B, N)``.
    - For neighbours e and e′ with the lesser weight m: Σ t and Σ t², where t = m e · e′, and
      Σ m (|e|² + |e′|²).
    - For a slow drift: |Σ w e|² over each quarter, summed, and its value for noise, Σ w² |e|².
    """
    ones, both = residuals.new_ones(residuals.shape[-1]), weights[:, 1:].minimum(weights[:, :-1])
    errors, products = residuals.square() @ ones, (residuals[:, 1:] * residuals[:, :-1]) @ ones
    costs, terms = weights * errors, both * products
    ends = [residuals.shape[1] * quarter // 4 for quarter in (1, 2, 3)]
    quarters = zip(weights.tensor_split(ends, 1), residuals.tensor_split(ends, 1))
    slow = concat(*((w[:, None] @ e)[:, 0] for w, e in quarters)).square()
    near = terms, terms.square(), both * (errors[:, 1:] + errors[:, :-1])
    parts = costs, weights * errors.sqrt(), *near, slow, weights * costs
    return torch.stack([part.sum(1) for part in parts], 1)


def point_sums(source: Tensor, target: Tensor, weights: Tensor, motion: Tensor) -> Tensor:
    """``residual_sums`` ``(B, 1, 7)`` after a motion ``(B, 1, 15)``: both centres, and R."""
    a, b, rotation = motion.split_with_sizes((3, 3, 9), -1)
    residuals = (source.double() - a) @ rotation.reshape(-1, 3, 3).mT - (target.double() - b)
    return residual_sums(residuals, weights[..., 0])[:, None]


def eigensystem(matrix: Tensor) -> Tensor:
    """``(B, 1, 20)``: the ascending eigenvalues of symmetric ``(B, 1, 16)``, then the vectors."""
    values, vectors = eigh(matrix.unflatten(-1, (4, 4)))
    return concat(values, vectors.mT.flatten(-2))


def _fingerprint(rows: Tensor) -> Tensor:
    """A hash of each row ``(..., C)``. Different rows almost never get the same number."""
    irrationals = torch.arange(1, rows.shape[-1] + 1, dtype=torch.float64, device=rows.device).cos()
    return (rows.double() * irrationals).sum(-1)


def copies(source: Tensor, target: Tensor, counted: Tensor) -> Tensor:
    """``(B, N, 1)``: k for the first of k equal pairs; 0 for repeats and where ``counted`` is 0."""
    counted = counted[..., 0]
    keys = _fingerprint(concat(source, target)).masked_fill(counted == 0, torch.nan)
    ordered, order = keys.sort(stable=True)
    is_first = torch.nn.functional.pad(ordered[:, 1:] != ordered[:, :-1], (1, 0), value=True)
    positions = torch.arange(keys.shape[1], device=keys.device)
    first = order.gather(1, torch.where(is_first, positions, 0).cummax(1).values)
    return torch.zeros_like(counted).scatter_add(1, first, counted.gather(1, order))[..., None]
