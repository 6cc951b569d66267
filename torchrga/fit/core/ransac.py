"""RANSAC (Fischler and Bolles 1981): the hypothesis, from a minimal sample, that most data fit.

With a threshold it is scored as in MSAC (Torr and Zisserman 2000). Without one, LMedS (Rousseeuw
1984) first reads the noise from the better half of the data.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from . import batches
from .estimator import Sample
from .gating import chi_squared_median

SAMPLE = 400  # data on which hypotheses are scored: an inlier share of 15% is then known to 2%
_MOST_OUTLIERS = 0.4  # that LMedS is to survive
_CLEAN_SAMPLES = 15  # expected at that share: many are too noisy or degenerate to serve
_LEAST_DRAWS = 128
_CLEAN_SAMPLES_AT_A_THRESHOLD = 10  # then none is drawn once in 20,000 runs
_MOST_DRAWS = 40_000  # enough for 93% of outliers among samples of three
_MOST_DRAWS_AT_ONCE = 512
_MOST_ERRORS = 2**22  # that are held at once
_FALSE_ALARMS = 0.01  # the chance with which data that are all outliers may pass for a consensus
# Each motion that ties with the winner has had about ten clean samples, so these hold some of each.
_CANDIDATES = 32
_FEW_DOF = 4  # with more, the gate is itself wider than a lucky subset calls for


class Consensus(NamedTuple):
    candidates: Tensor  # (B, H, S), the hypotheses with the best scores, the winner first
    limit: Tensor  # (B,), the largest squared error that was scored as an inlier's
    variance: Tensor  # (B,), of a number of weight 1; 0 with a threshold
    draws: Tensor  # (B,), the hypotheses that were scored
    chance: Tensor  # (B,), how often a datum agreed with one of them


class Sampler:
    """Draws the same numbers in every call and for every item of a batch, on any device."""

    def __init__(self) -> None:
        self._generator = torch.Generator("cpu").manual_seed(0)

    def uniform(self, like: Tensor, *shape: int) -> Tensor:
        numbers = torch.rand(shape, generator=self._generator, dtype=torch.float64, device="cpu")
        return numbers.to(like.device)

    def subset(self, usable: Tensor, count: int) -> Tensor:
        """Up to ``count`` different indices into the last dimension, the usable ones first."""
        keys = self.uniform(usable, *usable.shape[1:]) + usable
        return keys.topk(min(count, usable.shape[-1])).indices

    def draw(self, usable: Tensor, count: int, size: int) -> Tensor:
        """``(B, count, size)``: samples of different usable indices."""
        order = usable.byte().argsort(dim=-1, descending=True, stable=True)
        available = usable.sum(-1, keepdim=True)
        picks: list[Tensor] = []
        for number in self.uniform(usable, size, count):
            pick = (number * (available - len(picks)).clamp_min(0)).long()
            for earlier in torch.stack(picks).sort(0).values if picks else ():
                pick = pick + (pick >= earlier)  # steps over those that are taken
            picks.append(pick)
        return batches.take(order, torch.stack(picks, -1).clamp_max(usable.shape[-1] - 1))


def subsets(weights: Sequence[Tensor]) -> list[Tensor]:
    """Indices into each group of data, for a sample in which all have their share."""
    total = sum(part.shape[1] for part in weights)
    counts = [math.ceil(SAMPLE * part.shape[1] / total) for part in weights]
    return [Sampler().subset(part > 0, count) for part, count in zip(weights, counts)]


def consensus(sample: Sample, threshold: float | None) -> Consensus:
    """The best hypothesis of each item."""
    # A minimal sample has up to four solutions.
    at_once = max(1, _MOST_ERRORS // (4 * _MOST_DRAWS_AT_ONCE * sample.weights.shape[1]))
    found = []
    for start in range(0, len(sample.weights), at_once):
        some = batches.select(sample, slice(start, start + at_once))
        found.append(_least_median(some) if threshold is None else _adaptive(some, threshold))
    return batches.each(lambda *parts: torch.cat(parts), *found)


def _least_median(sample: Sample) -> Consensus:
    draws = max(_LEAST_DRAWS, math.ceil(_CLEAN_SAMPLES / (1 - _MOST_OUTLIERS) ** sample.minimal))
    hypotheses = sample.hypotheses(Sampler(), draws)
    usable = sample.weights > 0
    scale = sample.weights / chi_squared_median(sample.ranks)
    errors = (sample.errors(hypotheses) * scale[:, None]).nan_to_num(torch.inf, torch.inf)
    errors = errors.masked_fill(~usable[:, None], torch.inf)
    # The sample that made a hypothesis fits it whatever the noise, so the median lies beyond it.
    count = usable.sum(-1)
    middle = (count // 2).clamp_min(sample.minimal).minimum(count - 1).clamp_min(0)
    lowest = errors.topk(int(middle.max()) + 1, largest=False).values
    medians = lowest.take_along_dim(middle[:, None, None], -1)
    variance = medians.amin((1, 2)).maximum(sample.floor * sample.weights.amax(-1))
    # The median cannot choose between hypotheses that each explain half of the data. So the one
    # that explains most, within three deviations of that noise, wins.
    candidates, _ = _leading(hypotheses, errors.minimum(9 * variance[:, None, None]).sum(-1))
    limit = 9 * variance / batches.median(scale, usable)[:, 0]
    nothing = torch.zeros_like(variance)
    return Consensus(candidates, limit, variance, nothing + draws, nothing)


def _leading(hypotheses: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """The hypotheses with the lowest scores, and those scores. The earlier of two equals leads."""
    order = scores.argsort(dim=-1, stable=True)[:, :_CANDIDATES]
    return batches.take(hypotheses, order), batches.take(scores, order)


def _adaptive(sample: Sample, threshold: float) -> Consensus:
    """Draws until the best inlier share so far makes it unlikely that a better one was missed."""
    sampler, limit = Sampler(), threshold**2
    usable = sample.weights > 0
    count = usable.sum(-1).clamp_min(1)
    least = sample.floor.new_full((len(count), _CANDIDATES), torch.inf)
    support, scored, agreeing = (torch.zeros_like(sample.floor) for _ in range(3))
    items = torch.arange(len(least), device=least.device)
    best, draws = None, 0
    while len(items):
        more = min(max(draws, _LEAST_DRAWS // 2), _MOST_DRAWS_AT_ONCE)
        draws += more
        some = batches.select(sample, items)
        hypotheses = some.hypotheses(sampler, more)
        errors = some.errors(hypotheses).nan_to_num(limit).clamp_max_(limit)
        counts = ((errors < limit) & usable[items, None]).sum(-1)
        scores = (errors @ usable[items, :, None].double())[..., 0]
        lowest, index = scores.min(-1)
        is_better = lowest < least[items, 0]
        support[items[is_better]] = batches.take(counts, index)[is_better].double()
        if best is None:
            best = hypotheses.new_full((*least.shape, hypotheses.shape[-1]), torch.nan)
        best[items], least[items] = _leading(
            torch.cat([best[items], hypotheses], 1), torch.cat([least[items], scores], 1)
        )
        scored[items] += hypotheses.isfinite().all(-1).sum(-1)
        agreeing[items] += (counts - sample.minimal).clamp_min(0).sum(-1)
        clean = draws * (support[items] / count[items]) ** sample.minimal
        is_short = (clean < _CLEAN_SAMPLES_AT_A_THRESHOLD) & (count[items] > sample.minimal)
        items = items[is_short & (draws < _MOST_DRAWS)]
    assert best is not None
    chance = (agreeing + 1) / (scored * count).clamp_min(1)
    return Consensus(best, torch.full_like(scored, limit), torch.zeros_like(scored), scored, chance)


def is_significant(found: Consensus, inliers: Tensor, usable: Tensor, minimal: int) -> Tensor:
    """Whether a hinge's inliers are the most, or more than its hypotheses gather by chance."""
    support, count = inliers.sum(-1), usable.sum(-1)
    expected = found.chance * (count - minimal).clamp_min(1)
    beyond = (support - minimal).clamp_min(0).double()
    tail = torch.special.gammainc(beyond, expected)  # of Poisson's distribution
    return (2 * support > count) | (found.draws * tail < _FALSE_ALARMS)


def stands_apart(
    found: Consensus, errors: Tensor, inliers: Tensor, usable: Tensor, dof: Tensor
) -> Tensor:
    """Whether the outliers are farther off than good data can be from a lucky subset.

    Of m subsets, the luckiest shows about m^(−2 / dof) of the true variance. That matters only
    where hardly more data are kept than there are unknowns.
    """
    dof = dof.clamp_min(1)
    variance = errors.masked_fill(~inliers, 0).sum(-1) / dof
    nearest = errors.nan_to_num(torch.inf).masked_fill(inliers | ~usable, torch.inf).amin(-1)
    luck = (found.draws / _FALSE_ALARMS) ** (2 / dof)
    return (dof > _FEW_DOF) | ~(nearest < luck * variance)
