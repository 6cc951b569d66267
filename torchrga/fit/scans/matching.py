"""How well joints take each scan's changes onto the other scan."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import dot, unit
from ...kernel import dispatch, operations
from ..solver.motors import inverse
from ..solver.tolerances import TINY
from . import surface
from .change import GRAZING, PARALLEL, Scan
from .joints import Joints

_OVERHANG = 0.8  # spacings. A point farther from the nearest is probably beyond the outline.
_OTHER_FACE = 0.85  # what a match counts for that needs the part's thickness, one more unknown
_STRICT = 0.45  # of a tolerance, which leaves two deviations: a wider fit blurs a thickness
# Within this cosine a face is edge-on: its rim hides it, and it may slip between two rays. To land
# behind something that has moved then counts for this share of a match, and a clash for the rest.
_EDGE_ON, _BY_ITS_RIM = 0.12, 0.5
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
    is_vacated: Tensor
    shares: Tensor  # (n,), of the evidence. They sum to 1.
    total: float  # the evidence that they stand for
    target: Scan
    is_after: bool

    @classmethod
    def of(cls, own: Scan, other: Scan, is_after: bool, draws: Tensor) -> "Probe":
        """A point that is drawn many times, as in a sparse scan, is held once."""
        index, counts = draws.unique(return_counts=True)
        x = own.surface
        shape = x.points[index], x.normals[index], x.is_flat[index], x.spacing[index]
        change = own.tolerance[index], own.to_base[index], own.is_vacated[index]
        shares, total = counts.double() / len(draws), float(own.evidence.sum())
        return cls(*shape, *change, shares, total, other, is_after)

    @property
    def areas(self) -> Tensor:
        """The evidence that each point stands for."""
        return self.total * self.shares

    @cached_property
    def heights(self) -> Tensor:
        """``(n, n)``: of each column's point above each row's tangent plane."""
        return (self.normals @ self.points.mT - dot(self.normals, self.points)).abs()

    @cached_property
    def kin(self) -> Tensor:
        """``(n, n)``: each column averages over the points on one point's face."""
        distances = torch.cdist(self.points, self.points)
        off = self.heights.maximum(self.heights.mT) / (self.tolerance + _BENT * distances)
        usual = self.shares @ distances @ self.shares + TINY
        kin = self.shares[:, None] * torch.exp(-(off**2) - (distances / usual) ** 2)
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


def draw(scan: Scan, count: int) -> Tensor:
    """Indices, by the evidence. Points are in their cells' order, so even steps spread them."""
    shares = scan.evidence.cumsum(0)
    steps = (torch.arange(count, dtype=shares.dtype) + 0.5) / count
    return torch.searchsorted(shares, steps * shares[-1])


def probes(before: Scan, after: Scan, count: int) -> list[Probe]:
    sides = (before, after, False), (after, before, True)
    return [Probe.of(*side, draw(side[0], count)) for side in sides if side[0].is_changed.any()]


def match(
    joints: Joints, probe: Probe, slack: float | None, shake: torch.Generator | None = None
) -> Matches:
    """``slack`` is a distance that widens the tolerances, for joints that are still rough.

    None is the strictest. In a view it matches along the camera's rays, where outlines are sharp.
    ``shake`` is as for ``Sight.look``.
    """
    target, sight = probe.target.surface, probe.target.sight
    points, normals, facing = land(joints, probe)
    if sight:
        pixel, room = sight.look(points, shake)
    is_along_rays = sight is not None and slack is None
    slack = slack or 0
    if is_along_rays:
        index = pixel
    else:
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
        is_turned = probe.is_flat & ~joints.is_slide
        edge_on = torch.exp(-((facing / _EDGE_ON) ** 2)) * is_turned
        is_behind_a_rim = (room < 0) & probe.target.is_vacated[pixel] & probe.is_vacated
        credit = credit.maximum(_BY_ITS_RIM * edge_on * is_behind_a_rim)
        clash = clash * (1 - _BY_ITS_RIM * edge_on)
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
    motors = (inverse(motors) if probe.is_after else motors)[:, None]
    points = dispatch.run(operations.XYZ, motors, probe.points)
    normals = dispatch.run(operations.DIRECTION, motors, probe.normals)
    if sight is None:
        return points, normals, torch.ones_like(points[..., 0])
    facing = dot(normals, unit(sight.eye - points))
    return points - (facing < 0) * joints.thickness[:, None] * normals, normals, facing[..., 0]
