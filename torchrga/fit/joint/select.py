"""Selects the base and the moving part among the parts, and the kind of joint between them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, islice
from typing import NamedTuple

import torch
from torch import Tensor

from .. import solve, spatial, tensors
from ..results import Cause
from ..robust import is_significant, subset
from ..solve import Effort
from ..spatial import squared_length
from ..tensors import SINGULAR
from ..uncertainty import MODEL_RATIO
from .estimate import Joint, find_minima, fit_tracks
from .model import BALL, FIXED, FREE, KINDS, PRISMATIC, REVOLUTE, SCREW, Kind, frame_unknowns
from .outliers import Inliers, find_inliers, fit_despite_outliers
from .parts import BEYOND_NOISE, JITTER, PLAY, Bodies, rigid_observations
from .recording import Recording, evenly
from .tracks import SHORTEST_PATH, is_in_a_run, is_on_a_path, is_white_noise

_MOST_PAIRS = 6  # all pairs of four parts
_MOTION_FRAMES = 256  # on which the parts' motions are compared
_MOVING_BASE_SIGMAS = 4  # standard deviations of a ratio of variances, which show that a base moves
_BASE_MARKERS = 128  # in each frame. The pose is then ten times as precise as one marker.
# Kinds are compared on a sample, so that only the selected one is fitted to a large recording.
_COMPARED_MARKERS = 64  # in a frame, on average
_FEWEST_FRAMES = 128
_OBSERVATIONS = 3000
_CLOSE_CALL = 1.15  # the kind is in doubt if it changes with this factor on the required ratio
_FRAMES_FOR_NOISE = 6  # fewer frames do not tell white noise from motion
_WITHIN_NOISE = 2  # a part is at rest if it moves by less than its noise, which doubles its cost
_UNEXPLAINED = 0.1  # the share of a joint's moving frames that may be unexplained
_ANY_JOINT_FITS = 3  # the number of stray observations through which a joint can always pass


class Comparison(NamedTuple):
    """The costs and degrees of freedom of all kinds on the key frames. Costs are sums of errors."""

    costs: dict[Kind, float]
    dofs: dict[Kind, int]
    floor: float  # the least credible variance of a component
    jitter: float  # the cost that a sensor's jitter may explain
    is_white: bool  # the markers' displacements change from frame to frame as noise does
    mean_errors: dict[Kind, float]  # on all frames

    @property
    def noise(self) -> float:
        """The variance that even a free body leaves, which is the markers' own noise."""
        return self.costs[FREE] / max(self.dofs[FREE], 1)

    def misfit(self, kind: Kind) -> float:
        return self.costs[kind] - self.costs[FREE]

    def variance(self, kind: Kind) -> float:
        """The misfit for each of its degrees of freedom, and at least the noise."""
        dof = max(self.dofs[kind] - self.dofs[FREE], 1)
        return max(self.misfit(kind) / dof, self.noise) + self.floor

    def is_at_rest(self) -> bool:
        if self.is_white and self.costs[FIXED] <= self.jitter and self.dofs[FREE] > 0:
            return True
        return self.costs[FIXED] <= _WITHIN_NOISE * (self.noise + self.floor) * self.dofs[FIXED]

    def simplest(self, ratio: float = MODEL_RATIO) -> Kind:
        """The simplest kind whose rms no richer kind lowers by the ratio."""
        if self.is_at_rest():
            return FIXED
        return next(kind for kind in KINDS if not self._is_beaten(kind, ratio))

    def is_in_doubt(self, forced: Kind | None) -> bool:
        if forced is not None:
            return not self.is_at_rest() and self._is_beaten(forced, MODEL_RATIO)
        return self.simplest(MODEL_RATIO / _CLOSE_CALL) != self.simplest(MODEL_RATIO * _CLOSE_CALL)

    def _is_beaten(self, kind: Kind, ratio: float) -> bool:
        richer = list(KINDS[KINDS.index(kind) + 1 :])
        if kind is not REVOLUTE and SCREW in richer and not self._beats(SCREW, REVOLUTE, ratio):
            richer.remove(SCREW)  # this screw is only the hinge with one more unknown
        return any(self._beats(other, kind, ratio) for other in richer)

    def _beats(self, richer: Kind, simpler: Kind, ratio: float) -> bool:
        """A ratio decides, since a likelihood test would take the richest for any real joint."""
        if self.dofs[simpler] <= 0:
            return False
        is_exact = self.dofs[richer] <= 0
        fits_play = is_exact or len(richer.basis) > 1
        if fits_play and self.misfit(simpler) <= max(PLAY**2 * self.misfit(FIXED), self.jitter):
            return False
        return is_exact or ratio**2 * self.variance(richer) < self.variance(simpler)


class Pair(NamedTuple):
    """Two sets of markers, and the kinds of joint between them."""

    base: Tensor  # (N,)
    moving: Tensor  # (N,)
    held: Recording  # as it would be with the base held where it was in its first frame
    base_covariance: Tensor  # (6, 6), of the twist by which that first pose is off
    part: Recording  # the M moving markers of ``held``
    is_rigid: Tensor  # (T, M): the observations that keep the part's shape
    comparison: Comparison
    discards_move: bool  # no kind up to a ball has left only random outliers
    inliers: dict[Kind, Inliers]  # the searches for inliers that the final fit can reuse


def choose_pair(data: Recording, parts: Bodies | None, given: Tensor | None, robust: bool) -> Pair:
    """The likeliest pair that has a joint, or else the likeliest pair."""
    usable = data.weights > 0
    if robust and parts is not None:
        usable = rigid_observations(parts, usable)
    pairs: list[Pair] = []
    for base, moving in islice(_proposals(data.constant, parts, given), _MOST_PAIRS):
        held = _hold(data, usable & base)
        if held is None or not (part := held[0].of(moving)).weights.any():
            continue
        is_rigid = usable[:, moving] & (part.weights > 0)
        comparison, discards_move, inliers = _compare_inliers(part.constant, is_rigid, robust)
        pairs.append(Pair(base, moving, *held, part, is_rigid, comparison, discards_move, inliers))
        # One or two markers fit a screw or a ball too easily to outrank a likelier pair.
        joints = PRISMATIC, REVOLUTE, *((SCREW, BALL) if moving.sum() >= 3 else ())
        if comparison.simplest() in joints:
            return pairs[-1]
    if pairs:
        return pairs[0]
    if given is None:  # no base has a pose, so the markers are fitted against the world
        return choose_pair(data, None, None, robust)
    raise ValueError(
        "the base moves, and fewer than two frames show both the moving part and three of the "
        "base's markers that are not on one line. To hold the world still, pass a base of all "
        "False."
    )


def fit_pair(pair: Pair, forced: Kind | None, robust: bool) -> Joint:
    """The joint of the ``forced`` kind, or else of the simplest, from the whole moving part."""
    part, kind = pair.part, forced or pair.comparison.simplest()
    if robust and kind in (SCREW, BALL, FREE) and pair.is_rigid.any():
        part = part.only(pair.is_rigid)
    if robust and kind.samples is not None:
        return fit_despite_outliers(kind, *part.packed, part.moves, found=pair.inliers.get(kind))
    return fit_tracks(kind, *part.packed)


def _proposals(
    recording: Recording, parts: Bodies | None, given: Tensor | None
) -> Iterator[tuple[Tensor, Tensor]]:
    """Masks of a base and a moving part, the likeliest first. The world is a base of no markers."""
    everyone = recording.weights.any(0)
    world, moved = torch.zeros_like(everyone), _displacement(recording)
    found = [] if parts is None else list(parts.members)
    if given is not None:
        found = found if given.sum() >= 3 and found else [given, *found]
        yield from ((found[0], part) for part in sorted(found[1:], key=lambda x: -int(x.sum())))
    elif len(found) == 1:
        yield world, found[0]
    else:
        pairs = combinations(sorted(found, key=lambda part: float(moved[part].median())), 2)
        yield from sorted(pairs, key=lambda pair: -int(pair[0].sum() * pair[1].sum()))
    if len(found) > 1:
        return
    base = found[0] if found else world
    if parts is not None:
        moved = parts.misfit[0].nan_to_num(0, 0)
    if (small := _small_part(recording, everyone & ~base, moved)) is not None:
        yield base, small
    if given is not None:
        yield given, everyone & ~given
    elif not found:
        yield world, everyone


def _displacement(recording: Recording) -> Tensor:
    """``(N,)``: each marker's typical squared displacement. A brief motion counts too."""
    squares = recording.at(evenly(recording.key_frames, _MOTION_FRAMES)).moved()
    logs = (squares + tensors.lower_median(squares, 0) + recording.floor).log()
    return logs.nanmean(0).exp().nan_to_num(0)


def _small_part(recording: Recording, is_loose: Tensor, moved: Tensor) -> Tensor | None:
    """The loose marker that moves most, with those that keep their distance from it.

    Rigidity cannot vouch for so few markers. If others move as well, all are taken for strays.
    """
    if not is_loose.any():
        return None
    top = moved.masked_fill(~is_loose, -1).argmax()
    moves = is_loose & (moved >= JITTER**2 * moved[top])
    points = recording.with_nan()
    distances = squared_length(points - points[:, top, None]).sqrt()
    changes = tensors.lower_median((distances - tensors.lower_median(distances, 0)) ** 2, 0)
    part = moves & (changes <= PLAY**2 * moved)
    return part if 2 * part.sum() > moves.sum() else None


def _hold(recording: Recording, base: Tensor) -> tuple[Recording, Tensor] | None:
    """The recording in the base's coordinates, and the covariance of the base's first pose.

    ``base`` ``(T, N)`` marks the base's observations. None if they do not show how it moves. Frames
    in which the pose of a moving base is unknown become gaps.
    """
    in_the_world = recording, recording.points.new_zeros(6, 6)
    if not base.any():
        return in_the_world
    order = subset(base.any(0), base.shape[1])
    is_needed = (base[:, order] & (base[:, order].cumsum(1) <= _BASE_MARKERS)).any(0)
    part = recording.only(base).of(order[is_needed].sort().values)
    is_seen = part.weights > 0
    is_posed = is_seen.sum(1) >= 3
    at_rest = _rough_errors(FIXED, part.constant)
    if is_posed.sum() < 2:
        others = recording.moved().nanmean(0)[~base.any(0)]
        is_still = BEYOND_NOISE**2 * at_rest[is_seen].mean() < JITTER * others.nan_to_num().max()
        return in_the_world if is_still else None

    posed = part.only(is_posed[:, None])
    free = fit_tracks(FREE, *posed.packed)
    model, state = tensors.detach((free.model, free.state))
    moving = posed.by_frame(free.errors) * part.constant.weights
    free_dof, rest_dof = (max(_degrees_of_freedom(x, is_seen), 1) for x in (FREE, FIXED))
    # A base at rest is best left so, since its fitted poses would only add their noise. The median
    # over the markers ignores a few that have strayed onto the base.
    floors = part.floor / 3 * is_seen.sum(0) / is_seen.sum()
    ratios = (at_rest.sum(0) / rest_dof) / (moving.sum(0) / free_dof + floors)
    margin = 1 + _MOVING_BASE_SIGMAS * (2 / free_dof + 2 / rest_dof) ** 0.5
    if ratios.nanmedian() <= max(margin, float(free.verdict.misfit)):
        return in_the_world

    # Markers that lie on a line, within their noise, do not show the rotation about that line.
    variance = (float(moving.sum()) / free_dof + part.floor / 3) / float(model.size) ** 2
    own = model.linearize(state).hessian.own[0]
    angular, mixed, mass = own[:, :3, :3], own[:, :3, 3:], own[:, 3, 3]
    inertia = (angular - mixed @ mixed.mT / mass[:, None, None]).nan_to_num()
    is_posed = is_posed & tensors.is_above(inertia, (BEYOND_NOISE**2 * variance + SINGULAR) * mass)
    if is_posed.sum() < 2:
        return None

    center, size = free.model.center[0], free.model.size[0]
    poses, first = model.coordinates(free.state)[0], int(is_posed.byte().argmax())
    back = spatial.compose(poses[first], spatial.reverse(poses))
    points = center + size * spatial.apply(back[:, None], (recording.points - center) / size)
    of_a_step = variance / posed.constant.weights.sum() * tensors.inverse(own[first])
    covariance = spatial.unscaled_covariance(poses[first], of_a_step, center, size)
    return replace(recording, points=points).only(is_posed[:, None]), covariance


def _compare_inliers(
    part: Recording, is_rigid: Tensor, robust: bool
) -> tuple[Comparison, bool, dict[Kind, Inliers]]:
    """The kinds' costs on a sample of the part, and whether the outliers form a motion.

    If the sample is the whole part, each kind's inliers are returned for the final fit to reuse.
    """
    frames, markers = _compared_sample(part)
    is_whole = (len(frames), len(markers)) == is_rigid.shape
    if not is_whole:
        part, is_rigid = part.at(frames).of(markers), is_rigid[frames][:, markers]
    if not robust or not is_rigid.any():
        return _compare(part), False, {}
    inliers, discards_move, searched = _simplest_inliers(part, is_rigid)
    discards_move = discards_move or not (is_rigid & inliers).any()
    comparison = _compare(part.only(is_rigid if discards_move else is_rigid & inliers))
    return comparison, discards_move, searched if is_whole else {}


def _compared_sample(part: Recording) -> tuple[Tensor, Tensor]:
    """The frames and the markers on which kinds are compared. Long tracks are preferred."""
    is_seen = part.weights > 0
    frames = is_seen.any(1).nonzero()[:, 0]
    wanted = round(_COMPARED_MARKERS / float(is_seen[frames].double().mean()))
    markers = subset(is_seen.sum(0), wanted).sort().values
    most = max(_OBSERVATIONS // min(len(markers), _COMPARED_MARKERS), _FEWEST_FRAMES)
    # Short tracks need consecutive frames to be linked.
    most = max(most, 4 * len(frames) * len(markers) // int(is_seen[:, markers].sum()))
    if len(frames) > most:
        key = part.of(markers).key_frames
        frames = evenly(frames, most)
        frames = frames if len(key) > most else torch.cat([frames, key]).unique()
    return frames, markers


def _compare(part: Recording) -> Comparison:
    """Rests are thinned, since they would dilute the differences between the kinds."""
    key = part.key_frames
    is_seen = part.weights[key] > 0
    errors = {kind: _rough_errors(kind, part) for kind in KINDS}
    costs = {kind: float(x[key].sum()) for kind, x in errors.items()}
    fullest = is_seen.sum(1).argmax()
    size = float(part.points[key[fullest], is_seen[fullest]].var(0, correction=0).sum())
    jitter = (JITTER**2 * size + BEYOND_NOISE**2 * part.floor) * int(is_seen.sum())
    is_white = 2 * is_white_noise(part.at(key).displacements()).sum() > is_seen.any(0).sum()
    is_white &= len(key) >= _FRAMES_FOR_NOISE
    if is_white and not size:  # a single marker has no size by which to judge its jitter
        jitter = costs[FIXED]
    dofs = {kind: _degrees_of_freedom(kind, is_seen) for kind in KINDS}
    means = {kind: float(x.sum() / part.weights.sum()) for kind, x in errors.items()}
    return Comparison(costs, dofs, part.floor / 3, jitter, bool(is_white), means)


def _degrees_of_freedom(kind: Kind, is_seen: Tensor) -> int:
    """For observations ``(T, N)``: their components, less the kind's unknowns."""
    of_frames = frame_unknowns(len(kind.basis), is_seen.sum(1))
    return int(3 * (is_seen.sum() - is_seen.any(0).sum()) - of_frames) - len(kind.parameters)


def _rough_errors(kind: Kind, part: Recording) -> Tensor:
    """The weighted errors ``(T, N)`` of a rough least-squares fit."""
    if kind is FREE and part.weights.shape[1] == 1:
        return torch.zeros_like(part.weights)
    model = part.model._replace(kind=kind).with_angles(None)
    best = solve.lowest(find_minima(model, Effort.ROUGH))
    errors = part.by_frame(model.errors(best.state) * model.size**2)
    return errors.nan_to_num(torch.inf) * part.weights


def _simplest_inliers(
    part: Recording, is_rigid: Tensor
) -> tuple[Tensor, bool, dict[Kind, Inliers]]:
    """The inliers ``(T, N)`` of the simplest kind that no richer kind improves on.

    Also returns whether that kind's outliers form a motion, and the inliers of each kind tried.
    """
    best, least, discards_move, searched = is_rigid, math.inf, False, {}
    for kind in (FIXED, PRISMATIC, REVOLUTE, BALL):
        if kind is BALL and not discards_move:
            moved = part.only(best).moved().nanmean()
            if not 3 * least > PLAY**2 * float(moved):
                break
        used = part.only(is_rigid) if kind is BALL else part
        found = searched[kind] = find_inliers(kind, *used.packed, used.moves)
        inliers, errors = used.by_frame(found.mask), used.by_frame(found.errors)
        variance = float((errors * part.weights)[inliers].sum() / found.dof.clamp_min(1))
        variance += part.floor / 3
        lost = (part.weights > 0) & ~best & part.is_new()
        counts = (lost & inliers).sum(), lost.sum()
        recovers = counts[0] > _ANY_JOINT_FITS
        recovers &= is_significant(*counts, _ANY_JOINT_FITS, found.chance)[0]
        is_real = not found.causes[Cause.CHANCE] and found.dof > 0
        if kind is FIXED or (is_real and (recovers or MODEL_RATIO**2 * variance < least)):
            best, least = inliers, variance
            discards_move = outliers_move(part, errors, inliers, is_rigid)
    return best, discards_move, searched


def outliers_move(part: Recording, errors: Tensor, inliers: Tensor, is_rigid: Tensor) -> bool:
    """Whether the part's motion departs from the joint's model for more than a moment.

    Three markers or more show that by keeping their shape, and fewer by following a smooth path.
    """
    moved = part.only(inliers).moved().nanmean().nan_to_num()
    is_astray = is_rigid & ~inliers & (errors > PLAY**2 * moved) & part.is_new()
    by_shape = is_in_a_run(is_astray) & (is_rigid.sum(1, keepdim=True) >= 3)
    is_astray = by_shape | is_on_a_path(part.points, is_astray)
    frames = int((2 * is_astray.sum(1) > is_rigid.sum(1)).sum())
    explained = int((part.by_frame(part.moves) & inliers).any(1).sum())
    return frames >= max(SHORTEST_PATH, _UNEXPLAINED * explained)
