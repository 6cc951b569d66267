"""The tests of a fitted joint that its covariance does not cover."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from ...formulas.vectors import concat, cross, identity
from .. import tensors
from ..results import Cause, Causes
from ..robust import student
from ..spatial import squared_length
from ..tensors import TINY
from ..uncertainty import MODEL_RATIO, has_outliers, is_exact
from .estimate import Joint
from .model import BALL, FIXED, FREE, PIVOT, PRISMATIC, REVOLUTE, SCREW, Kind, Model, whole_turns
from .outliers import leaves_a_motion
from .parts import BEYOND_NOISE, JITTER, OUTLIER, PLAY, Bodies
from .recording import Recording, evenly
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
_CHANGES_OF_HINGE = 1 / 3, 1 / 2, 2 / 3  # the shares of the motion after which a change is tried
_BY_CHANCE = 16  # the variances that a second hinge gains by chance and by a weak drift
_PITCH_SIGMAS = 4.5  # standard deviations, by which a pitch must differ from 0
_WHITE_SIGMAS = 3  # standard deviations, by which the cost of white noise may exceed its estimate
# No more residuals than this count as independent. With more, every real hinge would be rejected.
_MOST_INDEPENDENT = 1000
# The share of a slide's motion that may be rotation. A door's share is the size of its markers'
# cloud over their distance from the axis, however little it opens. Real drawers have under 0.01.
_MOST_ROTATION = 0.03
# That share for a single marker. The path of a hand that pulls a drawer bends by up to 0.04.
_MOST_BEND = 0.05
_ROTATION_SIGMAS = 2  # standard deviations, by which the rotation must be below that share


def axis_doubts(tracks: Tracks, joint: Joint, moves: Tensor, robust: bool) -> Causes:
    """The causes for which one hinge does not explain the tracks."""
    causes = _residual_doubts(joint, moves, robust)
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
    jumps = has_jumps(tracks, weights > 0)
    return jumps & ~joint.leaves_only_noise() if jumps.any() else jumps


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
    causes = _residual_doubts(joint, pair.part.constant.moves, has_searched)
    if not robust:
        labelled = recording.constant.of(labels >= 0)
        causes[Cause.OUTLIERS] |= _may_follow_jumps(joint, *labelled.packed)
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
    _, change = sample.distances()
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


def _residual_doubts(joint: Joint, moves: Tensor, robust: bool) -> dict[Cause, Tensor]:
    """The fit's own causes, with those for which a more general model explains the residuals.

    Each such test is a regression of the residuals on further columns of the Jacobian, and needs no
    fit. ``moves`` ``(B, N, L)`` marks the observations in motion.
    """
    model, state, verdict, inliers, errors, _ = tensors.detach(joint)
    model = model.weighted(model.weights.flatten(1) * tensors.is_counted(model.weights.flatten(1)))
    causes = {**joint.causes, Cause.UNLINKED: ~_is_linked(joint.model)}
    if not robust:
        data = errors / model.size[:, None] ** 2, model.weights.flatten(1), inliers, verdict
        causes[Cause.OUTLIERS] = has_outliers(*data, lambda x: model.weighted(x).linearize(state))
    if model.kind is PRISMATIC:
        variance = verdict.cost / verdict.dof.clamp_min(1)
        causes[Cause.OTHER_KIND] = _may_rotate(model, state, variance)
    if model.kind is REVOLUTE:
        is_beaten = _is_no_single_hinge(model, state, moves, verdict.misfit > 1)
        causes[Cause.OTHER_MODEL] = is_beaten & ~is_exact(verdict, model.floor)
    return causes


def _is_linked(model: Model) -> Tensor:
    """Whether shared markers lead from every frame with data to every other."""
    is_seen, layout = model.weights > 0, model.layout
    has_data = model.counts() > 0
    if not model.freedoms:
        return has_data.any(1)
    first = has_data.byte().argmax(1, keepdim=True)
    is_reached = torch.zeros_like(has_data).scatter_(1, first, True)
    while not (is_done := (is_reached | ~has_data).all(1)).all():
        markers = (is_seen & layout.at_observations(is_reached)).any(3, keepdim=True)
        is_new = (layout.frame_sums((is_seen & markers).double()) > 0) & ~is_reached
        if not is_new.any():
            break
        is_reached |= is_new
    return is_done


def _may_rotate(model: Model, state: Tensor, variance: Tensor) -> Tensor:
    """Whether a slide may be a hinge with a distant axis.

    A rotation by κ for each unit of the travel q moves a marker s by κ × (q s + q² z / 2).
    """
    (rows, _), back, whole = model.rows(state), model.back(state), identity(3, state)
    travel = model.layout.at_observations(model.coordinates(state))
    travel, back = (x - (x * model.weights[..., None]).sum((2, 3), True) for x in (travel, back))
    bends = cross(whole[:2], (travel * (back + travel / 2 * whole[2]))[..., None, :]).mT
    gram = _grams(model, concat(rows, bends)).sum(1)
    gain = (_unexplained(gram[:, :3, :3]) - _unexplained(gram)).clamp_min(0)
    rotation = gain.sqrt() + _ROTATION_SIGMAS * variance.sqrt()
    most = _MOST_ROTATION if model.weights.shape[2] > 1 else _MOST_BEND
    return rotation > most * model.cost_at_rest().sqrt()


def _is_no_single_hinge(model: Model, state: Tensor, moves: Tensor, drifts: Tensor) -> Tensor:
    """Whether a free body, a screw or two hinges explain the drift of the residuals.

    Real hinges have a drift too. Those models leave much of it, whereas the right one leaves noise.
    """
    rows, layout = _rows_of_a_screw(model, state), model.layout
    of_a_screw, residuals = _grams(model, rows), rows[..., 0] * model.weights[..., None]
    each, (noise, count) = of_a_screw[..., :-1, :-1], _white_noise(model, rows[..., 0])
    cost, markers = _unexplained(each.sum(1)), each.shape[1]

    def is_beaten_by(other: Tensor, chance: float) -> Tensor:
        misfit = (other - noise).clamp_min(0) + noise * chance / count
        return cost - other + misfit > MODEL_RATIO**2 * misfit

    # A pitch that is too small to show as a drift may still tilt the axis beyond its stated errors.
    as_a_screw = _unexplained(of_a_screw.sum(1))
    dof = (count - len(SCREW.parameters)).clamp_min(0)
    is_significant = cost - as_a_screw > _PITCH_SIGMAS**2 * student(dof) * as_a_screw / dof
    is_white = as_a_screw < noise * (1 + _WHITE_SIGMAS / count.sqrt())
    is_screw = is_significant & is_white | drifts & is_beaten_by(as_a_screw, _BY_CHANCE / 2)
    if not drifts.any():
        return is_screw

    # A free body explains what all markers of a frame share.
    shared, totals = layout.frame_sums(residuals).square().sum(2), layout.frame_sums(model.weights)
    is_beaten = (shared / (totals + TINY)).sum(1) > PLAY**2 * model.cost_at_rest()

    # The markers of two hinges side by side leave residuals of opposite signs.
    is_worst = one_hot(each[..., 0, 0].argmax(1), markers)
    worst = layout.at_observations(layout.frame_sums(residuals * is_worst[:, None, :, None, None]))
    agrees = ((residuals * worst).sum((1, 3, 4)) > 0)[..., None, None]
    first, second = (_unexplained((each * side).sum(1)) for side in (agrees, ~agrees))
    is_beaten |= is_beaten_by(first + second, _BY_CHANCE)

    # Frames at rest count a little, so that a motion without steady stretches is split too.
    progress = layout.frame_sums(moves[:, None] * layout.length + 1).cumsum(1)
    for share in _CHANGES_OF_HINGE:
        is_early = layout.at_observations(progress < share * progress[:, -1:])
        parts = (model.weighted(model.weights * x) for x in (is_early, ~is_early))
        early, late = (_unexplained(_grams(x, rows).sum(1)[:, :-1, :-1]) for x in parts)
        is_beaten |= is_beaten_by(early + late, _BY_CHANCE + 4 * markers)
    return is_screw | is_beaten & drifts


def _rows_of_a_screw(model: Model, state: Tensor) -> Tensor:
    """A hinge's residuals and Jacobian ``(B, V, N, L, 3, 6)``, with a column for the pitch.

    Unless the angles are known, each observation gets an angle of its own, which removes its
    component along its circle. Any subset of the observations can then have a hinge of its own.
    """
    (rows, own), angles = model.rows(state), model.coordinates(state)
    if model.known is None:
        angles = angles - whole_turns(angles[..., 0], model.counts() > 0)[..., None]
    lifted = state.clone()
    lifted[:, PIVOT.stop - 1] += 1  # the pivot moves along the axis
    slide = model.back(lifted) - model.back(state)
    rows = concat(rows, (slide * model.layout.at_observations(angles))[..., None])
    if not model.freedoms:
        return rows
    # ``own`` is the tangent to the circle. It has only x and y, and is projected out of the rows.
    (x, y), (first, second) = own.split(1, -2), rows[..., :2, :].split(1, -2)
    along = torch.addcmul(x * first, y, second).sum(1, keepdim=True)
    along /= torch.addcmul(x * x, y, y).sum(1, keepdim=True) + TINY
    rows[..., :2, :].addcmul_(own, along, value=-1)
    return rows


def _white_noise(model: Model, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """The part of the cost that changes from frame to frame, and its independent components."""
    weights = pad(model.weights[..., 1:].minimum(model.weights[..., :-1]), (1, 0))
    steps = (residuals - residuals.roll(1, 3)) * weights.sqrt()[..., None]
    total = steps.square().sum((1, 2, 3, 4))
    # Markers that err together count as one.
    together = (model.layout.frame_sums(steps).square().sum((1, 2)) / total).clamp_min(1)
    rank = residuals.shape[1] + 1  # without the angle: 2 for a point, 3 for a line, 5 for a pose
    count = (rank * weights.count_nonzero((1, 2, 3)) / together).clamp_max(_MOST_INDEPENDENT)
    return total / weights.sum((1, 2, 3)) / 2, count


def _grams(model: Model, rows: Tensor) -> Tensor:
    """``(B, N, C, C)``: each marker's weighted scatter of ``rows`` ``(B, V, N, L, 3, C)``."""
    away = model.deviation(rows).mul_(model.weights.sqrt()[..., None, None])
    away = away.movedim(2, 1).flatten(2, 4)
    return away.mT @ away


def _unexplained(gram: Tensor) -> Tensor:
    """The cost that is left of the first column, after its regression on the others."""
    step = tensors.damped_step(gram[..., 1:, 1:], gram[..., 0, 1:], gram.new_zeros(()))
    return gram[..., 0, 0] + (step * gram[..., 0, 1:]).sum(-1)
