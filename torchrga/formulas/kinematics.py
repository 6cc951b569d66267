"""One joint of a chain, whose axis is given about a center in units of a scale."""

from torch import Tensor

from .motors import moment_about_origin, rotation, translation, unit_halves
from .transform import transform_line
from .vectors import concat, cross, spread, unit


def turn_or_slide(axis: Tensor, q: Tensor, slides: Tensor, center: Tensor, scale: Tensor) -> Tensor:
    """The motor of a joint. ``slides`` is 1 where it is prismatic, and else 0."""
    shift = translation(q[..., None] * unit(axis[..., :3]))
    rotor, slides = rotation(axis, q, center, scale), slides[..., None]
    return (1 - slides) * rotor + slides * shift


def jacobian_column(
    motor: Tensor, axis: Tensor, tip: Tensor, gains: Tensor, center: Tensor, scale: Tensor
) -> Tensor:
    """The angular velocity and the velocity of ``tip``, ``(..., 6)``, for a joint's unit rate.

    ``motor`` is the joint's pose in the world. ``gains`` is (1, 0) for a revolute joint, (0, 1) for
    a prismatic joint, and (0, 0) for a joint that does not move the tip.
    """
    v, m = unit_halves(axis)
    m = moment_about_origin(v, m, center, scale)
    v, m = transform_line(motor, concat(spread(v, m), m)).chunk(2, -1)
    rotates, slides = gains.chunk(2, -1)
    velocity = rotates * (cross(v, tip) + m) + slides * v
    return concat(spread(rotates * v, velocity), velocity)
