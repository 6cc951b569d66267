"""A joint of one kind from tracks with outliers: RANSAC, and then refits and gates in turn.

Errors ``(B, N, L)`` are in a model's units. Errors ``(B, N L)`` are in the user's.
"""

import math
from typing import NamedTuple

import torch
from numpy.random import RandomState
from torch import Tensor

from ...elements import Point
from ...formulas.vectors import concat
from .. import solve, spatial, tensors
from ..results import Causes
from ..robust import ROUNDS, SAMPLE, Gate, Sample, draw, ransac, seeded, subset
from ..solve import Effort
from ..spatial import squared_length
from ..tensors import NEGLIGIBLE
from ..uncertainty import count_copies, grid_variance
from . import starts
from .estimate import Joint, dof_and_drift, fit_tracks, least_squares
from .model import FIXED, JOINT, REVOLUTE, Kind, Model
from .tracks import Layout, Tracks, has_jumps, running_median, spare_rests, without_long_rests

# With this factor on its weight, an observation still determines its own frame's coordinates, but
# does not affect the joint or the statistics.
_UNCOUNTED = NEGLIGIBLE / 10
_QUIETER = 2  # a rest is quieter than the motion if its variance is smaller by this factor
_STILL_CHANGING = 1e-3  # the share of the inliers that may change in the last round of gating
_MINIMAL = 4  # three observations of one marker, or two of three, are as hard to draw as four
# The median of each marker must be an inlier, so few draws suffice wherever a fit can succeed.
_JOINT_DRAWS = 512
_SCORED_MARKERS = 48  # on which hypotheses are scored
_SAMPLE_STEPS = 5  # of descent for a hinge's minimal sample, whose algebraic start is nearly exact
_SAMPLE_TOLERANCE = 0.01
_CLEARLY_MORE = 0.1  # as a share of a marker's observations
_LOCAL_PLAY = 0.1  # the share of its motion by which a real joint may leave its model in places
_MOST_PLAY = 0.5  # the share that is allowed if the error grows from the inliers without a jump
# Outliers on smooth paths are a second motion if they make up this share of all motion.
_SECOND_MOTION = 1 / 3
_VOTES = 3  # rounds in which the shape and the frames' coordinates are estimated in turn


class Inliers(NamedTuple):
    """The observations ``(B, N L)`` that a joint explains."""

    mask: Tensor
    errors: Tensor  # of the outliers too, in the user's units
    is_spare: Tensor  # the observations in long rests, which have had almost no weight
    dof: Tensor
    drifts: Tensor
    chance: Tensor  # the probability that an outlier passes for an inlier
    causes: Causes


def fit_despite_outliers(
    kind: Kind,
    tracks: Tracks,
    weights: Tensor,
    moves: Tensor,
    threshold: float | None = None,
    found: Inliers | None = None,
) -> Joint:
    """The least-squares joint of the inliers. Residuals that are plain noise need no search.

    ``found`` is the result of that search, if it was made before.
    """
    mask, joint = tensors.is_counted(weights), None
    errors, items = torch.zeros_like(weights), has_jumps(tracks, mask)
    if not items.all():  # least squares is slow on gross outliers, and is not tried there
        joint = fit_tracks(kind, tracks, weights)
        errors, items = joint.errors, items | ~joint.leaves_only_noise()
        items |= threshold is not None and (mask & (errors > threshold**2)).any(1)
        if not items.any():
            return joint

    few = tensors.select(tensors.detach((tracks, weights, moves)), items)
    found, unchanged = found or find_inliers(kind, *few, threshold), mask.double()
    kept, factors = found.mask, found.mask.double()
    if threshold is None:
        kept, factors = _final_weights(found, *few[1:])
    new = kept, found.errors, factors
    mask, errors, factors = tensors.put((mask, errors, unchanged), items, new)
    if joint is None or not torch.equal(factors, unchanged):
        joint = fit_tracks(kind, tracks, weights * factors)
    causes = {cause: items.masked_scatter(items, x) for cause, x in found.causes.items()}
    return joint._replace(inliers=mask, causes={**joint.causes, **causes}, errors=errors)


def _final_weights(found: Inliers, weights: Tensor, moves: Tensor) -> tuple[Tensor, Tensor]:
    """The inliers, and the factor on each weight."""
    is_spare, drifts = found.is_spare, found.drifts[:, None]
    # Real sensors have a few larger errors. Such outliers become inliers again if together they
    # cost less than the inliers do. The first candidates are the outliers within twice the gate.
    # If the residuals drift, all outliers are candidates. Markers off the joint stay outliers.
    usable, mask, costs = tensors.is_counted(weights), found.mask, weights * found.errors
    by_marker = [x.view_as(moves).sum(2, keepdim=True).expand_as(moves) for x in (mask, usable)]
    usable = usable & (2 * by_marker[0] > by_marker[1]).flatten(1)
    is_near = found.errors < 2**2 * found.errors.where(mask, 0).amax(1, keepdim=True)
    most = 2 * costs.where(mask & ~is_spare, 0).sum(1, keepdim=True)
    for more in (usable & is_near, usable & drifts):
        mask = mask | more & (costs.where(more & ~is_spare, 0).sum(1, keepdim=True) < most)
    # A long rest repeats the error of one pose, and so gets almost no weight. It keeps its weight
    # if the residuals are white noise of the same size at rest and in motion.
    in_motion = tensors.median(found.errors, mask & moves.flatten(1))
    is_biased = drifts | (in_motion > _QUIETER * tensors.median(found.errors, mask & is_spare))
    return mask, mask.double().masked_fill(mask & is_spare & is_biased, _UNCOUNTED)


def find_inliers(
    kind: Kind, tracks: Tracks, weights: Tensor, moves: Tensor, threshold: float | None = None
) -> Inliers:
    """RANSAC, then refitting and gating in turn until the inliers stay the same.

    ``moves`` marks the observations in motion. A sensor is often more precise at rest.
    """
    usable, copies = count_copies(tracks.keys(), weights)
    moves = moves & (kind is not FIXED)  # a fixed joint must take any motion for outliers
    joints, sample = _joint_sample(kind, tracks, weights * (copies > 0), moves)
    candidates, _, variance = ransac(sample, threshold)
    hypothesis, ranks = candidates[:, 0], torch.full_like(weights, sum(joints.model.ranks))

    groups, floor = (moves.flatten(1), ~moves.flatten(1)), sample.floor * weights.amax(-1)
    gate = Gate(threshold, weights, usable, copies > 0, ranks, groups, floor, sample.dof)
    first = gate.above(variance)._replace(area=joints.model.size[:, None] ** 2)
    inliers = first(_errors_of_a_hypothesis(joints.model, hypothesis, first)).flatten(1)
    is_spare = spare_rests(tracks.layout, moves).flatten(1)
    thinned = weights.where(~is_spare, _UNCOUNTED * weights)
    for _ in range(ROUNDS):
        fitted = inliers
        model, state, _ = least_squares(kind, tracks, thinned * fitted, Effort.ROUGH)
        dof, drifts = dof_and_drift(tracks, model, state)
        gate = gate._replace(dof=dof, area=model.size[:, None] ** 2)
        errors = _errors_of_a_fit(model, state, usable.view_as(moves), gate)
        inliers = _next_inliers(model, errors, gate, moves, drifts)
        if ((inliers != fitted).sum(-1) <= _STILL_CHANGING * fitted.sum(-1)).all():
            break

    errors = errors.flatten(1) * gate.area
    chance = _chance_of_an_inlier(sample, hypothesis, gate.limit(errors, fitted))
    # One observation of each marker only fixes that marker's position in the shape.
    markers = (model.weights > 0).any(3).sum((1, 2))
    causes = gate.doubts(errors, fitted, chance, sample.minimal, markers)
    return Inliers(fitted, errors, is_spare, dof, drifts, chance, causes)


class Hypotheses(NamedTuple):
    """RANSAC's view of the tracks. A hypothesis is a state without the frames' coordinates."""

    model: Model  # of all observations
    drawn: Tensor  # (B, N, L): the observations from which minimal samples are drawn
    scored: Model  # of the few hundred observations on which hypotheses are scored

    def hypotheses(self, usable: Tensor, generator: RandomState, count: int) -> Tensor:
        model = self.model.with_angles(None)
        plan = starts.plan(model)
        if not model.kind.samples:
            return starts.initial_joint(model, *plan[0])[:, None]
        if model.vectors.shape[1] == 1 and model.vectors.shape[2] >= 3:
            count //= len(model.kind.samples)  # three points or more have samples of each shape
        anchor = draw(self.drawn.sum(2) > 1, count, 1, generator)
        most = max(frames for _, frames in model.kind.samples)
        own = subset(tensors.take(self.drawn, anchor[..., 0]), most, generator)
        frames = tensors.take(model.layout.frames, anchor[..., 0]).gather(2, own)
        in_both = (tensors.take(model.layout.columns.mT, frames[..., :2]) >= 0).all(2)
        markers = concat(anchor, subset(in_both.scatter(2, anchor, False), 2, generator))
        items = torch.arange(len(markers), device=markers.device)[:, None, None, None]
        found = []
        for index, (width, length) in enumerate(model.kind.samples):
            chosen = markers[..., :width, None]
            columns = model.layout.columns[items, chosen, frames[..., None, :length]]
            small = _cut(model, chosen, columns.clamp_min(0))
            weights = small.weights.sign() * (columns >= 0).flatten(0, 1)[:, None]
            small = small.weighted(weights / (width * length))
            if model.kind is REVOLUTE:
                state = starts.initial_state(small, *plan[index])
                state, _, _ = solve.minimise(small, state, _SAMPLE_STEPS, _SAMPLE_TOLERANCE)
            else:
                state = starts.initial_joint(small, *plan[0])
            found.append(state[:, :JOINT].view(len(markers), count, JOINT))
        return torch.cat(found, 1)

    def errors(self, hypotheses: Tensor) -> Tensor:
        count = hypotheses.shape[1]
        copies = tensors.tree_map(lambda x: x.repeat_interleave(count, 0), self.scored)
        errors = _invariant_errors(copies, copies.local(hypotheses.flatten(0, 1)))
        return errors.view(len(hypotheses), count, -1) * self.model.size[:, None, None] ** 2


def _joint_sample(
    kind: Kind, tracks: Tracks, weights: Tensor, moves: Tensor
) -> tuple[Hypotheses, Sample]:
    """A few hundred observations of a few markers. Rests are thinned, since any joint fits them."""
    near = spatial.nearer_half([[tracks.positions]], weights)
    model, generator = Model.of(kind, tracks, near).weighted(weights), seeded()
    drawn = without_long_rests(moves, model.weights[:, 0] > 0)
    markers = subset(drawn.sum(2) > 1, _SCORED_MARKERS, generator)
    columns = subset(tensors.take(drawn, markers), SAMPLE // markers.shape[1], generator)
    is_drawn = tensors.take(drawn, markers).gather(2, columns)[:, None]
    scored = _cut(model, markers[:, None, :, None], columns[:, None])
    scored = scored.weighted(scored.weights * (is_drawn & (is_drawn.sum(3, keepdim=True) > 1)))

    kept, floor = scored.weights.flatten(1), model.floor * model.size**2 + tracks.least_variance
    if tracks.element is Point:
        index = (markers[..., None] * drawn.shape[2] + columns).flatten(1)
        given = tensors.take(tracks.positions.foot, index)
        floor = floor + grid_variance(given, kept > 0, model.size)
    # The motion takes one component of an observation, or two if it is a ball's.
    ranks = torch.full_like(kept, sum(model.ranks) - min(len(kind.basis), 2))
    joints = Hypotheses(model, drawn, scored)
    return joints, Sample(joints, kept, ranks, floor, _MINIMAL, _JOINT_DRAWS)


def _chance_of_an_inlier(sample: Sample, hypothesis: Tensor, limit: Tensor) -> Tensor:
    """The probability ``(B,)`` that an outlier has an error within ``limit``.

    Half of the outliers lie within their median error. That density is extrapolated inwards.
    """
    usable, errors = sample.weights > 0, sample.data.errors(hypothesis[:, None])[:, 0]
    is_outlier = usable & ~(errors <= limit[:, None])
    volume = (limit[:, None] / tensors.median(errors, is_outlier)) ** (sample.ranks / 2)
    return (volume.nan_to_num(0) * is_outlier).sum(-1) / (2 * usable.sum(-1).clamp_min(1))


def _cut(model: Model, markers: Tensor, columns: Tensor) -> Model:
    """The observations ``(B, H, n, l)`` of the markers ``(B, H, n, 1)``, as B H dense models."""
    items = torch.arange(len(markers), device=markers.device)[:, None, None, None]

    def cut(x: Tensor) -> Tensor:
        whole = x.expand(-1, -1, *model.weights.shape[2:], *x.shape[4:]).movedim(1, 3)
        return whole[items, markers, columns].flatten(0, 1).movedim(3, 1).contiguous()

    vectors, normals, weights = cut(model.vectors), cut(model.normals), cut(model.weights)
    layout = Layout.of(torch.ones_like(weights[:, 0], dtype=torch.bool))
    shared = model.gains, model.center, model.size, model.floor, model.stretch
    repeated = tensors.tree_map(lambda x: x.repeat_interleave(markers.shape[1], 0), shared)
    data = vectors, normals, weights, tensors.share(weights), *repeated
    return Model(model.kind, layout, model.ranks, *data).with_angles(None)


def _invariant_errors(model: Model, y: Tensor) -> Tensor:
    """Errors that need no frame's coordinates: the invariants' distances from their medians."""
    invariants = model.kind.invariants(y).mT.contiguous()
    middle = tensors.typical(invariants.masked_fill(model.weights[..., None, :] == 0, torch.nan))
    return (invariants - middle[..., None]).square().sum((1, 3))


def _errors_of_a_hypothesis(model: Model, joint: Tensor, gate: Gate) -> Tensor:
    """Observations with the right invariants vote on the frames' coordinates and on the shape."""
    y, usable = model.local(joint), model.weights[:, 0] > 0
    is_near = gate(_invariant_errors(model, y), None)
    voters = model.weighted((is_near & usable)[:, None].double())
    coordinates = y.new_zeros(len(y), model.layout.length, 0)
    if model.kind is not FIXED:
        coordinates = starts.linked_coordinates(voters.with_angles(None), joint, y)
    if model.known is not None:  # the hypothesis may have either sign of the direction
        known, has_data = model.known[..., None], (voters.counts() > 0)[..., None]
        scores = [
            torch.polar(has_data.double(), coordinates - x).sum(1).abs() for x in (known, -known)
        ]
        coordinates = torch.where((scores[0] > scores[1])[..., None], known, -known)
    for remaining in reversed(range(_VOTES + 1 if model.freedoms else 1)):
        back = model.taken_back(y, joint, coordinates)
        shape = tensors.median(back, voters.weights[..., None] > 0, 3)
        if remaining:
            coordinates = _voted_coordinates(model, joint, y, shape, is_near)[0]
    errors = _checked(model, squared_length(back - shape).sum(1), usable, is_near, gate)
    return errors.masked_fill(~is_near, torch.inf)


def _errors_of_a_fit(model: Model, state: Tensor, usable: Tensor, gate: Gate) -> Tensor:
    """Markers and frames without inliers get a shape and coordinates from their own outliers."""
    layout, y, is_inlier = model.layout, model.local(state), model.weights[:, 0] > 0
    has_coordinates = (model.counts() > 0) | (not model.freedoms)
    back, has_shape = model.taken_back(y, state, model.coordinates(state)), is_inlier.any(2, True)
    shape = model.mean(back)
    if not has_shape.all():
        is_placed = usable[:, None] & layout.at_observations(has_coordinates)
        fallback = tensors.median(back, is_placed[..., None], 3)
        shape = torch.where(has_shape[:, None, ..., None], shape, fallback)
    errors = squared_length(back - shape).sum(1)
    if model.freedoms and not torch.equal(usable, is_inlier):
        across = model.kind.invariants(y) - model.kind.invariants(shape)
        voters = gate(squared_length(across).sum(1), is_inlier) & has_shape
        has_voters = layout.at_observations(layout.frame_sums(voters[:, None].double()) > 0)
        voters |= usable & has_shape & ~has_voters[:, 0]
        widest = errors.masked_fill(~is_inlier, 0).amax((1, 2), keepdim=True)

        def support(errors: Tensor) -> Tensor:
            return layout.frame_sums(((errors <= 2 * widest) & voters)[:, None].double())

        most = support(errors) - (~has_coordinates).double()
        for coordinates in _voted_coordinates(model, state, y, shape, voters):
            others = squared_length(model.taken_back(y, state, coordinates) - shape).sum(1)
            count = support(others)
            errors = torch.where(layout.at_observations(count > most)[:, 0], others, errors)
            most = most.maximum(count)
    return _checked(model, errors, usable, is_inlier, gate)


def _next_inliers(
    model: Model, errors: Tensor, gate: Gate, moves: Tensor, drifts: Tensor
) -> Tensor:
    """The inliers ``(B, N L)`` for the errors of a fit.

    A body's errors are often smaller at rest, and a joint can be fitted to a rest and to a part of
    the motion. So the motion sets the noise, with all its errors that are small beside it.
    """
    fitted, flat = model.weights[:, 0] > 0, errors.flatten(1)
    if gate.threshold is not None:
        return gate(flat, fitted)
    motion, is_smooth = model.cost_at_rest()[:, None, None], _is_gradual(errors)
    is_small, drifts = errors < _LOCAL_PLAY**2 * motion, drifts[:, None, None]
    # If the residuals drift and a long stretch of the motion is rejected, the gate was too tight.
    # The noise is then estimated from that stretch.
    is_left = drifts & leaves_a_motion(errors, fitted, moves)[:, None, None]
    voters = gate.distinct & (moves & (is_smooth & ~fitted).where(is_left, is_small)).flatten(1)
    voters &= voters.sum(1, keepdim=True) > _MINIMAL
    in_motion = tensors.median(gate.weights * flat * gate.area / gate.ranks, voters)[:, 0]
    inliers = gate.above(in_motion)(errors, fitted)
    # A real joint leaves its model gradually. A gate at the noise would cut off that stretch.
    is_play = drifts & is_small & is_smooth
    is_lost = model.layout.at_observations(model.layout.frame_sums(inliers[:, None]) == 0)[:, 0]
    is_lost = is_lost & gate.usable.view_as(moves) & (errors < _MOST_PLAY**2 * motion)
    if model.kind is REVOLUTE and is_lost.any():
        is_play |= is_lost & _grows_from_inliers(errors, inliers)
    return gate.usable & (inliers | is_play).flatten(1)


def _grows_from_inliers(errors: Tensor, inliers: Tensor) -> Tensor:
    """Whether each error ``(B, N, L)`` is reached from an inlier's without a jump."""
    lengths, found = running_median(errors.sqrt()), torch.zeros_like(inliers)
    widest = errors.masked_fill(~inliers, 0).amax((1, 2), keepdim=True).sqrt()
    for order in (Tensor.contiguous, lambda x: x.flip(2)):
        series = order(lengths)
        jumps = ~((series - series.roll(1, 2)).abs() < widest.maximum(series / 2))
        found |= order(tensors.latest(order(inliers)) > tensors.latest(jumps))
    return found & (errors.sqrt() < 2 * lengths)  # a spike on that path is still an outlier


def leaves_a_motion(errors: Tensor, inliers: Tensor, moves: Tensor) -> Tensor:
    """``(B,)``: whether much of the motion consists of outliers that follow smooth paths."""
    left, kept = ((moves & x).sum((1, 2)) for x in (_is_gradual(errors) & ~inliers, inliers))
    return left > _SECOND_MOTION * (left + kept)


def _is_gradual(errors: Tensor) -> Tensor:
    """Whether the length of each residual ``(B, N, L)`` is near that of both of its neighbours."""
    lengths = errors.sqrt()
    changes = lengths.diff(dim=2, prepend=lengths[..., :1], append=lengths[..., -1:]).abs()
    return changes[..., 1:].maximum(changes[..., :-1]) < lengths / 2


def _voted_coordinates(
    model: Model, joint: Tensor, y: Tensor, shape: Tensor, voters: Tensor
) -> list[Tensor]:
    """Coordinates for each frame: the median of its voters' travels, if any, and their mean."""
    shape = shape.nan_to_num()
    mean = starts.best_coordinates(model, y, shape, voters[:, None].double())
    if model.freedoms > 1:
        return [mean]
    terms = starts.travel_terms(model, model.taken_back(y, joint, mean), shape).sum(1)
    beside = starts.travel_of(model, terms)[..., 0].masked_fill(~voters, math.nan)
    # Of two middle values, nanmedian takes one. Their mean would suit neither observation.
    middle = tensors.lower_median(model.layout.unpack(beside, math.nan), 2).nan_to_num()
    return [mean + middle[..., None], mean]


def _checked(model: Model, errors: Tensor, usable: Tensor, fitted: Tensor, gate: Gate) -> Tensor:
    """Increase the error of an observation that fits only because no other one checks it."""
    errors, count = errors.nan_to_num(torch.inf, torch.inf), usable.sum(2, keepdim=True)
    if errors.shape[2] > 1:  # a marker's only inlier would fit its own shape exactly
        second = errors.masked_fill(~usable, torch.inf).topk(2, largest=False).values[..., 1:]
        errors = torch.where(count > 1, errors.maximum(second), errors)
    # A marker that is not on the joint but at rest would fit whenever the joint pauses.
    is_inlier = gate(errors, fitted)
    following = is_inlier.sum(2, keepdim=True)
    if model.kind is FIXED or (following >= (1 - _CLEARLY_MORE) * count).all():
        return errors
    rest = tensors.median(model.vectors, usable[:, None, ..., None], 3)
    widest = errors.masked_fill(~is_inlier, 0).amax((1, 2), keepdim=True)
    resting = (squared_length(model.vectors - rest).sum(1) <= widest) & usable
    is_still = resting.sum(2, keepdim=True) > following + _CLEARLY_MORE * count
    return errors.masked_fill(is_still, torch.inf)
