"""A pinhole camera's pose from points and segments: the data of ``fit_camera``."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...elements import Point
from ...formulas.residuals import LOST, size_of
from ...formulas.vectors import concat, norm
from .. import spatial, tensors
from ..read import Packed
from ..residuals import has_outliers
from ..results import Cause
from ..robust import Sampler
from ..solve import Linear
from ..spatial import Flat
from ..uncertainty import Verdict, count_copies, grid_variance
from .camera_search import ENOUGH_POINTS, camera_minima, in_space, p3p, penalty, without_padding
from .elements import solve_samples
from .pose import Frame, Group, Pose, attach_pose, best_pose, fingerprints, judge_pose
from .reprojection import Reprojection, View


class Camera(NamedTuple):
    """Points with their pixels, and segments with their ends. Either group may be empty.

    Pixels are about the principal point, in focal lengths. The first fields are as in ``Points``.
    """

    groups: tuple[Group[Tensor], ...]
    frame: Frame
    init: Tensor | None
    search: bool
    eps: tuple[float, float]
    lens: Tensor  # as in View
    focal: Tensor
    principal_point: Tensor  # (B, 2)

    @classmethod
    def of(cls, k: Tensor, packed: Packed, search: bool, eps: tuple[float, float]) -> "Camera":
        """The camera for intrinsics ``(B, 3, 3)`` whose last entry is 1."""
        ((xyz, pixels), (segments, ends)), principal = packed.pairs, k[:, :2, 2]
        focal = (k[:, :2, :2].square().sum((1, 2)) / 2).sqrt()
        scale = 1 / focal[:, None, None]
        lens = pad(k[:, :2, :2] * scale, (0, 1, 0, 1))
        lens = lens + torch.diag(k.new_tensor([0, 0, 1]))
        ends = (ends.unflatten(-1, (2, 2)) - principal[:, None, None]) * scale[:, None]
        groups = (
            Group(xyz, (pixels - principal[:, None]) * scale, 2, xyz.shape[1]),
            Group(segments.unflatten(-1, (2, 3)), ends, 2, segments.shape[1]),
        )
        return cls(groups, Frame.identity(k), packed.init, search, eps, lens, focal, principal)

    @property
    def minimal(self) -> int:
        """Four lines leave two residuals to spare, and so almost always have one solution."""
        return 4 if self.groups[1].length else 3

    def keys(self) -> tuple[Tensor, Tensor]:
        points, segments = self.groups
        if segments.length:
            return fingerprints(self.groups)
        return points.source, pad(points.target.detach(), (0, 1))

    def fit(self, weights: Tensor, start: Tensor | None = None) -> Pose:
        """The least-squares pose. A ``start`` near the answer makes P3P unnecessary."""
        weights = tensors.share(weights)
        counted, copies = count_copies(self.keys(), weights)
        frame, floor = self._frame(weights)
        attached = Reprojection(self.view(frame), weights)
        cost, init = tensors.detach(attached), frame.enter(self.init)
        start = None if start is None else frame.enter(self.frame.leave(start))

        def verdict_at(state: Tensor) -> Verdict:
            """A shift by the camera's distance counts as one radian."""
            distance = norm(spatial.translation(state)).clamp_min(1).expand(-1, 3)
            units = concat(torch.ones_like(distance), distance)
            return judge_pose(partial(cost.noise, state), copies, floor, units)

        minima = camera_minima(cost, init, start, self.search)
        best, verdict, causes = best_pose(cost, minima, verdict_at, init, floor)
        is_attached = tensors.is_differentiated(attached)
        state = attach_pose(attached.gradient, best, floor) if is_attached else best
        errors = attached.view.errors(state[:, None])[:, 0]

        def linearize(kept: Tensor) -> Linear[Tensor]:
            return Reprojection(cost.view, kept).linearize(best)

        if start is None:
            data = errors.detach(), cost.weights, copies > 0
            causes[Cause.OUTLIERS] = has_outliers(*data, verdict, linearize)
        # A segment has two ends, and each counts as much as a point.
        of_points, of_segments = weights.split(cost.view.counts, -1)
        shares = tensors.share(concat(of_points, 2 * of_segments))
        mean_error = (shares * errors).sum(-1) * self.focal**2
        return Pose(frame, state, mean_error, verdict, counted, causes)

    def _positions(self) -> Tensor:
        points, segments = (group.source.detach() for group in self.groups)
        return torch.cat([points, segments.mean(2)], 1) if segments.shape[1] else points

    def view(self, frame: Frame) -> View:
        (points, pixels, _, _), (segments, ends, _, _) = self.groups
        center, factor = frame.source[:, None], 1 / frame.size[:, None, None]
        if segments.shape[1]:
            segments = (segments - center[:, None]) * factor[:, None]
        return View(self.lens, (points - center) * factor, pixels, segments, ends)

    def _frame(self, weights: Tensor) -> tuple[Frame, Tensor]:
        """The frame, and the cost of rounding."""
        positions, weights = self._positions(), weights.detach()[:, None]
        center = (weights @ positions)[:, 0]
        square = (weights @ (positions - center[:, None]).square()).sum((1, 2))
        if self.groups[1].length:
            half_lengths = self.groups[1].source.detach().diff(dim=2)[:, :, 0] / 2
            square = square + (weights[..., self.groups[0].length :] @ half_lengths.square()).sum(
                (1, 2)
            )
        size, rounding = size_of(square, center.norm(dim=-1), self.eps[0])
        # A pixel's coordinates are about as large as the principal point's, or a focal length.
        largest = 1 + (self.principal_point.norm(dim=-1) / self.focal).detach()
        floor = (rounding / size) ** 2 + (self.eps[1] / 4 * largest) ** 2
        return Frame(center, torch.zeros_like(center), size), floor

    def polish(self, state: Tensor, inliers: Tensor) -> Tensor:
        """A pose from three pixels is rough, so it is refined on its inliers (Chum et al. 2003)."""
        cost = Reprojection(self.view(self.frame), tensors.share(inliers))
        linear = cost.linearize(state)
        moved = cost.move(state, linear.solve(torch.zeros_like(linear.cost)))
        return tensors.where(inliers.count_nonzero(1) > ENOUGH_POINTS, moved, state)

    def sample_frame(self, weights: Tensor) -> tuple[Frame, Tensor]:
        near = spatial.nearer_half([[Flat(Point, self._positions(), None)]], weights)
        frame, floor = self._frame(near)
        pixels = torch.cat([self.groups[0].target, self.groups[1].target[:, :, 0]], 1)
        pixels = pixels * self.focal[:, None, None] + self.principal_point[:, None]
        return frame, floor * self.focal**2 + grid_variance(pixels, weights > 0, self.focal)

    def hypotheses(self, usable: Tensor, sampler: Sampler, count: int) -> Tensor:
        view, found = self.view(self.frame), []
        points, segments = view.counts
        if points:
            drawn = sampler.draw(usable[:, :points], count, 3)
            three = (tensors.take(x, drawn) for x in (view.points, view.rays(view.pixels)))
            found.append(without_padding(p3p(*three).flatten(1, 2)))
        if segments:
            drawn = sampler.draw(usable, count, self.minimal)
            groups = in_space(view)
            found.append(solve_samples(groups, usable, drawn, penalty))
        return torch.cat(found, 1)

    def errors(self, states: Tensor) -> Tensor:
        errors = self.view(self.frame).errors(states)
        # threshold replaces small values, so the errors are negated to make the lost ones infinite.
        negated = torch.threshold_(errors.neg_(), -LOST / 2, -torch.inf)
        return negated.mul_(-(self.focal[:, None, None] ** 2))
