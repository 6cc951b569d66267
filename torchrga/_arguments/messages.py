"""Error messages. Each names the argument, what came, what was expected, and the likely fix."""

from collections.abc import Collection, Sequence

import numpy as np
from torch import Tensor

from .types import Shape


def describe(value: object) -> str:
    if isinstance(value, (Tensor, np.ndarray)):
        kind = "a tensor" if isinstance(value, Tensor) else "an array"
        return f"{kind} of shape {tuple(value.shape)}"
    return "None" if value is None else f"a {type(value).__name__}"


def require(good: Tensor, message: str) -> None:
    """Read a mask, and raise ``message`` with the first bad index in place of ``{at}``."""
    if not good.is_meta and not good.all():
        index = tuple((~good).nonzero()[0].tolist())
        at = f" at index {index[0] if len(index) == 1 else index}" if index else ""
        raise ValueError(message.format(at=at))


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        *others, last = (f'"{choice}"' for choice in choices)
        raise ValueError(f"{name} must be {', '.join(others)} or {last}, but is {value!r}.")


def batch_shape(name: str, tensor: Tensor, size: Shape) -> Shape:
    """What comes before ``size`` in the tensor's shape. Raises if it does not end so."""
    shape = tuple(tensor.shape)
    dims = len(shape) - len(size)
    if dims >= 0 and shape[dims:] == size:
        return shape[:dims]
    hint = ""
    if size == (3,) and shape[-1:] == (4,):
        hint = " Wrap homogeneous points in Point, and planes in Plane."
    elif size == (3,) and shape[-1:] == (6,):
        hint = " Wrap lines in Line."
    elif size == (3,) and shape[-2:] == (3, 1):
        hint = " For a column, such as OpenCV's rvec or tvec, pass x[..., 0]."
    elif size == (3, 3) and shape[-1:] == (9,):
        hint = " For nine numbers in a row, pass x.unflatten(-1, (3, 3))."
    elif size[-1] in shape[:-1]:
        hint = " The components come last: transpose it."
    raise ValueError(
        f"{name} must have shape (..., {', '.join(map(str, size))}), but has shape {shape}.{hint}"
    )


def check_broadcast(shapes: Sequence[tuple[str, Shape]]) -> None:
    """Raise unless the named batch shapes broadcast."""
    shapes = [named for named in shapes if named[1]]
    for index, (name, shape) in enumerate(shapes):
        for other_name, other in shapes[:index]:
            if all(a == b or a == 1 or b == 1 for a, b in zip(shape[::-1], other[::-1])):
                continue
            if len(shape) < len(other):
                raise ValueError(_mismatch(name, shape, other_name, other))
            raise ValueError(_mismatch(other_name, other, name, shape))


def _mismatch(short_name: str, short: Shape, long_name: str, long: Shape) -> str:
    hint = "Batch shapes are lined up from the right, and each size must match or be 1."
    if short == long[: len(short)]:
        key = ", ".join([":"] * len(short) + ["None"] * (len(long) - len(short)))
        hint = f"To pair their leading dimensions, pass {short_name}[{key}]."
    return (
        f"{short_name} of batch shape {short} does not broadcast with {long_name} "
        f"of batch shape {long}. {hint}"
    )
