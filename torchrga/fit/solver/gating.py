"""Separates inliers from outliers, by a threshold or by the noise that the inliers show."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .batches import median

Rank = TypeVar("Rank", Tensor, float)

# χ² of rank r exceeds 21 + 3.2 r about once in a million. This line fits its quantiles up to r = 6.
_CUTOFF = 21.0
_CUTOFF_PER_RANK = 3.2
# The variance is itself estimated. At those odds, Student's t is about 1 + 8 / dof times the
# normal quantile.
_STUDENT = 8
_SHELLS = 5  # the number of times that a gate may double in width to include a heavy tail
_FULL_SHELL = 10  # fewer errors in a shell do not show whether a tail thins out


def chi_squared_median(rank: Rank) -> Rank:
    """The approximation of Wilson and Hilferty (1931)."""
    return rank * (1 - 2 / (9 * rank)) ** 3


class Gate(NamedTuple):
    """The test for inliers among the N data of each item."""

    weights: Tensor  # (B, N)
    usable: Tensor
    distinct: Tensor  # false for a repeated datum, which says nothing new about the noise
    groups: Sequence[tuple[Tensor, int]]  # as ``Estimator.groups`` gives them
    dof: Tensor  # (B,), of the fit from which the errors come
    floor: Tensor  # (B,), the least variance of a weighted residual's component
    threshold: float | None = None
    drifts: Tensor | None = None  # (B,): that fit's residuals are correlated in time

    def __call__(self, errors: Tensor, fitted: Tensor | None = None) -> Tensor:
        """The inliers among ``errors`` ``(B, ...)``, which have N numbers for each item.

        The noise is estimated from the data that were ``fitted``. Without any, it is the floor.
        """
        flat = errors.flatten(1)
        if self.threshold is not None:
            return (self.usable & (flat <= self.threshold**2)).view_as(errors)
        flat, dof = self.weights * flat, self.dof.clamp_min(1)[:, None]
        ranks = torch.stack([mask * float(rank) for mask, rank in self.groups]).sum(0).double()
        cutoff = (_CUTOFF + _CUTOFF_PER_RANK * ranks) * (1 + _STUDENT / dof) ** 2
        if fitted is None:
            return (self.usable & (flat <= cutoff * self.floor[:, None])).view_as(errors)
        voters = fitted.flatten(1) & self.distinct
        relative = flat / (cutoff * self._variance(flat, voters, ranks, dof))
        tail = _tail(relative, self.usable & self.distinct & voters.any(-1, keepdim=True))
        return (self.usable & (relative <= tail)).view_as(errors)

    def _variance(self, errors: Tensor, voters: Tensor, ranks: Tensor, dof: Tensor) -> Tensor:
        """The median over all voters, or over a datum's own group if that is noisier."""
        shrinkage = dof / (ranks * voters).sum(-1, keepdim=True)  # the fit absorbed the remainder
        variances = errors / (chi_squared_median(ranks) * shrinkage.clamp_max(1))
        variance = overall = torch.fmax(median(variances, voters), self.floor[:, None])
        for mask, _ in self.groups if len(self.groups) > 1 else ():
            own = voters & mask
            has_enough = own.sum(-1, keepdim=True) > 2  # one outlier cannot move such a median
            of_group = torch.fmax(overall, median(variances, own & has_enough))
            variance = torch.where(mask, of_group, variance)
        return variance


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
