"""Brings a fitted joint back to the user's terms."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...elements import Line
from ...formulas.incidence import line_through
from ...formulas.vectors import cross, dot, identity, root
from ...kernel import dispatch, operations
from ...motor import Motor
from ..core import poses
from ..results import JointFit, JointKind
from .mechanism import OF_A_FRAME, OF_THE_JOINT, State


class Scale(NamedTuple):
    """The fit's coordinates are about ``center``, in units of ``size``."""

    center: Tensor
    size: Tensor
    dtype: torch.dtype


class Found(NamedTuple):
    kind: JointKind
    state: State  # with its motions, and the first frame at rest
    middle: Tensor  # of the moving part, in the first frame
    covariance: Tensor  # (6, 6), of a twist of the joint in the fit's coordinates
    costs: dict[JointKind, Tensor]
    part: Tensor
    determined: Tensor


def twist_covariance(kind: JointKind, frame: Tensor, of_a_step: Tensor) -> Tensor:
    twists = dispatch.run(operations.LINE, frame.detach(), identity(6, frame)[OF_THE_JOINT[kind]])
    return twists.mT @ of_a_step[: len(twists), : len(twists)] @ twists


def joint_fit(found: Found, scale: Scale, has_data: Tensor) -> JointFit:
    """``has_data`` has the shape that the angles get: ``(T,)``, or ``()``."""
    kind, (frame, pitch, motion, travel) = found.kind, found.state
    nothing = torch.full_like(found.middle, math.nan)
    direction, center = poses.matrix(frame)[:3, 2:].unbind(1)
    motors = poses.compose(poses.compose(frame, motion), poses.inverse(frame))
    if len(OF_A_FRAME[kind]) == 1:
        # The direction is chosen so that the largest travel is positive.
        farthest = (travel[:, 0] * has_data).abs().argmax()
        sign = torch.where(travel[farthest] < 0, -1.0, 1.0)
        travel, direction = sign * travel[:, 0] + 0.0, sign * direction
        center = center + direction * dot(direction, found.middle - center)
        angle, distance = travel, pitch * travel + 0.0
        if kind == "prismatic":
            center, angle, distance = found.middle, torch.zeros_like(travel), travel
    else:
        direction, center = nothing, center if kind == "ball" else nothing
        _, angle, distance = Motor(motors).as_screw()
        angle = angle - angle[has_data.byte().argmax()]  # the first is 0, and not its rounding
        distance = distance if kind == "free" else torch.zeros_like(distance)

    def std(slopes: Tensor) -> Tensor:
        return ((slopes.detach() @ found.covariance) * slopes.detach()).sum().abs().sqrt()

    # A twist (ω, v) moves the direction by ω × d, and the centre by ω × c + v.
    whole = identity(6, frame)
    tilts = cross(whole[:, :3], direction)
    shifts = cross(whole[:, :3], center) + whole[:, 3:]
    if kind != "ball":
        shifts = shifts - direction * dot(shifts, direction)

    def series(x: Tensor) -> Tensor:
        x = x.masked_fill(~has_data.view(-1, *[1] * (x.dim() - 1)), math.nan)
        return x.view(has_data.shape + x.shape[1:]).to(scale.dtype)

    center = scale.center + scale.size * center
    shift = scale.center - dispatch.run(operations.DIRECTION, motors, scale.center)
    motors = poses.make(motors[:, :4], shift + scale.size * poses.translation(motors))
    by_kind = {name: (scale.size * root(x)).to(scale.dtype) for name, x in found.costs.items()}
    return JointFit(
        kind=kind,
        part=found.part,
        axis=Line(line_through(center, direction).to(scale.dtype)),
        center=center.to(scale.dtype),
        angle=series(angle),
        distance=series(scale.size * distance),
        motor=Motor(series(motors)),
        rms=by_kind[kind],
        rms_by_kind={name: rms.detach() for name, rms in by_kind.items()},
        direction_std=std(tilts.mT).to(scale.dtype),
        position_std=(scale.size * std(shifts.mT)).to(scale.dtype),
        determined=found.determined,
    )
