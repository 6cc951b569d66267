"""From matrices, and from pairs of vectors, to quaternions and motors."""

import math

import torch
from torch import Tensor

from .eigenvector import largest_row, leading_row
from .motors import compose, inverse, pose
from .transform import transform_direction
from .vectors import (
    concat,
    cross,
    dot,
    identity,
    normalize,
    perpendicular,
    reject,
    rescale,
    unit,
    unit_or,
)

# The bottom row may differ from 0 0 0 1 by this much, which allows three printed decimals.
ROUNDING = 4e-3
# The entries of RᵀR − I may be this large. Published poses have columns up to 0.01 from
# orthonormal, which is 0.02 in a squared length. A scale of 1.02, or a shear of 2°, is refused.
SKEW = 0.025


def alignment(matrix: Tensor) -> Tensor:
    """The symmetric A ``(..., 4, 4)`` with qᵀAq = 1 + ⟨R(q), matrix⟩ for unit quaternions q.

    For a rotation matrix it is 4qqᵀ, and for any other its leading eigenvector is the nearest
    rotation (Horn 1987; Bar-Itzhack 2000).
    """
    return _alignment_rows(matrix).movedim((0, 1), (-2, -1))


def _alignment_rows(matrix: Tensor) -> Tensor:
    # The batch dimensions are moved last, so that torch vectorises over them.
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


def motor_of(matrix: Tensor) -> Tensor:
    """The motor nearest to matrices ``(..., 4, 4)`` that are nearly rigid."""
    return _motor_of(matrix[..., :3, :3], matrix[..., :3, 3])


def _motor_of(rotation: Tensor, shift: Tensor) -> Tensor:
    # With errors of 0.01 in the matrix, this many refinements reach the dtype's precision.
    refinements = 7 if rotation.dtype == torch.float64 else 3
    return pose(quaternion_of(rotation, refinements), shift)


def motor_of_scaled(matrix: Tensor, is_near: bool = False) -> Tensor:
    """``motor_of``, with any positive factor on the rotation. NaN if a number is not finite.

    ``is_near`` says that the factor is near 1, so that the refinements remove it.
    """
    rotation, shift = matrix[..., :3, :3], matrix[..., :3, 3]
    entries = concat(*rotation.unbind(-2))
    if not is_near:
        entries = unit(entries) * math.sqrt(3)
    undefined = shift.detach().sum(-1, keepdim=True) * 0
    entries = concat(entries[..., :1] + undefined, entries[..., 1:])
    return _motor_of(entries.unflatten(-1, (3, 3)), shift)


def motor_of_rigid(matrix: Tensor) -> Tensor:
    """``motor_of``, but NaN, with no gradient, for a matrix whose ``fault`` is too large."""
    distance = fault(matrix.detach())[..., None]
    flag = torch.where(distance < 1, torch.ones_like(distance), 0.0)
    return motor_of(torch.where(flag[..., None] == 0, 0.0, matrix)) * (flag / flag)


def nearest(matrix: Tensor, shift: Tensor) -> Tensor:
    """The motor whose rotation is nearest to any matrices ``(..., 3, 3)``, in Frobenius norm."""
    # With this norm, the alignment matrix is positive semidefinite. A zero matrix has no rotation.
    entries = unit_or(concat(*matrix.unbind(-2)), concat(*identity(3, matrix).unbind()))
    matrix = (entries * math.sqrt(1 / 3)).unflatten(-1, (3, 3))
    # These powers separate eigenvalues as well as the dtype allows, or to 1e-8.
    squarings = 32 if matrix.dtype == torch.float64 else 24
    q = normalize(leading_row(_alignment_rows(matrix.detach()), squarings))
    found = concat(q, torch.zeros_like(q))

    # One step of Newton's method gives the derivatives. It is a Rayleigh quotient iteration, which
    # converges cubically, so the second derivatives are right too. For S = Rᵀ M, the step is
    # H⁻¹ g, with the gradient g = vee(S − Sᵀ) and the Hessian H = tr(S) I − (S + Sᵀ) / 2.
    s = transform_direction(inverse(found)[..., None, :], matrix.transpose(-1, -2))
    (xx, yx, zx), (xy, yy, zy), (xz, yz, zz) = (column.split(1, -1) for column in s.unbind(-2))
    gradient = concat(zy - yz, xz - zx, yx - xy)
    hessian = (xx + yy + zz)[..., None] * identity(3, s) - (s + s.transpose(-1, -2)) * 0.5
    a, b, c = hessian.unbind(-2)
    step = concat(*(dot(cross(u, v), gradient) for u, v in ((b, c), (c, a), (a, b))))
    determinant = dot(cross(a, b), c)
    # Where several rotations are equally near, H is singular, and there is no derivative.
    is_unique = determinant > torch.finfo(matrix.dtype).eps
    turn = concat(torch.where(is_unique, step * 0.5, 0.0), torch.where(is_unique, determinant, 1.0))
    return pose(compose(found, concat(turn, torch.zeros_like(turn)))[..., :4], shift)


def fault(matrix: Tensor) -> Tensor:
    """The distance of matrices ``(..., 4, 4)`` from rigid ones. Above 1, or NaN, is too far."""
    x, y, z, _ = matrix[..., :3, :].unbind(-1)
    skew = concat(dot(x, x) - 1, dot(y, y) - 1, dot(z, z) - 1, dot(x, y), dot(y, z), dot(z, x))
    bottom = matrix[..., 3, :] - identity(4, matrix)[3]
    worst = concat(skew * (1 / SKEW), bottom * (1 / ROUNDING)).abs().amax(-1)
    mirrored = dot(cross(x, y), z)[..., 0] < 0
    return torch.where(mirrored, 2.0, worst) + matrix.flatten(-2).sum(-1) * 0


def pad(matrix: Tensor) -> Tensor:
    """Append the row 0 0 0 1 to matrices ``(..., 3, 4)``."""
    return torch.cat([matrix, identity(4, matrix)[3].expand_as(matrix[..., :1, :])], -2)


def assemble(rotation: Tensor, shift: Tensor) -> Tensor:
    """Matrices ``(..., 4, 4)`` from their parts ``(..., 3, 3)`` and ``(..., 3)``."""
    rotation, shift = torch.broadcast_tensors(rotation, shift[..., None])
    return pad(concat(rotation, shift[..., :1]))


def frame_of(a: Tensor, b: Tensor) -> Tensor:
    """The rotation matrix with its x axis along ``a`` and its y axis towards ``b``."""
    x = unit_or(a, identity(3, a)[0])
    y = unit_or(reject(b, x), perpendicular(x))
    return concat(x, y, cross(x, y)).unflatten(-1, (3, 3)).transpose(-1, -2)


def from_6d(by_rows: bool, x: Tensor, shift: Tensor) -> Tensor:
    """The motor from two columns or rows ``(..., 6)``, by Gram–Schmidt (Zhou et al. 2019)."""
    a, b = x.chunk(2, -1)
    a = rescale(a)
    normal = cross(a, b)
    # Two vectors that span no plane give NaN, and get no gradient.
    is_flat = normal.detach().abs().amax(-1, keepdim=True) == 0
    first, third = normalize(torch.where(is_flat, 0.0, a)), unit(normal)
    rows = concat(first, cross(third, first), third).unflatten(-1, (3, 3))
    return pose(quaternion_of(rows if by_rows else rows.transpose(-1, -2), refinements=0), shift)


def as_rotation(motor: Tensor) -> Tensor:
    """The rotation matrices ``(..., 3, 3)``."""
    return transform_direction(inverse(motor)[..., None, :], identity(3, motor))


def as_6d(by_rows: bool, motor: Tensor) -> Tensor:
    """The first two columns or rows of the rotation matrix, ``(..., 6)``."""
    rotation = inverse(motor) if by_rows else motor
    return concat(*transform_direction(rotation[..., None, :], identity(3, motor)[:2]).unbind(-2))
