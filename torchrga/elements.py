"""Points, lines and planes."""

from functools import partial
from typing import TypeAlias, TypeVar

import torch
from torch import Tensor

from ._arguments.convert import compute
from ._arguments.evaluate import evaluate
from ._arguments.messages import describe
from ._arguments.types import Arg, Device, Numbers
from ._values.base import Value
from .formulas import incidence
from .formulas.vectors import concat, cross, dot, norm, unit
from .kernel import dispatch
from .kernel.operation import Operation
from .kernel.operations import UNITIZE_LINE


class Point(Value):
    """Homogeneous points ``(..., 4)``, x y z w: the position xyz / w, or a direction if w = 0.

    Args:
        tensor: such numbers, which are wrapped as they are.
        dtype, device: as in ``torch.as_tensor``.
    """

    _size = 4
    _hint = "Make one with Point.from_xyz(xyz)."

    @classmethod
    def from_xyz(
        cls, xyz: Numbers, *, dtype: torch.dtype | None = None, device: Device = None
    ) -> "Point":
        """Points at positions.

        Args:
            xyz: ``(..., 3)``, in the data's units.
            dtype, device: by default, those of the arguments.

        Returns:
            Points ``(...)`` with w = 1.

        Raises:
            ValueError: if the last dimension is not 3.
        """
        arg = Arg("xyz", xyz, (3,))
        return cls(compute(incidence.homogeneous, arg, dtype=dtype, device=device))

    @classmethod
    def from_direction(
        cls, d: Numbers, *, dtype: torch.dtype | None = None, device: Device = None
    ) -> "Point":
        """Points at infinity: motors rotate them, but do not translate them.

        Args:
            d: directions ``(..., 3)`` of any length.
            dtype, device: by default, those of the arguments.

        Returns:
            Points ``(...)`` with w = 0.

        Raises:
            ValueError: if the last dimension is not 3.
        """
        tensor = compute(lambda d: d, Arg("d", d, (3,)), dtype=dtype, device=device)
        return cls(concat(tensor, torch.zeros_like(tensor[..., :1])))

    @property
    def xyz(self) -> Tensor:
        """The positions xyz / w, ``(..., 3)``; where w = 0, the direction as it is."""
        w = self.tensor[..., 3:]
        return self.tensor[..., :3] / torch.where(w == 0, 1.0, w)

    def unitize(self) -> "Point":
        """The same points with w = 1. A direction gives NaN."""
        return Point(incidence.unitize_point(self.tensor))


class Line(Value):
    """Lines ``(..., 6)``, vx vy vz mx my mz: the direction v and the moment m = point × v.

    Args:
        tensor: such numbers, which are wrapped as they are.
        dtype, device: as in ``torch.as_tensor``.
    """

    _size = 6
    _hint = "Make one with Line.from_point_direction(point, direction)."

    @classmethod
    def from_point_direction(
        cls,
        p: "Point | Numbers",
        d: Numbers,
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> "Line":
        """The lines through a point, along a direction.

        Args:
            p: Points ``(...)``, or positions ``(..., 3)`` in the data's units.
            d: directions ``(..., 3)`` of any length.
            dtype, device: by default, those of the arguments.

        Returns:
            Unitized Lines ``(...)``; NaN where ``d`` is zero.

        Raises:
            ValueError: if a shape is wrong, or the shapes do not broadcast.
        """
        args = position("p", p), Arg("d", d, (3,))
        return cls(compute(incidence.line_through, *args, dtype=dtype, device=device))

    @classmethod
    def from_points(
        cls,
        p: "Point | Numbers",
        q: "Point | Numbers",
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> "Line":
        """The lines from one point towards another.

        Args:
            p, q: Points ``(...)``, or positions ``(..., 3)`` in the data's units.
            dtype, device: by default, those of the arguments.

        Returns:
            Unitized Lines ``(...)``; NaN where the points coincide.

        Raises:
            ValueError: if a shape is wrong, or the shapes do not broadcast.
        """

        def formula(p: Tensor, q: Tensor) -> Tensor:
            return incidence.line_through(p, q - p)

        return cls(compute(formula, position("p", p), position("q", q), dtype=dtype, device=device))

    @property
    def direction(self) -> Tensor:
        """The part v ``(..., 3)``, which has length 1 if the line is unitized."""
        return self.tensor[..., :3]

    @property
    def moment(self) -> Tensor:
        """The part m ``(..., 3)``: p × v, for any point p of the line."""
        return self.tensor[..., 3:]

    def weight_dual(self) -> "Line":
        """(0, −v): the line at infinity that every plane at right angles to this line contains."""
        return Line(concat(torch.zeros_like(self.direction), -self.direction))

    def unitize(self) -> "Line":
        """The lines with |v| = 1 and v · m = 0. A line at infinity gives NaN."""
        return Line(compute(partial(dispatch.run, UNITIZE_LINE), Arg("line", self.tensor, None)))

    @staticmethod
    def _constraints(x: Tensor, tolerance: float) -> dict[str, Tensor]:
        v, m = unit(x).chunk(2, -1)
        # |v| is added because the moment of a line through the origin consists of rounding errors
        # alone.
        straight = dot(v, m).abs() <= tolerance * norm(v) * (norm(m) + norm(v))
        return {"breaks v · m = 0, which unitize() restores": straight[..., 0]}


class Plane(Value):
    """Planes ``(..., 4)``, x y z w: all p with xyz · p + w = 0.

    Args:
        tensor: such numbers, which are wrapped as they are.
        dtype, device: as in ``torch.as_tensor``.
    """

    _size = 4
    _hint = "Make one with Plane.from_point_normal(point, normal)."

    @classmethod
    def from_point_normal(
        cls,
        p: Point | Numbers,
        n: Numbers,
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> "Plane":
        """The planes through a point, at right angles to a normal.

        Args:
            p: Points ``(...)``, or positions ``(..., 3)`` in the data's units.
            n: normals ``(..., 3)`` of any length.
            dtype, device: by default, those of the arguments.

        Returns:
            Unitized Planes ``(...)``; NaN where ``n`` is zero.

        Raises:
            ValueError: if a shape is wrong, or the shapes do not broadcast.
        """
        args = position("p", p), Arg("n", n, (3,))
        return cls(compute(incidence.plane_through, *args, dtype=dtype, device=device))

    @classmethod
    def from_points(
        cls,
        p: Point | Numbers,
        q: Point | Numbers,
        r: Point | Numbers,
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> "Plane":
        """The planes through three points, with the normal (q − p) × (r − p).

        Args:
            p, q, r: Points ``(...)``, or positions ``(..., 3)`` in the data's units.
            dtype, device: by default, those of the arguments.

        Returns:
            Unitized Planes ``(...)``; NaN where the points are collinear.

        Raises:
            ValueError: if a shape is wrong, or the shapes do not broadcast.
        """

        def formula(p: Tensor, q: Tensor, r: Tensor) -> Tensor:
            normal = cross(unit(q - p), unit(r - p))
            # For collinear points the normal is only a rounding error, so it is replaced by NaN.
            in_a_row = norm(normal.detach()) < 4 * torch.finfo(p.dtype).eps
            return incidence.plane_through(p, torch.where(in_a_row, torch.nan, normal))

        args = position("p", p), position("q", q), position("r", r)
        return cls(compute(formula, *args, dtype=dtype, device=device))

    @property
    def normal(self) -> Tensor:
        """The part xyz ``(..., 3)``, which has length 1 if the plane is unitized."""
        return self.tensor[..., :3]

    @property
    def offset(self) -> Tensor:
        """w, ``(...)``: for a unitized plane, the origin's signed distance from it."""
        return self.tensor[..., 3]

    def unitize(self) -> "Plane":
        """The planes with a normal of length 1. The plane at infinity gives NaN."""
        return Plane(compute(lambda x: unit(x, 3), Arg("plane", self.tensor, None)))


def position(name: str, value: object, *, fills: bool = False) -> Arg:
    """An argument that is a position: a Point, or its xyz. A direction becomes NaN."""
    if isinstance(value, Point):
        value = incidence.position(value.tensor)
    elif isinstance(value, Value):
        raise TypeError(f"{name} must be a Point or (..., 3) numbers, but is {describe(value)}.")
    return Arg(name, value, (3,), fills)


Element = TypeVar("Element", Point, Line, Plane)
Movable: TypeAlias = Point | Line | Plane | Numbers
Moved: TypeAlias = Point | Line | Plane | Tensor

# In operations.ACTIONS, the actions on these kinds follow the action on bare points.
_KINDS: tuple[type[Point | Line | Plane], ...] = Point, Line, Plane
_evaluate_in_degrees = partial(evaluate, degrees=True)


def move(
    x: Movable,
    actions: tuple[Operation[Tensor], ...],
    inputs: tuple[object, ...],
    degrees: bool = False,
) -> Moved:
    """Apply the action for the kind of ``x``. The action makes its motor from ``inputs``."""
    run = _evaluate_in_degrees if degrees else evaluate
    if not isinstance(x, Value):
        return run(actions[0], *inputs, x)
    for kind, action in zip(_KINDS, actions[1:]):
        if isinstance(x, kind):
            return kind(run(action, *inputs, x.tensor))
    raise TypeError(
        f"x must be (..., 3) points or a Point, Line or Plane, but is {describe(x)}. "
        "To move a motor, compose: a @ b."
    )
