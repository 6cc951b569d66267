"""How far an answer can be trusted: its covariance, and whether it explains its residuals."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..formulas.vectors import identity
from ..kernel import dispatch, operations
from . import tensors
from .robust import cutoff, log_choose
from .solve import ABOVE_ROUNDING, Linear
from .tensors import CONVERGED, ROUNDING

UNKNOWN = math.pi**2  # the variance, in scaled units, that is stated for an unconstrained direction
# Noise alone gives degenerate data a curvature about as large as their cost, however many they are.
_NOISE_CURVATURE = 2
# A unit change must also be seven standard deviations for a small sample: 7², rounded.
_SEVEN_SIGMAS = 50
# Residuals that drift are a misfit of the model, which more frames do not average out. All real
# mechanisms have one. So another model is ruled out only if its rms is this many times as large.
# A line fits real drawers at most 2.1 times worse than a circle, and doors at least 3.5 times.
MODEL_RATIO = 2.7
# An answer beats another if it is this many times as likely. It then errs at most once in 200.
_ODDS = 100
# A group that is fitted exactly borrows this many degrees of freedom from the other groups.
_BORROWED = 0.1
# The correlations ρ of a drift that are tried: 1 − ρ falls geometrically from 1 to a thousandth.
_CORRELATIONS = 40
_LEAST_CHANGE = 1e-3
_DRIFT_SIGMAS = 2.5  # in standard deviations, 1 / √n, of the sample correlation of white noise
# A fitted pose absorbs the slowest part of a drift, so the residuals seem more independent than the
# errors are. This number is subtracted from the estimated count of independent residuals.
_HIDDEN = 12
_FEWEST_OBSERVATIONS = 6  # per marker, on average. Fewer do not tell drift from a wrong mean.
_FINEST_GRID = 6  # the decimal places that are tried, from a hundredth of the data's size down
_OFF_GRID = 0.02  # in grid steps. Numbers that were not rounded pass with a chance of 4% each.
_FALSE_REJECTIONS = 1e-3  # the accepted probability that clean data fail a test
# Geary's ratio, (mean |e|)² / mean |e|², is about r / (r + 0.55) for Gaussian residuals of rank r.
# Outliers that matter make up most of the cost, and lower the ratio to under this share of that.
_GEARY_OFFSET, _PEAKED = 0.55, 0.8
_SUSPECT = 4  # a residual of twice the mean length may be an outlier
# A mirror image has no more unknowns than the data, so it need not fit several times better.
_MIRROR_RATIO = 2
_MOVED = 1e-3  # in radians, and as a share of the data's size. A smaller change is immaterial.


class Noise(NamedTuple):
    """A group of residuals that share one noise level."""

    cost: Tensor  # eᵀWe
    redundancy: Tensor  # the number of distinct residuals, less the unknowns other than the P
    hessian: Tensor  # JᵀWJ ``(B, P, P)``
    merged: Tensor  # JᵀWJ, with any repeated data merged
    scatter: Tensor  # the gradient's covariance for unit noise, which a drift widens
    drift: Tensor | None = None  # the residuals' correlation in time, or 0 if it is not significant
    gain: Tensor | float = 1.0  # a further factor on the scatter

    @classmethod
    def white(cls, cost: Tensor, redundancy: Tensor, hessian: Tensor) -> "Noise":
        return cls(cost, redundancy, hessian, hessian, hessian)


class Verdict(NamedTuple):
    covariance: Tensor  # of a step, (B, P, P)
    hessian: Tensor
    cost: Tensor  # at least the cost of rounding
    dof: Tensor  # the number of distinct residuals, less the unknowns
    is_well_conditioned: Tensor
    misfit: Tensor  # between 1 for white noise and MODEL_RATIO² for residuals that only drift


def constrained(
    hessian: Tensor, floor: Tensor, units: Tensor | None
) -> tuple[Tensor, Tensor | None, Tensor]:
    """Invert the Hessian on the directions that the data constrain.

    Also returns the projector onto any other directions, and the eigenvalues' rounding error.
    """
    scaled = in_units(hessian, units)
    rounding = ROUNDING * (1 + tensors.trace(scaled).nan_to_num(0, 0, 0))
    inverse, null = tensors.pseudoinverse(scaled, floor + rounding)
    return in_units(inverse, units), null, rounding


def judge(
    hessian: Tensor,
    groups: list[Noise],
    floor: Tensor,
    units: Tensor | None,
    at_rest: Tensor | None = None,
) -> Verdict:
    """The covariance and the conditioning of an answer.

    Args:
        hessian: JᵀWJ ``(B, P, P)``, with all other unknowns eliminated.
        groups: the residuals' noise.
        floor: the cost that the rounding of the data causes by itself.
        units: ``(B, P)``, the change of each parameter that counts as one radian; None for 1.
        at_rest: the cost without any motion, which the answer must clearly beat.
    """
    inverse, null, rounding = constrained(hessian, floor, units)
    size = hessian.shape[-1]
    cost, dof = groups[0].cost, groups[0].redundancy - size
    for group in groups[1:]:
        cost, dof = cost + group.cost, dof + group.redundancy
    cost, dof = cost.maximum(floor + 100 * CONVERGED), dof.round()

    factor = _NOISE_CURVATURE + _SEVEN_SIGMAS / dof.clamp_min(1)
    misfit = torch.ones_like(factor)
    for group in groups:
        if group.drift is not None:
            misfit = misfit.maximum(1 + (MODEL_RATIO**2 - 1) * group.drift)
            factor = factor.maximum(misfit - 1 + _NOISE_CURVATURE * (1 - group.drift))
    needed = factor * cost.maximum(rounding)
    is_well_conditioned = tensors.is_above(in_units(hessian, units), needed)
    if at_rest is not None:
        is_well_conditioned &= at_rest > cost + needed

    covariance = _sandwich(groups, inverse, cost, dof)
    if null is not None:
        covariance = covariance + UNKNOWN * in_units(null, units)
    if (dof < 1).any():
        unknown = UNKNOWN * in_units(identity(size, hessian), units)
        covariance = torch.where(dof[:, None, None] < 1, unknown, covariance)
    return Verdict(covariance, hessian, cost, dof, is_well_conditioned, misfit)


def in_units(matrix: Tensor, units: Tensor | None) -> Tensor:
    """Multiply the rows and the columns of ``matrix`` by ``units`` ``(B, P)``, if given."""
    return matrix if units is None else matrix * (units[:, None] * units[:, :, None])


def _sandwich(groups: list[Noise], inverse: Tensor, cost: Tensor, dof: Tensor) -> Tensor:
    """H⁻¹ S H⁻¹, where S is the covariance of the gradient."""
    if len(groups) == 1 and groups[0].scatter is groups[0].hessian:  # S is σ² H
        variance = _small_sample(dof) * groups[0].gain * cost / dof.clamp_min(1)
        return inverse * variance[:, None, None]
    gains = torch.stack([_small_sample(dof) * group.gain for group in groups], 1)
    variances = _variances(groups, inverse, cost) * gains
    scatters = torch.stack([group.scatter for group in groups], 1)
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


def with_drift(noise: Noise, sums: Tensor) -> Noise:
    """Widen the Noise of residuals that drift along their order, from ``residual_sums``."""
    rho, share = dispatch.run(operations.DRIFT, sums).unbind(1)
    if not (drifts := share < 1).any():
        return noise
    independent = (share * noise.redundancy - _HIDDEN).clamp_min(1)
    gain = torch.where(drifts, noise.redundancy / independent, 1.0)
    return noise._replace(drift=rho.clamp_max(1), gain=gain)


def corrected(groups: list[Noise], observed: Tensor, trust: Tensor, inverse: Tensor) -> list[Noise]:
    """Blend in the gradient's covariance as ``observed`` in the residuals (White 1980)."""
    cost = torch.stack([group.cost for group in groups]).sum(0)
    variances = _variances(groups, inverse, cost)[..., None, None]
    expected = (variances * torch.stack([group.merged for group in groups], 1)).sum(1)
    change = trust[:, None, None] * (observed - expected) / variances.sum(1)
    return [group._replace(scatter=group.scatter + change.nan_to_num()) for group in groups]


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
    return 81 / dof.clamp(1, 3).square().square()


def noise_of_series(
    residuals: Tensor, jacobian: Tensor, copies: Tensor, rank: Tensor, inverse: Tensor | None
) -> Noise:
    """The Noise of S series of L observations with C components, whose means have been fitted.

    Noise that drifts from frame to frame is modelled as a first-order autoregression.

    Args:
        residuals: ``(B, S, L, C)``, times the root of their weights.
        jacobian: ``(B, S, L, C, P)``, likewise.
        copies: ``(B, S, L)``, as ``count_copies`` gives them.
        rank: ``(B,)``, the components of an observation, less its share of its frame's unknowns.
        inverse: of the Hessian, ``(B, P, P)``. Without it, a drift is only detected.
    """
    is_seen = copies > 0
    count, series = is_seen.sum((1, 2)), is_seen.any(2).sum(1).clamp_min(1)
    cost = residuals.square().sum((1, 2, 3))
    white = Noise.white(cost, rank * (count - series), _gram(jacobian))
    if (copies > 1).any():
        residuals, jacobian = residuals * is_seen[..., None], jacobian * copies[..., None, None]
        cost = residuals.square().sum((1, 2, 3))
        white = with_copies(white, _gram(jacobian), cost)

    # Half of von Neumann's ratio is 1 − ρ, apart from what the fit has absorbed.
    is_pair = is_seen[..., 1:] & is_seen[..., :-1]
    pairs = is_pair.sum((1, 2)).clamp_min(1)
    changes = (residuals.diff(dim=2).square().sum(-1) * is_pair).sum((1, 2))
    ratio = (changes / pairs) / (2 * cost / count)
    length = count / series
    drifts = ratio * (1 - 1 / length) < 1 - _DRIFT_SIGMAS / (rank * pairs).sqrt()
    drifts &= length >= _FEWEST_OBSERVATIONS
    if not drifts.any():
        return white
    white = white._replace(drift=torch.where(drifts, 1 - ratio, 0.0).clamp_min(0))
    if inverse is None or not jacobian.shape[-1]:
        return white

    # The fit absorbs the slow part of a drift, which makes the ratio too large. So compute the
    # ratio that each ρ would leave after the fit, and take the least ρ that reaches the observed.
    change = _LEAST_CHANGE ** torch.linspace(
        0, 1, _CORRELATIONS, dtype=cost.dtype, device=cost.device
    )
    rho, lags = 1 - change, torch.arange(is_seen.shape[2], device=cost.device)
    scatters = torch.einsum("kl,blpq->bkpq", rho[:, None] ** lags, _lagged_products(jacobian))
    span = length[:, None]
    in_a_mean = (1 + rho) / change - 2 * rho * (1 - rho**span) / (span * change**2)
    absorbed = (scatters * inverse[:, None]).sum((-2, -1)) / (rank * count)[:, None]
    kept = (1 - in_a_mean / span - absorbed).clamp_min(change / 2)
    fits = change / kept <= ratio[:, None]
    fits[:, -1] = True
    index = fits.byte().argmax(1)
    items = torch.arange(len(index), device=index.device)
    # The variance is cost / (rank · count · kept), but ``judge`` divides by white noise's dof.
    white_dof = (white.redundancy - (white.hessian * inverse).sum((1, 2))).clamp_min(1)
    gain = white_dof / (rank * count * kept[items, index]) * cost / white.cost
    scatter = tensors.where(drifts, scatters[items, index] * gain[:, None, None], white.scatter)
    return white._replace(scatter=scatter)


def _gram(jacobian: Tensor) -> Tensor:
    return jacobian.flatten(1, 3).mT @ jacobian.flatten(1, 3)


def _lagged_products(jacobian: Tensor) -> Tensor:
    """``(B, L, P, P)``: for each lag, Σ Jₗᵀ Jₘ over the pairs with |l − m| = lag, by the FFT."""
    length = jacobian.shape[2]
    spectra = torch.fft.rfft(jacobian, 2 * length, dim=2).transpose(1, 2).flatten(2, 3)
    products = torch.fft.irfft((spectra.mH @ spectra).real, 2 * length, dim=1)[:, :length]
    products[:, 1:] *= 2  # each lag stands for both orders of its pair
    return products


def count_copies(keys: tuple[Tensor, Tensor], weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mask ``(B, N)`` of the data that have a weight, and their numbers of copies ``(B, N)``.

    Two data are equal if all six of their ``keys`` ``(B, N, 3)`` are. A copy says nothing new about
    the noise. The first of k equal data has k copies, and the others have 0.
    """
    counted = tensors.is_counted(tensors.unexpanded(weights.detach()))
    first, second = (key.detach() for key in keys)
    flags = counted.double().expand_as(weights)[..., None]
    copies = dispatch.run(operations.COPIES, first, second, flags)
    return counted.expand_as(weights).contiguous(), copies[..., 0]


def key_of(vectors: Sequence[Tensor]) -> Tensor:
    """Hash several vectors ``(..., 3)`` into one, as a key for ``count_copies``."""
    key, *others = (x.detach() for x in vectors)
    for x in others:
        key = x.add(key, alpha=math.e)
    return key


def grid_variance(x: Tensor, usable: Tensor, size: Tensor) -> Tensor:
    """step² / 12 ``(B,)``, if the numbers ``(B, n, C)`` were rounded to decimal places; else 0.

    A step over a hundredth of ``size`` is taken for the data's design, as with a cube's corners.
    """
    places = torch.arange(_FINEST_GRID, device=x.device)
    steps = 10.0 ** ((size / 100).log10().floor()[:, None] - places)
    multiples = x[:, None] / steps[..., None, None]
    is_on_grid = (multiples - multiples.round()).abs().amax(-1) < _OFF_GRID
    fits = (is_on_grid | ~usable[:, None]).all(-1)
    return (steps * fits).amax(-1) ** 2 / 12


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
