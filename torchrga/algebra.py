"""The whole algebra, built from its metric: slow, general, and the reference for the formulas.

A multivector is a tensor ``(..., 16)`` on Eric Lengyel's basis::

    1  e1 e2 e3 e4  e41 e42 e43  e23 e31 e12  e423 e431 e412 e321  e1234
"""

import itertools
import math
from typing import TypeVar, overload

import torch
from torch import Tensor

from ._arguments.constants import constant
from ._arguments.convert import compute
from ._arguments.types import Arg, Numbers
from ._values.base import Value, unwrap
from .elements import Line, Plane, Point
from .motor import Motor

__all__ = ["antiproduct", "antireverse", "embed", "sandwich"]

_Kind = TypeVar("_Kind", bound=Value)

_METRIC = {"1": 1, "2": 1, "3": 1, "4": 0}
_BASIS = ["", *"1234", "41", "42", "43", "23", "31", "12", "423", "431", "412", "321", "1234"]
_COMPONENTS = {
    kind: [_BASIS.index(blade) for blade in blades]
    for kind, blades in {
        Point: ["1", "2", "3", "4"],
        Line: ["41", "42", "43", "23", "31", "12"],
        Plane: ["423", "431", "412", "321"],
        Motor: ["41", "42", "43", "1234", "23", "31", "12", ""],
    }.items()
}


def _parity(vectors: str) -> int:
    """The sign that sorting a product of basis vectors gives it."""
    return (-1) ** sum(a > b for a, b in itertools.combinations(vectors, 2))


def _missing(blade: str) -> str:
    return "".join(vector for vector in _METRIC if vector not in blade)


def _table() -> tuple[list[list[int]], list[list[int]]]:
    """``partner[k][i]`` is the blade whose antiproduct with blade i is ``sign[k][i]`` blade k."""
    partner, sign = ([[0] * 16 for _ in _BASIS] for _ in range(2))
    lacking = {frozenset(_missing(blade)): k for k, blade in enumerate(_BASIS)}
    handed = [_parity(blade + _missing(blade)) for blade in _BASIS]
    for (i, a), (j, b) in itertools.product(enumerate(_BASIS), repeat=2):
        # The complement of an antiproduct is the geometric product of the complements.
        not_a, not_b = _missing(a), _missing(b)
        product = _parity(not_a + not_b) * math.prod(_METRIC[v] for v in not_a if v in not_b)
        k = lacking[frozenset(not_a) ^ frozenset(not_b)]
        partner[k][i], sign[k][i] = j, product * handed[i] * handed[j] * handed[k]
    return partner, sign


_TABLE = [tuple(map(tuple, table)) for table in _table()]
_REVERSAL = tuple(_parity(_missing(blade)[::-1]) for blade in _BASIS)


def _antiproduct(a: Tensor, b: Tensor) -> Tensor:
    partner, sign = (constant(table, torch.int64, a.device) for table in _TABLE)
    return (sign * a[..., None, :] * b[..., partner]).sum(-1)


def _antireverse(a: Tensor) -> Tensor:
    return a * constant(_REVERSAL, torch.int64, a.device)


def _embed(tensor: Tensor, kind: type[Value]) -> Tensor:
    components = dict(zip(_COMPONENTS[kind], tensor.unbind(-1)))
    zero = torch.zeros_like(tensor[..., 0])
    return torch.stack([components.get(component, zero) for component in range(16)], -1)


def embed(x: Value | Numbers) -> Tensor:
    """A value as a multivector.

    Args:
        x: a Point, Line, Plane or Motor ``(...)``, or points ``(..., 3)``.

    Returns:
        ``(..., 16)``, on the basis of this module.

    Raises:
        ValueError: if the last dimension is not 3.
    """
    value = x if isinstance(x, Value) else Point.from_xyz(x)
    return _embed(value.tensor, type(value))


def antiproduct(a: Numbers, b: Numbers) -> Tensor:
    """The geometric antiproduct a ⟇ b, which for motors is ``a @ b``.

    Args:
        a, b: multivectors ``(..., 16)``.

    Returns:
        Multivectors ``(..., 16)``.

    Raises:
        ValueError: if a shape is wrong, or the shapes do not broadcast.
    """
    return compute(_antiproduct, Arg("a", a, (16,)), Arg("b", b, (16,)))


def antireverse(a: Numbers) -> Tensor:
    """The antireverse, which for a unitized motor is its inverse.

    Args:
        a: multivectors ``(..., 16)``.

    Returns:
        Multivectors ``(..., 16)``.

    Raises:
        ValueError: if the last dimension is not 16.
    """
    return compute(_antireverse, Arg("a", a, (16,)))


@overload
def sandwich(motor: Motor, x: _Kind) -> _Kind: ...
@overload
def sandwich(motor: Motor, x: Numbers) -> Tensor: ...
def sandwich(motor: Motor, x: Value | Numbers) -> Value | Tensor:
    """Q ⟇ x ⟇ Q~. For a unitized motor it is ``motor.apply(x)``.

    Args:
        motor: Q, Motors ``(...)``.
        x: points ``(..., 3)``, or a Point, Line, Plane or Motor ``(...)``.

    Returns:
        The same type as ``x``.

    Raises:
        TypeError: if ``motor`` is not a Motor.
        ValueError: if the shapes do not broadcast.
    """
    kind = type(x) if isinstance(x, Value) else Point

    def formula(q: Tensor, tensor: Tensor) -> Tensor:
        q = _embed(q, Motor)
        moved = embed(kind(tensor) if isinstance(x, Value) else tensor)
        parts = _antiproduct(_antiproduct(q, moved), _antireverse(q)).unbind(-1)
        return torch.stack([parts[component] for component in _COMPONENTS[kind]], -1)

    arg = unwrap("x", x, kind) if isinstance(x, Value) else Arg("x", x, (3,))
    result = compute(formula, unwrap("motor", motor, Motor), arg)
    return kind(result) if isinstance(x, Value) else result[..., :3]
