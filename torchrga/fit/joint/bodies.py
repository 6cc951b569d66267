"""Proposes rigid bodies, and follows them by robust Procrustes analysis (Gower 1975).

Every statistic here is a median or has bounded weights, so gross outliers do not disturb a body.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import cross, dot, identity, norm, unit_or
from .. import spatial, tensors
from ..robust import draw, seeded
from ..spatial import squared_length
from ..tensors import SINGULAR, TINY
from .recording import Recording

# A distance of this many times the noise is clearly more than noise.
BEYOND_NOISE = 2.7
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
_SEED_MARKERS = 12  # markers from which triples are made
_GROWTH_ROUNDS = 2
_MOST_LEVERAGE = 30  # farther out, a pose is too uncertain to show whether a marker follows it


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
        return BEYOND_NOISE**2 * (1 + _FEW_FRAMES / self.poses.shape[1])

    @property
    def limit(self) -> Tensor:
        """``(K, 1, 1)``: the error beyond which an observation says nothing about the pose."""
        return torch.maximum(OUTLIER * self.noise, JITTER**2 * self.size)[:, None, None]


def grow(recording: Recording) -> Bodies:
    """The bodies that grow from triples of markers, followed by those triples."""
    grown = seeds = from_triples(recording, rigid_triples(recording))
    for _ in range(_GROWTH_ROUNDS):
        fits = grown.misfit <= grown.gate * grown.noise[:, None] * grown.inflation
        members = grown.members | (fits & (grown.inflation < _MOST_LEVERAGE))
        if torch.equal(members, grown.members):
            break
        # Of the seeds that have reached the same markers, only the first goes on.
        is_new = ~(members[:, None] == members).all(2).tril(-1).any(1)
        grown = refit(recording, tensors.select(grown, is_new), members[is_new])
    return seeds if grown is seeds else tensors.concatenate([grown, seeds])


def rigid_triples(recording: Recording) -> Tensor:
    """Indices ``(K, 3)``: for each seed marker, its most rigid triple and a compact one.

    A small rotation hardly changes the distances across a joint, so the most rigid triple may
    straddle it. Neighbours mostly share a part.
    """
    points = recording.with_nan()
    distance, variance = distances(points, recording.floor)
    seeds = torch.arange(min(len(distance), _SEED_MARKERS), device=distance.device)
    second = variance[seeds].argmin(1)
    third = variance[seeds].maximum(variance[second]).argmin(1)

    is_rigid = variance <= OUTLIER * variance[seeds, third].median()
    reach = distance[seeds].masked_fill(~is_rigid[seeds], torch.inf)
    near = reach.argmin(1)
    positions = tensors.lower_median(points, 0)
    arms = (positions - positions[seeds, None]).nan_to_num()
    arms = unit_or(arms, torch.zeros_like(arms))
    sine = norm(cross(arms, arms[seeds, near, None]))[..., 0]
    beside = (reach / sine).masked_fill(~is_rigid[near], torch.inf).nan_to_num(torch.inf).argmin(1)

    both = [torch.stack(x, 1) for x in ((seeds, second, third), (seeds, near, beside))]
    found = torch.cat(both).sort(1).values.unique(dim=0)
    is_proper = (found.diff(dim=1) > 0).all(1)
    return found[is_proper] if is_proper.any() else seeds[None, :3]


def distances(points: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """``(N, N)``: the median distance of each two markers, and its typical squared change."""
    series = squared_length(points[:, None] - points[:, :, None]).sqrt().permute(1, 2, 0)
    distance = tensors.lower_median(series, 2)
    squares = (series - distance[..., None]) ** 2
    # A geometric mean is robust, and still sees a change in a minority of the frames.
    upper_median = -tensors.lower_median(-squares, 2, keepdim=True)
    variance = (squares + upper_median + floor).log().nanmean(2).exp()
    # A pair that few frames show together may seem rigid by chance.
    count = squares.isfinite().sum(2)
    variance = (variance * (count.amax() / count) ** 2).masked_fill(count < 2, torch.inf)
    return distance, variance.fill_diagonal_(torch.inf)


def from_triples(recording: Recording, triples: Tensor) -> Bodies:
    """Bodies of three markers ``(K, 3)``, posed in the frames in which their sides are usual."""
    corners = recording.points[:, triples].transpose(0, 1)
    is_seen = (recording.weights[:, triples] > 0).all(2).mT
    sides = squared_length(corners - corners.roll(1, 2)).sqrt()
    changes = squared_length(sides - tensors.median(sides, is_seen[..., None], 1))
    changes = (changes + recording.floor).nan_to_num(torch.inf).masked_fill(~is_seen, torch.inf)
    reference = tensors.take(corners, changes.argmin(1, keepdim=True))
    limit = torch.maximum(
        OUTLIER * tensors.median(changes, is_seen),
        JITTER**2 * tensors.lower_median(squared_length(sides), 1, keepdim=True),
    )
    members = is_seen.new_zeros(len(triples), recording.points.shape[1]).scatter(1, triples, True)
    poses = spatial.align(corners, reference.expand_as(corners))
    return measure(recording, members, poses, is_seen & (changes <= limit))


def measure(recording: Recording, members: Tensor, poses: Tensor, is_posed: Tensor) -> Bodies:
    """The shapes and the errors for given poses."""
    is_seen = (recording.weights > 0) & is_posed[..., None]
    local = spatial.apply(poses[:, :, None], recording.points)
    local = local.masked_fill_(~is_seen[..., None], torch.nan)
    shape = tensors.typical(local.movedim(1, -1).contiguous())
    residuals = local.sub_(shape[:, None])
    errors = recording.weights * squared_length(residuals) + recording.floor
    count = is_seen.sum(1)
    misfit = torch.where(
        count > 1, tensors.typical(errors.mT.contiguous()) * count / (count - 1), torch.inf
    )

    # A pose's centre errs by 1 / n of the noise, and its rotation by the inverse inertia.
    placed = members & misfit.isfinite()
    count, known = placed.sum(1, keepdim=True).clamp_min(1), shape.nan_to_num()
    arms = known - (known * placed[..., None]).sum(1, keepdim=True) / count[..., None]
    scatter = (arms * placed[..., None]).mT @ arms
    trace = tensors.trace(scatter)
    inertia = ((1 + SINGULAR) * trace + TINY)[:, None, None] * identity(3, shape) - scatter
    inverse = tensors.inverse(inertia)
    across = tensors.trace(inverse)[:, None, None] * arms - arms @ inverse
    leverage = 1 / count + dot(arms, across)[..., 0] / 3
    inflation = torch.where(members, (1 - leverage).clamp_min(_LEAST_LEFT), 1 + leverage)
    noise = tensors.median(misfit / inflation, placed)[:, 0].nan_to_num(torch.inf)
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
        trust = tensors.share(weights / (1 + errors.nan_to_num(0) / scale) ** 2)
        poses = spatial.align(
            points.expand(*trust.shape, 3), shape[:, None].expand(*trust.shape, 3), trust
        )
        return poses, weights * squared_length(
            spatial.apply(poses[:, :, None], points) - shape[:, None]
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
    drawn = draw(weights > 0, _TRIPLES, 3, seeded())
    poses = spatial.align(tensors.take(points, drawn), tensors.take(shape, drawn))
    errors = squared_length(spatial.apply(poses[:, :, None], points[:, None]) - shape[:, None])
    errors = weights[:, None] * errors
    return tensors.take(errors, (errors / (errors + scale)).sum(2).argmin(1))
