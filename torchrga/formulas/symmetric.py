"""Small positive definite matrices, by elimination. LAPACK takes ten times as long for each."""

import torch
from torch import Tensor

from .vectors import identity

# cuSOLVER is reported to refuse batches of more than about 32,000 matrices.
_MOST_MATRICES = 2**14


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of ``(..., n, n)`` by Gauss–Jordan elimination, which needs no pivoting here."""
    for k, own in enumerate(identity(matrix.shape[-1], matrix).unbind()):
        others = 1 - own
        column = others * matrix[..., k] - own
        row = (others * matrix[..., k, :] + own) * (1 / matrix[..., k, k : k + 1])
        matrix = others[:, None] * others * matrix - column[..., None] * row[..., None, :]
    return matrix


def exceeds(matrix: Tensor, least: Tensor) -> Tensor:
    """1 where all eigenvalues exceed ``least`` ``(...)``, else 0. The pivots' signs decide."""
    matrix = matrix - least[..., None, None] * identity(matrix.shape[-1], matrix)
    found = torch.ones_like(least)
    for _ in range(matrix.shape[-1]):
        pivot = matrix[..., :1, :1]
        found = torch.where(pivot[..., 0, 0] > 0, found, 0.0)
        matrix = matrix[..., 1:, 1:] - matrix[..., 1:, :1] * (matrix[..., :1, 1:] / pivot)
    return found


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """``torch.linalg.eigh`` for a batch of any size."""
    flat = matrix.reshape(matrix.shape[:-2].numel(), *matrix.shape[-2:])
    values, vectors = zip(*map(torch.linalg.eigh, flat.split(_MOST_MATRICES)))
    return torch.cat(values).view(matrix.shape[:-1]), torch.cat(vectors).view(matrix.shape)
