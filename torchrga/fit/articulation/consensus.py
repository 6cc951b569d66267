"""Finds the inliers of a part before the kind of its joint is known."""

from typing import NamedTuple

from torch import Tensor

from ..causes import Cause
from ..results import JointKind
from ..solver import driver, significance
from ..solver.covariance import SEVERAL_TIMES
from ..solver.flats import squared_length
from . import motion
from .bodies import PLAY
from .checks import ROUGH
from .recording import Recording, by_frame

# The kinds for which RANSAC has minimal samples. A screw and a free body rely on rigidity alone.
KINDS: tuple[JointKind, ...] = ("fixed", "prismatic", "revolute", "ball")
_UNEXPLAINED = 0.1  # the share of a joint's moving frames that may be unexplained
_ANY_JOINT_FITS = 3  # the number of stray observations through which a joint can always pass


class Consensus(NamedTuple):
    """A robust fit of one kind, to the observations ``(T, N)`` of a part."""

    inliers: Tensor
    variance: float
    chance: Tensor  # the probability that an outlier passes for an inlier
    is_significant: bool
    discards_move: bool


def find(part: Recording, is_rigid: Tensor) -> Consensus:
    """The consensus of the simplest kind that no richer kind improves on."""
    best = _of_kind("fixed", part, is_rigid)
    for kind in KINDS[1:]:
        if kind == "ball" and not _leaves_motion(part, best):
            break
        new = _of_kind(kind, part, is_rigid)
        lost = (part.weights > 0) & ~best.inliers & part.is_new()
        counts = (lost & new.inliers).sum(), lost.sum()
        recovers = counts[0] > _ANY_JOINT_FITS
        recovers &= significance.is_significant(*counts, _ANY_JOINT_FITS, new.chance)[0]
        if new.is_significant and (recovers or SEVERAL_TIMES**2 * new.variance < best.variance):
            best = new
    return best


def _leaves_motion(part: Recording, found: Consensus) -> bool:
    moved = squared_length(part.only(found.inliers).displacements()).nanmean()
    return found.discards_move or 3 * found.variance > PLAY**2 * float(moved)


def _of_kind(kind: JointKind, part: Recording, is_rigid: Tensor) -> Consensus:
    tracks, weights = (part.only(is_rigid) if kind == "ball" else part).tracks(kind, ROUGH)
    found = driver.fit(tracks, weights, robust=True)
    assert found.errors is not None and found.chance is not None
    inliers, errors = by_frame(tracks, found.inliers, False), by_frame(tracks, found.errors, 0.0)
    variance = float((errors * part.weights)[inliers].sum() / found.verdict.dof.clamp_min(1))
    return Consensus(
        inliers=inliers,
        variance=variance + part.floor / 3,
        chance=found.chance,
        is_significant=not found.causes[Cause.CHANCE] and bool(found.verdict.dof > 0),
        discards_move=discards_move(part, errors, inliers, is_rigid),
    )


def discards_move(part: Recording, errors: Tensor, inliers: Tensor, is_rigid: Tensor) -> bool:
    """Whether the part as a whole leaves what its joint allows, for more than a moment.

    Three markers or more show that by keeping their shape, and fewer by following a smooth path.
    """
    moved = squared_length(part.only(inliers).displacements()).nanmean().nan_to_num()
    is_astray = is_rigid & ~inliers & (errors > PLAY**2 * moved) & part.is_new()
    by_shape = motion.is_in_a_run(is_astray) & (is_rigid.sum(1, keepdim=True) >= 3)
    is_astray = by_shape | motion.is_on_a_path(part.points, is_astray)
    frames = int((2 * is_astray.sum(1) > is_rigid.sum(1)).sum())
    explained = int((part.is_moving() & inliers).any(1).sum())
    return frames >= max(motion.SHORTEST_PATH, _UNEXPLAINED * explained)
