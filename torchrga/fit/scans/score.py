"""The score of a joint: how much of the changes it explains, plus its log-prior.

Each changed point is moved onto the other scan, and ``matching`` sorts it into four classes.
Compared with an outlier, a matched point counts for the joint, a free-space violation counts
against it, and an occluded point counts for nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..solver import batches
from ..solver.tolerances import TINY
from . import matching, priors
from .joints import Joints
from .matching import Matches, Probe

_VIOLATION_COST = 2  # a free-space violation cancels this many matched points
# A whole scan has no occlusion, so its score is the odds of explained to unexplained evidence.
# Because of noise, only this share of the evidence can be explained.
_EXPLAINABLE = 0.8


class Scored(NamedTuple):
    """H hypotheses. Their scores are logarithms, so only differences between them matter."""

    joints: Joints
    explained: Tensor  # (H,), the share of the evidence that is explained
    score: Tensor
    score_of_any_direction: Tensor  # without the prior for an axis that is aligned with the base
    part: priors.Part
    contact: Tensor  # (H,), from 0 to 1: how nearly the axis touches both the part and the base


def evaluate(
    joints: Joints,
    probes: list[Probe],
    slack: float | None,
    scale: float,
    jitter: torch.Generator | None = None,
) -> Scored:
    """``scale`` is the size of the changes. The other arguments are as for ``matching.match``."""
    sides = [(probe, matching.match(joints, probe, slack, jitter)) for probe in probes]
    support = [probe.areas * matches.support for probe, matches in sides]
    net = sum(x.sum(1) - _violations(*side) for side, x in zip(sides, support))
    explained = torch.as_tensor(net).clamp_min(0) / sum(probe.total for probe in probes)
    likelihood = explained if probes[0].is_view else explained / (1 - _EXPLAINABLE * explained)

    part = priors.Part.of(joints, sides, batches.share(torch.cat(support, 1)))
    prior = priors.log_prior(joints, sides, part, slack or 0, scale)
    unaligned = likelihood.log() + prior.of_any_direction
    scores = (_finite(unaligned + prior.of_alignment), _finite(unaligned))
    return Scored(joints, explained, *scores, part, prior.contact)


def _finite(score: Tensor) -> Tensor:
    """A joint that explains nothing gets the lowest score, which is above the masks' −∞."""
    return score.nan_to_num(-1 / TINY, neginf=-1 / TINY)


def _violations(probe: Probe, matches: Matches) -> Tensor | float:
    """Count violations only on matched faces, so that a second moving object adds none."""
    if not probe.is_view:
        return 0.0
    return _VIOLATION_COST * (matches.support @ probe.same_face * matches.violation) @ probe.areas
