"""The prior of a joint. A plain part fits in many ways, and the prior chooses among them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..fit import tensors
from ..fit.tensors import TINY
from . import planes
from .change import UNCHANGED
from .joints import DISTINCT, LEAST_ANGLE, THICKEST, Joints
from .matching import Matches, Probe
from .surface import inner

# Below this share of the evidence, a part's prior is proportional to its share. Otherwise an
# aligned joint that explains nothing would compete with the true one.
_SMALL = 0.05
# Each of these properties multiplies a joint's prior by _UNUSUAL:
# - The joint could fit by symmetry alone, as ``_could_be_symmetry`` describes.
# - Its axis lies outside the plane of a flat part.
# - Its axis is not aligned with the base's planes. An axis off by _ASKEW radians is half aligned.
_UNUSUAL, _ASKEW = 0.4, 0.03
# An axis is near the base within _NEAR times the part's size. It is near the part's plane within
# _NEAR times its distance from the part. In front of a visible face the factor is only _IN_FRONT,
# because the part's thickness lies behind that face.
_NEAR, _IN_FRONT = 0.25, 0.08
# A symmetric part also fits when it is flipped, but then travels farther. Beyond the size of the
# changes, the prior is this power of the distance travelled, so twice the distance costs a fifth.
_TRAVEL_POWER = -0.3

Side = tuple[Probe, Matches]


class Part(NamedTuple):
    """The points that each of H joints explains."""

    share: Tensor  # (H,), of the evidence
    weights: Tensor  # (H, n), over the points of both probes. They sum to 1.
    middle: Tensor  # (H, 3), before the motion
    size: Tensor  # (H,), the rms distance from the middle
    radii: Tensor  # (H, n), the distances from a hinge's axis, or 0 for a slide

    @classmethod
    def of(cls, joints: Joints, sides: list[Side]) -> "Part":
        areas = torch.cat([x.areas * y.support for x, y in sides], 1)
        weights = tensors.share(areas)
        before = [y.points if x.is_after else x.points.expand_as(y.points) for x, y in sides]
        points = torch.cat(before, 1)
        middle = (weights[:, None] @ points)[:, 0]
        arms = points - middle[:, None]
        size = (weights * inner(arms, arms)).sum(1).sqrt() + TINY
        radii = joints.radii(torch.cat([probe.points for probe, _ in sides])) * ~joints.is_slide
        return cls(
            areas.sum(1) / sum(x.areas.sum() for x, _ in sides), weights, middle, size, radii
        )

    @property
    def lever(self) -> Tensor:
        """The rms distance from the axis."""
        return (self.weights * self.radii**2).sum(1).sqrt()


def log_prior(joints: Joints, sides: list[Side], part: Part, slack: float) -> Tensor:
    """The log-prior ``(H,)``. It is at most 0, unless the axis is aligned with the base's planes.

    ``slack`` widens each tolerance, relative to the size of the changes.
    """
    scan = sides[0][0].target
    off = [_off_the_plane(joints, x, y, slack * scan.size).expand_as(y.fit) for x, y in sides]
    unusual = _could_be_symmetry(joints, part) + (part.weights * torch.cat(off, 1)).sum(1)
    is_slide, travel = joints.is_slide[:, 0], joints.travel[:, 0].abs()
    distance = travel * part.lever.masked_fill(is_slide, 1) / scan.size
    factors = (
        is_slide | (travel > LEAST_ANGLE),
        _ramp(part.share, 0, _SMALL),
        _contact(joints, sides, part),
        _UNUSUAL ** (unusual - alignment(joints, scan.planes, slack)),
        distance.clamp_min(1) ** _TRAVEL_POWER,
    )
    return torch.stack(factors).log().sum(0)


def _could_be_symmetry(found: Joints, part: Part) -> Tensor:
    """1 for a half turn or a very short slide, falling to 0 for other joints.

    These two can fit a symmetric part by accident. A rotation followed by a flip of the part is a
    half turn. A plate and the face below it look like a slide by the plate's thickness.
    """
    travel = found.travel[:, 0].abs()
    is_short = _ramp(travel / part.size, THICKEST, THICKEST / 2)
    return is_short.where(found.is_slide[:, 0], _ramp(travel, math.pi - DISTINCT, math.pi))


def _nearness(relative_distance: Tensor) -> Tensor:
    """1 at the distance 0, and 1/2 at the distance 1.

    The fourth power is flat near 0, so the prior does not pull an axis onto the part's surface.
    """
    return 1 / (1 + relative_distance**4)


def _ramp(x: Tensor, start: float, end: float) -> Tensor:
    return ((x - start) / (end - start)).clamp(0, 1)


def _contact(found: Joints, sides: list[Side], part: Part) -> Tensor:
    """The factor for a part that touches the base somewhere. A hinge does so at its axis."""
    first = sides[0][0]
    # Next to the axis, a part moves too little to count as changed.
    unseen = first.tolerance.median() / (found.travel / 2).sin().abs() + first.spacing.median()
    from_axis = (part.radii - unseen.minimum(part.size[:, None])).clamp_min(0)
    gaps = from_axis.hypot(torch.cat([probe.gap_to_base for probe, _ in sides]))
    is_explained = torch.cat([_is_explained(*side) for side in sides], 1)
    gap = gaps.masked_fill(~is_explained, math.inf).amin(1)
    return _nearness(gap / (_NEAR * part.size.maximum(part.lever)))


def _is_explained(probe: Probe, matches: Matches) -> Tensor:
    """A match with an unchanged point counts too, since points near the axis hardly move."""
    return matches.support > probe.target.novelty[matches.nearest].clamp_min(UNCHANGED) / math.e


def alignment(found: Joints, large: Tensor, slack: float) -> Tensor:
    """How well each axis is aligned with the base's ``large`` planes, from 0 to 1.

    An axis that is parallel to one plane gets 1/2. It gets 1 if it is parallel to two planes, or
    parallel to one and normal to another.
    """

    def closeness(squared_cosines: Tensor) -> Tensor:
        best = torch.nn.functional.pad(squared_cosines, (0, 1)).amax(1)
        return 1 / (1 + (1 - best) / (_ASKEW + slack) ** 2)

    to_a_plane = closeness(1 - (found.direction @ large[:, :3].mT) ** 2)
    return (to_a_plane + closeness((found.direction @ planes.directions(large).mT) ** 2)) / 2


def _off_the_plane(found: Joints, probe: Probe, matches: Matches, slack: float) -> Tensor:
    """``(H, 1)``: 0 for an axis in the plane of the explained points, rising to 1 far from it."""
    # Seen along the axis, the plane is a line: the principal direction of the projected points.
    across = found.across()
    weights = tensors.share(matches.support * probe.shares)[:, None]
    flat = across @ probe.points.mT - across @ found.pivot[..., None]
    center = (weights * flat).sum(2, keepdim=True)
    spread = (weights * (flat - center)) @ (flat - center).mT
    angle = torch.atan2(2 * spread[:, 0, 1], spread[:, 0, 0] - spread[:, 1, 1]) / 2
    normal = torch.stack([-angle.sin(), angle.cos()], 1)[:, None]
    height = (normal @ center)[:, 0]
    outward = (normal @ across @ (weights @ probe.normals).mT)[:, 0]
    is_in_front = (height * outward < 0) & probe.is_view
    width = center.norm(dim=1) * torch.where(is_in_front, _IN_FRONT, _NEAR) + slack
    return (1 - _nearness(height / width).nan_to_num(0)) * ~found.is_slide
