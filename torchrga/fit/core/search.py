"""Descends from a problem's starts, stage by stage, and keeps every minimum that it finds."""

import itertools

import torch
from torch import Tensor

from . import batches
from .estimator import LeastSquares, Problem
from .levenberg_marquardt import Descent, minimise

_TRIAL_STEPS = 30  # enough to tell a good start from a bad one; the winner then goes on
_ROUGHLY = 1e-7  # of its cost: how well a rival's minimum must be known
_MOST_NUMBERS = 2**22  # that are copied so that several starts can descend at once


def minima(problem: Problem) -> Descent:
    """Minima ``(B, K)``. Only the items that are in doubt go through all the stages."""
    found: list[Descent] = []
    doubtful = torch.arange(len(problem.floor), device=problem.floor.device)
    some, best = problem, None
    for stage in itertools.count():
        starts = some.starts(stage, best)
        if starts is None:
            break
        descent = _from_each(some.least_squares, starts, _ROUGHLY if stage else 0.0)
        if some is not problem:
            descent = batches.put(_nothing(len(problem.floor), starts), doubtful, descent)
        found.append(descent)
        so_far = batches.select(_joined(found), doubtful)
        cost, index = so_far.cost.min(1)
        best = batches.take(so_far.state, index)
        goes_on = ~some.is_settled(stage, best, cost)
        if not goes_on.any():
            break
        if not goes_on.all():
            some, best, doubtful = batches.select((some, best, doubtful), goes_on)
    return _joined(found)


def _joined(found: list[Descent]) -> Descent:
    return batches.each(lambda *parts: torch.cat(parts, 1), *found)


def _nothing(count: int, starts: Tensor) -> Descent:
    cost = starts.new_full((count, starts.shape[1]), torch.inf)
    return Descent(starts.new_full((count, *starts.shape[1:]), torch.nan), cost, cost)


def _from_each(problem: LeastSquares, starts: Tensor, roughly: float) -> Descent:
    """The descents from those of ``starts`` ``(B, K, S)`` that are there."""
    result = _nothing(len(starts), starts)._replace(state=starts)
    is_there = starts.isfinite().all(-1)
    if starts.shape[1] == 1 and is_there.all():
        descent = minimise(problem, starts[:, 0], _TRIAL_STEPS, roughly)
        result = batches.each(lambda x: x[:, None], descent)
    elif is_there.any():
        at_once = max(len(starts), _MOST_NUMBERS // _numbers_of_an_item(problem))
        for places in is_there.nonzero().split(at_once):
            item, start = places.unbind(1)
            own = batches.select(problem, item)
            descent = minimise(own, starts[item, start], _TRIAL_STEPS, roughly)
            result = batches.each(lambda x, y: x.index_put((item, start), y), result, descent)  # noqa: B023
    return result._replace(cost=result.cost.nan_to_num(torch.inf, torch.inf))


def _numbers_of_an_item(tree: object) -> int:
    if isinstance(tree, tuple):
        return sum(map(_numbers_of_an_item, tree))
    return tree[0].numel() if isinstance(tree, Tensor) else 0
