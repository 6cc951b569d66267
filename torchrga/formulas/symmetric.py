"""Small positive definite matrices, by elimination. LAPACK takes ten times as long for each."""

import torch
from torch import Tensor

from .vectors import identity

_LEAST_RIDGE = 1e-100  # gives a matrix of zeros a step of zeros


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of ``(..., n, n)`` by Gauss–Jordan elimination, which needs no pivoting here."""
    for k, own in enumerate(identity(matrix.shape[-1], matrix).unbind()):
        others = 1 - own
        column = others * matrix[..., k] - own
        row = (others * matrix[..., k, :] + own) * (1 / matrix[..., k, k : k + 1])
        matrix = others[:, None] * others * matrix - column[..., None] * row[..., None, :]
    return matrix


def damped_step(matrix: Tensor, gradient: Tensor, damping: Tensor) -> Tensor:
    """−(H + λ I)⁻¹ g, where λ is ``damping`` ``(...)`` times the mean of H's diagonal."""
    size = matrix.shape[-1]
    whole = identity(size, matrix)
    mean = (matrix * whole).sum(-1, keepdim=True).sum(-2, keepdim=True) / size
    damped = matrix + (damping[..., None, None] * mean + _LEAST_RIDGE) * whole
    return -(inverse(damped) * gradient[..., None, :]).sum(-1)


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
    """``torch.linalg.eigh``, computed on the CPU.

    cuSOLVER is reported to take 270 KB of workspace for each small matrix, and to refuse more than
    about 32,000 of them. The host would wait for its error status in any case.
    """
    values, vectors = torch.linalg.eigh(matrix.cpu())
    return values.to(matrix.device), vectors.to(matrix.device)
