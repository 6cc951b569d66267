"""RANSAC (Fischler and Bolles 1981): the hypothesis, from a minimal sample, that most data fit.

With a threshold it is scored as in MSAC (Torr and Zisserman 2000). Without one, LMedS (Rousseeuw
1984) first estimates the noise from the better half of the data.
"""

import math

import torch
from torch import Tensor

from . import batches
from .gating import chi_squared_median
from .protocols import Consensus, Sample
from .sampler import Sampler

SAMPLE = 400  # data on which hypotheses are scored: an inlier share of 15% is then known to 2%
_MOST_OUTLIERS = 0.4  # the share of outliers that LMedS is to survive
_CLEAN_SAMPLES = 15  # expected at that share. Many clean samples are too noisy or degenerate.
_LEAST_DRAWS = 128
_CLEAN_SAMPLES_AT_A_THRESHOLD = 10  # with ten expected, one run in 20,000 draws none
_MOST_DRAWS_AT_ONCE = 512
_MOST_ERRORS = 2**22  # the number of errors that are held in memory at once
# A motion that ties with the best has had about ten clean samples, so it is among this many.
_CANDIDATES = 32


def consensus(sample: Sample, threshold: float | None) -> Consensus:
    """The best hypotheses of each item."""
    # A minimal sample has up to four solutions.
    at_once = max(1, _MOST_ERRORS // (4 * _MOST_DRAWS_AT_ONCE * sample.weights.shape[1]))
    found = []
    for start in range(0, len(sample.weights), at_once):
        is_whole = at_once >= len(sample.weights)
        some = sample if is_whole else batches.select(sample, slice(start, start + at_once))
        found.append(_least_median(some) if threshold is None else _adaptive(some, threshold))
    return found[0] if len(found) == 1 else batches.each(lambda *x: torch.cat(x), *found)


def lmeds_draws(minimal: int) -> int:
    return max(_LEAST_DRAWS, math.ceil(_CLEAN_SAMPLES / (1 - _MOST_OUTLIERS) ** minimal))


def _least_median(sample: Sample) -> Consensus:
    hypotheses = sample.hypotheses(Sampler(), lmeds_draws(sample.minimal))
    usable = sample.weights > 0
    scale = sample.weights / chi_squared_median(sample.ranks)
    errors = (sample.errors(hypotheses) * scale[:, None]).nan_to_num(torch.inf, torch.inf)
    errors = errors.masked_fill(~usable[:, None], torch.inf)
    # A hypothesis fits its own minimal sample at any noise, so the median must lie beyond those.
    count = usable.sum(-1)
    middle = (count // 2).clamp_min(sample.minimal).minimum(count - 1).clamp_min(0)
    lowest = errors.topk(int(middle.max()) + 1, largest=False).values
    medians = lowest.take_along_dim(middle[:, None, None], -1)
    variance = medians.amin((1, 2)).maximum(sample.floor * sample.weights.amax(-1))
    # The median cannot choose between hypotheses that each explain half of the data. So they are
    # ranked by MSAC, with a threshold of three standard deviations.
    candidates, _ = _leading(hypotheses, errors.minimum(9 * variance[:, None, None]).sum(-1))
    return Consensus(candidates, 9 * variance / batches.median(scale, usable)[:, 0], variance)


def _leading(hypotheses: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """The hypotheses with the lowest scores, and those scores. Ties keep their order."""
    order = scores.argsort(dim=-1, stable=True)[:, :_CANDIDATES]
    return batches.take(hypotheses, order), batches.take(scores, order)


def _adaptive(sample: Sample, threshold: float) -> Consensus:
    """Draws until the best inlier share so far makes it unlikely that a better one was missed."""
    sampler, limit = Sampler(), threshold**2
    usable = sample.weights > 0
    count = usable.sum(-1).clamp_min(1)
    least = sample.floor.new_full((len(count), _CANDIDATES), torch.inf)
    items = torch.arange(len(least), device=least.device)
    best, draws = None, 0
    while len(items):
        more = min(max(draws, _LEAST_DRAWS), _MOST_DRAWS_AT_ONCE)
        draws += more
        some = batches.select(sample, items) if len(items) < len(count) else sample
        hypotheses = some.hypotheses(sampler, more)
        errors = some.errors(hypotheses).nan_to_num_(limit).clamp_max_(limit)
        scores = (errors @ usable[items, :, None].double())[..., 0]
        if best is None:
            best = hypotheses.new_full((*least.shape, hypotheses.shape[-1]), torch.nan)
        best[items], least[items] = _leading(
            torch.cat([best[items], hypotheses], 1), torch.cat([least[items], scores], 1)
        )
        support = ((some.errors(best[items, :1])[:, 0] < limit) & usable[items]).sum(-1)
        clean = draws * (support / count[items]) ** sample.minimal
        needs_more = (clean < _CLEAN_SAMPLES_AT_A_THRESHOLD) & (count[items] > sample.minimal)
        items = items[needs_more & (draws < sample.most_draws)]
    assert best is not None
    return Consensus(best, torch.full_like(sample.floor, limit), torch.zeros_like(sample.floor))
