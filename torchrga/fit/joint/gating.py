"""The errors of all observations under a joint, and the choice of the inliers among them.

Masks and errors are for each observation, ``(B, N, L)``. Errors are in the scaled coordinates.
"""

import math

import torch
from torch import Tensor

from .. import tensors
from ..robust import Gate
from ..spatial import squared_length
from . import starts
from .hypotheses import MINIMAL, invariant_errors
from .model import FIXED, REVOLUTE, Model
from .tracks import running_median

_CLEARLY_MORE = 0.1  # as a share of a marker's observations
_LOCAL_PLAY = 0.1  # the share of its motion by which a real joint may leave its model in places
_MOST_PLAY = 0.5  # the share that is allowed if the error grows from the inliers without a jump
# Outliers on smooth paths are a second motion if they make up this share of all motion.
_SECOND_MOTION = 1 / 3
_VOTES = 3  # rounds in which the shape and the frames' coordinates are estimated in turn


def errors_of_a_hypothesis(model: Model, joint: Tensor, gate: Gate) -> Tensor:
    """Observations with the right invariants vote on the frames' coordinates and on the shape."""
    y, usable = model.local(joint), model.weights[:, 0] > 0
    is_near = gate(invariant_errors(model, y), None)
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


def errors_of_a_fit(model: Model, state: Tensor, usable: Tensor, gate: Gate) -> Tensor:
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


def next_inliers(model: Model, errors: Tensor, gate: Gate, moves: Tensor, drifts: Tensor) -> Tensor:
    """The inliers ``(B, N L)`` for the errors of a fit.

    A body's errors are often smaller at rest, and a joint can be fitted to a rest and to a part of
    the motion. So the motion sets the noise, with all its errors that are small beside it.
    """
    fitted, flat = model.weights[:, 0] > 0, errors.flatten(1)
    if gate.threshold is not None:
        return gate(flat, fitted)
    motion, is_smooth = model.cost_at_rest()[:, None, None], is_gradual(errors)
    is_small, drifts = errors < _LOCAL_PLAY**2 * motion, drifts[:, None, None]
    # If the residuals drift and a long stretch of the motion is rejected, the gate was too tight.
    # The noise is then estimated from that stretch.
    is_left = drifts & leaves_a_motion(errors, fitted, moves)[:, None, None]
    voters = gate.distinct & (moves & (is_smooth & ~fitted).where(is_left, is_small)).flatten(1)
    voters &= voters.sum(1, keepdim=True) > MINIMAL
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
    left, kept = ((moves & x).sum((1, 2)) for x in (is_gradual(errors) & ~inliers, inliers))
    return left > _SECOND_MOTION * (left + kept)


def is_gradual(errors: Tensor) -> Tensor:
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
