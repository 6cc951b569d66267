"""Reads the arguments of ``fit_joint``."""

import numpy as np
import torch
from torch import Tensor

from ..._arguments.messages import describe
from ..._arguments.types import Arg, Numbers
from ...elements import Point
from ...formulas.incidence import position
from ...formulas.motors import unitize
from ...formulas.vectors import identity, norm
from ...geometry import kind_of
from ...kernel import dispatch, operations
from ...motor import Motor
from ..core import inputs, poses, repeats
from ..core.tolerances import NEGLIGIBLE, SINGULAR, TINY
from .bodies import Recording
from .report import Scale

# A pose's turn counts as no better than this, in radians, so that its position is never drowned.
_LEAST_TURN_NOISE = 1e-3
_MEDIAN = 0.5


def read(tracks: object, weights: Numbers | None, robust: bool) -> tuple[Recording, Scale]:
    kind = kind_of(tracks)
    if kind not in (Point, Motor):
        raise TypeError(f"tracks must be points or a Motor, but is {describe(tracks)}.")
    if isinstance(tracks, (Tensor, np.ndarray)) and tracks.shape[1:] == (4, 4):
        raise ValueError(
            f"tracks is {describe(tracks)}. For poses as 4×4 matrices, pass "
            "Motor.from_matrix(tracks). For homogeneous points, pass Point(tracks)."
        )
    given = Arg("weights", 1.0 if weights is None else weights)
    (x, w), dtype, (eps,) = inputs.read([inputs.argument("tracks", tracks)], given)
    shape = tuple(x.shape[:-1])
    if len(shape) != (1 if kind is Motor else 2) or 0 in shape:
        raise ValueError(
            "tracks must be one recording, of points (T, N, 3) or a Motor (T,), with at least one "
            f"frame and marker, but is {describe(tracks)}. For one marker, pass tracks[:, None]."
        )
    inputs.check_weights(w)
    if inputs.common_shape([("tracks", shape), ("weights", tuple(w.shape))]) != shape:
        raise ValueError(f"weights must broadcast to {shape}, but is {describe(w)}.")
    x, gaps = inputs.fill_gaps("tracks", x, w, kind if x.shape[-1] != 3 else None)
    x, w = x.double(), w.double().expand(shape)
    w = w * (w > NEGLIGIBLE * w.max()) * (True if gaps is None else ~gaps)
    if not w.any():
        raise ValueError("tracks holds no data: all are NaN, or have the weight 0.")
    if kind is Motor:
        x = _markers(unitize(x), w > 0)
        w = w[:, None].expand(x.shape[:2])
    elif x.shape[-1] == 4:
        x = position(x)

    is_seen = w > 0
    seen = x.detach()[is_seen]
    center = seen.median(0).values
    distances = norm(seen - center)
    size = distances.quantile(0.75) if robust else distances.square().mean().sqrt()
    size = torch.where(size > 0, size, 1.0)
    rounding = (eps * norm(seen).max()) ** 2
    if kind is Point:
        rounding = rounding + 3 * repeats.grid_variance(
            seen[None], seen[None, :, 0] < torch.inf, size[None]
        )
    points = torch.where(is_seen[..., None], (x - center) / size, 0.0)
    floor = float(rounding / size**2) + SINGULAR**2
    recording = Recording(points, w / w[is_seen].mean(), floor, _MEDIAN if robust else None)
    return recording, Scale(center, size, dtype)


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


def _markers(motors: Tensor, is_seen: Tensor) -> Tensor:
    """Six points that the poses carry, so far out that turns count as much as they are precise."""
    seen = motors.detach()[is_seen]
    places = poses.translation(seen)
    turns = poses.compose(poses.inverse(seen[0]), seen)[:, :4]
    signs = torch.where((turns * turns.roll(1, 0)).sum(1, keepdim=True) < 0, -1, 1).cumprod(0)
    ratio = _noise(places) / _noise(2 * signs * turns).clamp_min(_LEAST_TURN_NOISE)
    lever = torch.maximum(ratio, places.var(0, correction=0).sum().sqrt())
    lever = torch.where(lever > SINGULAR * places.abs().max() + TINY, lever, 1.0)
    arms = lever * identity(3, motors)
    return dispatch.run(operations.XYZ, motors[:, None], torch.cat([arms, -arms]))


def _noise(series: Tensor) -> Tensor:
    """At most what second differences show, and at most the thickness of the path."""
    deviations = series - series.mean(0)
    variance = torch.linalg.eigvalsh(deviations.mT @ deviations / len(series))[-3]
    if len(series) > 2:
        variance = variance.minimum(series.diff(n=2, dim=0).square().sum(1).median() / 18)
    return variance.clamp_min(0).sqrt()
