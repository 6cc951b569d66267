"""Reads the lists that describe a tree of joints."""

import functools
import operator
from collections.abc import Iterable
from typing import SupportsIndex, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..formulas.tree import Links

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


def links_of(parents: tuple[int, ...]) -> Links:
    """Each joint with its parent, parents first. Raises unless they form a tree."""
    return _links_of(parents) if torch.compiler.is_compiling() else _cached_links_of(parents)


def _links_of(parents: tuple[int, ...]) -> Links:
    children: dict[int, list[int]] = {joint: [] for joint in range(-1, len(parents))}
    for joint, parent in enumerate(parents):
        if parent not in children:
            raise ValueError(
                f"parents is no tree: parents[{joint}] is {parent}, but must be a joint "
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
            f"parents is no tree: the joints {lost} lead into a cycle, and not to the base (-1)."
        )
    return tuple((joint, parents[joint]) for joint in order if parents[joint] >= 0)


_cached_links_of = functools.lru_cache(maxsize=64)(_links_of)
