"""The least squares of every kind of joint.

A part's point s is seen at F Sₜ s. The frame F puts the joint's axis on z, and its centre at the
origin. Sₜ is the motion of frame t, which the kind restricts. A state ``(1, 9 + 9 T)`` holds F and
the pitch, and then each frame's Sₜ and travel. The shape is the mean of the points taken back.
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import concat, cross, dot, identity
from ...kernel import dispatch, operations
from ..core import batches, poses
from ..core.estimator import Linear
from ..core.tolerances import SINGULAR, TINY
from ..results import JointKind
from .bodies import mean

# Of a twist (ω, v), the components by which F is fitted, and those that each frame has free.
OF_THE_JOINT: dict[JointKind, list[int]] = {
    "fixed": [],
    "prismatic": [0, 1],
    "revolute": [0, 1, 3, 4],
    "screw": [0, 1, 3, 4],
    "ball": [3, 4, 5],
    "free": [],
}
OF_A_FRAME: dict[JointKind, list[int]] = {
    "fixed": [],
    "prismatic": [5],
    "revolute": [2],
    "screw": [2],
    "ball": [0, 1, 2],
    "free": [0, 1, 2, 3, 4, 5],
}
# Each shrinks the error of a derivative by the residuals' share of the motion, or by the gaps'.
_STEPS_IN_THE_GRAPH = 30


class State(NamedTuple):
    frame: Tensor  # (8,)
    pitch: Tensor  # (1,), the slide for each radian
    motion: Tensor  # (T, 8), for a ball or a free body
    travel: Tensor  # (T, 1), for the kinds with one freedom

    @classmethod
    def of(cls, state: Tensor) -> "State":
        rows = state.view(-1, 9)
        return cls(rows[0, :8], rows[0, 8:], rows[1:, :8], rows[1:, 8:])

    def pack(self) -> Tensor:
        rows = concat(self.frame, self.pitch)[None], concat(self.motion, self.travel)
        return torch.cat(rows).view(1, -1)


class Slopes(NamedTuple):
    """A twist ξ of the part moves s by G ξ = ω × s + v, and so a residual by −G ξ."""

    inertia: Tensor  # (T, 6, 6): Σ w Gᵀ G
    wrench: Tensor  # (T, 6): Σ w Gᵀ e
    joint: Tensor  # (T, 6, P): the twist for each step of the joint
    shared: Tensor  # (T, 6, P): Σ w Gᵀ G times that twist's mean, which the shape takes up
    own: Tensor  # (6, F): the twist for each step of a frame


class Mechanism(NamedTuple):
    kind: JointKind
    points: Tensor  # (T, M, 3)
    weights: Tensor  # (T, M), which sum to 1

    @property
    def unknowns(self) -> int:
        """P, those of the joint itself."""
        return len(OF_THE_JOINT[self.kind]) + (self.kind == "screw")

    def motions(self, state: State) -> Tensor:
        """Sₜ, ``(T, 8)``."""
        if len(OF_A_FRAME[self.kind]) != 1:
            return state.motion
        return dispatch.run(operations.EXP, state.travel * self._own(state)[:, 0])

    def residuals(self, state: State) -> tuple[Tensor, Tensor]:
        """Those ``(T, M, 3)``, and the shape ``(M, 3)``."""
        back = poses.inverse(poses.compose(state.frame, self.motions(state)))
        local = dispatch.run(operations.XYZ, back[:, None], self.points)
        shape = mean(local, self.weights)
        return local - shape, shape

    def squares(self, state: State) -> Tensor:
        residuals, _ = self.residuals(state)
        return dot(residuals, residuals)[..., 0]

    def slopes(self, state: State) -> tuple[Tensor, Slopes]:
        """The cost, too."""
        residuals, shape = self.residuals(state)
        weighted, whole = residuals * self.weights[..., None], identity(6, shape)
        moves = cross(whole[:, :3], shape[:, None]) + whole[:, 3:]
        grams = moves @ moves.mT
        back = poses.inverse(self.motions(state))
        joint = dispatch.run(operations.LINE, back[:, None], whole[OF_THE_JOINT[self.kind]]).mT
        if self.kind == "screw":
            joint = concat(joint, (state.travel * whole[5])[..., None])
        usual = torch.einsum("tm,tip->mip", batches.share(self.weights, 0), joint)
        return (weighted * residuals).sum(), Slopes(
            inertia=torch.einsum("tm,mij->tij", self.weights, grams),
            wrench=weighted.flatten(1) @ moves.mT.flatten(0, 1),
            joint=joint,
            shared=torch.einsum("tm,mip->tip", self.weights, grams @ usual),
            own=self._own(state),
        )

    def linearize(self, state: Tensor) -> Linear:
        """The Hessian leaves out how frames are coupled by the shape, which only gaps make felt."""
        cost, (inertia, wrench, joint, shared, own) = self.slopes(State.of(state))
        gradient = -concat((wrench[..., None] * joint).sum((0, 1)), (wrench @ own).flatten())
        held = inertia @ joint - shared
        blocks = (joint.mT @ held).sum(0), own.mT @ held, own.mT @ inertia @ own
        return Linear(cost[None], gradient[None], tuple(block[None] for block in blocks))

    def solve(self, linear: Linear, damping: Tensor) -> Tensor:
        _, mixed, _ = (block[0] for block in linear.hessian)
        inverse, left = schur_complement(linear, damping)
        of_joint, of_frames = linear.gradient[0].tensor_split([self.unknowns])
        alone = inverse @ of_frames.view(*inverse.shape[:2], 1)
        pull = of_joint - (mixed.mT @ alone).sum(0)[:, 0]
        step = -torch.linalg.solve_ex(_damped(left, damping), pull).result
        return concat(step, -(alone[..., 0] + inverse @ mixed @ step).flatten())[None]

    def move(self, state: Tensor, step: Tensor) -> Tensor:
        frame, pitch, motion, travel = State.of(state)
        whole, columns = identity(6, step), OF_THE_JOINT[self.kind]
        frame = poses.move(frame, step[0, : len(columns)] @ whole[columns])
        if self.kind == "screw":
            pitch = pitch + step[0, len(columns)]
        own = step[0, self.unknowns :].view(len(travel), len(OF_A_FRAME[self.kind]))
        if own.shape[1] == 1:
            travel = travel + own
        else:
            motion = poses.move(motion, own @ whole[OF_A_FRAME[self.kind]])
        return State(frame, pitch, motion, travel).pack()

    def attach(self, state: Tensor) -> Tensor:
        """The same minimum, with its derivatives: steps of length 0 converge to the true ones."""
        if not batches.is_differentiated(self):
            return state
        linear = batches.detach(self).linearize(state)
        for _ in range(_STEPS_IN_THE_GRAPH):
            slope = self.linearize(state).gradient
            change = linear._replace(gradient=slope - slope.detach())
            state = self.move(state, self.solve(change, torch.zeros_like(linear.cost)))
        return state

    def _own(self, state: State) -> Tensor:
        whole = identity(6, state.pitch)
        own = whole[:, OF_A_FRAME[self.kind]]
        return own + state.pitch * whole[:, 5:] if self.kind == "screw" else own


def schur_complement(linear: Linear, damping: Tensor | Literal[0] = 0) -> tuple[Tensor, Tensor]:
    """The inverse of each frame's block, and the joint's with the frames free to follow."""
    joint, mixed, own = (block[0] for block in linear.hessian)
    inverse = torch.linalg.inv_ex(_damped(own, damping)).inverse
    return inverse, joint - (mixed.mT @ inverse @ mixed).sum(0)


def _damped(matrix: Tensor, damping: Tensor | Literal[0]) -> Tensor:
    diagonal = matrix.diagonal(0, -2, -1).abs()
    ridge = damping * diagonal + SINGULAR * diagonal.sum(-1, keepdim=True) + TINY
    return matrix + torch.diag_embed(ridge)
