"""What all fits of a pose share. A state is a motor, and a step is a twist in its source frame."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ...formulas.vectors import concat, dot, root
from ...kernel import dispatch, operations
from ...motor import Motor
from ..results import MotorFit
from ..solver import covariance, motors
from ..solver.covariance import Curvature, Noise
from ..solver.driver import Solution
from ..solver.inputs import Output, Packing, unpack
from ..solver.least_squares import LeastSquares
from ..solver.protocols import Problem


class Frame(NamedTuple):
    """The scaled coordinates of a problem: about a centre on each side, in units of ``size``."""

    source: Tensor
    target: Tensor
    size: Tensor

    def enter(self, motor: Tensor | None) -> Tensor | None:
        """The states for the user's motors ``(B, 8)``."""
        if motor is None:
            return None
        shift = motors.apply(motor, self.source) - self.target
        return motors.make(motor[:, :4], shift / self.size[:, None]).detach()

    def leave(self, state: Tensor) -> Tensor:
        """The user's motors for states ``(B, 8)`` or ``(B, K, 8)``."""
        frame = self if state.dim() == 2 else [x[:, None] for x in self]
        return dispatch.run(operations.UNSCALED_POSE, state, *frame)


@dataclass(frozen=True)
class PoseCost(LeastSquares):
    def move(self, state: Tensor, step: Tensor) -> Tensor:
        return motors.move(state, step)


class Terms(NamedTuple):
    """The sums over one group of residuals that share a noise level."""

    cost: Tensor
    hessian: Tensor
    data: slice  # the group's correspondences, among all N
    rank: int


@dataclass(frozen=True, kw_only=True)
class PoseProblem(Problem):
    frame: Frame
    search: bool

    @abstractmethod
    def terms(self, state: Tensor, factors: Tensor | None = None, /) -> Sequence[Terms]:
        """The sums of each group, with the weights multiplied by ``factors`` ``(B, N)``."""

    @abstractmethod
    def mean_error(self, state: Tensor, /) -> Tensor:
        """The weighted mean of the errors in the data's units, with its derivatives."""

    def units(self, state: Tensor) -> Tensor | None:
        """``Curvature.units``. By default, a shift by the data's size counts as one radian."""
        return None

    def curvature(self, state: Tensor, copies: Tensor) -> Curvature:
        terms, has_copies = self.terms(state), bool(copies.max() > 1) if copies.numel() else False
        distinct = copies.sign() if has_copies else copies
        noise = [Noise(x.cost, x.rank * distinct[:, x.data].sum(-1), x.hessian) for x in terms]
        if has_copies:
            both = zip(noise, self.terms(state, copies**2), self.terms(state, distinct))
            noise = [covariance.with_copies(group, a.hessian, b.cost) for group, a, b in both]
        hessian = sum((x.hessian for x in terms[1:]), terms[0].hessian)
        return Curvature(hessian, self.units(state), lambda _: noise)

    def offset(self, state: Tensor, others: Tensor) -> Tensor:
        between = motors.compose(motors.inverse(state)[:, None], others)
        rotation = 2 * between[..., :3] * torch.where(between[..., 3:4] < 0, -1, 1)
        return concat(rotation, motors.translation(between))

    def distance_from_guess(self, states: Tensor) -> Tensor:
        """The rotation angle from ``init``, or else from the identity."""
        cosine = states[..., 3]
        if self.init is not None:
            cosine = dot(states[..., :4], self.init[:, None, :4])[..., 0]
        return 2 * cosine.abs().clamp_max(1).acos()


ItsPose = TypeVar("ItsPose", bound=PoseProblem)


def report(solution: Solution[ItsPose], packings: list[Packing], output: Output) -> MotorFit:
    problem, state, of_a_step = solution.problem, solution.state, solution.verdict.covariance
    rms = output(root(problem.mean_error(state)))
    return MotorFit(
        motor=Motor(output(problem.frame.leave(state))),
        rms=rms,
        inliers=output(unpack(solution.inliers, packings)),
        covariance=output(motors.unscaled_covariance(state, of_a_step, *problem.frame[1:])),
        scale=torch.ones_like(rms),
        **output.verdict(solution.causes),
    )
