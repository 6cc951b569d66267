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
from torch.nn.functional import embedding

from ..fit.tensors import TINY
from ..kernel import dispatch, operations
from .change import DOUBTFUL, GRAZING, Scan, draw
from .joints import Joints
from .surface import EDGE_ON, PARALLEL, REACH, SAG, inner, nearest

FEW_POINTS, MANY_POINTS = 200, 1000  # of each scan: for refining many joints, and for choosing one
_STRICT = 0.45  # the factor on the tolerance for refined joints: about two standard deviations
_WHOLE = 0.7  # the mean fit of a completely visible part, of which noise takes a fifth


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
    areas: Tensor  # (n,), the evidence that each point stands for
    target: Scan
    is_after: bool

    @classmethod
    def of(cls, own: Scan, other: Scan, is_after: bool, draws: Tensor) -> "Probe":
        """A point that is drawn several times is stored once, with a larger share."""
        index, counts = draws.unique(return_counts=True)
        x = own.surface
        shape = x.points[index], x.normals[index], x.is_flat[index], x.spacing[index]
        change = x.tolerance[index], own.gap_to_base[index], own.is_seen_through[index]
        shares = counts.double() / len(draws)
        return cls(*shape, *change, shares, shares * own.evidence.sum(), other, is_after)

    @property
    def is_view(self) -> bool:
        return self.target.image is not None

    @property
    def size(self) -> float:
        return self.target.size

    @cached_property
    def same_face(self) -> Tensor:
        """``(n, n)``: each column averages over the points on one point's face."""
        distances = torch.cdist(self.points, self.points)
        heights = (self.normals @ self.points.mT - inner(self.normals, self.points)[:, None]).abs()
        off = heights.maximum(heights.mT) / (self.tolerance + SAG * distances)
        usual = self.shares @ distances @ self.shares + TINY
        same_face = self.shares[:, None] * torch.exp(-(off**2) - (distances / usual) ** 2)
        return same_face / same_face.sum(0)


class Matches(NamedTuple):
    """The result for H joints and n points."""

    points: Tensor  # after the motion
    is_back: Tensor  # the point faces away from the camera, so the part's other face is used
    nearest: Tensor  # the index of the nearest point of the target
    height: Tensor  # above the nearest point's tangent plane
    lateral: Tensor  # the offset from the nearest point within that plane
    beyond: Tensor  # the distance beyond the target's outline, or 0
    tolerance: Tensor
    fit: Tensor  # from 0 to 1
    support: Tensor  # the fit, times the novelty of the matched point
    violation: Tensor  # from 0 to 1: the camera saw through the position


def probes(before: Scan, after: Scan, count: int) -> list[Probe]:
    sides = (before, after, False), (after, before, True)
    return [Probe.of(*x, draw(x[0].evidence, count)) for x in sides if x[0].is_changed.any()]


def even_probes(before: Scan, after: Scan, count: int) -> list[Probe]:
    """Probes that weight all matches equally. Weighting by novelty would bias a part's outline."""
    before, after = (x._replace(novelty=torch.ones_like(x.novelty)) for x in (before, after))
    return probes(before, after, count)


def match(
    joints: Joints, probe: Probe, slack: float | None, jitter: torch.Generator | None = None
) -> Matches:
    """``slack`` widens the tolerances for inaccurate joints, relative to the size of the changes.

    None is the strictest. In a view it matches along the camera's rays, where outlines are sharp.
    ``jitter`` is as for ``DepthImage.look``.
    """
    target, image = probe.target.surface, probe.target.image
    motors = joints.motors(is_reversed=probe.is_after)[:, None]
    points = dispatch.run(operations.XYZ, motors, probe.points)
    normals = dispatch.run(operations.DIRECTION, motors, probe.normals)
    facing = torch.ones_like(points[..., 0])  # the cosine between the normal and the ray
    if image:
        rays = image.eye - points
        facing = inner(normals, rays) / rays.norm(dim=-1)
        points = points - ((facing < 0) * joints.thickness)[..., None] * normals
        pixel, clearance = image.look(points, jitter)
    is_along_rays = image is not None and slack is None
    strictness, slack = (_STRICT, 0.0) if slack is None else (1.0, slack * probe.size)
    if is_along_rays:
        index = pixel
    else:
        within = 2 * slack + 4 * float(probe.spacing.quantile(0.9))
        # Queries for one point under similar joints follow each other, which suits the cache.
        index = nearest(target.tree, points.transpose(0, 1), within=within)[..., 0].mT.contiguous()

    arms, theirs = points - embedding(index, target.points), embedding(index, target.normals)
    spacing = target.spacing.take(index).minimum(2 * probe.spacing)
    tolerance = strictness * target.tolerance.take(index).minimum(2 * spacing) + slack
    height = inner(arms, theirs)
    is_askew = inner(normals, theirs).abs() < PARALLEL
    slant = facing.abs().clamp_min(GRAZING)
    lateral = arms - height[..., None] * theirs
    beyond = (lateral.norm(dim=-1) - REACH / 2 * spacing).clamp_min(0)
    outside = beyond / (spacing + slack)
    if is_along_rays:
        outside = (arms.norm(dim=-1) * slant / (2 * spacing) - 1).clamp_min(0)
    fit = torch.exp(-((height / tolerance) ** 2) - outside**2)
    fit = fit * ~(is_askew & probe.is_flat & target.is_flat.take(index))
    support = fit * probe.target.novelty.take(index)

    violation = torch.zeros_like(fit)
    if image:
        ahead = clearance * slant / (tolerance + spacing / 2)
        violation = (1 - fit) * (ahead - 0.5).clamp(0, 1).nan_to_num(0)
        # A face that has turned edge-on may be occluded by its own rim. Its occluded points get the
        # support DOUBTFUL, and its violations are reduced by that share.
        edge_on = torch.exp(-((facing / EDGE_ON) ** 2)) * (probe.is_flat & ~joints.is_slide)
        is_occluded = (clearance < 0) & probe.target.is_seen_through[pixel] & probe.is_seen_through
        support = support.maximum(DOUBTFUL * edge_on * is_occluded)
        violation = violation * (1 - DOUBTFUL * edge_on)
    offsets = height, lateral, beyond, tolerance
    return Matches(points, facing < 0, index, *offsets, fit, support, violation)


def is_whole(joint: Joints, probes: list[Probe]) -> bool:
    """Whether both scans show the part from all sides."""
    return all(not x.is_view and match(joint, x, 0).fit @ x.shares > _WHOLE for x in probes)
