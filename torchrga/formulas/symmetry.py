"""The rotation of a symmetric object that brings one of its poses nearest to another."""

import torch
from torch import Tensor

from . import losses
from .motors import compose, inverse, rotation, unit_halves
from .transform import transform_direction, transform_xyz
from .vectors import cross, dot, unit


def nearest(a: Tensor, b: Tensor, axis: Tensor, center: Tensor, weight: Tensor) -> Tensor:
    """``b``, rotated about ``axis`` by the θ that minimises 4 sin²(angle / 2) + weight · gap².

    That loss equals A − P cos θ − Q sin θ, so its minimum is at θ = atan2(Q, P).
    """
    a, b = unit(a, 4), unit(b, 4)
    v, m = unit_halves(axis)
    # The angle's term is 4 − 4 (α cos θ/2 + β sin θ/2)², where b⁻¹a has the parts β v and α.
    alpha = dot(a[..., :4], b[..., :4])
    beta = dot(v, compose(inverse(b), a - b)[..., :3])  # a − b makes β exactly 0 at a = b
    # The arm leads from the axis to the center. The gap at θ is (arm + gap) − R(θ) arm.
    gap = transform_direction(inverse(b), transform_xyz(a, center) - transform_xyz(b, center))
    sweep = cross(v, center) + m  # v × arm
    arm = cross(sweep, v)
    p = 2 * (alpha * alpha - beta * beta + weight * dot(gap + arm, arm))
    q = 4 * alpha * beta + 2 * weight * dot(gap, sweep)

    # Where the loss hardly depends on θ, rounding decides θ, so θ gets no gradient.
    square = p * p + q * q
    is_flat = square < torch.finfo(a.dtype).eps
    p = torch.where(square == 0, 1.0, torch.where(is_flat, p.detach(), p))
    q = torch.where(is_flat, q.detach(), q)
    return compose(b, rotation(axis, torch.atan2(q, p)[..., 0]))


def pose_loss(a: Tensor, b: Tensor, axis: Tensor, center: Tensor, scale: Tensor) -> Tensor:
    weight = 1 / (scale * scale)[..., None]
    return losses.pose(a, nearest(a, b, axis, center, weight), center, scale)


def pose_error(a: Tensor, b: Tensor, axis: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    """The pose error after the rotation about ``axis`` that minimises the angle."""
    return losses.pose_error(a, nearest(a, b, axis, at, torch.zeros_like(at[..., :1])), at)
