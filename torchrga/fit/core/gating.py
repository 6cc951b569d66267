"""Tells inliers from outliers with no threshold, by the noise that the inliers show."""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from .batches import median

Rank = TypeVar("Rank", Tensor, float)

# χ² of rank r exceeds 21 + 3.2 r about once in a million: a line through its quantiles up to 6.
_CUTOFF = 21.0
_CUTOFF_PER_RANK = 3.2
# A deviation that is itself estimated is unsure. Student's t at those odds is about 1 + 8 / dof
# times the normal quantile.
_STUDENT = 8
_SHELLS = 5  # of doubled distance, over which a gate may widen
_FULL_SHELL = 10  # fewer errors do not show whether a tail thins out


def chi_squared_median(rank: Rank) -> Rank:
    """In the form of Wilson and Hilferty (1931)."""
    return rank * (1 - 2 / (9 * rank)) ** 3


def within_noise(
    errors: Tensor,
    usable: Tensor,
    voters: Tensor,
    groups: Sequence[tuple[int, int]],
    dof: Tensor,
    floor: Tensor,
) -> Tensor:
    """The weighted errors ``(B, N)`` that the noise of the ``voters`` explains.

    Their fit has ``dof`` degrees of freedom. A noisier group gets a wider gate.
    """
    counts = [count for count, _ in groups]
    ranks = torch.cat([errors.new_full((count,), rank) for count, rank in groups])
    dof = dof.clamp_min(1)[:, None]
    shrinkage = dof / (ranks * voters).sum(-1, keepdim=True)  # the fit has taken the rest
    variances = errors / (chi_squared_median(ranks) * shrinkage.clamp_max(1))
    variance = torch.fmax(median(variances, voters), floor[:, None])
    if len(groups) > 1:
        parts = []
        for part, own in zip(variances.split(counts, -1), voters.split(counts, -1)):
            has_enough = own.sum(-1, keepdim=True) > 2  # for a median that one outlier cannot move
            parts.append(torch.fmax(variance, median(part, own & has_enough)).expand_as(part))
        variance = torch.cat(parts, -1)
    cutoff = variance * (_CUTOFF + _CUTOFF_PER_RANK * ranks) * (1 + _STUDENT / dof) ** 2
    relative = errors / cutoff
    # A hypothesis that no data have been fitted to is too rough to show a tail.
    return usable & (relative <= _tail(relative, usable & voters.any(-1, keepdim=True)))


def _tail(relative: Tensor, usable: Tensor) -> Tensor:
    """The factor ``(B, 1)`` that widens a gate over the tail that real noise has.

    From shell to shell of doubled distance a tail thins out, whereas outliers grow in number.
    """
    edges = 4.0 ** torch.arange(-1, _SHELLS + 1, device=relative.device)
    beyond = ((relative[:, None] > edges[:, None]) & usable[:, None]).sum(-1)
    shells = -beyond.diff()
    thins = shells[:, 1:] < shells[:, :-1]
    is_tail = thins[:, :-1] & thins[:, 1:] & (shells[:, 1:-1] >= _FULL_SHELL)
    return 4.0 ** is_tail.cumprod(-1).sum(-1, keepdim=True)
