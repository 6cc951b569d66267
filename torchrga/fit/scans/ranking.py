"""Ranks joints by the changes that they explain, and by their priors."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..solver import batches
from ..solver.tolerances import TINY
from . import matching, priors
from .joints import Joints
from .matching import Matches, Probe

# A piece of a matched face that lands where the camera saw nothing costs this many matches.
_CLASH = 2
# Whole scans hide nothing, so the rank goes as the odds of explained to unexplained. Noise
# leaves this share to be explained.
_COMPLETE = 0.8


class Ranked(NamedTuple):
    joints: Joints
    score: Tensor  # (H,), the share of the evidence that is explained
    rank: Tensor
    free_rank: Tensor  # with no favour for an axis that is square
    middle: Tensor  # (H, 3), of the explained points, before the motion
    size: Tensor  # (H,), their rms distance from it
    contact: Tensor  # (H,), from 0 to 1
    lift: Tensor  # (H,), of a slide: its way along the part's normals, beside the size


def rank(
    found: Joints,
    both: list[Probe],
    slack: float | None,
    scale: float,
    shake: torch.Generator | None = None,
) -> Ranked:
    """``scale`` is the size of the changes."""
    sides = [(probe, matching.match(found, probe, slack, shake)) for probe in both]
    credits = [probe.areas * matches.credit for probe, matches in sides]
    explained = sum(credit.sum(1) - _clashes(*side) for side, credit in zip(sides, credits))
    score = torch.as_tensor(explained).clamp_min(0) / sum(probe.total for probe in both)

    weights = batches.share(torch.cat(credits, 1))
    places = torch.cat([_places_before(*side) for side in sides], 1)
    middle = (weights[..., None] * places).sum(1)
    size = (weights * (places - middle[:, None]).square().sum(-1)).sum(1).sqrt() + TINY
    radius = found.radii(torch.cat([probe.points for probe in both])) * ~found.is_slide
    lever = (weights * radius**2).sum(1).sqrt()
    normals = torch.cat([probe.normals for probe in both])
    lift = (weights * (found.travel * found.direction @ normals.mT).abs()).sum(1) / size

    is_explained = torch.cat([_is_explained(*side) for side in sides], 1)
    contact = priors.contact(found, both, is_explained, radius, size.maximum(lever), size)
    faces = [priors.in_the_face(found, x, y, slack or 0).expand_as(y.fit) for x, y in sides]
    favour = contact * (weights * torch.cat(faces, 1)).sum(1)
    favour *= priors.motion(found, lift, lever, scale) * priors.thinness(found, size)
    if both[0].target.sight is None:
        favour /= 1 - _COMPLETE * score
    free = (score * favour).nan_to_num(0)
    square = priors.squareness(found, both[0].target.planes, normals, weights, (slack or 0) / scale)
    return Ranked(found, score, (free * square).nan_to_num(0), free, middle, size, contact, lift)


def _clashes(probe: Probe, matches: Matches) -> Tensor | float:
    """A hand clashes too, but has no face that matches."""
    if probe.target.sight is None:
        return 0.0
    return _CLASH * (matches.credit @ probe.kin * matches.clash) @ probe.areas


def _places_before(probe: Probe, matches: Matches) -> Tensor:
    return matches.points if probe.is_after else probe.points.expand_as(matches.points)


def _is_explained(probe: Probe, matches: Matches) -> Tensor:
    """Beside the usual match, and not the best: a finger may outdo all of a lid that is shut."""
    usual = (matches.credit @ probe.shares) / (matches.fit @ probe.shares)
    return matches.credit > usual[:, None] / 4
