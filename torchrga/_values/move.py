"""Moves an element of any kind, by the action for that kind."""

from functools import partial
from typing import TypeAlias, TypeVar

from torch import Tensor

from .._arguments.evaluate import evaluate
from .._arguments.messages import describe
from .._arguments.types import Numbers
from ..elements import Line, Plane, Point
from ..kernel.operation import Operation
from .base import Value

Element = TypeVar("Element", Point, Line, Plane)
Movable: TypeAlias = Point | Line | Plane | Numbers
Moved: TypeAlias = Point | Line | Plane | Tensor

# After bare points, as in operations.ACTIONS.
_KINDS: tuple[type[Point | Line | Plane], ...] = Point, Line, Plane
_evaluate_in_degrees = partial(evaluate, degrees=True)


def move(
    x: Movable,
    actions: tuple[Operation[Tensor], ...],
    inputs: tuple[object, ...],
    degrees: bool = False,
) -> Moved:
    """``inputs`` are the action's others, from which it makes the motor."""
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
