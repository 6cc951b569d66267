"""Motors, points, lines and planes as plain tensors, without the checks of the public classes."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..elements import Line, Plane, Point
from ..formulas.incidence import position
from ..formulas.motors import unit_halves
from ..formulas.vectors import concat, cross, dot, identity, root, unit
from ..kernel import dispatch, operations
from . import tensors
from .tensors import SINGULAR

# The number of equations that put a point on an element.
CONSTRAINTS: dict[type, int] = {Point: 3, Line: 2, Plane: 1}
# An angle is weighted by a length of at least this many times the noise in position. That noise
# then rotates an answer by at most two degrees.
_LEVER_OVER_NOISE = 30

motor = partial(dispatch.run, operations.POSE)  # from a quaternion and a translation
compose = partial(dispatch.run, operations.COMPOSE)
reverse = partial(dispatch.run, operations.INVERSE)
apply = partial(dispatch.run, operations.XYZ)
matrix = partial(dispatch.run, operations.AS_MATRIX)
translation = partial(dispatch.run, operations.AS_TRANSLATION)
move = partial(dispatch.run, operations.POSE_STEP)  # by a small twist in the motor's source frame


def unscaled_covariance(motor: Tensor, of_a_step: Tensor, center: Tensor, size: Tensor) -> Tensor:
    """The covariance ``(..., 6, 6)`` of a twist in the user's coordinates, from that of a step.

    The motor's target frame is about ``center``, in units of ``size``. No gradient is carried.
    """
    inputs = (x.detach() for x in (motor, of_a_step, center, size))
    return dispatch.run(operations.UNSCALED_COVARIANCE, *inputs)


def best_rotation(outer: Tensor) -> Tensor:
    """The motors ``(..., 8)`` of the rotations R with the greatest ⟨R, Σ w q pᵀ⟩ ``(..., 9)``.

    This is the problem of Kabsch (1976), solved as an eigenvector (Horn 1987).
    """
    return horn(outer.reshape(-1, 9))[0].view(*outer.shape[:-1], 8)


def horn(outer: Tensor) -> tuple[Tensor, Tensor]:
    """``best_rotation`` ``(B, 8)``, and the rising eigenvalues ``(B, 4)`` of Horn's matrix.

    The least and the greatest are 1 plus one multiple of the least and the greatest ⟨R, outer⟩.
    """
    matrix = dispatch.run(operations.HORN_MATRIX, outer).nan_to_num_(0, 0, 0)
    found = dispatch.run(operations.EIGENSYSTEM, matrix[:, None])[:, 0]
    return torch.nn.functional.pad(found[:, -4:], (0, 4)), found[:, :4]


def align(source: Tensor, target: Tensor, weights: Tensor | None = None) -> Tensor:
    """The motors ``(...)`` that best put points ``(..., n, 3)`` onto others. Weights sum to 1."""
    batch, count = source.shape[:-2], source.shape[-2]
    if weights is None:
        weights = source.new_full((), 1 / count)
    flat = [x.reshape(-1, count, x.shape[-1]) for x in (source, target)]
    shares = weights.expand(*batch, count).reshape(-1, count, 1)
    sums = dispatch.run(operations.MOMENTS, *flat, shares)[:, 0]
    start, end, outer, _ = sums.split([3, 3, 9, 1], -1)
    rotor = best_rotation(outer)
    return motor(rotor[:, :4], end - apply(rotor, start)).view(*batch, 8)


class Flat(NamedTuple):
    """Elements ``(B, N)`` of one kind: points, lines or planes in one common form."""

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
        offsets = concat(*(x - tensors.lower_median(x, 1, keepdim=True) for x in feet))
        return tensors.share(weights * _is_lower_half(squared_length(offsets)))
    for _ in range(3):
        squares = torch.zeros_like(weights)
        for flats in sides:
            center = locate(flats, tensors.share(weights * is_near).split(counts, -1))
            squares += torch.cat([x.squares(center) for x in flats], 1)
        is_near = _is_lower_half(squares.masked_fill(~usable, torch.nan))
    return tensors.share(weights * is_near)


def _is_lower_half(x: Tensor) -> Tensor:
    return x <= tensors.lower_median(x, 1, keepdim=True)


def lever(size: Tensor, misfit: Tensor) -> Tensor:
    """The length by which an angle is weighted: the data's size, unless that is mostly noise."""
    return torch.maximum(size, _LEVER_OVER_NOISE * root(misfit))
