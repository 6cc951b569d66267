"""The smallest motion from one point, line or plane to another."""

import torch
from torch import Tensor

from .motors import pose, unit_halves
from .transform import transform_xyz
from .vectors import concat, cross, dot, identity, perpendicular, spread, unit


def _shortest_arc(a: Tensor, b: Tensor) -> Tensor:
    """The quaternion of the shortest arc between unit vectors."""
    # The bisector is used because a × b and 1 + a · b lose their digits near an angle of π.
    bisector = a + b
    square = dot(bisector, bisector)
    opposite = square < (8 * torch.finfo(a.dtype).eps) ** 2
    v = torch.where(opposite, perpendicular(a), cross(a, bisector))
    return unit(concat(v, torch.where(opposite, 0.0, square / 2)))


def _secant(cosine: Tensor) -> Tensor:
    # As the angle nears π, the axis of the smallest motion moves to infinity and precision is lost.
    # The secant scales the translation within the target, so returning 0 omits that translation.
    tiny = cosine < torch.finfo(cosine.dtype).eps ** (1 / 3)
    return torch.where(tiny, 0.0, 1 / torch.where(tiny, 1.0, cosine))


def between_points(a: Tensor, b: Tensor) -> Tensor:
    """The translation between two points, or the rotation about the origin between directions."""
    (p, pw), (q, qw) = a.split_with_sizes((3, 1), -1), b.split_with_sizes((3, 1), -1)
    directions = (pw == 0) & (qw == 0)
    z = identity(3, a)[2]
    quaternion = _shortest_arc(
        unit(torch.where(directions, p, z)), unit(torch.where(directions, q, z))
    )
    pw, qw = (torch.where(directions, 1.0, torch.where(w == 0, torch.nan, w)) for w in (pw, qw))
    return pose(quaternion, torch.where(directions, 0.0, q / qw - p / pw))


def between_lines(a: Tensor, b: Tensor) -> Tensor:
    """The screw motion about the common perpendicular of two lines."""
    (av, am), (bv, bm) = unit_halves(a), unit_halves(b)
    quaternion = _shortest_arc(av, bv)
    v, vw = quaternion.split_with_sizes((3, 1), -1)
    across = cross(bv, bm - transform_xyz(concat(quaternion, torch.zeros_like(quaternion)), am))
    # This translation along b makes the screw's axis intersect a.
    along = -(2 * dot(v, am) + dot(across, vw * av + cross(v, av))) * _secant(vw)
    return pose(quaternion, across + along * bv)


def between_planes(a: Tensor, b: Tensor) -> Tensor:
    """The rotation about the planes' intersection, or the translation if they are parallel."""
    (g, gw), (h, hw) = (unit(x, 3).split_with_sizes((3, 1), -1) for x in (a, b))
    quaternion = _shortest_arc(g, h)
    v, vw = quaternion.split_with_sizes((3, 1), -1)
    return pose(quaternion, (gw - hw) * spread(h, v) + (gw + hw) * _secant(vw) * cross(v, h))
