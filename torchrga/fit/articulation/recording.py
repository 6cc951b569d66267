"""A recording of markers, and the reading of ``fit_joint``'s arguments."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arguments.messages import describe
from ..._arguments.types import Arg, Numbers
from ...elements import Point
from ...formulas.incidence import position
from ...formulas.motors import unitize
from ...formulas.vectors import identity
from ...geometry import kind_of
from ...motor import Motor
from ..results import JointKind
from ..solver import batches, inputs, motors, repeats
from ..solver.flats import squared_length
from ..solver.tolerances import NEGLIGIBLE, SINGULAR, TINY
from . import motion
from .layout import Layout
from .tracks import Tracks

MOST_MARKERS = 200_000
MOST_OBSERVATIONS = 20_000_000  # frames times markers. At this limit a fit needs about 8 GB.
# A pose's rotation counts as no more precise than this, in radians, so its position still matters.
_LEAST_ROTATION_NOISE = 1e-3
_COARSEST_STEP = 0.05  # of the data's size. A larger step is no quantisation but a motion.
_GRID_SAMPLE = 1000  # observations that are tested for a decimal grid


class Recording(NamedTuple):
    points: Tensor  # (T, N, 3), in float64 and in the user's units
    weights: Tensor  # (T, N), 1 on average, and 0 for a gap
    eps: float  # the relative rounding of the user's numbers
    floor: float  # the least noise of a point that is credible, as a squared distance

    def of(self, markers: Tensor) -> "Recording":
        return self._replace(points=self.points[:, markers], weights=self.weights[:, markers])

    def at(self, frames: Tensor) -> "Recording":
        return self._replace(points=self.points[frames], weights=self.weights[frames])

    def only(self, observations: Tensor) -> "Recording":
        return self._replace(weights=self.weights * observations)

    def tracks(self, kind: JointKind, tolerance: float = 0.0) -> tuple[Tracks, Tensor]:
        """The estimator and the weights for the driver, as a batch of one."""
        layout = Layout.of(self.weights.mT[None] > 0)
        tracks = Tracks.of(Point, layout, layout.pack(self.points.transpose(0, 1)[None]), self.eps)
        weights = layout.pack(self.weights.mT[None]) * layout.is_seen()
        tracks = replace(tracks, kind=kind, tolerance=tolerance, least_variance=self.floor / 3)
        return tracks, weights.flatten(1)

    def with_nan(self) -> Tensor:
        """The points, with NaN in the gaps."""
        return self.points.detach().masked_fill(self.weights[..., None] == 0, torch.nan)

    def displacements(self) -> Tensor:
        """``(T, N, 3)``: from each marker's median position, and NaN in the gaps."""
        points = self.with_nan()
        return points - batches.lower_median(points, 0)

    def is_new(self) -> Tensor:
        """``(T, N)``: false where an observation repeats its marker's previous one exactly."""
        return torch.nn.functional.pad(self.points.diff(dim=0).any(-1), (0, 0, 1, 0), value=True)

    def is_moving(self) -> Tensor:
        """``(T, N)``: the observations that are part of a sustained motion."""
        tracks, _ = self.tracks("free")
        return by_frame(tracks, tracks.moves(), False)

    def key_frames(self, most: int) -> Tensor:
        """Up to ``most`` evenly spread frames, with rests thinned to half as many as the motion."""
        is_seen = self.weights > 0
        frames = is_seen.any(1).nonzero()[:, 0]
        shares = (self.is_moving().sum(1) / is_seen.sum(1))[frames]
        # Some markers always seem to move by chance, so compare with the quietest frames.
        is_moving = shares > 2 * shares.sort().values[len(shares) // 10]
        return evenly(
            frames[motion.without_long_rests(is_moving, torch.ones_like(is_moving))], most
        )


def by_frame(tracks: Tracks, x: Tensor, gap: float) -> Tensor:
    """From one number for each observation of a batch of one, to ``(T, N)``."""
    return tracks.layout.unpack(x.view_as(tracks.layout.frames), gap)[0].mT


def evenly(items: Tensor, most: int) -> Tensor:
    picks = torch.linspace(0, len(items) - 1, min(len(items), most), device=items.device)
    return items[picks.round().long()]


def read(tracks: object, weights: Numbers | None) -> tuple[Recording, torch.dtype]:
    element = kind_of(tracks)
    if element not in (Point, Motor):
        raise TypeError(f"tracks must be points or a Motor, but is {describe(tracks)}.")
    if isinstance(tracks, (Tensor, np.ndarray)) and tracks.shape[1:] == (4, 4):
        raise ValueError(
            f"tracks is {describe(tracks)}. For poses as 4×4 matrices, pass "
            "Motor.from_matrix(tracks). For homogeneous points, pass Point(tracks)."
        )
    _check_size(tuple(getattr(tracks, "shape", ())), element)
    given = Arg("weights", 1.0 if weights is None else weights)
    (x, w), dtype, (eps,) = inputs.read([inputs.argument("tracks", tracks)], given)
    shape = tuple(x.shape[:-1])
    if len(shape) != (1 if element is Motor else 2) or 0 in shape:
        raise ValueError(
            "tracks must be one recording, of points (T, N, 3) or a Motor (T,), with at least one "
            f"frame and marker, but is {describe(tracks)}. For one marker, pass tracks[:, None]."
        )
    _check_size(shape, element)  # a nested list has no shape until it is read
    inputs.check_weights(w)
    if inputs.common_shape([("tracks", shape), ("weights", tuple(w.shape))]) != shape:
        raise ValueError(f"weights must broadcast to {shape}, but is {describe(w)}.")
    x, gaps = inputs.fill_gaps("tracks", x, w, element if x.shape[-1] != 3 else None)
    x, w = x.double(), w.double().expand(shape)
    w = w * (w > NEGLIGIBLE * w.max()) * (True if gaps is None else ~gaps)
    if not w.any():
        raise ValueError("tracks holds no data: all are NaN, or have the weight 0.")
    if element is Motor:
        x = _markers(unitize(x), w > 0)
        w = w[:, None].expand(x.shape[:2])
    elif x.shape[-1] == 4:
        x = position(x)

    # Medians give the size, so that a sentinel such as 9999999 does not count as rounding.
    seen = x.detach()[w > 0]
    some = evenly(seen, _GRID_SAMPLE)
    size = squared_length(some - batches.lower_median(some, 0)).quantile(0.75).sqrt()
    floor = max(eps, SINGULAR) ** 2 * (squared_length(some).median() + size**2) + TINY
    if element is Point and size > 0:
        floor = floor + 3 * repeats.grid_variance(
            some[None], some[None, :, 0].isfinite(), size[None]
        )
    recording = Recording(x, w * (len(seen) / w.sum()), eps, float(floor))
    resolution = motion.resolution(recording.with_nan(), _COARSEST_STEP**2 * size**2)
    return recording._replace(floor=recording.floor + resolution), dtype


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


def read_base(base: object, recording: Recording) -> Tensor | None:
    if base is None:
        return None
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
    origins = motors.translation(seen)
    quaternions = motors.compose(motors.inverse(seen[0]), seen)[:, :4]
    is_flipped = (quaternions * quaternions.roll(1, 0)).sum(1, keepdim=True) < 0
    signs = torch.where(is_flipped, -1, 1).cumprod(0)
    ratio = _noise(origins) / _noise(2 * signs * quaternions).clamp_min(_LEAST_ROTATION_NOISE)
    squares = squared_length(origins - batches.lower_median(origins, 0))
    lever = torch.maximum(ratio, squares.sort().values[len(squares) * 2 // 3].sqrt())
    lever = torch.where(lever > SINGULAR * origins.abs().median() + TINY, lever, 1.0)
    arms = lever * identity(3, poses)
    return motors.apply(poses[:, None], torch.cat([arms, -arms]))


def _noise(series: Tensor) -> Tensor:
    """The lesser of what second differences show, and of the path's thickness."""
    deviations = series - series.mean(0)
    variance = torch.linalg.eigvalsh(deviations.mT @ deviations / len(series))[-3]
    if len(series) > 2:
        variance = variance.minimum(series.diff(n=2, dim=0).square().sum(1).median() / 18)
    return variance.clamp_min(0).sqrt()
