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
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from ...formulas.vectors import concat, cross, dot, identity
from ...kernel import dispatch, operations
from ..results import JointKind
from ..solver import batches, motors
from ..solver.flats import squared_length
from ..solver.least_squares import LeastSquares, Linear
from ..solver.tolerances import TINY
from .layout import Layout
from .schur import Blocks


class Kind(NamedTuple):
    parameters: list[int]  # among J's tilts about x and y, c's three components, and the pitch
    basis: list[int]  # the components of a twist (ω, v) that are free in each frame
    moved: slice  # the components of y that a frame's coordinates change

    @property
    def width(self) -> int:
        """C, the numbers in a frame's coordinates."""
        return 8 if len(self.basis) > 1 else len(self.basis)


# The simplest comes first. A screw's basis vector also slides by the pitch.
KINDS: dict[JointKind, Kind] = {
    "fixed": Kind([], [], slice(0)),
    "prismatic": Kind([0, 1], [5], slice(2, 3)),
    "revolute": Kind([0, 1, 2, 3], [2], slice(2)),
    "screw": Kind([0, 1, 2, 3, 5], [2], slice(3)),
    "ball": Kind([2, 3, 4], [0, 1, 2], slice(3)),
    "free": Kind([], [0, 1, 2, 3, 4, 5], slice(3)),
}
PIVOT, PITCH, JOINT = slice(8, 11), 11, 12  # positions in a state


class Tables(NamedTuple):
    """A kind's constant matrices."""

    twists: Tensor  # (D, 6): the basis B
    angular: Tensor  # (3, moved × D): y times this is y × ω, for each twist of the basis
    linear: Tensor  # (moved, D): v, for each twist of the basis
    tilts: Tensor  # (P, 6): the twist of J's rotation, for each parameter
    shifts: Tensor  # (P, 4): the change of the pivot and the pitch, for each parameter


@functools.cache
@torch.inference_mode(False)
def tables(kind: JointKind, device: torch.device) -> Tables:
    parameters, basis, moved = KINDS[kind]
    whole = torch.eye(6, dtype=torch.float64, device=device)
    twists, steps = whole[basis], whole[parameters]
    angular = cross(whole[:3, None, :3], twists[:, :3]).mT[:, moved].flatten(1)
    tilts = torch.nn.functional.pad(steps[:, :2], (0, 4))
    return Tables(twists, angular, twists[:, 3:].mT[moved], tilts, steps[:, 2:])


class Rows(NamedTuple):
    """The linearisation of each observation. All begin with ``(B, V, N, L)``."""

    back: Tensor  # (..., 3): y, taken back through its frame's motion
    residuals: Tensor  # (..., 3, 1 + P): the residual, and its Jacobian by the joint's parameters
    own: Tensor  # (..., moved, D): the Jacobian of ``back`` by its frame's coordinates


@dataclass(frozen=True)
class Model(LeastSquares):
    kind: JointKind
    layout: Layout
    vectors: Tensor  # (B, V, N, L, 3)
    normals: Tensor  # the unit direction n of lines and planes, broadcasting to (B, 1, N, L, 3)
    gains: Tensor  # (B, V, 1, 1, 2): P = gains₁ + gains₂ n nᵀ, which is 0 for a direction
    weights: Tensor  # (B, 1, N, L)
    shares: Tensor  # the weights, scaled to sum to 1 for each marker
    known: Tensor | None  # the angles (B, T), if the user gave them

    @property
    def freedoms(self) -> int:
        """D, the unknown coordinates of a frame."""
        return len(KINDS[self.kind].basis) if self.known is None else 0

    def weighted(self, weights: Tensor) -> Self:
        return replace(self, weights=weights, shares=batches.share(weights))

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
        return state[:, JOINT:].unflatten(1, (self.layout.length, KINDS[self.kind].width))

    def motions(self, state: Tensor, coordinates: Tensor) -> Tensor:
        """The motors exp(B qₜ), ``(B, T, 8)``."""
        if coordinates.shape[-1] > 1:
            return coordinates
        twists = coordinates @ tables(self.kind, state.device).twists
        if self.kind == "screw":
            twists = twists + coordinates * state[:, PITCH, None, None] * identity(6, state)[5]
        return dispatch.run(operations.EXP, twists)

    def local(self, state: Tensor) -> Tensor:
        """The vectors y in the joint's frame, ``(B, V, N, L, 3)``."""
        axes, pivot = frame(state)
        c = pivot[:, None, None, None]
        if self.vectors.shape[1] > 1:
            whole, along = self.gains.split(1, -1)
            c = whole * c + along * (dot(self.normals, c) * self.normals)
        return ((self.vectors - c).flatten(1, 3) @ axes).view_as(self.vectors)

    def taken_back(self, y: Tensor, state: Tensor, coordinates: Tensor) -> Tensor:
        inverse = motors.inverse(self.motions(state, coordinates))
        return motors.apply(self.layout.at_observations(inverse), y)

    def errors(self, state: Tensor) -> Tensor:
        """``(B, V, N, L)``."""
        back = self.taken_back(self.local(state), state, self.coordinates(state))
        return squared_length(self.deviation(back))

    def rows(self, state: Tensor) -> Rows:
        """A twist (ω, v) of a frame adds back × ω − v to ``back``."""
        coordinates, table = self.coordinates(state), tables(self.kind, state.device)
        if coordinates.shape[-1] == 1:
            rows = self._rows_about_an_axis(state, self.layout.at_observations(coordinates))
        else:
            rows = self.taken_back(self.local(state), state, coordinates)[..., None]
        if self.kind == "ball":  # a shift δ of the pivot adds −Rₜᵀ δ
            rotations = self.layout.at_observations(motors.matrix(coordinates)[..., :3, :3])
            rows = concat(rows, -rotations.mT.expand(*rows.shape[:-1], 3))
        back = rows[..., 0]
        own = (
            (back @ table.angular).unflatten(-1, table.linear.shape)
            if table.angular.numel()
            else back[..., :0, None]
        )
        own = own[..., : self.freedoms]
        if self.kind in ("prismatic", "free"):
            own = own - table.linear
        if self.kind == "screw":
            own = own - state[:, PITCH].view(-1, 1, 1, 1, 1, 1) * identity(3, state)[:, 2:]
        return Rows(back, self.deviation(rows), own)

    def _rows_about_an_axis(self, state: Tensor, travel: Tensor) -> Tensor:
        """``back`` and its Jacobian by the joint's parameters, for a basis of one column."""
        axis = concat(frame(state)[0].mT.flatten(1), state[:, 8:10])[:, None, None, None]
        angle = torch.zeros_like(travel) if self.kind == "prismatic" else travel
        data = self.vectors, self.normals, self.gains, angle[..., 0]
        rows = dispatch.run(operations.HINGE_ROWS, axis, *data).unflatten(-1, (3, 5))
        if self.kind == "revolute":
            return rows
        slide = (travel * -identity(3, state)[2])[..., None].expand_as(rows[..., :1])
        if self.kind == "prismatic":
            return concat(rows[..., :1] + slide, rows[..., 1:3])
        pitch = state[:, PITCH].view(-1, 1, 1, 1, 1, 1)
        return concat(torch.addcmul(rows[..., :1], pitch, slide), rows[..., 1:], slide)

    def linearize(self, state: Tensor) -> Linear:
        """If all frames have the same weights, the shape hardly couples them, and that is skipped.

        The coupling is cheap for one coordinate, and a hinge with a short arc needs it.
        """
        is_balanced = self.freedoms > 1 and self.layout.is_dense
        is_balanced = is_balanced and bool((self.weights == self.weights[..., :1]).all())
        return self.linear_of(self.rows(state), is_coupled=not is_balanced)

    def linear_of(self, rows: Rows, is_coupled: bool = True) -> Linear:
        weights, (_, residuals, own) = self.weights[..., None, None], rows
        total = (residuals * weights).flatten(1, 4).mT @ residuals.flatten(1, 4)
        weighted, width = weights * own, residuals.shape[-1]
        sums = self._frame_products(
            weighted, concat(residuals[..., KINDS[self.kind].moved, :], own)
        )
        shared = sums[..., :0]
        if is_coupled and self.freedoms:
            scaled = weighted.detach() * (weights.detach().sum(3, keepdim=True) + TINY).rsqrt()
            shared = self.layout.by_frame(scaled).permute(0, 3, 5, 1, 2, 4).flatten(3)
        blocks = Blocks(total[:, 1:, 1:], sums[..., 1:width], sums[..., width:], shared)
        return Linear(total[:, 0, 0], concat(total[:, 0, 1:], sums[..., 0].flatten(1)), blocks)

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

    def solve(self, linear: Linear, damping: Tensor) -> Tensor:
        return Blocks(*linear.hessian).step(linear.gradient, damping)

    def move(self, state: Tensor, step: Tensor) -> Tensor:
        table = tables(self.kind, state.device)
        of_joint, of_frames = step.tensor_split([len(table.tilts)], 1)
        rotation, rest, coordinates = state.tensor_split([8, JOINT], 1)
        if self.freedoms == 1:
            coordinates = coordinates + of_frames
        elif self.freedoms:
            twists = of_frames.unflatten(1, (-1, self.freedoms)) @ table.twists
            coordinates = motors.move(self.coordinates(state), twists).flatten(1)
        rotation = motors.move(rotation, of_joint @ table.tilts)
        return concat(rotation, torch.addmm(rest, of_joint, table.shifts), coordinates)


def frame(state: Tensor) -> tuple[Tensor, Tensor]:
    """The joint's axes as the columns of a matrix, and its pivot in the base's coordinates."""
    axes = motors.matrix(state[..., :8])[..., :3, :3]
    return axes, (axes @ state[..., PIVOT, None])[..., 0]


def whole_turns(angles: Tensor, has_data: Tensor) -> Tensor:
    """The multiples of 2π whose removal leaves at most half a turn between frames with data."""
    held = (angles * has_data).gather(1, batches.latest(has_data))
    steps = held.diff(dim=1, prepend=held[:, :1])
    # On CUDA, a cumulative sum of floats raises under deterministic algorithms.
    turns = (steps / (2 * math.pi)).round().nan_to_num(0, 0, 0).long().cumsum(1)
    return 2 * math.pi * turns.to(angles.dtype)
