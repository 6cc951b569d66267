"""RANSAC's hypotheses for a joint, and their errors on a sample of the observations."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...elements import Point
from ...formulas.vectors import concat
from .. import solve, spatial, tensors
from ..robust import SAMPLE, Sample, draw, seeded, subset
from ..uncertainty import grid_variance
from . import starts
from .model import JOINT, REVOLUTE, Kind, Model
from .tracks import Layout, Tracks, without_long_rests

MINIMAL = 4  # three observations of one marker, or two of three, are as hard to draw as four
# The median of each marker must be an inlier, so few draws suffice wherever a fit can succeed.
_JOINT_DRAWS = 512
_SCORED_MARKERS = 48  # on which hypotheses are scored
_SAMPLE_STEPS = 5  # of descent for a hinge's minimal sample, whose algebraic start is nearly exact
_SAMPLE_TOLERANCE = 0.01


class Hypotheses(NamedTuple):
    """RANSAC's view of the tracks. A hypothesis is a state without the frames' coordinates."""

    model: Model  # of all observations
    drawn: Tensor  # (B, N, L): the observations from which minimal samples are drawn
    scored: Model  # of the few hundred observations on which hypotheses are scored

    def hypotheses(self, usable: Tensor, generator: Generator, count: int) -> Tensor:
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
        errors = invariant_errors(copies, copies.local(hypotheses.flatten(0, 1)))
        return errors.view(len(hypotheses), count, -1) * self.model.size[:, None, None] ** 2


def joint_sample(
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
    return joints, Sample(joints, kept, ranks, floor, MINIMAL, _JOINT_DRAWS)


def chance_of_an_inlier(sample: Sample, hypothesis: Tensor, limit: Tensor) -> Tensor:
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


def invariant_errors(model: Model, y: Tensor) -> Tensor:
    """Errors that need no frame's coordinates: the invariants' distances from their medians."""
    invariants = model.kind.invariants(y).mT.contiguous()
    middle = tensors.typical(invariants.masked_fill(model.weights[..., None, :] == 0, torch.nan))
    return (invariants - middle[..., None]).square().sum((1, 3))
