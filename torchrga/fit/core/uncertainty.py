"""The one judge of how far an answer can be trusted. docs/fitting.md states these rules."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import identity
from .estimator import Curvature, Noise
from .matrices import is_above, pseudoinverse
from .tolerances import CONVERGED, ROUNDING

UNKNOWN = math.pi**2  # the variance that is stated, in scaled units, where the data say nothing

# Noise alone makes degenerate data about as stiff as their cost, however many they are.
_NOISE_STIFFNESS = 2
# The change must also be seven standard deviations of a small sample: 7², rounded.
_SEVEN_SIGMAS = 50
# Residuals that drift are a misfit of the model, which no number of frames averages out. Real
# mechanisms all have one. A rival is then ruled out only if its rms is this many times as large:
# midway between what a line leaves of real drawers, 2.1 at most, and of doors, 3.5 at least.
SEVERAL_TIMES = 2.7
# An answer beats a rival if it is this many times as likely, so that it errs once in 200 at most.
_ODDS = 100
# What a group that is fitted exactly borrows from the others, in degrees of freedom.
_BORROWED = 0.1


class Verdict(NamedTuple):
    covariance: Tensor  # of a step, (B, P, P)
    hessian: Tensor
    cost: Tensor  # no less than that of rounding
    dof: Tensor  # the distinct residuals, less the unknowns
    is_firm: Tensor


def judge(curvature: Curvature, floor: Tensor) -> Verdict:
    hessian, units = curvature.hessian, curvature.units
    size = hessian.shape[-1]

    def scale(matrix: Tensor) -> Tensor:
        return matrix if units is None else matrix * units[:, None] * units[:, :, None]

    scaled = scale(hessian)
    rounding = ROUNDING * (1 + scaled.diagonal(0, 1, 2).sum(-1).nan_to_num(0, 0, 0))
    inverse, free = pseudoinverse(scaled, floor + rounding)
    inverse = scale(inverse)
    groups = curvature.noise(inverse)
    cost, dof = groups[0].cost, groups[0].redundancy - size
    for group in groups[1:]:
        cost, dof = cost + group.cost, dof + group.redundancy
    cost, dof = cost.maximum(floor + 100 * CONVERGED), dof.round()

    demand = _NOISE_STIFFNESS + _SEVEN_SIGMAS / dof.clamp_min(1)
    for group in groups:
        if group.drifts is not None:
            demand = demand.clamp_min((SEVERAL_TIMES**2 - 1) * group.drifts)
    needed = demand * cost.maximum(rounding)
    is_firm = is_above(scaled, needed)
    if curvature.at_rest is not None:
        is_firm &= curvature.at_rest > cost + needed

    covariance = _covariance(groups, inverse, cost, dof)
    if free is not None:
        covariance = covariance + UNKNOWN * scale(free)
    if (dof < 1).any():
        unknown = UNKNOWN * scale(identity(size, hessian))
        covariance = torch.where(dof[:, None, None] < 1, unknown, covariance)
    return Verdict(covariance, hessian, cost, dof, is_firm)


def _covariance(groups: list[Noise], inverse: Tensor, cost: Tensor, dof: Tensor) -> Tensor:
    """The sandwich H⁻¹ S H⁻¹, for the covariance S of the gradient."""
    if len(groups) == 1 and groups[0].scatter is None:  # S is σ² H
        return inverse * (_small_sample(dof) * cost / dof.clamp_min(1))[:, None, None]
    variances = _variances(groups, inverse, cost) * _small_sample(dof)[:, None]
    scatters = torch.stack([_scatter(group) for group in groups], 1)
    return inverse @ (variances[..., None, None] * scatters).sum(1).nan_to_num(0, 0, 0) @ inverse


def tie(cost: Tensor, dof: Tensor) -> Tensor:
    """By how much noise can part the costs of two answers that are equally good."""
    dof = dof.clamp_min(1)
    # With the noise unknown, the odds of two answers are the ratio of their costs to the dof / 2.
    by_odds = _ODDS ** (2 / dof) - 1
    # Answers that leave different residuals draw their costs from χ², whose deviation is √(2 dof).
    return cost * by_odds.maximum(2 / dof.sqrt())


def has_rival(verdict: Verdict, offsets: Tensor, excess: Tensor) -> Tensor:
    """Of other minima ``(B, K)``, those that fit about as well and are clearly different."""
    rise = ((offsets @ verdict.hessian) * offsets).sum(-1)  # what the stated errors expect there
    variance = (verdict.cost + ROUNDING) / verdict.dof.clamp_min(1)
    is_apart = rise > (9 * variance[:, None]).maximum(4 * excess)  # three deviations, and no slope
    return is_apart & (excess <= tie(verdict.cost + ROUNDING, verdict.dof)[:, None])


def with_copies(noise: Noise, merged: Tensor, distinct_cost: Tensor) -> Noise:
    """k copies are one datum of k times the weight, and show their noise once.

    ``merged`` is the Hessian for the weights k² w of the first copies.
    """
    merged = merged * (distinct_cost / noise.cost).nan_to_num(1)[:, None, None]
    return noise._replace(merged=merged, scatter=merged)


def corrected(groups: list[Noise], shown: Tensor, trust: Tensor, inverse: Tensor) -> list[Noise]:
    """The groups, mended by the covariance of the gradient that the residuals have ``shown``."""
    cost = torch.stack([group.cost for group in groups]).sum(0)
    variances = _variances(groups, inverse, cost)[..., None, None]
    white = [group.hessian if group.merged is None else group.merged for group in groups]
    expected = (variances * torch.stack(white, 1)).sum(1)
    change = trust[:, None, None] * (shown - expected) / variances.sum(1)
    return [group._replace(scatter=_scatter(group) + change.nan_to_num()) for group in groups]


def _scatter(group: Noise) -> Tensor:
    return group.hessian if group.scatter is None else group.scatter


def _variances(groups: list[Noise], inverse: Tensor, cost: Tensor) -> Tensor:
    """``(B, G)``, from each group's own residuals. ``cost`` is of all, or of their rounding."""
    costs = torch.stack([group.cost for group in groups], 1)
    counts = torch.stack([group.redundancy for group in groups], 1)
    hessians = torch.stack([group.hessian for group in groups], 1)
    absorbed = (hessians * inverse[:, None]).sum((-2, -1))  # the trace of the hat matrix
    dofs = (counts - absorbed).clamp_min(0)
    dof = dofs.sum(1, keepdim=True).clamp_min(1)
    rounding = (cost[:, None] - costs.sum(1, keepdim=True)) / dof
    return (costs + _BORROWED * cost[:, None] / dof) / (dofs + _BORROWED) + rounding


def _small_sample(dof: Tensor) -> Tensor:
    """Below three degrees of freedom, Student's t is beyond five deviations more than once in 100.

    Its 99% points for one, two and three are 63.7, 9.9 and 5.8, whose squares go as dof⁻⁴.
    """
    return (3 / dof.clamp(1, 3)) ** 4
