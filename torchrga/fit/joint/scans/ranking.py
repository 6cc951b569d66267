"""Ranks joints by their fit and, since a plain lid fits in many ways, by what joints are like."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....formulas.vectors import cross, dot, unit
from ...core import batches
from ...core.tolerances import TINY
from . import matching
from .joints import LEAST_TURN, Joints
from .matching import Probe

# A piece of a matched face that lands where the camera saw nothing costs this many matches.
_CLASH = 3
# Whole scans hide nothing, so the rank goes as the odds of explained to unexplained. Noise
# leaves this share to be explained.
_COMPLETE = 0.8
_TOUCH = 0.5  # a gap between axis, part and base that halves the rank, beside the part's size
# A symmetric part fits as well when it is also turned over, but it then travels farther. The rank
# goes as this power of the travel, so that twice the way costs a fifth.
_TRAVEL_POWER = -0.3
_SHORT = 0.5  # of the changes' size: a way that is shorter still is no likelier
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
_IN_A_PLANE, _SQUARE, _ASKEW = 0.2, 0.6, 0.03
# An outline tells only roughly how far an axis is from a lid's face, but most are in the lid.
# One that is far from it loses this share, and half of it at these heights beside the lever.
_OFF_THE_FACE, _IN_FRONT, _BEHIND = 0.4, 0.08, 0.25
_THICK = 0.12  # the loss of a part that is as thick as it is large: it only breaks ties


class Ranked(NamedTuple):
    joints: Joints
    score: Tensor  # (H,), the share of the evidence that is explained
    rank: Tensor
    middle: Tensor  # (H, 3), of the explained points, before the motion
    size: Tensor  # (H,), their rms distance from it
    contact: Tensor  # (H,), from 0 to 1
    lift: Tensor  # (H,), of a slide: its way along the part's normals, beside the size


def rank(found: Joints, both: list[Probe], slack: float | None, scale: float) -> Ranked:
    """``scale`` is the size of the changes."""
    credits, clashes, places, heights, fits = [], [], [], [], []
    for probe in both:
        matches, area = matching.match(found, probe, slack), probe.total / len(probe.points)
        credits.append(area * matches.credit)
        fits.append(matches.credit)
        if probe.target.sight:  # a hand clashes too, but has no face that matches
            clashes.append((credits[-1] @ probe.kin * matches.clash).sum(1))
        places.append(matches.points if probe.is_after else probe.points.expand_as(matches.points))
        heights.append(
            _off_the_face(found, probe, matches.credit, slack or 0).expand_as(credits[-1])
        )
    credit, place, off = (torch.cat(x, 1) for x in (credits, places, heights))
    score = (credit.sum(1) - _CLASH * sum(clashes)).clamp_min(0) / sum(x.total for x in both)

    weights, is_slide, travel = (
        batches.share(credit),
        found.is_slide[:, 0],
        found.travel[:, 0].abs(),
    )
    middle = (weights[..., None] * place).sum(1)
    size = (weights * (place - middle[:, None]).square().sum(-1)).sum(1).sqrt() + TINY
    radius = found.radii(torch.cat([x.points for x in both])) * ~found.is_slide
    lever = (weights * radius**2).sum(1).sqrt()
    normals = torch.cat([x.normals for x in both])
    faces = (weights @ (normals[:, :, None] * normals[:, None]).flatten(1)).view(-1, 3, 3)
    lift = travel * (weights * (found.direction @ normals.mT).abs()).sum(1) / size
    contact = _contact(found, both, torch.cat(fits, 1), radius, size, lever)

    as_slide = _SLIDE * _ramp(lift, THICKEST / 2, THICKEST).mul(1 - _COVERED).add(_COVERED)
    as_hinge = _HALF_TURN ** _ramp(travel, _WIDE, math.pi) * (travel > LEAST_TURN)
    as_hinge = as_hinge * (1 - _OFF_THE_FACE * (weights * off).sum(1))
    way = travel * lever.masked_fill(is_slide, 1) / scale
    favour = torch.where(is_slide, as_slide, as_hinge) * way.clamp_min(_SHORT) ** _TRAVEL_POWER
    favour = favour * _squareness(
        found, both[0].target.planes, faces.nan_to_num(0), (slack or 0) / scale
    )
    favour = favour * contact / (1 + _THICK * (found.thickness[:, 0] / size) ** 2)
    if both[0].target.sight is None:
        favour = favour / (1 - _COMPLETE * score)
    return Ranked(found, score, (score * favour).nan_to_num(0), middle, size, contact, lift)


def _ramp(x: Tensor, start: float, end: float) -> Tensor:
    return ((x - start) / (end - start)).clamp(0, 1)


def _contact(
    found: Joints, both: list[Probe], credit: Tensor, radius: Tensor, size: Tensor, lever: Tensor
) -> Tensor:
    """Somewhere the part touches the base, and that is at a hinge's axis."""
    tolerance, spacing = both[0].tolerance.median(), both[0].spacing.median()
    # Next to the axis a part moves too little to count as changed.
    unseen = (tolerance / (found.travel / 2).sin().abs() + spacing).minimum(size[:, None])
    gaps = (radius - unseen).clamp_min(0).hypot(torch.cat([x.to_base for x in both]))
    is_explained = credit > credit.amax(1, keepdim=True) / 4
    gap = gaps.masked_fill(~is_explained, math.inf).amin(1)
    return 1 / (1 + (gap / (_TOUCH * size.maximum(lever))) ** 4)


def _squareness(found: Joints, planes: Tensor, faces: Tensor, slack: float) -> Tensor:
    """``faces`` ``(H, 3, 3)`` are the second moments of the part's normals.

    A slide's direction is too loosely held to be offered a wall's: it is square to its own face.
    """
    direction, normals = found.direction[:, None], planes[:, :3]
    face = torch.linalg.eigh(faces).eigenvectors[:, None, :, 2]
    own = torch.cat([face, cross(face, normals)], 1)
    of_base = torch.cat([normals, cross(normals[:, None], normals).flatten(0, 1)])

    def nearness(cosines: Tensor) -> Tensor:
        """Of the best of some lines, given the squares of the cosines with them."""
        best = torch.nn.functional.pad(cosines, (0, 1)).amax(1)
        return 1 / (1 + (1 - best) / (_ASKEW + slack) ** 2)

    def along(lines: Tensor) -> Tensor:
        is_sure = lines.norm(dim=-1) > 0.5  # planes within 30° meet in no sure line
        return nearness((dot(direction, unit(lines))[..., 0] ** 2).where(is_sure, 0))

    within = nearness(1 - dot(direction, normals)[..., 0] ** 2)
    square = torch.where(found.is_slide[:, 0], along(own), along(of_base))
    return 1 + _IN_A_PLANE * within + _SQUARE * square


def _off_the_face(found: Joints, probe: Probe, credit: Tensor, slack: float) -> Tensor:
    """``(H, 1)`` from 0 to 1. Seen along the axis, the explained points lie about a line."""
    across = found.across()
    weights = batches.share(credit)[:, None]
    flat = across @ probe.points.mT - across @ found.pivot[..., None]
    center = (weights * flat).sum(2, keepdim=True)
    spread = (weights * (flat - center)) @ (flat - center).mT
    angle = torch.atan2(2 * spread[:, 0, 1], spread[:, 0, 0] - spread[:, 1, 1]) / 2
    normal = torch.stack([-angle.sin(), angle.cos()], 1)[:, None]
    height = (normal @ center)[:, 0]
    outward = (normal @ across @ (weights @ probe.normals).mT)[:, 0]
    is_in_front = (height * outward < 0) & (probe.target.sight is not None)
    width = center.norm(dim=1) * torch.where(is_in_front, _IN_FRONT, _BEHIND) + slack
    return (1 - 1 / (1 + (height / width) ** 2)).nan_to_num(1)
