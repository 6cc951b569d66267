"""The least-squares model of every kind of joint.

In the base's coordinates, marker n is observed in frame t at J exp(B qₜ) sₙ. The joint's frame J
has its z axis along the joint's axis, and its origin at the pivot c. The basis B is the kind, qₜ
holds the frame's coordinates, and s is the shape. An observation is taken back through J and
exp(B qₜ), and its residual is its deviation from its marker's mean. That mean is the best shape,
so the shape is no part of the state (variable projection, Golub and Pereyra 1973).

An observation has V vectors: a position and, for lines, planes and poses, one or three directions.
Only a revolute joint takes directions. In the joint's frame, a vector is y = vector − P c.

A state ``(B, 12 + T C)`` is J's rotation as a motor, c in J's axes, the pitch, and each frame's
coordinates: one number if B has one column, and else a motor. A step is the kind's P parameters,
followed by a twist in the columns of B for each frame.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...elements import Line, Plane, Point
from ...formulas.residuals import size_of
from ...formulas.vectors import concat, cross, dot, identity, norm
from ...kernel import dispatch, operations
from ...motor import Motor
from .. import spatial, tensors
from ..results import JointKind
from ..solve import Blocks, Linear
from ..spatial import squared_length
from .tracks import Layout, Tracks

PIVOT, PITCH, JOINT = slice(8, 11), 11, 12  # positions in a state
# For each element, the gains of ``Model`` by which the pivot moves its position.
_GAINS: dict[type, list[int]] = {Point: [1, 0], Line: [1, -1], Plane: [0, 1], Motor: [1, 0]}
# For each element, the rank of an observation's position, and that of its directions.
_RANKS: dict[type, tuple[int, ...]] = {Point: (3,), Line: (2, 2), Plane: (1, 2), Motor: (3, 3)}
# A start guesses the axis: the direction of the "least", "middle" or "most" motion, that of the
# least "acceleration", or the axis of the "rotation" between two frames. Its flag says that the
# pivot is the centre of the markers' circles. Otherwise the pivot is solved from the angles.
Direction: TypeAlias = Literal["least", "middle", "most", "acceleration", "rotation"]
Start: TypeAlias = tuple[Direction, bool]


@dataclass(frozen=True, eq=False)
class Kind:
    """All that the fits know about one kind of joint."""

    name: JointKind
    parameters: list[int]  # among J's tilts about x and y, c's three components, and the pitch
    basis: list[int]  # the components of a twist (ω, v) that are free in each frame
    moved: slice  # the components of y that a frame's coordinates change
    starts: tuple[Start, ...] = (("most", True),)  # for points, the most promising first
    # RANSAC's minimal samples, as counts of markers and frames. Without any, a robust fit relies
    # on the part's rigidity alone.
    samples: tuple[tuple[int, int], ...] | None = None
    # Maps y to the quantities that the motion does not change. The default is y itself.
    invariants: Callable[[Tensor], Tensor] = Tensor.contiguous


def _radius_and_height(y: Tensor) -> Tensor:
    return torch.stack([(y.square() @ y.new_tensor([1, 1, 0])).sqrt(), y[..., 2]], -1)


def _radius(y: Tensor) -> Tensor:
    return squared_length(y).sqrt()[..., None]


_HINGE_STARTS: tuple[Start, ...] = (
    ("least", True),
    ("rotation", False),
    ("middle", True),
    ("least", False),
    ("middle", False),
)
_SCREW_STARTS: tuple[Start, ...] = (
    ("least", True),
    ("rotation", True),
    ("acceleration", True),
    ("most", True),
)
FIXED = Kind("fixed", [], [], slice(0), samples=())
PRISMATIC = Kind(
    "prismatic", [0, 1], [5], slice(2, 3), samples=((1, 2),), invariants=lambda y: y[..., :2]
)
REVOLUTE = Kind(
    "revolute", [0, 1, 2, 3], [2], slice(2), _HINGE_STARTS, ((1, 3), (3, 2)), _radius_and_height
)
SCREW = Kind("screw", [0, 1, 2, 3, 5], [2], slice(3), _SCREW_STARTS)  # it also slides by the pitch
BALL = Kind("ball", [2, 3, 4], [0, 1, 2], slice(3), samples=((1, 4), (3, 3)), invariants=_radius)
FREE = Kind("free", [], [0, 1, 2, 3, 4, 5], slice(3))
KINDS = FIXED, PRISMATIC, REVOLUTE, SCREW, BALL, FREE  # the simplest first
BY_NAME = {kind.name: kind for kind in KINDS}


@functools.cache
@torch.inference_mode(False)
def _matrices(kind: Kind, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """A kind's three constant matrices.

    - ``(D, 6)``: the twists (ω, v) of the basis B.
    - ``(P, 6)``: selects the kind's parameters among the six that a joint can have.
    - ``(3, moved × D)``: y times this matrix gives the moved components of y × ω, for each twist.
    """
    whole = torch.eye(6, dtype=torch.float64, device=device)
    angular = cross(whole[:3, None, :3], whole[kind.basis, :3]).mT[:, kind.moved].flatten(1)
    return whole[kind.basis], whole[kind.parameters], angular


class Model(NamedTuple):
    """The cost of one kind of joint for given tracks, about ``center`` in units of ``size``."""

    kind: Kind
    layout: Layout
    ranks: tuple[int, ...]
    vectors: Tensor  # (B, V, N, L, 3)
    normals: Tensor  # the unit direction n of lines and planes, broadcasting to (B, 1, N, L, 3)
    weights: Tensor  # (B, 1, N, L)
    shares: Tensor  # the weights, scaled to sum to 1 for each marker
    gains: Tensor  # (B, V, 1, 1, 2): P = gains₁ + gains₂ n nᵀ, which is 0 for a direction
    center: Tensor
    size: Tensor  # the length that counts as much as a radian
    floor: Tensor  # the cost that the rounding of the data causes by itself
    stretch: Tensor  # the factor by which the directions have been multiplied
    known: Tensor | None = None  # the angles (B, T), if the user gave them
    freedoms: int = 0  # D, the unknown coordinates of a frame

    @classmethod
    def of(
        cls,
        kind: Kind,
        tracks: Tracks,
        weights: Tensor,
        center: Tensor | None = None,
        size: Tensor | None = None,
    ) -> "Model":
        """The weights must sum to 1. The default centre is the point nearest to all elements."""
        shape, positions = tracks.layout.frames.shape[1:], tracks.positions
        center = spatial.locate([positions], [weights]) if center is None else center
        square = (weights * positions.squares(center)).sum(-1)
        own_size, rounding = size_of(square, norm(center)[:, 0], tracks.eps)
        size = own_size if size is None else size
        feet = positions.about(center).foot / size[:, None, None]
        directions = tracks.directions.transpose(1, 2)
        vectors = torch.cat([feet[:, None], directions], 1).unflatten(2, shape)
        normals = feet.new_zeros(len(feet), 1, 1, 1, 3)
        if positions.direction is not None:
            normals = positions.direction.unflatten(1, shape)[:, None]
        gains = feet.new_tensor([_GAINS[tracks.element]] + [[0, 0]] * tracks.directions.shape[2])
        gains = gains[:, None, None].expand(len(feet), -1, 1, 1, 2)
        weights = weights.unflatten(1, shape)[:, None]
        data = vectors, normals, weights, tensors.share(weights), gains
        scaling = center, size, (rounding / size.detach()) ** 2, torch.ones_like(size)
        model = cls(kind, tracks.layout, _RANKS[tracks.element], *data, *scaling)
        return model.with_angles(tracks.known)

    def with_angles(self, known: Tensor | None) -> "Model":
        return self._replace(known=known, freedoms=len(self.kind.basis) if known is None else 0)

    def stretched(self, factor: Tensor) -> "Model":
        """The model with its directions multiplied by ``factor`` ``(B,)``, which weights them."""
        positions, directions = self.vectors.tensor_split([1], 1)
        vectors = torch.cat([positions, factor.view(-1, 1, 1, 1, 1) * directions], 1)
        return self._replace(vectors=vectors, stretch=factor)

    def weighted(self, weights: Tensor) -> "Model":
        weights = weights.view_as(self.weights)
        return self._replace(weights=weights, shares=tensors.share(weights))

    def mean(self, x: Tensor) -> Tensor:
        """The mean of ``x`` ``(B, V, N, L, ...)`` over each marker's observations."""
        return (self.shares[..., None, :] @ x.flatten(4)).view(*x.shape[:3], 1, *x.shape[4:])

    def deviation(self, x: Tensor) -> Tensor:
        return x - self.mean(x)

    def counts(self) -> Tensor:
        """``(B, T)``: the number of markers in each frame."""
        return self.layout.frame_sums((self.weights > 0).double())

    def coordinates(self, state: Tensor) -> Tensor:
        """``(B, T, C)``."""
        if self.known is not None:
            return self.known[..., None]
        return state[:, JOINT:].unflatten(1, (self.layout.length, -1))

    def motions(self, state: Tensor, coordinates: Tensor) -> Tensor:
        """The motors exp(B qₜ), ``(B, T, 8)``."""
        if coordinates.shape[-1] > 1:
            return coordinates
        twists = coordinates @ _matrices(self.kind, state.device)[0]
        if self.kind is SCREW:
            twists = twists + coordinates * state[:, PITCH, None, None] * identity(6, state)[5]
        return dispatch.run(operations.EXP, twists)

    def local(self, state: Tensor) -> Tensor:
        """The vectors y in the joint's frame, ``(B, V, N, L, 3)``."""
        axes, pivot = joint_axes(state)
        c = pivot[:, None, None, None]
        if self.vectors.shape[1] > 1:
            whole, along = self.gains.split(1, -1)
            c = whole * c + along * (dot(self.normals, c) * self.normals)
        return ((self.vectors - c).flatten(1, 3) @ axes).view_as(self.vectors)

    def taken_back(self, y: Tensor, state: Tensor, coordinates: Tensor) -> Tensor:
        inverse = spatial.reverse(self.motions(state, coordinates))
        return spatial.apply(self.layout.at_observations(inverse), y)

    def back(self, state: Tensor) -> Tensor:
        """The vectors in the joint's frame, each taken back through its frame's motion."""
        return self.taken_back(self.local(state), state, self.coordinates(state))

    def errors(self, state: Tensor) -> Tensor:
        """``(B, V, N, L)``."""
        return squared_length(self.deviation(self.back(state)))

    def costs(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The cost of the positions, and that of the directions."""
        each = (self.weights * self.errors(state)).sum((2, 3))
        return each[:, 0], each[:, 1:].sum(1)

    def scatter(self, x: Tensor) -> Tensor:
        """The weighted scatter matrix ``(B, C, C)`` of ``(B, V, N, L, C)`` about markers' means."""
        away = self.deviation(x)
        return (away * self.weights[..., None]).flatten(1, 3).mT @ away.flatten(1, 3)

    def cost_at_rest(self) -> Tensor:
        return tensors.trace(self.scatter(self.vectors))

    def rows(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The linearisation of each observation, in two tensors that begin with ``(B, V, N, L)``.

        The first is the residual, and its Jacobian by the joint's parameters ``(..., 3, 1 + P)``.
        The second ``(..., moved, D)`` is back × ω − v, the Jacobian of ``back`` by a frame's twist.
        """
        coordinates = self.coordinates(state)
        twists, _, angular = _matrices(self.kind, state.device)
        if coordinates.shape[-1] == 1:
            rows = self._rows_about_an_axis(state, self.layout.at_observations(coordinates))
        else:
            rows = self.back(state)[..., None]
        if self.kind is BALL:  # a shift δ of the pivot adds −Rₜᵀ δ
            rotations = self.layout.at_observations(spatial.matrix(coordinates)[..., :3, :3])
            rows = concat(rows, -rotations.mT.expand(*rows.shape[:-1], 3))
        back, linear = rows[..., 0], twists[:, 3:].mT[self.kind.moved]
        own = (back @ angular).view(*back.shape[:-1], *linear.shape)[..., : self.freedoms]
        if self.kind in (PRISMATIC, FREE):
            own = own - linear
        if self.kind is SCREW:
            own = own - state[:, PITCH].view(-1, 1, 1, 1, 1, 1) * identity(3, state)[:, 2:]
        # Unless autograd needs the rows, they are centred in place, which saves a large allocation.
        return self.deviation(rows) if torch.is_grad_enabled() else rows.sub_(self.mean(rows)), own

    def _rows_about_an_axis(self, state: Tensor, travel: Tensor) -> Tensor:
        """``back`` and its Jacobian by the joint's parameters, for a basis of one column."""
        angle = torch.zeros_like(travel) if self.kind is PRISMATIC else travel
        joint = state[:, None, None, None, :10]  # the rotation, and the pivot across the axis
        data = self.vectors, self.normals, self.gains, angle[..., 0]
        rows = dispatch.run(operations.HINGE_ROWS, joint, *data).unflatten(-1, (3, 5))
        if self.kind is REVOLUTE:
            return rows
        slide = (travel * -identity(3, state)[2])[..., None].expand_as(rows[..., :1])
        if self.kind is PRISMATIC:
            return concat(rows[..., :1] + slide, rows[..., 1:3])
        pitch = state[:, PITCH].view(-1, 1, 1, 1, 1, 1)
        return concat(torch.addcmul(rows[..., :1], pitch, slide), rows[..., 1:], slide)

    def linearize(self, state: Tensor) -> Linear[Blocks]:
        """If all frames have the same weights, the shape hardly couples them, and that is skipped.

        The coupling is cheap for one coordinate, and a hinge with a short arc needs it.
        """
        is_balanced = self.freedoms > 1 and self.layout.is_dense
        is_balanced = is_balanced and bool((self.weights == self.weights[..., :1]).all())
        return self.linear_of(*self.rows(state), is_coupled=not is_balanced)

    def linear_of(self, rows: Tensor, own: Tensor, is_coupled: bool = True) -> Linear[Blocks]:
        """Sum the results of ``Model.rows``. This multiplies ``rows`` by √weights in place."""
        roots = self.weights.sqrt()[..., None, None]
        rows, own = rows.mul_(roots), own * roots
        total = rows.flatten(1, 4).mT @ rows.flatten(1, 4)
        mixed = self._frame_products(own, rows[..., self.kind.moved, :])
        shared = mixed[..., :0]
        if is_coupled and self.freedoms:
            scaled = own * self.shares.sqrt()[..., None, None]
            shared = self.layout.by_frame(scaled).permute(0, 3, 5, 1, 2, 4).flatten(3)
        blocks = Blocks(total[:, 1:, 1:], mixed[..., 1:], self._frame_products(own, own), shared)
        return Linear(total[:, 0, 0], concat(total[:, 0, 1:], mixed[..., 0].flatten(1)), blocks)

    def gradient(self, state: Tensor) -> Tensor:
        """JᵀWe alone. Unlike ``linearize``, this method is differentiable."""
        rows, own = self.rows(state)
        weighted = self.weights[..., None, None] * rows[..., :1]
        of_frames = self.layout.frame_sums((weighted[..., self.kind.moved, :] * own).sum(-2))
        return concat((weighted * rows[..., 1:]).sum((1, 2, 3, 4)), of_frames.flatten(1))

    def _frame_products(self, a: Tensor, b: Tensor) -> Tensor:
        """Σ aᵀ b over each frame's observations: ``(B, T, D, E)`` from ``(..., rows, D or E)``."""
        if not a.shape[-1]:
            return a.new_zeros(len(a), self.layout.length, 0, b.shape[-1])
        if self.layout.is_dense and a.shape[-1] > 1:
            return torch.einsum("bvntcd,bvntce->btde", a, b)
        (x, y), *others = zip(a[..., None].unbind(-3), b[..., None, :].unbind(-3))
        products = x * y
        for x, y in others:
            products.addcmul_(x, y)
        return self.layout.frame_sums(products)

    def move(self, state: Tensor, step: Tensor) -> Tensor:
        twists, parameters, _ = _matrices(self.kind, state.device)
        of_joint, of_frames = step.tensor_split([len(parameters)], 1)
        rotation, rest, coordinates = state.tensor_split([8, JOINT], 1)
        if self.freedoms == 1:
            coordinates = coordinates + of_frames
        elif self.freedoms:
            steps = of_frames.unflatten(1, (-1, self.freedoms)) @ twists
            coordinates = spatial.move(self.coordinates(state), steps).flatten(1)
        tilt, shift = (of_joint @ parameters).tensor_split([2], 1)
        return concat(spatial.move(rotation, pad(tilt, (0, 4))), rest + shift, coordinates)


def joint_axes(state: Tensor) -> tuple[Tensor, Tensor]:
    """The joint's axes as the columns of a matrix, and its pivot in the base's coordinates."""
    axes = spatial.matrix(state[..., :8])[..., :3, :3]
    return axes, (axes @ state[..., PIVOT, None])[..., 0]


def whole_turns(angles: Tensor, has_data: Tensor) -> Tensor:
    """The multiples of 2π ``(B, T)`` whose removal makes the angles continuous.

    A step is at most half a turn, unless it spans a gap. If equally long stretches before and
    after the gap both turn by more, and agree on the number of whole turns, those are added.
    """
    latest = tensors.latest(has_data)
    held = (angles * has_data).gather(1, latest) / (2 * math.pi)
    # On CUDA, a cumulative sum of floats raises under deterministic algorithms.
    turns = held.diff(dim=1, prepend=held[:, :1]).round().nan_to_num(0, 0, 0).long().cumsum(1)
    if not has_data.all():
        ends, start, held = latest, pad(latest, (1, -1)), held - turns
        span, step = ends - start, held - held.gather(1, start)

        def lost(first: Tensor, last: Tensor) -> Tensor:
            """The whole turns that each step lacks, at the mean speed between the two frames."""
            first, last = (latest.gather(1, x.clamp(0, len(latest[0]) - 1)) for x in (first, last))
            speed = (held.gather(1, last) - held.gather(1, first)) / (last - first)
            return (speed * span - step).round().nan_to_num(0, 0, 0).long()

        before, after = lost(start - span, start), lost(ends, ends + span)
        turns = turns - (before * (before == after) * (span > 1)).cumsum(1)
    return 2 * math.pi * turns.to(angles.dtype)


def frame_unknowns(freedoms: int, counts: Tensor) -> Tensor:
    """The number of frame coordinates that ``counts`` ``(..., T)`` markers determine.

    Two markers do not show the rotation about their line, and one shows no rotation about itself.
    One frame's coordinates are absorbed by the shape.
    """
    of_a_pose = torch.where(counts > 0, (1 + 2 * counts).clamp_max(6), 0)  # 0, 3, 5, 6
    shown = (of_a_pose - int(freedoms == 3)).clamp(0, freedoms)
    return shown.sum(-1) - shown.amax(-1)
