"""Finds outliers: RANSAC's consensus, the gate that selects inliers, and the test against chance.

RANSAC (Fischler and Bolles 1981) finds the hypothesis, from a minimal sample, that most data fit.
With a threshold it is scored as in MSAC (Torr and Zisserman 2000). Without one, LMedS (Rousseeuw
1984) first estimates the noise from the better half of the data.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeVar

import torch
from numpy.random import RandomState
from torch import Tensor

from . import tensors
from .results import Cause, Causes

Rank = TypeVar("Rank", Tensor, float)

SAMPLE = 400  # data on which hypotheses are scored: an inlier share of 15% is then known to 2%
_MOST_OUTLIERS = 0.4  # the share of outliers that LMedS is to survive
_CLEAN_SAMPLES = 15  # expected at that share. Many clean samples are too noisy or degenerate.
_LEAST_DRAWS = 128
_CLEAN_SAMPLES_AT_A_THRESHOLD = 10  # with ten expected, one run in 20,000 draws none
_MOST_DRAWS_AT_ONCE = 512
_MOST_ERRORS = 2**22  # the number of errors that are held in memory at once
# A motion that ties with the best has had about ten clean samples, so it is among this many.
_CANDIDATES = 32
ROUNDS = 12  # of refitting and gating. Three are usual.
# LMedS overstates the variance by at least this factor, since its hypothesis is noisy too.
_LMEDS_EXCESS = 2
_SHELLS = 5  # the number of times that a gate may double in width to include a heavy tail
_FULL_SHELL = 10  # fewer errors in a shell do not show whether a tail thins out
_FALSE_ALARMS = 0.01  # the accepted probability that a lucky subset passes for all the inliers
_FEW_DOF = 4  # with more degrees of freedom, the gate is wider than a lucky subset could make it


def seeded() -> RandomState:
    """A generator that gives the same numbers in every call, on any device.

    The generator is NumPy's, since torch's raises an error under ``torch.func.jacfwd``.
    """
    return RandomState(0)


def _uniform(shape: Sequence[int], generator: RandomState, like: Tensor) -> Tensor:
    """Uniform numbers in [0, 1) with 53 random bits, on the device of ``like``."""
    numerators = generator.randint(2**53, size=tuple(shape), dtype="int64")
    return torch.from_numpy(numerators / 2**53).to(like.device)


def subset(odds: Tensor, count: int, generator: RandomState | None = None) -> Tensor:
    """Up to ``count`` different indices into the last dimension, drawn with the given odds.

    Indices whose odds are 0 come last. All items of a batch use the same random numbers. The
    method is Efraimidis and Spirakis's (2006).
    """
    numbers = _uniform(odds.shape[1:] or odds.shape, generator or seeded(), odds)
    keys = torch.where(odds > 0, numbers ** (1 / odds.double()), numbers - 1)
    return keys.topk(min(count, odds.shape[-1])).indices


def draw(usable: Tensor, count: int, size: int, generator: RandomState) -> Tensor:
    """``(B, count, size)``: samples of different usable indices."""
    order = usable.byte().argsort(dim=-1, descending=True, stable=True)
    available = usable.sum(-1, keepdim=True)
    picks: list[Tensor] = []
    for number in _uniform((size, count), generator, usable):
        pick = (number * (available - len(picks)).clamp_min(0)).long()
        for earlier in torch.stack(picks).sort(0).values if len(picks) > 1 else picks:
            pick = pick + (pick >= earlier)  # skips the indices that are already taken
        picks.append(pick)
    return tensors.take(order, torch.stack(picks, -1).clamp_max(usable.shape[-1] - 1))


class Robust(Protocol):
    """n data for each item of a batch: a tuple of tensors that have the batch first."""

    def hypotheses(self, usable: Tensor, generator: RandomState, count: int, /) -> Tensor:
        """The solutions ``(B, H, S)`` of ``count`` minimal samples, padded with NaN."""

    def errors(self, hypotheses: Tensor, /) -> Tensor:
        """``(B, H, n)``, in the data's units."""


class Sample(NamedTuple):
    """A few hundred of the data, from which RANSAC draws hypotheses and on which it scores them."""

    data: Robust
    weights: Tensor  # (B, n), in the user's scale, and 0 for data that must not be used
    ranks: Tensor  # (B, n)
    floor: Tensor  # (B,), the variance that rounding gives one number, in the data's units
    minimal: int  # the number of data in a minimal sample
    most_draws: int
    guess: Tensor | None = None  # (B, S), a hypothesis that is scored with the drawn ones

    @property
    def dof(self) -> Tensor:
        """The degrees of freedom of a hypothesis's noise, for which LMedS uses half the sample."""
        return (self.ranks * (self.weights > 0)).sum(-1) / 2 - 6

    def hypotheses(self, generator: RandomState, count: int) -> Tensor:
        found = self.data.hypotheses(self.weights > 0, generator, count)
        return found if self.guess is None else torch.cat([self.guess[:, None], found], 1)


def ransac(sample: Sample, threshold: float | None) -> tuple[Tensor, Tensor, Tensor]:
    """Draw and score hypotheses for each item.

    Returns the best hypotheses ``(B, H, S)`` with the best first, the largest error ``(B,)`` that
    was scored as an inlier's, and a lower bound ``(B,)`` on the noise's variance at weight 1.
    """
    # A minimal sample has up to four solutions.
    at_once = max(1, _MOST_ERRORS // (4 * _MOST_DRAWS_AT_ONCE * sample.weights.shape[1]))
    found = []
    for start in range(0, len(sample.weights), at_once):
        is_whole = at_once >= len(sample.weights)
        some = sample if is_whole else tensors.select(sample, slice(start, start + at_once))
        found.append(_least_median(some) if threshold is None else _adaptive(some, threshold))
    return tensors.concatenate(found)


def _lmeds_draws(minimal: int) -> int:
    return max(_LEAST_DRAWS, math.ceil(_CLEAN_SAMPLES / (1 - _MOST_OUTLIERS) ** minimal))


def _least_median(sample: Sample) -> tuple[Tensor, Tensor, Tensor]:
    hypotheses = sample.hypotheses(seeded(), _lmeds_draws(sample.minimal))
    usable = sample.weights > 0
    scale = sample.weights / _chi_squared_median(sample.ranks)
    errors = (sample.data.errors(hypotheses) * scale[:, None]).nan_to_num(torch.inf, torch.inf)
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
    return candidates, 9 * variance / tensors.median(scale, usable)[:, 0], variance / _LMEDS_EXCESS


def _leading(hypotheses: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """The hypotheses with the lowest scores, and those scores. Ties keep their order."""
    order = scores.argsort(dim=-1, stable=True)[:, :_CANDIDATES]
    return tensors.take(hypotheses, order), tensors.take(scores, order)


def _adaptive(sample: Sample, threshold: float) -> tuple[Tensor, Tensor, Tensor]:
    """Draws until the best inlier share so far makes it unlikely that a better one was missed."""
    generator, limit = seeded(), threshold**2
    usable = sample.weights > 0
    count = usable.sum(-1).clamp_min(1)
    least = sample.floor.new_full((len(count), _CANDIDATES), torch.inf)
    items = torch.arange(len(least), device=least.device)
    best, draws = None, 0
    while len(items):
        more = min(max(draws, _LEAST_DRAWS), _MOST_DRAWS_AT_ONCE)
        draws += more
        some = tensors.select(sample, items) if len(items) < len(count) else sample
        hypotheses = some.hypotheses(generator, more)
        errors = some.data.errors(hypotheses).nan_to_num_(limit).clamp_max_(limit)
        scores = (errors @ usable[items, :, None].double())[..., 0]
        if best is None:
            best = hypotheses.new_full((*least.shape, hypotheses.shape[-1]), torch.nan)
        best[items], least[items] = _leading(
            torch.cat([best[items], hypotheses], 1), torch.cat([least[items], scores], 1)
        )
        support = ((some.data.errors(best[items, :1])[:, 0] < limit) & usable[items]).sum(-1)
        clean = draws * (support / count[items]) ** sample.minimal
        needs_more = (clean < _CLEAN_SAMPLES_AT_A_THRESHOLD) & (count[items] > sample.minimal)
        items = items[needs_more & (draws < sample.most_draws)]
    assert best is not None
    return best, torch.full_like(sample.floor, limit), torch.zeros_like(sample.floor)


def _chi_squared_median(rank: Rank) -> Rank:
    """The approximation of Wilson and Hilferty (1931)."""
    return rank * (1 - 2 / (9 * rank)) ** 3


def cutoff(rank: Tensor) -> Tensor:
    """χ² exceeds this about once in a million. The line fits its quantiles up to the rank 6."""
    return 21 + 3.2 * rank


def student(dof: Tensor) -> Tensor:
    """The factor on a far quantile of χ² if the variance is itself estimated, from ``dof``."""
    return (1 + 8 / dof) ** 2


class Gate(NamedTuple):
    """The test for inliers among the N data of each item: by a threshold, or by their own noise."""

    threshold: float | None
    weights: Tensor  # (B, N)
    usable: Tensor
    distinct: Tensor  # false for a repeated datum, which says nothing new about the noise
    ranks: Tensor
    groups: tuple[Tensor, ...]  # a mask for each set of data that may have its own noise level
    floor: Tensor  # (B,), the least variance of a weighted residual's component
    dof: Tensor  # (B,), of the fit from which the errors come
    area: Tensor | float = 1.0  # (B, 1), the factor that takes errors to the data's units

    def above(self, variance: Tensor) -> "Gate":
        """The gate for noise of at least this variance."""
        return self._replace(floor=self.floor.fmax(variance))

    def __call__(self, errors: Tensor, fitted: Tensor | None = None) -> Tensor:
        """The inliers among ``errors`` ``(B, ...)``, which have N numbers for each item.

        The noise is estimated from the data that were ``fitted``. Without any, it is the floor.
        """
        flat = errors.flatten(1) * self.area
        if self.threshold is not None:
            return (self.usable & (flat <= self.threshold**2)).view_as(errors)
        flat, dof = self.weights * flat, self.dof.clamp_min(1)[:, None]
        widest = cutoff(self.ranks) * student(dof)
        if fitted is None:
            return (self.usable & (flat <= widest * self.floor[:, None])).view_as(errors)
        voters = fitted.flatten(1) & self.distinct
        relative = flat / (widest * self._variance(flat, voters, dof))
        tail = _tail(relative, self.usable & self.distinct & voters.any(-1, keepdim=True))
        return (self.usable & (relative <= tail)).view_as(errors)

    def _variance(self, errors: Tensor, voters: Tensor, dof: Tensor) -> Tensor:
        """The median over all voters, or over a datum's own group if that is noisier."""
        shrinkage = dof / (self.ranks * voters).sum(-1, keepdim=True)  # the fit absorbed the rest
        variances = errors / (_chi_squared_median(self.ranks) * shrinkage.clamp_max(1))
        variance = overall = torch.fmax(tensors.median(variances, voters), self.floor[:, None])
        for mask in self.groups if len(self.groups) > 1 else ():
            own = voters & mask
            has_enough = own.sum(-1, keepdim=True) > 2  # one outlier cannot move such a median
            of_group = torch.fmax(overall, tensors.median(variances, own & has_enough))
            variance = torch.where(mask, of_group, variance)
        return variance

    def limit(self, errors: Tensor, fitted: Tensor) -> Tensor:
        """The error ``(B,)`` within which an outlier would have passed for an inlier.

        A refit shrinks the errors of a few inliers, so their largest understates the limit.
        Without a threshold, ``may_be_lucky`` rejects such small sets.
        """
        if self.threshold is not None:
            return torch.full_like(self.floor, self.threshold**2)
        return errors.masked_fill(~fitted, 0).amax(-1)

    def doubts(
        self, errors: Tensor, fitted: Tensor, chance: Tensor, minimal: int, free: Tensor | int = 0
    ) -> Causes:
        """The causes that apply if chance explains the inliers.

        ``free`` counts the data that fit at any noise, because each has unknowns of its own.
        """
        counts = (fitted & self.distinct).sum(-1), self.distinct.sum(-1)
        causes = {Cause.CHANCE: ~is_significant(*counts, minimal + free, chance)}
        if self.threshold is None:
            draws, weighted = _lmeds_draws(minimal), self.weights * errors
            causes[Cause.TOO_FEW] = may_be_lucky(draws, weighted, fitted, self.usable, self.dof)
        return causes


def _tail(relative: Tensor, usable: Tensor) -> Tensor:
    """The factor ``(B, 1)`` on the squared gate that includes the heavy tail of real noise.

    Errors are counted in shells whose radius doubles. The counts of a tail fall from shell to
    shell, whereas those of outliers rise with the shells' volume.
    """
    edges = 4.0 ** torch.arange(-1, _SHELLS + 1, device=relative.device)
    beyond = ((relative[:, None] > edges[:, None]) & usable[:, None]).sum(-1)
    shells = -beyond.diff()
    falls = shells[:, 1:] < shells[:, :-1]
    is_tail = falls[:, :-1] & falls[:, 1:] & (shells[:, 1:-1] >= _FULL_SHELL)
    return 4.0 ** is_tail.cumprod(-1).sum(-1, keepdim=True)


def is_significant(inliers: Tensor, count: Tensor, minimal: Tensor | int, chance: Tensor) -> Tensor:
    """The a-contrario test (Moisan and Stival 2004), for k ``inliers`` among n = ``count`` data.

    The expected number of false alarms, (n − s) C(n, k) C(k, s) p^(k − s), must be below 1. Here s
    data determine a hypothesis, and p is the ``chance`` that an outlier passes for an inlier.
    Where every datum is an inlier, nothing was selected, and the test does not apply.
    """
    n, k = count.double(), inliers.double()
    s = torch.zeros_like(k) + minimal
    beyond = (k - s).clamp_min(0)
    log_subsets = log_choose(n, k) + log_choose(k, beyond)
    log_alarms = (n - s).log() + log_subsets + torch.xlogy(beyond, chance)
    return (k == n) | ((k > s) & (log_alarms < 0))


def log_choose(n: Tensor, k: Tensor) -> Tensor:
    return (n + 1).lgamma() - (k + 1).lgamma() - (n - k + 1).lgamma()


def may_be_lucky(
    draws: int, errors: Tensor, inliers: Tensor, usable: Tensor, dof: Tensor
) -> Tensor:
    """Whether the outliers may be good data that only look far off beside a lucky subset.

    The luckiest of m subsets shows about m^(−2 / dof) of the true variance. That matters only
    where the noise is estimated from hardly more data than there are unknowns.
    """
    dof = dof.clamp_min(1)
    variance = errors.masked_fill(~inliers, 0).sum(-1) / dof
    nearest = errors.nan_to_num(torch.inf).masked_fill(inliers | ~usable, torch.inf).amin(-1)
    return (dof <= _FEW_DOF) & (nearest < (draws / _FALSE_ALARMS) ** (2 / dof) * variance)
