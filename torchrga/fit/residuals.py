"""Tests whether a least-squares answer explains its residuals, or a more general model does."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .robust import cutoff, log_choose
from .solve import ABOVE_ROUNDING, Linear
from .tensors import CONVERGED, ROUNDING
from .uncertainty import MODEL_RATIO, Verdict

_FALSE_REJECTIONS = 1e-3  # the accepted probability that clean data fail a test
# Geary's ratio, (mean |e|)² / mean |e|², is about r / (r + 0.55) for Gaussian residuals of rank r.
# Outliers that matter make up most of the cost, and lower the ratio to under this share of that.
_GEARY_OFFSET, _PEAKED = 0.55, 0.8
_SUSPECT = 4  # a residual of twice the mean length may be an outlier
# A mirror image has no more unknowns than the data, so it need not fit several times better.
_MIRROR_RATIO = 2
_MOVED = 1e-3  # in radians, and as a share of the data's size. A smaller change is immaterial.


def _passes_f_test(
    verdict: Verdict, cost: Tensor, spent: Tensor, log_tries: Tensor | int = 0
) -> Tensor:
    """The F test for a model with ``spent`` more unknowns, the best of exp(``log_tries``).

    By chance, the ratio of the costs falls below x with a probability of at most
    xᵃ C(a + b − 1, a). Here 2a degrees of freedom remain, and 2b are spent.
    """
    a, ratio = (verdict.dof - spent) / 2, (cost.clamp_min(0) + ROUNDING) / verdict.cost
    log_chance = a * ratio.log() + log_choose(a + (spent / 2 - 1).clamp_min(0), a) + log_tries
    return (a > 0) & (log_chance < math.log(_FALSE_REJECTIONS))


def is_mirrored(verdict: Verdict, cost: Tensor) -> Tensor:
    """Whether the mirror image of the data, which has this ``cost``, fits clearly better."""
    is_lower = _MIRROR_RATIO * (cost + ROUNDING) < verdict.cost
    if not is_lower.any():
        return is_lower
    return is_lower & _passes_f_test(verdict, cost, torch.ones_like(cost))


def is_peaked(cost: Tensor, length: Tensor, rank: Tensor | int) -> Tensor:
    """Whether a few residuals make up most of the ``cost``. ``length`` is their mean length."""
    return length * length < _PEAKED * rank / (rank + _GEARY_OFFSET) * cost


def is_gaussian(
    errors: Tensor, weights: Tensor, distinct: Tensor, verdict: Verdict, floor: Tensor
) -> Tensor:
    """Whether the ``errors`` ``(B, N)`` of a well-conditioned fit are white noise or rounding."""
    costs, rank = weights * errors, _rank(distinct, verdict)
    is_noise = ~is_peaked(costs.sum(1), (weights * errors.sqrt()).sum(1), rank)
    is_noise &= costs.amax(1) * verdict.dof < cutoff(rank) * verdict.cost
    is_noise &= verdict.misfit == 1
    return verdict.is_well_conditioned & (is_noise | is_exact(verdict, floor))


def is_exact(verdict: Verdict, floor: Tensor) -> Tensor:
    """Whether the residuals are only rounding, whose pattern means nothing."""
    return verdict.cost < ABOVE_ROUNDING * (floor + 100 * CONVERGED)


def _rank(distinct: Tensor, verdict: Verdict) -> Tensor:
    """The mean number of components that a residual keeps."""
    return (verdict.dof + verdict.hessian.shape[-1]) / distinct.sum(1)


def has_outliers(
    errors: Tensor,
    weights: Tensor,
    distinct: Tensor,
    verdict: Verdict,
    linearize: Callable[[Tensor], Linear],
) -> Tensor:
    """Whether a few ``errors`` ``(B, N)`` are far beyond the others, and have moved the answer.

    ``linearize`` gives the cost for other weights. One Gauss–Newton step without the suspects
    shows how far they have moved the answer (Cook 1977), and how well the others then fit.
    """
    length, count = (weights * errors.sqrt()).sum(1), distinct.sum(1)
    rank = _rank(distinct, verdict)
    is_suspected = is_peaked((weights * errors).sum(1), length, rank)
    if not is_suspected.any():
        return is_suspected
    is_suspect = errors > _SUSPECT * length[:, None] ** 2
    others, suspects = linearize(weights * ~is_suspect), (is_suspect & distinct).sum(1)
    step = others.solve(torch.zeros_like(length))
    cost = others.cost + (step * others.gradient).sum(1)
    spent = rank * suspects
    # Residuals that drift are a misfit, which is much larger in some places than in others.
    ratio = MODEL_RATIO**2 * verdict.misfit
    is_better = ratio * cost * verdict.dof < verdict.cost * (verdict.dof - spent)
    # Weights that are no inverse variances leave fewer effective data (Kish 1965).
    share = (1 / (weights.square().sum(1) * count)).clamp_max(1)
    fewer = verdict._replace(dof=verdict.dof - (1 - share) * rank * count)
    is_better &= _passes_f_test(fewer, cost, share * spent, log_choose(count, suspects))
    return is_suspected & is_better & (step.abs() > _MOVED).any(1)
