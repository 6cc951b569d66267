"""The hinge behind a motion."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arguments.convert import gather
from .._arguments.messages import describe, require
from .._arguments.types import Arg, Numbers
from .._values.base import Value
from ..elements import Line, Point
from ..formulas.incidence import homogeneous, line_through
from ..formulas.vectors import root
from ..geometry import kind_of
from ..motor import Motor
from . import hinge_outliers, hinge_search, robust, solver, trust
from .data import FREEDOMS, argument, check_weights, common_shape, fill_gaps, flatten, lever, share
from .hinge import Hinge, frame, phase
from .results import AxisFit
from .tracks import Tracks, latest


def fit_axis(
    tracks: Any,
    *,
    angle: Numbers | None = None,
    weights: Numbers | None = None,
    robust: bool = False,
) -> AxisFit:
    """The axis, the angles and the shape that best explain a motion as a rotation.

    Args:
        tracks: points ``(..., T, N, 3)``, a Point, Line or Plane ``(..., T, N)``, or poses as a
            Motor ``(..., T)``. NaN marks a gap.
        angle: ``(..., T)`` in radians, if it is known.
        weights: broadcasting to the batch shape of ``tracks``.
        robust: find the outliers, up to 40%, and leave them out.

    Returns ``axis``, ``angle`` ``(..., T)`` counted from the first frame with data, the shape
    ``reference`` in that frame, ``rms``, ``inliers``, ``direction_std``, ``position_std`` and
    ``determined``.
    """
    data, w, known, batch, dtype = _read(tracks, angle, weights)
    if data.parts == 2:
        data = _orient(data, w, known, dtype)
    if robust and len(w):
        w = w * _inliers(*solver.detach((data, w, known)), dtype)
    found = _solve(data, w, known, dtype)
    fixed, still = solver.detach((found.hinge, found.state))
    cost, _, hessian = fixed.linearize(still)
    verdict = hinge_search.judge(still, hessian)
    determined = trust.is_firm(verdict.stiffness, cost + found.floor, found.dof)
    if known is None:
        determined &= hinge_search.link((w > 0).to(torch.complex128), (w > 0).double())[1]
    tilt, shift = hinge_search.covariance(fixed, still, verdict, data.parts, cost, found.dof)

    axis, turns, reference = _describe(found)
    size, cost = found.size, found.moving + found.turning
    inliers = w > 0
    if data.kind is Motor:
        reference, inliers = reference[:, 0], inliers[..., 0]

    def restore(x: Tensor) -> Tensor:
        return x.reshape(batch + x.shape[1:]).to(dtype if x.is_floating_point() else x.dtype)

    reference = restore(homogeneous(reference) if isinstance(tracks, Point) else reference)
    return AxisFit(
        Line(restore(axis)),
        restore(turns),
        data.kind(reference) if isinstance(tracks, Value) else reference,
        rms=restore(size * root(cost)),
        inliers=restore(inliers),
        direction_std=restore(root(tilt)),
        position_std=restore(size.detach() * root(shift)),
        determined=restore(determined),
    )


def _read(
    tracks: Any, angle: Numbers | None, weights: Numbers | None
) -> tuple[Tracks, Tensor, Tensor | None, tuple[int, ...], torch.dtype]:
    kind = kind_of(tracks)
    others = (
        Arg("angle", 0.0 if angle is None else angle),
        Arg("weights", 1.0 if weights is None else weights),
    )
    (x, known, w), dtype = gather(argument("tracks", tracks), *others, broadcast=False)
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
    check_weights(w)
    shape = common_shape([("tracks", tuple(x.shape[:-1])), ("weights", tuple(w.shape))])
    if shape[-dims:] != x.shape[-1 - dims : -1]:
        raise ValueError(
            f"weights of shape {tuple(w.shape)} does not fit tracks of batch shape "
            f"{tuple(x.shape[:-1])}. For a weight for each frame, pass weights[:, None]."
        )
    batch = common_shape([("tracks", shape[:-dims]), ("angle", tuple(known.shape[:-1]))])
    x, w = fill_gaps("tracks", x, w, kind if isinstance(tracks, Value) else None)
    if kind is Motor:
        x, w = x[..., None, :], w[..., None]
    known = flatten(known, batch, frames)
    w = flatten(w, batch, frames, x.shape[-2]) * ~known.isnan()[..., None]
    data = Tracks.of(kind, flatten(x, batch, *x.shape[-3:]))
    return data, w, None if angle is None else known.nan_to_num(), batch, dtype


class _Found(NamedTuple):
    data: Tracks
    hinge: Hinge
    state: Tensor
    center: Tensor
    size: Tensor
    moving: Tensor  # the scaled cost of the places
    turning: Tensor  # and of the directions
    floor: Tensor  # the cost of rounding alone
    dof: Tensor


def _solve(data: Tracks, weights: Tensor, known: Tensor | None, dtype: torch.dtype) -> _Found:
    weights, seen = share(weights, (1, 2)), weights > 0
    dof = FREEDOMS[data.kind] * (seen.sum((1, 2)) - seen.any(1).sum(1)) - 4.0
    if known is None:
        dof = dof - (seen.any(2).sum(1) - 1)
    center, size, rounding, _ = data.locate(weights, dtype)

    def at(data: Tracks, size: Tensor) -> _Found:
        hinge = data.hinge(weights, known, center, size)
        floor = (rounding / size.detach()) ** 2 + 1e-26
        state = hinge_search.search(solver.detach(hinge), data.parts, dof, floor)
        moves = solver.is_differentiated(hinge)
        state = hinge_search.attach(hinge, state, floor) if moves else state
        costs = (hinge.weights * _errors(hinge, state)).unflatten(2, (-1, data.parts)).sum((1, 2))
        return _Found(
            data, hinge, state, center, size, costs[:, 0], costs[:, 1:].sum(1), floor, dof
        )

    found = at(data, size)
    longer = lever(size, size**2 * found.moving)
    if data.parts > 1 and (longer > size).any():
        found = at(data, longer)
    if data.kind is Motor:
        # Poses tell the noise of positions and of orientations apart, and each gets its due.
        ratio = (found.moving + 1e-8) / (found.turning + 1e-8)
        found = at(data.weighed(ratio.sqrt().clamp(0.1, 10)), found.size)
    return found


def _orient(data: Tracks, weights: Tensor, known: Tensor | None, dtype: torch.dtype) -> Tracks:
    """Lines and planes as given, unless they fit far better once their flips are undone."""
    steady = data.steady(weights > 0)
    if torch.equal(steady.directions, data.directions):
        return data
    given, mended = (_solve(*solver.detach((x, weights, known)), dtype) for x in (data, steady))
    better = 10 * (mended.turning + mended.floor + trust.ROUNDING) < given.turning
    return data._replace(directions=solver.where(better, steady.directions, data.directions))


def _errors(hinge: Hinge, state: Tensor) -> Tensor:
    u, z = hinge.local(state)
    away = hinge.spread(u * phase(-hinge.angles(state))[..., None])
    return (away.conj() * away).real + hinge.spread(z).square()


def _inliers(data: Tracks, weights: Tensor, known: Tensor | None, dtype: torch.dtype) -> Tensor:
    # Outliers may lie anywhere, so the frame is that of the half nearest to the centre.
    usable = near = weights > 0
    for _ in range(3):
        center, size, rounding, squares = data.locate(share(weights * near, (1, 2)), dtype)
        near = squares <= robust.median(squares.flatten(1), usable.flatten(1))[..., None]
    floor, rank = weights.amax((1, 2)) * (rounding**2 + 1e-18 * size**2), FREEDOMS[data.kind]

    def regate(inliers: Tensor) -> Tensor:
        found = _solve(data, weights * inliers, known, dtype)
        hinge = found.data.hinge(weights, known, found.center, found.size)
        return hinge_outliers.gate(
            hinge, found.state, inliers, rank, found.dof, floor / found.size**2
        )

    hinge = data.hinge(weights, known, center, size)
    return robust.settle(
        hinge_outliers.first_inliers(hinge, data.parts, rank, floor / size**2), regate
    )


def _describe(found: _Found) -> tuple[Tensor, Tensor, Tensor]:
    """The axis, the angles and the reference in the user's terms."""
    data, hinge, state, center, size = found[:5]
    seen = hinge.weights > 0
    has_data = seen.any(2)
    angles, (basis, point) = hinge.angles(state), frame(state)
    first = angles.gather(1, has_data.byte().argmax(1, keepdim=True))
    turns, direction = angles - first, basis[..., 2]
    if hinge.known is None:
        turns = turns - _whole_turns(turns.detach(), has_data)
        # The direction is chosen so that the largest turn is positive.
        farthest = (turns.detach() * has_data).abs().argmax(1, keepdim=True)
        sign = torch.where(turns.gather(1, farthest) < 0, -1.0, 1.0)
        turns, direction = sign * turns + 0.0, sign * direction
    pivot = center + size[:, None] * point

    u, z = hinge.local(state)
    mean = hinge.mean(u * phase(first - angles)[..., None])[:, 0]
    vectors = torch.stack([mean.real, mean.imag, hinge.mean(z)[:, 0]], -1) @ basis.mT
    unseen = ~seen.any(1)[..., None]
    vectors = vectors.masked_fill(unseen, 1).unflatten(1, (-1, data.parts))
    places = pivot[:, None] + size[:, None, None] * vectors[:, :, 0]
    reference = data.rebuild(places, vectors[:, :, 1:])
    return (
        line_through(pivot, direction),
        turns.masked_fill(~has_data, torch.nan),
        reference.masked_fill(unseen[:, :: data.parts], torch.nan),
    )


def _whole_turns(angles: Tensor, has_data: Tensor) -> Tensor:
    """What to take off so that no step between frames with data is more than half a turn."""
    held = (angles * has_data).gather(1, latest(has_data[..., None])[..., 0])
    steps = held.diff(dim=1, prepend=held[:, :1])
    return 2 * math.pi * (steps / (2 * math.pi)).round().cumsum(1)
