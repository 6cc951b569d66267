"""The call, the reading of its arguments, and its report."""

import math
from typing import TypeVar, overload

import torch
from torch import Tensor

from ..._arguments.messages import describe, require
from ..._arguments.types import Arg, Numbers
from ..._values.base import Value
from ...elements import Line, Plane, Point
from ...formulas.incidence import homogeneous, line_through
from ...formulas.vectors import root
from ...geometry import kind_of
from ...motor import Motor
from ..core import batches, driver, inputs
from ..core.driver import Solution
from ..core.report import Output
from ..core.tolerances import ROUNDING
from ..results import AxisFit
from . import starts
from .hinge import frame, phase, point_slope
from .layout import Layout, at_sightings
from .problem import HingeProblem
from .tracks import Tracks, costs, latest

Kind = TypeVar("Kind", Point, Line, Plane, Motor)

_FAR_BETTER = 10  # the factor in the cost by which undoing flips must win


@overload
def fit_axis(
    tracks: Kind,
    *,
    angle: Numbers | None = None,
    weights: Numbers | None = None,
    robust: bool = False,
    threshold: float | None = None,
) -> AxisFit[Kind]: ...
@overload
def fit_axis(
    tracks: Numbers,
    *,
    angle: Numbers | None = None,
    weights: Numbers | None = None,
    robust: bool = False,
    threshold: float | None = None,
) -> AxisFit[Tensor]: ...
def fit_axis(
    tracks: Point | Line | Plane | Motor | Numbers,
    *,
    angle: Numbers | None = None,
    weights: Numbers | None = None,
    robust: bool = False,
    threshold: float | None = None,
) -> AxisFit[Point | Line | Plane | Motor | Tensor]:
    """The axis, the angles and the shape that best explain a motion as a rotation.

    Args:
        tracks: T frames of N markers: points ``(..., T, N, 3)``, or a Point, Line or Plane
            ``(..., T, N)``. Or poses, as a Motor ``(..., T)``. NaN marks a gap.
        angle: ``(..., T)`` in radians, if it is known.
        weights: inverse variances that broadcast to the batch shape of ``tracks``.
        robust: find the outliers, up to 40%, and leave them out.
        threshold: the largest residual of an inlier, in the data's units. It implies ``robust``.

    Returns:
        An AxisFit. Its ``axis``, ``angle``, ``reference`` and ``rms`` are differentiable in the
        tracks, the weights and the known angles.

    Raises:
        ValueError: for infinite numbers, negative weights, no frames, or shapes that do not fit.

    >>> import torch, torchrga as rga
    >>> hinge = rga.Line.from_point_direction([2, 1, 0], [0, 0, 1])
    >>> fit = rga.fit_axis(rga.rotate(torch.eye(3), hinge, [[0], [0.5], [1]]))
    >>> fit.angle.round(decimals=3), fit.determined
    (tensor([0.0000, 0.5000, 1.0000]), tensor(True))
    """
    threshold = inputs.check_threshold(threshold)
    data, w, output = _read(tracks, angle, weights)
    if data.kind in (Line, Plane):
        data = _orient(data, w)
    found = driver.fit(data, w, robust, threshold)
    problem, state = found.problem, found.state

    axis, turns, reference = _describe(data, found)
    inliers = data.layout.unpack(found.inliers.view_as(data.layout.frames), False).mT
    if data.kind is Motor:
        reference, inliers = reference[:, 0], inliers[..., 0]
    reference = output(homogeneous(reference) if isinstance(tracks, Point) else reference)
    covariance, slope = found.verdict.covariance, point_slope(state.detach())
    shift = ((slope @ covariance) * slope).sum((1, 2))
    moving, turning = costs(problem, state)
    return AxisFit(
        axis=Line(output(axis)),
        angle=output(turns),
        reference=data.kind(reference) if isinstance(tracks, Value) else reference,
        rms=output(problem.size * root(moving + turning)),
        inliers=output(inliers),
        direction_std=output(root(covariance[:, 0, 0] + covariance[:, 1, 1])),
        position_std=output(problem.size.detach() * root(shift)),
        determined=output(found.determined & _is_linked(problem)),
        converged=output(found.converged),
    )


def _read(
    tracks: object, angle: Numbers | None, weights: Numbers | None
) -> tuple[Tracks, Tensor, Output]:
    kind = kind_of(tracks)
    others = (
        Arg("angle", 0.0 if angle is None else angle),
        Arg("weights", 1.0 if weights is None else weights),
    )
    (x, known, w), dtype, (eps,) = inputs.read([inputs.argument("tracks", tracks)], *others)
    dims = 1 if kind is Motor else 2
    if x.dim() <= dims or 0 in x.shape[-1 - dims :]:
        raise ValueError(
            f"tracks must have batch shape (..., {'T' if kind is Motor else 'T, N'}) with at least "
            f"one frame and marker, but has {tuple(x.shape[:-1])}. For one marker, pass "
            "tracks[:, None]."
        )
    frames = x.shape[-1 - dims]
    if angle is not None and known.shape[-1:] != (frames,):
        raise ValueError(f"angle must have shape (..., {frames}), but is {describe(known)}.")
    require(~known.isinf(), "angle{at} is infinite. Mark gaps with NaN.")
    inputs.check_weights(w)
    if kind is Motor or w.dim() > 2:
        inputs.refuse_column(w, tuple(x.shape[:-1]))
    shape = inputs.common_shape([("tracks", tuple(x.shape[:-1])), ("weights", tuple(w.shape))])
    if shape[-dims:] != x.shape[-1 - dims : -1]:
        raise ValueError(
            f"weights of shape {tuple(w.shape)} does not fit tracks of batch shape "
            f"{tuple(x.shape[:-1])}. For a weight for each frame, pass weights[:, None]."
        )
    batch = inputs.common_shape([("tracks", shape[:-dims]), ("angle", tuple(known.shape[:-1]))])
    x, gaps = inputs.fill_gaps("tracks", x, w, kind if isinstance(tracks, Value) else None)
    gaps = torch.zeros_like(x[..., 0], dtype=torch.bool) if gaps is None else gaps
    if kind is Motor:
        x, w, gaps = x[..., None, :], w[..., None], gaps[..., None]

    known, markers = inputs.flatten(known, batch, frames), x.shape[-2]
    gaps = inputs.flatten(gaps, batch, frames, markers, widen=False) | known.isnan()[..., None]
    layout = Layout.of(~gaps.mT)
    x = layout.pack(inputs.flatten(x, batch, *x.shape[-3:], widen=False).transpose(1, 2)).double()
    w = layout.pack(inputs.flatten(w, batch, frames, markers).mT[..., None])[..., 0]
    data = Tracks.of(kind, layout, x, None if angle is None else known.nan_to_num(), eps)
    return data, (w * layout.is_seen()).flatten(1), Output(batch, dtype)


def _orient(data: Tracks, weights: Tensor) -> Tracks:
    """Lines and planes as given, unless they fit far better once their flips are undone."""
    steady = data.steady(weights > 0)
    if torch.equal(steady.directions, data.directions):
        return data
    given, mended = (driver.fit(*batches.detach((x, weights))) for x in (data, steady))
    before, after = (costs(x.problem, x.state)[1] for x in (given, mended))
    is_better = _FAR_BETTER * (after + mended.problem.floor + ROUNDING) < before
    return data._replace(directions=batches.where(is_better, steady.directions, data.directions))


def _is_linked(problem: HingeProblem) -> Tensor:
    """Whether shared markers lead from every frame to every other."""
    hinge = batches.detach(problem.least_squares)
    is_seen = hinge.weights > 0
    if hinge.known is not None:
        return is_seen.any(3).any(2)[:, 0]
    return starts.link(hinge._replace(weights=is_seen.double()), is_seen.to(torch.complex128))[1]


def _describe(data: Tracks, found: Solution[HingeProblem]) -> tuple[Tensor, Tensor, Tensor]:
    """The axis, the angles and the reference in the user's terms."""
    problem, state = found.problem, found.state
    hinge, size = problem.least_squares, problem.size[:, None]
    is_seen = hinge.weights > 0
    has_data = hinge.by_frame(is_seen.double())[:, 0] > 0
    angles, (basis, point) = hinge.angles(state), frame(state)
    first = angles.gather(1, has_data.byte().argmax(1, keepdim=True))
    turns, direction = angles - first, basis[..., 2]
    if hinge.known is None:
        turns = turns - whole_turns(turns.detach(), has_data)
        # The direction is chosen so that the largest turn is positive.
        farthest = (turns.detach() * has_data).abs().argmax(1, keepdim=True)
        sign = torch.where(turns.gather(1, farthest) < 0, -1.0, 1.0)
        turns, direction = sign * turns + 0.0, sign * direction  # adding 0 turns −0 into 0
    pivot = problem.center + size * point

    u, z = hinge.local(state)
    mean = hinge.mean(u * at_sightings(phase(first - angles), hinge.frames))[..., 0]
    vectors = torch.stack([mean.real, mean.imag, hinge.mean(z)[..., 0]], -1) @ basis.mT[:, None]
    is_unseen = ~is_seen.any(3)[:, 0, :, None]
    vectors = vectors.transpose(1, 2).masked_fill(is_unseen[..., None], 1)
    places = pivot[:, None] + size[..., None] * vectors[:, :, 0]
    reference = data.rebuild(places, vectors[:, :, 1:])
    return (
        line_through(pivot, direction),
        turns.masked_fill(~has_data, torch.nan),
        reference.masked_fill(is_unseen, torch.nan),
    )


def whole_turns(angles: Tensor, has_data: Tensor) -> Tensor:
    """What to take off so that no step between frames with data is more than half a turn."""
    held = (angles * has_data).gather(1, latest(has_data))
    steps = held.diff(dim=1, prepend=held[:, :1])
    return 2 * math.pi * (steps / (2 * math.pi)).round().cumsum(1)
