"""The small symmetric matrices of the fits, ``(..., P, P)``."""

import torch
from torch import Tensor

from ...formulas import symmetric
from ...kernel import dispatch, operations


def inverse(matrix: Tensor) -> Tensor:
    """Of a positive definite one."""
    if matrix.shape[-1] == 6:
        return dispatch.run(operations.INVERSE_6X6, matrix)
    return torch.linalg.inv_ex(matrix).inverse


def is_above(matrix: Tensor, least: Tensor) -> Tensor:
    """Whether all eigenvalues exceed ``least``."""
    if matrix.shape[-1] == 6:
        return dispatch.run(operations.EXCEEDS_6X6, matrix, least) > 0
    return symmetric.exceeds(matrix, least) > 0


def pseudoinverse(matrix: Tensor, least: Tensor) -> tuple[Tensor, Tensor | None]:
    """The inverse on the eigenvalues above ``least``, and the projector onto any others."""
    found, is_soft = inverse(matrix), ~is_above(matrix, least)
    if not is_soft.any():
        return found, None
    values, vectors = torch.linalg.eigh(matrix[is_soft].nan_to_num(0, 0, 0))
    kept = (values > least[is_soft, None])[:, None]
    found[is_soft] = torch.where(kept, vectors / values[:, None], 0.0) @ vectors.mT
    free = torch.zeros_like(found)
    free[is_soft] = (vectors * ~kept) @ vectors.mT
    return found, free
