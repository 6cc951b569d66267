"""The estimator of a hinge: tracks of points, lines, planes or poses, as vectors that turn."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...elements import Line, Plane, Point
from ...formulas.incidence import line_through, plane_through
from ...formulas.matrices import quaternion_of
from ...formulas.vectors import dot, norm, unit
from ...motor import Motor
from ..core import batches, flats, poses, repeats
from ..core.estimator import Gate
from ..core.flats import Flat
from ..core.levenberg_marquardt import Descent, minimise
from ..core.tolerances import CONVERGED, ROUNDING
from . import outliers
from .hinge import Hinge
from .layout import Layout
from .outliers import HingeSample
from .problem import HingeProblem

_RANKS: dict[type, tuple[int, ...]] = {Point: (3,), Line: (2, 2), Plane: (1, 2), Motor: (3, 3)}
_GAINS: dict[type, list[int]] = {Point: [1, 0], Line: [1, -1], Plane: [0, 1], Motor: [1, 0]}
_PARALLEL = 0.01  # elements within 6° of one direction do not tell where along it they lie
_WAIST_ROUNDS = 3
_WAIST_STEPS = 8
_ROUGHLY = 1e-8
# Directions are weighed by the ratio of the two noises, within this factor either way, and as given
# where both are below a ten-thousandth of the data's size.
_MOST_STRETCH = 10
_NO_NOISE = 1e-8


class Tracks(NamedTuple):
    """Each of N × L sightings is a place and, unless it is a point, one or three directions."""

    kind: type
    layout: Layout
    places: Flat  # (B, N L)
    directions: Tensor  # (B, N L, V − 1, 3), scaled so that a turn by α costs α²
    known: Tensor | None
    eps: float

    @classmethod
    def of(
        cls, kind: type, layout: Layout, x: Tensor, known: Tensor | None, eps: float
    ) -> "Tracks":
        x = x.flatten(1, 2)
        if kind is Motor:
            columns = poses.matrix(unit(x, 4))[..., :3, :].mT
            places, directions = Flat.of(Point, columns[..., 3, :]), columns[..., :3, :]
            return cls(kind, layout, places, directions / math.sqrt(2), known, eps)
        flat = Flat.of(kind, x)
        directions = flat.foot[..., None, :][..., :0, :]
        if flat.direction is not None:
            directions = flat.direction[..., None, :]
        return cls(kind, layout, flat, directions, known, eps)

    @property
    def groups(self) -> Sequence[tuple[int, int]]:
        return [(self.places.foot.shape[1], sum(_RANKS[self.kind]))]

    def keys(self) -> tuple[Tensor, Tensor]:
        """A sighting is a copy only of its own marker's."""
        foot, (markers, length) = self.places.foot, self.layout.frames.shape[1:]
        marker = torch.arange(markers, device=foot.device).repeat_interleave(length).double()
        turned = repeats.fingerprint(self.directions.detach().flatten(2))
        return foot, torch.stack([turned, turned, marker.expand_as(turned)], -1)

    def normalise(self, weights: Tensor) -> HingeProblem:
        return self._about(flats.locate([self.places], [weights]), weights)

    def _about(self, center: Tensor, weights: Tensor) -> HingeProblem:
        square = (weights * self.places.squares(center)).sum(-1)
        size, rounding = flats.size_of(square, norm(center)[:, 0], self.eps)
        return self._problem(weights, center, size, torch.ones_like(size), rounding)

    def _problem(
        self, weights: Tensor, center: Tensor, size: Tensor, stretch: Tensor, rounding: Tensor
    ) -> HingeProblem:
        frames = self.layout.frames
        shape = frames.shape[1:]
        feet = self.places.about(center).foot / size[:, None, None]
        directions = self.directions * stretch[:, None, None, None]
        vectors = torch.cat([feet[:, None], directions.transpose(1, 2)], 1).unflatten(2, shape)
        normals = feet.new_zeros(len(feet), 1, 1, 1, 3)
        if self.places.direction is not None:
            normals = self.places.direction.unflatten(1, shape)[:, None]
        gains = feet.new_tensor([_GAINS[self.kind]] + [[0, 0]] * self.directions.shape[2])
        gains = gains[:, None, None].expand(len(feet), -1, 1, 1, 2)
        weights = weights.unflatten(1, shape)[:, None]
        length = self.layout.places.shape[2]
        data = vectors, normals, gains, weights, batches.share(weights), frames, length, self.known
        floor = (rounding / size.detach()) ** 2
        return HingeProblem(Hinge(*data), center, size, stretch, _RANKS[self.kind], floor)

    def _changed(self, problem: HingeProblem, **changes: Tensor) -> HingeProblem:
        weights = changes.pop("weights", problem.least_squares.weights.flatten(1))
        rounding = problem.floor.sqrt() * problem.size.detach()
        frame = {"center": problem.center, "size": problem.size, "stretch": problem.stretch}
        return self._problem(weights, rounding=rounding, **frame | changes)

    def adjustments(self) -> Sequence[Callable[[HingeProblem, Tensor], HingeProblem | None]]:
        if self.kind is Point:
            return ()
        if self.kind is Motor:
            return self._lengthen_lever, self._balance
        return self._find_waist, self._lengthen_lever, self._balance

    def _find_waist(self, problem: HingeProblem, state: Tensor) -> HingeProblem | None:
        """Centre parallel elements where they were measured, and not where they happen to meet.

        The noise in their directions makes them fan out from there, so the cost is least there.
        It is about quadratic along them, and three fits give its vertex.
        """
        weights = problem.least_squares.weights.flatten(1)
        tracks, fixed, state = batches.detach((self, problem, state))
        values, vectors = torch.linalg.eigh(flats.hold(tracks.places, weights.detach()))
        softness, along = values[:, 0], vectors[..., 0]
        is_parallel = (softness < _PARALLEL) & (softness > ROUNDING)
        if not is_parallel.any():
            return None
        tracks, fixed, state, softness, along = batches.select(
            (tracks, fixed, state, softness, along), is_parallel
        )

        def fitted(center: Tensor, start: Tensor) -> Descent:
            hinge = tracks._changed(fixed, center=center).least_squares
            return minimise(hinge, start, _WAIST_STEPS, _ROUGHLY)

        center = fixed.center
        for _ in range(_WAIST_ROUNDS):
            state, cost, _ = fitted(center, state)
            # At this distance, their slant adds as much to the cost as it has now.
            shift = (fixed.size * (cost / softness).sqrt())[:, None] * along
            below, above = (fitted(x, state).cost for x in (center - shift, center + shift))
            bend = below + above - 2 * cost
            vertex = torch.where(bend > CONVERGED, (below - above) / (2 * bend), 0.0)
            center = center + vertex[:, None] * shift
        moved = batches.put(torch.zeros_like(problem.center), is_parallel, center - fixed.center)
        return self._about(problem.center + moved, weights)

    def _lengthen_lever(self, problem: HingeProblem, state: Tensor) -> HingeProblem | None:
        lever = flats.lever(problem.size, problem.size**2 * costs(problem, state)[0])
        return self._changed(problem, size=lever) if (lever > problem.size).any() else None

    def _balance(self, problem: HingeProblem, state: Tensor) -> HingeProblem:
        """The residuals tell the noise of places and of directions apart, and each gets its due."""
        moving, turning = costs(problem, state)
        ratio = (moving + _NO_NOISE) / (turning + _NO_NOISE)
        return self._changed(problem, stretch=ratio.sqrt().clamp(1 / _MOST_STRETCH, _MOST_STRETCH))

    def sample(self, weights: Tensor) -> HingeSample:
        near = self.normalise(flats.nearer_half([[self.places]], weights))
        hinge = self._changed(near, weights=weights).least_squares
        scored, markers, sightings = outliers.scored_part(hinge)
        kept = scored.weights.flatten(1)
        floor = near.floor * near.size**2
        if self.kind is Point:
            index = (markers[..., None] * hinge.frames.shape[2] + sightings).flatten(1)
            given = batches.take(self.places.foot, index)
            floor = floor + repeats.grid_variance(given, kept > 0, near.size)
        ranks = torch.full_like(kept, sum(near.ranks) - 1)  # the angle is left out
        return HingeSample(hinge, self.layout.places, scored, near.size, kept, ranks, floor)

    def agreement(
        self, sample: HingeSample, hypothesis: Tensor, weights: Tensor, gate: Gate
    ) -> Tensor:
        hinge, voters = sample.hinge, sample.hinge.weights[:, 0] > 0
        hinge = hinge.weighed(weights.view_as(hinge.weights))
        gate = _for_sightings(gate, sample.size)
        return outliers.first_inliers(hinge, self.layout, hypothesis, voters, gate).flatten(1)

    def errors(self, problem: HingeProblem, state: Tensor, weights: Tensor, gate: Gate) -> Tensor:
        usable, gate = weights.view_as(self.layout.frames) > 0, _for_sightings(gate, problem.size)
        errors = outliers.errors_of_all(problem.least_squares, self.layout, state, usable, gate)
        return errors.flatten(1) * problem.size[:, None] ** 2

    def steady(self, usable: Tensor) -> "Tracks":
        """Lines or planes, each turned over where it points away from when it was last seen."""
        usable = usable.view_as(self.layout.frames)
        directions = self.directions.detach().view(*usable.shape, 3)
        held = directions.take_along_dim(latest(usable)[..., None], 2)
        flips = (dot(held, held.roll(1, 2)) < 0) & (usable.cumsum(2) > 1)[..., None]
        signs = 1 - 2 * (flips.cumsum(2) % 2)
        return self._replace(directions=self.directions * signs.flatten(1, 2)[..., None])

    def rebuild(self, places: Tensor, directions: Tensor) -> Tensor:
        """The components of markers with these places ``(B, N, 3)`` and directions."""
        if self.kind is Point:
            return places
        if self.kind is Motor:
            columns = math.sqrt(3) * unit(directions.flatten(-2)).view_as(directions)
            return poses.make(quaternion_of(columns.mT, 3), places)
        return (line_through if self.kind is Line else plane_through)(places, directions[:, :, 0])


def costs(problem: HingeProblem, state: Tensor) -> tuple[Tensor, Tensor]:
    """That of the places, and that of the directions."""
    hinge = problem.least_squares
    each = (hinge.weights * hinge.errors(state)).sum((2, 3))
    return each[:, 0], each[:, 1:].sum(1)


def latest(mask: Tensor) -> Tensor:
    """For each place along the last dimension, the last one up to it at which the mask holds."""
    places = torch.arange(mask.shape[-1], device=mask.device)
    return torch.where(mask, places, 0).cummax(-1).values


def _for_sightings(gate: Gate, size: Tensor) -> Gate:
    """The gate for scaled errors ``(B, N, L)``."""
    area = size[:, None] ** 2
    return lambda errors, voters: gate(errors.flatten(1) * area, voters.flatten(1)).view_as(voters)
