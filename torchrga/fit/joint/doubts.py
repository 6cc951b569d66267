"""The tests of a fitted joint that its covariance does not cover."""

import torch
from torch import Tensor

from .. import tensors
from ..results import Cause, Causes
from ..spatial import squared_length
from .bodies import BEYOND_NOISE, JITTER, OUTLIER, PLAY, Bodies, distances
from .estimate import Joint
from .gating import leaves_a_motion
from .model import BALL, FIXED, FREE, Kind
from .recording import Recording, evenly
from .residuals import residual_doubts
from .select import Pair, outliers_move
from .tracks import SHORTEST_PATH, Tracks, has_jumps, is_on_a_path

_MOST_STRAYS = 0.2  # the share of the markers that may be strays in a scene that counts as fixed
# These kinds have no motion against which to judge the noise, so the markers' spread serves.
_MOST_NOISE = {FIXED: JITTER, FREE: PLAY}
_LARGE_PART = 12  # markers. The soft tissue of one limb carries fewer, and may deform.
_NEIGHBOURHOODS = 48  # so few markers of a part lie too far apart to share a tracker's errors
_PAIR_SAMPLE = 48  # the markers, and the frames, among which a rigid pair is sought
_MOST_COMPARED = 256  # strays that are compared with each other
_NEAR = 0.7  # the distance within which two markers are neighbours, relative to the scene's size
_ALIKE = 2.7  # two paths are alike if they are this many times as long as their difference
_SHARED_ERROR = 2.7  # a part deforms if its errors are this many times those between neighbours


def axis_doubts(tracks: Tracks, joint: Joint, moves: Tensor, robust: bool) -> Causes:
    """The causes for which one hinge does not explain the tracks."""
    causes = residual_doubts(joint, moves, robust)
    if robust:
        errors, inliers = joint.errors.view_as(moves), joint.inliers.view_as(moves)
        causes[Cause.UNEXPLAINED_MOTION] = leaves_a_motion(errors, inliers, moves)
    else:
        causes[Cause.OUTLIERS] |= _may_follow_jumps(joint, tracks, joint.inliers)
    return causes


def _may_follow_jumps(joint: Joint, tracks: Tracks, weights: Tensor) -> Tensor:
    """Whether least squares may have passed through outliers, which then leave no large residual.

    Tracks that jump are trusted only if a joint with one coordinate leaves nothing but noise.
    """
    if joint.model.freedoms > 1:  # a ball can follow even small outliers
        return has_jumps(tracks, weights > 0, 0)
    return has_jumps(tracks, weights > 0) & ~joint.leaves_only_noise()


def label_markers(pair: Pair, joint: Joint, parts: Bodies | None) -> Tensor:
    """For each marker: 0 on the base, 1 on the moving part, and −1 on neither."""
    is_base, in_a_part = pair.base, _in_a_part(pair, parts)
    if not (is_base & in_a_part).any():  # the base is the world, so every marker at rest is on it
        moved = tensors.lower_median(pair.held.moved(), 0)
        is_base = is_base | (~in_a_part & (moved < BEYOND_NOISE**2 * _noise_of(pair, joint)))
    return torch.where(pair.moving, 1, torch.where(is_base, 0, -1))


def joint_doubts(
    recording: Recording,
    pair: Pair,
    joint: Joint,
    parts: Bodies | None,
    labels: Tensor,
    forced: Kind | None,
    robust: bool,
) -> dict[Cause, Tensor]:
    """The causes for which the joint does not explain its recording."""
    held, kind = pair.held.constant, joint.model.kind
    has_searched = robust and kind.samples is not None
    noise = _noise_of(pair, joint)
    is_rigid = kind is FIXED or int((pair.moving & ~_in_a_part(pair, parts)).sum()) < 3
    is_rigid = is_rigid and not (parts is not None and _deforms(parts, labels >= 0, held.floor))
    has_strays = not is_rigid or _leaves_markers(held, labels, kind, noise)
    if kind is not FIXED and pair.moving.sum() == 1 and pair.base.any():
        has_strays = has_strays or _flickers(pair.part.constant)
    is_minority = 2 * joint.inliers.sum() < (pair.part.weights > 0).sum()
    # The part may have moved in the frames that do not show the base's pose.
    is_partial = kind is FIXED and held.weights.any(1).sum() < recording.weights.any(1).sum()
    is_in_the_world = kind is not FIXED and not pair.base.any()
    doubts = {
        Cause.OTHER_KIND: pair.comparison.is_in_doubt(forced),
        Cause.UNEXPLAINED_MARKERS: has_strays,
        Cause.UNEXPLAINED_MOTION: _leaves_motion(pair, joint, has_searched),
        Cause.UNPOSED_BASE: is_in_the_world and _has_moving_pair(held, ~pair.moving, noise),
        Cause.TOO_FEW: pair.comparison.dofs[kind] <= 0 or bool(is_minority | is_partial),
    }
    causes = residual_doubts(joint, pair.part.constant.moves, has_searched)
    if not robust:
        causes[Cause.OUTLIERS] |= _may_follow_jumps(
            joint, *recording.constant.of(labels >= 0).packed
        )
    for cause, applies in doubts.items():
        causes[cause] = causes.get(cause, pair.base.new_zeros(())) | applies
    return causes


def _in_a_part(pair: Pair, parts: Bodies | None) -> Tensor:
    return torch.zeros_like(pair.moving) if parts is None else parts.members.any(0)


def _noise_of(pair: Pair, joint: Joint) -> float:
    """The mean squared residual, in the user's units."""
    return float(joint.verdict.cost * joint.model.size.detach() ** 2) + pair.held.floor


def _leaves_markers(held: Recording, labels: Tensor, kind: Kind, noise: float) -> bool:
    """Whether too many markers are on neither part, or the parts are too noisy to be rigid."""
    is_usable = (held.weights > 0).sum(0) > 1
    most = _MOST_STRAYS if kind is FIXED else 0.5
    if ((labels < 0) & is_usable).sum() > most * is_usable.sum():
        return True
    if kind not in _MOST_NOISE or (is_used := is_usable & (labels >= 0)).sum() < 2:
        return False
    spread = float(tensors.lower_median(held.of(is_used).with_nan(), 0).var(0).sum())
    return noise > _MOST_NOISE[kind] ** 2 * spread + 2 * held.floor


def _has_moving_pair(held: Recording, is_loose: Tensor, noise: float) -> bool:
    """Whether two markers keep their distance as they move. They may be all that shows the base."""
    if is_loose.sum() < 2:
        return False
    markers = evenly(is_loose.nonzero()[:, 0], _PAIR_SAMPLE)
    sample = held.at(evenly(held.key_frames, _PAIR_SAMPLE)).of(markers)
    moved = tensors.lower_median(sample.moved(), 0)
    change = distances(sample.with_nan(), held.floor)[1]
    return bool(((change < BEYOND_NOISE**2 * noise) & (change < PLAY**2 * moved)).any())


def _flickers(marker: Recording) -> bool:
    """Whether a marker follows no path, or keeps returning to exactly the same positions.

    A pixel on an edge does so between two depths, and then seems to slide along its ray.
    """
    is_seen = marker.weights > 0
    positions = len(marker.points[is_seen].unique(dim=0))
    returns = int((marker.is_new() & is_seen).sum()) - positions
    on_a_path = int(is_on_a_path(marker.points, is_seen).sum())
    return 2 * returns > positions or on_a_path < SHORTEST_PATH


def _leaves_motion(pair: Pair, joint: Joint, has_searched: bool) -> bool:
    """Whether what the joint does not explain is a motion, and not random."""
    held, model, comparison = pair.held.constant, joint.model, pair.comparison
    if model.kind is FIXED:
        is_still = comparison.is_at_rest() or comparison.costs[FIXED] <= comparison.jitter
        if not is_still or _strays_move(held):
            return True
    if not has_searched:
        return False
    errors, inliers = (model.layout.unpack(x)[0] for x in (joint.errors, joint.inliers))
    # Kinds were compared on all rigid observations if the discards moved. A ball may explain those.
    is_left = pair.discards_move and model.kind is not BALL
    return is_left or outliers_move(pair.part.constant, errors, inliers, pair.is_rigid)


def _deforms(parts: Bodies, used: Tensor, floor: float) -> bool:
    """Whether a large part among the ``used`` markers bends, as a torso with its limbs does.

    Noise is independent between markers, whereas neighbours share most of a deformation.
    """
    for members, shape, residuals in zip(parts.members, parts.shape, parts.residuals):
        markers = evenly((members & used & shape[:, 0].isfinite()).nonzero()[:, 0], _NEIGHBOURHOODS)
        if len(markers) >= _LARGE_PART:
            apart = torch.cdist(shape[markers], shape[markers]).fill_diagonal_(torch.inf)
            own = residuals[:, markers]
            independent = squared_length(own - own[:, apart.argmin(1)]).nanmedian() / 2
            if squared_length(own).nanmedian() > _SHARED_ERROR * (independent + floor):
                return True
    return False


def _strays_move(held: Recording) -> bool:
    """Whether, in a scene that seems fixed, many markers move or a few neighbours move alike."""
    displacements, is_seen = held.displacements(), held.weights > 0
    squares = squared_length(displacements)
    is_far = squares > OUTLIER * (squares.nanmedian() + held.floor)
    is_astray = is_on_a_path(held.points, is_far)
    if (is_astray.sum(1) > _MOST_STRAYS / 2 * is_seen.sum(1)).sum() >= SHORTEST_PATH:
        return True
    counts = is_astray.sum(0)
    strays = counts.topk(min(int(counts.count_nonzero()), _MOST_COMPARED)).indices
    if len(strays) < 3:
        return False
    # Two markers of one body move alike if they are close, compared with the body's rotation.
    paths = displacements[:, strays].nan_to_num().transpose(0, 1).flatten(1)
    energies = paths.square().sum(1)
    is_alike = torch.cdist(paths, paths) ** 2 < _ALIKE**-2 * (energies[:, None] + energies)
    positions = tensors.lower_median(held.with_nan(), 0)
    scene = positions[is_seen.any(0)].var(0).sum()
    is_near = torch.cdist(positions[strays], positions[strays]) ** 2 < _NEAR**2 * scene
    return bool(((is_alike & is_near).sum(1) >= 3).any())
