"""Points, lines and planes in the form that all three have in common, and where they lie."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...elements import Line, Plane, Point
from ...formulas.incidence import position
from ...formulas.motors import unit_halves
from ...formulas.vectors import cross, dot, identity, root, unit
from .batches import median, share
from .tolerances import SINGULAR

# How many numbers it takes to put a point on an element.
CONSTRAINTS: dict[type, int] = {Point: 3, Line: 2, Plane: 1}
# A size of no more roundings than this is none: the elements pass through one point.
_NO_SIZE = 1e4
# An angle is weighed by a length of at least this many times the noise in position. That noise
# then turns an answer by two degrees at most.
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

    def numbers(self) -> Tensor:
        return self.foot if self.direction is None else torch.cat([self.foot, self.direction], -1)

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

    def squares(self, center: Tensor) -> Tensor:
        """The squared distances ``(B, N)`` from ``center``."""
        return self.about(center).foot.square().sum(-1)


def locate(flats: Sequence[Flat], weights: Sequence[Tensor]) -> Tensor:
    """The point nearest to all elements. Along exact parallels, it stays by the origin."""
    pull = torch.stack([(w[:, None] @ x.foot)[:, 0] for x, w in zip(flats, weights)]).sum(0)
    if all(x.direction is None for x in flats):
        return pull
    matrix = torch.stack([hold(x, w) for x, w in zip(flats, weights)]).sum(0)
    inverse = torch.linalg.inv(matrix + SINGULAR * identity(3, matrix))
    center = torch.zeros_like(pull)[..., None]
    for _ in range(4):  # each pass takes back more of the ridge's bias
        center = center + inverse @ (pull[..., None] - matrix @ center)
    return center[..., 0]


def hold(flat: Flat, weights: Tensor) -> Tensor:
    """Σ w P ``(B, 3, 3)``: how firmly the elements hold a point, in each direction."""
    return (weights[..., None, None] * flat.projector()).sum(1)


def nearer_half(sides: Sequence[Sequence[Flat]], weights: Tensor) -> Tensor:
    """Weights ``(B, N)`` for the half that lies together on each side: outliers lie anywhere."""
    counts = [x.foot.shape[1] for x in sides[0]]
    usable = is_near = weights > 0
    for _ in range(3):
        squares = torch.zeros_like(weights)
        for flats in sides:
            center = locate(flats, share(weights * is_near).split(counts, -1))
            squares += torch.cat([x.squares(center) for x in flats], 1)
        is_near = squares <= median(squares, usable)
    return share(weights * is_near)


def size_of(square: Tensor, reach: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """The size of data with a mean ``square`` distance from their centre, and their rounding.

    ``reach`` is the centre's distance from the origin. Elements through one point have no size,
    and get one that is large beside the rounding.
    """
    size = root(square)
    rounding = eps * (reach + size).detach()
    size = torch.maximum(size, rounding * (size < _NO_SIZE * rounding) / math.sqrt(eps))
    return torch.where(size > 0, size, 1.0), rounding


def lever(size: Tensor, misfit: Tensor) -> Tensor:
    """The length by which an angle is weighed: the data's size, unless that is mostly noise."""
    return torch.maximum(size, _LEVER_OVER_NOISE * root(misfit))
