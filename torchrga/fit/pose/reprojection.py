"""The reprojection error of points and segments, in pixels divided by the focal length."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.incidence import homogeneous
from ...formulas.residuals import LOST
from ...formulas.vectors import concat, cross, dot, root, unit
from ...kernel import dispatch, operations
from ..solver import inputs, motors
from ..solver.least_squares import Linear
from ..solver.tolerances import TINY
from .problem import PoseCost


class View(NamedTuple):
    """The scene and its image. There may be no points, or no segments."""

    lens: Tensor  # (B, 3, 3): the intrinsics, without the principal point and the focal length
    points: Tensor  # (B, N, 3)
    pixels: Tensor  # (B, N, 2)
    segments: Tensor  # (B, M, 2, 3)
    ends: Tensor  # (B, M, 2, 2), in the image

    @property
    def counts(self) -> list[int]:
        return [self.points.shape[1], self.segments.shape[1]]

    def rays(self, pixels: Tensor) -> Tensor:
        """The unit directions ``(B, n, 3)`` in the camera's frame, of pixels ``(B, n, 2)``."""
        return unit(homogeneous(pixels) @ torch.linalg.inv(self.lens).mT)

    def matrices(self, states: Tensor) -> Tensor:
        """From the scene to homogeneous pixels, ``(B, K, 3, 4)``, for states ``(B, K, 8)``."""
        return self.lens[:, None] @ motors.matrix(states)[..., :3, :]

    def depths(self, states: Tensor) -> Tensor:
        """``(B, K, N + M)``. A segment is in front of the camera if either of its ends is."""
        row = motors.matrix(states)[..., 2, :]
        ends = (row @ homogeneous(self.segments).flatten(1, 2).mT).unflatten(-1, (-1, 2))
        return concat(row @ homogeneous(self.points).mT, ends.amax(-1))

    def errors(self, states: Tensor) -> Tensor:
        """``(B, K, N + M)``. The error of a segment is the mean over its two ends."""
        matrices = self.matrices(states)
        data = self.points[:, None], self.pixels[:, None]
        errors = dispatch.run(operations.REPROJECTION_ERROR, matrices.flatten(2)[:, :, None], *data)
        if not self.segments.shape[1]:
            return errors
        return concat(errors, self.segment_rows(matrices, False).square().mean((-2, -1)))

    def segment_rows(self, matrices: Tensor, with_jacobian: bool = True) -> Tensor:
        """``(B, K, M, 2, 7)``: each observed end's distance from the line, and its Jacobian.

        The images a and b of the segment's ends span the line l = a × b, and the residual is
        end · l / |l_xy|. If g is its gradient by l, those by a and b are b × g and g × a.
        """
        corners = self.segments[:, None]
        images = (homogeneous(self.segments).flatten(1, 2)[:, None] @ matrices.mT).unflatten(
            2, (-1, 2)
        )
        a, b = images.split(1, -2)
        line, ends = cross(a, b), homogeneous(self.ends)[:, None]
        length = root(dot(line[..., :2], line[..., :2])).clamp_min(TINY**0.5)
        residuals = dot(ends, line) / length
        is_in_front = images[..., 2:].amax(-2, keepdim=True) > 0
        is_kept = is_in_front & (residuals.square().sum(-2, keepdim=True) < LOST)
        kept = torch.where(is_kept, residuals, (LOST / 2) ** 0.5)
        if not with_jacobian:
            return kept
        normal = torch.nn.functional.pad(line[..., :2] / length, (0, 1))
        g = torch.where(is_kept, (ends - kept * normal) / length, 0.0)
        back = matrices[:, :, None, :, :3]
        first, second = cross(b, g) @ back, cross(g, a) @ back
        angular = cross(corners[..., :1, :], first) + cross(corners[..., 1:, :], second)
        return concat(kept, angular, first + second)


@dataclass(frozen=True)
class Reprojection(PoseCost):
    view: View
    weights: Tensor  # (B, N + M)

    def totals(self, state: Tensor) -> list[Tensor]:
        """(e, J)ᵀ W (e, J) ``(B, 7, 7)``, of the points and of the segments if there are any."""
        view, matrices = self.view, self.view.matrices(state[:, None])
        of_points, of_segments = self.weights.split(view.counts, -1)
        found = []
        if of_points.shape[1]:
            data = matrices.flatten(2), view.points, view.pixels, of_points.sqrt()
            rows = dispatch.run(operations.REPROJECTION_ROWS, *data)
            found.append(rows.reshape(len(rows), 2 * rows.shape[1], 7))
        if of_segments.shape[1]:
            rows = view.segment_rows(matrices)[:, 0] * of_segments.sqrt()[..., None, None]
            found.append(rows.flatten(1, 2))
        return [rows.mT @ rows for rows in found]

    def linearize(self, state: Tensor) -> Linear:
        total, *others = self.totals(state)
        total = sum(others, total)
        return Linear(total[:, 0, 0], total[:, 0, 1:], (total[:, 1:, 1:],))

    def gradient(self, state: Tensor) -> Tensor:
        view, matrices = self.view, self.view.matrices(state[:, None])
        of_points, of_segments = self.weights.split(view.counts, -1)
        data = matrices.flatten(2), view.points, view.pixels, of_points
        parts = [dispatch.run(operations.REPROJECTION_GRADIENT, *data)]
        if of_segments.shape[1]:
            rows = view.segment_rows(matrices)[:, 0]
            parts.append(of_segments[..., None] * (rows[..., :1] * rows[..., 1:]).sum(-2))
        return inputs.join(parts).sum(1)
