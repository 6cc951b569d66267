"""From the arguments of a fused operation, as users give them, to the kernel or the formulas."""

from typing import Any

import torch

from ._inputs import Arg, Device, cast, describe, gather
from ._value import Value
from .elements import Line, Plane, Point
from .formulas.motors import radians
from .kernel import dispatch
from .kernel.operations import FRAME, Operation

_KINDS = Point, Line, Plane  # after bare points, as in operations.ACTIONS


def evaluate(
    operation: Operation,
    *inputs: Any,
    degrees: bool = False,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Any:
    """Run an operation on unchecked inputs. With ``degrees``, the second is an angle in those."""
    # The kernel checks plain tensors faster than Python can, so it is asked first.
    if not degrees and dtype is None and device is None:
        result = dispatch.try_kernel(operation, inputs)
        if result is not None:
            return result
    args = [
        Arg(name, x, size, follows=name in FRAME)
        for (name, size), x in zip(operation.inputs.items(), inputs)
    ]
    tensors, dtype = gather(*args, dtype=dtype, device=device)
    if degrees:
        tensors[1] = radians(tensors[1])
    return cast(dispatch.run(operation, *tensors), dtype)


def move(x: Any, actions: tuple[Operation, ...], *inputs: Any, degrees: bool = False) -> Any:
    """Move bare points, or a Point, Line or Plane, by the action for that kind."""
    if not isinstance(x, Value):
        return evaluate(actions[0], *inputs, x, degrees=degrees)
    for kind, action in zip(_KINDS, actions[1:]):
        if isinstance(x, kind):
            return kind(evaluate(action, *inputs, x.tensor, degrees=degrees))
    raise TypeError(
        f"x must be (..., 3) points or a Point, Line or Plane, but is {describe(x)}. "
        "To move a motor, compose: a @ b."
    )
