"""Pairs of points, lines and planes of any kinds, which need a search."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...elements import Line, Plane, Point
from ...formulas.incidence import homogeneous
from ...formulas.vectors import concat, identity, norm
from ..solver import flats, repeats
from ..solver.flats import CONSTRAINTS, Flat
from ..solver.sampler import Sampler
from . import quadratic
from .correspondences import Correspondences, Group
from .problem import Frame, PoseProblem, Terms
from .quadratic import Quadratic, Rows

_SEEDS = 48  # starting orientations. Every orientation is within about 50° of one of them.
_MINIMA = 6  # the number of minima that are refined. A box's corner has four.


def ranks(source: type, target: type) -> tuple[int, ...]:
    """The rank of a pair's distance, followed by that of its angle if it has one."""
    outer, inner = sorted((source, target), key=CONSTRAINTS.__getitem__)
    angular: dict[type, list[int]] = {Point: [], Line: [CONSTRAINTS[outer]], Plane: [2]}
    return CONSTRAINTS[outer], *angular[inner]


def _rows(group: Group[Flat], frame: Frame) -> tuple[Rows, ...]:
    """The distance of the inner element's point nearest the centre, and the sine of the angle.

    The inner element is the one of lower dimension, which is to lie in the outer one.
    """
    sides = [(group.source, frame.source), (group.target, frame.target)]
    inverse = CONSTRAINTS[group.source.kind] < CONSTRAINTS[group.target.kind]
    (inner, center), (outer, outer_center) = sides[::-1] if inverse else sides
    planes = outer.planes(outer_center, frame.size)
    distance = Rows(
        homogeneous(inner.about(center).foot / frame.size[:, None, None]), planes, inverse
    )
    if inner.direction is None:
        return (distance,)
    if inner.kind is Plane:
        planes = torch.nn.functional.pad(identity(3, planes) - outer.projector(), (0, 1))
    return distance, Rows(torch.nn.functional.pad(inner.direction, (0, 1)), planes, inverse)


def _errors(groups: Sequence[Sequence[Rows]], frame: Frame, states: Tensor) -> Tensor:
    """``(B, K, N)``, in the data's units."""
    parts = [[rows.errors(states) for rows in group] for group in groups]
    return concat(*(sum(x[1:], x[0]) for x in parts)) * frame.size[:, None, None] ** 2


@dataclass(frozen=True, kw_only=True)
class PairProblem(PoseProblem):
    least_squares: Quadratic
    groups: tuple[tuple[Rows, ...], ...]
    grams: tuple[tuple[Tensor, ...], ...]  # of each of those rows, for the weights
    ranks: tuple[tuple[int, ...], ...]
    weights: Tensor

    def starts(self, stage: int, best: Tensor | None) -> Tensor | None:
        starts = [] if self.init is None else [self.init[:, None]]
        if self.search:
            starts.append(quadratic.explore(self.least_squares, _SEEDS, _MINIMA))
        return torch.cat(starts, 1)

    def terms(self, state: Tensor, factors: Tensor | None = None) -> Sequence[Terms]:
        """The cost is summed directly, since the Gram matrix would lose a small one to rounding."""
        weights = self.weights if factors is None else self.weights * factors
        found, data = [], slice(0)
        for group in zip(self.groups, self.grams, self.ranks):
            data = slice(data.stop, data.stop + group[0][0].points.shape[1])
            for rows, gram, rank in zip(*group):
                gram = gram if factors is None else rows.gram(weights[:, data])
                (hessian,) = Quadratic.summed([(rows, gram)]).linearize(state).hessian
                cost = torch.linalg.vecdot(weights[:, data], rows.errors(state[:, None])[:, 0])
                found.append(Terms(cost, hessian, data, rank))
        return found

    def mean_error(self, state: Tensor) -> Tensor:
        errors = _errors(self.groups, self.frame, state[:, None])[:, 0]
        return torch.linalg.vecdot(self.weights, errors)


@dataclass(frozen=True)
class Pairs(Correspondences[PairProblem, Flat]):
    @property
    def minimal(self) -> int:
        """Seven residuals leave one to spare, and so almost always have one solution."""
        residuals = sum(group.length * group.rank for group in self.data)
        return max(3, math.ceil(7 * sum(group.length for group in self.data) / residuals))

    def normalise(self, weights: Tensor) -> PairProblem:
        return self._problem(*self._frame(weights), weights)

    def _sides(self) -> tuple[list[Flat], list[Flat]]:
        return [group.source for group in self.data], [group.target for group in self.data]

    def _frame(self, weights: Tensor) -> tuple[Frame, Tensor]:
        """The frame, and the rounding of the data."""
        source, target = (flats.locate(side, self.split(weights)) for side in self._sides())
        squares = concat(*(a.squares(source) + b.squares(target) for a, b, _ in self.data))
        reach = (norm(source) * self.eps[0] + norm(target) * self.eps[1])[:, 0] / max(self.eps)
        square = torch.linalg.vecdot(weights, squares) / 2
        size, rounding = flats.size_of(square, reach, max(self.eps))
        return Frame(source, target, size), rounding

    def _problem(self, frame: Frame, rounding: Tensor, weights: Tensor) -> PairProblem:
        groups = tuple(_rows(group, frame) for group in self.data)
        grams = tuple(
            tuple(x.gram(w) for x in rows) for rows, w in zip(groups, self.split(weights))
        )
        return PairProblem(
            least_squares=Quadratic.summed([x for both in zip(groups, grams) for x in zip(*both)]),
            floor=(rounding / frame.size.detach()) ** 2,
            init=frame.enter(self.init),
            frame=frame,
            search=self.search,
            groups=groups,
            grams=grams,
            ranks=tuple(ranks(a.kind, b.kind) for a, b, _ in self.data),
            weights=weights,
        )

    def reweightings(self) -> Sequence[Callable[[PairProblem, Tensor], PairProblem | None]]:
        has_angles = any(len(ranks(a.kind, b.kind)) > 1 for a, b, _ in self.data)
        return [self._lengthen_lever] if has_angles else []

    def _lengthen_lever(self, problem: PairProblem, state: Tensor) -> PairProblem | None:
        frame, weights = problem.frame, problem.weights
        distances = _errors([group[:1] for group in problem.groups], frame, state[:, None])
        lever = flats.lever(frame.size, (weights * distances[:, 0]).sum(-1))
        if not (lever > frame.size).any():
            return None
        rounding = problem.floor.sqrt() * frame.size.detach()
        return self._problem(frame._replace(size=lever), rounding, weights)

    def sample_frame(self, weights: Tensor) -> tuple[Frame, Tensor]:
        frame, rounding = self._frame(flats.nearer_half(self._sides(), weights))
        floor = rounding**2
        for group, own in zip(self.data, self.split(weights)):
            for side in (group.source, group.target):
                if side.kind is Point:
                    floor = floor.maximum(repeats.grid_variance(side.foot, own > 0, frame.size))
        return frame, floor

    def hypotheses(self, frame: Frame, usable: Tensor, sampler: Sampler, count: int) -> Tensor:
        drawn = sampler.draw(usable, count, self.minimal)
        return quadratic.solve_samples([_rows(group, frame) for group in self.data], usable, drawn)

    def errors_in(self, frame: Frame, states: Tensor) -> Tensor:
        return _errors([_rows(group, frame) for group in self.data], frame, states)
