"""The recording of ``fit_joint``, and the reading of that fit's arguments."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._arguments.messages import describe
from ..._arguments.types import Numbers
from ...elements import Point
from ...formulas.incidence import position
from ...formulas.motors import unitize
from ...formulas.vectors import identity
from ...geometry import kind_of
from ...motor import Motor
from .. import spatial, tensors
from ..read import Output, read_tracks
from ..spatial import squared_length
from ..tensors import NEGLIGIBLE, SINGULAR, TINY
from ..uncertainty import grid_variance
from .model import FIXED, Model
from .tracks import Tracks, is_moving, key_frames, quantisation_noise

MOST_MARKERS = 200_000
MOST_OBSERVATIONS = 20_000_000  # frames times markers. At this limit a fit needs about 8 GB.
# A pose's rotation counts as no more precise than this, in radians, so its position still matters.
_LEAST_ROTATION_NOISE = 1e-3
_COARSEST_STEP = 0.05  # of the data's size. A larger step is no quantisation but a motion.
_GRID_SAMPLE = 1000  # observations that are tested for a decimal grid


@dataclass(frozen=True, eq=False)
class Recording:
    """T frames of N markers. The layout, the rests and the key frames are each computed once."""

    points: Tensor  # (T, N, 3), in float64 and in the user's units
    weights: Tensor  # (T, N), 1 on average, and 0 for a gap
    eps: float  # the relative rounding of the user's numbers
    floor: float  # the least noise of a point that is credible, as a squared distance

    def of(self, markers: Tensor) -> "Recording":
        return Recording(self.points[:, markers], self.weights[:, markers], self.eps, self.floor)

    def at(self, frames: Tensor) -> "Recording":
        return Recording(self.points[frames], self.weights[frames], self.eps, self.floor)

    def only(self, observations: Tensor) -> "Recording":
        weights = self.weights * observations
        return self if torch.equal(weights, self.weights) else replace(self, weights=weights)

    @cached_property
    def constant(self) -> "Recording":
        """The recording without its derivatives."""
        points, weights = tensors.detach((self.points, self.weights))
        return self if points is self.points else Recording(points, weights, self.eps, self.floor)

    @cached_property
    def packed(self) -> tuple[Tracks, Tensor]:
        """The tracks and their weights, as a batch of one."""
        weights = self.weights[None]
        tracks, weights = Tracks.of(Point, self.points[None], weights, weights > 0, self.eps)
        return tracks._replace(least_variance=self.floor / 3), weights

    @cached_property
    def model(self) -> Model:
        """The cost of a fixed joint, from which that of any other kind is made."""
        tracks, weights = self.packed
        return Model.of(FIXED, tracks, tensors.share(weights))

    @cached_property
    def moves(self) -> Tensor:
        """``(1, N, L)``: the observations that are part of a sustained motion."""
        tracks, _ = self.packed
        return is_moving(tracks.feet(), tracks.layout.is_seen())

    @cached_property
    def key_frames(self) -> Tensor:
        """The frames with data, with the rests thinned to half as many as the motion."""
        return key_frames(self.packed[0].layout, self.moves)[0].nonzero()[:, 0]

    def by_frame(self, x: Tensor) -> Tensor:
        """From one number for each packed observation to ``(T, N)``, with 0 in the gaps."""
        return self.packed[0].layout.unpack(x)[0]

    def with_nan(self) -> Tensor:
        """The points, with NaN in the gaps."""
        return self.points.detach().masked_fill(self.weights[..., None] == 0, torch.nan)

    def displacements(self) -> Tensor:
        """``(T, N, 3)``: from each marker's median position, and NaN in the gaps."""
        points = self.with_nan()
        return points - tensors.lower_median(points, 0)

    def moved(self) -> Tensor:
        """``(T, N)``: the squared lengths of the displacements."""
        return squared_length(self.displacements())

    def distances(self) -> tuple[Tensor, Tensor]:
        """``(N, N)``: the median distance of each two markers, and its typical squared change."""
        points = self.with_nan()
        series = squared_length(points[:, None] - points[:, :, None]).sqrt().permute(1, 2, 0)
        distance = tensors.lower_median(series, 2)
        squares = (series - distance[..., None]) ** 2
        # A geometric mean is robust, and still sees a change in a minority of the frames.
        upper_median = -tensors.lower_median(-squares, 2, keepdim=True)
        variance = (squares + upper_median + self.floor).log().nanmean(2).exp()
        # A pair that few frames show together may seem rigid by chance.
        count = squares.isfinite().sum(2)
        variance = (variance * (count.amax() / count) ** 2).masked_fill(count < 2, torch.inf)
        return distance, variance.fill_diagonal_(torch.inf)

    def is_new(self) -> Tensor:
        """``(T, N)``: false where an observation repeats its marker's previous one exactly."""
        return torch.nn.functional.pad(self.points.diff(dim=0).any(-1), (0, 0, 1, 0), value=True)


def evenly(items: Tensor, most: int) -> Tensor:
    picks = torch.linspace(0, len(items) - 1, min(len(items), most), device=items.device)
    return items[picks.round().long()]


def read_recording(tracks: object, weights: Numbers | None) -> tuple[Recording, Output]:
    element = kind_of(tracks)
    if element not in (Point, Motor):
        raise TypeError(f"tracks must be points or a Motor, but is {describe(tracks)}.")
    if isinstance(tracks, (Tensor, np.ndarray)) and tracks.shape[1:] == (4, 4):
        raise ValueError(
            f"tracks is {describe(tracks)}. For poses as 4×4 matrices, pass "
            "Motor.from_matrix(tracks). For homogeneous points, pass Point(tracks)."
        )
    _check_size(tuple(getattr(tracks, "shape", ())), element)
    x, w, is_seen, _, eps, output = read_tracks(tracks, weights)
    if output.batch:
        raise ValueError(
            "tracks must be one recording, of points (T, N, 3) or a Motor (T,), but tracks and "
            f"weights broadcast to a batch {output.batch} of recordings. Fit each by itself."
        )
    _check_size(tuple(x.shape[1:]), element)  # a nested list has no shape until it is read
    x, w = x[0].double(), (w * (w > NEGLIGIBLE * w.max()) * is_seen)[0]
    if not w.any():
        raise ValueError("tracks holds no data: all are NaN, or have the weight 0.")
    if element is Motor:
        x = _markers(unitize(x[:, 0]), w[:, 0] > 0)
        w = w.expand(x.shape[:2])
    elif x.shape[-1] == 4:
        x = position(x)
    floor = _noise_floor(x.detach(), w > 0, eps, element is Point)
    return Recording(x, w * ((w > 0).sum() / w.sum()), eps, floor), output


def _noise_floor(points: Tensor, is_seen: Tensor, eps: float, are_measured: bool) -> float:
    """The squared noise that rounding, a decimal grid and a sensor's quantisation cause."""
    # Medians give the size, so that a sentinel such as 9999999 does not count as rounding.
    some = evenly(points[is_seen], _GRID_SAMPLE)
    size = squared_length(some - tensors.lower_median(some, 0)).quantile(0.75).sqrt()
    floor = max(eps, SINGULAR) ** 2 * (squared_length(some).median() + size**2) + TINY
    if are_measured and size > 0:
        floor = floor + 3 * grid_variance(some[None], some[None, :, 0].isfinite(), size[None])
    with_nan = points.masked_fill(~is_seen[..., None], torch.nan)
    return float(floor) + quantisation_noise(with_nan, _COARSEST_STEP**2 * size**2)


def _check_size(shape: tuple[int, ...], element: type) -> None:
    if not shape:
        return
    frames, markers = shape[0], 6 if element is Motor or len(shape) < 2 else shape[1]
    if markers > MOST_MARKERS or frames * markers > MOST_OBSERVATIONS:
        raise ValueError(
            f"tracks has {frames:,} frames of {markers:,} markers, but the limits are "
            f"{MOST_MARKERS:,} markers and {MOST_OBSERVATIONS:,} frames times markers. Pass a "
            "subset, such as tracks[::2, ::2]."
        )


def read_base(base: object, recording: Recording, are_poses: bool) -> Tensor | None:
    if base is None:
        return None
    if are_poses:
        raise TypeError("base names markers, and poses have none. Pass base.inverse() @ poses.")
    count = recording.points.shape[1]
    try:
        mask = torch.as_tensor(base, device=recording.points.device)
    except (TypeError, ValueError, RuntimeError):
        mask = None
    if mask is None or mask.dtype != torch.bool:
        raise TypeError(f"base must be a mask of {count} booleans, but is {describe(base)}.")
    if mask.shape != (count,):
        raise ValueError(f"base must have shape ({count},), but is {describe(mask)}.")
    is_seen = (recording.weights > 0).any(0)
    if not (is_seen & ~mask).any():
        raise ValueError("base names every marker that has data, and leaves none to move.")
    if mask.any() and not (is_seen & mask).any():
        raise ValueError("base names only markers that have no data.")
    return mask & is_seen


def _markers(poses: Tensor, is_seen: Tensor) -> Tensor:
    """Six points that the poses carry, at a distance that weights rotations by their precision."""
    seen = poses.detach()[is_seen]
    origins = spatial.translation(seen)
    quaternions = spatial.compose(spatial.reverse(seen[0]), seen)[:, :4]
    is_flipped = (quaternions * quaternions.roll(1, 0)).sum(1, keepdim=True) < 0
    signs = torch.where(is_flipped, -1, 1).cumprod(0)
    ratio = _noise(origins) / _noise(2 * signs * quaternions).clamp_min(_LEAST_ROTATION_NOISE)
    squares = squared_length(origins - tensors.lower_median(origins, 0))
    lever = torch.maximum(ratio, squares.sort().values[len(squares) * 2 // 3].sqrt())
    lever = torch.where(lever > SINGULAR * origins.abs().median() + TINY, lever, 1.0)
    arms = lever * identity(3, poses)
    return spatial.apply(poses[:, None], torch.cat([arms, -arms]))


def _noise(series: Tensor) -> Tensor:
    """The lesser of what second differences show, and of the path's thickness."""
    deviations = series - series.mean(0)
    variance = torch.linalg.eigvalsh(deviations.mT @ deviations / len(series))[-3]
    if len(series) > 2:
        variance = variance.minimum(series.diff(n=2, dim=0).square().sum(1).median() / 18)
    return variance.clamp_min(0).sqrt()
