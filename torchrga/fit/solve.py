"""Finds the minima of a least-squares cost, and their derivatives by the data."""

import math
from collections.abc import Callable
from enum import Enum
from typing import Generic, Protocol, TypeVar

import torch
from torch import Tensor
from typing_extensions import NamedTuple

from ..formulas.vectors import concat, identity
from . import tensors
from .tensors import CONVERGED, COST_RESOLUTION, ROUNDING, SINGULAR, TINY

_MOST_STEPS = 100
# The algebraic starts are close to a minimum, so the first step is nearly undamped.
_FIRST_DAMPING = 1e-5
# At this damping a step is lost in rounding. At its inverse, the damping itself is.
_MOST_DAMPING = 1e12
_TRIAL_STEPS = 30  # enough to tell a good start from a bad one; only the best is refined further
_ROUGH_STEPS = 10  # from each start of a rough fit
_LATER_TOLERANCE = 1e-7  # later stages mostly find competing minima, which need less accuracy
_MOST_NUMBERS = 2**22  # limits the copies of the data with which several starts descend at once
# A descent whose predicted decrease is this share of the cost is far within the stated errors.
_NEARLY_CONVERGED = 1e-9
# Central differences are most accurate at a step of about the cube root of the machine epsilon.
DIFFERENCE_STEP = 1e-5
# An eigenvalue within this factor of the cost of rounding may really be zero.
ABOVE_ROUNDING = 100
_LARGEST_FACTORISATION = 1000  # rows. Beyond that, conjugate gradients are faster than Cholesky.
_CG_TOLERANCE = 1e-20  # on the squared residual, relative to the right side


class Effort(Enum):
    """How far a descent goes. It stops once its predicted decrease is this share of the cost."""

    FULL = 0.0
    ROUGH = 1e-3  # for a fit whose cost is only compared by factors, or that selects inliers


class Blocks(NamedTuple):
    """A Hessian for P joint parameters and D coordinates in each of T frames.

    The shape, of M numbers, is already eliminated. That couples the frames: their block is
    blockdiag(own) − shared sharedᵀ.
    """

    joint: Tensor  # (B, P, P)
    mixed: Tensor  # (B, T, D, P)
    own: Tensor  # (B, T, D, D)
    shared: Tensor  # (B, T, D, M)

    def step(self, gradient: Tensor, damping: Tensor) -> Tensor:
        """The damped Gauss–Newton step ``(B, P + T D)``."""
        of_joint, of_frames = gradient.tensor_split([self.joint.shape[-1]], 1)
        solved, complement = self._eliminate(of_frames.view(self.own.shape[:3]), damping)
        response, alone = solved[..., :-1], solved[..., -1:]
        ridge = damping[:, None] * self.joint.diagonal(0, 1, 2) + ROUNDING**2
        right = of_joint[..., None] - self.mixed.flatten(1, 2).mT @ alone
        joint = torch.linalg.solve_ex(complement + torch.diag_embed(ridge), right).result
        return -concat(joint[..., 0], (alone - response @ joint)[..., 0])

    def complement(self) -> tuple[Tensor, Tensor]:
        """The frames' sensitivities to the joint ``(B, T, D, P)``, and the Schur complement."""
        zeros = self.own.new_zeros(self.own.shape[:3])
        solved, complement = self._eliminate(zeros, zeros.new_zeros(len(zeros)))
        return solved[..., :-1].reshape(self.mixed.shape), complement

    def _eliminate(self, gradient: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
        """The frames' block solved for (mixed, gradient), and the joint's Schur complement."""
        right = concat(self.mixed, gradient[..., None])
        if not self.own.shape[-1]:
            return right.flatten(1, 2), self.joint
        solved = _solve_frames(self._regular(damping), self.shared, right)
        return solved, self.joint - self.mixed.flatten(1, 2).mT @ solved[..., :-1]

    def _regular(self, damping: Tensor) -> Tensor:
        """The frames' own blocks with the damping, and with their two singularities removed."""
        size = self.own.shape[-1]
        traces = self.own if size == 1 else tensors.trace(self.own)[..., None, None]
        largest, fullest = traces.max(1, keepdim=True)
        # One or two markers leave some of a frame's several coordinates unconstrained.
        share = (damping / size + (size - 1) * SINGULAR)[:, None, None, None]
        ridge = torch.addcmul(ROUNDING * largest + TINY, share, traces)
        own = self.own + (ridge if size == 1 else ridge * identity(size, ridge))
        if not self.shared.shape[-1]:
            return own
        # Moving the shape and all frames together changes nothing. Doubling one frame's block
        # holds that frame in place.
        fullest = fullest.expand(-1, -1, size, size)
        return own.scatter_add(1, fullest, own.gather(1, fullest))


Hessian = TypeVar("Hessian", bound=Tensor | Blocks, covariant=True)


class Linear(NamedTuple, Generic[Hessian]):
    """For residuals e with the Jacobian J and the weights W: eᵀWe, JᵀWe and JᵀWJ."""

    cost: Tensor
    gradient: Tensor
    hessian: Hessian

    def solve(self, damping: Tensor) -> Tensor:
        """The damped Gauss–Newton step."""
        if isinstance(self.hessian, Blocks):
            return self.hessian.step(self.gradient, damping)
        return tensors.damped_step(self.hessian, self.gradient, damping)


class Cost(Protocol):
    """A sum of weighted squared residuals: a tuple of tensors that have the batch first."""

    def linearize(self, state: Tensor, /) -> Linear[Tensor | Blocks]: ...

    def move(self, state: Tensor, step: Tensor, /) -> Tensor: ...


class Descent(NamedTuple):
    state: Tensor
    cost: Tensor
    decrease: Tensor  # the predicted decrease of one more step; 0 after full convergence


def minimise(
    cost: Cost,
    state: Tensor,
    steps: int,
    tolerance: float = 0.0,
    resumed: tuple[Linear, Tensor] | None = None,
) -> Descent:
    """Levenberg–Marquardt (Marquardt 1963), in which each item of a batch stops by itself.

    An item stops when its predicted decrease is negligible, or below ``tolerance`` times its cost.
    ``resumed`` is the linearisation and the damping of a descent that is under way.
    """
    current = resumed[0] if resumed else cost.linearize(state)
    damping = resumed[1] if resumed else torch.full_like(current.cost, _FIRST_DAMPING)
    active, decrease = damping < _MOST_DAMPING, torch.zeros_like(damping)
    for left in range(steps, -1, -1):
        step = current.solve(damping)
        moved = cost.move(state, step)
        predicted = -(step * current.gradient).sum(-1)
        # The last step is too small to raise the cost, so it is taken without evaluating that.
        has_converged = active & (predicted.abs() < CONVERGED)
        if has_converged.any():
            state = tensors.where(has_converged, moved, state)
        decrease = torch.where(active, predicted.abs(), decrease).masked_fill(has_converged, 0)
        active = active & ~has_converged & ~(predicted.abs() < tolerance * current.cost)
        busy = active.flatten(1).any(1) if active.dim() > 1 else active
        busy_count = int(busy.sum())
        if not busy_count or not left:
            break
        if 2 * busy_count <= len(busy):  # the unfinished items continue as a smaller batch
            damping = damping.masked_fill(~active, torch.inf)
            few, start, progress = tensors.select((cost, state, (current, damping)), busy)
            rest = minimise(few, start, left, tolerance, progress)
            rest = rest._replace(decrease=torch.where(active[busy], rest.decrease, decrease[busy]))
            return tensors.put(Descent(state, current.cost, decrease), busy, rest)

        trial = cost.linearize(moved)
        by_trapezoid = predicted - (step * trial.gradient).sum(-1)
        actual = torch.where(predicted < COST_RESOLUTION, by_trapezoid, current.cost - trial.cost)
        is_better = active & (actual > 0) & (trial.cost < current.cost + COST_RESOLUTION)
        if is_better.all():
            state, current = moved, trial
        elif is_better.any():
            state, current = tensors.where(is_better, (moved, trial), (state, current))
        is_trusted = is_better & (actual > predicted / 4)
        damping = torch.where(is_trusted, damping / 8, damping * 10).clamp_min(1 / _MOST_DAMPING)
        active = active & (damping < _MOST_DAMPING)
    return Descent(state, current.cost, decrease)


def descend(cost: Cost, starts: Tensor, effort: Effort, tolerance: float = 0.0) -> Descent:
    """The minima ``(B, K)`` from ``starts`` ``(B, K, S)``. A start of NaN gets an infinite cost."""
    steps = _ROUGH_STEPS if effort is Effort.ROUGH else _TRIAL_STEPS
    tolerance, is_finite = max(tolerance, effort.value), starts.isfinite().all(-1)
    if starts.shape[1] == 1 and is_finite.all():
        descent = minimise(cost, starts[:, 0], steps, tolerance)
        state, value, decrease = (x[:, None] for x in descent)
    else:
        state, value, decrease = _no_minima(len(starts), starts)
        numbers = sum(math.prod(x.shape[1:]) for x in tensors.leaves(cost))
        for indices in is_finite.nonzero().split(max(len(starts), _MOST_NUMBERS // numbers)):
            if len(indices):
                at = indices.unbind(1)
                descent = minimise(tensors.select(cost, at[0]), starts[at], steps, tolerance)
                state[at], value[at], decrease[at] = descent
    return Descent(state, value.nan_to_num(torch.inf, torch.inf), decrease)


def with_more_starts(
    minima: Descent, items: Tensor, cost: Cost, starts: Tensor, effort: Effort
) -> Descent:
    """Append the minima from further starts. ``cost`` and ``starts`` are those of the ``items``."""
    found = descend(cost, starts, effort, _LATER_TOLERANCE)
    if len(starts) < len(minima.cost):
        found = tensors.put(_no_minima(len(minima.cost), starts), items, found)
    return tensors.concatenate([minima, found], 1)


def _no_minima(count: int, starts: Tensor) -> Descent:
    cost = starts.new_full((count, starts.shape[1]), torch.inf)
    return Descent(starts.new_full((count, *starts.shape[1:]), torch.nan), cost, cost.clone())


def lowest(minima: Descent) -> Descent:
    return tensors.take_each(minima, minima.cost.argmin(1))


def excess(minima: Descent) -> Tensor:
    """The cost of each minimum above that of the lowest."""
    return (minima.cost - minima.cost.amin(1, keepdim=True)).nan_to_num(torch.inf, torch.inf)


def refine(cost: Cost, descent: Descent, effort: Effort) -> Descent:
    """Continue the descents that have run out of their trial steps."""
    unfinished = descent.decrease > 0
    if effort is Effort.ROUGH or not unfinished.any():
        return descent
    few, start = tensors.select((cost, descent.state), unfinished)
    return tensors.put(descent, unfinished, minimise(few, start, _MOST_STEPS))


def is_unfinished(descent: Descent) -> Tensor:
    return ~(descent.decrease <= _NEARLY_CONVERGED * descent.cost + 100 * CONVERGED)


def attach(
    gradient: Callable[[Tensor], Tensor],
    move: Callable[[Tensor, Tensor], Tensor],
    newton: Callable[[Tensor], Tensor],
    state: Tensor,
) -> Tensor:
    """The same minimum, with its first and second derivatives by the implicit function theorem.

    ``newton`` maps a gradient to Newton's step. It uses the true Hessian: JᵀWJ plus the curvature
    of the residuals, which matters for noisy data. Each such step makes one more order of
    derivatives exact, and only these two steps enter the graph.
    """
    first = gradient(state)
    remainder = first.detach()
    state = move(state, newton(first - remainder))
    return move(state, newton(gradient(state) - remainder))


def hessian_rows(gradient_after: Callable[[Tensor], Tensor], steps: Tensor) -> Tensor:
    """Rows ``(B, R, P)`` of the true Hessian, by central differences along ``steps`` of that shape.

    ``gradient_after`` gives the gradient after a step from the minimum.
    """
    rows = torch.zeros_like(steps)
    for index, step in enumerate((DIFFERENCE_STEP * steps).unbind(1)):
        rows[:, index] = (gradient_after(step) - gradient_after(-step)) / (2 * DIFFERENCE_STEP)
    return rows


def is_isolated(hessian: Tensor, floor: Tensor, unreduced: Tensor) -> Tensor:
    """Whether the minimum is strict. ``hessian`` is ``unreduced`` or a Schur complement of it."""
    trace = unreduced.diagonal(0, -2, -1).abs().sum(-1)
    return tensors.is_above(hessian, SINGULAR * trace + ABOVE_ROUNDING * (floor + ROUNDING))


def _solve_frames(own: Tensor, shared: Tensor, right: Tensor) -> Tensor:
    """(blockdiag(own) − shared sharedᵀ)⁻¹ right, ``(B, T D, ...)``."""
    coupling, right = shared.flatten(1, 2), right.flatten(1, 2)
    rows, columns = coupling.shape[1:]
    if min(rows, columns) > _LARGEST_FACTORISATION and not right.requires_grad:
        return _conjugate_gradients(own, coupling, right)
    if rows <= columns:
        blocks = torch.diag_embed(own.permute(0, 2, 3, 1)).permute(0, 3, 1, 4, 2)
        whole = blocks.reshape(len(own), rows, rows)
        return _cholesky_solve(torch.baddbmm(whole, coupling, coupling.mT, alpha=-1), right)
    inverse = tensors.inverse(own)
    if not columns:
        return _times(inverse, right)
    # Woodbury's identity leaves a system of the shape's size.
    scaled, alone = _times(inverse, coupling), _times(inverse, right)
    inner = torch.baddbmm(identity(columns, own), coupling.mT, scaled, alpha=-1)
    return torch.baddbmm(alone, scaled, _cholesky_solve(inner, coupling.mT @ alone))


def _conjugate_gradients(own: Tensor, coupling: Tensor, right: Tensor) -> Tensor:
    """With the frames' own blocks as the preconditioner. Without gaps, a few steps suffice."""
    inverse = tensors.inverse(own)
    solution, residual = torch.zeros_like(right), right
    direction = _times(inverse, residual)
    size = first = (residual * direction).sum(1, keepdim=True)
    for _ in range(right.shape[1]):
        if not (size > _CG_TOLERANCE * first).any():
            break
        image = _times(own, direction) - coupling @ (coupling.mT @ direction)
        length = size / ((direction * image).sum(1, keepdim=True) + TINY)
        solution, residual = solution + length * direction, residual - length * image
        preconditioned = _times(inverse, residual)
        before, size = size, (residual * preconditioned).sum(1, keepdim=True)
        direction = preconditioned + size / (before + TINY) * direction
    return solution


def _times(blocks: Tensor, x: Tensor) -> Tensor:
    """blockdiag(blocks) x, for blocks ``(B, T, D, D)`` and x ``(B, T D, ...)``."""
    if blocks.shape[-1] == 1:
        return blocks[..., 0] * x
    return (blocks @ x.unflatten(1, blocks.shape[1:3])).flatten(1, 2)


def _cholesky_solve(matrix: Tensor, right: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return torch.cholesky_solve(right, factor.masked_fill(failed[:, None, None] > 0, torch.nan))
