"""Several values of one kind as one: stack, cat and where."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ._arguments.convert import gather
from ._arguments.messages import check_broadcast, describe
from ._arguments.types import Numbers
from ._values.base import Value, unwrap
from .elements import Line, Plane, Point
from .motor import Motor

Kind = TypeVar("Kind", Point, Line, Plane, Motor)


def stack(values: Iterable[Kind], dim: int = 0) -> Kind:
    """Join values along a new batch dimension, as ``torch.stack`` joins tensors.

    Args:
        values: Points, Lines, Planes or Motors, all of one kind and one batch shape.
        dim: where the new dimension goes among the batch dimensions.

    Returns:
        One value of that kind.

    Raises:
        TypeError: if the kinds differ.
        ValueError: if there are no values, or their shapes differ.
    """
    return _combine(torch.stack, values, dim, 1)


def cat(values: Iterable[Kind], dim: int = 0) -> Kind:
    """Join values along a batch dimension that they have, as ``torch.cat`` joins tensors.

    Args:
        values: Points, Lines, Planes or Motors, all of one kind.
        dim: the batch dimension, which is the only one in which their shapes may differ.

    Returns:
        One value of that kind.

    Raises:
        TypeError: if the kinds differ.
        ValueError: if there are no values, or their shapes do not fit.
    """
    return _combine(torch.cat, values, dim, 0)


def where(condition: Numbers, a: Kind, b: Kind) -> Kind:
    """Choose between two values for each element of the batch, as ``torch.where`` does.

    Args:
        condition: booleans ``(...)``, with the batch shape and no dimension for the components.
        a, b: two Points, Lines, Planes or Motors ``(...)``.

    Returns:
        ``a`` where the condition holds, and else ``b``. All three broadcast.

    Raises:
        TypeError: if the kinds differ, or the condition holds no booleans.
        ValueError: if the shapes do not broadcast.
    """
    _check_is_value("a", a)
    (first, second), dtype = gather(unwrap("a", a, type(a)), unwrap("b", b, type(a)))
    if not isinstance(condition, Tensor):
        plain = condition.copy() if isinstance(condition, np.ndarray) else condition
        condition = torch.tensor(plain, device=first.device)
    if condition.dtype != torch.bool:
        raise TypeError(f"condition must hold booleans, but its dtype is {condition.dtype}.")
    if not torch.jit.is_tracing():
        shapes = {"a": a.shape, "b": b.shape, "condition": condition.shape}
        check_broadcast([(name, tuple(shape)) for name, shape in shapes.items()])
    mask = condition[..., None] if condition.dim() else condition
    return type(a)(torch.where(mask, first, second).to(dtype))


def _check_is_value(name: str, value: object) -> None:
    if not isinstance(value, Value):
        raise TypeError(
            f"{name} must be a Point, Line, Plane or Motor, but is {describe(value)}. "
            "For tensors, use torch's own stack, cat and where."
        )


def _combine(
    join: Callable[[list[Tensor], int], Tensor], values: Iterable[Kind], dim: int, new_dims: int
) -> Kind:
    values = list(values)
    if not values:
        raise ValueError("values is empty. Pass at least one Point, Line, Plane or Motor.")
    first = values[0]
    _check_is_value("values[0]", first)
    args = [unwrap(f"values[{i}]", value, type(first)) for i, value in enumerate(values)]
    tensors, dtype = gather(*args, broadcast=False)
    dims = first.ndim + new_dims
    if not -dims <= dim < dims:
        raise IndexError(f"dim is {dim}, but the result has {dims} batch dimensions.")
    dim %= dims
    if not torch.jit.is_tracing():
        shapes = [tuple(value.shape) for value in values]
        rests = [(len(shape), shape[:dim], shape[dim + 1 - new_dims :]) for shape in shapes]
        if any(rest != rests[0] for rest in rests):
            raise ValueError(f"the batch shapes {shapes} do not fit together along dim {dim}.")
    return type(first)(join(tensors, dim).to(dtype))
