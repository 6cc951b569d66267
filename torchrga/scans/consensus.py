"""The fits' RANSAC, for a single problem that is given as two functions."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from numpy.random import RandomState
from torch import Tensor

from ..fit.robust import Sample, draw, ransac
from .surface import NEIGHBOURS

Function = Callable[[Tensor], Tensor]

_LEAST_SHARE = 0.03  # a consensus with a smaller share of the data is ignored
_MOST_DRAWS = 6000  # with _LEAST_SHARE of inliers, about five of these pairs are both inliers


class _Functions(NamedTuple):
    minimal: int
    solve: Function
    measure: Function

    def hypotheses(self, usable: Tensor, generator: RandomState, count: int) -> Tensor:
        return self.solve(draw(usable, count, self.minimal, generator)[0])[None]

    def errors(self, hypotheses: Tensor) -> Tensor:
        return self.measure(hypotheses[0])[None]


def fewest_inliers(count: int) -> float:
    return max(_LEAST_SHARE * count, NEIGHBOURS)


def inliers(count: int, minimal: int, solve: Function, measure: Function) -> Tensor:
    """Which of ``count`` data fit the best hypothesis.

    ``solve`` takes indices ``(H, minimal)`` to H hypotheses, and ``measure`` takes those to squared
    errors ``(H, count)``, which are below 1 for an inlier.
    """
    ones = torch.ones(1, count, dtype=torch.float64)
    data = _Functions(minimal, solve, measure)
    sample = Sample(data, ones, ones, 0 * ones[:, 0], minimal, _MOST_DRAWS)
    candidates, _, _ = ransac(sample, threshold=1)
    return measure(candidates[:, 0])[0] < 1
