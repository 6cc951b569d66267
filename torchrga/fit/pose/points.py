"""Points onto points, which has a closed form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...elements import Point
from ...formulas.vectors import concat, cross, identity
from ...kernel import composites, dispatch, operations
from ..solver import batches, flats, implicit, motors, repeats
from ..solver.flats import Flat
from ..solver.least_squares import Linear
from ..solver.sampler import Sampler
from . import kabsch
from .correspondences import Correspondences
from .problem import Frame, PoseCost, PoseProblem, Terms

# A smaller cost, relative to the data's size, loses too many digits when it comes from the moments.
_SMALL_COST = 1e-5


@dataclass(frozen=True)
class Moments(PoseCost):
    """The cost of a rotation about the centres, from sums over the data."""

    outer: Tensor  # Σ w q pᵀ, (B, 9)
    square: Tensor  # Σ w (|p|² + |q|²)

    def linearize(self, state: Tensor) -> Linear:
        found = dispatch.run(operations.POINT_TERMS, state, self.outer)
        cost, gradient, hessian = found.split_with_sizes((1, 6, 36), -1)
        return Linear(self.square + cost[:, 0], gradient, (hessian.view(-1, 6, 6),))


@dataclass(frozen=True, kw_only=True)
class PointProblem(PoseProblem):
    least_squares: Moments
    closed_form: Tensor
    source: Tensor
    target: Tensor
    weights: Tensor
    misfit: Tensor  # the weighted mean of the errors at the closed form
    hessian: Tensor  # the true one, at the closed form

    def starts(self, stage: int, best: Tensor | None) -> Tensor | None:
        return self.closed_form[:, None]

    def terms(self, state: Tensor, factors: Tensor | None = None) -> Sequence[Terms]:
        area = self.frame.size**2
        if factors is None:
            return [Terms(self.misfit / area, self.hessian, slice(None), 3)]
        p = (self.source - self.frame.source[:, None]) / self.frame.size[:, None, None]
        whole, weights = identity(3, p).expand(*p.shape, 3), self.weights * factors
        jacobian = concat(cross(p[..., None, :], whole), whole)  # (−[p], I)
        hessian = (jacobian * weights[..., None, None]).flatten(1, 2).mT @ jacobian.flatten(1, 2)
        errors = _errors(self.source, self.target, concat(*self.frame[:2]), state)
        return [Terms((weights * errors).sum(-1) / area, hessian, slice(None), 3)]

    def newton(self, state: Tensor) -> Callable[[Tensor], Tensor]:
        return implicit.dense_newton(self.hessian, self.floor)

    def mean_error(self, state: Tensor) -> Tensor:
        if not batches.is_differentiated(self.least_squares):
            return self.misfit
        cost = self.least_squares.linearize(state).cost * self.frame.size**2
        return self.misfit + (cost - cost.detach())


@dataclass(frozen=True)
class Points(Correspondences[PointProblem, Tensor]):
    """One group of points ``(B, N, 3)``. They may be in float32, and are not copied."""

    def keys(self) -> tuple[Tensor, Tensor]:
        return self.data[0].source, self.data[0].target

    def normalise(self, weights: Tensor) -> PointProblem:
        source, target, constant = batches.detach((*self.keys(), weights))
        sums = dispatch.run(operations.MOMENTS, source, target, constant[..., None])[:, 0]
        centers, outer, square = sums.split_with_sizes((6, 9, 1), -1)
        reach = torch.linalg.vector_norm(centers.view(-1, 2, 3), dim=-1)
        reach = reach @ reach.new_tensor([eps / max(self.eps) for eps in self.eps])
        size, rounding = flats.size_of(square[:, 0] / 2, reach, max(self.eps))
        state, area = kabsch.rotation(outer), size**2
        moments = Moments(outer / area[:, None], square[:, 0] / area)
        cost, _, (hessian,) = moments.linearize(state)
        misfit = cost * area
        if (cost < _SMALL_COST).any():
            misfit = torch.linalg.vecdot(_errors(source, target, centers, state), constant)

        if batches.is_differentiated((*self.keys(), weights)):
            centers, outer, square = self._attach(sums, weights)
            moments = Moments(outer / area[:, None], square[:, 0] / area)
        frame = Frame(centers[:, :3], centers[:, 3:], size)
        return PointProblem(
            least_squares=moments,
            floor=rounding**2 / area,
            init=frame.enter(self.init),
            closed_form=state,
            frame=frame,
            search=self.search,
            source=source,
            target=target,
            weights=constant,
            misfit=misfit,
            hessian=hessian,
        )

    def _attach(self, sums: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same sums with their derivatives, computed about centres that are held constant."""
        (source, target), centers = self.keys(), sums[:, :6]
        inputs = source, target, weights.to(source.dtype), centers[:, None].to(source.dtype)
        total = torch.nn.functional.pad(sums[:, 6:], (6, 0))
        total = composites.attach_sum(operations.MOMENT_TERMS, total, *inputs)
        shifts, outer, square = total.split([6, 9, 1], -1)
        outer = outer - (shifts[:, 3:, None] * shifts[:, None, :3]).flatten(1)
        return centers + shifts, outer, square - shifts.square().sum(-1, keepdim=True)

    def sample_frame(self, weights: Tensor) -> tuple[Frame, Tensor]:
        """Hypotheses are in the user's coordinates, so this frame is the identity."""
        near = flats.nearer_half([[Flat(Point, x, None)] for x in self.keys()], weights)
        problem = self.normalise(near)
        size, origin = problem.frame.size, torch.zeros_like(problem.frame.source)
        points = problem.source, self.data[0].target
        first, second = (repeats.grid_variance(x, weights > 0, size) for x in points)
        floor = problem.floor * size**2 + first + second
        return Frame(origin, origin, torch.ones_like(size)), floor

    def hypotheses(self, frame: Frame, usable: Tensor, sampler: Sampler, count: int) -> Tensor:
        drawn = sampler.draw(usable, count, self.minimal)
        return kabsch.align(*(batches.take(x, drawn) for x in self.keys()))

    def errors_in(self, frame: Frame, states: Tensor) -> Tensor:
        source, target = (x.double()[:, None] for x in self.keys())
        return dispatch.run(operations.POINT_ERROR, frame.leave(states)[:, :, None], source, target)


def _errors(source: Tensor, target: Tensor, centers: Tensor, state: Tensor) -> Tensor:
    """``(B, N)``, after a rotation about both centres ``(B, 6)``."""
    motion = concat(centers, motors.matrix(state)[:, :3, :3].flatten(1))
    return dispatch.run(operations.MISFITS, source, target, motion[:, None])[..., 0]
