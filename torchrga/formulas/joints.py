"""Maps six unconstrained numbers ``(..., 6)`` to a joint's twist, motor and axis.

A twist is normalised over all six numbers. A prismatic joint, whose axis is at infinity, is then no
singularity among the revolute joints, and gradient descent can pass through it.
"""

from typing import Literal

import torch
from torch import Tensor

from .exponential import exp, half_angle_terms
from .motors import moment_about_origin
from .transform import split_motor
from .vectors import concat, dot, identity, norm, reject, spread, unit

Kind = Literal["revolute", "prismatic", "screw"]


def _direction(x: Tensor) -> Tensor:
    """``unit(x)``. Zero becomes the first basis vector, and still gets a gradient."""
    size = x.detach().abs().amax(-1, keepdim=True)
    is_zero = size == 0
    x = x / torch.where(is_zero, 1.0, size) + torch.where(is_zero, identity(x.shape[-1], x)[0], 0.0)
    return x / dot(x, x).sqrt()


def revolute(numbers: Tensor) -> Tensor:
    """The nearest unit twist whose angular and linear parts are orthogonal.

    The sum and the difference of two unit vectors are orthogonal, which gives both parts.
    """
    v, m = numbers.chunk(2, -1)
    a, b = _direction(v + m), _direction(v - m)
    return concat(a + b, a - b) * 0.5


def prismatic(numbers: Tensor) -> Tensor:
    m = _direction(numbers[..., 3:])
    return concat(torch.zeros_like(m), m)


def screw(numbers: Tensor) -> Tensor:
    return _direction(numbers)


TWISTS = {"revolute": revolute, "prismatic": prismatic, "screw": screw}


def motor(kind: str, numbers: Tensor, travel: Tensor, center: Tensor, scale: Tensor) -> Tensor:
    """exp(travel · twist), for a twist about ``center`` in units of ``scale``."""
    twist, travel = TWISTS[kind](numbers), travel[..., None]
    if kind == "screw":
        v, vw, m, mw = split_motor(exp(travel * twist))
    else:
        w, u = twist.chunk(2, -1)
        sinc, vw = half_angle_terms(travel * travel * dot(w, w))
        stretch = sinc * travel
        v, m, mw = stretch * w, stretch * u, torch.zeros_like(vw)
    m = moment_about_origin(v, m, center, scale)
    return concat(spread(v, m), spread(vw, m), m, spread(scale[..., None] * mw, m))


def axis(twist: Tensor) -> Tensor:
    """The unitized axis of a twist. For a pure translation, the axis passes through the origin."""
    w, u = twist.chunk(2, -1)
    rate = norm(w)
    slides = rate == 0
    direction = unit(torch.where(slides, u, w))
    moment = reject(u, direction) / torch.where(slides, 1.0, rate)
    return concat(direction, torch.where(slides, 0.0, moment))


def rates(twist: Tensor, pitched: bool) -> tuple[Tensor, Tensor]:
    """The angle, and the distance along the axis, for each unit of travel."""
    w, u = twist.chunk(2, -1)
    angular = norm(w)
    linear = dot(u, axis(twist)[..., :3])
    if not pitched:  # w · u is then 0 apart from rounding
        linear = torch.where(angular == 0, linear, 0.0)
    return angular[..., 0], linear[..., 0]
