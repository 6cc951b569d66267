"""The estimator of a camera."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...elements import Point
from ...formulas.residuals import LOST
from ...formulas.vectors import concat, norm
from ..core import batches, flats, implicit, inputs, poses, quadratic, ransac, repeats, uncertainty
from ..core.estimator import Curvature, Gate, Noise
from ..core.poses import Frame
from . import p3p, starts
from .reprojection import Reprojection, View

# From six points on, a pose that leaves a hundredth of the image's scatter across its narrow side
# has no rival but its mirror image.
_ENOUGH_POINTS = 6
_PLAIN = 0.01


class CameraProblem(NamedTuple):
    least_squares: Reprojection
    frame: Frame
    init: Tensor | None
    search: bool
    floor: Tensor
    closed_form: None = None

    def starts(self, stage: int, best: Tensor | None) -> Tensor | None:
        """The guess and P3P; then the mirror image; then, if in doubt, all round and its mirror."""
        problem = self.least_squares
        if best is not None:
            return starts.all_round(problem) if stage == 2 else starts.mirrored(problem, best)
        found = [] if self.init is None else [starts.in_front(problem, self.init[:, None])]
        if self.search and problem.view.counts[0]:
            found.append(starts.from_a_wide_triangle(problem))
        return (
            torch.cat(found, 1)
            if found
            else problem.weights.new_full((len(self.floor), 1, 8), torch.nan)
        )

    def is_settled(self, stage: int, best: Tensor, cost: Tensor) -> Tensor:
        if stage != 1:
            return torch.full_like(cost, stage == 3 or not self.search, dtype=torch.bool)
        view, weights = self.least_squares
        weights = batches.share(weights[:, : view.counts[0]])[..., None]
        away = view.pixels - weights.mT @ view.pixels
        (xx, xy), (_, yy) = ((weights * away).mT @ away).movedim(0, -1)
        narrow = (xx * yy - xy**2) / (xx + yy)  # within a factor of 2 of the least eigenvalue
        effective_count = 1 / weights.square().sum((1, 2))
        return (effective_count > _ENOUGH_POINTS - 0.5) & (cost < _PLAIN * narrow)

    def offset(self, state: Tensor, others: Tensor) -> Tensor:
        return poses.offset(state, others)

    def turn(self, states: Tensor) -> Tensor:
        return poses.turn(self.init, states)

    def curvature(self, state: Tensor, copies: Tensor) -> Curvature:
        problem = self.least_squares
        totals = problem.totals(state)
        parts = [part for part in copies.split(problem.view.counts, -1) if part.shape[1]]
        noise = [
            Noise(total[:, 0, 0], 2 * part.count_nonzero(-1).double(), total[:, 1:, 1:])
            for total, part in zip(totals, parts)
        ]
        if (copies > 1).any():
            merged, distinct = (
                problem._replace(weights=problem.weights * factors).totals(state)
                for factors in (copies**2, copies > 0)
            )
            noise = [
                uncertainty.with_copies(group, a[:, 1:, 1:], b[:, 0, 0])
                for group, a, b in zip(noise, merged, distinct)
            ]
        distance = norm(poses.translation(state)).clamp_min(1).expand(-1, 3)
        units = concat(torch.ones_like(distance), distance)
        return Curvature(torch.stack(totals).sum(0)[:, 1:, 1:], units, lambda _: noise)

    def slope(self, state: Tensor) -> Tensor:
        return self.least_squares.slope(state)

    def newton(self, state: Tensor) -> Callable[[Tensor], Tensor]:
        return implicit.dense_newton(implicit.hessian_rows(self, state, 6, 6), self.floor)

    def mean_error(self, state: Tensor) -> Tensor:
        """A segment has two ends, and each counts as a point does."""
        view, weights = self.least_squares
        of_points, of_segments = weights.split(view.counts, -1)
        weights = batches.share(concat(of_points, 2 * of_segments))
        return (weights * view.errors(state[:, None])[:, 0]).sum(-1)


class CameraSample(NamedTuple):
    view: View
    frame: Frame
    focal: Tensor
    weights: Tensor
    ranks: Tensor
    floor: Tensor
    init: Tensor | None
    search: bool
    minimal: int

    @property
    def counts(self) -> Sequence[int]:
        return self.view.counts

    def mismatched(self, partners: Sequence[Tensor]) -> "CameraSample":
        pixels, ends = map(batches.take, (self.view.pixels, self.view.ends), partners)
        return self._replace(view=self.view._replace(pixels=pixels, ends=ends))

    def hypotheses(self, sampler: ransac.Sampler, count: int) -> Tensor:
        view, usable = self.view, self.weights > 0
        points, segments = view.counts
        found = [] if self.init is None else [self.init[:, None]]
        if points:
            drawn = sampler.draw(usable[:, :points], count, 3)
            three = (batches.take(x, drawn) for x in (view.points, view.rays(view.pixels)))
            found.append(_without_empty_places(p3p.solve(*three).flatten(1, 2)))
        if segments:
            drawn = sampler.draw(usable, count, self.minimal)
            groups = starts.in_space(view)
            found.append(quadratic.solve_samples(groups, usable, drawn, starts.penalty))
        return torch.cat(found, 1)

    def errors(self, hypotheses: Tensor) -> Tensor:
        return _in_pixels(self.view, self.focal, hypotheses)


def _without_empty_places(states: Tensor) -> Tensor:
    """Most triples have two poses or none, and scoring takes most of the time."""
    is_missing = states[..., 0].isnan()
    most = max(1, int((~is_missing).sum(1).max()))
    return batches.take(states, is_missing.byte().argsort(dim=1, stable=True)[:, :most])


def _in_pixels(view: View, focal: Tensor, states: Tensor) -> Tensor:
    errors = view.errors(states)
    return torch.where(errors < LOST / 2, errors * focal[:, None, None] ** 2, torch.inf)


class Camera(NamedTuple):
    view: View
    focal: Tensor
    middle: Tensor  # the principal point, (B, 2)
    init: Tensor | None
    search: bool
    eps: tuple[float, float]  # of the scene and of the image

    @property
    def groups(self) -> Sequence[tuple[int, int]]:
        return [(count, 2) for count in self.view.counts if count]

    def keys(self) -> tuple[Tensor, Tensor]:
        _, points, pixels, segments, ends = self.view
        if not segments.shape[1]:
            return points, torch.nn.functional.pad(pixels.detach(), (0, 1))
        return repeats.as_keys((points, pixels), (segments.flatten(2), ends.flatten(2)))

    def _places(self) -> Tensor:
        return inputs.join([self.view.points, self.view.segments.mean(2)]).detach()

    def normalise(self, weights: Tensor) -> CameraProblem:
        view, places, fixed = self.view, self._places(), weights.detach()[:, None]
        center = (fixed @ places)[:, 0]
        square = (fixed @ (places - center[:, None]).square()).sum((1, 2))
        half_lengths = view.segments.detach().diff(dim=2)[:, :, 0] / 2
        square = square + (fixed[..., view.counts[0] :] @ half_lengths.square()).sum((1, 2))
        size, rounding = flats.size_of(square, norm(center)[:, 0], self.eps[0])
        frame = Frame(center, torch.zeros_like(center), size)
        # A pixel's coordinates are about as large as the principal point's, or a focal length.
        of_pixels = self.eps[1] * (1 + norm(self.middle)[:, 0] / self.focal).detach() / 4
        floor = (rounding / size) ** 2 + of_pixels**2
        problem = Reprojection(self._scaled(frame), weights)
        return CameraProblem(problem, frame, frame.enter(self.init), self.search, floor)

    def _scaled(self, frame: Frame) -> View:
        center, factor = frame.source[:, None], 1 / frame.size[:, None, None]
        points = (self.view.points - center) * factor
        segments = (self.view.segments - center[:, None]) * factor[:, None]
        return self.view._replace(points=points, segments=segments)

    def adjustments(self) -> Sequence[Callable[[CameraProblem, Tensor], CameraProblem | None]]:
        return ()

    def sample(self, weights: Tensor) -> CameraSample:
        lens, points, pixels, segments, ends = self.view
        parts = weights.split(self.view.counts, -1)
        first, second = ransac.subsets(parts)
        data = [batches.take(x, first) for x in (points, pixels)]
        data += [batches.take(x, second) for x in (segments, ends)]
        some = self._replace(view=View(lens, *data))
        weights = concat(batches.take(parts[0], first), batches.take(parts[1], second))
        problem = some.normalise(
            flats.nearer_half([[flats.Flat(Point, some._places(), None)]], weights)
        )
        seen = inputs.join([some.view.pixels, some.view.ends[:, :, 0]])
        seen = seen * self.focal[:, None, None] + self.middle[:, None]
        floor = problem.floor * self.focal**2 + repeats.grid_variance(seen, weights > 0, self.focal)
        # Four lines leave two residuals to spare, and so as a rule one answer.
        minimal = 4 if segments.shape[1] else 3
        view, ranks = problem.least_squares.view, torch.full_like(weights, 2)
        return CameraSample(
            view,
            problem.frame,
            self.focal,
            weights,
            ranks,
            floor,
            problem.init,
            self.search,
            minimal,
        )

    def agreement(
        self, sample: CameraSample, hypothesis: Tensor, weights: Tensor, gate: Gate
    ) -> Tensor:
        errors = _in_pixels(self._scaled(sample.frame), self.focal, hypothesis[:, None])[:, 0]
        return gate(errors, torch.zeros_like(errors, dtype=torch.bool))

    def errors(self, problem: CameraProblem, state: Tensor, weights: Tensor, gate: Gate) -> Tensor:
        return _in_pixels(problem.least_squares.view, self.focal, state[:, None])[:, 0]
