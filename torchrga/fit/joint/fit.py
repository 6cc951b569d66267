"""The call for a recording."""

import torch
from torch import Tensor

from ..._arguments.messages import check_choice
from ..._arguments.types import Numbers
from ...elements import Point
from ...kernel import dispatch, operations
from ...motor import Motor
from ..core import poses
from ..core.levenberg_marquardt import minimise
from ..results import JointFit, JointKind
from . import kinds, pairing, recording, report, verdict
from .mechanism import OF_A_FRAME, Mechanism, State
from .pairing import Pairing

# Of the cost: a descent that has less to gain is far within the stated errors.
_AS_GOOD_AS_THERE = 1e-6


def fit_joint(
    tracks: Point | Motor | Numbers,
    *,
    base: Numbers | None = None,
    kind: JointKind | None = None,
    weights: Numbers | None = None,
    robust: bool = False,
) -> JointFit:
    """The two rigid parts of a recording, and the joint between them.

    The base may move too. The kind is the simplest that no richer one beats several times over.

    Args:
        tracks: T frames of N markers ``(T, N, 3)``, or the moving part's poses as a Motor
            ``(T,)``. NaN marks a gap.
        base: booleans ``(N,)`` that name markers of the base. Otherwise it is the part that moves
            less, or the world if there is one part.
        kind: forces "fixed", "prismatic", "revolute", "screw", "ball" or "free".
        weights: inverse variances that broadcast to ``(T, N)``, or to ``(T,)`` for poses.
        robust: find the wrong sightings, and leave them out.

    Returns:
        A JointFit, in the coordinates of the first frame that shows the base. It is differentiable
        in the tracks and the weights, for the parts and the kind that were chosen.

    Raises:
        TypeError: for lines or planes, or a ``base`` that is no mask.
        ValueError: for infinite numbers, no data, an unknown kind, shapes that do not fit, or a
            base that moves and never shows three markers off one line.

    >>> import torch, torchrga as rga
    >>> hinge = rga.Line.from_point_direction([2, 1, 0], [0, 0, 1])
    >>> door = rga.rotate(torch.eye(3), hinge, torch.linspace(0, 1, 20)[:, None])
    >>> wall = -torch.eye(3).expand(20, 3, 3)
    >>> fit = rga.fit_joint(torch.cat([wall, door], 1))
    >>> fit.kind, fit.part
    ('revolute', tensor([0, 0, 0, 1, 1, 1]))
    """
    if kind is not None:
        check_choice("kind", kind, tuple(OF_A_FRAME))
    data, scale = recording.read(tracks, weights, robust)
    if isinstance(tracks, Motor):
        if base is not None:
            raise TypeError("base names markers, and poses have none. Pass base.inverse() @ poses.")
        moving = torch.ones_like(data.weights[0], dtype=torch.bool)
        pair = pairing.between(data, ~moving, moving, kind)
    else:
        pair = pairing.choose(data, recording.read_base(base, data), kind)
    if pair is None:
        raise ValueError(
            "the base moves, and fewer than two frames show both the moving part and three of the "
            "base's markers that are not on one line. To hold the world still, pass a base of all "
            "False."
        )
    found, has_data = _finish(pair, kind or pair.comparison.simplest())
    if isinstance(tracks, Motor):
        found = found._replace(part=found.part[:1])
    return report.joint_fit(found, scale, has_data)


def _finish(pair: Pairing, kind: JointKind) -> tuple[report.Found, Tensor]:
    """The chosen kind, refined and judged, and the frames that tell its motion."""
    part, comparison = pair.held.recording.of(pair.moving), pair.comparison
    candidate = comparison.candidates[kind]
    state, cost, promise = minimise(candidate.mechanism, candidate.state)
    determined = (promise <= _AS_GOOD_AS_THERE * (cost + part.floor))[0]
    determined &= candidate.dof > 0 or kind == "free"
    determined &= not comparison.is_beaten(kind)
    covariance = pair.held.covariance
    if candidate.mechanism.unknowns:
        judged = verdict.judge(candidate._replace(state=state), part.floor)
        frame = State.of(state).frame
        covariance = covariance + report.twist_covariance(kind, frame, judged.covariance[0])
        determined &= judged.is_firm[0]
    if kind == "fixed":
        determined &= candidate.cost <= comparison.jitter
    if kind == "revolute":
        determined &= comparison.hinge.determined

    weights = part.weights * (candidate.mechanism.weights > 0)
    counts = (weights > 0).sum(1)
    has_data = counts >= (min(3, int(counts.max())) if len(OF_A_FRAME[kind]) > 1 else 1)
    if kind == "free":
        determined &= bool(kinds.follow(part._replace(points=part.points.detach())).is_posed.any())
    mechanism = Mechanism(kind, part.points, weights / weights.sum())
    fitted = State.of(mechanism.attach(state))
    costs = {
        name: cost.new_tensor(x.cost - part.floor) for name, x in comparison.candidates.items()
    }
    costs[kind] = (mechanism.weights * mechanism.squares(fitted)).sum()

    first, motions = int(has_data.byte().argmax()), mechanism.motions(fitted)
    middle = mechanism.residuals(fitted)[1][(weights > 0).any(0)].mean(0)
    middle = dispatch.run(operations.XYZ, poses.compose(fitted.frame, motions[first]), middle)
    fitted = fitted._replace(
        motion=poses.compose(motions, poses.inverse(motions[first])),
        travel=fitted.travel - fitted.travel[first],
    )
    labels = torch.where(pair.moving, 1, torch.where(pair.base, 0, -1))
    return report.Found(kind, fitted, middle, covariance, costs, labels, determined), has_data
