"""Making and combining motors. Angles and other scalars come without a last dimension."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .eigenvector import leading_eigenvector, scatter
from .transform import split_motor
from .vectors import concat, cross, dot, normalize, reject, renormalize, rescale, spread, unit


def unit_halves(x: Tensor, half: int = 3) -> tuple[Tensor, Tensor]:
    """The halves of lines or motors, with the first normalised and the second orthogonal to it."""
    return _orthogonal_halves(unit(x, half))


def _orthogonal_halves(x: Tensor) -> tuple[Tensor, Tensor]:
    v, m = x.chunk(2, -1)
    return v, reject(m, v)


def unitize_line(line: Tensor) -> Tensor:
    return concat(*unit_halves(line))


def unitize(motor: Tensor, is_near: bool = False) -> Tensor:
    """The rigid motion that any eight numbers stand for. The other formulas expect such a motor."""
    return concat(*_orthogonal_halves(unit_weight(motor, is_near)))


def unit_weight(motor: Tensor, is_near: bool = False) -> Tensor:
    """The motor over its weight. That suffices to move points, planes and directions.

    ``is_near`` says that the weight is 1 apart from a few rounding errors.
    """
    return renormalize(motor, 4, keeps_values=True) if is_near else unit(motor, 4)


def moment_about_origin(v: Tensor, m: Tensor, center: Tensor, scale: Tensor) -> Tensor:
    """The moment about the origin, for a moment ``m`` about ``center`` in units of ``scale``."""
    return torch.addcmul(cross(center, v), scale[..., None], m)


def radians(degrees: Tensor) -> Tensor:
    # Multiples of the motor's period, 720°, are removed exactly, so large angles lose no precision.
    return degrees.fmod(720) * (math.pi / 180)


def rotation(axis: Tensor, angle: Tensor, *frame: Tensor) -> Tensor:
    """R = l sin φ + 𝟙 cos φ for the angle 2φ. ``frame`` is the axis's center and scale."""
    v, m = unit_halves(axis)
    if frame:
        m = moment_about_origin(v, m, *frame)
        v = spread(v, m)
    zero = v.detach()[..., :1] * 0  # NaN for an axis without a direction
    half = torch.add(zero, angle[..., None], alpha=0.5)
    sine = half.sin()
    return concat(sine * v, half.cos(), sine * m, spread(zero, sine))


def pose(quaternion: Tensor, shift: Tensor, *frame: Tensor) -> Tensor:
    """The motor that rotates by an xyzw quaternion of any length, and then translates.

    ``frame`` is the center and the scale in which the translation is given.
    """
    v, vw = unit(quaternion).split_with_sizes((3, 1), -1)
    half = torch.where(vw == vw, shift, 0.0) * 0.5  # a NaN rotation gives the shift no gradient
    m, mw = torch.addcmul(cross(half, v), vw, half), -dot(half, v)
    if frame:
        m = moment_about_origin(v, m, *frame)
        mw = spread(frame[1][..., None] * mw, m)
    return concat(spread(v, m), spread(vw, m), m, mw)


def translation(shift: Tensor) -> Tensor:
    zero = torch.zeros_like(shift[..., :1])
    return concat(zero, zero, zero, zero + 1, shift / 2, zero)


def screw(axis: Tensor, angle: Tensor, distance: Tensor) -> Tensor:
    return compose(translation(distance[..., None] * unit(axis[..., :3])), rotation(axis, angle))


def translation_of(motor: Tensor) -> Tensor:
    """The image of the origin."""
    v, vw, m, mw = split_motor(motor)
    return 2 * (vw * m + cross(v, m) - mw * v)


def compose(a: Tensor, b: Tensor) -> Tensor:
    """The antiproduct of motors: first ``b``, then ``a``."""
    (av, avw, am, amw), (bv, bvw, bm, bmw) = split_motor(a), split_motor(b)
    return concat(
        avw * bv + bvw * av + cross(av, bv),
        avw * bvw - dot(av, bv),
        avw * bm + bmw * av + cross(av, bm) + amw * bv + bvw * am + cross(am, bv),
        avw * bmw - dot(av, bm) + amw * bvw - dot(am, bv),
    )


def unit_product(
    product: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor, is_near: bool = False
) -> Tensor:
    """The product of the unitized motors, which is their unitized product.

    ``product`` is ``compose`` or an equivalent. Without the correction of v · m + vw mw, the loop
    a, b = b, b a⁻¹ b would multiply that term by 2.4 in each step.
    """
    if is_near:
        motor = renormalize(product(a, b), 4)
    else:
        motor = normalize(product(rescale(a, 4), rescale(b, 4)), 4)
    return concat(*_orthogonal_halves(motor))


def inverse(motor: Tensor) -> Tensor:
    """The antireverse, which negates every component except vw and mw."""
    v, vw, m, mw = split_motor(motor)
    return concat(-v, vw, -m, mw)


def roll(shift: int, x: Tensor) -> Tensor:
    """Reorder each quaternion in ``x`` from xyzw to wxyz (shift 1), or back (shift −1)."""
    return concat(*(q.roll(shift, -1) for q in x.split(4, -1)))


def as_quaternion(motor: Tensor, shift: int = 0) -> tuple[Tensor, Tensor]:
    """The quaternion, rolled by ``shift``, and the translation."""
    return roll(shift, motor[..., :4]), translation_of(motor)


def canonical(motor: Tensor) -> Tensor:
    """Q or −Q, whichever has vw > 0. If vw is 0, the first nonzero component of v decides."""
    x, y, z, lead = motor.detach()[..., :4].split(1, -1)
    for component in (x, y, z):
        lead = torch.where(lead == 0, component, lead)
    return motor * lead.sign()


def mean_rotation(scatter: Tensor) -> Tensor:
    """A multiple of the mean quaternion (Markley et al. 2007), from Σ w q qᵀ ``(..., 10)``."""
    return canonical(leading_eigenvector(scatter))


def mix(mean_of: Callable[[Tensor], Tensor], motors: Tensor, weights: Tensor) -> Tensor:
    """The weighted sum of canonical unit motors ``(..., K, 8)``.

    Unitized, it is their blend (Kavan et al. 2008). ``mean_of`` is ``mean_rotation`` or its kernel.
    """
    quaternions = motors.detach()[..., :4]
    # Each motor takes the sign that is nearer to the mean quaternion. Then Q and −Q do not cancel,
    # and the order of the motors does not matter.
    mean = mean_of(scatter(quaternions, weights.detach().abs()))
    weights = weights[..., None]
    signed = torch.where(dot(quaternions, mean[..., None, :]) < 0, -weights, weights)
    return (signed * motors).sum(-2)
