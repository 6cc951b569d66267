"""A pinhole camera's pose from points and segments: the data of ``fit_camera``."""

import math
from typing import NamedTuple

import torch
from numpy.random import RandomState
from torch import Tensor
from torch.nn.functional import pad

from ...elements import Point
from ...formulas.residuals import size_of
from ...formulas.vectors import concat, norm
from .. import spatial, tensors
from ..results import Cause
from ..robust import draw
from ..solve import Linear
from ..spatial import Flat
from ..uncertainty import grid_variance, has_outliers, key_of
from .elements import solve_samples
from .pose import Frame, Group, Pose, attach_pose, best_pose
from .reprojection import ENOUGH_POINTS, Scene, camera_minima, corners, in_space, p3p


class Camera(NamedTuple):
    """Points with their pixels, and segments with their ends. Either group may be empty.

    Pixels are about the principal point, in focal lengths. The first fields are as in ``Points``.
    """

    groups: tuple[Group[Tensor], ...]
    frame: Frame
    init: Tensor | None
    search: bool
    eps: tuple[float, float]
    lens: Tensor  # as in Scene
    focal: Tensor
    principal_point: Tensor  # (B, 2)

    @classmethod
    def of(
        cls,
        k: Tensor,
        pairs: list[tuple[Tensor, Tensor]],
        init: Tensor | None,
        search: bool,
        eps: tuple[float, float],
    ) -> "Camera":
        """The camera for intrinsics ``(B, 3, 3)`` whose last entry is 1."""
        ((xyz, pixels), (segments, ends)), principal = pairs, k[:, :2, 2]
        focal = (k[:, :2, :2].square().sum((1, 2)) / 2).sqrt()
        scale = 1 / focal[:, None, None]
        lens = pad(k[:, :2, :2] * scale, (0, 1, 0, 1))
        lens = lens + torch.diag(k.new_tensor([0, 0, 1]))
        ends = (ends.unflatten(-1, (2, 2)) - principal[:, None, None]) * scale[:, None]
        groups = (
            Group(xyz, (pixels - principal[:, None]) * scale, 2, xyz.shape[1]),
            Group(segments.unflatten(-1, (2, 3)), ends, 2, segments.shape[1]),
        )
        return cls(groups, Frame.identity(k), init, search, eps, lens, focal, principal)

    @property
    def minimal(self) -> int:
        """Four lines leave two residuals to spare, and so almost always have one solution."""
        return 4 if self.groups[1].length else 3

    def keys(self) -> tuple[Tensor, Tensor]:
        (points, pixels, _, _), (segments, ends, _, _) = self.groups
        image = torch.cat([pixels, key_of(ends.unbind(2))], 1)
        return torch.cat([points, key_of(segments.unbind(2))], 1), pad(image, (0, 1))

    def fit(self, weights: Tensor, copies: Tensor, start: Tensor | None = None) -> Pose:
        """The least-squares pose. A ``start`` near the answer makes P3P unnecessary."""
        weights = tensors.share(weights)
        frame, floor = self._frame(weights)
        attached = self.scene(frame, weights)
        scene, init = tensors.detach(attached), frame.enter(self.init)
        start = None if start is None else frame.enter(self.frame.leave(start))
        minima = camera_minima(scene, init, start, self.search)
        best, verdict, causes = best_pose(
            scene, minima, scene.noise, copies, init, floor, _step_units
        )
        is_attached = tensors.is_differentiated(attached)
        state = attach_pose(attached.gradient, best, floor) if is_attached else best
        errors = attached.errors(state[:, None])[:, 0]

        def linearize(kept: Tensor) -> Linear[Tensor]:
            return scene._replace(weights=kept).linearize(best)

        if start is None:
            data = errors.detach(), scene.weights, copies > 0
            causes[Cause.OUTLIERS] = has_outliers(*data, verdict, linearize)
        # A segment has two ends, and each counts as much as a point.
        of_points, of_segments = weights.split(scene.counts, -1)
        shares = tensors.share(concat(of_points, 2 * of_segments))
        return Pose(frame, state, (shares * errors).sum(-1) * self.focal**2, verdict, causes)

    def scene(self, frame: Frame, weights: Tensor | None = None) -> Scene:
        """The data in the frame's coordinates. The Scene's ``errors`` need no ``weights``."""
        (points, pixels, _, _), (segments, ends, _, _) = self.groups
        center, factor = frame.source[:, None], 1 / frame.size[:, None, None]
        if segments.shape[1]:
            segments = (segments - center[:, None]) * factor[:, None]
        weights = torch.ones_like(factor[:, 0]) if weights is None else weights
        return Scene(self.lens, (points - center) * factor, pixels, segments, ends, weights)

    def _frame(self, weights: Tensor) -> tuple[Frame, Tensor]:
        """The frame, and the cost of rounding."""
        points, segments = self.groups
        positions, weights = tensors.detach(corners(points.source, segments.source, weights))
        center = (weights[:, None] @ positions)[:, 0]
        square = (weights[:, None] @ (positions - center[:, None]).square()).sum((1, 2))
        size, rounding = size_of(square, center.norm(dim=-1), self.eps[0])
        # A pixel's coordinates are about as large as the principal point's, or a focal length.
        largest = 1 + (self.principal_point.norm(dim=-1) / self.focal).detach()
        floor = (rounding / size) ** 2 + (self.eps[1] / 4 * largest) ** 2
        return Frame(center, torch.zeros_like(center), size), floor

    def polish(self, state: Tensor, inliers: Tensor) -> Tensor:
        """A pose from three pixels is rough, so it is refined on its inliers (Chum et al. 2003)."""
        linear = self.scene(self.frame, tensors.share(inliers)).linearize(state)
        moved = spatial.move(state, linear.solve(torch.zeros_like(linear.cost)))
        return tensors.where(inliers.count_nonzero(1) > ENOUGH_POINTS, moved, state)

    def sample_frame(self, weights: Tensor) -> tuple[Frame, Tensor]:
        positions = torch.cat([self.groups[0].source, self.groups[1].source.mean(2)], 1)
        frame, floor = self._frame(spatial.nearer_half([[Flat(Point, positions, None)]], weights))
        pixels = torch.cat([self.groups[0].target, self.groups[1].target[:, :, 0]], 1)
        pixels = pixels * self.focal[:, None, None] + self.principal_point[:, None]
        return frame, floor * self.focal**2 + grid_variance(pixels, weights > 0, self.focal)

    def hypotheses(self, usable: Tensor, generator: RandomState, count: int) -> Tensor:
        scene, found = self.scene(self.frame), []
        points, segments = scene.counts
        if points:
            drawn = draw(usable[:, :points], count, 3, generator)
            three = (tensors.take(x, drawn) for x in (scene.points, scene.rays(scene.pixels)))
            found.append(_without_padding(p3p(*three).flatten(1, 2)))
        if segments:
            drawn = draw(usable, count, self.minimal, generator)
            found.append(solve_samples(in_space(scene), usable, drawn, is_camera=True))
        return torch.cat(found, 1)

    def errors(self, states: Tensor) -> Tensor:
        return self.scene(self.frame).errors(states, math.inf).mul_(self.focal[:, None, None] ** 2)


def _without_padding(states: Tensor) -> Tensor:
    """Most triples have two poses or none, and scoring the missing ones would waste time."""
    is_missing = states[..., 0].isnan()
    most = max(1, int((~is_missing).sum(1).max()))
    return tensors.take(states, is_missing.byte().argsort(dim=1, stable=True)[:, :most])


def _step_units(state: Tensor) -> Tensor:
    """A shift by the camera's distance counts as one radian."""
    distance = norm(spatial.translation(state)).clamp_min(1).expand(-1, 3)
    return concat(torch.ones_like(distance), distance)
