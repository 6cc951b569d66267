"""RANSAC for a joint, and the errors of observations that a fit has left out.

Masks and errors are for each observation, ``(B, N, L)``. Errors are in the scaled coordinates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias

import torch
from torch import Tensor

from ...formulas.vectors import concat
from ..results import JointKind
from ..solver import batches, matrices, ransac
from ..solver.batches import median, take
from ..solver.flats import squared_length
from ..solver.levenberg_marquardt import minimise
from ..solver.protocols import Sample
from . import initial
from .layout import Layout
from .model import JOINT, Model

ScaledGate: TypeAlias = Callable[[Tensor, Tensor | None], Tensor]

# The minimal samples of each kind, as counts of markers and frames.
_MINIMAL_SAMPLES: dict[JointKind, list[tuple[int, int]]] = {
    "prismatic": [(1, 2)],
    "revolute": [(1, 3), (3, 2)],
    "ball": [(1, 4), (3, 3)],
}
_MARKERS = 48  # on which hypotheses are scored
_STEPS = 5  # of descent for a hinge's minimal sample, whose algebraic start is nearly exact
_TOLERANCE = 0.01
_CLEARLY_MORE = 0.1  # as a share of a marker's observations
_PLAY = 0.1  # the share of its motion by which a real joint may leave its model in places
_SEVERAL_MEDIANS = 9  # an error that every gate admits
_VOTES = 3  # rounds in which the shape and the frames' coordinates are estimated in turn


@dataclass(frozen=True, kw_only=True)
class JointSample(Sample):
    """A hypothesis ``(B, H, 12)`` is a joint without the frames' coordinates."""

    model: Model  # of all observations
    drawn: Tensor  # (B, N, L): the observations from which minimal samples are drawn
    scored: Model  # of the few hundred observations on which hypotheses are scored
    size: Tensor
    # The median of each marker must be an inlier, so few draws suffice wherever a fit can succeed.
    most_draws: ClassVar[int] = 512

    def hypotheses(self, sampler: ransac.Sampler, count: int) -> Tensor:
        model = replace(self.model, known=None)
        if model.kind == "fixed":
            return initial.joint(model, initial.plan(model)[0])[:, None]
        anchor = sampler.draw(self.drawn.sum(2) > 1, count, 1)
        most = max(frames for _, frames in _MINIMAL_SAMPLES[model.kind])
        own = sampler.subset(take(self.drawn, anchor[..., 0]), most)
        frames = take(model.layout.frames, anchor[..., 0]).gather(2, own)
        in_both = (take(model.layout.columns.mT, frames[..., :2]) >= 0).all(2)
        markers = concat(anchor, sampler.subset(in_both.scatter(2, anchor, False), 2))
        items = torch.arange(len(markers), device=markers.device)[:, None, None, None]
        found = []
        for index, (width, length) in enumerate(_MINIMAL_SAMPLES[model.kind]):
            chosen, plan = markers[..., :width, None], initial.plan(model)
            columns = model.layout.columns[items, chosen, frames[..., None, :length]]
            small = _cut(model, chosen, columns.clamp_min(0))
            weights = small.weights.sign() * (columns >= 0).flatten(0, 1)[:, None]
            small = small.weighted(weights / (width * length))
            if model.kind == "revolute":
                state = minimise(small, initial.state(small, plan[index]), _STEPS, _TOLERANCE).state
            else:
                state = initial.joint(small, plan[0])
            found.append(state[:, :JOINT].view(len(markers), count, JOINT))
        return torch.cat(found, 1)

    def errors(self, hypotheses: Tensor) -> Tensor:
        count = hypotheses.shape[1]
        copies = batches.each(lambda x: x.repeat_interleave(count, 0), self.scored)
        errors = _invariant_errors(copies, copies.local(hypotheses.flatten(0, 1)))
        return errors.view(len(hypotheses), count, -1) * self.size[:, None, None] ** 2


def _cut(model: Model, markers: Tensor, columns: Tensor) -> Model:
    """The observations ``(B, H, n, l)`` of the markers ``(B, H, n, 1)``, as B H dense models."""
    items = torch.arange(len(markers), device=markers.device)[:, None, None, None]

    def cut(x: Tensor) -> Tensor:
        whole = x.expand(-1, -1, *model.weights.shape[2:], *x.shape[4:]).movedim(1, 3)
        return whole[items, markers, columns].flatten(0, 1).movedim(3, 1).contiguous()

    weights, gains = cut(model.weights), model.gains.repeat_interleave(markers.shape[1], 0)
    layout = Layout.of(torch.ones_like(weights[:, 0], dtype=torch.bool))
    data = cut(model.vectors), cut(model.normals), gains
    return Model(model.kind, layout, *data, weights, batches.share(weights), None)


def scored_part(model: Model, drawn: Tensor) -> tuple[Model, Tensor]:
    """A few hundred observations of a few markers, and their indices among all N L."""
    sampler = ransac.Sampler()
    markers = sampler.subset(drawn.sum(2) > 1, _MARKERS)
    columns = sampler.subset(take(drawn, markers), ransac.SAMPLE // markers.shape[1])
    part = _cut(model, markers[:, None, :, None], columns[:, None])
    is_drawn = take(drawn, markers).gather(2, columns)[:, None]
    has_others = is_drawn.sum(3, keepdim=True) > 1
    index = (markers[..., None] * drawn.shape[2] + columns).flatten(1)
    return part.weighted(part.weights * (is_drawn & has_others)), index


def _invariants(kind: JointKind, y: Tensor) -> Tensor:
    """What the joint's motion leaves unchanged, such as a hinge's radius and height."""
    if kind == "revolute":
        return torch.stack([(y.square() @ y.new_tensor([1, 1, 0])).sqrt(), y[..., 2]], -1)
    if kind == "ball":
        return squared_length(y).sqrt()[..., None]
    return y[..., :2] if kind == "prismatic" else y


def _invariant_errors(model: Model, y: Tensor) -> Tensor:
    """Errors that need no frame's coordinates: the invariants' distances from their medians."""
    invariants = _invariants(model.kind, y).mT.contiguous()
    middle = batches.typical(invariants.masked_fill(model.weights[..., None, :] == 0, torch.nan))
    return (invariants - middle[..., None]).square().sum((1, 3))


def errors_of_a_hypothesis(model: Model, joint: Tensor, gate: ScaledGate) -> Tensor:
    """Observations with the right invariants vote on the frames' coordinates and on the shape."""
    y, usable = model.local(joint), model.weights[:, 0] > 0
    is_near = gate(_invariant_errors(model, y), None)
    voters = model.weighted((is_near & usable)[:, None].double())
    coordinates = y.new_zeros(len(y), model.layout.length, 0)
    if model.kind != "fixed":
        coordinates = initial.link(replace(voters, known=None), joint, y)
    if model.known is not None:  # the hypothesis may have either sign of the direction
        known, has_data = model.known[..., None], (voters.counts() > 0)[..., None]
        scores = [
            torch.polar(has_data.double(), coordinates - x).sum(1).abs() for x in (known, -known)
        ]
        coordinates = torch.where((scores[0] > scores[1])[..., None], known, -known)
    for remaining in reversed(range(_VOTES + 1 if model.freedoms else 1)):
        back = model.taken_back(y, joint, coordinates)
        shape = median(back, voters.weights[..., None] > 0, 3)
        if remaining:
            coordinates = _proposals(model, joint, y, shape, is_near)[0]
    errors = _checked(model, squared_length(back - shape).sum(1), usable, is_near, gate)
    return errors.masked_fill(~is_near, torch.inf)


def errors_of_a_fit(model: Model, state: Tensor, usable: Tensor, gate: ScaledGate) -> Tensor:
    """Markers and frames without inliers get a shape and coordinates from their own outliers."""
    layout, y, is_inlier = model.layout, model.local(state), model.weights[:, 0] > 0
    has_coordinates = (model.counts() > 0) | (not model.freedoms)
    back, has_shape = model.taken_back(y, state, model.coordinates(state)), is_inlier.any(2, True)
    shape = model.mean(back)
    if not has_shape.all():
        is_placed = usable[:, None] & layout.at_observations(has_coordinates)
        fallback = median(back, is_placed[..., None], 3)
        shape = torch.where(has_shape[:, None, ..., None], shape, fallback)
    errors = squared_length(back - shape).sum(1)
    if model.freedoms and not torch.equal(usable, is_inlier):
        across = _invariants(model.kind, y) - _invariants(model.kind, shape)
        voters = gate(squared_length(across).sum(1), is_inlier) & has_shape
        widest = errors.masked_fill(~is_inlier, 0).amax((1, 2), keepdim=True)

        def support(errors: Tensor) -> Tensor:
            return layout.frame_sums(((errors <= 2 * widest) & voters)[:, None].double())

        most = support(errors) - (~has_coordinates).double()
        for coordinates in _proposals(model, state, y, shape, voters):
            others = squared_length(model.taken_back(y, state, coordinates) - shape).sum(1)
            count = support(others)
            errors = torch.where(layout.at_observations(count > most)[:, 0], others, errors)
            most = most.maximum(count)
    return _checked(model, errors, usable, is_inlier, gate)


def allowing_for_play(model: Model, errors: Tensor) -> Tensor:
    """The errors, with those of a slowly varying misfit lowered to an inlier's.

    A real joint leaves its model by a small share of its motion, and does so gradually. A gate at
    the noise would cut off the part of the travel in which that happens.
    """
    typical = median(errors.flatten(1), model.weights.flatten(1) > 0)[..., None]
    changes = errors.sqrt().diff(
        dim=2, prepend=errors[..., :1].sqrt(), append=errors[..., -1:].sqrt()
    )
    is_gradual = changes[..., 1:].abs().maximum(changes[..., :-1].abs()) ** 2 < errors / 4
    is_small = errors < _PLAY**2 * matrices.trace(initial.scatter(model))[:, None, None]
    return torch.where(is_gradual & is_small, errors.minimum(_SEVERAL_MEDIANS * typical), errors)


def _proposals(
    model: Model, joint: Tensor, y: Tensor, shape: Tensor, voters: Tensor
) -> list[Tensor]:
    """Coordinates for each frame: the median of its voters' travels, if any, and their mean."""
    shape = shape.nan_to_num()
    mean = initial.align(model, y, shape, voters[:, None].double())
    if model.freedoms > 1:
        return [mean]
    terms = initial.travel_terms(model, model.taken_back(y, joint, mean), shape).sum(1)
    beside = initial.travel(model, terms)[..., 0].masked_fill(~voters, math.nan)
    # Of two middle values, nanmedian takes one. Their mean would suit neither observation.
    middle = batches.lower_median(model.layout.unpack(beside, math.nan), 1).nan_to_num()
    return [mean + middle[..., None], mean]


def _checked(
    model: Model, errors: Tensor, usable: Tensor, fitted: Tensor, gate: ScaledGate
) -> Tensor:
    """Raise the errors of observations that are small only because nothing checks them."""
    errors, count = errors.nan_to_num(torch.inf, torch.inf), usable.sum(2, keepdim=True)
    if errors.shape[2] > 1:  # a marker's only inlier would fit its own shape exactly
        second = errors.masked_fill(~usable, torch.inf).topk(2, largest=False).values[..., 1:]
        errors = torch.where(count > 1, errors.maximum(second), errors)
    # A marker that is not on the joint but at rest would fit whenever the joint pauses.
    is_inlier = gate(errors, fitted)
    following = is_inlier.sum(2, keepdim=True)
    if model.kind == "fixed" or (following >= (1 - _CLEARLY_MORE) * count).all():
        return errors
    rest = median(model.vectors, usable[:, None, ..., None], 3)
    widest = errors.masked_fill(~is_inlier, 0).amax((1, 2), keepdim=True)
    resting = (squared_length(model.vectors - rest).sum(1) <= widest) & usable
    is_still = resting.sum(2, keepdim=True) > following + _CLEARLY_MORE * count
    return errors.masked_fill(is_still, torch.inf)
