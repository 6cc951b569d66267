"""The solver's RANSAC, for a single problem that is given as two functions."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..fit.solver import ransac
from ..fit.solver.protocols import Sample
from ..fit.solver.sampler import Sampler
from .surface import NEIGHBOURS

Function = Callable[[Tensor], Tensor]

_LEAST_SHARE = 0.03  # a consensus with a smaller share of the data is ignored


@dataclass(frozen=True, kw_only=True)
class _Functions(Sample):
    solve: Function
    measure: Function
    most_draws = 6000  # with _LEAST_SHARE of inliers, about five of these pairs are both inliers

    def hypotheses(self, sampler: Sampler, count: int) -> Tensor:
        return self.solve(sampler.draw(self.weights > 0, count, self.minimal)[0])[None]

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
    sample = _Functions(
        weights=ones,
        ranks=ones,
        floor=0 * ones[:, 0],
        minimal=minimal,
        solve=solve,
        measure=measure,
    )
    return measure(ransac.consensus(sample, threshold=1).candidates[:, 0])[0] < 1
