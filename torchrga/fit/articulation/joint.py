"""``fit_joint``: read, segment, fit each kind, select, judge, and report."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._arguments.messages import check_choice
from ..._arguments.types import Numbers
from ...elements import Point
from ...motor import Motor
from ..causes import Cause
from ..results import JointFit, JointKind
from ..solver import batches, driver, inputs
from ..solver.driver import Solution
from . import checks, consensus, pairing, recording, report, segmentation, verdict
from .bodies import Bodies
from .model import KINDS
from .pairing import Pair
from .problem import JointProblem
from .recording import Recording


class Answer(NamedTuple):
    pair: Pair
    solution: Solution[JointProblem]
    labels: Tensor
    causes: dict[Cause, Tensor]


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
            ``(T,)``. NaN marks a gap. The limits are 200,000 markers, and 20 million for T N.
        base: booleans ``(N,)`` that name markers of the base. Otherwise it is the part that moves
            less, or the world if there is one part.
        kind: forces "fixed", "prismatic", "revolute", "screw", "ball" or "free".
        weights: inverse variances that broadcast to ``(T, N)``, or to ``(T,)`` for poses.
        robust: find the wrong observations, and leave them out.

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
        check_choice("kind", kind, tuple(KINDS))
    data, dtype = recording.read(tracks, weights)
    if isinstance(tracks, Motor) and base is not None:
        raise TypeError("base names markers, and poses have none. Pass base.inverse() @ poses.")
    given = recording.read_base(base, data)
    are_poses = isinstance(tracks, Motor)
    return inputs.quickly(lambda: _fit(data, given, kind, robust, are_poses, dtype), data)


def _fit(
    data: Recording,
    given: Tensor | None,
    kind: JointKind | None,
    robust: bool,
    are_poses: bool,
    dtype: torch.dtype,
) -> JointFit:
    constant = batches.detach(data)
    parts = segmentation.find(constant, given)

    answer = _answer(data, parts, given, kind, robust)
    if not robust:
        answer.causes[Cause.OUTLIERS] = _is_pulled_by_outliers(constant, parts, given, kind, answer)
    return report.of_a_recording(
        answer.solution,
        answer.pair.held.covariance,
        answer.pair.comparison.mean_errors,
        answer.labels[:1] if are_poses else answer.labels,
        answer.causes,
        dtype,
    )


def _is_pulled_by_outliers(
    data: Recording,
    parts: Bodies | None,
    given: Tensor | None,
    kind: JointKind | None,
    answer: Answer,
) -> Tensor:
    """Where a track jumps, a plain fit is trusted only if a robust fit confirms it."""
    plain, (used, _) = batches.detach(answer.solution), data.of(answer.labels >= 0).tracks("fixed")
    (is_suspect,) = checks.may_have_outliers(used.feet(), used.layout.is_seen(), plain)
    if not is_suspect or any(answer.causes.values()):
        return is_suspect
    robust = _answer(data, parts, given, kind, True)
    is_same_part = torch.equal(robust.pair.moving, answer.pair.moving)
    return ~(checks.agree(plain, robust.solution)[0] & is_same_part)


def _answer(
    data: Recording,
    parts: Bodies | None,
    given: Tensor | None,
    forced: JointKind | None,
    robust: bool,
) -> Answer:
    """Select a pair and a kind, fit that kind to the whole part, and judge it."""
    pair = pairing.select(data, parts, given, robust)
    kind, part = forced or pair.comparison.simplest(), pair.held.recording.of(pair.moving)
    if robust and kind in ("screw", "ball", "free") and pair.is_rigid.any():
        part = part.only(pair.is_rigid)
    solution = driver.fit(*part.tracks(kind), robust and kind in consensus.KINDS)
    labels, causes = verdict.judge(*batches.detach((pair, solution)), parts, forced)
    return Answer(pair, solution, labels, causes)
