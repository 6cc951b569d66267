"""Follows sets of markers as rigid bodies, by generalised Procrustes analysis (Gower 1975)."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import dot, identity
from ...kernel import dispatch, operations
from ..core import batches, kabsch
from ..core.tolerances import SINGULAR, TINY

# A sighting at three times the median distance gets a quarter of its weight.
_SOFT_GATE = 9
# A marker among three is left so little of its own noise that less would only magnify chance.
_LEAST_LEFT = 0.1
# Von Neumann's ratio is 1 for white noise and near 0 for motion.
_WHITE = 0.5


class Recording(NamedTuple):
    points: Tensor  # (T, N, 3), about their centre and of size 1
    weights: Tensor  # (T, N), 1 on average, and 0 for a gap
    floor: float  # the squared distance that rounding gives a point
    quantile: float | None = None  # that stands for the mean over frames, where there are outliers

    def of(self, markers: Tensor) -> "Recording":
        return self._replace(points=self.points[:, markers], weights=self.weights[:, markers])

    def at(self, frames: Tensor) -> "Recording":
        return self._replace(points=self.points[frames], weights=self.weights[frames])

    def level(self, squares: Tensor, is_seen: Tensor) -> Tensor:
        """Of ``(..., T, N)``, the usual value over the frames; infinite for fewer than two."""
        count = is_seen.sum(-2)
        squares = squares.masked_fill(~is_seen, torch.nan)
        if self.quantile is None:
            level = squares.nanmean(-2)
        else:
            rank = (self.quantile * (count - 1)).ceil().long().clamp_min(0)
            level = squares.sort(-2).values.take_along_dim(rank[..., None, :], -2)[..., 0, :]
        return torch.where(count > 1, level * count / (count - 1), torch.inf)

    def motion(self) -> Tensor:
        """``(N,)``: each marker's squared distance from its mean."""
        deviations = self.points - mean(self.points, self.weights)
        return self.level(dot(deviations, deviations)[..., 0], self.weights > 0)


class Bodies(NamedTuple):
    """K sets of markers, and how well each of all N markers stays with each of them."""

    members: Tensor  # (K, N)
    poses: Tensor  # (K, T, 8), from the world to the body
    is_posed: Tensor  # (K, T)
    shape: Tensor  # (K, N, 3)
    residuals: Tensor  # (K, T, N, 3), and 0 where there is none
    trust: Tensor  # (K, T, N), the weights for the next round
    misfit: Tensor  # (K, N), squared
    leverage: Tensor  # (K, N), the variance that the pose gives a marker, over that of noise
    size: Tensor  # (K,), squared

    @property
    def scaled_misfit(self) -> Tensor:
        """The noise ``(K, N)`` that would explain the misfit."""
        left = (1 - self.leverage).clamp_min(_LEAST_LEFT)
        return self.misfit / torch.where(self.members, left, 1 + self.leverage)

    @property
    def noise(self) -> Tensor:
        """``(K,)``, as a squared distance."""
        return batches.median(self.scaled_misfit, self.members)[:, 0].nan_to_num(torch.inf)


def follow(recording: Recording, members: Tensor, rounds: int) -> Bodies:
    """Begins in the frame that shows most members. Markers join the shape as they are seen."""
    weights = recording.weights * members[:, None]
    start = (weights > 0).sum(2).argmax(1)
    is_placed = recording.weights[start] > 0
    bodies = _align(recording, members, recording.points[start], weights * is_placed[:, None])
    for _ in range(rounds - 1):
        bodies = again(recording, bodies, members)
    return bodies


def again(recording: Recording, bodies: Bodies, members: Tensor) -> Bodies:
    return _align(recording, members, bodies.shape, bodies.trust * members[:, None])


def _align(recording: Recording, members: Tensor, shape: Tensor, weights: Tensor) -> Bodies:
    points = recording.points.expand(*weights.shape, 3)
    poses = kabsch.align(points, shape[:, None].expand_as(points), batches.share(weights))
    is_posed = (weights > 0).sum(2) >= 3
    local = dispatch.run(operations.XYZ, poses[:, :, None], recording.points)
    trust = recording.weights * is_posed[..., None]
    is_seen = trust > 0
    if recording.quantile is not None:
        middle = batches.median(local, is_seen[..., None], 1).nan_to_num()
        squares = trust * dot(local - middle, local - middle)[..., 0]
        trust = trust * soft_gate(squares, is_seen, recording.floor, 1)
    shape = mean(local, trust)
    residuals = (local - shape[:, None]) * is_seen[..., None]
    misfit = recording.level(recording.weights * dot(residuals, residuals)[..., 0], is_seen)
    # A marker that has been placed counts in all its frames, and so poses further ones.
    trust = torch.where(is_seen, trust, recording.weights * is_seen.any(1, keepdim=True))
    leverage, size = _leverage(shape, members & is_seen.any(1))
    misfit = misfit + recording.floor
    return Bodies(members, poses, is_posed, shape, residuals, trust, misfit, leverage, size)


def _leverage(shape: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
    """A centre errs by 1 / n, and a turn by the inverse of the inertia tensor."""
    count = members.sum(1, keepdim=True).clamp_min(1)
    arms = shape - (shape * members[..., None]).sum(1, keepdim=True) / count[..., None]
    scatter = (arms * members[..., None]).mT @ arms
    trace = scatter.diagonal(0, 1, 2).sum(-1)
    inertia = ((1 + SINGULAR) * trace + TINY)[:, None, None] * identity(3, shape) - scatter
    inverse = torch.linalg.inv_ex(inertia).inverse
    across = inverse.diagonal(0, 1, 2).sum(-1)[:, None, None] * arms - arms @ inverse
    return 1 / count + dot(arms, across)[..., 0] / 3, trace / count[:, 0]


def mean(x: Tensor, weights: Tensor) -> Tensor:
    """Of ``(..., T, N, C)`` over the frames."""
    return (x * batches.share(weights, -2)[..., None]).sum(-3)


def soft_gate(squares: Tensor, is_seen: Tensor, floor: float, dim: int) -> Tensor:
    """The weights of Geman and McClure (1987), at the scale of the median along ``dim``."""
    scale = batches.median(squares, is_seen, dim).nan_to_num() + floor
    return (1 + squares / (_SOFT_GATE * scale)) ** -2


def is_white(residuals: Tensor) -> Tensor:
    """Whether series ``(..., T, N, 3)``, with 0 in their gaps, change as fast as noise does."""
    is_seen = (residuals != 0).any(-1)
    is_pair = is_seen[..., 1:, :] & is_seen[..., :-1, :]
    changes = (residuals.diff(dim=-3).square().sum(-1) * is_pair).sum(-2) / is_pair.sum(-2)
    return changes > 2 * _WHITE * residuals.square().sum((-3, -1)) / is_seen.sum(-2)
