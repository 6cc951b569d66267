"""What the order of a track's observations shows without any model: rests, jumps and paths."""

import torch
from torch import Tensor

from ..solver import batches
from ..solver.flats import squared_length

# Steady motion covers eight steps in eight frames, and noise covers about one. The limit is midway.
_REACH = 4
_STEPS = 3
_LARGE_STEP = 0.1  # as a share of the longest distance that a track covers in eight frames
_FEWEST_MOVING = 5  # frames. Fewer may seem to move by chance, and then no frame counts as a rest.
_FEWEST_RESTING = 4  # the frames of a rest that are always kept
_SHORTEST_THINNED = 48  # frames. A shorter track has too few to spare, if some are outliers.
SHORTEST_PATH = 3  # frames. Outliers can form a shorter path by chance.
_LEAST_REPEATS = 0.1  # the share of exactly repeated observations that marks a quantised sensor
_JUMP_OVER_MEDIAN = 5  # Gaussian noise exceeds five times its median length once in 10¹² draws


def is_moving(points: Tensor, usable: Tensor) -> Tensor:
    """Whether each observation of tracks ``(B, N, L, 3)`` is part of a sustained motion.

    It is if the track advances steadily there, or takes large steps that it otherwise does not.
    """
    points = _without_gaps(points.detach(), usable)
    steps = squared_length(points.diff(dim=2, prepend=points[:, :, :1]))
    smooth, speed = _running_median(points), _running_median(steps)
    wide = _padded(smooth, _REACH)
    covered = squared_length(wide[:, :, 2 * _REACH :] - wide[:, :, : -2 * _REACH])
    usual = batches.lower_median(steps.masked_fill(~usable, torch.nan), 2, keepdim=True)
    is_fast = speed > _STEPS**2 * usual
    is_fast &= speed > _LARGE_STEP**2 * (covered * is_fast).amax((1, 2), keepdim=True)
    is_steady = covered > _STEPS**2 * speed.maximum(usual).maximum(squared_length(points - smooth))
    moves = usable & (is_fast | is_steady)
    # Outliers hide the steadiness of a motion, but not the distance that it covers.
    typical = batches.lower_median(covered.masked_fill(~moves, torch.nan).flatten(1), 1)
    return moves | (usable & (_STEPS**2 * covered > typical[:, None, None]))


def without_long_rests(moves: Tensor, usable: Tensor) -> Tensor:
    """``usable`` ``(..., L)``, with the rests thinned evenly to half as many as the motion."""
    moves = moves & usable
    rests, count = usable & ~moves, moves.sum(-1, keepdim=True)
    share = (count / 2).clamp_min(_FEWEST_RESTING) / rests.sum(-1, keepdim=True).clamp_min(1)
    is_thinned = (count >= _FEWEST_MOVING) & (usable.sum(-1, keepdim=True) >= _SHORTEST_THINNED)
    order = rests.cumsum(-1)
    is_kept = (order * share).floor() > ((order - 1) * share).floor()
    return moves | (rests & (is_kept | ~is_thinned))


def dilution(points: Tensor, usable: Tensor) -> Tensor:
    """``(B,)``: all observations over those in motion, for tracks that mostly rest; else 1."""
    moving, count = is_moving(points, usable).sum(2).amax(1), usable.sum(2).amax(1)
    return torch.where((moving >= _FEWEST_MOVING) & (2 * moving < count), count / moving, 1.0)


def largest_jump(points: Tensor, usable: Tensor) -> Tensor:
    """``(B,)``: the largest second difference of tracks ``(B, N, L, 3)`` that is no noise.

    It is given as a share of the motion's extent, the largest distance from a track's mean.
    """
    points, in_a_row = points.detach(), usable[..., 2:] & usable[..., 1:-1] & usable[..., :-2]
    if not in_a_row.any():
        return points.new_zeros(len(points))
    changes = squared_length(points.diff(n=2, dim=2)).masked_fill(~in_a_row, torch.nan)
    mean = batches.share(usable.double())[..., None, :] @ points
    extent = (squared_length(points - mean) * usable).amax((1, 2), keepdim=True)
    is_jump = changes > _JUMP_OVER_MEDIAN**2 * batches.lower_median(changes, 2, keepdim=True)
    return torch.where(is_jump, changes / extent, 0.0).amax((1, 2)).sqrt()


def resolution(points: Tensor, coarsest: Tensor) -> float:
    """The squared noise of a quantised sensor, or else 0. ``points`` ``(T, N, 3)`` has NaN gaps.

    At rest, such a sensor repeats itself exactly and so seems free of noise. Its noise shows
    where a track flickers: it steps to a neighbouring value, and soon returns.
    """
    steps = squared_length(points.diff(dim=0))
    returns = (points[3:] == points[1:-2]).all(-1) | (points[3:] == points[:-3]).all(-1)
    flickers = steps[2:][returns & (steps[2:] > 0) & (steps[2:] < coarsest)]
    is_quantised = (steps == 0).sum() > _LEAST_REPEATS * steps.isfinite().sum()
    return (
        float(flickers.median()) / 2
        if is_quantised and len(flickers) > points.shape[1] / 10
        else 0.0
    )


def is_in_a_run(mask: Tensor) -> Tensor:
    """Whether ``mask`` ``(T, N)`` holds in a frame and in both of its neighbours."""
    found = torch.zeros_like(mask)
    found[1:-1] = mask[:-2] & mask[1:-1] & mask[2:]
    return found


def is_on_a_path(points: Tensor, mask: Tensor) -> Tensor:
    """Whether an observation of ``(T, N, 3)`` lies between an earlier and a later one in ``mask``.

    That holds along a smooth path, and seldom for noise. It never holds for a constant.
    """
    found = torch.zeros_like(mask)
    for lag in (1, _REACH):
        before, here, after = points[: -2 * lag], points[lag:-lag], points[2 * lag :]
        is_between = squared_length(2 * here - before - after) < squared_length(after - before) / 4
        found[lag:-lag] |= is_between & mask[: -2 * lag] & mask[lag:-lag] & mask[2 * lag :]
    return found


def is_white(residuals: Tensor) -> Tensor:
    """Whether series ``(..., T, N, 3)``, with NaN in their gaps, change as fast as noise does.

    A step of white noise is √2 times as long as the noise, and one of a motion is far shorter.
    """
    steps = squared_length(residuals.diff(dim=-3, prepend=residuals[..., :1, :, :] * torch.nan))
    return batches.lower_median(steps, -2) >= batches.lower_median(squared_length(residuals), -2)


def _without_gaps(points: Tensor, usable: Tensor) -> Tensor:
    """Each unusable observation is replaced by the latest usable one, or else by the first."""
    if usable.all():
        return points
    index = batches.latest(usable).maximum(usable.byte().argmax(2, keepdim=True))
    return points.gather(2, index[..., None].expand_as(points))


def _running_median(x: Tensor) -> Tensor:
    """Over five observations of ``(B, N, L, ...)``, which removes outliers of one or two frames."""
    a, b, c, d, e = _padded(x, 2).unfold(2, 5, 1).unbind(-1)
    # Neither the least nor the greatest of four values can be the median of five.
    low, high = a.minimum(b).maximum(c.minimum(d)), a.maximum(b).minimum(c.maximum(d))
    return e.clamp(low.minimum(high), low.maximum(high))


def _padded(x: Tensor, count: int) -> Tensor:
    """The tracks with their first and last observations repeated ``count`` more times."""
    first, last = (end.expand(-1, -1, count, *x.shape[3:]) for end in (x[:, :, :1], x[:, :, -1:]))
    return torch.cat([first, x, last], 2)
