"""The prior of a joint. A plain lid fits in many ways, and the prior chooses among them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import cross, dot, unit
from ..solver import batches
from ..solver.tolerances import TINY
from .change import UNCHANGED
from .joints import LEAST_ANGLE, Joints
from .matching import Matches, Probe

_TOUCH = 0.25  # a gap of this share of the part's size halves the prior
# A symmetric part also fits when it is flipped, but then travels farther. The prior is this power
# of the distance travelled, so twice the distance costs a fifth.
_TRAVEL_POWER = -0.3
_SHORT = 1  # distances below this multiple of the changes' size are equally likely
# A hinge followed by a flip of the part about a perpendicular axis is a rotation by exactly 180°.
# So each symmetry of a part gives such a hypothesis, and the prior falls from this angle on.
_WIDE = math.radians(170)
_HALF_TURN = 0.4  # the factor at 180°
_SLIDE = 1.1  # the factor for a slide, which has half as many unknowns to fit noise with
# A closed lid and the face below it look like a slide by the lid's thickness, which is at most
# THICKEST times its size. A slide that lifts its face by half as much gets the factor _COVERED.
THICKEST = 0.4
_COVERED = 0.4
# Most axes lie in a plane of the base, or are perpendicular to one or two. The first two numbers
# are added to a factor of 1 in those cases. At the angle _ASKEW, half as much is added.
_IN_A_PLANE, _SQUARE, _ASKEW = 0.6, 0.6, 0.03
# An outline fixes the distance of an axis from a lid's face only roughly, but most axes lie in the
# lid. A distant axis loses the share _OFF_THE_FACE of its prior. It loses half as much at the other
# two heights, which are relative to the lever.
_OFF_THE_FACE, _IN_FRONT, _BEHIND = 0.6, 0.08, 0.25
_THICK = 0.3  # a slight penalty on a part's thickness, which breaks ties
_ON_THE_FACE = 0.05  # a normal within this squared sine belongs to the face, and not to its rim


Side = tuple[Probe, Matches]


class Part(NamedTuple):
    """The points that each of H joints explains."""

    weights: Tensor  # (H, n), over the points of both probes. They sum to 1.
    middle: Tensor  # (H, 3), before the motion
    size: Tensor  # (H,), the rms distance from the middle
    radii: Tensor  # (H, n), the distances from a hinge's axis, or 0 for a slide
    lift: Tensor  # (H,), a slide's travel along the part's normals, relative to the size

    @classmethod
    def of(cls, joints: Joints, sides: list[Side], weights: Tensor) -> "Part":
        before = [y.points if x.is_after else x.points.expand_as(y.points) for x, y in sides]
        points = torch.cat(before, 1)
        middle = (weights[..., None] * points).sum(1)
        size = (weights * (points - middle[:, None]).square().sum(-1)).sum(1).sqrt() + TINY
        radii = joints.radii(torch.cat([probe.points for probe, _ in sides])) * ~joints.is_slide
        along_normals = joints.travel * joints.direction @ _normals(sides).mT
        return cls(weights, middle, size, radii, (weights * along_normals.abs()).sum(1) / size)

    @property
    def lever(self) -> Tensor:
        """The rms distance from the axis."""
        return (self.weights * self.radii**2).sum(1).sqrt()


class LogPrior(NamedTuple):
    of_any_direction: Tensor
    of_alignment: Tensor
    contact: Tensor  # the factor for the contact, which the verdict also uses


def log_prior(
    joints: Joints, sides: list[Side], part: Part, slack: float, scale: float
) -> LogPrior:
    """``scale`` is the size of the changes, and ``slack`` widens each tolerance."""
    contact = _contact(joints, sides, part)
    in_the_face = [_in_the_face(joints, x, y, slack).expand_as(y.fit) for x, y in sides]
    factors = (
        contact,
        (part.weights * torch.cat(in_the_face, 1)).sum(1),
        _motion(joints, part, scale),
        1 / (1 + _THICK * joints.thickness[:, 0] / part.size),
    )
    planes = sides[0][0].target.planes
    alignment = _alignment(joints, planes, _normals(sides), part.weights, slack / scale)
    return LogPrior(torch.stack(factors).log().sum(0), alignment.log(), contact)


def _normals(sides: list[Side]) -> Tensor:
    return torch.cat([probe.normals for probe, _ in sides])


def _motion(found: Joints, part: Part, scale: float) -> Tensor:
    """The factor for the joint's kind, and for the distance that the part travels."""
    is_slide, travel = found.is_slide[:, 0], found.travel[:, 0].abs()
    as_slide = _SLIDE * (_COVERED + (1 - _COVERED) * _ramp(part.lift, THICKEST / 2, THICKEST))
    as_hinge = _HALF_TURN ** _ramp(travel, _WIDE, math.pi) * (travel > LEAST_ANGLE)
    distance = travel * part.lever.masked_fill(is_slide, 1) / scale
    return torch.where(is_slide, as_slide, as_hinge) * distance.clamp_min(_SHORT) ** _TRAVEL_POWER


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
    """A match with an unchanged point counts too, since a lid near its axis hardly changes."""
    return matches.support > probe.target.novelty[matches.nearest].clamp_min(UNCHANGED) / math.e


def _alignment(
    found: Joints, planes: Tensor, normals: Tensor, weights: Tensor, slack: float
) -> Tensor:
    """The factor for an axis that is aligned with the base's planes.

    The part has the ``normals`` ``(n, 3)``, with the ``weights`` ``(H, n)``. A slide's direction is
    poorly constrained, so it is compared with the part's own face, and not with the walls.
    """
    direction, walls = found.direction[:, None], planes[:, :3]
    face = _largest_face(normals, weights)[:, None]
    own = torch.cat([face, cross(face, walls)], 1)
    of_base = torch.cat([walls, cross(walls[:, None], walls).flatten(0, 1)])

    def nearness(cosines: Tensor) -> Tensor:
        """The nearness to the best of several lines, given the squared cosines with them."""
        best = torch.nn.functional.pad(cosines, (0, 1)).amax(1)
        return 1 / (1 + (1 - best) / (_ASKEW + slack) ** 2)

    def along(lines: Tensor) -> Tensor:
        is_sure = lines.norm(dim=-1) > 0.5  # planes within 30° have no reliable intersection
        return nearness((dot(direction, unit(lines))[..., 0] ** 2).where(is_sure, 0))

    within = nearness(1 - dot(direction, walls)[..., 0] ** 2)
    square = torch.where(found.is_slide[:, 0], along(own), along(of_base))
    return 1 + _IN_A_PLANE * within + _SQUARE * square


def _largest_face(normals: Tensor, weights: Tensor) -> Tensor:
    """The largest face's normal ``(H, 3)``, by mean shift. A plain mean is biased by the rim."""
    moments, kernel = (normals[:, :, None] * normals[:, None]).flatten(1), torch.ones_like(weights)
    for _ in range(3):
        spread = ((weights * kernel) @ moments).view(-1, 3, 3).nan_to_num(0)
        face = torch.linalg.eigh(spread).eigenvectors[..., 2]
        kernel = torch.exp(((face @ normals.mT) ** 2 - 1) / _ON_THE_FACE)
    return face


def _in_the_face(found: Joints, probe: Probe, matches: Matches, slack: float) -> Tensor:
    """The factor ``(H, 1)`` for an axis that lies in the plane of the explained points."""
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
    # Where both faces are seen, the thickness is measured, and the axis may be in its middle.
    depth = found.thickness / 2 * (weights * matches.is_back[:, None]).sum(2)
    width = width + depth * ~is_in_front
    # The fourth power is flat within a lid's thickness, so it does not pull an axis to the surface.
    off = (1 - 1 / (1 + (height / width) ** 4)).nan_to_num(1)
    return 1 - _OFF_THE_FACE * off * ~found.is_slide
