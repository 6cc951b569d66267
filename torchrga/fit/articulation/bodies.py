"""Follows sets of markers as rigid bodies, by robust Procrustes analysis (Gower 1975).

Every statistic here is a median or has bounded weights, so gross outliers do not disturb a body.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import dot, identity
from ..pose import kabsch
from ..solver import batches, matrices, motors
from ..solver.covariance import SEVERAL_TIMES
from ..solver.flats import squared_length
from ..solver.sampler import Sampler
from ..solver.tolerances import SINGULAR, TINY
from .recording import Recording

# A misfit below this share of a body's size may be jitter, as three degrees in a pose are.
JITTER = 0.05
# Skin markers give way by a few hundredths of their part's size, and real hinges leave a few
# hundredths of their motion. A hinge leaves half of a hip's motion. This is midway, as a ratio.
PLAY = 0.15
_SOFT_GATE = 9  # an observation at three times the median distance gets a quarter of its weight
OUTLIER = 25  # an observation at five times the median distance is an outlier
# The pose absorbs most of the noise of a marker among three. This bounds the correction for that.
_LEAST_LEFT = 0.1
_TRIPLES = 12  # drawn in a frame with outliers. One of four markers is then left out in 97%.
_FEW_FRAMES = 6  # a noise level from T frames is uncertain, so a gate on it widens by 1 + this / T


class Bodies(NamedTuple):
    """K sets of markers, and how well each of all N markers follows each of them."""

    members: Tensor  # (K, N)
    poses: Tensor  # (K, T, 8), from the world to the body
    is_posed: Tensor  # (K, T)
    shape: Tensor  # (K, N, 3), NaN for a marker that no posed frame shows
    residuals: Tensor  # (K, T, N, 3), NaN in gaps and in frames without a pose
    errors: Tensor  # (K, T, N), weighted, and at least the floor
    inflation: Tensor  # (K, N): an error's expected size, as a multiple of the noise
    misfit: Tensor  # (K, N): the median error, and infinite if fewer than two frames show it
    noise: Tensor  # (K,): the members' median of the misfit over the inflation
    size: Tensor  # (K,): the members' mean squared distance from their centre

    @property
    def gate(self) -> float:
        """The factor by which a squared misfit must exceed another to be clearly larger."""
        return SEVERAL_TIMES**2 * (1 + _FEW_FRAMES / self.poses.shape[1])

    @property
    def limit(self) -> Tensor:
        """``(K, 1, 1)``: the error beyond which an observation says nothing about the pose."""
        return torch.maximum(OUTLIER * self.noise, JITTER**2 * self.size)[:, None, None]


def from_triples(recording: Recording, triples: Tensor) -> Bodies:
    """Bodies of three markers ``(K, 3)``, posed in the frames in which their sides are usual."""
    corners = recording.points[:, triples].transpose(0, 1)
    is_seen = (recording.weights[:, triples] > 0).all(2).mT
    sides = squared_length(corners - corners.roll(1, 2)).sqrt()
    changes = squared_length(sides - batches.median(sides, is_seen[..., None], 1))
    changes = (changes + recording.floor).nan_to_num(torch.inf).masked_fill(~is_seen, torch.inf)
    reference = batches.take(corners, changes.argmin(1, keepdim=True))
    limit = torch.maximum(
        OUTLIER * batches.median(changes, is_seen),
        JITTER**2 * batches.lower_median(squared_length(sides), 1, keepdim=True),
    )
    members = is_seen.new_zeros(len(triples), recording.points.shape[1]).scatter(1, triples, True)
    poses = kabsch.align(corners, reference.expand_as(corners))
    return measure(recording, members, poses, is_seen & (changes <= limit))


def measure(recording: Recording, members: Tensor, poses: Tensor, is_posed: Tensor) -> Bodies:
    """The shapes and the errors for given poses."""
    is_seen = (recording.weights > 0) & is_posed[..., None]
    local = motors.apply(poses[:, :, None], recording.points)
    local = local.masked_fill_(~is_seen[..., None], torch.nan)
    shape = batches.typical(local.movedim(1, -1).contiguous())
    residuals = local.sub_(shape[:, None])
    errors = recording.weights * squared_length(residuals) + recording.floor
    count = is_seen.sum(1)
    misfit = torch.where(
        count > 1, batches.typical(errors.mT.contiguous()) * count / (count - 1), torch.inf
    )
    return _with_members(members, poses, is_posed, shape, residuals, errors, misfit)


def _with_members(
    members: Tensor,
    poses: Tensor,
    is_posed: Tensor,
    shape: Tensor,
    residuals: Tensor,
    errors: Tensor,
    misfit: Tensor,
) -> Bodies:
    """A pose's centre errs by 1 / n of the noise, and its rotation by the inverse inertia."""
    placed = members & misfit.isfinite()
    count, known = placed.sum(1, keepdim=True).clamp_min(1), shape.nan_to_num()
    arms = known - (known * placed[..., None]).sum(1, keepdim=True) / count[..., None]
    scatter = (arms * placed[..., None]).mT @ arms
    trace = matrices.trace(scatter)
    inertia = ((1 + SINGULAR) * trace + TINY)[:, None, None] * identity(3, shape) - scatter
    inverse = matrices.inverse(inertia)
    across = matrices.trace(inverse)[:, None, None] * arms - arms @ inverse
    leverage = 1 / count + dot(arms, across)[..., 0] / 3
    inflation = torch.where(members, (1 - leverage).clamp_min(_LEAST_LEFT), 1 + leverage)
    noise = batches.median(misfit / inflation, placed)[:, 0].nan_to_num(torch.inf)
    measured = shape, residuals, errors, inflation, misfit, noise, trace / count[:, 0]
    return Bodies(members, poses, is_posed, *measured)


def refit(recording: Recording, bodies: Bodies, members: Tensor) -> Bodies:
    """New poses from these members, and then new shapes."""
    errors = bodies.errors
    if errors.shape[1] != len(recording.points):  # the poses were for other frames
        errors = torch.full_like(recording.weights, torch.nan).expand(len(members), -1, -1)
    used = members.any(0)
    points, shape = recording.points[:, used], bodies.shape[:, used].nan_to_num()
    weights = (recording.weights * (members & bodies.misfit.isfinite())[:, None])[..., used]
    scale = _SOFT_GATE * bodies.noise[:, None, None].clamp_max(1 / TINY)

    def align(errors: Tensor) -> tuple[Tensor, Tensor]:
        """With the weights of Geman and McClure (1987)."""
        trust = batches.share(weights / (1 + errors.nan_to_num(0) / scale) ** 2)
        poses = kabsch.align(
            points.expand(*trust.shape, 3), shape[:, None].expand(*trust.shape, 3), trust
        )
        return poses, weights * squared_length(
            motors.apply(poses[:, :, None], points) - shape[:, None]
        )

    poses, errors = align(errors[..., used])
    is_seen, limit = weights > 0, bodies.limit
    seen, fitting = is_seen.sum(2), (is_seen & (errors <= limit)).sum(2)
    # Least squares spreads an outlier over its whole frame, unless the old pose already exposed it.
    is_spoilt = (seen > 3) & (fitting < (seen * 0.75).ceil().clamp_min(3))
    if is_spoilt.any():
        body, frame = is_spoilt.nonzero().unbind(1)
        errors[body, frame] = _best_triple(
            points[frame], shape[body], weights[body, frame], scale[body]
        )
    if (fitting < seen).any():
        poses, errors = align(errors)
    return measure(recording, members, poses, (is_seen & (errors <= limit)).sum(2) >= 3)


def _best_triple(points: Tensor, shape: Tensor, weights: Tensor, scale: Tensor) -> Tensor:
    """RANSAC in each of F frames: the errors ``(F, N)`` under the best triple's pose."""
    drawn = Sampler().draw(weights > 0, _TRIPLES, 3)
    poses = kabsch.align(batches.take(points, drawn), batches.take(shape, drawn))
    errors = squared_length(motors.apply(poses[:, :, None], points[:, None]) - shape[:, None])
    errors = weights[:, None] * errors
    return batches.take(errors, (errors / (errors + scale)).sum(2).argmin(1))
