"""Levenberg–Marquardt (Marquardt 1963), in which each item of a batch stops by itself."""

from typing import NamedTuple

import torch
from torch import Tensor

from . import batches
from .estimator import LeastSquares, Linear
from .tolerances import BLIND, CONVERGED

STEPS = 100
# Starts are algebraic, and so near that the first step is nearly Gauss–Newton's.
_FIRST_DAMPING = 1e-5
# At this damping a step is lost in the state's rounding, and at its inverse the damping is.
_MOST_DAMPING = 1e12


class Descent(NamedTuple):
    state: Tensor
    cost: Tensor
    promise: Tensor  # by how much a further step would lower the cost; 0 once none does


def minimise(
    problem: LeastSquares, state: Tensor, steps: int | None = None, roughly: float = 0.0
) -> Descent:
    """Descend until a step promises less than ``roughly`` times the cost, or next to nothing."""
    current = problem.linearize(state)
    damping = torch.full_like(current.cost, _FIRST_DAMPING)
    return _descend(problem, state, current, damping, STEPS if steps is None else steps, roughly)


def _descend(
    problem: LeastSquares,
    state: Tensor,
    current: Linear,
    damping: Tensor,
    steps: int,
    roughly: float,
) -> Descent:
    active = damping < _MOST_DAMPING
    promise = torch.zeros_like(damping)
    for left in range(steps, -1, -1):
        step = problem.solve(current, damping)
        moved = problem.move(state, step)
        promised = -(step * current.gradient).sum(-1)
        # The last step is too small to do harm, and is taken without a look.
        has_arrived = active & (promised.abs() < CONVERGED)
        state = batches.where(has_arrived, moved, state)
        promise = torch.where(active, promised.abs(), promise).masked_fill(has_arrived, 0)
        active = active & ~has_arrived & ~(promised.abs() < roughly * current.cost)
        busy = active.flatten(1).any(1) if active.dim() > 1 else active
        busy_count = int(busy.sum())
        if not busy_count or not left:
            break
        if 2 * busy_count <= len(busy):  # the few that are left go on alone
            damping = damping.masked_fill(~active, torch.inf)
            few = batches.select((problem, state, current, damping), busy)
            rest = _descend(*few, left, roughly)
            rest = rest._replace(promise=torch.where(active[busy], rest.promise, promise[busy]))
            return batches.put(Descent(state, current.cost, promise), busy, rest)

        trial = problem.linearize(moved)
        by_slopes = promised - (step * trial.gradient).sum(-1)  # the trapezoid rule
        fall = torch.where(promised < BLIND, by_slopes, current.cost - trial.cost)
        is_better = active & (fall > 0) & (trial.cost < current.cost + BLIND)
        state, current = batches.where(is_better, (moved, trial), (state, current))
        is_trusted = is_better & (fall > promised / 4)
        damping = torch.where(is_trusted, damping / 8, damping * 10).clamp_min(1 / _MOST_DAMPING)
        active = active & (damping < _MOST_DAMPING)
    return Descent(state, current.cost, promise)
