"""How well joints take each scan's changes onto the other scan."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ....formulas.vectors import dot, unit
from ....kernel import dispatch, operations
from ...core import poses
from ...core.tolerances import TINY
from . import surface
from .change import GRAZING, PARALLEL, Scan
from .joints import Joints

_OVERHANG = 0.8  # spacings. A point farther from the nearest is probably beyond the outline.
_OTHER_FACE = 0.85  # what a match counts for that needs the part's thickness, one more unknown
_STRICT = 0.45  # of a tolerance, which leaves two deviations: a wider fit blurs a thickness
_BENT = 0.15  # the slope within which two points are on one face


@dataclass(frozen=True)
class Probe:
    """Changed points of one scan, drawn by their evidence, and the scan that they are to meet."""

    points: Tensor
    normals: Tensor
    is_flat: Tensor
    spacing: Tensor
    tolerance: Tensor
    to_base: Tensor
    total: float  # the evidence that they stand for
    target: Scan
    is_after: bool

    @classmethod
    def of(cls, own: Scan, other: Scan, is_after: bool, index: Tensor) -> "Probe":
        x = own.surface
        rows = x.points[index], x.normals[index], x.is_flat[index], x.spacing[index]
        total = float(own.evidence.sum())
        return cls(*rows, own.tolerance[index], own.to_base[index], total, other, is_after)

    @property
    def area(self) -> float:
        """The evidence that each point stands for."""
        return self.total / len(self.points)

    @cached_property
    def heights(self) -> Tensor:
        """``(n, n)``: of each column's point above each row's tangent plane."""
        return (self.normals @ self.points.mT - dot(self.normals, self.points)).abs()

    @cached_property
    def is_vacated(self) -> Tensor:
        """The other scan's camera saw through the place."""
        sight = self.target.sight
        return sight.look(self.points)[1] > 0 if sight else torch.zeros_like(self.is_flat)

    @cached_property
    def kin(self) -> Tensor:
        """``(n, n)``: each column averages over the points on one point's face."""
        distances = torch.cdist(self.points, self.points)
        off = self.heights.maximum(self.heights.mT) / (self.tolerance + _BENT * distances)
        kin = torch.exp(-(off**2) - (distances / (distances.mean() + TINY)) ** 2)
        return kin / kin.sum(0)


class Matches(NamedTuple):
    """Of H joints and n points."""

    points: Tensor  # where they land
    is_back: Tensor  # they face away from the eye, and the part's other face stands in for them
    nearest: Tensor  # the index of the nearest there
    height: Tensor
    tolerance: Tensor
    fit: Tensor  # from 0 to 1
    credit: Tensor  # the fit, times the novelty of what they land on
    clash: Tensor  # from 0 to 1: the camera saw through the place


def probes(before: Scan, after: Scan, count: int) -> list[Probe]:
    found = []
    for own, other, is_after in ((before, after, False), (after, before, True)):
        if own.is_changed.any():
            # Points are in the order of their cells, so even steps spread them evenly.
            shares = own.evidence.cumsum(0)
            steps = (torch.arange(count, dtype=shares.dtype) + 0.5) / count
            index = torch.searchsorted(shares, steps * shares[-1])
            found.append(Probe.of(own, other, is_after, index))
    return found


def match(joints: Joints, probe: Probe, slack: float | None) -> Matches:
    """``slack`` is a distance that widens the tolerances, for joints that are still rough.

    None is the strictest. In a view it matches along the camera's rays, where outlines are sharp.
    """
    target, sight = probe.target.surface, probe.target.sight
    points, normals, facing = land(joints, probe)
    if sight:
        index, room = sight.look(points)
    is_along_rays = sight is not None and slack is None
    slack = slack or 0
    if not is_along_rays:
        within = 2 * slack + 4 * float(probe.spacing.quantile(0.9))
        index = target.nearest(points, within=within)[..., 0]

    arms, theirs = points - target.points[index], target.normals[index]
    is_flat = target.is_flat[index]
    spacing = target.spacing[index].minimum(2 * probe.spacing)
    tolerance = probe.target.tolerance[index].minimum(2 * spacing) + slack
    height = dot(arms, theirs)[..., 0]
    is_askew = dot(normals, theirs)[..., 0].abs() < PARALLEL
    slant = facing.abs().clamp_min(GRAZING)
    if is_along_rays:
        height = height.where(is_flat | ~probe.is_flat, dot(arms, normals)[..., 0])
        tolerance = _STRICT * tolerance
        beyond = arms.norm(dim=-1) * slant / (2 * spacing) - 1
    else:
        across = (arms - height[..., None] * theirs).norm(dim=-1)
        beyond = (across - _OVERHANG * spacing) / (spacing + slack)
    fit = torch.exp(-((height / tolerance) ** 2) - beyond.clamp_min(0) ** 2)
    fit = fit * ~(is_askew & probe.is_flat & is_flat)
    credit = fit * probe.target.novelty[index] * torch.where(facing < 0, _OTHER_FACE, 1.0)
    # A lid may shut on a face and seem to leave it unchanged. A slide that lifts its face cannot.
    is_lifted = joints.is_slide & ((joints.direction @ probe.normals.mT).abs() > GRAZING)
    credit = credit * (probe.target.is_changed[index] | ~is_lifted)

    clash = torch.zeros_like(fit)
    if sight:
        ahead = room * slant / (tolerance + spacing / 2)
        clash = (1 - fit) * (ahead - 0.5).clamp(0, 1).nan_to_num(0)
    return Matches(points, facing < 0, index, height, tolerance, fit, credit, clash)


def overhang(found: Matches, probe: Probe) -> Tensor:
    """The vectors ``(H, n, 3)`` by which the points lie beyond the other scan's outline."""
    target = probe.target.surface
    across = surface.offsets(target, found.nearest, found.points)[1]
    spacing = target.spacing[found.nearest].minimum(2 * probe.spacing)
    share = 1 - _OVERHANG * spacing / (across.norm(dim=-1) + TINY)
    return across * share.clamp_min(0)[..., None]


def land(joints: Joints, probe: Probe) -> tuple[Tensor, Tensor, Tensor]:
    """The moved points and normals, and the cosines by which they face the eye."""
    motors, sight = joints.motors(), probe.target.sight
    motors = (poses.inverse(motors) if probe.is_after else motors)[:, None]
    points = dispatch.run(operations.XYZ, motors, probe.points)
    normals = dispatch.run(operations.DIRECTION, motors, probe.normals)
    if sight is None:
        return points, normals, torch.ones_like(points[..., 0])
    facing = dot(normals, unit(sight.eye - points))
    return points - (facing < 0) * joints.thickness[:, None] * normals, normals, facing[..., 0]
