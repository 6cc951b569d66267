"""The score of a joint: the log-likelihood of the changed points, plus the joint's log-prior.

Each changed point is moved onto the other scan, and ``matching`` sorts it into four classes. Their
log-likelihoods, relative to an outlier's, are

    matched: 1        occluded: 0        free-space violation: −2        outlier: 0

Neighbouring points share their errors, so they are not summed as independent observations. Their
mean, weighted by the evidence, counts as a few observations.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..fit import tensors
from ..fit.tensors import TINY
from . import matching, priors
from .joints import Joints
from .matching import Probe

_VIOLATION = -2
# A part that accounts for all changes counts as this many independent observations. A part with
# the share s of the evidence counts as √s times as many. A view has fewer, since the model of its
# outlines and of the faces that it does not show is only approximate.
_IN_A_VIEW, _IN_A_WHOLE_SCAN = 3, 5
MARGIN = 0.36  # two hypotheses whose scores differ by less than this are equally good


class Scored(NamedTuple):
    """H hypotheses, whose scores can be compared only with each other."""

    joints: Joints
    score: Tensor  # (H,), the log-posterior
    explained: Tensor  # (H,), the mean log-likelihood of a point, which is 1 if all are matched
    log_prior: Tensor  # (H,)
    part: priors.Part


def evaluate(
    joints: Joints,
    probes: list[Probe],
    slack: float | None = None,
    weight: float = 1,
    jitter: torch.Generator | None = None,
) -> Scored:
    """``weight`` is as for ``log_posterior``. ``slack`` and ``jitter`` are as for ``match``."""
    sides = [(probe, matching.match(joints, probe, slack, jitter)) for probe in probes]
    part = priors.Part.of(joints, sides)
    terms = mean_log_likelihood(sides), priors.log_prior(joints, sides, part, slack or 0)
    return Scored(joints, log_posterior(*terms, not probes[0].is_view, weight), *terms, part)


def mean_log_likelihood(sides: list[priors.Side]) -> Tensor:
    terms = []
    for probe, matches in sides:
        # Violations count only on matched faces, so that a second moving object adds none.
        on_the_part = matches.support @ probe.same_face if probe.is_view else 0
        terms.append(matches.support + _VIOLATION * matches.violation * on_the_part)
    return torch.cat(terms, 1) @ tensors.share(torch.cat([probe.areas for probe, _ in sides]))


def log_posterior(
    explained: Tensor, log_prior: Tensor, is_whole: bool, weight: float = 1
) -> Tensor:
    """The scores of the hypotheses in the last dimension. ``weight`` scales the observations."""
    share = explained.amax(-1, keepdim=True).clamp_min(TINY)  # the part's share of the evidence
    observations = weight * (_IN_A_WHOLE_SCAN if is_whole else _IN_A_VIEW) * share.sqrt()
    total = observations * explained / share + log_prior
    return total.nan_to_num(-1 / TINY, neginf=-1 / TINY)
