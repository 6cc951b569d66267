"""exp, log and their derivatives to 60 digits, by mpmath and from the definition."""

import functools
import math

import mpmath
import torch

from torchrga.formulas.exponential import SERIES_BELOW

ANGLES = [0, 1e-12, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 1, 2, 3, math.pi - 1e-3, math.pi - 1e-6]
ANGLES += [SERIES_BELOW * (1 + side) for side in (-1e-2, -1e-6, -1e-14, 0, 1e-14, 1e-6, 1e-2)]
ANGLES += [math.pi]


def twists(angle, count=3):
    """Twists with that angle, and a linear part of length 1."""
    halves = torch.nn.functional.normalize(torch.randn(count, 2, 3, dtype=torch.float64), dim=-1)
    return (halves * torch.tensor([[angle], [1]], dtype=torch.float64)).flatten(1)


def _product(a, b):
    """Hamilton's, in the order xyzw."""
    (x, y, z, w), (p, q, r, s) = a, b
    return [
        w * p + x * s + y * r - z * q,
        w * q + y * s + z * p - x * r,
        w * r + z * s + x * q - y * p,
        w * s - x * p - y * q - z * r,
    ]


def exp(twist):
    """The power series of the dual quaternion twist / 2."""
    w, u = [*twist[:3], 0], [*twist[3:], 0]
    real, dual, total = [0, 0, 0, mpmath.mpf(1)], [0] * 4, [0] * 8
    for n in range(1, 60):
        total = [a + b for a, b in zip(total, real + dual)]
        dual = [(a + b) / (2 * n) for a, b in zip(_product(real, u), _product(dual, w))]
        real = [a / (2 * n) for a in _product(real, w)]
    return total


def log(motor):
    """That of the unitized motor, from its quaternion and its translation."""
    length = mpmath.norm(motor[:4]) * mpmath.sign(motor[3])  # the short way round
    q, d = [x / length for x in motor[:4]], [x / length for x in motor[4:]]
    t = [2 * x for x in _product(d, [-q[0], -q[1], -q[2], q[3]])[:3]]
    sine = mpmath.norm(q[:3])
    if not sine:
        return [0, 0, 0, *t]
    half = mpmath.atan2(sine, q[3])
    w = [2 * half * x / sine for x in q[:3]]
    once = _product([*w, 0], [*t, 0])[:3]
    twice = _product([*w, 0], [*once, 0])[:3]
    bend = (1 - half * mpmath.cot(half)) / (2 * half) ** 2
    return w + [a - b / 2 + bend * c for a, b, c in zip(t, once, twice)]


@functools.cache
def evaluate(function, numbers):
    """The value and the Jacobian at exactly these numbers, rounded to float64."""
    with mpmath.workdps(90):
        at, step = [mpmath.mpf(number) for number in numbers], mpmath.mpf(10) ** -25
        value = function(at)
        moved = [function([a + step * (i == j) for j, a in enumerate(at)]) for i in range(len(at))]
        columns = [[float((a - b) / step) for a, b in zip(row, value)] for row in moved]
    value = torch.tensor([*map(float, value)], dtype=torch.float64)
    return value, torch.tensor(columns, dtype=torch.float64).mT


def errors(ours, function, x):
    """The largest error of ``ours`` at ``x``, in its value and in its first derivatives."""
    found = ours(x), torch.autograd.functional.jacobian(ours, x)
    expected = evaluate(function, tuple(x.tolist()))
    return [(a - b).abs().max().item() for a, b in zip(found, expected)]
