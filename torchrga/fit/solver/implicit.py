"""The derivatives of a minimum as a function of the data, by the implicit function theorem.

They use the true Hessian of the cost at the minimum. That is JᵀWJ plus the curvature of the
residuals, which Gauss–Newton leaves out and which matters for noisy data.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from . import matrices
from .least_squares import LeastSquares
from .tolerances import DIFFERENCE_STEP, ROUNDING, SINGULAR

# An eigenvalue within this factor of the cost of rounding may really be zero.
_ABOVE_ROUNDING = 100


def attach(cost: LeastSquares, newton: Callable[[Tensor], Tensor], state: Tensor) -> Tensor:
    """The same minimum, with its first and second derivatives.

    Each Newton step with a constant Hessian makes one more order of derivatives exact. Only these
    two steps enter the graph.
    """
    gradient = cost.gradient(state)
    remainder = gradient.detach()
    state = cost.move(state, newton(gradient - remainder))
    return cost.move(state, newton(cost.gradient(state) - remainder))


def hessian_rows(cost: LeastSquares, state: Tensor, size: int, count: int) -> Tensor:
    """The first ``count`` rows of the true Hessian ``(B, size, size)``, by central differences."""
    rows = state.new_zeros(len(state), count, size)
    for index, step in enumerate(torch.eye(count, size, dtype=state.dtype, device=state.device)):
        step = DIFFERENCE_STEP * step.expand(len(state), -1)
        ahead, behind = (cost.gradient(cost.move(state, x)) for x in (step, -step))
        rows[:, index] = (ahead - behind) / (2 * DIFFERENCE_STEP)
    return rows


def is_isolated(hessian: Tensor, floor: Tensor, unreduced: Tensor) -> Tensor:
    """Whether the minimum is strict. ``hessian`` is ``unreduced`` or a Schur complement of it."""
    trace = unreduced.diagonal(0, -2, -1).abs().sum(-1)
    return matrices.is_above(hessian, SINGULAR * trace + _ABOVE_ROUNDING * (floor + ROUNDING))


def dense_newton(hessian: Tensor, floor: Tensor) -> Callable[[Tensor], Tensor]:
    """``Problem.newton`` for a dense Hessian. The step is 0 where the minimum is not isolated."""
    hessian = (hessian + hessian.mT) / 2
    inverse = matrices.inverse(hessian)
    inverse = torch.where(is_isolated(hessian, floor, hessian)[:, None, None], -inverse, 0.0)
    return lambda gradient: (inverse * gradient[:, None]).sum(-1)
