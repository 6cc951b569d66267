"""``fit_axis``: the reading of its arguments, and its report."""

from dataclasses import replace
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
from ..causes import Cause
from ..results import AxisFit
from ..solver import batches, driver, inputs, matrices
from ..solver.driver import Solution
from ..solver.inputs import Output
from ..solver.tolerances import ROUNDING
from . import checks
from .layout import Layout
from .model import frame, whole_turns
from .problem import JointProblem
from .tracks import Tracks

Kind = TypeVar("Kind", Point, Line, Plane, Motor)

_FAR_BETTER = 10  # flips are undone only if that lowers the cost by this factor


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
    is_value = isinstance(tracks, Value)
    return inputs.quickly(lambda: _fit(data, w, robust, threshold, is_value, output), (data, w))


def _fit(
    data: Tracks, w: Tensor, robust: bool, threshold: float | None, is_value: bool, output: Output
) -> AxisFit[Point | Line | Plane | Motor | Tensor]:
    if data.element in (Line, Plane):
        data = _orient(data, w)
    found = driver.fit(data, w, robust, threshold)
    problem, state = found.problem, found.state

    causes = {**found.causes, Cause.UNLINKED: ~checks.is_linked(problem.least_squares)}
    if not robust and threshold is None and data.element is Point:
        is_sure = ~torch.stack(list(causes.values())).any(0)
        causes[Cause.OUTLIERS] = _is_pulled_by_outliers(*batches.detach((data, w, found)), is_sure)

    axis, frame_angles, reference = _describe(data, found)
    inliers = data.layout.unpack(found.inliers.view_as(data.layout.frames), False).mT
    if data.element is Motor:
        reference, inliers = reference[:, 0], inliers[..., 0]
    reference = output(homogeneous(reference) if is_value and data.element is Point else reference)
    # A tilt ω moves the pivot c along the axis, by ω × c.
    covariance, across = (
        found.verdict.covariance,
        state.detach()[:, [9, 8]] * state.new_tensor([1, -1]),
    )
    along = (across[:, None] @ covariance[:, :2, :2] @ across[..., None])[:, 0, 0]
    of_positions, of_directions = problem.costs(state)
    return AxisFit(
        axis=Line(output(axis)),
        angle=output(frame_angles),
        reference=data.element(reference) if is_value else reference,
        rms=output(problem.size * root(of_positions + of_directions)),
        inliers=output(inliers),
        direction_std=output(root(matrices.trace(covariance[:, :2, :2]))),
        position_std=output(
            problem.size.detach() * root(matrices.trace(covariance[:, 2:, 2:]) + along)
        ),
        **output.verdict(causes),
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
    w = layout.pack(inputs.flatten(w, batch, frames, markers).mT)
    data = replace(
        Tracks.of(kind, layout, x, eps), known=None if angle is None else known.nan_to_num()
    )
    return data, (w * layout.is_seen()).flatten(1), Output(batch, dtype)


def _orient(data: Tracks, weights: Tensor) -> Tracks:
    """Lines and planes as given, unless they fit far better once their flips are undone."""
    steady = data.without_flips(weights > 0)
    if torch.equal(steady.directions, data.directions):
        return data
    given, undone = (driver.fit(*batches.detach((x, weights))) for x in (data, steady))
    before, after = (x.problem.costs(x.state)[1] for x in (given, undone))
    is_better = _FAR_BETTER * (after + undone.problem.floor + ROUNDING) < before
    return replace(data, directions=batches.where(is_better, steady.directions, data.directions))


def _is_pulled_by_outliers(
    data: Tracks, weights: Tensor, plain: Solution[JointProblem], is_sure: Tensor
) -> Tensor:
    """Where a track jumps, a plain fit is trusted only if a robust fit confirms it."""
    usable = plain.inliers.view_as(data.layout.frames)
    is_suspect = checks.may_have_outliers(data.feet(), usable, plain)
    if not (is_checked := is_suspect & is_sure).any():
        return is_suspect
    data, weights, plain = batches.select((data, weights, plain), is_checked)
    robust = driver.fit(replace(data, tolerance=checks.ROUGH), weights, robust=True)
    return is_suspect.masked_scatter(is_checked, ~checks.agree(plain, robust))


def _describe(data: Tracks, found: Solution[JointProblem]) -> tuple[Tensor, Tensor, Tensor]:
    """The axis, the angles and the reference shape, in the user's coordinates."""
    problem, state = found.problem, found.state
    model, size = problem.least_squares, problem.size[:, None]
    has_data, angles, (axes, pivot) = model.counts() > 0, model.coordinates(state), frame(state)
    angles = angles - batches.take(angles, has_data.byte().argmax(1, keepdim=True))
    shape = model.mean(model.taken_back(model.local(state), state, angles))[:, :, :, 0]
    angles, direction = angles[..., 0], axes[..., 2]
    if model.known is None:
        angles = angles - whole_turns(angles.detach(), has_data)
        # The direction is chosen so that the largest angle is positive.
        farthest = (angles.detach() * has_data).abs().argmax(1, keepdim=True)
        sign = torch.where(angles.gather(1, farthest) < 0, -1.0, 1.0)
        angles, direction = sign * angles + 0.0, sign * direction  # adding 0 turns −0 into 0
    pivot = problem.center + size * pivot

    is_unseen = ~(model.weights > 0).any(3)[:, 0, :, None]
    vectors = (shape @ axes.mT[:, None]).transpose(1, 2).masked_fill(is_unseen[..., None], 1)
    reference = data.rebuild(pivot[:, None] + size[..., None] * vectors[:, :, 0], vectors[:, :, 1:])
    return (
        line_through(pivot, direction),
        angles.masked_fill(~has_data, torch.nan),
        reference.masked_fill(is_unseen, torch.nan),
    )
