"""What all problems of a pose share. A state is a motor, and a step a twist in its source frame."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import concat, dot, identity
from ...kernel import dispatch, operations
from . import matrices
from .estimator import Linear
from .tolerances import SINGULAR, TINY


def make(quaternion: Tensor, shift: Tensor) -> Tensor:
    return dispatch.run(operations.POSE, quaternion, shift)


def compose(a: Tensor, b: Tensor) -> Tensor:
    return dispatch.run(operations.COMPOSE, a, b)


def inverse(motor: Tensor) -> Tensor:
    return dispatch.run(operations.INVERSE, motor)


def matrix(motor: Tensor) -> Tensor:
    return dispatch.run(operations.AS_MATRIX, motor)


def translation(motor: Tensor) -> Tensor:
    return dispatch.run(operations.AS_TRANSLATION, motor)


def move(state: Tensor, step: Tensor) -> Tensor:
    return dispatch.run(operations.POSE_STEP, state, step)


def solve(linear: Linear, damping: Tensor) -> Tensor:
    (hessian,) = linear.hessian
    # The floor keeps rounding from pushing the pose along a direction that the data leave free.
    ridge = (damping + SINGULAR) * hessian.diagonal(0, -2, -1).mean(-1) + TINY
    damped = torch.addcmul(hessian, ridge[..., None, None], identity(hessian.shape[-1], hessian))
    return -(matrices.inverse(damped) * linear.gradient[..., None, :]).sum(-1)


def offset(state: Tensor, others: Tensor) -> Tensor:
    between = compose(inverse(state)[:, None], others)
    turn = 2 * between[..., :3] * torch.where(between[..., 3:4] < 0, -1, 1)
    return concat(turn, translation(between))


def turn(init: Tensor | None, states: Tensor) -> Tensor:
    cosine = states[..., 3] if init is None else dot(states[..., :4], init[:, None, :4])[..., 0]
    return 2 * cosine.abs().clamp_max(1).acos()


class Frame(NamedTuple):
    """The scaled coordinates of a problem: about a centre on each side, in units of ``size``."""

    source: Tensor
    target: Tensor
    size: Tensor

    def enter(self, motor: Tensor | None) -> Tensor | None:
        """The states for the user's motors ``(B, 8)``."""
        if motor is None:
            return None
        shift = dispatch.run(operations.XYZ, motor, self.source) - self.target
        return make(motor[:, :4], shift / self.size[:, None]).detach()

    def leave(self, state: Tensor) -> Tensor:
        """The user's motors ``(B, 8)`` for states."""
        return dispatch.run(operations.UNSCALED_POSE, state, *self)

    def covariance(self, state: Tensor, of_a_step: Tensor) -> Tensor:
        """That of a twist in the user's target frame. A twist moves as a line does."""
        size, state = self.size.detach()[:, None], state.detach()
        placed = make(state[:, :4], size * translation(state) + self.target.detach())
        moved = of_a_step.clone()
        for _ in range(2):  # its rows, and then its columns
            moved[..., 3:] *= size[..., None]
            moved = dispatch.run(operations.LINE, placed[:, None], moved).mT
        return moved
