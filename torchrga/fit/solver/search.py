"""Descends from a problem's starts, stage by stage, and keeps every minimum that it finds."""

import itertools

import torch
from torch import Tensor

from . import batches
from .least_squares import LeastSquares
from .levenberg_marquardt import Descent, minimise
from .protocols import Problem

_TRIAL_STEPS = 30  # enough to tell a good start from a bad one; only the best is refined further
_ROUGH_STEPS = 10  # for a problem with a tolerance, whose cost is only compared with others
_LATER_TOLERANCE = 1e-7  # later stages mostly find competing minima, which need less accuracy
_MOST_NUMBERS = 2**22  # limits the copies of the data with which several starts descend at once


def minima(problem: Problem, tolerance: float) -> Descent:
    """Minima ``(B, K)``. An item leaves the search as soon as it is settled."""
    found: list[Descent] = []
    unsettled = torch.arange(len(problem.floor), device=problem.floor.device)
    some, best = problem, None
    for stage in itertools.count():
        starts = some.starts(stage, best)
        if starts is None:
            break
        tolerance = max(tolerance, _LATER_TOLERANCE if stage else 0.0)
        steps = _ROUGH_STEPS if problem.tolerance else _TRIAL_STEPS
        descent = _from_each(some.least_squares, starts, steps, tolerance)
        if some is not problem:
            descent = batches.put(_empty(len(problem.floor), starts), unsettled, descent)
        found.append(descent)
        so_far = batches.select(_joined(found), unsettled)
        cost, index = so_far.cost.min(1)
        best = batches.take(so_far.state, index)
        continues = ~some.is_settled(stage, best, cost)
        if not continues.any():
            break
        if not continues.all():
            some, best, unsettled = batches.select((some, best, unsettled), continues)
    return _joined(found)


def _joined(found: list[Descent]) -> Descent:
    return found[0] if len(found) == 1 else batches.each(lambda *x: torch.cat(x, 1), *found)


def _empty(count: int, starts: Tensor) -> Descent:
    cost = starts.new_full((count, starts.shape[1]), torch.inf)
    return Descent(starts.new_full((count, *starts.shape[1:]), torch.nan), cost, cost)


def _from_each(problem: LeastSquares, starts: Tensor, steps: int, tolerance: float) -> Descent:
    """The descents from those ``starts`` ``(B, K, S)`` that are finite."""
    result = _empty(len(starts), starts)._replace(state=starts)
    is_finite = starts.isfinite().all(-1)
    if starts.shape[1] == 1 and is_finite.all():
        descent = minimise(problem, starts[:, 0], steps, tolerance)
        result = batches.each(lambda x: x[:, None], descent)
    elif is_finite.any():
        numbers = sum(x[0].numel() for x in batches.tensors(problem))
        for indices in is_finite.nonzero().split(max(len(starts), _MOST_NUMBERS // numbers)):
            item, start = indices.unbind(1)
            own = batches.select(problem, item)
            descent = minimise(own, starts[item, start], steps, tolerance)
            result = batches.each(lambda x, y: x.index_put((item, start), y), result, descent)  # noqa: B023
    return result._replace(cost=result.cost.nan_to_num(torch.inf, torch.inf))
