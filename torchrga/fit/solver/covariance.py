"""The covariance of an answer, and whether the data constrain it. See docs/fitting.md."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import identity
from .matrices import is_above, pseudoinverse, trace
from .tolerances import CONVERGED, ROUNDING

UNKNOWN = math.pi**2  # the variance, in scaled units, that is stated for an unconstrained direction

# Noise alone gives degenerate data a curvature about as large as their cost, however many they are.
_NOISE_CURVATURE = 2
# A unit change must also be seven standard deviations for a small sample: 7², rounded.
_SEVEN_SIGMAS = 50
# Residuals that drift are a misfit of the model, which more frames do not average out. All real
# mechanisms have one. So another model is ruled out only if its rms is this many times as large.
# A line fits real drawers at most 2.1 times worse than a circle, and doors at least 3.5 times.
SEVERAL_TIMES = 2.7
# An answer beats another if it is this many times as likely. It then errs at most once in 200.
_ODDS = 100
# A group that is fitted exactly borrows this many degrees of freedom from the other groups.
_BORROWED = 0.1


class Noise(NamedTuple):
    """A group of residuals that share one noise level."""

    cost: Tensor  # eᵀWe
    redundancy: Tensor  # the number of distinct residuals, less the unknowns other than the P
    hessian: Tensor  # JᵀWJ ``(B, P, P)``
    merged: Tensor | None = None  # the same with repeated data merged, if there are any
    # The gradient's covariance for unit noise, if repeats or drift make it differ from JᵀWJ.
    scatter: Tensor | None = None
    drift: Tensor | None = None  # the residuals' correlation in time, or 0 if it is not significant


class Curvature(NamedTuple):
    """How strongly the data constrain a state."""

    hessian: Tensor  # JᵀWJ ``(B, P, P)``, with all other unknowns eliminated
    units: Tensor | None  # ``(B, P)``: for each parameter, a change that counts as one radian
    noise: Callable[[Tensor], list[Noise]]  # takes the inverse of that Hessian
    at_rest: Tensor | None = None  # the cost without any motion, which the answer must clearly beat


class Verdict(NamedTuple):
    covariance: Tensor  # of a step, (B, P, P)
    hessian: Tensor
    cost: Tensor  # at least the cost of rounding
    dof: Tensor  # the number of distinct residuals, less the unknowns
    is_well_conditioned: Tensor
    misfit: Tensor  # between 1 for white noise and SEVERAL_TIMES² for residuals that only drift


def judge(curvature: Curvature, floor: Tensor) -> Verdict:
    hessian, units = curvature.hessian, curvature.units
    size = hessian.shape[-1]

    def scale(matrix: Tensor) -> Tensor:
        return matrix if units is None else matrix * units[:, None] * units[:, :, None]

    scaled = scale(hessian)
    rounding = ROUNDING * (1 + trace(scaled).nan_to_num(0, 0, 0))
    inverse, null = pseudoinverse(scaled, floor + rounding)
    inverse = scale(inverse)
    groups = curvature.noise(inverse)
    cost, dof = groups[0].cost, groups[0].redundancy - size
    for group in groups[1:]:
        cost, dof = cost + group.cost, dof + group.redundancy
    cost, dof = cost.maximum(floor + 100 * CONVERGED), dof.round()

    factor = _NOISE_CURVATURE + _SEVEN_SIGMAS / dof.clamp_min(1)
    misfit = torch.ones_like(factor)
    for group in groups:
        if group.drift is not None:
            misfit = misfit.maximum(1 + (SEVERAL_TIMES**2 - 1) * group.drift)
            factor = factor.maximum(misfit - 1 + _NOISE_CURVATURE * (1 - group.drift))
    needed = factor * cost.maximum(rounding)
    is_well_conditioned = is_above(scaled, needed)
    if curvature.at_rest is not None:
        is_well_conditioned &= curvature.at_rest > cost + needed

    covariance = _sandwich(groups, inverse, cost, dof)
    if null is not None:
        covariance = covariance + UNKNOWN * scale(null)
    if (dof < 1).any():
        unknown = UNKNOWN * scale(identity(size, hessian))
        covariance = torch.where(dof[:, None, None] < 1, unknown, covariance)
    return Verdict(covariance, hessian, cost, dof, is_well_conditioned, misfit)


def _sandwich(groups: list[Noise], inverse: Tensor, cost: Tensor, dof: Tensor) -> Tensor:
    """H⁻¹ S H⁻¹, where S is the covariance of the gradient."""
    if len(groups) == 1 and groups[0].scatter is None:  # S is σ² H
        return inverse * (_small_sample(dof) * cost / dof.clamp_min(1))[:, None, None]
    variances = _variances(groups, inverse, cost) * _small_sample(dof)[:, None]
    scatters = torch.stack([scatter_of(group) for group in groups], 1)
    return inverse @ (variances[..., None, None] * scatters).sum(1).nan_to_num(0, 0, 0) @ inverse


def tie(cost: Tensor, dof: Tensor) -> Tensor:
    """The largest difference that noise can make between the costs of two equally good answers."""
    dof = dof.clamp_min(1)
    # With the noise unknown, the odds of two answers are the ratio of their costs to the dof / 2.
    by_odds = _ODDS ** (2 / dof) - 1
    # Answers with different residuals draw their costs from χ², whose deviation is √(2 dof).
    return cost * by_odds.maximum(2 / dof.sqrt())


def competes(verdict: Verdict, offsets: Tensor, excess: Tensor) -> Tensor:
    """Which other minima ``(B, K)`` are clearly different and fit about as well.

    Such a minimum is over three standard deviations away, and costs far less than the Hessian
    predicts there. ``excess`` is its cost above the least.
    """
    predicted = ((offsets @ verdict.hessian) * offsets).sum(-1)
    variance = (verdict.cost + ROUNDING) / verdict.dof.clamp_min(1)
    is_different = predicted > (9 * variance[:, None]).maximum(4 * excess)
    return is_different & (excess <= tie(verdict.cost + ROUNDING, verdict.dof)[:, None])


def with_copies(noise: Noise, merged: Tensor, distinct_cost: Tensor) -> Noise:
    """Treat k copies as one datum of k times the weight, whose noise is observed once.

    ``merged`` is the Hessian for the weights k² w of the first copies.
    """
    merged = merged * (distinct_cost / noise.cost).nan_to_num(1)[:, None, None]
    return noise._replace(merged=merged, scatter=merged)


def corrected(groups: list[Noise], observed: Tensor, trust: Tensor, inverse: Tensor) -> list[Noise]:
    """Blend in the gradient's covariance as ``observed`` in the residuals (White 1980)."""
    cost = torch.stack([group.cost for group in groups]).sum(0)
    variances = _variances(groups, inverse, cost)[..., None, None]
    white = [group.hessian if group.merged is None else group.merged for group in groups]
    expected = (variances * torch.stack(white, 1)).sum(1)
    change = trust[:, None, None] * (observed - expected) / variances.sum(1)
    return [group._replace(scatter=scatter_of(group) + change.nan_to_num()) for group in groups]


def scatter_of(group: Noise) -> Tensor:
    return group.hessian if group.scatter is None else group.scatter


def _variances(groups: list[Noise], inverse: Tensor, cost: Tensor) -> Tensor:
    """``(B, G)``, from each group's own residuals. ``cost`` is the total, including rounding."""
    costs = torch.stack([group.cost for group in groups], 1)
    counts = torch.stack([group.redundancy for group in groups], 1)
    hessians = torch.stack([group.hessian for group in groups], 1)
    absorbed = (hessians * inverse[:, None]).sum((-2, -1))  # the trace of the hat matrix
    dofs = (counts - absorbed).clamp_min(0)
    dof = dofs.sum(1, keepdim=True).clamp_min(1)
    rounding = (cost[:, None] - costs.sum(1, keepdim=True)) / dof
    return (costs + _BORROWED * cost[:, None] / dof) / (dofs + _BORROWED) + rounding


def _small_sample(dof: Tensor) -> Tensor:
    """The factor on a variance that keeps 99% of errors within five stated deviations.

    The 99% points of Student's t for one, two and three degrees of freedom are 63.7, 9.9 and 5.8.
    Their squares fall roughly as dof⁻⁴.
    """
    return (3 / dof.clamp(1, 3)) ** 4
