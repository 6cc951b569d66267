"""The search for a pose, which fit_motor and fit_camera share.

A state is a batch of motors ``(B, K, 8)``, and a step a twist in the source's frame.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..formulas import motors
from ..formulas.vectors import concat, cross, dot, identity
from ..kernel import dispatch, operations
from . import solver, trust
from .solver import Linear, Problem


def make(quaternion: Tensor, shift: Tensor) -> Tensor:
    return dispatch.run(operations.POSE, quaternion, shift)


def compose(a: Tensor, b: Tensor) -> Tensor:
    return dispatch.run(operations.COMPOSE, a, b)


def matrix(motor: Tensor) -> Tensor:
    return dispatch.run(operations.AS_MATRIX, motor)


def move(state: Tensor, step: Tensor) -> Tensor:
    quaternion = torch.nn.functional.pad(step[..., :3] / 2, (0, 1), value=1.0)
    return compose(state, make(quaternion, step[..., 3:]))


def solve(hessian: Tensor, gradient: Tensor, damping: Tensor) -> Tensor:
    # The floor keeps rounding from pushing the pose along a direction that the data leave free.
    ridge = (damping + 1e-10) * hessian.diagonal(0, -2, -1).mean(-1) + 1e-30
    damped = torch.addcmul(hessian, ridge[..., None, None], identity(hessian.shape[-1], hessian))
    return torch.linalg.solve_ex(damped, gradient[..., None]).result[..., 0]


class Frame(NamedTuple):
    """The scaled coordinates of a problem: about a centre on each side, in units of ``size``."""

    source: Tensor
    target: Tensor
    size: Tensor

    def enter(self, motor: Tensor) -> Tensor:
        """The state ``(B, 1, 8)`` for motors ``(B, 8)``."""
        shift = dispatch.run(operations.XYZ, motor, self.source) - self.target
        return make(motor[:, :4], shift / self.size[:, None])[:, None]

    def leave(self, state: Tensor) -> Tensor:
        """The motors ``(B, 8)`` for a state ``(B, 1, 8)``."""
        return motors.canonical(compose(self._placed(state), motors.translation(-self.source)))

    def spread(self, state: Tensor, covariance: Tensor) -> Tensor:
        """The covariance of a step, as that of a twist in the user's target frame."""
        twists = (
            identity(6, state)
            * concat(torch.ones_like(self.source), self.size[:, None].expand(-1, 3))[:, None]
        )
        twists = dispatch.run(operations.LINE, self._placed(state)[:, None], twists)
        return (twists.mT @ covariance @ twists).detach()

    def _placed(self, state: Tensor) -> Tensor:
        shift = self.size[:, None] * motors.translation_of(state[:, 0]) + self.target
        return make(state[:, 0, :4], shift)


class Rows(NamedTuple):
    """Residuals P x − foot, where x is a homogeneous point or direction after the motion."""

    points: Tensor  # (B, N, 4)
    projector: Tensor  # (B, N, 3, 3)
    foot: Tensor  # (B, N, 3)
    inverse: bool = False  # the points are the target's, and move back

    def errors(self, state: Tensor) -> Tensor:
        """The squared residuals ``(B, K, N)``."""
        moves = matrix(motors.inverse(state) if self.inverse else state)[..., :3, :]
        moved = (self.points @ moves.flatten(1, 2).mT).unflatten(-1, (state.shape[1], 3))
        return (moved @ self.projector - self.foot[:, :, None]).square().sum(-1).mT

    def gram(self, weights: Tensor) -> Tensor:
        """G ``(B, 16, 16)``: the weighted cost is xᵀGx, for the 16 numbers x of the 4×4 matrix."""
        corner = concat(-self.foot, dot(self.foot, self.foot))[..., None, :]
        quadric = torch.cat([concat(self.projector, -self.foot[..., None]), corner], -2)
        outer = (weights[..., None] * self.points)[..., :, None] * self.points[..., None, :]
        gram = (quadric.flatten(-2).mT @ outer.flatten(-2)).view(-1, 4, 4, 4, 4)
        return gram.transpose(2, 3).reshape(-1, 16, 16)


class Quadratic(NamedTuple):
    """The cost of rows, summed once, so that a step takes the same time for any number of them."""

    forward: Tensor | None
    backward: Tensor | None

    @classmethod
    def of(cls, grams: Sequence[tuple[Tensor, bool]]) -> "Quadratic":
        sides = ([gram for gram, inverse in grams if inverse == side] for side in (False, True))
        return cls(*(torch.stack(side).sum(0) if side else None for side in sides))

    def linearize(self, state: Tensor) -> Linear:
        basis = identity(3, state)
        twists = state.new_zeros(6, 4, 4)
        twists[:3, :3, :3], twists[3:, :3, 3] = cross(basis, basis[:, None]), basis
        total = state.new_zeros(())
        for gram, inverse in zip(self, (False, True)):
            if gram is None:
                continue
            m = matrix(motors.inverse(state) if inverse else state)
            # The matrix, and how it changes with each number of a step.
            changes = torch.cat([identity(4, m)[None], -twists if inverse else twists])
            x = torch.einsum("sij,bkjl->bksil" if inverse else "sjl,bkij->bksil", changes, m)
            x = x.flatten(-2)
            total = total + (x.flatten(1, 2) @ gram).view(x.shape) @ x.mT
        return Linear(total[..., 0, 0], total[..., 0, 1:], total[..., 1:, 1:])

    def solve(self, hessian: Tensor, gradient: Tensor, damping: Tensor) -> Tensor:
        return solve(hessian, gradient, damping)

    def move(self, state: Tensor, step: Tensor) -> Tensor:
        return move(state, step)


def _spiral(count: int, like: Tensor) -> Tensor:
    """Quaternions spread evenly: the halves of each lie on two circles, turning at odd rates."""
    s = torch.arange(count, dtype=like.dtype, device=like.device) + 0.5
    a, b = 2 * math.pi * s / math.sqrt(2), 2 * math.pi * s / 1.533751168755204
    r, q = (s / count).sqrt(), (1 - s / count).sqrt()
    return torch.stack([r * a.sin(), r * a.cos(), q * b.sin(), q * b.cos()], -1)


def explore(
    problem: Quadratic,
    starts: int,
    keep: int,
    penalty: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Descend a little from orientations all round, and return the best that differ."""
    gram = next(gram for gram in problem if gram is not None)
    state = make(_spiral(starts, gram), gram.new_zeros(len(gram), 1, 3))
    _, gradient, hessian = problem.linearize(state)
    shift = -solve(hessian[..., 3:, 3:], gradient[..., 3:], gram.new_tensor(1e-6))
    state = move(state, concat(torch.zeros_like(shift), shift))
    state, cost = solver.minimise(problem, state, iterations=10, roughly=1e-4)
    cost = cost if penalty is None else cost + penalty(state)
    least, first = cost.nan_to_num(torch.inf).min(1, keepdim=True)
    # A start that is still this far above the best will not catch up, and is slow to settle.
    cost = torch.where(cost < 30 * least + 1e-3, cost, torch.inf)
    best = [state.take_along_dim(first[..., None], 1)]
    while len(best) < keep:
        same = dot(state[..., :4], best[-1][..., :4])[..., 0].abs() > math.cos(0.02)
        cost = cost.masked_fill(same, torch.inf)
        least, index = cost.min(1, keepdim=True)
        if least.isinf().all():
            break
        best.append(state.take_along_dim(torch.where(least.isinf(), first, index)[..., None], 1))
    return torch.cat(best, 1)


class Minimum(NamedTuple):
    state: Tensor  # (B, 1, 8), with derivatives
    inverse: Tensor  # of JᵀJ
    free: Tensor  # the projector onto the steps that cost nothing
    determined: Tensor


def conclude(
    problem: Problem,
    starts: Tensor,
    init: Tensor | None,
    dof: Tensor,
    floor: Tensor,
    reach: Callable[[Tensor], Tensor] | None = None,
) -> Minimum:
    """Descend from all starts, choose, and judge. ``floor`` is the cost of rounding alone.

    ``reach`` gives the shift that counts as much as a radian, if it is not the data's size.
    """
    fixed = solver.detach(problem)
    states, costs = solver.minimise(fixed, starts if init is None else torch.cat([starts, init], 1))
    costs, floor = costs.nan_to_num(torch.inf), floor + trust.ROUNDING
    least = costs.amin(1).maximum(floor)
    tied = costs <= (least + trust.tie(least, dof))[:, None]
    # Between equals, init decides; without it, the smaller turn, where only rounding parts them.
    if init is None:
        merit = torch.where(costs <= (least + floor)[:, None], states[..., 3].abs(), -1.0)
    else:
        merit = torch.where(tied, dot(states[..., :4], init[..., :4])[..., 0].abs(), -1.0)
    state = states.take_along_dim(merit.argmax(1)[:, None, None], 1)

    hessian = fixed.linearize(state).hessian[:, 0]
    _, inverse, free = trust.invert(hessian, floor)
    units = torch.ones_like(hessian[:, 0])
    units[:, 3:] = 1 if reach is None else reach(state)
    stiffness = torch.linalg.eigvalsh((units[:, None] * hessian * units[..., None]).nan_to_num())
    determined = trust.is_firm(stiffness[:, 0], least, dof)
    if init is None:
        apart = (
            2 * motors.canonical(compose(motors.inverse(state), states))[..., [0, 1, 2, 4, 5, 6]]
        )
        far = dot(apart @ hessian, apart)[..., 0] > 9 * trust.tie(least, dof)[:, None]
        determined &= ~(tied & far).any(1)

    if solver.is_differentiated(problem):
        rows = solver.hessian_rows(fixed, state, 6, 6)[:, 0]
        softest, exact, _ = trust.invert((rows + rows.mT) / 2, floor)
        exact = torch.where((softest > trust.SINGULAR + 100 * floor)[:, None, None], exact, 0.0)
        state = solver.attach(
            state, lambda s: problem.linearize(s).gradient, lambda s, g: move(s, -g @ exact)
        )
    return Minimum(state, inverse, free, determined)


def covariance(found: Minimum, groups: Sequence[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
    """From each group's cost, count of residuals and JᵀJ. Each has a noise of its own."""
    costs, counts, hessians = (torch.stack(part, 1).detach() for part in zip(*groups))
    dofs = (counts - (hessians * found.inverse[:, None]).sum((-2, -1))).clamp_min(0)
    dof = dofs.sum(1).round()
    # A group that the pose fits exactly tells nothing of its noise, and borrows the others'.
    pooled = costs.sum(1) / dof.clamp_min(1)
    variances = (costs + 0.1 * pooled[:, None]) / (dofs + 0.1)
    scatter = (variances[..., None, None] * hessians).sum(1)
    return trust.covariance(found.inverse, found.free, scatter, dof)
