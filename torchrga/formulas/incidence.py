"""Joins, meets, projections, distances and angles. Points are homogeneous, ``(..., 4)``."""

import torch
from torch import Tensor

from .motors import unit_halves
from .vectors import angle_between, concat, cross, dot, norm, reject, spread, unit


def _split(x: Tensor) -> tuple[Tensor, Tensor]:
    return x[..., :3], x[..., 3:]


def homogeneous(xyz: Tensor) -> Tensor:
    return concat(xyz, torch.ones_like(xyz[..., :1]))


def unitize_point(point: Tensor) -> Tensor:
    w = point[..., 3:]
    return point / torch.where(w == 0, torch.nan, w)


def position(point: Tensor) -> Tensor:
    """The position xyz / w, or NaN for a direction."""
    return unitize_point(point)[..., :3]


def line_through(point: Tensor, direction: Tensor) -> Tensor:
    direction = unit(direction)
    moment = cross(point, direction)
    return concat(spread(direction, moment), moment)


def plane_through(point: Tensor, normal: Tensor) -> Tensor:
    normal = unit(normal)
    offset = -dot(point, normal)
    return concat(spread(normal, offset), offset)


def join_points(a: Tensor, b: Tensor) -> Tensor:
    (p, pw), (q, qw) = _split(a), _split(b)
    return concat(pw * q - qw * p, cross(p, q))


def join_line_point(line: Tensor, point: Tensor) -> Tensor:
    (v, m), (p, pw) = _split(line), _split(point)
    return concat(cross(v, p) + pw * m, -dot(m, p))


def meet_planes(a: Tensor, b: Tensor) -> Tensor:
    (g, gw), (h, hw) = _split(a), _split(b)
    return concat(cross(h, g), hw * g - gw * h)


def meet_plane_line(plane: Tensor, line: Tensor) -> Tensor:
    (g, gw), (v, m) = _split(plane), _split(line)
    return concat(cross(m, g) + gw * v, -dot(v, g))


def project_point_line(point: Tensor, line: Tensor) -> Tensor:
    (p, pw), (v, m) = _split(point), unit_halves(line)
    foot = dot(p, v) * v + pw * cross(v, m)
    return concat(foot, spread(pw, foot))


def project_point_plane(point: Tensor, plane: Tensor) -> Tensor:
    (p, pw), (g, gw) = _split(point), _split(unit(plane, 3))
    foot = p - (dot(p, g) + pw * gw) * g
    return concat(foot, spread(pw, foot))


def project_line_plane(line: Tensor, plane: Tensor) -> Tensor:
    (v, m), (g, gw) = _split(line), _split(unit(plane, 3))
    return concat(reject(v, g), dot(m, g) * g - gw * cross(g, v))


def distance_points(a: Tensor, b: Tensor) -> Tensor:
    return norm(position(a) - position(b))[..., 0]


def distance_point_line(point: Tensor, line: Tensor) -> Tensor:
    v, m = unit_halves(line)
    return norm(cross(v, position(point)) + m)[..., 0]


def distance_point_plane(point: Tensor, plane: Tensor) -> Tensor:
    return dot(unitize_point(point), unit(plane, 3)).abs()[..., 0]


def _is_parallel(sine: Tensor) -> Tensor:
    # Rounding makes parallel elements slightly oblique, so that they would intersect far away.
    return sine < torch.finfo(sine.dtype).eps ** 0.5


def distance_lines(a: Tensor, b: Tensor) -> Tensor:
    (av, am), (bv, bm) = unit_halves(a), unit_halves(b)
    sine = norm(cross(av, bv))
    parallel = _is_parallel(sine)
    skew = (dot(av, bm) + dot(bv, am)).abs() / torch.where(parallel, 1.0, sine)
    return torch.where(parallel, norm(cross(av, am) - cross(bv, bm)), skew)[..., 0]


def distance_line_plane(line: Tensor, plane: Tensor) -> Tensor:
    (v, m), (g, gw) = unit_halves(line), _split(unit(plane, 3))
    return ((dot(cross(v, m), g) + gw).abs() * _is_parallel(dot(v, g).abs()))[..., 0]


def distance_planes(a: Tensor, b: Tensor) -> Tensor:
    (g, gw), (h, hw) = _split(unit(a, 3)), _split(unit(b, 3))
    return ((gw - dot(g, h) * hw).abs() * _is_parallel(norm(cross(g, h))))[..., 0]


def angle_alike(a: Tensor, b: Tensor) -> Tensor:
    """The angle between the directions of two lines, or between the normals of two planes."""
    return angle_between(unit(a[..., :3]), unit(b[..., :3]))[..., 0]


def angle_line_plane(line: Tensor, plane: Tensor) -> Tensor:
    v, g = unit(line[..., :3]), unit(plane[..., :3])
    return torch.atan2(dot(v, g).abs(), norm(cross(v, g)))[..., 0]
