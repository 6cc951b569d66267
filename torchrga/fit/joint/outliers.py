"""A joint of one kind from tracks with outliers."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import tensors
from ..results import Causes
from ..robust import ROUNDS, Gate, ransac
from ..solve import Effort
from ..tensors import NEGLIGIBLE
from ..uncertainty import count_copies
from .estimate import Joint, dof_and_drift, fit_tracks, least_squares
from .gating import errors_of_a_fit, errors_of_a_hypothesis, next_inliers
from .hypotheses import chance_of_an_inlier, joint_sample
from .model import FIXED, Kind
from .tracks import Tracks, has_jumps, spare_rests

# With this factor on its weight, an observation still determines its own frame's coordinates, but
# does not affect the joint or the statistics.
_UNCOUNTED = NEGLIGIBLE / 10
_QUIETER = 2  # a rest is quieter than the motion if its variance is smaller by this factor
_STILL_CHANGING = 1e-3  # the share of the inliers that may change in the last round of gating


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
    kept, factors = (
        (found.mask, found.mask.double()) if threshold else _final_weights(found, *few[1:])
    )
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
    joints, sample = joint_sample(kind, tracks, weights * (copies > 0), moves)
    candidates, _, variance = ransac(sample, threshold)
    hypothesis, ranks = candidates[:, 0], torch.full_like(weights, sum(joints.model.ranks))

    groups, floor = (moves.flatten(1), ~moves.flatten(1)), sample.floor * weights.amax(-1)
    gate = Gate(threshold, weights, usable, copies > 0, ranks, groups, floor, sample.dof)
    first = gate.above(variance)._replace(area=joints.model.size[:, None] ** 2)
    inliers = first(errors_of_a_hypothesis(joints.model, hypothesis, first)).flatten(1)
    is_spare = spare_rests(tracks.layout, moves).flatten(1)
    thinned = weights.where(~is_spare, _UNCOUNTED * weights)
    for _ in range(ROUNDS):
        fitted = inliers
        model, state, _ = least_squares(kind, tracks, thinned * fitted, Effort.ROUGH)
        dof, drifts = dof_and_drift(tracks, model, state)
        gate = gate._replace(dof=dof, area=model.size[:, None] ** 2)
        errors = errors_of_a_fit(model, state, usable.view_as(moves), gate)
        inliers = next_inliers(model, errors, gate, moves, drifts)
        if ((inliers != fitted).sum(-1) <= _STILL_CHANGING * fitted.sum(-1)).all():
            break

    errors = errors.flatten(1) * gate.area
    chance = chance_of_an_inlier(sample, hypothesis, gate.limit(errors, fitted))
    # One observation of each marker only fixes that marker's position in the shape.
    markers = (model.weights > 0).any(3).sum((1, 2))
    causes = gate.doubts(errors, fitted, chance, sample.minimal, markers)
    return Inliers(fitted, errors, is_spare, dof, drifts, chance, causes)
