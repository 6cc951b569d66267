"""The exponential and the logarithm, which map between twists and motors."""

import math
from itertools import zip_longest

import torch
from torch import Tensor

from .motors import canonical, compose, inverse, pose, translation_of
from .transform import split_motor
from .vectors import concat, dot, identity, norm, reject, unit_or

# The closed forms divide differences by powers of the angle, so their derivatives lose a digit each
# time that the angle shrinks tenfold. Below this angle, Taylor series replace them.
SERIES_BELOW = 0.5

# The coefficients, in powers of θ², of cos(θ/2), sin(θ/2) / θ and (cos(θ/2) / 2 − sin(θ/2) / θ) /
# θ².
_COSINE = [(-1 / 4) ** k / math.factorial(2 * k) for k in range(7)]
_SINC = [(-1 / 4) ** k / (2 * math.factorial(2 * k + 1)) for k in range(7)]
_BEND = [(-1 / 4) ** k * k / math.factorial(2 * k + 1) for k in range(1, 7)]


def _arctangent_fraction(depth: int) -> tuple[list[float], list[float]]:
    """The coefficients of two polynomials in s = r², whose ratio is (r − atan r) / r³.

    By Gauss's continued fraction, that ratio is 1 / (s + 3 + 4s / (5 + 9s / (7 + …))). For r ≤ 1,
    each level gains a factor of 5.8. All coefficients are positive, so nothing cancels.
    """
    top, bottom = [2 * depth + 1], [1]
    for k in range(depth, 1, -1):
        pairs = zip_longest(top, [0, *bottom], fillvalue=0)
        top, bottom = [(2 * k - 1) * a + k * k * b for a, b in pairs], top
    top = [a + b for a, b in zip_longest(top, [0, *bottom], fillvalue=0)]
    return [a / top[0] for a in bottom], [a / top[0] for a in top]


# At these depths, the value and its first two derivatives are exact to rounding.
_ARCTANGENT = {torch.float32: _arctangent_fraction(12), torch.float64: _arctangent_fraction(24)}


def _polynomial(x: Tensor, coefficients: list[float]) -> Tensor:
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def _series(x: Tensor, coefficients: list[float]) -> Tensor:
    return _polynomial(x, coefficients[:4] if x.dtype == torch.float32 else coefficients)


def _branches(square: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    # Each branch gets a finite input where it is not selected. Otherwise torch.where would pass
    # that branch's NaN into the gradient.
    small = square < SERIES_BELOW**2
    return small, torch.where(small, square, 0.0), torch.where(small, 1.0, square)


def half_angle_terms(square: Tensor) -> tuple[Tensor, Tensor]:
    """sin(θ/2) / θ and cos(θ/2), from θ². For a twist without pitch, ``exp`` needs no more."""
    small, near, far = _branches(square)
    angle = far.sqrt()
    half = angle / 2
    sinc = torch.where(small, _series(near, _SINC), half.sin() / angle)
    return sinc, torch.where(small, _series(near, _COSINE), half.cos())


def exp(twist: Tensor) -> Tensor:
    """The motor that twists ``(..., 6)`` reach in unit time."""
    w, u = twist.chunk(2, -1)
    small, near, far = _branches(dot(w, w))
    angle = far.sqrt()
    half = angle / 2
    cosine = torch.where(small, _series(near, _COSINE), half.cos())
    sinc = half.sin() / angle
    bend = torch.where(small, _series(near, _BEND), (cosine / 2 - sinc) / angle / angle)
    sinc = torch.where(small, cosine / 2 - near * bend, sinc)
    pitch = dot(w, u)
    return concat(sinc * w, cosine, torch.addcmul(sinc * u, bend * pitch, w), sinc * pitch * -0.5)


def log(motor: Tensor) -> Tensor:
    """The twist of least angle whose exponential is the motor or its negative."""
    v, vw, m, mw = split_motor(canonical(motor))
    # r = tan(θ/4) is at most 1, so its arctangent is well conditioned up to θ = π.
    h = 1 / (1 + vw)
    square = dot(v, v) * h * h
    top, bottom = _ARCTANGENT[square.dtype]
    rest = _polynomial(square, top) * _polynomial(square, bottom).reciprocal()
    stretch = 4 * h * (1 - square * rest)  # θ / sin(θ/2)
    slide = mw * h * h * (-2 - 4 * h * vw * rest)
    return concat(stretch * v, torch.addcmul(stretch * m, slide, v))


def from_rotvec(v: Tensor, shift: Tensor | None = None) -> Tensor:
    """The motor that rotates by the rotation vectors ``(..., 3)``, and then translates."""
    sinc, cosine = half_angle_terms(dot(v, v))
    quaternion = concat(sinc * v, cosine)
    if shift is None:
        return concat(quaternion, torch.zeros_like(quaternion))
    return pose(quaternion, shift)


def as_rotvec(motor: Tensor) -> Tensor:
    return log(motor)[..., :3].clone()


def interpolate(a: Tensor, b: Tensor, t: Tensor) -> Tensor:
    return compose(a, exp(t[..., None] * log(compose(inverse(a), b))))


def interpolate_straight(a: Tensor, b: Tensor, t: Tensor) -> Tensor:
    """Slerp for the rotation (Shoemake 1985), and a straight line for the translation."""
    t = t[..., None]
    quaternion = compose(a, from_rotvec(t * as_rotvec(compose(inverse(a), b))))[..., :4]
    return pose(quaternion, (1 - t) * translation_of(a) + t * translation_of(b))


def as_screw(motor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The axis, angle and distance. If the angle is 0, the axis passes through the origin."""
    v, cosine, m, mw = split_motor(canonical(motor))
    sine = norm(v)
    still = sine == 0
    direction = unit_or(torch.where(still, m, v), identity(3, v)[2])
    moment = torch.where(still, 0.0, reject(m, direction) / torch.where(still, 1.0, sine))
    distance = 2 * (cosine * dot(m, direction) - sine * mw)
    return concat(direction, moment), 2 * torch.atan2(sine, cosine)[..., 0], distance[..., 0]
