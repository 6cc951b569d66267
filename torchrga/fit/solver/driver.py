"""The one pipeline: reject outliers, normalise, search, judge, and attach the gradients."""

from collections.abc import Callable
from typing import Generic

import torch
from torch import Tensor
from typing_extensions import NamedTuple

from ..causes import Cause, Causes
from . import batches, covariance, matrices, ransac, repeats, search, significance
from .covariance import Verdict
from .gating import Gate
from .levenberg_marquardt import Descent, minimise
from .protocols import Estimator, ItsProblem, ItsSample, Problem
from .tolerances import CONVERGED, COST_RESOLUTION, ROUNDING

_ROUNDS = 12  # of refitting and gating. Three are usual.
_GATING_TOLERANCE = 1e-6  # the fits between two gates need no more accuracy than this
# A descent whose predicted decrease is this share of the cost is far within the stated errors.
_NEARLY_CONVERGED = 1e-9
# LMedS overstates the variance by at least this factor, since its hypothesis is noisy too.
_LMEDS_EXCESS = 2
_STEPS_TO_INIT = 6  # each covers most of the remaining angle, and a half turn needs this many


class Solution(NamedTuple, Generic[ItsProblem]):
    problem: ItsProblem
    state: Tensor  # with its derivatives
    verdict: Verdict
    inliers: Tensor  # (B, N)
    causes: Causes  # an item is determined if none of these applies to it
    errors: Tensor | None = None  # (B, N), of the outliers too; only a robust fit gives them
    chance: Tensor | None = None  # the probability that an outlier passes for an inlier; likewise


def fit(
    estimator: Estimator[ItsProblem, ItsSample],
    weights: Tensor,
    robust: bool = False,
    threshold: float | None = None,
) -> Solution[ItsProblem]:
    """The least-squares answer for ``weights`` ``(B, N)``, of all the data or of their inliers."""
    if not (robust or threshold is not None) or not len(weights):
        return _fit_all(estimator, weights)
    solution = _fit_inliers(*batches.detach((estimator, weights)), threshold)
    if batches.is_differentiated((estimator, weights)):
        attached = _fit_all(estimator, weights * solution.inliers)
        solution = solution._replace(problem=attached.problem, state=attached.state)
    return solution


def explore(problem: Problem) -> Descent:
    """The lowest minimum, with no verdict and no derivatives. It serves to compare models."""
    minima = search.minima(problem, problem.tolerance)
    return batches.each(lambda x: batches.take(x, minima.cost.argmin(1)), minima)


def _fit_all(
    estimator: Estimator[ItsProblem, ItsSample], weights: Tensor, tolerance: float = 0.0
) -> Solution[ItsProblem]:
    weights = batches.share(weights)
    counted, copies = repeats.count(estimator.keys(), weights)
    solution = _solve(estimator.normalise(weights), counted, copies, tolerance)
    for reweight in estimator.reweightings():
        problem = reweight(solution.problem, solution.state)
        if problem is not None:
            solution = _solve(problem, counted, copies, tolerance)
    return solution


def _solve(
    problem: ItsProblem, counted: Tensor, copies: Tensor, tolerance: float
) -> Solution[ItsProblem]:
    is_differentiated = batches.is_differentiated(problem)
    constant = batches.detach(problem) if is_differentiated else problem

    def judge(state: Tensor) -> Verdict:
        return covariance.judge(constant.curvature(state, copies), constant.floor)

    state = constant.closed_form
    causes: dict[Cause, Tensor] = {}
    if state is None:
        state, verdict, causes = _search(constant, judge, max(tolerance, problem.tolerance))
    else:
        verdict = judge(state)
    causes[Cause.DEGENERATE] = ~verdict.is_well_conditioned
    if constant.init is not None and not verdict.is_well_conditioned.all():
        state = _towards_init(constant, state, constant.init, verdict)
    if is_differentiated:
        state = problem.attach(state)
    return Solution(problem, state, verdict, counted, causes)


def _search(
    problem: Problem, judge: Callable[[Tensor], Verdict], tolerance: float
) -> tuple[Tensor, Verdict, dict[Cause, Tensor]]:
    """The best minimum, its verdict, and whether it is unique and has converged."""
    minima = search.minima(problem, tolerance)
    distances = problem.distance_from_guess(minima.state).nan_to_num(torch.inf)
    excess = (minima.cost - minima.cost.amin(1, keepdim=True)).nan_to_num(torch.inf, torch.inf)

    def choose(margin: Tensor) -> tuple[Tensor, Descent, Verdict, Tensor]:
        """Refine and judge the minimum nearest the guess, among those within ``margin``."""
        index = distances.masked_fill(excess > margin[:, None], torch.inf).argmin(1)
        chosen = batches.each(lambda x: batches.take(x, index), minima)
        unfinished = chosen.decrease > tolerance * chosen.cost
        if not problem.tolerance and unfinished.any():
            few, start = batches.select((problem.least_squares, chosen.state), unfinished)
            chosen = batches.put(chosen, unfinished, minimise(few, start, tolerance=tolerance))
        verdict = judge(chosen.state)
        competing = torch.zeros_like(excess, dtype=torch.bool)
        if excess.isfinite().sum(1).gt(1).any():
            offsets = problem.offset(chosen.state, minima.state)
            competing = covariance.competes(verdict, offsets, excess)
        return index, chosen, verdict, competing

    resolution = problem.floor + COST_RESOLUTION
    _, best, verdict, competing = choose(resolution)
    if problem.init is not None and competing.any():
        margin = covariance.tie(verdict.cost + ROUNDING, verdict.dof)
        index, best, verdict, competing = choose(torch.where(competing.any(1), margin, resolution))
        # The guess rules out a minimum that is at least twice as far from it.
        competing &= distances < 2 * batches.take(distances, index)[:, None]
    causes = {Cause.OTHER_MINIMUM: competing.any(1), Cause.NOT_CONVERGED: _is_unfinished(best)}
    return best.state, verdict, causes


def _is_unfinished(descent: Descent) -> Tensor:
    return ~(descent.decrease <= _NEARLY_CONVERGED * descent.cost + 100 * CONVERGED)


def _towards_init(problem: Problem, state: Tensor, init: Tensor, verdict: Verdict) -> Tensor:
    """Move to ``init`` along the directions that the data do not constrain."""
    least_squares = problem.least_squares
    cost = verdict.cost + COST_RESOLUTION
    # With very few data every answer would tie, so the margin is at most twice the rms.
    margin = covariance.tie(cost, verdict.dof).minimum(4 * cost)
    _, null = matrices.pseudoinverse(verdict.hessian, margin)
    if null is None:
        return state
    moved = state
    for _ in range(_STEPS_TO_INIT):
        moved = least_squares.move(moved, (problem.offset(moved, init[:, None]) @ null)[:, 0])
    rise = least_squares.linearize(moved).cost - least_squares.linearize(state).cost
    # A half turn costs four times the eigenvalue. A larger rise means that the valley curves.
    return batches.where(~verdict.is_well_conditioned & (rise <= 4 * margin), moved, state)


def _fit_inliers(
    estimator: Estimator[ItsProblem, ItsSample], weights: Tensor, threshold: float | None
) -> Solution[ItsProblem]:
    """RANSAC, then refitting and gating in turn until the inliers stay the same."""
    usable, copies = repeats.count(estimator.keys(), weights)
    distinct = copies > 0
    sample = estimator.sample(weights * distinct)
    found = ransac.consensus(sample, threshold)
    hypothesis, is_ambiguous = sample.choose(found)

    floor = sample.floor * weights.amax(-1)
    dof = (sample.ranks * (sample.weights > 0)).sum(-1) / 2 - 6  # LMedS used half of the sample
    first_floor = floor.maximum(found.variance / _LMEDS_EXCESS)
    gate = Gate(weights, usable, distinct, estimator.groups(), dof, first_floor, threshold)
    inliers = gate(estimator.errors(sample, hypothesis, gate))
    near = estimator.near(sample, hypothesis)
    tolerance = (
        _GATING_TOLERANCE if threshold is None else 0.0
    )  # a threshold mostly needs one round
    for _ in range(_ROUNDS):
        fitted = inliers
        solution = _fit_all(near, weights * fitted, tolerance)
        near = estimator.near(solution.problem, solution.state)
        gate = gate._replace(
            dof=solution.verdict.dof, floor=floor, drifts=solution.verdict.misfit > 1
        )
        errors = estimator.errors(solution.problem, solution.state, gate)
        inliers = gate(errors, fitted)
        # A fit that only serves to compare models may stop while a few inliers still change.
        if ((inliers != fitted).sum(-1) <= solution.problem.tolerance * fitted.sum(-1)).all():
            break

    if tolerance and solution.problem.closed_form is None and not solution.problem.tolerance:
        final = minimise(solution.problem.least_squares, solution.state)
        causes = {**solution.causes, Cause.NOT_CONVERGED: _is_unfinished(final)}
        solution = solution._replace(state=final.state, causes=causes)

    # A refit shrinks the errors of a few inliers, and would understate the chance. So the limit
    # is the threshold. Without a threshold, may_be_lucky rejects such small sets.
    limit = errors.masked_fill(~fitted, 0).amax(-1) if threshold is None else found.limit
    chance = sample.chance(hypothesis, limit)
    counts = (fitted & distinct).sum(-1), distinct.sum(-1)
    minimal = sample.minimal + solution.problem.nuisance_data()
    causes = {
        **solution.causes,
        Cause.CHANCE: ~significance.is_significant(*counts, minimal, chance),
        Cause.OTHER_CONSENSUS: is_ambiguous,
    }
    if threshold is None:
        draws = ransac.lmeds_draws(sample.minimal)
        is_lucky = significance.may_be_lucky(draws, weights * errors, fitted, usable, gate.dof)
        causes[Cause.TOO_FEW] = is_lucky
    return solution._replace(inliers=fitted, causes=causes, errors=errors, chance=chance)
