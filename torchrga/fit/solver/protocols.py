"""What a fit must provide for the driver to solve it. Methods with a body are shared defaults.

An Estimator holds the data as the user gave them. For given weights it makes a Problem, in
coordinates in which the data have size 1. For RANSAC it makes a Sample. A state ``(B, S)`` is an
answer to a problem. A step is a small change of a state, and its first P numbers are the
parameters that the user asked for. Every tensor in these classes has the batch first.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from typing_extensions import Self

from . import batches, implicit
from .covariance import Curvature
from .gating import Gate
from .least_squares import LeastSquares
from .sampler import Sampler


@dataclass(frozen=True, kw_only=True)
class Problem(ABC):
    """A cost function, with the starts for its search and the statistics of its minimum."""

    least_squares: LeastSquares
    floor: Tensor  # the cost that the rounding of the data causes by itself
    init: Tensor | None = None  # the user's guess, as a state
    closed_form: Tensor | None = None  # the state of least cost, if it needs no search
    tolerance: float = 0.0  # a descent stops once its predicted decrease is this share of the cost

    @abstractmethod
    def starts(self, stage: int, best: Tensor | None, /) -> Tensor | None:
        """States ``(B, K, S)`` to descend from, padded with NaN; None after the last stage."""

    @abstractmethod
    def offset(self, state: Tensor, others: Tensor, /) -> Tensor:
        """The approximate steps ``(B, K, P)`` from a state to other states."""

    @abstractmethod
    def curvature(self, state: Tensor, copies: Tensor, /) -> Curvature:
        """The Hessian and the noise at a minimum. ``copies`` is as ``repeats.count`` gives it."""

    def is_settled(self, stage: int, best: Tensor, cost: Tensor, /) -> Tensor:
        """The items for which the later stages of the search would find nothing new."""
        return torch.ones_like(cost, dtype=torch.bool)

    def distance_from_guess(self, states: Tensor, /) -> Tensor:
        """``(B, K)``. Among minima of equal cost, the one with the least distance is chosen."""
        return torch.zeros_like(states[..., 0])

    def nuisance_data(self) -> Tensor | int:
        """The number of data that fit at any noise, because they have unknowns of their own."""
        return 0

    def attach(self, state: Tensor, /) -> Tensor:
        """The same minimum, with its first and second derivatives by the data."""
        return implicit.attach(self.least_squares, batches.detach(self).newton(state), state)

    def newton(self, state: Tensor, /) -> Callable[[Tensor], Tensor]:
        """The linear map from a gradient to Newton's step, with the true Hessian at a minimum."""
        size = self.least_squares.gradient(state).shape[-1]
        hessian = implicit.hessian_rows(self.least_squares, state, size, size)
        return implicit.dense_newton(hessian, self.floor)


class Consensus(NamedTuple):
    candidates: Tensor  # (B, H, S), the hypotheses with the best scores, the best first
    limit: Tensor  # (B,), the largest error that was scored as an inlier's
    variance: Tensor  # (B,), of one component at weight 1, by LMedS; 0 with a threshold


@dataclass(frozen=True, kw_only=True)
class Sample(ABC):
    """A few hundred of the data, n, from which RANSAC draws hypotheses and on which it scores."""

    weights: Tensor  # (B, n), in the user's scale, and 0 for data that must not be used
    ranks: Tensor  # (B, n)
    floor: Tensor  # (B,), the variance that rounding gives one number, in the data's units
    minimal: int  # the number of data in a minimal sample
    most_draws: ClassVar[int] = 40_000  # enough for 93% of outliers with samples of three

    @abstractmethod
    def hypotheses(self, sampler: Sampler, count: int, /) -> Tensor:
        """The solutions ``(B, H, S)`` of ``count`` minimal samples, padded with NaN."""

    @abstractmethod
    def errors(self, hypotheses: Tensor, /) -> Tensor:
        """``(B, H, n)``, in the data's units."""

    def choose(self, found: Consensus, /) -> tuple[Tensor, Tensor]:
        """The hypothesis to refine, and the items in which a different one is about as good."""
        return found.candidates[:, 0], torch.zeros_like(self.floor, dtype=torch.bool)

    def chance(self, hypothesis: Tensor, limit: Tensor, /) -> Tensor:
        """The probability ``(B,)`` that an outlier has an error within ``limit``.

        Half of the outliers lie within their median error. That density is extrapolated inwards.
        """
        usable, errors = self.weights > 0, self.errors(hypothesis[:, None])[:, 0]
        is_outlier = usable & ~(errors <= limit[:, None])
        volume = (limit[:, None] / batches.median(errors, is_outlier)) ** (self.ranks / 2)
        return (volume.nan_to_num(0) * is_outlier).sum(-1) / (2 * usable.sum(-1).clamp_min(1))


ItsProblem = TypeVar("ItsProblem", bound=Problem)
ItsSample = TypeVar("ItsSample", bound=Sample)


@dataclass(frozen=True)
class Estimator(ABC, Generic[ItsProblem, ItsSample]):
    """N data for each item of a batch."""

    @abstractmethod
    def keys(self) -> tuple[Tensor, Tensor]:
        """Two tensors ``(B, N, 3)``, whose six numbers are equal only for equal data."""

    @abstractmethod
    def groups(self) -> Sequence[tuple[Tensor, int]]:
        """For each set of data that may have its own noise level: its mask and its rank."""

    @abstractmethod
    def normalise(self, weights: Tensor, /) -> ItsProblem:
        """The Problem for weights ``(B, N)`` that sum to 1."""

    @abstractmethod
    def sample(self, weights: Tensor, /) -> ItsSample: ...

    @abstractmethod
    def errors(self, owner: ItsProblem | ItsSample, state: Tensor, gate: Gate, /) -> Tensor:
        """``(B, N)`` in the data's units, for a state of a problem or a hypothesis of a sample."""

    def near(self, owner: ItsProblem | ItsSample, state: Tensor, /) -> Self:
        """The same data, whose next search may start from this state in place of a costly one."""
        return self

    def reweightings(self) -> Sequence[Callable[[ItsProblem, Tensor], ItsProblem | None]]:
        """Functions that each turn a solved problem into a better weighted one, or into None."""
        return ()
