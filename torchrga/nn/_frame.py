"""Measures where data lie and how large they are, for a layer's center and scale."""

import math
from typing import TypedDict

import torch
from torch import Tensor

from .._arguments.convert import gather
from .._arguments.messages import require
from .._arguments.types import Arg, Device, Numbers
from ..elements import Point, position
from ..formulas import incidence
from ..formulas.motors import unit_halves, unitize
from ..formulas.transform import transform_xyz
from ..formulas.vectors import cross, identity, unit

# An input shows a body's shape, but not its motion, which usually reaches several times as far. A
# smaller scale makes Adam slow on long motions, and a larger one makes it jitter on short ones.
_SCALE_PER_SIZE = 2.5
# Data of such sizes, within 1 of the origin, train well with center 0 and scale 1.
_UNIT_SIZES = 0.3, 4.0
# Lines that are parallel to within about 0.1 rad do not locate a center along their direction.
_LEAST_EIGENVALUE = 0.01
# A spread of this many rounding errors of the center's coordinates is no size.
_ROUNDINGS = 16


class FrameOptions(TypedDict, total=False):
    """The keywords that every layer's constructor has."""

    center: Point | Numbers
    scale: Numbers
    device: Device
    dtype: torch.dtype | None


def frame_of_data(points: Point | Numbers) -> FrameOptions:
    """The center, scale, dtype and device of points ``(..., 3)``; those with NaN are left out."""
    xyz, options = _read(position("points", points), "point")
    center, scale = _of_points(xyz)
    if (xyz == xyz[0]).all():
        scale = 1.0  # points that coincide have no size, and then any scale serves
    return {"center": center.tolist(), "scale": scale, **options}


def frame_of_poses(poses: Arg, points: Point | Numbers | None) -> tuple[FrameOptions, list[float]]:
    """The frame of an object's poses, and the mean shift of its center."""
    motors, options = _read(poses, "pose")
    center, size = motors.new_zeros(3), 0.0
    if points is not None:
        center, size = _of_points(_read(position("points", points), "point")[0])
    mean, spread = _of_points(transform_xyz(unitize(motors), center))
    scale = math.hypot(size, spread)  # the rms distance of all posed points from their mean
    if scale <= _ROUNDINGS * torch.finfo(torch.float32).eps * mean.norm():
        scale = 1.0
    return {"center": center.tolist(), "scale": scale, **options}, (mean - center).tolist()


def _read(arg: Arg, noun: str) -> tuple[Tensor, FrameOptions]:
    """The argument's rows without NaN, in float64 on the CPU, and its dtype and device."""
    (x,), dtype = gather(arg)
    rows = x.detach().cpu().double()
    require(~rows.isinf().any(-1), f"{arg.name}{{at}} is infinite. Mark gaps with NaN.")
    rows = rows[~rows.isnan().any(-1)]
    if not len(rows):
        raise ValueError(f"{arg.name} holds no {noun} without NaN, so it has no center.")
    return rows, {"dtype": dtype, "device": x.device}


def default_frame(kind: str, elements: Tensor) -> tuple[Tensor, float] | None:
    """The center ``(3,)`` and scale for "points", "lines" or "planes"; None if 0 and 1 serve."""
    rounding = _ROUNDINGS * torch.finfo(elements.dtype).eps
    x = elements.detach().cpu().double().reshape(-1, elements.shape[-1])
    if kind != "points":
        x = unit(x, 3)
    x = x[x.isfinite().all(-1)]
    if not len(x):
        return None
    center, size = {"points": _of_points, "lines": _of_lines, "planes": _of_planes}[kind](x)
    distance = center.norm().item()
    is_unit = _UNIT_SIZES[0] <= size <= _UNIT_SIZES[1] and distance <= size + 1
    if is_unit or not size > rounding * distance:
        return None
    return center, _SCALE_PER_SIZE * size


def _of_points(xyz: Tensor) -> tuple[Tensor, float]:
    """The mean of points ``(N, 3)``, and their rms distance from it."""
    center = xyz.mean(0)
    return center, _rms((xyz - center).norm(dim=-1))


def _of_lines(lines: Tensor) -> tuple[Tensor, float]:
    """The point of least rms distance from lines ``(N, 6)``, and that distance."""
    v, m = unit_halves(lines)
    center = _nearest(identity(3, v) - v.T @ v / len(v), cross(v, m).mean(0))
    return center, _rms(incidence.distance_point_line(incidence.homogeneous(center), lines))


def _of_planes(planes: Tensor) -> tuple[Tensor, float]:
    """The point of least rms distance from unit planes ``(N, 4)``, and that distance."""
    g, gw = planes.split([3, 1], -1)
    center = _nearest(g.T @ g / len(g), -(gw * g).mean(0))
    return center, _rms(incidence.distance_point_plane(incidence.homogeneous(center), planes))


def _nearest(projector: Tensor, foot: Tensor) -> Tensor:
    """Solve the normal equations, from the means of the normal projectors and the origin's feet."""
    return torch.linalg.pinv(projector, atol=_LEAST_EIGENVALUE, hermitian=True) @ foot


def _rms(distances: Tensor) -> float:
    return distances.square().mean().sqrt().item()
