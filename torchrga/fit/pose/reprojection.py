"""The cost of a pinhole camera's pose: the reprojection errors of points and segments."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.incidence import homogeneous
from ...formulas.registration import residual_sums
from ...formulas.residuals import segment_rows
from ...formulas.vectors import concat, unit
from ...kernel import dispatch, operations
from .. import spatial, tensors
from ..solve import Linear
from ..uncertainty import Noise
from .pose import Evidence


class Scene(NamedTuple):
    """Points, segments and their image. Errors are in pixels divided by the focal length."""

    lens: Tensor  # (B, 3, 3): the intrinsics, without the principal point and the focal length
    points: Tensor  # (B, N, 3)
    pixels: Tensor  # (B, N, 2)
    segments: Tensor  # (B, M, 2, 3)
    ends: Tensor  # (B, M, 2, 2), in the image
    weights: Tensor  # (B, N + M)

    @property
    def counts(self) -> list[int]:
        return [self.points.shape[1], self.segments.shape[1]]

    def rays(self, pixels: Tensor) -> Tensor:
        """The unit directions ``(B, n, 3)`` in the camera's frame, of pixels ``(B, n, 2)``."""
        return unit(homogeneous(pixels) @ torch.linalg.inv(self.lens).mT)

    def matrices(self, states: Tensor) -> Tensor:
        """From the scene to homogeneous pixels, ``(B, K, 3, 4)``, for states ``(B, K, 8)``."""
        # The states lie side by side, since one product is far quicker than one for each state.
        rows = spatial.matrix(states)[..., :3, :].transpose(1, 2)
        return (self.lens @ rows.flatten(2)).view(rows.shape).transpose(1, 2)

    def depths(self, states: Tensor) -> Tensor:
        """``(B, K, N + M)``. A segment is in front of the camera if either of its ends is."""
        row = spatial.matrix(states)[..., 2, :]
        ends = (row @ homogeneous(self.segments).flatten(1, 2).mT).unflatten(-1, (-1, 2))
        return concat(row @ homogeneous(self.points).mT, ends.amax(-1))

    def errors(self, states: Tensor) -> Tensor:
        """``(B, K, N + M)``. The error of a segment is the mean over its two ends."""
        matrices = self.matrices(states)
        data = self.points[:, None], self.pixels[:, None]
        errors = dispatch.run(operations.REPROJECTION_ERROR, matrices.flatten(2)[:, :, None], *data)
        if not self.segments.shape[1]:
            return errors
        residuals = segment_rows(matrices, self.segments, self.ends, with_jacobian=False)
        return concat(errors, residuals.square().mean((-2, -1)))

    def costs(self, states: Tensor) -> Tensor:
        """``(B, K)``, and infinite for a state of NaN."""
        costs = (self.errors(states) @ self.weights[..., None])[..., 0]
        return costs.masked_fill(states[..., 0].isnan(), torch.inf)

    def rows(self, state: Tensor) -> list[Tensor]:
        """√w (e, J) ``(B, n, 2, 7)``, of the points and of the segments, where there are any."""
        matrices = self.matrices(state[:, None])
        factors = tensors.unexpanded(self.weights).sqrt().expand_as(self.weights)
        of_points, of_segments = factors.split(self.counts, -1)
        found = []
        if of_points.shape[1]:
            data = matrices.flatten(2), self.points, self.pixels, of_points
            found.append(dispatch.run(operations.REPROJECTION_ROWS, *data).unflatten(-1, (2, 7)))
        if of_segments.shape[1]:
            rows = segment_rows(matrices, self.segments, self.ends)[:, 0]
            found.append(rows * of_segments[..., None, None])
        return found

    def linearize(self, state: Tensor) -> Linear[Tensor]:
        return _linear(tensors.concatenate(self.rows(state), 1))

    def move(self, state: Tensor, step: Tensor) -> Tensor:
        return spatial.move(state, step)

    def noise(self, state: Tensor, distinct: Tensor, factors: Tensor | None) -> list[Evidence]:
        """For the points and for the segments, with the weights times ``factors``."""
        cost = self if factors is None else self._replace(weights=self.weights * factors)
        parts, found = [x for x in distinct.split(self.counts, -1) if x.shape[1]], []
        for rows, part in zip(cost.rows(state), parts):
            (total, _, hessian), sums = _linear(rows), residual_sums(rows[..., 0], part)
            found.append((Noise.white(total, 2 * part.sum(-1), hessian), sums))
        return found

    def gradient(self, state: Tensor) -> Tensor:
        matrices = self.matrices(state[:, None])
        of_points, of_segments = self.weights.split(self.counts, -1)
        data = matrices.flatten(2), self.points, self.pixels, of_points
        parts = [dispatch.run(operations.REPROJECTION_GRADIENT, *data)]
        if of_segments.shape[1]:
            rows = segment_rows(matrices, self.segments, self.ends)[:, 0]
            parts.append(of_segments[..., None] * (rows[..., :1] * rows[..., 1:]).sum(-2))
        return tensors.concatenate(parts, 1).sum(1)


def corners(points: Tensor, segments: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The points and the segments' ends ``(B, N + 2M, 3)``, with weights of the same sum."""
    if not segments.shape[1]:
        return points, weights
    of_points, of_segments = weights.tensor_split([points.shape[1]], 1)
    of_ends = of_segments.repeat_interleave(2, 1) / 2
    return torch.cat([points, segments.flatten(1, 2)], 1), concat(of_points, of_ends)


def _linear(rows: Tensor) -> Linear[Tensor]:
    total = rows.flatten(1, 2).mT @ rows.flatten(1, 2)
    return Linear(total[:, 0, 0], total[:, 0, 1:], total[:, 1:, 1:])
