"""Finds the simplest kind of joint that makes nearly the same motions as a learned one."""

import torch
from torch import Tensor

from ..formulas import joints
from ..formulas.exponential import exp
from ..formulas.joints import Kind
from ..formulas.motors import translation_of
from ..formulas.vectors import concat, dot, norm, reject, unit, unit_or


def simplest(
    kind: Kind, numbers: Tensor, travel: Tensor, max_angle: float, max_distance: float
) -> tuple[Kind, Tensor, Tensor]:
    """The kind, the unit twists ``(..., 6)`` and the travels. Lengths are in units of the scale."""
    twist = joints.TWISTS[kind](numbers)
    angular, linear = joints.rates(twist, kind == "screw")

    def never_exceeds(rate: Tensor, limit: float) -> Tensor:
        # At a travel of 1, the rates are the shares of rotation and of sliding in the motion.
        return (travel.abs().clamp_min(1) * rate.abs() > limit).sum_to_size(rate.shape) == 0

    is_slide = never_exceeds(angular, max_angle)
    is_hinge = never_exceeds(linear, max_distance) | (kind == "revolute")
    if kind == "prismatic" or not (is_slide | is_hinge).all():
        return kind, twist, travel

    slide_twist, slide_travel = _as_slide(twist, travel)
    if is_slide.all():
        return "prismatic", slide_twist, slide_travel
    if kind == "revolute":
        return kind, twist, travel
    # A revolute joint can hold a slide too, as a hinge whose axis is at infinity.
    hinge_twist, hinge_travel = _as_hinge(twist, travel)
    twist = torch.where(is_slide[..., None], slide_twist, hinge_twist)
    return "revolute", twist, torch.where(is_slide, slide_travel, hinge_travel)


def _as_slide(twist: Tensor, travel: Tensor) -> tuple[Tensor, Tensor]:
    """The prismatic joint whose direction fits the center's displacements by least squares."""
    w, u = twist.chunk(2, -1)
    shifts = translation_of(exp(travel[..., None] * twist))
    direction = unit_or((travel[..., None] * shifts).sum_to_size(u.shape), unit_or(u, w))
    return concat(torch.zeros_like(direction), direction), dot(shifts, direction)[..., 0]


def _as_hinge(twist: Tensor, travel: Tensor) -> tuple[Tensor, Tensor]:
    """The revolute joint with the same axis and angles, and no translation along the axis."""
    w, u = twist.chunk(2, -1)
    hinge = concat(w, reject(u, unit(w)))
    return unit(hinge), travel * norm(hinge)[..., 0]
