"""Random inputs and comparisons that the test files share."""

import contextlib
import math

import torch
from generators.values import F64, lines, motors, planes, randn, raw

from torchrga import Line, Plane, Point

__all__ = ["F64", "lines", "motors", "planes", "randn", "raw"]  # the tests take them from here too

KINDS = ["xyz", "point", "line", "plane"]
HARD_ANGLES = [0.0, 1e-8, math.pi, 2 * math.pi]


def elements(kind, *shape, dtype=F64):
    """Any numbers at all: weights other than 1, lines that break v · m = 0."""
    size = {"xyz": 3, "point": 4, "line": 6, "plane": 4}[kind]
    return wrap(kind, randn(*shape, size, dtype=dtype))


def wrap(kind, tensor):
    return {"xyz": lambda x: x, "point": Point, "line": Line, "plane": Plane}[kind](tensor)


def close(actual, expected, tolerance=None):
    actual = raw(actual)
    tolerance = tolerance or (1e-11 if actual.dtype == F64 else 2e-5)
    expected = torch.as_tensor(raw(expected), dtype=F64, device=actual.device)
    if not expected.dim():
        expected = expected.expand(actual.shape)
    torch.testing.assert_close(actual.double(), expected, rtol=tolerance, atol=tolerance)


def close_up_to_sign(actual, expected, tolerance=None):
    actual, expected = raw(actual), torch.as_tensor(raw(expected), dtype=F64)
    close(actual, expected * (actual * expected).sum(-1, keepdim=True).sign(), tolerance)


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
