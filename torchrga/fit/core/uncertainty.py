"""The one judge of how far an answer can be trusted. docs/fitting.md states these rules."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import identity
from .estimator import Curvature, Noise
from .tolerances import CONVERGED, ROUNDING

UNKNOWN = math.pi**2  # the variance that is stated, in scaled units, where the data say nothing

# Noise alone makes degenerate data about as stiff as their cost, however many they are.
_NOISE_STIFFNESS = 2
# The change must also be seven standard deviations of a small sample: 7², rounded.
_SEVEN_SIGMAS = 50
# Errors that drift count as few samples. But beyond a misfit three times as large, 3² − 1, a
# rival is clearly worse whatever the errors are.
_CLEARLY_WORSE = 8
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
    hessian, units = curvature.hessian.nan_to_num(0, 0, 0), curvature.units
    area = units[:, None] * units[:, :, None]
    scaled = hessian * area
    rounding = ROUNDING * (1 + scaled.diagonal(0, 1, 2).sum(-1))
    inverse, free = invert(scaled, floor + rounding)
    groups = curvature.noise(inverse * area)

    cost = torch.stack([group.cost for group in groups]).sum(0)
    dof = torch.stack([group.redundancy for group in groups]).sum(0).round() - units.shape[1]
    independent = torch.stack([group.redundancy * group.independence for group in groups]).sum(0)
    cost = cost.maximum(floor + 100 * CONVERGED)
    demand = stiffness_demand(independent - units.shape[1]).clamp_max(_CLEARLY_WORSE)
    demand = demand.maximum(stiffness_demand(dof))
    is_firm = is_above(scaled, demand * cost.maximum(rounding))

    variances = _variances(groups, inverse * area, cost)[..., None, None]
    scatter = (variances * torch.stack([_actual(group) for group in groups], 1)).sum(1)
    scatter = scatter.nan_to_num(0, 0, 0) * area
    known = inverse @ scatter @ inverse * _small_sample(dof)[:, None, None] + UNKNOWN * free
    covariance = torch.where(
        dof[:, None, None] > 0, known, UNKNOWN * identity(units.shape[1], area)
    )
    return Verdict(covariance * area, hessian, cost, dof, is_firm)


def stiffness_demand(dof: Tensor) -> Tensor:
    """How many times the cost the softest change, of a radian or a size, must add to it."""
    return _NOISE_STIFFNESS + _SEVEN_SIGMAS / dof.clamp_min(1)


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


def is_above(matrix: Tensor, least: Tensor) -> Tensor:
    """Whether all eigenvalues exceed ``least``. Cholesky tells in a tenth of the time of eigh."""
    shifted = matrix - least[:, None, None] * identity(matrix.shape[-1], matrix)
    return torch.linalg.cholesky_ex(shifted.nan_to_num(-1, -1, -1)).info == 0


def invert(matrix: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse on the eigenvalues above ``least``, and the projector onto the others."""
    inverse = torch.linalg.inv_ex(matrix).inverse
    free = torch.zeros_like(matrix)
    is_soft = ~is_above(matrix, least)
    if is_soft.any():
        values, vectors = torch.linalg.eigh(matrix[is_soft])
        kept = (values > least[is_soft, None])[:, None]
        inverse[is_soft] = torch.where(kept, vectors / values[:, None], 0.0) @ vectors.mT
        free[is_soft] = (vectors * ~kept) @ vectors.mT
    return inverse, free


def corrected(groups: list[Noise], shown: Tensor, trust: Tensor, inverse: Tensor) -> list[Noise]:
    """The groups, mended by the covariance of the gradient that the residuals have ``shown``."""
    cost = torch.stack([group.cost for group in groups]).sum(0)
    variances = _variances(groups, inverse, cost)[..., None, None]
    expected = (variances * torch.stack([group.scatter for group in groups], 1)).sum(1)
    change = trust[:, None, None] * (shown - expected) / variances.sum(1)
    return [group._replace(drifted=_actual(group) + change.nan_to_num()) for group in groups]


def _actual(group: Noise) -> Tensor:
    return group.scatter if group.drifted is None else group.drifted


def _variances(groups: list[Noise], inverse: Tensor, cost: Tensor) -> Tensor:
    """``(B, G)``, from each group's own residuals. ``cost`` is of all, or of their rounding."""
    costs = torch.stack([group.cost for group in groups], 1)
    counts = torch.stack([group.redundancy for group in groups], 1)
    scatters = torch.stack([group.scatter for group in groups], 1)
    absorbed = (scatters * inverse[:, None]).sum((-2, -1))  # the trace of the hat matrix
    dofs = (counts - absorbed).clamp_min(0)
    dof = dofs.sum(1, keepdim=True).clamp_min(1)
    rounding = (cost[:, None] - costs.sum(1, keepdim=True)) / dof
    return (costs + _BORROWED * cost[:, None] / dof) / (dofs + _BORROWED) + rounding


def _small_sample(dof: Tensor) -> Tensor:
    """Below three degrees of freedom, Student's t is beyond five deviations more than once in 100.

    Its 99% points for one, two and three are 63.7, 9.9 and 5.8, whose squares go as dof⁻⁴.
    """
    return (3 / dof.clamp(1, 3)) ** 4
