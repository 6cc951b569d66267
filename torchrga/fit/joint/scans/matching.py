"""How well joints take each scan's changes onto the other scan, and the ICP that improves them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....formulas.incidence import line_through
from ....formulas.vectors import concat, cross, dot, identity, perpendicular, reject, unit
from ....kernel import dispatch, operations
from ...core import poses
from ...core.tolerances import TINY
from . import surface
from .change import PARALLEL, Scan
from .joints import Joints

_OVERHANG = 0.8  # spacings. A point farther from the nearest is probably beyond the outline.
_DAMPING = 1e-3  # of the mean stiffness: what a plane leaves free stays where it is


class Probe(NamedTuple):
    """Changed points of one scan, drawn by their evidence, and the scan that they are to meet."""

    points: Tensor
    normals: Tensor
    is_flat: Tensor
    spacing: Tensor
    total: float  # the evidence that they stand for
    target: Scan
    is_after: bool

    @classmethod
    def of(cls, own: Scan, other: Scan, is_after: bool, index: Tensor) -> "Probe":
        x = own.surface
        rows = x.points[index], x.normals[index], x.is_flat[index], x.spacing[index]
        return cls(*rows, float(own.evidence.sum()), other, is_after)


class Matches(NamedTuple):
    """Of H joints and n points."""

    points: Tensor  # where they land
    nearest: Tensor  # the index of the nearest there
    height: Tensor
    overhang: Tensor  # (H, n, 3)
    tolerance: Tensor
    fit: Tensor  # from 0 to 1
    credit: Tensor  # the fit, times the novelty of what they land on


def probes(before: Scan, after: Scan, count: int) -> list[Probe]:
    found = []
    for own, other, is_after in ((before, after, False), (after, before, True)):
        if own.is_changed.any():
            # Points are in the order of their cells, so even steps spread them evenly.
            shares = own.evidence.cumsum(0)
            steps = (torch.arange(count, dtype=shares.dtype) + 0.5) / count
            found.append(
                Probe.of(own, other, is_after, torch.searchsorted(shares, steps * shares[-1]))
            )
    return found


def match(motors: Tensor, probe: Probe, slack: float) -> Matches:
    """``slack`` is a distance that widens the tolerances, for joints that are still rough."""
    target = probe.target.surface
    motors = (poses.inverse(motors) if probe.is_after else motors)[:, None]
    points = dispatch.run(operations.XYZ, motors, probe.points)
    normals = dispatch.run(operations.DIRECTION, motors, probe.normals)
    within = 2 * slack + 4 * float(probe.spacing.quantile(0.9))
    index = target.nearest(points, within=within)[..., 0]
    height, across = surface.offsets(target, index, points)
    spacing = target.spacing[index].minimum(2 * probe.spacing)
    distance = across.norm(dim=-1)
    beyond = (distance - _OVERHANG * spacing).clamp_min(0)
    tolerance = probe.target.tolerance[index].minimum(2 * spacing) + slack
    fit = torch.exp(-((height / tolerance) ** 2) - (beyond / (spacing + slack)) ** 2)
    is_askew = dot(normals, target.normals[index])[..., 0].abs() < PARALLEL
    fit = fit * torch.where(
        is_askew, torch.where(probe.is_flat & target.is_flat[index], 0.0, 0.5), 1.0
    )
    overhang = across * (beyond / (distance + TINY))[..., None]
    return Matches(
        points, index, height, overhang, tolerance, fit, fit * probe.target.novelty[index]
    )


def normal_equations(joints: Joints, both: list[Probe], slack: float) -> tuple[Tensor, Tensor]:
    """For a twist after the motion: point to plane (Chen and Medioni 1992), and to the outline."""
    motors = joints.motors()
    hessian, gradient = motors.new_zeros(len(motors), 6, 6), motors.new_zeros(len(motors), 6, 1)
    for probe in both:
        found, target = match(motors, probe, slack), probe.target.surface
        beyond = found.overhang.norm(dim=-1)
        outward = found.overhang / (beyond[..., None] + TINY)
        scale = found.credit * probe.total / len(probe.points)
        for normals, residuals, tolerance in (
            (target.normals[found.nearest], found.height, found.tolerance),
            (outward, beyond, probe.spacing + slack),
        ):
            rows = concat(normals, cross(found.points, normals))  # the line of the force
            if probe.is_after:
                rows = -dispatch.run(operations.LINE, motors[:, None], rows)
            rows = rows.roll(3, -1)
            weighted = (rows * (scale / tolerance**2)[..., None]).mT
            hessian += weighted @ rows
            gradient += weighted @ residuals[..., None]
    return hessian, gradient


def steps_of(joints: Joints, size: float) -> tuple[Tensor, Tensor]:
    """Twists ``(H, 4, 6)`` of the axis, and ``(H, 5, 6)`` of the motion, with the travel's."""
    first = perpendicular(joints.direction)
    across = torch.stack([first, cross(joints.direction, first)], 1)
    shifts = size * concat(torch.zeros_like(across), across)
    of_axis = torch.cat([line_through(joints.pivot[:, None], across), shifts], 1)
    of_motion = of_axis - dispatch.run(operations.LINE, joints.motors()[:, None], of_axis)
    own = joints.twist() * torch.where(joints.is_slide, size, 1.0)
    return of_axis, torch.cat([of_motion, own[:, None]], 1)


def improve(joints: Joints, both: list[Probe], slack: float, middle: Tensor, size: float) -> Joints:
    """One step of ICP within each joint's kind."""
    pivot = middle + reject(joints.pivot - middle, joints.direction)
    joints = joints._replace(pivot=pivot)
    hessian, gradient = normal_equations(joints, both, slack)
    of_axis, of_motion = steps_of(joints, size)
    is_held = joints.is_square[..., None] & (torch.arange(5) < 2)[:, None]
    of_motion = of_motion.masked_fill(is_held, 0)
    hessian = of_motion @ hessian @ of_motion.mT
    ridge = _DAMPING * hessian.diagonal(0, 1, 2).mean(1) + TINY
    damped = hessian + ridge[:, None, None] * identity(5, hessian)
    step = -torch.linalg.solve_ex(damped, of_motion @ gradient).result.nan_to_num(0, 0, 0)
    turn, shift = (step[:, :4] * of_axis).sum(1).split(3, -1)
    return joints._replace(
        direction=unit(joints.direction + cross(turn, joints.direction)),
        pivot=pivot + cross(turn, pivot) + shift,
        travel=joints.travel + step[:, 4] * torch.where(joints.is_slide, size, 1.0),
    )
