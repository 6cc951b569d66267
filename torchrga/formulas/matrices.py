"""From matrices, and from pairs of vectors, to quaternions."""

import torch
from torch import Tensor

from .eigenvector import largest_row
from .vectors import concat, cross, identity, perpendicular, reject, unit_or


def alignment(matrix: Tensor) -> Tensor:
    """The symmetric A ``(..., 4, 4)`` with qᵀAq = 1 + ⟨R(q), matrix⟩ for unit quaternions q.

    For a rotation matrix it is 4qqᵀ, and for any other its leading eigenvector is the nearest
    rotation (Horn 1987; Bar-Itzhack 2000).
    """
    return _alignment_rows(matrix).movedim((0, 1), (-2, -1))


def _alignment_rows(matrix: Tensor) -> Tensor:
    # The batch comes last here, so that torch runs along it and not along rows of four.
    xx, xy, xz, yx, yy, yz, zx, zy, zz = matrix.flatten(-2).unbind(-1)
    plus, minus, both, apart = 1 + zz, 1 - zz, xx + yy, xx - yy
    a, b, c, d, e, f = xy + yx, xz + zx, yz + zy, zy - yz, xz - zx, yx - xy
    rows = [
        *(minus + apart, a, b, d),
        *(a, minus - apart, c, e),
        *(b, c, plus - both, f),
        *(d, e, f, plus + both),
    ]
    return torch.stack(rows).unflatten(0, (4, 4))


def quaternion_of(matrix: Tensor, refinements: int) -> Tensor:
    """A multiple of the quaternion of rotation matrices ``(..., 3, 3)``.

    Each refinement is a step of power iteration towards the nearest rotation. It multiplies the
    error by the matrix's own distance from a rotation.
    """
    rows = _alignment_rows(matrix)
    q = largest_row(rows)
    for _ in range(refinements):
        q = (rows * q).sum(1)
    return q.movedim(0, -1)


def frame_of(a: Tensor, b: Tensor) -> Tensor:
    """The rotation matrix with its x axis along ``a`` and its y axis towards ``b``."""
    x = unit_or(a, identity(3, a)[0])
    y = unit_or(reject(b, x), perpendicular(x))
    return concat(x, y, cross(x, y)).unflatten(-1, (3, 3)).mT
