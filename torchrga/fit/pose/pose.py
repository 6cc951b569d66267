"""What all fits of a pose share. A state is a motor, and a step is a twist in its source frame."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise, starmap
from typing import Generic, TypeAlias, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad
from typing_extensions import NamedTuple

from ...formulas.vectors import concat, dot, identity, root
from ...kernel import dispatch, operations
from ...motor import Motor
from .. import solve, spatial, tensors
from ..read import Output
from ..results import Cause, MotorFit
from ..solve import Cost, Descent, Effort
from ..spatial import Flat
from ..tensors import COST_RESOLUTION, ROUNDING
from ..uncertainty import Noise, Verdict, competes, judge, tie, with_copies, with_drift

Element = TypeVar("Element", Flat, Tensor)
Evidence: TypeAlias = tuple[Noise, Tensor]  # a group's Noise, and its ``residual_sums``

_STEPS_TO_INIT = 6  # each covers most of the remaining angle, and a half turn needs this many


class Group(NamedTuple, Generic[Element]):
    """n correspondences of one kind. All tensors of the source and target begin with ``(B, n)``."""

    source: Element
    target: Element
    rank: int
    length: int


class Frame(NamedTuple):
    """The coordinates of a state: about a centre on each side, in units of ``size``."""

    source: Tensor
    target: Tensor
    size: Tensor

    @classmethod
    def identity(cls, like: Tensor) -> "Frame":
        """The user's own coordinates, for the batch of ``like``."""
        origin = like.new_zeros(len(like), 3)
        return cls(origin, origin, like.new_ones(len(like)))

    def enter(self, motor: Tensor | None) -> Tensor | None:
        """The states for the user's motors ``(B, 8)``."""
        if motor is None:
            return None
        shift = spatial.apply(motor, self.source) - self.target
        return spatial.motor(motor[:, :4], shift / self.size[:, None]).detach()

    def leave(self, state: Tensor) -> Tensor:
        """The user's motors for states ``(B, 8)`` or ``(B, K, 8)``."""
        frame = self if state.dim() == 2 else [x[:, None] for x in self]
        return dispatch.run(operations.UNSCALED_POSE, state, *frame)


class Pose(NamedTuple):
    """A fitted pose. Only ``frame``, ``state`` and ``mean_error`` carry derivatives."""

    frame: Frame
    state: Tensor  # a motor, followed by the scale if that is fitted
    mean_error: Tensor  # weighted, and in the data's units
    verdict: Verdict
    causes: dict[Cause, Tensor]  # all but DEGENERATE, which follows from the verdict


def spans(groups: Sequence[Group[Tensor]] | Sequence[Group[Flat]]) -> list[slice]:
    """Each group's slice of a tensor that covers all groups end to end."""
    ends = accumulate((group.length for group in groups), initial=0)
    return list(starmap(slice, pairwise(ends)))


def sums_of(residuals: Tensor, weights: Tensor) -> Tensor:
    """The ``residual_sums`` of residuals ``(B, N, 3)``.

    The fast kernel takes pairs of points. It is given the residuals, zeros and the identity motion.
    """
    motion = pad(identity(3, weights).flatten(), (6, 0)).expand(len(weights), 1, -1)
    data = residuals, weights.new_zeros(()).expand_as(residuals), weights[..., None], motion
    return dispatch.run(operations.POINT_SUMS, *data)[:, 0]


def judge_pose(
    noise: Callable[[Tensor, Tensor | None], list[Evidence]],
    copies: Tensor,
    floor: Tensor,
    units: Tensor | None = None,
) -> Verdict:
    """The verdict on a pose, in which exact copies of a correspondence count once.

    ``noise(distinct, factors)`` returns each group's Evidence. ``distinct`` ``(B, N)`` is 1 for
    each correspondence that is no copy, and ``factors`` multiplies the weights unless it is None.
    """
    if copies.numel() and copies.max() > 1:
        distinct = copies.sign()
        rows = zip(noise(distinct, None), noise(distinct, copies**2), noise(distinct, distinct))
        found = [(with_copies(a, b.hessian, c.cost), sums) for (a, _), (b, _), (c, sums) in rows]
    else:
        found = noise(copies, None)
    groups = [with_drift(*group) for group in found]
    hessian = sum((group.hessian for group in groups[1:]), groups[0].hessian)
    return judge(hessian, groups, floor, units)


def best_pose(
    cost: Cost,
    minima: Descent,
    noise: Callable[[Tensor, Tensor, Tensor | None], list[Evidence]],
    copies: Tensor,
    init: Tensor | None,
    floor: Tensor,
    units: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Tensor, Verdict, dict[Cause, Tensor]]:
    """The lowest minimum, its verdict, and whether it is unique and has converged.

    Among minima that fit equally well, it is the one whose rotation is nearest to ``init``, or else
    to the identity. ``noise`` and ``units`` are those of ``judge_pose``, for a given state.
    """
    quaternions, excess = minima.state[..., :4], solve.excess(minima)
    cosines = quaternions[..., 3] if init is None else dot(quaternions, init[:, None, :4])[..., 0]
    angles = cosines.abs().clamp_max(1).acos().nan_to_num(torch.inf)

    def nearest_within(margin: Tensor) -> tuple[Tensor, Descent, Verdict, Tensor]:
        index = angles.masked_fill(excess > margin[:, None], torch.inf).argmin(1)
        chosen = solve.refine(cost, tensors.take_each(minima, index), Effort.FULL)
        own_units = None if units is None else units(chosen.state)
        verdict = judge_pose(partial(noise, chosen.state), copies, floor, own_units)
        competing = torch.zeros_like(excess, dtype=torch.bool)
        if excess.isfinite().sum(1).gt(1).any():
            competing = competes(verdict, _steps_between(chosen.state, minima.state), excess)
        return index, chosen, verdict, competing

    resolution = floor + COST_RESOLUTION
    _, best, verdict, competing = nearest_within(resolution)
    if init is not None and competing.any():
        margin = tie(verdict.cost + ROUNDING, verdict.dof).where(competing.any(1), resolution)
        index, best, verdict, competing = nearest_within(margin)
        # The guess rules out a minimum that is at least twice as far from it.
        competing &= angles < 2 * tensors.take(angles, index)[:, None]
    causes = {Cause.OTHER_MINIMUM: competing.any(1), Cause.NOT_CONVERGED: solve.is_unfinished(best)}
    return towards_init(cost, best.state, init, verdict), verdict, causes


def _steps_between(state: Tensor, others: Tensor) -> Tensor:
    """The approximate steps ``(B, K, 6)`` from a state to other states."""
    between = spatial.compose(spatial.reverse(state)[:, None], others)
    rotation = 2 * between[..., :3] * torch.where(between[..., 3:4] < 0, -1, 1)
    return concat(rotation, spatial.translation(between))


def towards_init(cost: Cost, state: Tensor, init: Tensor | None, verdict: Verdict) -> Tensor:
    """Move to ``init`` along the directions that the data do not constrain."""
    if init is None or verdict.is_well_conditioned.all():
        return state
    least = verdict.cost + COST_RESOLUTION
    # With very few data every answer would tie, so the margin is at most twice the rms.
    margin = tie(least, verdict.dof).minimum(4 * least)
    _, null = tensors.pseudoinverse(verdict.hessian, margin)
    if null is None:
        return state
    moved = state
    for _ in range(_STEPS_TO_INIT):
        moved = spatial.move(moved, (_steps_between(moved, init[:, None]) @ null)[:, 0])
    rise = cost.linearize(moved).cost - cost.linearize(state).cost
    # A half turn costs four times the eigenvalue. A larger rise means that the valley curves.
    return tensors.where(~verdict.is_well_conditioned & (rise <= 4 * margin), moved, state)


def attach_pose(
    gradient: Callable[[Tensor], Tensor], state: Tensor, floor: Tensor, exact: Tensor | None = None
) -> Tensor:
    """The same minimum with its derivatives, which are 0 where the minimum is not isolated.

    ``gradient`` gives JᵀWe at a state, and ``exact`` is the true Hessian if that is known.
    """
    if exact is None:
        steps = identity(6, state).expand(len(state), -1, -1)
        with torch.no_grad():
            exact = solve.hessian_rows(lambda x: gradient(spatial.move(state, x)).detach(), steps)
    hessian = (exact + exact.mT) / 2
    is_isolated = solve.is_isolated(hessian, floor, hessian)[:, None, None]
    newton = torch.where(is_isolated, -tensors.inverse(hessian), 0.0)
    return solve.attach(gradient, spatial.move, lambda x: (newton * x[:, None]).sum(-1), state)


def motor_result(pose: Pose, inliers: Tensor, output: Output) -> MotorFit:
    frame, motor, rms = pose.frame, pose.state[:, :8], output(root(pose.mean_error))
    covariance = spatial.unscaled_covariance(motor, pose.verdict.covariance, *frame[1:])
    return MotorFit(
        motor=Motor(output(frame.leave(motor))),
        rms=rms,
        inliers=output.with_gaps(inliers),
        covariance=output(covariance),
        scale=output(pose.state[:, 8]) if pose.state.shape[1] > 8 else torch.ones_like(rms),
        **output.flags({**pose.causes, Cause.DEGENERATE: ~pose.verdict.is_well_conditioned}),
    )
