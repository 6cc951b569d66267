"""``fit_joint``: read, segment, fit each kind, select, judge, and report."""

from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from ..._arguments.messages import check_choice
from ..._arguments.types import Numbers
from ...elements import Point
from ...motor import Motor
from ..causes import Cause
from ..results import JointFit, JointKind
from ..solver import batches, driver
from ..solver.driver import Solution
from . import checks, consensus, pairing, recording, report, segmentation, selection, verdict
from .base import Held, hold
from .bodies import Bodies
from .model import KINDS
from .problem import JointProblem
from .recording import Recording, by_frame
from .selection import Comparison

_MOST_PAIRS = 6  # all pairs of four parts


class Pair(NamedTuple):
    """Two sets of markers, and the kinds of joint between them."""

    base: Tensor  # (N,)
    moving: Tensor  # (N,)
    held: Held
    is_rigid: Tensor  # (T, M): the moving part's observations that keep its shape
    comparison: Comparison
    discards_move: bool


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
    constant = batches.detach(data)
    parts = segmentation.find(constant, given)

    answer = _judge(_select(data, parts, given, robust), parts, kind, robust)
    if not robust:
        answer.causes[Cause.OUTLIERS] = _is_pulled_by_outliers(constant, parts, given, kind, answer)
    return report.of_a_recording(
        answer.solution,
        answer.pair.held.covariance,
        answer.pair.comparison.mean_errors,
        answer.labels[:1] if isinstance(tracks, Motor) else answer.labels,
        answer.causes,
        dtype,
    )


def _is_pulled_by_outliers(
    data: Recording, parts: Bodies | None, given: Tensor | None, kind: JointKind | None, answer: Answer
) -> Tensor:
    """Where a track jumps, a plain fit is trusted only if a robust fit confirms it."""
    plain, (used, _) = batches.detach(answer.solution), data.of(answer.labels >= 0).tracks("fixed")
    (is_suspect,) = checks.may_have_outliers(used.feet(), used.layout.is_seen(), plain)
    if not is_suspect or any(answer.causes.values()):
        return is_suspect
    robust = _judge(_select(data, parts, given, True), parts, kind, True)
    is_same_part = torch.equal(robust.pair.moving, answer.pair.moving)
    return ~(checks.agree(plain, robust.solution)[0] & is_same_part)


def _select(data: Recording, parts: Bodies | None, given: Tensor | None, robust: bool) -> Pair:
    """The likeliest pair that has a joint, or else the likeliest pair."""
    usable = data.weights > 0
    if robust and parts is not None:
        usable = segmentation.rigid_observations(parts, usable)
    pairs = []
    for base, moving in islice(pairing.proposals(batches.detach(data), parts, given), _MOST_PAIRS):
        held = hold(data, usable & base)
        if held is None or not held.recording.weights[:, moving].any():
            continue
        pairs.append(_compare(base, moving, held, usable[:, moving], robust))
        # One or two markers fit a screw or a ball too easily to outrank a likelier pair.
        joints = ("prismatic", "revolute", *(("screw", "ball") if moving.sum() >= 3 else ()))
        if pairs[-1].comparison.simplest() in joints:
            return pairs[-1]
    if pairs:
        return pairs[0]
    if given is None:  # no base has a pose, so the largest part is fitted against the world
        return _select(data, None, None, robust)
    raise ValueError(
        "the base moves, and fewer than two frames show both the moving part and three of the "
        "base's markers that are not on one line. To hold the world still, pass a base of all "
        "False."
    )


def _compare(base: Tensor, moving: Tensor, held: Held, is_rigid: Tensor, robust: bool) -> Pair:
    part = batches.detach(held.recording.of(moving))
    is_rigid = is_rigid & (part.weights > 0)
    frames, markers = selection.sample_of(part)
    part, rigid = part.at(frames).of(markers), is_rigid[frames][:, markers]
    discards_move = False
    if robust and rigid.any():
        found = consensus.find(part, rigid)
        discards_move = found.discards_move or not (rigid & found.inliers).any()
        part = part.only(rigid if discards_move else rigid & found.inliers)
    return Pair(base, moving, held, is_rigid, selection.compare(part), discards_move)


def _judge(pair: Pair, parts: Bodies | None, forced: JointKind | None, robust: bool) -> Answer:
    """Fit the selected kind to the whole part, and collect the causes for doubt."""
    comparison, held = pair.comparison, batches.detach(pair.held.recording)
    kind = forced or comparison.simplest()
    part = pair.held.recording.of(pair.moving)
    if robust and len(KINDS[kind].basis) + (kind == "screw") > 1 and pair.is_rigid.any():
        part = part.only(pair.is_rigid)
    tracks, weights = part.tracks(kind)
    solution = driver.fit(tracks, weights, robust and kind in consensus.KINDS)

    noise = float(solution.verdict.cost * solution.problem.size.detach() ** 2) + held.floor
    in_a_part = torch.zeros_like(pair.moving) if parts is None else parts.members.any(0)
    labels = verdict.labels(held, pair.base, pair.moving, in_a_part, noise)
    is_unexplained = pair.discards_move and kind in consensus.KINDS[:3]
    if solution.errors is not None:
        fitted = by_frame(tracks, solution.errors, 0.0), by_frame(tracks, solution.inliers, False)
        is_unexplained |= verdict.discards_move(batches.detach(part), *fitted, pair.is_rigid)
    if kind == "fixed":
        is_unexplained |= verdict.strays_move(held)
        is_unexplained |= not comparison.is_at_rest() and comparison.costs[kind] > comparison.jitter
    is_loose = kind != "fixed" and (pair.moving & ~in_a_part).sum() >= 3  # they are not rigid
    is_loose |= parts is not None and verdict.deforms(parts, labels >= 0, held.floor)
    observations = (held.weights[:, pair.moving] > 0).sum()
    doubts = {
        Cause.OTHER_KIND: comparison.is_in_doubt(forced),
        Cause.UNEXPLAINED_MARKERS: is_loose or verdict.has_unexplained_markers(held, labels, kind, noise),
        Cause.UNEXPLAINED_MOTION: is_unexplained,
        Cause.UNLINKED: not checks.is_linked(batches.detach(solution.problem.least_squares)),
        Cause.TOO_FEW: comparison.dofs[kind] <= 0 or 2 * solution.inliers.sum() < observations,
    }
    causes = {cause: x[0] for cause, x in solution.causes.items()}
    for cause, applies in doubts.items():
        causes[cause] = causes.get(cause, labels.new_zeros((), dtype=torch.bool)) | bool(applies)
    return Answer(pair, solution, labels, causes)
