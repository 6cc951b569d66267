"""The mean of quaternions, as the leading eigenvector of their scatter matrix.

A symmetric 4×4 matrix is its ten entries on and above the diagonal, row by row.
"""

import torch
from torch import Tensor

_PAIRS = [(i, j) for i in range(4) for j in range(i, 4)]
# Raising the matrix to the power 2¹⁶ separates eigenvalues that differ by 1e-4, as for two motors
# that are 179.99° apart. torch.linalg.eigh would synchronise with the device, and raise on NaN.
_SQUARINGS = 16


def scatter(q: Tensor, weights: Tensor) -> Tensor:
    """Σ w q qᵀ ``(..., 10)``, of quaternions ``(..., K, 4)`` with weights ``(..., K)``."""
    parts = q.unbind(-1)
    return torch.stack([(weights * (parts[i] * parts[j])).sum(-1) for i, j in _PAIRS], -1)


def leading_eigenvector(matrix: Tensor) -> Tensor:
    """An unnormalised leading eigenvector ``(..., 4)`` of positive semidefinite ``(..., 10)``."""
    entries = dict(zip(_PAIRS, matrix.unbind(-1)))
    # The batch dimensions are moved last, so that torch vectorises over them.
    rows = torch.stack([entries[min(i, j), max(i, j)] for i in range(4) for j in range(4)])
    return leading_row(rows.unflatten(0, (4, 4)), _SQUARINGS)


def leading_row(rows: Tensor, squarings: int) -> Tensor:
    """``leading_eigenvector`` of whole matrices ``(4, 4, ...)``, by repeated squaring."""
    for step in range(squarings):
        if step % 4 == 0:  # from a trace of 1, four squarings cannot underflow
            rows = rows * (1 / (rows[0, 0] + rows[1, 1] + rows[2, 2] + rows[3, 3]))
        rows = (rows[:, :, None] * rows).sum(1)
    return largest_row(rows).movedim(0, -1)


def largest_row(rows: Tensor) -> Tensor:
    """The row with the largest diagonal entry. For a matrix near q qᵀ, it is a multiple of q."""
    best, largest = rows[0], rows.detach()[0, 0]
    for i in range(1, 4):
        diagonal = rows.detach()[i, i]
        best = torch.where(diagonal > largest, rows[i], best)
        largest = torch.maximum(diagonal, largest)
    return best
