"""Reads the lists that describe a tree of joints."""

import functools
import operator
from collections.abc import Iterable
from typing import SupportsIndex, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .constants import constant
from .rigidity import can_read

PerJoint: TypeAlias = Iterable[SupportsIndex] | Tensor | np.ndarray


def per_joint(name: str, values: PerJoint, count: int) -> tuple[int, ...]:
    """A whole number for each of ``count`` joints."""
    try:
        items = values.tolist() if isinstance(values, (Tensor, np.ndarray)) else values
        numbers = tuple(_whole_number(item) for item in items)
    except TypeError:
        raise TypeError(f"{name} must be a list of whole numbers or booleans: {values}.") from None
    if len(numbers) != count:
        raise ValueError(f"{name} has length {len(numbers)}, but there are {count} joints.")
    return numbers


def _whole_number(item: SupportsIndex) -> int:
    if type(item) is int:
        return item
    return int(item) if isinstance(item, np.bool_) else operator.index(item)


def read_parents(parents: PerJoint, motors: Tensor) -> Tensor:
    """The parents ``(J,)`` of motors ``(..., J, 8)``. They are checked if they can be read."""
    if torch.compiler.is_dynamo_compiling() and isinstance(parents, np.ndarray):
        parents = torch.as_tensor(parents)
    count = motors.shape[-2]
    if not isinstance(parents, Tensor) or (parents.is_cpu and can_read(parents)):
        tree = per_joint("parents", parents, int(count))
        check_tree(tree)
        return constant(tree, torch.int64, motors.device)
    if parents.is_floating_point() or parents.is_complex():
        raise TypeError(f"parents must hold whole numbers, but its dtype is {parents.dtype}.")
    if not torch.jit.is_tracing() and parents.shape != (count,):
        raise ValueError(f"parents has shape {tuple(parents.shape)}, but there are {count} joints.")
    return parents.to(motors.device, torch.int64)


def check_tree(parents: tuple[int, ...]) -> None:
    """Raise unless the parents form a tree."""
    (_check_tree if torch.compiler.is_compiling() else _cached_check_tree)(parents)


def _check_tree(parents: tuple[int, ...]) -> None:
    children: dict[int, list[int]] = {joint: [] for joint in range(-1, len(parents))}
    for joint, parent in enumerate(parents):
        if parent not in children:
            raise ValueError(
                f"parents is not a tree: parents[{joint}] is {parent}, but must be a joint "
                f"from 0 to {len(parents) - 1}, or -1 for the base."
            )
        children[parent].append(joint)
    order: list[int] = []
    level = children[-1]
    while level:
        order += level
        level = [child for joint in level for child in children[joint]]
    if len(order) < len(parents):
        lost = sorted(set(range(len(parents))) - set(order))
        raise ValueError(
            f"parents is not a tree: the joints {lost} lead into a cycle, and not to the base (-1)."
        )


_cached_check_tree = functools.lru_cache(maxsize=64)(_check_tree)
