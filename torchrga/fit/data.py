"""Reads and checks the data of a fit, and finds where they lie."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arguments.convert import gather
from .._arguments.messages import check_broadcast, require
from .._arguments.rigidity import check_quaternion
from .._arguments.types import Arg
from .._values.base import Value, unwrap
from ..elements import Line, Plane, Point
from ..formulas.incidence import position
from ..formulas.motors import unit_halves, unitize
from ..formulas.vectors import cross, dot, identity, root, unit
from ..motor import Motor

# How many numbers it takes to put a point on an element, and to place the element itself.
CONSTRAINTS: dict[type, int] = {Point: 3, Line: 2, Plane: 1}
FREEDOMS: dict[type, int] = {Point: 3, Line: 4, Plane: 3, Motor: 6}

_WEIGHT: dict[type, slice] = {Point: slice(3, 4), Line: slice(3), Plane: slice(3), Motor: slice(4)}


def argument(name: str, x: Any) -> Arg:
    return unwrap(name, x, type(x)) if isinstance(x, Value) else Arg(name, x, (3,))


def common_shape(shapes: Sequence[tuple[str, tuple[int, ...]]]) -> tuple[int, ...]:
    check_broadcast(shapes)
    return np.broadcast_shapes(*(shape for _, shape in shapes))


def flatten(x: Tensor, batch: Sequence[int], *rest: int, widen: bool = True) -> Tensor:
    """``x`` in float64, broadcast to ``(*batch, *rest)``, with one batch dimension."""
    return (x.double() if widen else x).expand(*batch, *rest).reshape(math.prod(batch), *rest)


def join(parts: Sequence[Tensor]) -> Tensor:
    """Groups ``(B, N, ...)`` end to end. A single one is not copied."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), 1)


def check_weights(weights: Tensor) -> None:
    require(weights.isfinite(), "weights{at} is not finite. To leave data out, give them weight 0.")
    require(weights >= 0, "weights{at} is negative.")


def fill_gaps(
    name: str, x: Tensor, weights: Tensor, kind: type | None = None
) -> tuple[Tensor, Tensor]:
    """``x`` with harmless numbers in place of its gaps, and the weights with 0 there."""
    if kind is None and math.isfinite(x.detach().sum()):  # one pass, where all is well
        return x, weights
    require(~x.isinf().any(-1), f"{name}{{at}} is infinite. Mark gaps with NaN.")
    gap = x.isnan().any(-1)
    if kind is not None:
        void = (x[..., _WEIGHT[kind]] == 0).all(-1)
        require(
            ~void | gap | (weights == 0),
            f"{name}{{at}} is a {kind.__name__} of zero weight, which has no place in space. "
            "Mark gaps with NaN.",
        )
        gap = gap | void
    return torch.where(gap[..., None], 1.0, x), torch.where(gap, 0.0, weights)


def share(weights: Tensor, dims: int | tuple[int, ...] = -1) -> Tensor:
    """The weights scaled to the sum 1; all zero if they are."""
    total = weights.sum(dims, keepdim=True)
    return weights / torch.where(total > 0, total, 1.0)


class Flat(NamedTuple):
    """Points, lines or planes ``(B, N)``, in the form that all three have in common."""

    kind: type
    foot: Tensor  # the point nearest to the origin
    direction: Tensor | None  # the unit direction or normal

    @classmethod
    def of(cls, kind: type, x: Tensor) -> "Flat":
        if kind is Line:
            v, m = unit_halves(x)
            return cls(kind, cross(v, m), v)
        if kind is Plane:
            normal, offset = unit(x, 3).split_with_sizes((3, 1), -1)
            return cls(kind, -offset * normal, normal)
        return cls(kind, x if x.shape[-1] == 3 else position(x), None)

    def projector(self) -> Tensor:
        """P, with which P x − foot leads from the element to any point x."""
        whole = identity(3, self.foot)
        if self.direction is None:
            return whole.expand(len(self.foot), 1, 3, 3)
        along = self.direction[..., :, None] * self.direction[..., None, :]
        return along if self.kind is Plane else whole - along

    def about(self, center: Tensor) -> "Flat":
        """The same elements, with the origin at ``center`` ``(B, 3)``."""
        shift = center[:, None]
        if self.direction is not None:
            along = dot(shift, self.direction) * self.direction
            shift = along if self.kind is Plane else shift - along
        return self._replace(foot=self.foot - shift)


def locate(
    flats: Sequence[Flat], weights: Sequence[Tensor], ridge: float = 1e-9
) -> tuple[Tensor, Tensor]:
    """The point nearest to all elements, and each one's squared distance from it.

    Along a direction to which they are all parallel within √ridge, it stays by the origin.
    """
    matrix = sum((w[..., None, None] * x.projector()).sum(1) for x, w in zip(flats, weights))
    pull = sum(x.foot.mT @ w[..., None] for x, w in zip(flats, weights))
    assert isinstance(matrix, Tensor) and isinstance(pull, Tensor)
    inverse = torch.linalg.inv(matrix + ridge * identity(3, matrix))
    center = inverse @ pull
    for _ in range(3):  # each pass takes back more of the ridge's bias
        center = center + inverse @ (pull - matrix @ center)
    center = center[..., 0]
    return center, torch.cat([x.about(center).foot.square().sum(-1) for x in flats], 1)


def size_of(square: Tensor, reach: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The size of data with a mean ``square`` distance from their centre, and their rounding.

    ``reach`` is the centre's distance from the origin. Elements through one point have no size,
    and get one that is large beside the rounding.
    """
    eps, size = torch.finfo(dtype).eps, root(square)
    rounding = eps * (reach + size).detach()
    size = torch.maximum(size, rounding / math.sqrt(eps))
    return torch.where(size > 0, size, 1.0), rounding


def lever(size: Tensor, misfit: Tensor) -> Tensor:
    """The length by which an angle is weighed: the data's size, unless that is mostly noise."""
    return torch.maximum(size, 30 * root(misfit))


def read_init(
    init: Motor | None, shapes: list[tuple[str, tuple[int, ...]]], beside: Tensor
) -> tuple[Tensor | None, tuple[int, ...]]:
    """The guess as unitized motors ``(B, 8)``, and the batch shape that it and the data have."""
    if init is None:
        return None, common_shape(shapes)
    (_, motor), _ = gather(Arg("the data", beside[..., :0], None), unwrap("init", init, Motor))
    batch = common_shape([*shapes, ("init", tuple(init.shape))])
    check_quaternion("init", motor)
    return unitize(flatten(motor.detach(), batch, 8)), batch
