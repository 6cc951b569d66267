"""The small symmetric matrices of the fits, ``(..., P, P)``."""

import torch
from torch import Tensor

from ...formulas import symmetric
from ...formulas.vectors import identity
from ...kernel import dispatch, operations
from .tolerances import SINGULAR, TINY


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of a positive definite matrix."""
    if matrix.shape[-1] == 6:
        return dispatch.run(operations.INVERSE_6X6, matrix)
    return torch.linalg.inv_ex(matrix).inverse


def is_above(matrix: Tensor, least: Tensor) -> Tensor:
    """Whether all eigenvalues exceed ``least``."""
    if matrix.shape[-1] == 6:
        return dispatch.run(operations.EXCEEDS_6X6, matrix, least) > 0
    return symmetric.exceeds(matrix, least) > 0


def trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1).sum(-1)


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
    ridge = (damping + SINGULAR) * hessian.diagonal(0, -2, -1).mean(-1) + TINY
    damped = torch.addcmul(hessian, ridge[..., None, None], identity(hessian.shape[-1], hessian))
    return -(inverse(damped) * gradient[..., None, :]).sum(-1)
