"""The one pipeline: normalise, search, refine, gate, judge, and attach the gradients."""

from collections.abc import Callable
from typing import Generic

import torch
from torch import Tensor
from typing_extensions import NamedTuple

from . import (
    batches,
    gating,
    implicit,
    matrices,
    ransac,
    repeats,
    search,
    significance,
    uncertainty,
)
from .estimator import Estimator, Gate, ItsProblem, ItsSample, Problem
from .levenberg_marquardt import minimise
from .tolerances import BLIND, CONVERGED, ROUNDING
from .uncertainty import Verdict

_ROUNDS = 12  # of refitting and gating. Three are usual.
# Of the cost: a descent that ran out of steps with less to gain is far within the stated errors.
_AS_GOOD_AS_THERE = 1e-9
# LMedS overstates the variance this much or more: its hypothesis is as noisy as the data.
_ROUGH_NOISE = 2
_STEPS_TO_INIT = 6  # each closes most of the way, and a half turn needs the most


class Solution(NamedTuple, Generic[ItsProblem]):
    problem: ItsProblem
    state: Tensor  # with its derivatives
    verdict: Verdict
    inliers: Tensor  # (B, N)
    determined: Tensor
    converged: Tensor


def fit(
    estimator: Estimator[ItsProblem, ItsSample],
    weights: Tensor,
    robust: bool = False,
    threshold: float | None = None,
) -> Solution[ItsProblem]:
    """The least-squares answer for ``weights`` ``(B, N)``, of all the data or of their inliers."""
    if not (robust or threshold is not None) or not len(weights):
        return _estimate(estimator, weights)
    solution, inliers, is_significant = _gated(*batches.detach((estimator, weights)), threshold)
    if batches.is_differentiated((estimator, weights)):
        solution = _estimate(estimator, weights * inliers)
    return solution._replace(determined=solution.determined & is_significant)


def _estimate(estimator: Estimator[ItsProblem, ItsSample], weights: Tensor) -> Solution[ItsProblem]:
    weights = batches.share(weights)
    counted, copies = repeats.count(estimator.keys(), weights)
    solution = _solve(estimator.normalise(weights), counted, copies)
    for adjust in estimator.adjustments():
        problem = adjust(solution.problem, solution.state)
        if problem is not None:
            solution = _solve(problem, counted, copies)
    return solution


def _solve(problem: ItsProblem, counted: Tensor, copies: Tensor) -> Solution[ItsProblem]:
    fixed = batches.detach(problem)

    def judge(state: Tensor) -> Verdict:
        return uncertainty.judge(fixed.curvature(state, copies), fixed.floor)

    state = fixed.closed_form
    if state is None:
        state, verdict, is_unique, converged = _search(fixed, judge)
    else:
        verdict = judge(state)
        is_unique = converged = torch.ones_like(verdict.is_firm)
    if fixed.init is not None and not verdict.is_firm.all():
        state = _towards_init(fixed, state, fixed.init, verdict)
    if batches.is_differentiated(problem):
        state = implicit.attach(problem, state)
    determined = verdict.is_firm & is_unique & converged
    return Solution(problem, state, verdict, counted, determined, converged)


def _search(
    problem: Problem, judge: Callable[[Tensor], Verdict]
) -> tuple[Tensor, Verdict, Tensor, Tensor]:
    """The best state, the verdict on it, whether it has no rival, and whether it converged."""
    minima = search.minima(problem)
    turns = problem.turn(minima.state).nan_to_num(torch.inf)
    excess = (minima.cost - minima.cost.amin(1, keepdim=True)).nan_to_num(torch.inf, torch.inf)

    def choose(margin: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of the minima within the margin, the one of least turn: its index, state and promise."""
        index = turns.masked_fill(excess > margin[:, None], torch.inf).argmin(1)
        chosen = batches.each(lambda x: batches.take(x, index), minima)
        goes_on = chosen.promise > 0
        if goes_on.any():
            few, start = batches.select((problem.least_squares, chosen.state), goes_on)
            chosen = batches.put(chosen, goes_on, minimise(few, start))
        return index, chosen.state, chosen.promise

    index, state, promise = choose(problem.floor + BLIND)
    verdict = judge(state)
    rivals = uncertainty.has_rival(verdict, problem.offset(state, minima.state), excess)
    if problem.init is not None and rivals.any():
        margin = uncertainty.tie(verdict.cost + ROUNDING, verdict.dof)
        index, state, promise = choose(torch.where(rivals.any(1), margin, problem.floor + BLIND))
        verdict = judge(state)
        rivals = uncertainty.has_rival(verdict, problem.offset(state, minima.state), excess)
        rivals &= turns < 2 * batches.take(turns, index)[:, None]  # init has not told these apart
    converged = promise <= _AS_GOOD_AS_THERE * verdict.cost + 100 * CONVERGED
    return state, verdict, ~rivals.any(1), converged


def _towards_init(problem: Problem, state: Tensor, init: Tensor, verdict: Verdict) -> Tensor:
    """Move to ``init`` along the directions that the data leave free."""
    least_squares = problem.least_squares
    cost = verdict.cost + BLIND
    margin = uncertainty.tie(cost, verdict.dof).minimum(4 * cost)  # few data tie with anything
    _, free = matrices.pseudoinverse(verdict.hessian, margin)
    if free is None:
        return state
    moved = state
    for _ in range(_STEPS_TO_INIT):
        moved = least_squares.move(moved, (problem.offset(moved, init[:, None]) @ free)[:, 0])
    rise = least_squares.linearize(moved).cost - least_squares.linearize(state).cost
    # A half turn costs four times the stiffness. A valley that curves may cost more.
    return batches.where(~verdict.is_firm & (rise <= 4 * margin), moved, state)


def _gated(
    estimator: Estimator[ItsProblem, ItsSample], weights: Tensor, threshold: float | None
) -> tuple[Solution[ItsProblem], Tensor, Tensor]:
    """RANSAC, and then refitting and gating in turn until the inliers stay the same."""
    usable, copies = repeats.count(estimator.keys(), weights)
    distinct = copies > 0  # a copy has no vote of its own
    sample = estimator.sample(weights * distinct)
    found = ransac.consensus(sample, threshold)
    floor = sample.floor * weights.amax(-1)
    hypothesis = found.candidates[:, 0]
    if isinstance(sample, significance.Correspondences):
        hypothesis, is_ambiguous = significance.choose(sample, found.candidates, found.limit)

    def gate(dof: Tensor, floor: Tensor) -> Gate:
        if threshold is not None:
            return lambda errors, _: usable & (errors <= threshold**2)
        return lambda errors, voters: gating.within_noise(
            weights * errors, usable, voters & distinct, estimator.groups, dof, floor
        )

    half = (sample.ranks * (sample.weights > 0)).sum(-1) / 2  # the data that LMedS has relied on
    first_gate = gate(half - 6, floor.maximum(found.variance / _ROUGH_NOISE))
    inliers = estimator.agreement(sample, hypothesis, weights, first_gate)
    for _ in range(_ROUNDS):
        fitted = inliers
        solution = _estimate(estimator, weights * fitted)
        regate = gate(solution.verdict.dof, floor)
        errors = estimator.errors(solution.problem, solution.state, weights, regate)
        inliers = regate(errors, fitted)
        if torch.equal(inliers, fitted):
            break
    if isinstance(sample, significance.Correspondences):
        # A refit shrinks the errors of a few inliers, which understates the probability. So the
        # limit is the threshold. Without a threshold, stands_apart rejects such small sets.
        limit = errors.masked_fill(~fitted, 0).amax(-1) if threshold is None else found.limit
        chance = significance.probability(sample, hypothesis, limit)
        counts = (fitted & distinct).sum(-1), distinct.sum(-1)
        is_significant = (
            significance.is_significant(*counts, sample.minimal, chance) & ~is_ambiguous
        )
    else:
        is_significant = ransac.is_significant(found, fitted & distinct, distinct, sample.minimal)
    if threshold is None:
        is_significant &= ransac.stands_apart(
            found, weights * errors, fitted, usable, solution.verdict.dof
        )
    return solution, fitted, is_significant
