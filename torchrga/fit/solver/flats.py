"""Points, lines and planes in one common form (a flat), and their centre and size."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...elements import Line, Plane, Point
from ...formulas.incidence import position
from ...formulas.motors import unit_halves
from ...formulas.vectors import concat, cross, dot, identity, root, unit
from .batches import lower_median, share
from .tolerances import SINGULAR

# The number of equations that put a point on an element.
CONSTRAINTS: dict[type, int] = {Point: 3, Line: 2, Plane: 1}
# Elements whose size is below this multiple of their rounding pass through one point.
_NO_SIZE = 1e4
# An angle is weighted by a length of at least this many times the noise in position. That noise
# then rotates an answer by at most two degrees.
_LEVER_OVER_NOISE = 30


class Flat(NamedTuple):
    """Elements ``(B, N)`` of one kind."""

    kind: type
    foot: Tensor  # the point nearest to the origin
    direction: Tensor | None  # the unit direction or normal

    @classmethod
    def of(cls, kind: type, x: Tensor) -> "Flat":
        if kind is Line:  # from its Plücker coordinates
            v, m = unit_halves(x)
            return cls(kind, cross(v, m), v)
        if kind is Plane:
            normal, offset = unit(x, 3).split_with_sizes((3, 1), -1)
            return cls(kind, -offset * normal, normal)
        return cls(kind, x if x.shape[-1] == 3 else position(x), None)

    def projector(self) -> Tensor:
        """The matrix P for which P x − foot is the offset of a point x from the element."""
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

    def planes(self, center: Tensor, size: Tensor) -> Tensor:
        """``(B, N, R, 4)``, about ``center`` in units of ``size``: a plane, or else (P, −foot)."""
        if self.kind is Plane and self.direction is not None:
            offsets = self.heights(center) / -size[:, None]
            return concat(self.direction, offsets[..., None])[:, :, None]
        foot = self.about(center).foot / size[:, None, None]
        return concat(self.projector().expand(*foot.shape, 3), -foot[..., None])

    def squares(self, center: Tensor) -> Tensor:
        """The squared distances ``(B, N)`` from ``center``."""
        if self.kind is Plane:
            return self.heights(center).square()
        return squared_length(self.about(center).foot)

    def heights(self, center: Tensor) -> Tensor:
        """The signed distances ``(B, N)`` of planes from ``center``."""
        assert self.direction is not None
        return ((self.foot - center[:, None]) * self.direction) @ center.new_ones(3)


def squared_length(x: Tensor) -> Tensor:
    """The sum of squares over a short last dimension. A product is several times as fast as sum."""
    return x.square() @ x.new_ones(x.shape[-1])


def locate(flats: Sequence[Flat], weights: Sequence[Tensor]) -> Tensor:
    """The point nearest to all elements. Along exact parallels, the one nearest the origin."""
    feet = torch.stack([(w[:, None] @ x.foot)[:, 0] for x, w in zip(flats, weights)]).sum(0)
    if all(x.direction is None for x in flats):
        return feet
    matrix = torch.stack([normal_matrix(x, w) for x, w in zip(flats, weights)]).sum(0)
    inverse = torch.linalg.inv(matrix + SINGULAR * identity(3, matrix))
    center = torch.zeros_like(feet)[..., None]
    for _ in range(4):  # iterative refinement removes the bias of the ridge
        center = center + inverse @ (feet[..., None] - matrix @ center)
    return center[..., 0]


def normal_matrix(flat: Flat, weights: Tensor) -> Tensor:
    """Σ w P ``(B, 3, 3)``: how strongly the elements constrain a point in each direction."""
    whole = weights.sum(-1)[:, None, None] * identity(3, weights)
    if flat.direction is None:
        return whole
    along = (weights[..., None] * flat.direction).mT @ flat.direction
    return along if flat.kind is Plane else whole - along


def nearer_half(sides: Sequence[Sequence[Flat]], weights: Tensor) -> Tensor:
    """Weights ``(B, N)`` for the half of the data nearest the centre, which has no outliers."""
    counts = [x.foot.shape[1] for x in sides[0]]
    usable = is_near = weights > 0
    if all(len(flats) == 1 and flats[0].kind is Point for flats in sides):  # points have a median
        feet = [x.foot.masked_fill(~usable[..., None], torch.nan) for (x,) in sides]
        offsets = concat(*(x - lower_median(x, 1, keepdim=True) for x in feet))
        return share(weights * _is_lower_half(squared_length(offsets)))
    for _ in range(3):
        squares = torch.zeros_like(weights)
        for flats in sides:
            center = locate(flats, share(weights * is_near).split(counts, -1))
            squares += torch.cat([x.squares(center) for x in flats], 1)
        is_near = _is_lower_half(squares.masked_fill(~usable, torch.nan))
    return share(weights * is_near)


def _is_lower_half(x: Tensor) -> Tensor:
    return x <= lower_median(x, 1, keepdim=True)


def size_of(square: Tensor, reach: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """The size of data with a mean ``square`` distance from their centre, and their rounding.

    ``reach`` is the centre's distance from the origin. Elements through one point have no size,
    and are given one that is much larger than their rounding.
    """
    size = root(square)
    rounding = eps * (reach + size).detach()
    size = torch.maximum(size, rounding * (size < _NO_SIZE * rounding) / math.sqrt(eps))
    return torch.where(size > 0, size, 1.0), rounding


def lever(size: Tensor, misfit: Tensor) -> Tensor:
    """The length by which an angle is weighted: the data's size, unless that is mostly noise."""
    return torch.maximum(size, _LEVER_OVER_NOISE * root(misfit))
