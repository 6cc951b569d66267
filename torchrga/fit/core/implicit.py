"""The derivatives of a minimum as a function of the data, by the implicit function theorem.

They use the true Hessian of the cost at the minimum: JᵀWJ and the residuals' own curvature, which
Gauss–Newton leaves out and which noisy data need. Points onto points have it in closed form. The
other problems take it from central differences of the exact slope.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from . import batches, matrices
from .estimator import Problem
from .tolerances import PROBE, ROUNDING, SINGULAR

# A direction that is less than ten times the data's rounding away from free may be free.
_ABOVE_ROUNDING = 100


def attach(problem: Problem, state: Tensor) -> Tensor:
    """The same minimum, with its derivatives.

    Each Newton step with the Hessian held constant makes one more order of derivatives exact, and
    only these two steps enter the graph.
    """
    newton = batches.detach(problem).newton(state)
    move = problem.least_squares.move
    slope = problem.slope(state)
    rest = slope.detach()
    state = move(state, newton(slope - rest))
    return move(state, newton(problem.slope(state) - rest))


def hessian_rows(problem: Problem, state: Tensor, size: int, count: int) -> Tensor:
    """The first ``count`` rows of the true Hessian, for steps of ``size`` numbers."""
    steps = PROBE * torch.eye(count, size, dtype=state.dtype, device=state.device)

    def slope(step: Tensor) -> Tensor:
        return problem.slope(problem.least_squares.move(state, step.expand(len(state), -1)))

    return torch.stack([slope(step) - slope(-step) for step in steps], -2) / (2 * PROBE)


def is_isolated(hessian: Tensor, floor: Tensor, measured: Tensor) -> Tensor:
    """``measured`` is the matrix from which the Hessian was reduced, or else itself."""
    trace = measured.diagonal(0, -2, -1).abs().sum(-1)
    return matrices.is_above(hessian, SINGULAR * trace + _ABOVE_ROUNDING * (floor + ROUNDING))


def dense_newton(hessian: Tensor, floor: Tensor) -> Callable[[Tensor], Tensor]:
    """``Problem.newton``, for a true Hessian that is one matrix."""
    hessian = (hessian + hessian.mT) / 2
    inverse = matrices.inverse(hessian)
    inverse = torch.where(is_isolated(hessian, floor, hessian)[:, None, None], -inverse, 0.0)
    return lambda slope: (inverse * slope[:, None]).sum(-1)
