"""Detects a small motion of the sensor, after which much of a plane still seems unchanged."""

import torch
from torch import Tensor

from ...formulas.vectors import dot
from ...kernel import dispatch, operations
from . import icp, surface
from .surface import PARALLEL, Surface

_POINTS = 2000
_STEPS = 20
_FIRST_GATE = 0.1  # relative to the scan's radius. A larger drift shows as changed points.
_NARROWING = 0.75  # the factor on the gate at each step, down to the noise
_MOST_DRIFT = 0.01  # relative to the radius: about 1°, which is more than a tripod shakes


def has_drifted(before: Surface, after: Surface, is_base: Tensor) -> bool:
    """Whether ICP finds a clearly different pose in which the base fits better."""
    index = is_base.nonzero()[:, 0]
    index = index[:: len(index) // _POINTS + 1]
    start, normals = before.points[index], before.normals[index]
    least_gate = 3 * before.noise[index] + before.spacing[index] / 10

    def match(points: Tensor, gate: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        nearest = after.nearest(points)[:, 0]
        height, across = surface.offsets(after, nearest, points)
        is_near = across.norm(dim=1) < gate + 2 * after.spacing[nearest]
        is_parallel = dot(normals, after.normals[nearest])[:, 0].abs() > PARALLEL
        fit = torch.exp(-((height / gate) ** 2)) * is_near * is_parallel
        return fit, height, after.normals[nearest]

    points = start
    for step in range(_STEPS):
        fit, height, theirs = match(points, least_gate.clamp_min(_FIRST_GATE * _NARROWING**step))
        sums = icp.weighted_sums(icp.point_to_plane(points, theirs), height, fit)
        twist = icp.damped_step(*sums, points.new_tensor(icp.DAMPING * len(points)))[0]
        points = dispatch.run(operations.XYZ, dispatch.run(operations.EXP, twist), points)

    drift = dot(points - start, normals).square().mean().sqrt()
    is_better = match(points, least_gate)[0].sum() > match(start, least_gate)[0].sum()
    return bool(is_better and drift > _MOST_DRIFT)
