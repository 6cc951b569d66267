"""Pairs of points, lines and planes of any kinds, which need a search."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...elements import Line, Plane, Point
from ...formulas.incidence import homogeneous
from ...formulas.vectors import concat, identity, norm
from ..core import batches, flats, implicit, poses, quadratic, ransac, repeats, uncertainty
from ..core.estimator import Curvature, Gate, Noise
from ..core.flats import CONSTRAINTS, Flat
from ..core.poses import Frame
from ..core.quadratic import Quadratic, Rows

_SEEDS = 48  # orientations: each of the sphere's lies within 50° or so of one
_MINIMA = 6  # that are followed to the end. A box's corner has four.


class Pair(NamedTuple):
    source: Flat
    target: Flat

    @property
    def length(self) -> int:
        return self.source.foot.shape[1]

    @property
    def ranks(self) -> tuple[int, ...]:
        """How many numbers the distance has, and the angle if there is one."""
        outer, inner = sorted((self.source.kind, self.target.kind), key=CONSTRAINTS.__getitem__)
        angular: dict[type, list[int]] = {Point: [], Line: [CONSTRAINTS[outer]], Plane: [2]}
        return CONSTRAINTS[outer], *angular[inner]

    def rows(self, frame: Frame) -> tuple[Rows, ...]:
        """The distance of the inner element's point nearest the centre, and the angle's sine."""
        source, target = self.source.about(frame.source), self.target.about(frame.target)
        inverse = CONSTRAINTS[source.kind] < CONSTRAINTS[target.kind]
        inner, outer = (target, source) if inverse else (source, target)
        size = frame.size[:, None, None]
        off = outer.projector().expand(-1, self.length, 3, 3)
        distance = Rows(homogeneous(inner.foot / size), off, outer.foot / size, inverse)
        if inner.direction is None:
            return (distance,)
        direction = torch.nn.functional.pad(inner.direction, (0, 1))
        across = identity(3, off) - off if inner.kind is Plane else off
        return distance, Rows(direction, across, torch.zeros_like(outer.foot), inverse)


Groups = tuple[tuple[Rows, ...], ...]


def _errors(groups: Groups, frame: Frame, states: Tensor) -> Tensor:
    """``(B, K, N)``, in the data's units."""
    parts = [torch.stack([rows.errors(states) for rows in group]).sum(0) for group in groups]
    return concat(*parts) * frame.size[:, None, None] ** 2


def _hessian(rows: Rows, weights: Tensor, state: Tensor) -> Tensor:
    return Quadratic.of([(rows, weights)]).linearize(state).hessian[0]


class PairProblem(NamedTuple):
    groups: Groups
    ranks: tuple[tuple[int, ...], ...]
    weights: tuple[Tensor, ...]  # of each group
    frame: Frame
    least_squares: Quadratic
    init: Tensor | None
    search: bool
    floor: Tensor
    closed_form: None = None

    def starts(self, stage: int, best: Tensor | None) -> Tensor | None:
        starts = [] if self.init is None else [self.init[:, None]]
        if self.search:
            starts.append(quadratic.explore(self.least_squares, _SEEDS, _MINIMA))
        return torch.cat(starts, 1)

    def is_settled(self, stage: int, best: Tensor, cost: Tensor) -> Tensor:
        return torch.ones_like(cost, dtype=torch.bool)

    def offset(self, state: Tensor, others: Tensor) -> Tensor:
        return poses.offset(state, others)

    def turn(self, states: Tensor) -> Tensor:
        return poses.turn(self.init, states)

    def curvature(self, state: Tensor, copies: Tensor) -> Curvature:
        (hessian,) = self.least_squares.linearize(state).hessian
        parts = copies.split([w.shape[1] for w in self.weights], -1)
        noise = []
        for group, ranks, weights, own in zip(self.groups, self.ranks, self.weights, parts):
            for rows, rank in zip(group, ranks):
                errors = weights * rows.errors(state[:, None])[:, 0]
                count = rank * own.count_nonzero(-1).double()
                found = Noise(errors.sum(-1), count, _hessian(rows, weights, state))
                if (own > 1).any():
                    merged = _hessian(rows, weights * own**2, state)
                    found = uncertainty.with_copies(found, merged, (errors * (own > 0)).sum(-1))
                noise.append(found)
        return Curvature(hessian, None, lambda _: noise)

    def slope(self, state: Tensor) -> Tensor:
        return self.least_squares.linearize(state).gradient

    def newton(self, state: Tensor) -> Callable[[Tensor], Tensor]:
        return implicit.dense_newton(implicit.hessian_rows(self, state, 6, 6), self.floor)

    def mean_error(self, state: Tensor) -> Tensor:
        errors = _errors(self.groups, self.frame, state[:, None])[:, 0]
        return (concat(*self.weights) * errors).sum(-1)


class PairSample(NamedTuple):
    groups: Groups
    frame: Frame
    weights: Tensor
    ranks: Tensor
    floor: Tensor
    init: Tensor | None
    search: bool
    minimal: int

    @property
    def counts(self) -> Sequence[int]:
        return [group[0].points.shape[1] for group in self.groups]

    def mismatched(self, partners: Sequence[Tensor]) -> "PairSample":
        def reorder(rows: Rows, index: Tensor) -> Rows:
            projector, foot = (batches.take(x, index) for x in (rows.projector, rows.foot))
            return rows._replace(projector=projector, foot=foot)

        pairs = zip(self.groups, partners)
        groups = tuple(tuple(reorder(rows, index) for rows in group) for group, index in pairs)
        return self._replace(groups=groups)

    def hypotheses(self, sampler: ransac.Sampler, count: int) -> Tensor:
        usable = self.weights > 0
        drawn = sampler.draw(usable, count, self.minimal)
        found = quadratic.solve_samples(self.groups, usable, drawn)
        return found if self.init is None else torch.cat([self.init[:, None], found], 1)

    def errors(self, hypotheses: Tensor) -> Tensor:
        return _errors(self.groups, self.frame, hypotheses)


class Pairs(NamedTuple):
    """The estimator."""

    pairs: tuple[Pair, ...]
    init: Tensor | None
    search: bool
    eps: tuple[float, float]

    @property
    def groups(self) -> Sequence[tuple[int, int]]:
        return [(pair.length, sum(pair.ranks)) for pair in self.pairs]

    def keys(self) -> tuple[Tensor, Tensor]:
        return repeats.as_keys(*((a.numbers(), b.numbers()) for a, b in self.pairs))

    def normalise(self, weights: Tensor) -> PairProblem:
        return self._in(*self._frame(weights), weights)

    def _split(self, x: Tensor) -> tuple[Tensor, ...]:
        return tuple(x.split([pair.length for pair in self.pairs], -1))

    def _frame(self, weights: Tensor) -> tuple[Frame, Tensor]:
        """The frame, and the data's rounding."""
        source, target = (flats.locate(side, self._split(weights)) for side in zip(*self.pairs))
        squares = concat(*(a.squares(source) + b.squares(target) for a, b in self.pairs)) / 2
        reach = (norm(source) * self.eps[0] + norm(target) * self.eps[1])[:, 0] / max(self.eps)
        size, rounding = flats.size_of((weights * squares).sum(-1), reach, max(self.eps))
        return Frame(source, target, size), rounding

    def _in(self, frame: Frame, rounding: Tensor, weights: Tensor) -> PairProblem:
        groups, parts = tuple(pair.rows(frame) for pair in self.pairs), self._split(weights)
        summed = Quadratic.of([(rows, w) for group, w in zip(groups, parts) for rows in group])
        ranks = tuple(pair.ranks for pair in self.pairs)
        init, floor = frame.enter(self.init), (rounding / frame.size.detach()) ** 2
        return PairProblem(groups, ranks, parts, frame, summed, init, self.search, floor)

    def adjustments(self) -> Sequence[Callable[[PairProblem, Tensor], PairProblem | None]]:
        return [self._lengthen_lever] if any(len(pair.ranks) > 1 for pair in self.pairs) else []

    def _lengthen_lever(self, problem: PairProblem, state: Tensor) -> PairProblem | None:
        frame, weights = problem.frame, concat(*problem.weights)
        distances = _errors(tuple(group[:1] for group in problem.groups), frame, state[:, None])
        lever = flats.lever(frame.size, (weights * distances[:, 0]).sum(-1))
        if not (lever > frame.size).any():
            return None
        rounding = problem.floor.sqrt() * frame.size.detach()
        return self._in(frame._replace(size=lever), rounding, weights)

    def sample(self, weights: Tensor) -> PairSample:
        indices = ransac.subsets(self._split(weights))
        pairs = tuple(
            batches.each(lambda x: batches.take(x, index), pair)  # noqa: B023
            for pair, index in zip(self.pairs, indices)
        )
        weights = concat(*map(batches.take, self._split(weights), indices))
        some = self._replace(pairs=pairs)
        frame, rounding = some._frame(flats.nearer_half(list(zip(*pairs)), weights))
        floor = rounding**2
        for pair, own in zip(pairs, some._split(weights)):
            for side in pair:
                if side.kind is Point:
                    floor = floor.maximum(repeats.grid_variance(side.foot, own > 0, frame.size))
        ranks = concat(*(weights.new_full((len(weights), n), rank) for n, rank in some.groups))
        # Seven residuals leave one to spare, and so as a rule one answer.
        total = sum(count * rank for count, rank in some.groups)
        minimal = max(3, math.ceil(7 * weights.shape[1] / total))
        groups = tuple(pair.rows(frame) for pair in pairs)
        init = frame.enter(self.init)
        return PairSample(groups, frame, weights, ranks, floor, init, self.search, minimal)

    def agreement(
        self, sample: PairSample, hypothesis: Tensor, weights: Tensor, gate: Gate
    ) -> Tensor:
        groups = tuple(pair.rows(sample.frame) for pair in self.pairs)
        errors = _errors(groups, sample.frame, hypothesis[:, None])[:, 0]
        return gate(errors, torch.zeros_like(errors, dtype=torch.bool))

    def errors(self, problem: PairProblem, state: Tensor, weights: Tensor, gate: Gate) -> Tensor:
        return _errors(problem.groups, problem.frame, state[:, None])[:, 0]
