"""The pose problem of a pinhole camera, and its estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from typing_extensions import Self

from ...elements import Point
from ...formulas.residuals import LOST
from ...formulas.vectors import concat, norm
from ..solver import batches, flats, inputs, motors, repeats
from ..solver.flats import Flat
from ..solver.sampler import Sampler
from . import camera_starts, p3p, quadratic
from .correspondences import Correspondences, PoseSample
from .problem import Frame, PoseProblem, Terms
from .reprojection import Reprojection, View

# With six points or more, a pose whose cost is a hundredth of the pixels' variance in their
# narrowest direction has no competing minimum other than its mirror image.
_ENOUGH_POINTS = 6
_SMALL_COST = 0.01


@dataclass(frozen=True, kw_only=True)
class CameraProblem(PoseProblem):
    least_squares: Reprojection
    focal: Tensor
    start: Tensor | None  # a state near the answer, which makes P3P unnecessary

    def starts(self, stage: int, best: Tensor | None) -> Tensor | None:
        """The stages are: the guess and P3P; the mirror image; all orientations; their mirror."""
        problem = self.least_squares
        if stage == 2:
            return camera_starts.from_all_orientations(problem)
        if best is not None:
            return camera_starts.mirrored(problem, best)
        found = [] if self.init is None else [camera_starts.in_front(problem, self.init[:, None])]
        if self.start is not None:
            found.append(self.start[:, None])
        elif self.search and problem.view.counts[0]:
            found.append(camera_starts.from_a_wide_triangle(problem))
        return torch.cat(found or [self.floor.new_full((len(self.floor), 1, 8), torch.nan)], 1)

    def is_settled(self, stage: int, best: Tensor, cost: Tensor) -> Tensor:
        if stage != 1:
            return torch.full_like(cost, stage == 3 or not self.search, dtype=torch.bool)
        view = self.least_squares.view
        weights = batches.share(self.least_squares.weights[:, : view.counts[0]])[..., None]
        away = view.pixels - weights.mT @ view.pixels
        (xx, xy), (_, yy) = ((weights * away).mT @ away).movedim(0, -1)
        narrow = (xx * yy - xy**2) / (xx + yy)  # within a factor of 2 of the least eigenvalue
        effective_count = 1 / weights.square().sum((1, 2))
        return (effective_count > _ENOUGH_POINTS - 0.5) & (cost < _SMALL_COST * narrow)

    def terms(self, state: Tensor, factors: Tensor | None = None) -> Sequence[Terms]:
        view, weights = self.least_squares.view, self.least_squares.weights
        totals = Reprojection(view, weights if factors is None else weights * factors).totals(state)
        both = slice(view.counts[0]), slice(view.counts[0], None)
        present = [data for data, count in zip(both, view.counts) if count]
        return [Terms(x[:, 0, 0], x[:, 1:, 1:], data, 2) for x, data in zip(totals, present)]

    def units(self, state: Tensor) -> Tensor:
        """A shift by the camera's distance counts as one radian."""
        distance = norm(motors.translation(state)).clamp_min(1).expand(-1, 3)
        return concat(torch.ones_like(distance), distance)

    def mean_error(self, state: Tensor) -> Tensor:
        """A segment has two ends, and each counts as much as a point."""
        view = self.least_squares.view
        of_points, of_segments = self.least_squares.weights.split(view.counts, -1)
        weights = batches.share(concat(of_points, 2 * of_segments))
        return (weights * view.errors(state[:, None])[:, 0]).sum(-1) * self.focal**2


@dataclass(frozen=True)
class Camera(Correspondences[CameraProblem, Tensor]):
    """Two groups, either of which may be empty: points and pixels, and segments and their ends."""

    lens: Tensor  # as in View
    focal: Tensor
    principal_point: Tensor  # (B, 2)
    start: Tensor | None = None  # a motor near the answer

    @property
    def minimal(self) -> int:
        """Four lines leave two residuals to spare, and so almost always have one solution."""
        return 4 if self.data[1].length else 3

    def keys(self) -> tuple[Tensor, Tensor]:
        (points, pixels, _), segments = self.data
        if segments.length:
            return super().keys()
        return points, torch.nn.functional.pad(pixels.detach(), (0, 1))

    def _positions(self) -> Tensor:
        points, segments = (group.source.detach() for group in self.data)
        return inputs.join([points, segments.mean(2)]) if segments.shape[1] else points

    def _view(self, frame: Frame) -> View:
        (points, pixels, _), (segments, ends, _) = self.data
        center, factor = frame.source[:, None], 1 / frame.size[:, None, None]
        if segments.shape[1]:
            segments = (segments - center[:, None]) * factor[:, None]
        return View(self.lens, (points - center) * factor, pixels, segments, ends)

    def _frame(self, weights: Tensor) -> tuple[Frame, Tensor]:
        """The frame, and the cost of rounding."""
        positions, weights = self._positions(), weights.detach()[:, None]
        center = (weights @ positions)[:, 0]
        square = (weights @ (positions - center[:, None]).square()).sum((1, 2))
        if self.data[1].length:
            half_lengths = self.data[1].source.detach().diff(dim=2)[:, :, 0] / 2
            square = square + (self.split(weights)[1] @ half_lengths.square()).sum((1, 2))
        size, rounding = flats.size_of(square, center.norm(dim=-1), self.eps[0])
        # A pixel's coordinates are about as large as the principal point's, or a focal length.
        largest = 1 + (self.principal_point.norm(dim=-1) / self.focal).detach()
        floor = (rounding / size) ** 2 + (self.eps[1] / 4 * largest) ** 2
        return Frame(center, torch.zeros_like(center), size), floor

    def normalise(self, weights: Tensor) -> CameraProblem:
        frame, floor = self._frame(weights)
        return CameraProblem(
            least_squares=Reprojection(self._view(frame), weights),
            floor=floor,
            init=frame.enter(self.init),
            frame=frame,
            search=self.search,
            focal=self.focal,
            start=frame.enter(self.start),
        )

    def near(self, owner: PoseProblem | PoseSample, state: Tensor) -> Self:
        return replace(self, start=owner.frame.leave(state))

    def polish(self, frame: Frame, state: Tensor, inliers: Tensor) -> Tensor:
        """A pose from three pixels is rough, so it is refined on its inliers (Chum et al. 2003)."""
        cost = Reprojection(self._view(frame), batches.share(inliers))
        linear = cost.linearize(state)
        moved = cost.move(state, cost.solve(linear, torch.zeros_like(linear.cost)))
        return batches.where(inliers.count_nonzero(1) > _ENOUGH_POINTS, moved, state)

    def sample_frame(self, weights: Tensor) -> tuple[Frame, Tensor]:
        near = flats.nearer_half([[Flat(Point, self._positions(), None)]], weights)
        frame, floor = self._frame(near)
        pixels = inputs.join([self.data[0].target, self.data[1].target[:, :, 0]])
        pixels = pixels * self.focal[:, None, None] + self.principal_point[:, None]
        return frame, floor * self.focal**2 + repeats.grid_variance(pixels, weights > 0, self.focal)

    def hypotheses(self, frame: Frame, usable: Tensor, sampler: Sampler, count: int) -> Tensor:
        view, found = self._view(frame), []
        points, segments = view.counts
        if points:
            drawn = sampler.draw(usable[:, :points], count, 3)
            three = (batches.take(x, drawn) for x in (view.points, view.rays(view.pixels)))
            found.append(_without_padding(p3p.solve(*three).flatten(1, 2)))
        if segments:
            drawn = sampler.draw(usable, count, self.minimal)
            groups = camera_starts.in_space(view)
            found.append(quadratic.solve_samples(groups, usable, drawn, camera_starts.penalty))
        return torch.cat(found, 1)

    def errors_in(self, frame: Frame, states: Tensor) -> Tensor:
        errors = self._view(frame).errors(states)
        # threshold replaces small values, so the errors are negated to make the lost ones infinite.
        negated = torch.threshold_(errors.neg_(), -LOST / 2, -torch.inf)
        return negated.mul_(-(self.focal[:, None, None] ** 2))


def _without_padding(states: Tensor) -> Tensor:
    """Most triples have two poses or none, and scoring the missing ones would waste time."""
    is_missing = states[..., 0].isnan()
    most = max(1, int((~is_missing).sum(1).max()))
    return batches.take(states, is_missing.byte().argsort(dim=1, stable=True)[:, :most])
