"""Moves an element of any kind, by the action for that kind."""

from typing import TypeAlias, TypeVar

from torch import Tensor

from .._arguments.evaluate import evaluate
from .._arguments.messages import describe
from .._arguments.types import Numbers
from ..elements import Line, Plane, Point
from ..kernel.dispatch import try_kernel
from ..kernel.operations import Operation
from .base import Value

Element = TypeVar("Element", Point, Line, Plane)
Movable: TypeAlias = Point | Line | Plane | Numbers
Moved: TypeAlias = Point | Line | Plane | Tensor

# After bare points, as in operations.ACTIONS.
_KINDS: tuple[type[Point | Line | Plane], ...] = Point, Line, Plane


def move(
    x: Movable, actions: tuple[Operation[Tensor], ...], *inputs: object, degrees: bool = False
) -> Moved:
    """``inputs`` are the action's others, from which it makes the motor."""
    if not isinstance(x, Value):
        moved = None if degrees else try_kernel(actions[0], (*inputs, x))  # saves a call
        return evaluate(actions[0], *inputs, x, degrees=degrees) if moved is None else moved
    for kind, action in zip(_KINDS, actions[1:]):
        if isinstance(x, kind):
            return kind(evaluate(action, *inputs, x.tensor, degrees=degrees))
    raise TypeError(
        f"x must be (..., 3) points or a Point, Line or Plane, but is {describe(x)}. "
        "To move a motor, compose: a @ b."
    )
