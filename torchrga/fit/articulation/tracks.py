"""The estimator of a joint: tracks of points, lines, planes or poses, read as vectors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from typing_extensions import Self

from ...elements import Line, Plane, Point
from ...formulas.incidence import line_through, plane_through
from ...formulas.matrices import quaternion_of
from ...formulas.vectors import dot, norm, unit
from ...motor import Motor
from ..results import JointKind
from ..solver import batches, flats, matrices, motors, repeats
from ..solver.flats import Flat
from ..solver.gating import Gate
from ..solver.levenberg_marquardt import Descent, minimise
from ..solver.protocols import Estimator
from ..solver.tolerances import CONVERGED, ROUNDING
from . import motion, outliers
from .layout import Layout
from .model import Model
from .outliers import JointSample
from .problem import JointProblem

_RANKS: dict[type, tuple[int, ...]] = {Point: (3,), Line: (2, 2), Plane: (1, 2), Motor: (3, 3)}
_GAINS: dict[type, list[int]] = {Point: [1, 0], Line: [1, -1], Plane: [0, 1], Motor: [1, 0]}
_MINIMAL = 4  # three observations of one marker, or two of three, are as hard to draw as four
_PARALLEL = 0.01  # elements within 6° of one direction do not show where along it they lie
_CENTERING_ROUNDS = 3
_CENTERING_STEPS = 8
_CENTERING_TOLERANCE = 1e-8
# Directions are weighted by the ratio of the two noise levels, within this factor either way.
_MOST_STRETCH = 10
_NO_NOISE = 1e-8  # where both costs are below this, the weights stay as they are


@dataclass(frozen=True)
class Tracks(Estimator[JointProblem, JointSample]):
    """Each of N × L observations is a position and, unless it is a point, some directions."""

    element: type
    layout: Layout
    positions: Flat  # (B, N L)
    directions: Tensor  # (B, N L, V − 1, 3), scaled so that a rotation by α costs α²
    eps: float  # the relative rounding of the data
    known: Tensor | None = None  # the angles (B, T)
    kind: JointKind = "revolute"
    tolerance: float = 0.0  # as in Problem
    least_variance: float = 0.0  # of a component, if it is known from elsewhere

    @classmethod
    def of(cls, element: type, layout: Layout, x: Tensor, eps: float) -> "Tracks":
        """The tracks of packed components ``(B, N, L, C)``."""
        x = x.flatten(1, 2)
        if element is Motor:
            columns = motors.matrix(x)[..., :3, :].mT
            origins = Flat.of(Point, columns[..., 3, :])
            return cls(element, layout, origins, columns[..., :3, :] / math.sqrt(2), eps)
        flat = Flat.of(element, x)
        if flat.direction is None:
            return cls(element, layout, flat, x.new_zeros(*x.shape[:2], 0, 3), eps)
        return cls(element, layout, flat, flat.direction[..., None, :], eps)

    def feet(self) -> Tensor:
        """The positions as tracks ``(B, N, L, 3)``."""
        return self.positions.foot.unflatten(1, self.layout.frames.shape[1:])

    def moves(self) -> Tensor:
        """``(B, N, L)``: the observations in motion. A fixed joint must take them for outliers."""
        is_seen = self.layout.is_seen()
        return (
            torch.zeros_like(is_seen)
            if self.kind == "fixed"
            else motion.is_moving(self.feet(), is_seen)
        )

    def keys(self) -> tuple[Tensor, Tensor]:
        """An observation can only be a copy of one of its own marker's."""
        foot, (markers, length) = self.positions.foot, self.layout.frames.shape[1:]
        marker = torch.arange(markers, device=foot.device).repeat_interleave(length).double()
        of_direction = repeats.fingerprint(self.directions.detach().flatten(2))
        return foot, torch.stack([of_direction, of_direction, marker.expand_as(of_direction)], -1)

    def groups(self) -> Sequence[tuple[Tensor, int]]:
        """A sensor is often more precise at rest than in motion."""
        moves = self.moves().flatten(1)
        return [(mask, sum(_RANKS[self.element])) for mask in (moves, ~moves)]

    def normalise(self, weights: Tensor) -> JointProblem:
        return self._about(flats.locate([self.positions], [weights]), weights)

    def _about(self, center: Tensor, weights: Tensor) -> JointProblem:
        square = (weights * self.positions.squares(center)).sum(-1)
        size, rounding = flats.size_of(square, norm(center)[:, 0], self.eps)
        return self._problem(weights, center, size, torch.ones_like(size), rounding)

    def _problem(
        self, weights: Tensor, center: Tensor, size: Tensor, stretch: Tensor, rounding: Tensor
    ) -> JointProblem:
        shape = self.layout.frames.shape[1:]
        feet = self.positions.about(center).foot / size[:, None, None]
        directions = self.directions * stretch[:, None, None, None]
        vectors = torch.cat([feet[:, None], directions.transpose(1, 2)], 1).unflatten(2, shape)
        normals = feet.new_zeros(len(feet), 1, 1, 1, 3)
        if self.positions.direction is not None:
            normals = self.positions.direction.unflatten(1, shape)[:, None]
        gains = feet.new_tensor([_GAINS[self.element]] + [[0, 0]] * self.directions.shape[2])
        gains = gains[:, None, None].expand(len(feet), -1, 1, 1, 2)
        weights = weights.unflatten(1, shape)[:, None]
        data = vectors, normals, gains, weights, batches.share(weights)
        return JointProblem(
            least_squares=Model(self.kind, self.layout, *data, self.known),
            floor=(rounding / size.detach()) ** 2,
            tolerance=self.tolerance,
            center=center,
            size=size,
            stretch=stretch,
            ranks=_RANKS[self.element],
        )

    def _changed(self, problem: JointProblem, **changes: Tensor) -> JointProblem:
        weights = changes.pop("weights", problem.least_squares.weights.flatten(1))
        rounding = problem.floor.sqrt() * problem.size.detach()
        frame = {"center": problem.center, "size": problem.size, "stretch": problem.stretch}
        return self._problem(weights, rounding=rounding, **frame | changes)

    def reweightings(self) -> Sequence[Callable[[JointProblem, Tensor], JointProblem | None]]:
        if self.element is Point:
            return ()
        if self.element is Motor:
            return self._lengthen_lever, self._balance
        return self._center_parallels, self._lengthen_lever, self._balance

    def _center_parallels(self, problem: JointProblem, state: Tensor) -> JointProblem | None:
        """Centre nearly parallel elements where they were measured, and not where they meet.

        The noise in their directions makes them diverge from there, so the cost is least there.
        The cost is about quadratic along them, and three fits give the parabola's vertex.
        """
        weights = problem.least_squares.weights.flatten(1)
        tracks, constant, state = batches.detach((self, problem, state))
        values, vectors = matrices.eigh(flats.normal_matrix(tracks.positions, weights.detach()))
        slant, along = values[:, 0], vectors[..., 0]
        is_parallel = (slant < _PARALLEL) & (slant > ROUNDING)
        if not is_parallel.any():
            return None
        tracks, constant, state, slant, along = batches.select(
            (tracks, constant, state, slant, along), is_parallel
        )

        def fitted(center: Tensor, start: Tensor) -> Descent:
            model = tracks._changed(constant, center=center).least_squares
            return minimise(model, start, _CENTERING_STEPS, _CENTERING_TOLERANCE)

        center = constant.center
        for _ in range(_CENTERING_ROUNDS):
            state, cost, _ = fitted(center, state)
            # At this distance, the elements' slant doubles the cost.
            shift = (constant.size * (cost / slant).sqrt())[:, None] * along
            below, above = (fitted(x, state).cost for x in (center - shift, center + shift))
            bend = below + above - 2 * cost
            vertex = torch.where(bend > CONVERGED, (below - above) / (2 * bend), 0.0)
            center = center + vertex[:, None] * shift
        moved = batches.put(torch.zeros_like(problem.center), is_parallel, center - constant.center)
        return self._about(problem.center + moved, weights)

    def _lengthen_lever(self, problem: JointProblem, state: Tensor) -> JointProblem | None:
        lever = flats.lever(problem.size, problem.size**2 * problem.costs(state)[0])
        return self._changed(problem, size=lever) if (lever > problem.size).any() else None

    def _balance(self, problem: JointProblem, state: Tensor) -> JointProblem:
        """Weight positions and directions by the noise that their residuals show."""
        of_positions, of_directions = problem.costs(state)
        ratio = (of_positions + _NO_NOISE) / (of_directions + _NO_NOISE)
        return self._changed(problem, stretch=ratio.sqrt().clamp(1 / _MOST_STRETCH, _MOST_STRETCH))

    def sample(self, weights: Tensor) -> JointSample:
        """Long rests are thinned, since every hypothesis fits them."""
        near = self.normalise(flats.nearer_half([[self.positions]], weights))
        model = self._changed(near, weights=weights).least_squares
        usable = model.weights[:, 0] > 0
        drawn = motion.without_long_rests(self.moves(), usable)
        scored, index = outliers.scored_part(model, drawn)
        kept = scored.weights.flatten(1)
        floor = near.floor * near.size**2 + self.least_variance
        if self.element is Point:
            given = batches.take(self.positions.foot, index)
            floor = floor + repeats.grid_variance(given, kept > 0, near.size)
        rank = sum(near.ranks) - {"fixed": 0, "ball": 2}.get(self.kind, 1)  # that of the invariants
        return JointSample(
            weights=kept,
            ranks=torch.full_like(kept, rank),
            floor=floor,
            minimal=_MINIMAL,
            model=model,
            drawn=drawn,
            scored=scored,
            size=near.size,
        )

    def errors(self, owner: JointProblem | JointSample, state: Tensor, gate: Gate) -> Tensor:
        area = owner.size[:, None, None] ** 2

        def scaled_gate(errors: Tensor, fitted: Tensor | None) -> Tensor:
            return gate(errors * area, fitted)

        if isinstance(owner, JointSample):
            errors = outliers.errors_of_a_hypothesis(owner.model, state, scaled_gate)
        else:
            usable = gate.usable.view_as(self.layout.frames)
            errors = outliers.errors_of_a_fit(owner.least_squares, state, usable, scaled_gate)
            if gate.threshold is None and gate.drifts is not None and gate.drifts.any():
                lenient = outliers.allowing_for_play(owner.least_squares, errors)
                errors = batches.where(gate.drifts, lenient, errors)
        return (errors * area).flatten(1)

    def without_flips(self, usable: Tensor) -> Self:
        """Lines or planes, each reversed where it points away from its previous observation."""
        usable = usable.view_as(self.layout.frames)
        directions = self.directions.detach().view(*usable.shape, 3)
        held = directions.take_along_dim(batches.latest(usable)[..., None], 2)
        flips = (dot(held, held.roll(1, 2)) < 0) & (usable.cumsum(2) > 1)[..., None]
        signs = 1 - 2 * (flips.cumsum(2) % 2)
        return replace(self, directions=self.directions * signs.flatten(1, 2)[..., None])

    def rebuild(self, positions: Tensor, directions: Tensor) -> Tensor:
        """The components of markers with these positions ``(B, N, 3)`` and directions."""
        if self.element is Point:
            return positions
        if self.element is Motor:
            columns = math.sqrt(3) * unit(directions.flatten(-2)).view_as(directions)
            return motors.make(quaternion_of(columns.mT, 3), positions)
        through = line_through if self.element is Line else plane_through
        return through(positions, directions[:, :, 0])
