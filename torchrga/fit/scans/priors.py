"""What joints are like. A plain lid fits in many ways, and these factors choose among them."""

import math

import torch
from torch import Tensor

from ...formulas.vectors import cross, dot, unit
from ..solver import batches
from .joints import LEAST_TURN, Joints
from .matching import Matches, Probe

_TOUCH = 0.25  # a gap between axis, part and base that halves the rank, beside the part's size
# A symmetric part fits as well when it is also turned over, but it then travels farther. The rank
# goes as this power of the travel, so that twice the way costs a fifth.
_TRAVEL_POWER = -0.3
_SHORT = 1  # of the changes' size: a way that is shorter still is no likelier
# Few hinges open beyond a laptop's 135°, while every symmetry of a part gives a rival near 180°.
_WIDE = math.radians(135)
_HALF_TURN = 0.4  # the factor on a rank there
_SLIDE = 1.1  # the factor for a slide, which has half the unknowns with which to fit by chance
# A shut lid and the face that it covers look like a slide by its thickness, which is up to this
# share of its size. A slide that lifts its face by half of that gets the factor.
THICKEST = 0.4
_COVERED = 0.4
# Most axes are built in a plane of the base, or square to one or two. These are added to a factor
# of 1, and half of them to an axis that is off by the angle.
_IN_A_PLANE, _SQUARE, _ASKEW = 0.6, 0.6, 0.03
# An outline tells only roughly how far an axis is from a lid's face, but most are in the lid.
# One that is far from it loses this share, and half of it at these heights beside the lever.
_OFF_THE_FACE, _IN_FRONT, _BEHIND = 0.6, 0.08, 0.25
_THICK = 0.3  # the loss of a part that is as thick as it is large: it only breaks ties
_ON_THE_FACE = 0.05  # the square of the sine within which a normal is a face's, and not its rim's


def motion(found: Joints, lift: Tensor, lever: Tensor, scale: float) -> Tensor:
    """For the kind and the way. ``scale`` is the size of the changes."""
    is_slide, travel = found.is_slide[:, 0], found.travel[:, 0].abs()
    as_slide = _SLIDE * (_COVERED + (1 - _COVERED) * _ramp(lift, THICKEST / 2, THICKEST))
    as_hinge = _HALF_TURN ** _ramp(travel, _WIDE, math.pi) * (travel > LEAST_TURN)
    way = travel * lever.masked_fill(is_slide, 1) / scale
    return torch.where(is_slide, as_slide, as_hinge) * way.clamp_min(_SHORT) ** _TRAVEL_POWER


def thinness(found: Joints, size: Tensor) -> Tensor:
    return 1 / (1 + _THICK * found.thickness[:, 0] / size)


def _ramp(x: Tensor, start: float, end: float) -> Tensor:
    return ((x - start) / (end - start)).clamp(0, 1)


def contact(
    found: Joints,
    both: list[Probe],
    is_explained: Tensor,
    radius: Tensor,
    reach: Tensor,
    size: Tensor,
) -> Tensor:
    """Somewhere the part touches the base, and that is at a hinge's axis."""
    tolerance, spacing = both[0].tolerance.median(), both[0].spacing.median()
    # Next to the axis a part moves too little to count as changed.
    unseen = (tolerance / (found.travel / 2).sin().abs() + spacing).minimum(size[:, None])
    gaps = (radius - unseen).clamp_min(0).hypot(torch.cat([x.to_base for x in both]))
    gap = gaps.masked_fill(~is_explained, math.inf).amin(1)
    return 1 / (1 + (gap / (_TOUCH * reach)) ** 4)


def squareness(
    found: Joints, planes: Tensor, normals: Tensor, weights: Tensor, slack: float
) -> Tensor:
    """The part has the ``normals`` ``(n, 3)`` by the ``weights`` ``(H, n)``.

    A slide's direction is too loosely held to be offered a wall's: it is square to its own face.
    """
    direction, walls = found.direction[:, None], planes[:, :3]
    face = _largest_face(normals, weights)[:, None]
    own = torch.cat([face, cross(face, walls)], 1)
    of_base = torch.cat([walls, cross(walls[:, None], walls).flatten(0, 1)])

    def nearness(cosines: Tensor) -> Tensor:
        """Of the best of some lines, given the squares of the cosines with them."""
        best = torch.nn.functional.pad(cosines, (0, 1)).amax(1)
        return 1 / (1 + (1 - best) / (_ASKEW + slack) ** 2)

    def along(lines: Tensor) -> Tensor:
        is_sure = lines.norm(dim=-1) > 0.5  # planes within 30° meet in no sure line
        return nearness((dot(direction, unit(lines))[..., 0] ** 2).where(is_sure, 0))

    within = nearness(1 - dot(direction, walls)[..., 0] ** 2)
    square = torch.where(found.is_slide[:, 0], along(own), along(of_base))
    return 1 + _IN_A_PLANE * within + _SQUARE * square


def _largest_face(normals: Tensor, weights: Tensor) -> Tensor:
    """Its normal ``(H, 3)``, by mean shift: a plain mean leans towards the rim in view."""
    moments, kernel = (normals[:, :, None] * normals[:, None]).flatten(1), torch.ones_like(weights)
    for _ in range(3):
        spread = ((weights * kernel) @ moments).view(-1, 3, 3).nan_to_num(0)
        face = torch.linalg.eigh(spread).eigenvectors[..., 2]
        kernel = torch.exp(((face @ normals.mT) ** 2 - 1) / _ON_THE_FACE)
    return face


def in_the_face(found: Joints, probe: Probe, matches: Matches, slack: float) -> Tensor:
    """``(H, 1)``. Seen along the axis, the explained points lie about a line."""
    across = found.across()
    weights = batches.share(matches.credit * probe.shares)[:, None]
    flat = across @ probe.points.mT - across @ found.pivot[..., None]
    center = (weights * flat).sum(2, keepdim=True)
    spread = (weights * (flat - center)) @ (flat - center).mT
    angle = torch.atan2(2 * spread[:, 0, 1], spread[:, 0, 0] - spread[:, 1, 1]) / 2
    normal = torch.stack([-angle.sin(), angle.cos()], 1)[:, None]
    height = (normal @ center)[:, 0]
    outward = (normal @ across @ (weights @ probe.normals).mT)[:, 0]
    is_in_front = (height * outward < 0) & (probe.target.sight is not None)
    width = center.norm(dim=1) * torch.where(is_in_front, _IN_FRONT, _BEHIND) + slack
    # Where both faces are seen, the thickness is measured, and the axis may be in its middle.
    depth = found.thickness / 2 * (weights * matches.is_back[:, None]).sum(2)
    width = width + depth * ~is_in_front
    # The fourth power is flat within a lid's thickness, so that it draws no axis to the surface.
    off = (1 - 1 / (1 + (height / width) ** 4)).nan_to_num(1)
    return 1 - _OFF_THE_FACE * off * ~found.is_slide
