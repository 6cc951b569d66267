"""Markers' tracks, and what their order shows without any model: rests, jumps and paths."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...elements import Line, Point
from ...formulas.incidence import line_through, plane_through
from ...formulas.matrices import quaternion_of
from ...formulas.vectors import dot, unit
from ...motor import Motor
from .. import spatial, tensors
from ..spatial import Flat, squared_length
from ..uncertainty import key_of

# Steady motion covers eight steps in eight frames, and noise covers about one. The limit is midway.
_REACH = 4
_STEADY_STEPS = 3
_LARGE_STEP = 0.1  # as a share of the longest distance that a track covers in eight frames
_FEWEST_MOVING = 5  # frames. Fewer may seem to move by chance, and then no frame counts as a rest.
_FEWEST_RESTING = 4  # the frames of a rest that are always kept
_SHORTEST_THINNED = 48  # frames. A shorter track has too few to spare, if some are outliers.
SHORTEST_PATH = 3  # frames. Outliers can form a shorter path by chance.
_LARGE_JUMP = 0.2  # as a share of the largest distance from the mean of a track
_JUMPS = 100  # squared noise has a mean of 2.5 times its lower quartile, and outliers far more
_LEAST_REPEATS = 0.1  # the share of exactly repeated observations that marks a quantised sensor


class Layout(NamedTuple):
    """Maps T frames of N markers to N rows of L observations. L is the longest track's length.

    Each marker's observations lie side by side, so that gaps and short tracks cost no time.
    """

    frames: Tensor  # (B, N, L): the frame of each observation, and 0 after a marker's last one
    columns: Tensor  # (B, N, T): the observation in each frame, and −1 for a gap
    is_dense: bool  # there are no gaps, so both maps are the identity
    length: int  # T

    @classmethod
    def of(cls, is_seen: Tensor) -> "Layout":
        """The layout for a mask ``(B, N, T)``."""
        batch, markers, count = is_seen.shape
        times = torch.arange(count, device=is_seen.device).expand(is_seen.shape)
        if is_seen.all():
            return cls(times, times, True, count)
        columns = torch.where(is_seen, is_seen.cumsum(-1) - 1, -1)
        longest = int(columns.max().clamp_min(0)) + 1
        frames = columns.new_zeros(batch, markers, longest + 1).scatter_(-1, columns + 1, times)
        return cls(frames[..., 1:].contiguous(), columns, False, count)

    def is_seen(self) -> Tensor:
        """``(B, N, L)``."""
        observations = torch.arange(self.frames.shape[-1], device=self.frames.device)
        return observations <= self.columns.amax(-1, keepdim=True)

    def pack(self, x: Tensor) -> Tensor:
        """From ``(B, N, T, ...)`` to ``(B, N, L, ...)``."""
        return x.contiguous() if self.is_dense else x.gather(2, _expanded(self.frames, x.shape[3:]))

    def unpack(self, x: Tensor, gap: float = 0) -> Tensor:
        """From one number for each observation to ``(B, T, N)``."""
        x = x.view_as(self.frames)
        if not self.is_dense:
            x = x.gather(2, self.columns.clamp_min(0)).masked_fill(self.columns < 0, gap)
        return x.mT

    def at_observations(self, x: Tensor) -> Tensor:
        """From ``(B, T, ...)`` to a tensor that broadcasts to ``(B, V, N, L, ...)``."""
        if self.is_dense:
            return x[:, None, None]
        found = x.gather(1, _expanded(self.frames.flatten(1), x.shape[2:]))
        return found.unflatten(1, self.frames.shape[1:])[:, None]

    def frame_sums(self, x: Tensor) -> Tensor:
        """From ``(B, V, N, L, ...)`` to ``(B, T, ...)``, by summing over each frame."""
        if self.is_dense:
            return x.flatten(1, 2).sum(1)
        x = (x[:, 0] if x.shape[1] == 1 else x.sum(1)).flatten(1, 2).movedim(1, -1)
        index = self.frames.flatten(1)[(slice(None), *[None] * (x.dim() - 2))].expand_as(x)
        return x.new_zeros(*x.shape[:-1], self.length).scatter_add(-1, index, x).movedim(-1, 1)

    def by_frame(self, x: Tensor) -> Tensor:
        """From ``(B, V, N, L, ...)`` to ``(B, V, N, T, ...)``. Gaps must be 0, and stay 0."""
        if self.is_dense:
            return x
        index = _expanded(self.frames[:, None], x.shape[4:]).expand_as(x)
        return x.new_zeros(*x.shape[:3], self.length, *x.shape[4:]).scatter_add_(3, index, x)


def _expanded(index: Tensor, rest: torch.Size) -> Tensor:
    return index[(..., *[None] * len(rest))].expand(*index.shape, *rest)


class Tracks(NamedTuple):
    """Each of N × L observations is a position and, unless it is a point, some directions."""

    element: type
    layout: Layout
    positions: Flat  # (B, N L)
    directions: Tensor  # (B, N L, V − 1, 3), scaled so that a rotation by α costs α²
    eps: float  # the relative rounding of the data
    known: Tensor | None = None  # the angles (B, T)
    least_variance: float = 0.0  # of a component, if it is known from elsewhere

    @classmethod
    def of(
        cls, element: type, x: Tensor, weights: Tensor, is_seen: Tensor, eps: float
    ) -> tuple["Tracks", Tensor]:
        """The tracks of components ``(B, T, N, C)``, and their weights ``(B, N L)``."""
        layout = Layout.of(is_seen.mT)
        x = layout.pack(x.transpose(1, 2)).flatten(1, 2).double()
        if element is Motor:
            columns = spatial.matrix(x)[..., :3, :].mT
            flat, directions = Flat.of(Point, columns[:, :, 3]), columns[:, :, :3] / math.sqrt(2)
        else:
            flat = Flat.of(element, x)
            directions = x.new_zeros(*x.shape[:2], 0, 3)
        if flat.direction is not None:
            directions = flat.direction[:, :, None]
        weights = layout.pack(weights.mT) * layout.is_seen()
        return cls(element, layout, flat, directions, eps), weights.flatten(1)

    def feet(self) -> Tensor:
        """The positions as tracks ``(B, N, L, 3)``."""
        return self.positions.foot.unflatten(1, self.layout.frames.shape[1:])

    def keys(self) -> tuple[Tensor, Tensor]:
        """For ``count_copies``. An observation can only be a copy of one of its own marker's."""
        foot, (markers, length) = self.positions.foot, self.layout.frames.shape[1:]
        marker = torch.arange(markers, device=foot.device).repeat_interleave(length).double()
        return foot, key_of([marker[:, None].expand_as(foot), *self.directions.unbind(2)])

    def without_flips(self, usable: Tensor) -> "Tracks":
        """Lines or planes, each reversed where it points away from its previous observation."""
        usable = usable.view_as(self.layout.frames)
        directions = self.directions.detach().view(*usable.shape, 3)
        held = directions.take_along_dim(tensors.latest(usable)[..., None], 2)
        flips = (dot(held, held.roll(1, 2)) < 0) & (usable.cumsum(2) > 1)[..., None]
        signs = 1 - 2 * (flips.cumsum(2) % 2)
        return self._replace(directions=self.directions * signs.flatten(1, 2)[..., None])

    def rebuild(self, positions: Tensor, directions: Tensor) -> Tensor:
        """The components of markers with these positions ``(B, N, 3)`` and directions."""
        if self.element is Point:
            return positions
        if self.element is Motor:
            columns = math.sqrt(3) * unit(directions.flatten(-2)).view_as(directions)
            return spatial.motor(quaternion_of(columns.mT, 3), positions)
        through = line_through if self.element is Line else plane_through
        return through(positions, directions[:, :, 0])


def is_moving(points: Tensor, usable: Tensor) -> Tensor:
    """Whether each observation of tracks ``(B, N, L, 3)`` is part of a sustained motion.

    It is if the track advances steadily there, or takes large steps that it otherwise does not.
    """
    points = _without_gaps(points.detach(), usable)
    steps = squared_length(points.diff(dim=2, prepend=points[:, :, :1]))
    smooth, speed = running_median(points), running_median(steps)
    wide = _padded(smooth, _REACH)
    covered = squared_length(wide[:, :, 2 * _REACH :] - wide[:, :, : -2 * _REACH])
    usual = tensors.lower_median(steps.masked_fill(~usable, torch.nan), 2, keepdim=True)
    is_fast = speed > _STEADY_STEPS**2 * usual
    is_fast &= speed > _LARGE_STEP**2 * (covered * is_fast).amax((1, 2), keepdim=True)
    is_steady = covered > _STEADY_STEPS**2 * speed.maximum(usual).maximum(
        squared_length(points - smooth)
    )
    moves = usable & (is_fast | is_steady)
    # Outliers hide the steadiness of a motion, but not the distance that it covers.
    typical = tensors.lower_median(covered.masked_fill(~moves, torch.nan).flatten(1), 1)
    return moves | (usable & (_STEADY_STEPS**2 * covered > typical[:, None, None]))


def without_long_rests(moves: Tensor, usable: Tensor, ratio: float = 0.5) -> Tensor:
    """``usable`` ``(..., L)``, with the rests thinned evenly to this ratio to the motion."""
    moves = moves & usable
    rests, count = usable & ~moves, moves.sum(-1, keepdim=True)
    share = (count * ratio).clamp_min(_FEWEST_RESTING) / rests.sum(-1, keepdim=True).clamp_min(1)
    is_thinned = (count >= _FEWEST_MOVING) & (usable.sum(-1, keepdim=True) >= _SHORTEST_THINNED)
    order = rests.cumsum(-1)
    is_kept = (order * share).floor() > ((order - 1) * share).floor()
    return moves | (rests & (is_kept | ~is_thinned))


def key_frames(layout: Layout, moves: Tensor, ratio: float = 0.5) -> Tensor:
    """``(B, T)``: the frames with data, with the rests thinned to this ratio to the motion."""
    moving, seen = (layout.frame_sums(x[:, None].double()) for x in (moves, layout.is_seen()))
    # Some markers always seem to move by chance, so compare with the quietest frames.
    shares, has_data = moving / seen, seen > 0
    quiet = shares.sort().values.gather(1, has_data.sum(1, keepdim=True) // 10)
    return without_long_rests(shares > 2 * quiet, has_data, ratio)


def spare_rests(layout: Layout, moves: Tensor) -> Tensor:
    """``(B, N, L)``: all but a few observations at rest, if they are over two thirds of all."""
    is_seen = layout.is_seen()
    is_spare = is_seen & ~layout.at_observations(key_frames(layout, moves, 0))[:, 0]
    return is_spare & (3 * is_spare.sum((1, 2), True) > 2 * is_seen.sum((1, 2), True))


def dilution_by_rests(points: Tensor, usable: Tensor) -> Tensor:
    """``(B,)``: all observations over those in motion, for tracks that mostly rest; else 1."""
    moving, count = is_moving(points, usable).sum(2).amax(1), usable.sum(2).amax(1)
    return torch.where((moving >= _FEWEST_MOVING) & (2 * moving < count), count / moving, 1.0)


def has_jumps(tracks: Tracks, usable: Tensor, least: float = _LARGE_JUMP) -> Tensor:
    """``(B,)``: whether a track has second differences that are large, and far beyond its usual."""
    feet, usable = tracks.feet().detach(), usable.view_as(tracks.layout.frames)
    frames = tracks.layout.frames.where(usable, -tracks.layout.length)
    in_a_row = (frames.diff()[..., 1:] == 1) & (frames.diff()[..., :-1] == 1)
    changes = squared_length(feet.diff(n=2, dim=2)).where(in_a_row, torch.nan)
    changes = torch.nn.functional.pad(changes, (0, 1), value=torch.nan)
    lower = changes.where(changes <= tensors.lower_median(changes, 2, keepdim=True), torch.nan)
    mean = tensors.share(usable.double())[..., None, :] @ feet
    extent = (squared_length(feet - mean) * usable).amax((1, 2))[:, None]
    is_large = changes.nan_to_num().amax(2) > least**2 * extent
    return (is_large & (changes.nanmean(2) > _JUMPS * tensors.lower_median(lower, 2))).any(1)


def quantisation_noise(points: Tensor, coarsest: Tensor) -> float:
    """The squared noise of a quantised sensor, or else 0. ``points`` ``(T, N, 3)`` has NaN gaps.

    At rest, such a sensor repeats itself exactly and so seems free of noise. Its noise shows
    where a track flickers: it steps to a neighbouring value, and soon returns.
    """
    steps = squared_length(points.diff(dim=0))
    returns = (points[3:] == points[1:-2]).all(-1) | (points[3:] == points[:-3]).all(-1)
    flickers = steps[2:][returns & (steps[2:] > 0) & (steps[2:] < coarsest)]
    is_quantised = (steps == 0).sum() > _LEAST_REPEATS * steps.isfinite().sum()
    has_flickers = is_quantised and len(flickers) > points.shape[1] / 10
    return float(flickers.median()) / 2 if has_flickers else 0.0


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


def is_white_noise(residuals: Tensor) -> Tensor:
    """Whether series ``(..., T, N, 3)``, with NaN in their gaps, change as fast as noise does.

    A step of white noise is √2 times as long as the noise, and one of a motion is far shorter.
    """
    steps = squared_length(residuals.diff(dim=-3, prepend=residuals[..., :1, :, :] * torch.nan))
    return tensors.lower_median(steps, -2) >= tensors.lower_median(squared_length(residuals), -2)


def _without_gaps(points: Tensor, usable: Tensor) -> Tensor:
    """Each unusable observation is replaced by the latest usable one, or else by the first."""
    if usable.all():
        return points
    index = tensors.latest(usable).maximum(usable.byte().argmax(2, keepdim=True))
    return points.gather(2, index[..., None].expand_as(points))


def running_median(x: Tensor) -> Tensor:
    """Over five observations of ``(B, N, L, ...)``, which removes outliers of one or two frames."""
    a, b, c, d, e = _padded(x, 2).unfold(2, 5, 1).unbind(-1)
    # Neither the least nor the greatest of four values can be the median of five.
    low, high = a.minimum(b).maximum(c.minimum(d)), a.maximum(b).minimum(c.maximum(d))
    return e.clamp(low.minimum(high), low.maximum(high))


def _padded(x: Tensor, count: int) -> Tensor:
    """The tracks with their first and last observations repeated ``count`` more times."""
    first, last = (end.expand(-1, -1, count, *x.shape[3:]) for end in (x[:, :, :1], x[:, :, -1:]))
    return torch.cat([first, x, last], 2)
