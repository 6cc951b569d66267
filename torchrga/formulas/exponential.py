"""The exponential and the logarithm, which map between twists and motors."""

import math

import torch
from torch import Tensor

from .motors import canonical, compose, inverse, pose, translation_of, unit_halves
from .transform import split_motor
from .vectors import concat, dot, identity, norm, reject, unit, unit_or

# The closed forms divide differences by powers of the angle, so their derivatives lose a digit each
# time that the angle shrinks tenfold. Below this angle, Taylor series replace them.
SERIES_BELOW = 0.5

# The coefficients, in powers of θ², of cos(θ/2), sin(θ/2) / θ and (cos(θ/2) / 2 − sin(θ/2) / θ) /
# θ².
_COSINE = [(-1 / 4) ** k / math.factorial(2 * k) for k in range(7)]
_SINC = [(-1 / 4) ** k / (2 * math.factorial(2 * k + 1)) for k in range(7)]
_BEND = [(-1 / 4) ** k * k / math.factorial(2 * k + 1) for k in range(1, 7)]
# The coefficients, in powers of r², of (r − atan r) / r³.
_ARCTANGENT = [(-1) ** k / (2 * k + 3) for k in range(8)]


def _series(x: Tensor, coefficients: list[float]) -> Tensor:
    if x.dtype == torch.float32:
        coefficients = coefficients[:4]
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def _branches(square: Tensor, limit: float) -> tuple[Tensor, Tensor, Tensor]:
    # Each branch gets a finite input where it is not selected. Otherwise torch.where would pass
    # that branch's NaN into the gradient.
    small = square < limit**2
    return small, torch.where(small, square, 0.0), torch.where(small, 1.0, square)


def half_angle_terms(square: Tensor) -> tuple[Tensor, Tensor]:
    """sin(θ/2) / θ and cos(θ/2), from θ². For a twist without pitch, ``exp`` needs no more."""
    small, near, far = _branches(square, SERIES_BELOW)
    angle = far.sqrt()
    half = angle / 2
    sinc = torch.where(small, _series(near, _SINC), half.sin() / angle)
    return sinc, torch.where(small, _series(near, _COSINE), half.cos())


def exp(twist: Tensor) -> Tensor:
    """The motor that twists ``(..., 6)`` reach in unit time."""
    w, u = twist.chunk(2, -1)
    small, near, far = _branches(dot(w, w), SERIES_BELOW)
    angle = far.sqrt()
    half = angle / 2
    cosine = torch.where(small, _series(near, _COSINE), half.cos())
    sinc = half.sin() / angle
    bend = torch.where(small, _series(near, _BEND), (cosine / 2 - sinc) / far)
    sinc = torch.where(small, cosine / 2 - near * bend, sinc)
    pitch = dot(w, u)
    return concat(sinc * w, cosine, torch.addcmul(sinc * u, bend * pitch, w), sinc * pitch * -0.5)


def log(motor: Tensor) -> Tensor:
    """The twist of least angle whose exponential is the unitized motor."""
    halves = unit_halves(canonical(motor), 4)
    (v, vw), (m, mw) = (half.split_with_sizes((3, 1), -1) for half in halves)
    # r = tan(θ/4) is at most 1, so its arctangent is well conditioned up to θ = π.
    h = 1 / (1 + vw)
    square = dot(v, v) * h * h
    small, near, far = _branches(square, math.tan(SERIES_BELOW / 4))
    r = far.sqrt()
    rest = torch.where(small, _series(near, _ARCTANGENT), (1 - r.atan() / r) / far)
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
    v, cosine, m, mw = split_motor(unit(canonical(motor), 4))
    sine = norm(v)
    still = sine == 0
    direction = unit_or(torch.where(still, m, v), identity(3, v)[2])
    moment = torch.where(still, 0.0, reject(m, direction) / torch.where(still, 1.0, sine))
    distance = 2 * (cosine * dot(m, direction) - sine * mw)
    return concat(direction, moment), 2 * torch.atan2(sine, cosine)[..., 0], distance[..., 0]
