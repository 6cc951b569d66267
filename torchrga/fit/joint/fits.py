"""``fit_axis`` and ``fit_joint``."""

from typing import TypeVar, overload

import torch
from torch import Tensor

from ..._arguments.messages import check_choice
from ..._arguments.types import Numbers
from ..._values.base import Value
from ...elements import Line, Plane, Point
from ...geometry import kind_of
from ...motor import Motor
from .. import tensors
from ..read import check_threshold, fastest_mode, read_tracks
from ..results import AxisFit, JointFit, JointKind
from ..tensors import ROUNDING
from .doubts import axis_doubts, joint_doubts, label_markers
from .estimate import fit_tracks
from .model import BY_NAME, REVOLUTE
from .outliers import fit_despite_outliers
from .parts import find_parts
from .recording import read_base, read_recording
from .report import axis_result, recording_result
from .select import choose_pair, fit_pair
from .tracks import Tracks, is_moving

Marker = TypeVar("Marker", Point, Line, Plane, Motor)

_FAR_BETTER = 10  # flips are undone only if that lowers the cost by this factor


@overload
def fit_axis(
    tracks: Marker,
    *,
    angle: Numbers | None = None,
    weights: Numbers | None = None,
    robust: bool = True,
    threshold: float | None = None,
) -> AxisFit[Marker]: ...
@overload
def fit_axis(
    tracks: Numbers,
    *,
    angle: Numbers | None = None,
    weights: Numbers | None = None,
    robust: bool = True,
    threshold: float | None = None,
) -> AxisFit[Tensor]: ...
def fit_axis(
    tracks: Point | Line | Plane | Motor | Numbers,
    *,
    angle: Numbers | None = None,
    weights: Numbers | None = None,
    robust: bool = True,
    threshold: float | None = None,
) -> AxisFit[Point | Line | Plane | Motor | Tensor]:
    """The axis, the angles and the shape that best explain a motion as a rotation.

    Args:
        tracks: T frames of N markers: points ``(..., T, N, 3)``, or a Point, Line or Plane
            ``(..., T, N)``. Or poses, as a Motor ``(..., T)``. NaN marks a gap.
        angle: ``(..., T)`` in radians, if it is known.
        weights: inverse variances that broadcast to the batch shape of ``tracks``.
        robust: find the outliers, up to 40%, and leave them out. False is plain least squares.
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
    threshold = check_threshold(threshold)
    x, w, is_seen, known, eps, output = read_tracks(tracks, weights, angle)
    with fastest_mode((x, w, known)):
        data, w = Tracks.of(kind_of(tracks), x, w, is_seen, eps)
        data = _oriented(data._replace(known=known), w)
        moves = is_moving(data.feet(), data.layout.is_seen())
        robust = bool(robust or threshold) and len(w) > 0
        if robust:
            joint = fit_despite_outliers(REVOLUTE, data, w, moves, threshold)
        else:
            joint = fit_tracks(REVOLUTE, data, w)
        causes = axis_doubts(data, joint, moves, robust)
    return axis_result(data, joint, causes, isinstance(tracks, Value), output)


def fit_joint(
    tracks: Point | Motor | Numbers,
    *,
    base: Numbers | None = None,
    kind: JointKind | None = None,
    weights: Numbers | None = None,
    robust: bool = True,
) -> JointFit:
    """The two rigid parts of a recording, and the joint between them.

    The base may move too. The kind is the simplest that no richer one beats several times over.

    Args:
        tracks: T frames of N markers ``(T, N, 3)``, or the moving part's poses as a Motor
            ``(T,)``. NaN marks a gap. The limits are 200,000 markers, and 20 million for T N.
        base: booleans ``(N,)`` that name markers of the base. Otherwise it is the part that moves
            less, or the world if there is one part.
        kind: forces "fixed", "prismatic", "revolute", "screw", "ball" or "free".
        weights: inverse variances that broadcast to ``(T, N)``, or to ``(T,)`` for poses.
        robust: find the wrong observations, and leave them out. False is plain least squares.

    Returns:
        A JointFit, in the coordinates of the first frame that shows the base. It is differentiable
        in the tracks and the weights, for the parts and the kind that were chosen.

    Raises:
        TypeError: for lines or planes, or a ``base`` that is no mask.
        ValueError: for infinite numbers, no data, too much data, an unknown kind, shapes that do
            not fit, or a given base that moves and never shows three markers off one line.

    >>> import torch, torchrga as rga
    >>> hinge = rga.Line.from_point_direction([2, 1, 0], [0, 0, 1])
    >>> door = rga.rotate(torch.eye(3), hinge, torch.linspace(0, 1, 20)[:, None])
    >>> wall = -torch.eye(3).expand(20, 3, 3)
    >>> fit = rga.fit_joint(torch.cat([wall, door], 1))
    >>> fit.kind, fit.part
    ('revolute', tensor([0, 0, 0, 1, 1, 1]))
    """
    if kind is not None:
        check_choice("kind", kind, tuple(BY_NAME))
    forced = None if kind is None else BY_NAME[kind]
    recording, output = read_recording(tracks, weights)
    given = read_base(base, recording, isinstance(tracks, Motor))
    with fastest_mode((recording.points, recording.weights)):
        parts = find_parts(recording.constant, given)
        pair = choose_pair(recording, parts, given, robust)
        joint = fit_pair(pair, forced, robust)
        labels = label_markers(pair, joint, parts)
        causes = joint_doubts(recording, pair, joint, parts, labels, forced, robust)
    labels = labels[:1] if isinstance(tracks, Motor) else labels
    return recording_result(pair, joint, labels, causes, output)


def _oriented(tracks: Tracks, weights: Tensor) -> Tracks:
    """Lines and planes as given, unless they fit far better once their flips are undone."""
    if tracks.element not in (Line, Plane):
        return tracks
    steady = tracks.without_flips(weights > 0)
    if torch.equal(steady.directions, tracks.directions):
        return tracks
    given, undone = (fit_tracks(REVOLUTE, *tensors.detach((x, weights))) for x in (tracks, steady))
    before, after = (x.model.costs(x.state)[1] for x in (given, undone))
    is_better = _FAR_BETTER * (after + undone.model.floor + ROUNDING) < before
    directions = tensors.where(is_better, steady.directions, tracks.directions)
    return tracks._replace(directions=directions)
