"""How far apart two axes or two poses are."""

import torch
from torch import Tensor

from .motors import rotation, unit_halves
from .transform import transform_xyz
from .vectors import angle_between, cross, dot, norm, unit


def _compare_axes(a: Tensor, b: Tensor, at: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Both unit directions, and the vector between the axes' points that are nearest to ``at``."""
    (av, am), (bv, bm) = unit_halves(a), unit_halves(b)
    return av, bv, cross(av, am - cross(at, av)) - cross(bv, bm - cross(at, bv))


def _compare_poses(a: Tensor, b: Tensor, at: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Both unit quaternions, and the vector between the two images of ``at``."""
    a, b = unit(a, 4), unit(b, 4)
    return a[..., :4], b[..., :4], transform_xyz(a, at) - transform_xyz(b, at)


def _sine_squared(a: Tensor, b: Tensor) -> Tensor:
    # This equals 1 − (a · b)² for unit vectors. It has no cancellation, and is exactly 0 at a = ±b.
    return dot(a - b, a - b) * dot(a + b, a + b) / 4


def _total(angular: Tensor, gap: Tensor, scale: Tensor) -> Tensor:
    gap = gap / scale[..., None]
    return (angular + dot(gap, gap))[..., 0]


def axis(oriented: bool, a: Tensor, b: Tensor, center: Tensor, scale: Tensor) -> Tensor:
    av, bv, gap = _compare_axes(a, b, center)
    return _total(dot(av - bv, av - bv) if oriented else _sine_squared(av, bv), gap, scale)


def pose(a: Tensor, b: Tensor, center: Tensor, scale: Tensor) -> Tensor:
    p, q, gap = _compare_poses(a, b, center)
    return _total(4 * _sine_squared(p, q), gap, scale)


def hinge(
    a: Tensor, of_a: Tensor, b: Tensor, of_b: Tensor, center: Tensor, scale: Tensor
) -> Tensor:
    """The loss of the unoriented axes, plus that of the rotations by the angles."""
    p, q = rotation(a, of_a)[..., :4], rotation(b, of_b)[..., :4]
    return axis(False, a, b, center, scale) + 4 * _sine_squared(p, q)[..., 0]


def reduce(loss: Tensor, reduction: str) -> Tensor:
    if reduction == "none":
        return loss
    return loss.sum() if reduction == "sum" else loss.mean()


def _error(a: Tensor, b: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
    angle = angle_between(a, torch.where(dot(a, b) < 0, -b, b))
    return angle.expand_as(gap[..., :1])[..., 0], norm(gap)[..., 0]


def axis_error(a: Tensor, b: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    return _error(*_compare_axes(a, b, at))


def pose_error(a: Tensor, b: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    half, gap = _error(*_compare_poses(a, b, at))
    return 2 * half, gap
