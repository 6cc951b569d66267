"""From the arguments of a motion, as users give them, to the kernel or the formulas."""

from typing import Any

from torch import Tensor

from ._inputs import Arg, describe, gather
from ._value import Value
from .elements import Line, Plane, Point
from .formulas.motors import radians
from .kernel import dispatch
from .kernel.dispatch import Part

_ACTIONS = ((Point, dispatch.POINT), (Line, dispatch.LINE), (Plane, dispatch.PLANE))


def evaluate(source: Part, action: Part, *inputs: Any, degrees: bool = False) -> Tensor:
    """Run an operation on unchecked inputs. With ``degrees``, the second is an angle in those."""
    # The kernel checks plain tensors faster than Python can, so it is asked first.
    result = None if degrees else dispatch.try_kernel(source, action, inputs)
    if result is not None:
        return result
    specs = [*source.inputs.items(), *action.inputs.items()]
    args = [
        Arg(name, x, size, follows=name in dispatch.FRAME) for (name, size), x in zip(specs, inputs)
    ]
    tensors, dtype = gather(*args)
    if degrees:
        tensors[1] = radians(tensors[1])
    return dispatch.run(source, action, *tensors).to(dtype)


def move(x: Any, source: Part, *inputs: Any, degrees: bool = False) -> Any:
    """Move bare points, or a Point, Line or Plane, by the source's motor; returns the same kind."""
    if not isinstance(x, Value):
        return evaluate(source, dispatch.XYZ, *inputs, x, degrees=degrees)
    for kind, action in _ACTIONS:
        if isinstance(x, kind):
            return kind(evaluate(source, action, *inputs, x.tensor, degrees=degrees))
    raise TypeError(
        f"x must be (..., 3) points or a Point, Line or Plane, but is {describe(x)}. "
        "To move a motor, compose: a @ b."
    )
