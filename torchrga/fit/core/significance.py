"""Judges a consensus among correspondences: whether chance explains it, and whether it is alone.

The test is the a-contrario test of Moisan and Stival (2004). Its probability is measured on the
data themselves, by pairing each source with the target of another correspondence.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor
from typing_extensions import Self

from . import batches
from .estimator import Sample

_SHIFTS = 8  # each pairs every source with another target
_NEAREST = 32  # mismatches, whose count gives the density of small errors to about a fifth
_DEVIATIONS = 2  # by which two counts of inliers must differ for one to be the larger


@runtime_checkable
class Correspondences(Sample, Protocol):
    """A sample whose data are pairs of a source and a target."""

    @property
    def counts(self) -> Sequence[int]:
        """The sizes of the runs of data that are of one kind. The usable data lead each run."""

    @property
    def init(self) -> Tensor | None:
        """The user's guess, as a hypothesis."""

    @property
    def search(self) -> bool:
        """False if the user wants the consensus beside ``init``, even if another is larger."""

    def mismatched(self, partners: Sequence[Tensor], /) -> Self:
        """The same data, with one side of each run reordered by the indices ``(B, count)``."""


class Choice(NamedTuple):
    hypothesis: Tensor  # (B, S)
    is_ambiguous: Tensor  # (B,): other data agree about as well on another motion


def probability(sample: Correspondences, hypothesis: Tensor, limit: Tensor) -> Tensor:
    """The chance ``(B,)`` that a wrong correspondence has a squared error within ``limit``."""
    usable = sample.weights > 0
    runs = [run.sum(-1, keepdim=True).clamp_min(1) for run in usable.split(list(sample.counts), -1)]
    places = [torch.arange(count, device=usable.device) for count in sample.counts]
    shifted = []
    for shift in range(1, min(_SHIFTS, max(sample.counts) - 1) + 1):
        partners = [(place + shift) % length for place, length in zip(places, runs)]
        shifted.append(sample.mismatched(partners).errors(hypothesis[:, None]))
    own = sample.errors(hypothesis[:, None])
    errors = torch.cat(shifted or [own], 1)
    # Many points may share one plane. A partner with an equal target is no mismatch.
    is_mismatch = usable[:, None] & (errors != own)
    errors = errors.nan_to_num(torch.inf, torch.inf).masked_fill(~is_mismatch, torch.inf).flatten(1)
    total = is_mismatch.sum((1, 2)).clamp_min(1)
    measured = (errors <= limit[:, None]).sum(-1) / total

    # Too few mismatches fall within a tight limit to count them. The nearest ones show the density
    # there, and the share within a radius grows as that radius to the power of the residual's rank.
    nearest = (total // 2).clamp(1, _NEAREST)
    lowest = errors.topk(min(_NEAREST, errors.shape[1]), largest=False).values
    reach = lowest.gather(1, nearest[:, None] - 1)
    by_rank = (limit[:, None] / reach).nan_to_num(0).clamp_max(1) ** (sample.ranks / 2)
    return measured.maximum(nearest / total * (by_rank * batches.share(usable.double())).sum(-1))


def is_significant(inliers: Tensor, count: Tensor, minimal: int, chance: Tensor) -> Tensor:
    """Whether chance would give less than one consensus of k ``inliers`` among n = ``count``.

    The number of false alarms is (n − s) C(n, k) C(k, s) p^(k − s), for samples of size s. Where
    every datum is an inlier, none was selected, and the verdict of a plain fit applies.
    """
    n, k = count.double(), inliers.double()
    beyond = (k - minimal).clamp_min(0)
    # C(n, k) C(k, s) = n! / ((n − k)! (k − s)! s!)
    log_subsets = (n + 1).lgamma() - (n - k + 1).lgamma() - (beyond + 1).lgamma()
    log_subsets = log_subsets - n.new_tensor(minimal + 1).lgamma()
    log_alarms = (n - minimal).log() + log_subsets + torch.xlogy(beyond, chance)
    return (k == n) | ((k > minimal) & (log_alarms < 0))


def choose(sample: Correspondences, candidates: Tensor, limit: Tensor) -> Choice:
    """The hypothesis to refine, of ``candidates`` ``(B, H, S)`` whose first is RANSAC's best.

    A competing hypothesis has a significant consensus of its own, which is not clearly smaller.
    ``init`` decides between the two. Without a search, it also decides against a larger consensus.
    """
    usable = sample.weights > 0
    if sample.init is not None:
        candidates = torch.cat([candidates, sample.init[:, None]], 1)
    errors = sample.errors(candidates)
    inliers = usable[:, None] & (errors <= limit[:, None, None])
    best, others = inliers[:, :1].sum(-1), (inliers & ~inliers[:, :1]).sum(-1)
    competes = others > sample.minimal
    if sample.search:
        competes &= best - others <= _DEVIATIONS * (best + others).sqrt()
    if competes.any():
        chance = probability(sample, candidates[:, 0], limit)[:, None]
        competes &= is_significant(others, usable.sum(-1, keepdim=True), sample.minimal, chance)
    if sample.init is None:
        return Choice(candidates[:, 0], competes.any(1))

    # The consensus nearest to the guess is the one whose data the guess explains best.
    competes[:, 0] = True
    of_the_guess = errors[:, -1:].expand_as(errors)
    distance = batches.median(of_the_guess, inliers)[..., 0].nan_to_num(torch.inf)
    index = distance.masked_fill(~competes, torch.inf).argmin(1)
    return Choice(batches.take(candidates, index), torch.zeros_like(competes[:, 0]))
