"""Joins, meets, projections, distances and angles of points, lines and planes."""

from collections.abc import Callable
from typing import TypeAlias, overload

from torch import Tensor

from ._arguments.convert import gather
from ._arguments.types import Arg, Numbers
from ._values.base import Value, unwrap
from .elements import Line, Plane, Point
from .formulas import incidence

Table = dict[tuple[type, type], Callable[[Tensor, Tensor], Tensor]]
Position: TypeAlias = Point | Numbers
Operand: TypeAlias = Position | Line | Plane


def _either_order(table: Table) -> Table:
    def swap(formula: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
        return lambda a, b: formula(b, a)

    return table | {(b, a): swap(formula) for (a, b), formula in table.items() if a is not b}


_JOIN = _either_order(
    {(Point, Point): incidence.join_points, (Line, Point): incidence.join_line_point}
)
_MEET = _either_order(
    {(Plane, Plane): incidence.meet_planes, (Plane, Line): incidence.meet_plane_line}
)
_PROJECT: Table = {
    (Point, Line): incidence.project_point_line,
    (Point, Plane): incidence.project_point_plane,
    (Line, Plane): incidence.project_line_plane,
}
_DISTANCE = _either_order(
    {
        (Point, Point): incidence.distance_points,
        (Point, Line): incidence.distance_point_line,
        (Point, Plane): incidence.distance_point_plane,
        (Line, Line): incidence.distance_lines,
        (Line, Plane): incidence.distance_line_plane,
        (Plane, Plane): incidence.distance_planes,
    }
)
_ANGLE = _either_order(
    {
        (Line, Line): incidence.angle_alike,
        (Plane, Plane): incidence.angle_alike,
        (Line, Plane): incidence.angle_line_plane,
    }
)


def kind_of(x: object) -> type[Value]:
    """The value's class. Plain tensors, arrays and lists count as points."""
    return type(x) if isinstance(x, Value) else Point


def pairwise(
    function: str, table: Table, a: object, b: object, names: tuple[str, str] = ("a", "b")
) -> Tensor:
    """Apply the formula that ``table`` has for the kinds of ``a`` and ``b``."""
    kinds = kind_of(a), kind_of(b)
    if kinds not in table:
        valid = ", ".join(f"({first.__name__}, {second.__name__})" for first, second in table)
        raise TypeError(
            f"{function} takes {valid}, but got ({kinds[0].__name__}, {kinds[1].__name__})."
        )
    args = [
        unwrap(name, x, type(x)) if isinstance(x, Value) else Arg(name, x, (3,))
        for name, x in zip(names, (a, b))
    ]
    tensors, dtype = gather(*args)
    first, second = (
        tensor if isinstance(x, Value) else incidence.homogeneous(tensor)
        for x, tensor in zip((a, b), tensors)
    )
    return table[kinds](first, second).to(dtype)


@overload
def join(a: Position, b: Position) -> Line: ...
@overload
def join(a: Line, b: Position) -> Plane: ...
@overload
def join(a: Position, b: Line) -> Plane: ...
def join(a: Position | Line, b: Position | Line) -> Line | Plane:
    """The line through two points, or the plane through a line and a point.

    Args:
        a, b: two points, or a Line and a point. A point is a Point ``(...)`` or ``(..., 3)``.

    Returns:
        The Line from ``a`` towards ``b``, or the Plane through both, ``(...)``. Not unitized.

    Raises:
        TypeError: for any other pair of kinds.
        ValueError: if the shapes do not broadcast.
    """
    result = pairwise("join", _JOIN, a, b)
    return Line(result) if kind_of(a) is kind_of(b) else Plane(result)


@overload
def meet(a: Plane, b: Plane) -> Line: ...
@overload
def meet(a: Plane, b: Line) -> Point: ...
@overload
def meet(a: Line, b: Plane) -> Point: ...
def meet(a: Line | Plane, b: Line | Plane) -> Line | Point:
    """The intersection of two elements.

    Args:
        a, b: two Planes, or a Plane and a Line, ``(...)``.

    Returns:
        A Line or a Point ``(...)``, which is at infinity if they are parallel. Not unitized.

    Raises:
        TypeError: for any other pair of kinds.
        ValueError: if the shapes do not broadcast.
    """
    result = pairwise("meet", _MEET, a, b)
    return Line(result) if kind_of(a) is kind_of(b) else Point(result)


@overload
def project(x: Point, onto: Line | Plane) -> Point: ...
@overload
def project(x: Line, onto: Plane) -> Line: ...
@overload
def project(x: Numbers, onto: Line | Plane) -> Tensor: ...
def project(x: Position | Line, onto: Line | Plane) -> Point | Line | Tensor:
    """The orthogonal projection of a point onto a line or a plane, or of a line onto a plane.

    Args:
        x: points ``(..., 3)``, or a Point or Line ``(...)``.
        onto: Lines or Planes ``(...)``.

    Returns:
        The same type as ``x``.

    Raises:
        TypeError: for any other pair of kinds.
        ValueError: if the shapes do not broadcast.
    """
    result = pairwise("project", _PROJECT, x, onto, ("x", "onto"))
    return type(x)(result) if isinstance(x, (Point, Line)) else result[..., :3]


def distance(a: Operand, b: Operand) -> Tensor:
    """The least distance between two elements. To compare axes, see ``losses.axis_error``.

    Elements are parallel if the sine between them is below the root of the dtype's epsilon.

    Args:
        a, b: each points ``(..., 3)``, or a Point, Line or Plane ``(...)``.

    Returns:
        ``(...)``, in the data's units, and never negative.

    Raises:
        TypeError: if one is a Motor.
        ValueError: if the shapes do not broadcast.
    """
    return pairwise("distance", _DISTANCE, a, b)


def angle(a: Line | Plane, b: Line | Plane) -> Tensor:
    """The angle between two elements.

    Args:
        a, b: each a Line or a Plane ``(...)``.

    Returns:
        ``(...)``, in radians: in [0, π] between two of a kind, and else in [0, π/2].

    Raises:
        TypeError: for any other pair of kinds.
        ValueError: if the shapes do not broadcast.
    """
    return pairwise("angle", _ANGLE, a, b)
