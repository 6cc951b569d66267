"""Moves each scan's changed points onto the other scan, and classifies where they arrive.

A point is matched if it lies on the other scan's surface. It is a free-space violation if the
camera saw through its position, and occluded if the camera saw something in front. Otherwise it is
an outlier.
"""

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
from .change import GRAZING, Scan
from .joints import Joints
from .surface import PARALLEL

_OVERHANG = 0.8  # in spacings: a point that is farther from its nearest is beyond the outline
_STRICT = 0.45  # the factor on the tolerance for refined joints: about two standard deviations
# A face whose cosine to the rays is below _EDGE_ON may fall between two rays. If a moved surface
# occludes such a face, its support is _BY_ITS_RIM, and its violations count less by that share.
_EDGE_ON, _BY_ITS_RIM = 0.12, 0.5
_BENT = 0.15  # the height over distance within which two points lie on one face


@dataclass(frozen=True)
class Probe:
    """A sample of one scan's changed points, and the scan with which they are matched."""

    points: Tensor
    normals: Tensor
    is_flat: Tensor
    spacing: Tensor
    tolerance: Tensor
    gap_to_base: Tensor
    is_seen_through: Tensor
    shares: Tensor  # (n,), each point's share of the evidence
    total: float  # the evidence of the whole scan
    target: Scan
    is_after: bool

    @classmethod
    def of(cls, own: Scan, other: Scan, is_after: bool, draws: Tensor) -> "Probe":
        """A point that is drawn several times is stored once, with a larger share."""
        index, counts = draws.unique(return_counts=True)
        x = own.surface
        shape = x.points[index], x.normals[index], x.is_flat[index], x.spacing[index]
        change = own.tolerance[index], own.gap_to_base[index], own.is_seen_through[index]
        shares, total = counts.double() / len(draws), float(own.evidence.sum())
        return cls(*shape, *change, shares, total, other, is_after)

    @property
    def is_view(self) -> bool:
        return self.target.image is not None

    @property
    def areas(self) -> Tensor:
        """The evidence that each point stands for."""
        return self.total * self.shares

    @cached_property
    def same_face(self) -> Tensor:
        """``(n, n)``: each column averages over the points on one point's face."""
        distances = torch.cdist(self.points, self.points)
        heights = (self.normals @ self.points.mT - dot(self.normals, self.points)).abs()
        off = heights.maximum(heights.mT) / (self.tolerance + _BENT * distances)
        usual = self.shares @ distances @ self.shares + TINY
        same_face = self.shares[:, None] * torch.exp(-(off**2) - (distances / usual) ** 2)
        return same_face / same_face.sum(0)


class Matches(NamedTuple):
    """The result for H joints and n points."""

    points: Tensor  # after the motion
    is_back: Tensor  # the point faces away from the camera, so the part's other face is used
    nearest: Tensor  # the index of the nearest point of the target
    height: Tensor
    tolerance: Tensor
    fit: Tensor  # from 0 to 1
    support: Tensor  # the fit, times the novelty of the matched point
    violation: Tensor  # from 0 to 1: the camera saw through the position


def draw(scan: Scan, count: int) -> Tensor:
    """Indices by systematic sampling of the evidence, which spreads them over the surface."""
    shares = scan.evidence.cumsum(0)
    steps = (torch.arange(count, dtype=shares.dtype) + 0.5) / count
    return torch.searchsorted(shares, steps * shares[-1])


def probes(before: Scan, after: Scan, count: int) -> list[Probe]:
    sides = (before, after, False), (after, before, True)
    return [Probe.of(*side, draw(side[0], count)) for side in sides if side[0].is_changed.any()]


def match(
    joints: Joints, probe: Probe, slack: float | None, jitter: torch.Generator | None = None
) -> Matches:
    """``slack`` is a distance that widens the tolerances, for joints that are still inaccurate.

    None is the strictest. In a view it matches along the camera's rays, where outlines are sharp.
    ``jitter`` is as for ``DepthImage.look``.
    """
    target, image = probe.target.surface, probe.target.image
    points, normals, facing = move(joints, probe)
    if image:
        pixel, clearance = image.look(points, jitter)
    is_along_rays = image is not None and slack is None
    strictness, slack = (_STRICT, 0.0) if slack is None else (1.0, slack)
    if is_along_rays:
        index = pixel
    else:
        within = 2 * slack + 4 * float(probe.spacing.quantile(0.9))
        index = target.nearest(points, within=within)[..., 0]

    arms, theirs = points - target.points[index], target.normals[index]
    spacing = target.spacing[index].minimum(2 * probe.spacing)
    tolerance = strictness * probe.target.tolerance[index].minimum(2 * spacing) + slack
    height = dot(arms, theirs)[..., 0]
    is_askew = dot(normals, theirs)[..., 0].abs() < PARALLEL
    slant = facing.abs().clamp_min(GRAZING)
    if is_along_rays:
        beyond = arms.norm(dim=-1) * slant / (2 * spacing) - 1
    else:
        across = (arms - height[..., None] * theirs).norm(dim=-1)
        beyond = (across - _OVERHANG * spacing) / (spacing + slack)
    fit = torch.exp(-((height / tolerance) ** 2) - beyond.clamp_min(0) ** 2)
    fit = fit * ~(is_askew & probe.is_flat & target.is_flat[index])
    support = fit * probe.target.novelty[index]

    violation = torch.zeros_like(fit)
    if image:
        ahead = clearance * slant / (tolerance + spacing / 2)
        violation = (1 - fit) * (ahead - 0.5).clamp(0, 1).nan_to_num(0)
        edge_on = torch.exp(-((facing / _EDGE_ON) ** 2)) * (probe.is_flat & ~joints.is_slide)
        is_behind_a_rim = (
            (clearance < 0) & probe.target.is_seen_through[pixel] & probe.is_seen_through
        )
        support = support.maximum(_BY_ITS_RIM * edge_on * is_behind_a_rim)
        violation = violation * (1 - _BY_ITS_RIM * edge_on)
    return Matches(points, facing < 0, index, height, tolerance, fit, support, violation)


def overhang(found: Matches, probe: Probe) -> Tensor:
    """The vectors ``(H, n, 3)`` by which the points lie beyond the other scan's outline."""
    target = probe.target.surface
    across = surface.offsets(target, found.nearest, found.points)[1]
    spacing = target.spacing[found.nearest].minimum(2 * probe.spacing)
    share = 1 - _OVERHANG * spacing / (across.norm(dim=-1) + TINY)
    return across * share.clamp_min(0)[..., None]


def move(joints: Joints, probe: Probe) -> tuple[Tensor, Tensor, Tensor]:
    """The moved points and normals, and the cosines by which they face the eye."""
    motors, image = joints.motors(), probe.target.image
    motors = (inverse(motors) if probe.is_after else motors)[:, None]
    points = dispatch.run(operations.XYZ, motors, probe.points)
    normals = dispatch.run(operations.DIRECTION, motors, probe.normals)
    if image is None:
        return points, normals, torch.ones_like(points[..., 0])
    facing = dot(normals, unit(image.eye - points))
    return points - (facing < 0) * joints.thickness[:, None] * normals, normals, facing[..., 0]
