"""Levenberg–Marquardt (Marquardt 1963), in which each item of a batch stops by itself."""

from typing import NamedTuple

import torch
from torch import Tensor

from . import batches
from .least_squares import LeastSquares, Linear
from .tolerances import CONVERGED, COST_RESOLUTION

STEPS = 100
# The algebraic starts are close to a minimum, so the first step is nearly undamped.
_FIRST_DAMPING = 1e-5
# At this damping a step is lost in rounding. At its inverse, the damping itself is.
_MOST_DAMPING = 1e12


class Descent(NamedTuple):
    state: Tensor
    cost: Tensor
    decrease: Tensor  # the predicted decrease of one more step; 0 after full convergence


def minimise(
    problem: LeastSquares, state: Tensor, steps: int | None = None, tolerance: float = 0.0
) -> Descent:
    """Descend until the predicted decrease is negligible, or below ``tolerance`` times the cost."""
    current = problem.linearize(state)
    damping = torch.full_like(current.cost, _FIRST_DAMPING)
    return _descend(problem, state, current, damping, STEPS if steps is None else steps, tolerance)


def _descend(
    problem: LeastSquares,
    state: Tensor,
    current: Linear,
    damping: Tensor,
    steps: int,
    tolerance: float,
) -> Descent:
    active = damping < _MOST_DAMPING
    decrease = torch.zeros_like(damping)
    for left in range(steps, -1, -1):
        step = problem.solve(current, damping)
        moved = problem.move(state, step)
        predicted = -(step * current.gradient).sum(-1)
        # The last step is too small to raise the cost, so it is taken without evaluating that.
        has_converged = active & (predicted.abs() < CONVERGED)
        if has_converged.any():
            state = batches.where(has_converged, moved, state)
        decrease = torch.where(active, predicted.abs(), decrease).masked_fill(has_converged, 0)
        active = active & ~has_converged & ~(predicted.abs() < tolerance * current.cost)
        busy = active.flatten(1).any(1) if active.dim() > 1 else active
        busy_count = int(busy.sum())
        if not busy_count or not left:
            break
        if 2 * busy_count <= len(busy):  # the unfinished items continue as a smaller batch
            damping = damping.masked_fill(~active, torch.inf)
            few = batches.select((problem, state, current, damping), busy)
            rest = _descend(*few, left, tolerance)
            rest = rest._replace(decrease=torch.where(active[busy], rest.decrease, decrease[busy]))
            return batches.put(Descent(state, current.cost, decrease), busy, rest)

        trial = problem.linearize(moved)
        by_trapezoid = predicted - (step * trial.gradient).sum(-1)
        actual = torch.where(predicted < COST_RESOLUTION, by_trapezoid, current.cost - trial.cost)
        is_better = active & (actual > 0) & (trial.cost < current.cost + COST_RESOLUTION)
        if is_better.all():
            state, current = moved, trial
        else:
            state, current = batches.where(is_better, (moved, trial), (state, current))
        is_trusted = is_better & (actual > predicted / 4)
        damping = torch.where(is_trusted, damping / 8, damping * 10).clamp_min(1 / _MOST_DAMPING)
        active = active & (damping < _MOST_DAMPING)
    return Descent(state, current.cost, decrease)
