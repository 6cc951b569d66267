"""Points onto points, which has a closed form."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from ...elements import Point
from ...formulas.vectors import concat, cross, identity
from ...kernel import composites, dispatch, operations
from ..core import batches, flats, implicit, kabsch, poses, ransac, repeats, uncertainty
from ..core.estimator import Curvature, Gate, Linear, Noise
from ..core.poses import Frame


class Moments(NamedTuple):
    """The cost from the sums of the data. The best motion takes centre to centre."""

    outer: Tensor  # Σ w q pᵀ, (B, 3, 3)
    square: Tensor  # Σ w (|p|² + |q|²)

    def linearize(self, state: Tensor) -> Linear:
        """The cost is square − 2 tr S, with S = Rᵀ outer.

        A turn ω makes S into (1 − [ω] + [ω]² / 2) S. So half the gradient is tr([eᵢ] S), and half
        the true Hessian is tr S − (S + Sᵀ) / 2.
        """
        turned = poses.matrix(state)[:, :3, :3].mT @ self.outer
        constant, table = _linear_in_s(state.device)
        cost, gradient, hessian = torch.addmm(constant, turned.flatten(1), table).split(
            [1, 6, 36], -1
        )
        return Linear(self.square + cost[:, 0], gradient, (hessian.view(-1, 6, 6),))

    def solve(self, linear: Linear, damping: Tensor) -> Tensor:
        return poses.solve(linear, damping)

    def move(self, state: Tensor, step: Tensor) -> Tensor:
        return poses.move(state, step)


@functools.cache
@torch.inference_mode(False)
def _linear_in_s(device: torch.device) -> tuple[Tensor, Tensor]:
    s = torch.eye(9, dtype=torch.float64, device=device).view(9, 3, 3)
    whole = identity(3, s)
    trace = s.diagonal(0, 1, 2).sum(-1, keepdim=True)
    gradient = cross(whole, s).sum(1)
    hessian = trace[..., None] * whole - (s + s.mT) / 2
    pad = torch.nn.functional.pad
    table = concat(-2 * trace, pad(gradient, (0, 3)), pad(hessian, (0, 3, 0, 3)).flatten(1))
    return pad(pad(whole, (3, 0, 3, 0)).flatten(), (7, 0)), table


class PointProblem(NamedTuple):
    source: Tensor
    errors: Tensor
    weights: Tensor
    frame: Frame
    least_squares: Moments
    closed_form: Tensor
    misfit: Tensor  # the mean error at that state, summed directly: the moments would cancel
    init: Tensor | None
    floor: Tensor
    scale: Tensor | None = None  # by which the source was multiplied, if that was estimated too

    def starts(self, stage: int, best: Tensor | None) -> Tensor | None:
        return None if stage else self.closed_form[:, None]

    def is_settled(self, stage: int, best: Tensor, cost: Tensor) -> Tensor:
        return cost.isfinite()

    def offset(self, state: Tensor, others: Tensor) -> Tensor:
        return poses.offset(state, others)

    def turn(self, states: Tensor) -> Tensor:
        return poses.turn(self.init, states)

    def curvature(self, state: Tensor, copies: Tensor) -> Curvature:
        (hessian,) = self.least_squares.linearize(state).hessian
        area, count = self.frame.size**2, copies.sign().sum(-1)
        noise = Noise(self.misfit / area, 3 * count - int(self.scale is not None), hessian)
        if (copies.sum(-1) > count).any():
            p = (self.source - self.frame.source[:, None]) / self.frame.size[:, None, None]
            whole = identity(3, p).expand(*p.shape, 3)
            rows = concat(cross(p[..., None, :], whole), whole).flatten(1, 2)  # (−[p], 1)
            factors = (self.weights * copies**2).repeat_interleave(3, -1)
            distinct = (self.weights * self.errors * (copies > 0)).sum(-1) / area
            noise = uncertainty.with_copies(noise, (rows * factors[..., None]).mT @ rows, distinct)
        return Curvature(hessian, None, lambda _: [noise])

    def slope(self, state: Tensor) -> Tensor:
        return self.least_squares.linearize(state).gradient

    def newton(self, state: Tensor) -> Callable[[Tensor], Tensor]:
        (hessian,) = self.least_squares.linearize(state).hessian
        return implicit.dense_newton(hessian, self.floor)

    def mean_error(self, state: Tensor) -> Tensor:
        if not batches.is_differentiated(self):
            return self.misfit
        cost = self.least_squares.linearize(state).cost * self.frame.size**2
        return self.misfit + (cost - cost.detach())


class PointSample(NamedTuple):
    source: Tensor
    target: Tensor
    weights: Tensor
    ranks: Tensor
    floor: Tensor
    init: Tensor | None
    search: bool
    minimal: int = 3

    @property
    def counts(self) -> Sequence[int]:
        return [self.source.shape[1]]

    def mismatched(self, partners: Sequence[Tensor]) -> Self:
        return self._replace(target=batches.take(self.target, partners[0]))

    def hypotheses(self, sampler: ransac.Sampler, count: int) -> Tensor:
        drawn = sampler.draw(self.weights > 0, count, self.minimal)
        found = kabsch.align(batches.take(self.source, drawn), batches.take(self.target, drawn))
        return found if self.init is None else torch.cat([self.init[:, None], found], 1)

    def errors(self, hypotheses: Tensor) -> Tensor:
        points = self.source[:, None], self.target[:, None]
        return dispatch.run(operations.POINT_ERROR, hypotheses[:, :, None], *points)


class Points(NamedTuple):
    """The estimator. Its points ``(B, N, 3)`` may be in float32, and are not copied."""

    source: Tensor
    target: Tensor
    init: Tensor | None
    search: bool
    eps: tuple[float, float]

    @property
    def groups(self) -> Sequence[tuple[int, int]]:
        return [(self.source.shape[1], 3)]

    def keys(self) -> tuple[Tensor, Tensor]:
        return self.source, self.target

    def normalise(self, weights: Tensor) -> PointProblem:
        source, target, fixed = batches.detach((self.source, self.target, weights))
        sums = dispatch.run(operations.MOMENTS, source, target, fixed[..., None])[:, 0]
        centers, outer, square = sums.split([6, 9, 1], -1)
        reach = torch.linalg.vector_norm(centers.view(-1, 2, 3), dim=-1)
        reach = (reach[:, 0] * self.eps[0] + reach[:, 1] * self.eps[1]) / max(self.eps)
        size, rounding = flats.size_of(square[:, 0] / 2, reach, max(self.eps))
        state = torch.nn.functional.pad(kabsch.rotation(outer), (0, 4))
        motion = concat(centers, poses.matrix(state)[:, :3, :3].flatten(1))
        errors = dispatch.run(operations.MISFITS, source, target, motion[:, None])[..., 0]
        misfit = (errors * fixed).sum(-1)

        if batches.is_differentiated((self, weights)):
            centers, outer, square = self._attach(sums, weights)
        frame = Frame(centers[:, :3], centers[:, 3:], size)
        area = size**2
        sums_of = Moments((outer / area[:, None]).view(-1, 3, 3), square[:, 0] / area)
        init, floor = frame.enter(self.init), rounding**2 / area
        return PointProblem(source, errors, fixed, frame, sums_of, state, misfit, init, floor)

    def _attach(self, sums: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same sums with their derivatives, from those about centres that are held fixed."""
        dtype, centers = self.source.dtype, sums[:, :6]
        inputs = self.source, self.target, weights.to(dtype), centers[:, None].to(dtype)
        total = torch.nn.functional.pad(sums[:, 6:], (6, 0))
        total = composites.attach_sum(operations.MOMENT_TERMS, total, *inputs)
        shifts, outer, square = total.split([6, 9, 1], -1)
        outer = outer - (shifts[:, 3:, None] * shifts[:, None, :3]).flatten(1)
        return centers + shifts, outer, square - shifts.square().sum(-1, keepdim=True)

    def adjustments(self) -> Sequence[Callable[[PointProblem, Tensor], PointProblem | None]]:
        return ()

    def sample(self, weights: Tensor) -> PointSample:
        index = ransac.Sampler().subset(weights > 0, ransac.SAMPLE)
        source, target, weights = (batches.take(x, index).double() for x in (*self[:2], weights))
        near = flats.nearer_half([[flats.Flat(Point, x, None)] for x in (source, target)], weights)
        problem = self._replace(source=source, target=target).normalise(near)
        size = problem.frame.size
        grids = [repeats.grid_variance(x, weights > 0, size) for x in (source, target)]
        floor = problem.floor * size**2 + grids[0] + grids[1]
        ranks = torch.full_like(weights, 3)
        return PointSample(source, target, weights, ranks, floor, self.init, self.search)

    def agreement(
        self, sample: PointSample, hypothesis: Tensor, weights: Tensor, gate: Gate
    ) -> Tensor:
        errors = self._errors(hypothesis)
        return gate(errors, torch.zeros_like(errors, dtype=torch.bool))

    def errors(self, problem: PointProblem, state: Tensor, weights: Tensor, gate: Gate) -> Tensor:
        return self._errors(problem.frame.leave(state))

    def _errors(self, motor: Tensor) -> Tensor:
        points = self.source.double(), self.target.double()
        return dispatch.run(operations.POINT_ERROR, motor[:, None], *points)
