"""The cost function of a fit."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from . import matrices


class Linear(NamedTuple):
    """For residuals e with the Jacobian J and the weights W: eᵀWe, JᵀWe and JᵀWJ."""

    cost: Tensor
    gradient: Tensor
    hessian: tuple[Tensor, ...]  # one dense matrix, or the blocks that the problem's solve expects


@dataclass(frozen=True)
class LeastSquares(ABC):
    """The cost function that Levenberg–Marquardt minimises."""

    @abstractmethod
    def linearize(self, state: Tensor, /) -> Linear: ...

    @abstractmethod
    def move(self, state: Tensor, step: Tensor, /) -> Tensor: ...

    def solve(self, linear: Linear, damping: Tensor, /) -> Tensor:
        """The damped Gauss–Newton step."""
        return matrices.damped_step(linear.hessian[0], linear.gradient, damping)

    def gradient(self, state: Tensor, /) -> Tensor:
        """JᵀWe, which must be differentiable in the state and in the data."""
        return self.linearize(state).gradient
