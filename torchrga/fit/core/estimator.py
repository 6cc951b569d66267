"""What a fit must say for the driver to solve it. Each is a named tuple with the batch first.

An Estimator holds the data as they came. For given weights it makes a Problem, in coordinates in
which the data have size 1. For RANSAC it makes a Sample. A state ``(B, S)`` is an answer to a
problem, and a step a small change of it, whose first P numbers are those that the user asked for.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

from torch import Tensor

if TYPE_CHECKING:
    from .ransac import Sampler

ItsProblem = TypeVar("ItsProblem", bound="Problem")
ItsSample = TypeVar("ItsSample", bound="Sample")


class Linear(NamedTuple):
    """For residuals e with the Jacobian J and the weights W: eᵀWe, JᵀWe and JᵀWJ."""

    cost: Tensor
    gradient: Tensor
    hessian: tuple[Tensor, ...]  # in the problem's own form: one matrix, or blocks


class LeastSquares(Protocol):
    """What Levenberg–Marquardt needs."""

    def linearize(self, state: Tensor, /) -> Linear: ...

    def solve(self, linear: Linear, damping: Tensor, /) -> Tensor:
        """The damped Gauss–Newton step."""

    def move(self, state: Tensor, step: Tensor, /) -> Tensor: ...


class Noise(NamedTuple):
    """Residuals that have one level of noise."""

    cost: Tensor  # eᵀWe
    redundancy: Tensor  # the distinct ones, less what unknowns other than the P take from them
    hessian: Tensor  # JᵀWJ ``(B, P, P)``
    merged: Tensor | None = None  # what stands for that, if there are copies
    # The gradient's covariance for a noise of 1, if copies or drift make it other than that.
    scatter: Tensor | None = None
    drifts: Tensor | None = None


class Curvature(NamedTuple):
    """How firmly the data hold a state."""

    hessian: Tensor  # JᵀWJ ``(B, P, P)``, with all other unknowns free to follow
    units: Tensor | None  # ``(B, P)``: a change as large as a radian, for each; None for all 1
    noise: Callable[[Tensor], list[Noise]]  # from that Hessian's inverse
    at_rest: Tensor | None = None  # the least cost of no motion, where that is no answer


class Problem(Protocol):
    @property
    def least_squares(self) -> LeastSquares: ...

    @property
    def init(self) -> Tensor | None:
        """The user's guess, as a state."""

    @property
    def floor(self) -> Tensor:
        """The cost that the rounding of the data has by itself."""

    @property
    def closed_form(self) -> Tensor | None:
        """The state of least cost, if no search is needed."""

    def starts(self, stage: int, best: Tensor | None, /) -> Tensor | None:
        """States ``(B, K, S)`` to descend from, NaN where there is none; None after the last."""

    def is_settled(self, stage: int, best: Tensor, cost: Tensor, /) -> Tensor:
        """The items for which later stages would find nothing new."""

    def offset(self, state: Tensor, others: Tensor, /) -> Tensor:
        """About the steps ``(B, K, P)`` from a state to others."""

    def turn(self, states: Tensor, /) -> Tensor:
        """The angles ``(B, K)`` from ``init``, or else from rest. The least wins a tie."""

    def curvature(self, state: Tensor, copies: Tensor, /) -> Curvature:
        """``copies`` ``(B, N)`` is k for the first of k equal data, and 0 for the other ones."""

    def slope(self, state: Tensor, /) -> Tensor:
        """JᵀWe, differentiable in the state and the data."""

    def newton(self, state: Tensor, /) -> Callable[[Tensor], Tensor]:
        """From a slope to the step with the true Hessian at a minimum; 0 if it is not isolated."""


class Sample(Protocol):
    """A few hundred of the data, n, on which hypotheses are drawn and scored."""

    @property
    def weights(self) -> Tensor:
        """``(B, n)``, as the user gave them, and 0 for those that are not to be used."""

    @property
    def ranks(self) -> Tensor:
        """``(B, n)``."""

    @property
    def floor(self) -> Tensor:
        """The variance ``(B,)`` that rounding gives a number, in the data's units."""

    @property
    def minimal(self) -> int:
        """How many data a hypothesis is made from."""

    def hypotheses(self, sampler: "Sampler", count: int, /) -> Tensor:
        """The solutions ``(B, H, S)`` of ``count`` minimal samples, NaN where there is none."""

    def errors(self, hypotheses: Tensor, /) -> Tensor:
        """``(B, H, n)``, in the data's units."""


# From errors ``(B, N)``, and the mask of those that tell the noise, to the mask of inliers.
Gate = Callable[[Tensor, Tensor], Tensor]


class Estimator(Protocol[ItsProblem, ItsSample]):
    @property
    def groups(self) -> Sequence[tuple[int, int]]:
        """The count and the rank of each run of data that are of one kind."""

    def keys(self) -> tuple[Tensor, Tensor]:
        """Numbers ``(B, N, 3)`` twice, all six of which only equal data share."""

    def normalise(self, weights: Tensor, /) -> ItsProblem:
        """The Problem for weights ``(B, N)`` that sum to 1."""

    def adjustments(self) -> Sequence[Callable[[ItsProblem, Tensor], ItsProblem | None]]:
        """Each learns from a solution how to weigh the data better, and gives a new Problem."""

    def sample(self, weights: Tensor, /) -> ItsSample: ...

    def agreement(
        self, sample: ItsSample, hypothesis: Tensor, weights: Tensor, gate: Gate, /
    ) -> Tensor:
        """The data ``(B, N)`` that agree with RANSAC's best hypothesis."""

    def errors(self, problem: ItsProblem, state: Tensor, weights: Tensor, gate: Gate, /) -> Tensor:
        """``(B, N)`` in the data's units, also of those that the problem has left out."""
