"""Continuous maps from a network's unconstrained outputs to a pose or a hinge.

Constant offsets make the small outputs of an untrained network stand for small motions, which are
far from any singularity.
"""

import torch
from torch import Tensor

from .incidence import line_through
from .matrices import frame_of, quaternion_of
from .motors import pose
from .vectors import identity, unit_or


def motor(numbers: Tensor, center: Tensor, scale: Tensor, offset: Tensor) -> Tensor:
    """From ``(..., 9)``: two columns of the rotation (Zhou et al. 2019), and the center's shift."""
    a, b, shift = numbers.chunk(3, -1)
    shift = shift + offset / scale[..., None]
    x, y, _ = identity(3, numbers).unbind()
    return pose(quaternion_of(frame_of(a + x, b + y), refinements=0), shift, center, scale)


def hinge(numbers: Tensor, center: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The axis and the angle, from ``(..., 8)``: a direction, a point, a cosine and a sine."""
    direction, point, circle = numbers.split_with_sizes((3, 3, 2), -1)
    z, east = identity(3, numbers)[2], identity(2, numbers)[0]
    axis = line_through(center + scale[..., None] * point, unit_or(direction + z, z))
    cosine, sine = unit_or(circle + east, east).unbind(-1)
    return axis, torch.atan2(sine, cosine).expand(axis.shape[:-1]).clone()
