"""Blends of J joints for N points, with no temporary array of size N × J × 8 or N × K × 8."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .eigenvector import scatter
from .motors import unitize
from .precision import product
from .transform import as_matrix, transform_xyz
from .vectors import concat, dot, identity


def gather(table: Tensor, index: Tensor, weights: Tensor) -> Tensor:
    """Σₖ weights[k] · table[index[k]], for tables ``(..., J, width)`` and terms ``(..., K)``.

    An index out of range raises IndexError on the CPU. Elsewhere, and in a compiled graph, raising
    would end the process, so there that element is NaN, and gives the table no gradient.
    """
    *batch, count, width = table.shape
    rows = table.reshape(-1, width)
    starts = count * torch.arange(math.prod(batch), device=table.device).view(batch)
    is_valid = (index >= 0) & (index < count)
    raises = table.is_cpu and not torch.compiler.is_compiling()
    row_indices = torch.where(is_valid, starts[..., None] + index, -1 if raises else 0)
    first, *others = (
        weight * torch.nn.functional.embedding(row_index, rows)
        for weight, row_index in zip(weights.split(1, -1), row_indices.unbind(-1))
    )
    return torch.where(is_valid.all(-1, keepdim=True), sum(others, first), torch.nan)


def outer_products(motors: Tensor) -> Tensor:
    """Each quaternion's term ``(..., 10)`` of ``eigenvector.scatter``, without a gradient."""
    quaternions = motors.detach()[..., None, :4]
    return scatter(quaternions, torch.ones_like(quaternions[..., 0]))


def scatter_row(motors: Tensor) -> Tensor:
    """``outer_products`` and two zeros, since a gathered row has 8 or 12 numbers."""
    products = outer_products(motors)
    return concat(products, torch.zeros_like(products[..., :2]))


def side(motor: Tensor, mean: Tensor) -> Tensor:
    """−1 for a motor whose negative is nearer to the mean quaternion, and else 1."""
    cosine = dot(motor[..., :4], mean)[..., 0]
    return torch.where(cosine < 0, -1.0, torch.ones_like(cosine))


def _unitize_or_identity(mixed: Tensor) -> tuple[Tensor, Tensor]:
    """The blend, with the identity for an empty sum, and a term that is NaN there and else 0.

    The NaN is added last. Inside the formula it would reach the gradient of every joint.
    """
    size = mixed.detach()[..., :4].abs().amax(-1, keepdim=True)
    return unitize(torch.where(size == 0, identity(8, mixed)[3], mixed)), size / size * 0


def blended_motor(mixed: Tensor) -> Tensor:
    """The motor that a weighted sum of motors stands for. It is NaN if there was no weight."""
    motor, undefined = _unitize_or_identity(mixed)
    return motor + undefined


def blended_xyz(mixed: Tensor, point: Tensor) -> Tensor:
    """Move points ``(..., 3)`` by ``blended_motor(mixed)``."""
    motor, undefined = _unitize_or_identity(mixed)
    return transform_xyz(motor, point) + undefined


def averaged_xyz(mixed: Tensor, point: Tensor) -> Tensor:
    """``blended_xyz``, but a point without weight stays where it is."""
    return transform_xyz(_unitize_or_identity(mixed)[0], point)


def mix_motors(
    mean_rotation: Callable[[Tensor], Tensor], weights: Tensor, motors: Tensor
) -> Tensor:
    """``motors.mix`` ``(..., N, 8)`` as matrix products, for motors that all N rows share."""
    quaternions = motors.detach()[..., :4]
    # The points are the last dimension of each product, since BLAS takes twice as long if that
    # dimension is short.
    weights = weights.transpose(-1, -2).contiguous()
    mean = mean_rotation(
        product(outer_products(motors).transpose(-1, -2), weights.detach().abs()).transpose(-1, -2)
    )
    mean = mean.nan_to_num(0.0)  # a row without weight has no mean
    # A motor that is orthogonal to the mean keeps its sign. This is the largest array, so it is
    # changed in place.
    sides = (
        product(quaternions, mean.transpose(-1, -2))
        .add_(torch.finfo(quaternions.dtype).tiny)
        .sign_()
    )
    return product(motors.transpose(-1, -2), sides.mul_(weights)).transpose(-1, -2)


def affine_rows(motor: Tensor) -> Tensor:
    """The 3×4 matrices of motors, row by row as ``(..., 12)``."""
    return concat(*as_matrix(motor).unbind(-2)[:3])


def affine(rows: Tensor, point: Tensor) -> Tensor:
    """Move points ``(..., 3)`` by 3×4 matrices, given row by row as ``(..., 12)``."""
    return concat(*(dot(row[..., :3], point) + row[..., 3:] for row in rows.chunk(3, -1)))


def averaged_affine(rows: Tensor, total: Tensor, point: Tensor) -> Tensor:
    """``affine`` for a sum of matrices whose weights add up to ``total``. With 0, a point stays."""
    is_empty = total[..., None] == 0
    moved = affine(rows, point) * (1 / torch.where(is_empty, 1.0, total[..., None]))
    return torch.where(is_empty, point, moved)
