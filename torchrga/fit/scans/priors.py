"""The prior of a joint. A plain part fits in many ways, and the prior chooses among them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..solver import batches
from ..solver.tolerances import TINY
from . import planes
from .change import UNCHANGED
from .joints import LEAST_ANGLE, THICKEST, Joints
from .matching import Matches, Probe
from .surface import inner

# Below this share of the evidence, a part's prior is proportional to its share. Otherwise an
# aligned joint that explains nothing would compete with the true one.
_SMALL = 0.05
_TOUCH = 0.25  # a gap to the base of this share of the part's size halves the prior
# A symmetric part also fits when it is flipped, but then travels farther. Beyond the size of the
# changes, the prior is this power of the distance travelled, so twice the distance costs a fifth.
_TRAVEL_POWER = -0.3
# A wrong joint can fit by symmetry alone in two ways, and its prior then gets the factor _IMITATED.
# First, a rotation followed by a flip of the part is a rotation by 180°, so the prior falls from
# the angle _WIDE on. Second, a plate and the face below it look like a slide by the plate's
# thickness, which is at most THICKEST times the plate's size.
_IMITATED, _WIDE = 0.4, math.radians(170)
# Most axes are parallel to a plane of the base. Most are also parallel to a second plane, or normal
# to one. Each case adds _ALIGNED to a factor of 1, and half as much at the angle _ASKEW.
_ALIGNED, _ASKEW = 0.6, 0.03
# An outline fixes the distance of an axis from a flat part only roughly, but most axes lie in the
# part's plane. An axis far from that plane loses the share _OFF_THE_PLANE of its prior. Half of the
# loss is reached at the height _IN_FRONT before a visible face, or _BEHIND behind it, where the
# part's thickness is. Both heights are relative to the distance from the axis to the part.
_OFF_THE_PLANE, _IN_FRONT, _BEHIND = 0.6, 0.08, 0.25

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
        weights = batches.share(areas)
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
    """``slack`` widens each tolerance, relative to the size of the changes."""
    scan = sides[0][0].target
    in_plane = [_in_the_plane(joints, x, y, slack * scan.size).expand_as(y.fit) for x, y in sides]
    factors = (
        _ramp(part.share, 0, _SMALL),
        _contact(joints, sides, part),
        (part.weights * torch.cat(in_plane, 1)).sum(1),
        _motion(joints, part, scan.size),
        _alignment(joints, scan.planes, slack),
    )
    return torch.stack(factors).log().sum(0)


def _motion(found: Joints, part: Part, scale: float) -> Tensor:
    """The factor for the joint's kind, and for the distance that the part travels."""
    is_slide, travel = found.is_slide[:, 0], found.travel[:, 0].abs()
    as_slide = _IMITATED ** _ramp(travel / part.size, THICKEST, THICKEST / 2)
    as_hinge = _IMITATED ** _ramp(travel, _WIDE, math.pi) * (travel > LEAST_ANGLE)
    distance = travel * part.lever.masked_fill(is_slide, 1) / scale
    return torch.where(is_slide, as_slide, as_hinge) * distance.clamp_min(1) ** _TRAVEL_POWER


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
    return 1 / (1 + (gap / (_TOUCH * part.size.maximum(part.lever))) ** 4)


def _is_explained(probe: Probe, matches: Matches) -> Tensor:
    """A match with an unchanged point counts too, since points near the axis hardly move."""
    return matches.support > probe.target.novelty[matches.nearest].clamp_min(UNCHANGED) / math.e


def _alignment(found: Joints, large: Tensor, slack: float) -> Tensor:
    """The factor for an axis that is aligned with the base's ``large`` planes."""

    def nearness(squared_cosines: Tensor) -> Tensor:
        best = torch.nn.functional.pad(squared_cosines, (0, 1)).amax(1)
        return 1 / (1 + (1 - best) / (_ASKEW + slack) ** 2)

    to_a_plane = nearness(1 - (found.direction @ large[:, :3].mT) ** 2)
    return 1 + _ALIGNED * (
        to_a_plane + nearness((found.direction @ planes.directions(large).mT) ** 2)
    )


def _in_the_plane(found: Joints, probe: Probe, matches: Matches, slack: float) -> Tensor:
    """The factor ``(H, 1)`` for an axis that lies in the plane of the explained points."""
    # Seen along the axis, the plane is a line: the principal direction of the projected points.
    across = found.across()
    weights = batches.share(matches.support * probe.shares)[:, None]
    flat = across @ probe.points.mT - across @ found.pivot[..., None]
    center = (weights * flat).sum(2, keepdim=True)
    spread = (weights * (flat - center)) @ (flat - center).mT
    angle = torch.atan2(2 * spread[:, 0, 1], spread[:, 0, 0] - spread[:, 1, 1]) / 2
    normal = torch.stack([-angle.sin(), angle.cos()], 1)[:, None]
    height = (normal @ center)[:, 0]
    outward = (normal @ across @ (weights @ probe.normals).mT)[:, 0]
    is_in_front = (height * outward < 0) & probe.is_view
    width = center.norm(dim=1) * torch.where(is_in_front, _IN_FRONT, _BEHIND) + slack
    # The fourth power is flat within a part's thickness, so it pulls no axis to the surface.
    off = 1 - 1 / (1 + (height / width) ** 4)
    return 1 - _OFF_THE_PLANE * off.nan_to_num(1) * ~found.is_slide
