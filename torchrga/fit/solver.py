"""The damped Gauss–Newton solver that all fits share, and the derivative of its answer.

Problems are scaled so that their weights sum to 1 and their data are of size 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from .._torch_internals import is_transformed, tree_flatten
from .._torch_internals import map_tensors as tree_map

T = TypeVar("T")

_CONVERGED = 1e-22  # a predicted fall of the cost: the answer is then right to about 1e-11
_BLIND = 1e-12  # a fall this small is lost in the rounding of the cost
_PROBE = 1e-5  # the step at which central differences are best, about ∛eps


class Linear(NamedTuple):
    """For residuals e with the Jacobian J: eᵀe, Jᵀe, and JᵀJ in the problem's own form."""

    cost: Tensor
    gradient: Tensor
    hessian: Any


class Problem(Protocol):
    """A named tuple whose tensors all have the batch first. So has a state."""

    def linearize(self, state: Tensor, /) -> Linear: ...
    def solve(self, hessian: Any, gradient: Tensor, damping: Tensor, /) -> Tensor: ...
    def move(self, state: Tensor, step: Tensor, /) -> Tensor: ...


def each(function: Callable[[Tensor], Tensor], tree: T) -> T:
    return tree_map(lambda x: function(x) if isinstance(x, Tensor) else x, tree)


def select(tree: T, index: Tensor) -> T:
    return each(lambda x: x[index], tree)


def detach(tree: T) -> T:
    return each(Tensor.detach, tree)


def where(mask: Tensor, new: T, old: T) -> T:
    """``torch.where`` on trees, with the mask lined up from the left."""
    return tree_map(
        lambda a, b: torch.where(mask[(..., *[None] * (a.dim() - mask.dim()))], a, b), new, old
    )


def is_differentiated(tree: object) -> bool:
    tensors = [x for x in tree_flatten(tree)[0] if isinstance(x, Tensor)]
    return is_transformed() or (torch.is_grad_enabled() and any(x.requires_grad for x in tensors))


def minimise(
    problem: Problem,
    state: Tensor,
    iterations: int = 100,
    roughly: float = 0.0,
    damping: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The local minima below each state, and their costs.

    Each item stops by itself, at the latest when a step promises less than ``roughly`` its cost.
    """
    current = problem.linearize(state)
    damping = torch.full_like(current.cost, 1e-4) if damping is None else damping
    active = damping.isfinite()
    for left in reversed(range(iterations)):
        step = -problem.solve(current.hessian, current.gradient, damping)
        moved = problem.move(state, step)
        trial = problem.linearize(moved)
        promised = -(step * current.gradient).sum(-1)
        by_slopes = promised - (step * trial.gradient).sum(-1)  # the trapezoid rule
        fall = torch.where(promised < _BLIND, by_slopes, current.cost - trial.cost)
        better = active & (fall > 0) & trial.cost.isfinite()
        state, current = where(better, (moved, trial), (state, current))
        damping = torch.where(better & (fall > promised / 4), damping / 8, damping * 10)
        damping = damping.clamp_min(1e-12)
        active = (
            active
            & ~(promised.abs() < _CONVERGED + roughly * current.cost.abs())
            & (damping < 1e12)
        )
        busy = active.reshape(len(active), -1).any(1) if len(active) else active
        if not busy.any():
            break
        if 2 * busy.sum() <= len(busy):  # the few that are left go on alone
            damping = torch.where(active, damping, torch.inf)
            rest = minimise(select(problem, busy), state[busy], left, roughly, damping[busy])
            return state.index_put((busy,), rest[0]), current.cost.index_put((busy,), rest[1])
    return state, current.cost


def hessian_rows(problem: Problem, state: Tensor, size: int, count: int) -> Tensor:
    """The first rows of the true Hessian at a minimum, which JᵀJ is only without noise."""
    steps = _PROBE * torch.eye(count, size, dtype=state.dtype, device=state.device)

    def slope(step: Tensor) -> Tensor:
        return problem.linearize(problem.move(state, step.expand(*state.shape[:-1], -1))).gradient

    return torch.stack([slope(step) - slope(-step) for step in steps], -2) / (2 * _PROBE)


def attach(
    state: Tensor,
    gradient: Callable[[Tensor], Tensor],
    newton: Callable[[Tensor, Tensor], Tensor],
) -> Tensor:
    """The same minimum, with the derivatives that it has as a function of the data.

    ``newton(state, gradient)`` steps with the true Hessian at the minimum, held constant. Each
    step makes one more order of derivatives exact, and only these steps enter the graph.
    """
    slope = gradient(state)
    rest = slope.detach()
    state = newton(state, slope - rest)
    return newton(state, gradient(state) - rest)
