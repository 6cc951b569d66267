"""RANSAC's part for a hinge. Masks and errors are for each sighting, ``(B, N, L)``."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core import batches, ransac
from ..core.batches import median, take
from ..core.estimator import Gate
from ..core.levenberg_marquardt import minimise
from . import starts
from .hinge import Hinge, phase, square
from .layout import Layout, at_sightings

_MARKERS = 48  # on which hypotheses are scored
_STEPS = 5  # of descent for a minimal sample, whose algebraic start is nearly exact
_ROUGHLY = 0.01
_CLEARLY_MORE = 0.1  # of a marker's sightings
_VOTES = 3  # rounds in which the markers of each frame choose its angle


class HingeSample(NamedTuple):
    hinge: Hinge  # all of it, with the weights of those that may be drawn
    places: Tensor
    scored: Hinge
    size: Tensor
    weights: Tensor
    ranks: Tensor
    floor: Tensor
    minimal: int = 4  # three sightings of one marker, or two of three: as hard to draw as four

    def hypotheses(self, sampler: ransac.Sampler, count: int) -> Tensor:
        """Axes ``(B, H, 10)``: from one marker in three frames, and from three markers in two."""
        usable = self.hinge.weights[:, 0] > 0
        anchor = sampler.draw(usable.sum(2) > 1, count, 1)
        own = sampler.subset(take(usable, anchor[..., 0]), 3)
        frames = take(self.hinge.frames, anchor[..., 0]).gather(2, own)
        in_both = (take(self.places.mT, frames[..., :2]) >= 0).all(2)
        markers = sampler.subset(in_both.double().scatter(2, anchor, 2.0), 3)
        plan = starts.plan(self.hinge._replace(known=None))
        axes = []
        for start, chosen in zip(plan, [(markers[..., :1], frames), (markers, frames[..., :2])]):
            small = self._part(*chosen)
            state = minimise(small, starts.begin(small, start), _STEPS, _ROUGHLY).state
            axes.append(state[:, :10].view(len(usable), count, 10))
        return torch.cat(axes, 1)

    def _part(self, markers: Tensor, frames: Tensor) -> Hinge:
        """The problems of markers ``(B, H, n)`` in frames ``(B, H, t)``, as one batch."""
        items = torch.arange(len(markers), device=markers.device)[:, None, None, None]
        places = self.places[items, markers[..., None], frames[..., None, :]]
        part = _cut(self.hinge, markers[..., None], places.clamp_min(0))
        weights = part.weights.sign() * (places >= 0).flatten(0, 1)[:, None] / 6
        count = frames.shape[-1]
        times = torch.arange(count, device=frames.device).expand_as(part.frames)
        return part.weighed(weights)._replace(frames=times, length=count)

    def errors(self, hypotheses: Tensor) -> Tensor:
        count = hypotheses.shape[1]
        copies = batches.each(lambda x: x.repeat_interleave(count, 0), self.scored)
        errors = off_circle(copies, hypotheses.flatten(0, 1))
        return errors.view(len(hypotheses), count, -1) * self.size[:, None, None] ** 2


def _cut(hinge: Hinge, markers: Tensor, sightings: Tensor) -> Hinge:
    """The sightings ``(B, H, n, l)`` of the markers ``(B, H, n, 1)``, as a batch of B H."""
    items = torch.arange(len(markers), device=markers.device)[:, None, None, None]

    def cut(x: Tensor) -> Tensor:
        whole = x.expand(-1, -1, *hinge.weights.shape[2:], *x.shape[4:]).movedim(1, 3)
        return whole[items, markers, sightings].flatten(0, 1).movedim(3, 1)

    weights, frames = cut(hinge.weights), cut(hinge.frames[:, None])[:, 0]
    gains = hinge.gains.repeat_interleave(markers.shape[1], 0)
    data = cut(hinge.vectors), cut(hinge.normals), gains
    return Hinge(*data, weights, batches.share(weights), frames, hinge.length, None)


def scored_part(hinge: Hinge) -> tuple[Hinge, Tensor, Tensor]:
    """A few hundred sightings of a few markers: their Hinge, and both indices."""
    usable, sampler = hinge.weights[:, 0] > 0, ransac.Sampler()
    markers = sampler.subset(usable.sum(2) > 1, _MARKERS)
    sightings = sampler.subset(take(usable, markers), ransac.SAMPLE // markers.shape[1])
    part = _cut(hinge, markers[:, None, :, None], sightings[:, None])
    has_others = (part.weights > 0).sum(3, keepdim=True) > 1
    return part.weighed(part.weights * has_others), markers, sightings


def off_circle(hinge: Hinge, state: Tensor) -> Tensor:
    """Errors that need no angle: a vector keeps its height and its distance from the axis."""
    u, z = hinge.local(state)
    usable, radius = hinge.weights > 0, square(u).sqrt()
    return ((radius - median(radius, usable)) ** 2 + (z - median(z, usable)) ** 2).sum(1)


def _middle(u: Tensor, mask: Tensor) -> Tensor:
    return torch.complex(median(u.real, mask), median(u.imag, mask))


def _vote(
    hinge: Hinge, layout: Layout, u: Tensor, shape: Tensor, voters: Tensor
) -> tuple[Tensor, Tensor]:
    """The median and the mean ``(B, T)`` of the phases that the voters of each frame propose."""
    votes = (u * shape.conj()).sum(1).nan_to_num() * voters
    parts = torch.view_as_real(votes).movedim(-1, 1)
    mean = torch.complex(*hinge.by_frame(parts).unbind(1)).sgn()
    beside = (votes * at_sightings(mean, hinge.frames)[:, 0].conj()).angle()
    # Of two in the middle, this takes one: their mean would suit neither.
    by_frame = layout.unpack(beside.masked_fill(votes == 0, torch.nan), torch.nan)
    return mean * phase(by_frame.nanmedian(1).values.nan_to_num()), mean


def _errors(hinge: Hinge, u: Tensor, z: Tensor, shape: Tensor, turn: Tensor) -> Tensor:
    """``z`` is the height over that of the shape."""
    return (square(u - at_sightings(turn, hinge.frames) * shape) + z.square()).sum(1)


def _paired(errors: Tensor, usable: Tensor) -> Tensor:
    """A marker's only inlier would fit whatever it is, so none is better than the second best."""
    errors = errors.nan_to_num(torch.inf, torch.inf)
    if errors.shape[2] < 2:
        return errors
    second = errors.masked_fill(~usable, torch.inf).topk(2, largest=False).values[..., 1:]
    return torch.where(usable.sum(2, keepdim=True) > 1, errors.maximum(second), errors)


def _unless_still(
    hinge: Hinge, errors: Tensor, usable: Tensor, voters: Tensor, gate: Gate
) -> Tensor:
    """Infinite for a marker that rest explains better. It would fit whenever the hinge pauses."""
    is_inlier = gate(errors, voters)
    count, turning = usable.sum(2, keepdim=True), is_inlier.sum(2, keepdim=True)
    if (turning >= (1 - _CLEARLY_MORE) * count).all():
        return errors
    vectors = hinge.vectors
    away = (vectors - median(vectors, usable[:, None, :, :, None], 3)).square().sum((1, -1))
    widest = errors.masked_fill(~is_inlier, 0).amax((1, 2), keepdim=True)
    resting = ((away <= widest) & usable).sum(2, keepdim=True)
    return errors.masked_fill(resting > turning + _CLEARLY_MORE * count, torch.inf)


def first_inliers(
    hinge: Hinge, layout: Layout, state: Tensor, voters: Tensor, gate: Gate
) -> Tensor:
    """The sightings that agree with an axis ``(B, 10)``. ``voters`` leaves out the copies."""
    usable = hinge.weights[:, 0] > 0
    distinct = hinge._replace(weights=hinge.weights * voters[:, None])
    circling = gate(off_circle(distinct, state), torch.zeros_like(usable))

    # A marker at rest keeps to its circle too, and only the angles give it away.
    u, z = hinge.local(state)
    mask = (circling & voters)[:, None]
    z = z - median(z, mask)
    turn = phase(starts.link(hinge._replace(weights=mask.double()), u.sgn())[0])
    if hinge.known is not None:
        is_seen = hinge.by_frame(mask.double())[:, 0] > 0
        senses = [(turn * is_seen * phase(sign * hinge.known)).sum(1).abs() for sign in (1, -1)]
        turn = phase(torch.where((senses[0] > senses[1])[:, None], -hinge.known, hinge.known))
    shape = _middle(u * at_sightings(turn, hinge.frames).conj(), mask)
    for _ in range(_VOTES if hinge.known is None else 0):
        turn, _ = _vote(hinge, layout, u, shape, circling)
        shape = _middle(u * at_sightings(turn, hinge.frames).conj(), mask)
    errors = _paired(_errors(hinge, u, z, shape, turn), usable)
    return circling & gate(_unless_still(hinge, errors, usable, circling, gate), circling)


def errors_of_all(
    fitted: Hinge, layout: Layout, state: Tensor, usable: Tensor, gate: Gate
) -> Tensor:
    """Those that the fit has left out get a second chance, at a shape and an angle of their own."""
    (u, z), turn = fitted.local(state), phase(fitted.angles(state))
    is_inlier = fitted.weights > 0
    has_angle = fitted.by_frame(is_inlier.double())[:, 0] > 0
    is_placed = usable[:, None] & at_sightings(has_angle, fitted.frames)
    back, has_shape = u * at_sightings(turn, fitted.frames).conj(), is_inlier.any(3, keepdim=True)
    shape, height = fitted.mean(back), fitted.mean(z)
    if not has_shape.all():
        shape = torch.where(has_shape, shape, _middle(back, is_placed))
        height = torch.where(has_shape, height, median(z, is_placed))
    z = z - height
    errors = _errors(fitted, u, z, shape, turn)
    if fitted.known is None:
        across = ((square(u).sqrt() - square(shape).sqrt()) ** 2 + z.square()).sum(1)
        voters = gate(across, is_inlier[:, 0]) & has_shape[:, 0]
        widest = errors.masked_fill(~is_inlier[:, 0], 0).amax((1, 2), keepdim=True)

        def support(errors: Tensor) -> Tensor:
            return fitted.by_frame(((errors <= 2 * widest) & voters)[:, None].double())[:, 0]

        most = support(errors) - (~has_angle).double()
        for vote in _vote(fitted, layout, u, shape, voters):
            rivals = _errors(fitted, u, z, shape, vote)
            count = support(rivals)
            errors = torch.where(at_sightings(count > most, fitted.frames)[:, 0], rivals, errors)
            most = most.maximum(count)
    return _unless_still(fitted, _paired(errors, usable), usable, is_inlier[:, 0], gate)
