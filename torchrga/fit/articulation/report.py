"""Turns a fitted joint into a JointFit in the user's coordinates."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...elements import Line
from ...formulas.incidence import line_through
from ...formulas.vectors import cross, dot, identity, root
from ...kernel import dispatch, operations
from ...motor import Motor
from ..causes import Cause, Causes
from ..results import JointFit, JointKind
from ..solver import motors
from ..solver.covariance import SEVERAL_TIMES
from ..solver.driver import Solution
from ..solver.inputs import Output
from .model import KINDS, PITCH, frame, whole_turns
from .problem import JointProblem


class Scale(NamedTuple):
    """The fit's coordinates are about ``center``, in units of ``size``."""

    center: Tensor
    size: Tensor
    dtype: torch.dtype


class Found(NamedTuple):
    """A joint in the fit's coordinates."""

    kind: JointKind
    frame: Tensor  # (8,), which takes z to the axis, and the origin to the pivot
    pitch: Tensor  # ()
    travel: Tensor  # (T,), from the first frame; 0 for kinds without a single travel
    motion: Tensor  # (T, 8), from the first frame, in the joint's frame
    middle: Tensor  # the centre of the moving part in the first frame
    covariance: Tensor  # (6, 6), of a twist of the joint, in the user's coordinates
    costs: dict[JointKind, Tensor]
    part: Tensor
    causes: Causes


def of_a_recording(
    solution: Solution[JointProblem],
    of_the_base: Tensor,
    mean_errors: dict[JointKind, float],
    labels: Tensor,
    causes: Causes,
    dtype: torch.dtype,
) -> JointFit:
    """``of_the_base`` is the covariance of the base's first pose, in the user's coordinates."""
    problem, state = solution.problem, solution.state
    model, center, size = problem.least_squares, problem.center[0], problem.size[0]
    kind, counts, coordinates = model.kind, model.counts()[0], model.coordinates(state)
    has_data = counts >= (counts.max().clamp(1, 3) if model.freedoms > 1 else 1)
    first = int(has_data.byte().argmax())
    travel = coordinates[..., 0] if model.freedoms == 1 else 0 * counts[None]
    if kind == "revolute":
        travel = travel - whole_turns(travel.detach(), has_data[None])
    joint = motors.make(state[0, :4], frame(state)[1][0])
    motions = model.motions(state, coordinates)[0]
    shape = model.mean(model.taken_back(model.local(state), state, coordinates))[0, 0, :, 0]
    middle = shape[(model.weights[0, 0] > 0).any(1)].mean(0)

    # A step tilts the joint about its own x and y, and shifts it along its own axes.
    steps = (
        identity(6, state)[[0, 1, 3, 4, 5, 2]] * (torch.arange(6, device=state.device) < 5)[:, None]
    )
    steps = steps[KINDS[kind].parameters]
    covariance = steps.mT @ solution.verdict.covariance[0] @ steps
    covariance = motors.unscaled_covariance(state[0, :8], covariance, center, size) + of_the_base
    costs = {name: x / size.detach() ** 2 for name, x in mean_errors.items()}
    found = Found(
        kind=kind,
        frame=joint,
        pitch=state[0, PITCH],
        travel=travel[0] - travel[0, first],
        motion=motors.compose(motions, motors.inverse(motions[first])),
        middle=motors.apply(motors.compose(joint, motions[first]), middle),
        covariance=covariance,
        costs=costs | {kind: problem.costs(state)[0][0]},
        part=labels,
        causes=causes,
    )
    return joint_fit(found, Scale(center, size, dtype), has_data)


def joint_fit(found: Found, scale: Scale, has_data: Tensor) -> JointFit:
    """``has_data`` has the shape that the angles get: ``(T,)``, or ``()``."""
    kind, travel = found.kind, found.travel
    nothing = torch.full_like(found.middle, math.nan)
    direction, center = motors.matrix(found.frame)[:3, 2:].unbind(1)
    motions = motors.compose(motors.compose(found.frame, found.motion), motors.inverse(found.frame))
    if len(KINDS[kind].basis) == 1:
        # The direction is chosen so that the largest travel is positive.
        farthest = (travel * has_data).abs().argmax()
        sign = torch.where(travel[farthest] < 0, -1.0, 1.0)
        travel, direction = sign * travel + 0.0, sign * direction  # adding 0 turns −0 into 0
        center = center + direction * dot(direction, found.middle - center)
        angle, distance = travel, found.pitch * travel + 0.0
        if kind == "prismatic":
            center, angle, distance = found.middle, torch.zeros_like(travel), travel
    else:
        direction, center = nothing, center if kind == "ball" else nothing
        _, angle, distance = Motor(motions).as_screw()
        angle = angle - angle[has_data.byte().argmax()]  # makes the first angle exactly 0
        distance = distance if kind == "free" else torch.zeros_like(distance)

    center = scale.center + scale.size * center

    def std(jacobian: Tensor) -> Tensor:
        return ((jacobian.detach() @ found.covariance) * jacobian.detach()).sum().abs().sqrt()

    # A twist (ω, v) moves the direction by ω × d, and the centre by ω × c + v.
    whole = identity(6, center)
    tilts = cross(whole[:, :3], direction)
    shifts = cross(whole[:, :3], center) + whole[:, 3:]
    if kind != "ball":
        shifts = shifts - direction * dot(shifts, direction)

    def series(x: Tensor) -> Tensor:
        x = x.masked_fill(~has_data.view(-1, *[1] * (x.dim() - 1)), math.nan)
        return x.view(has_data.shape + x.shape[1:]).to(scale.dtype)

    shift = scale.center - dispatch.run(operations.DIRECTION, motions, scale.center)
    motions = motors.make(motions[:, :4], shift + scale.size * motors.translation(motions))
    by_kind = {name: (scale.size * root(x)).to(scale.dtype) for name, x in found.costs.items()}
    # Drift and the base's errors widen the covariance beyond what the driver has judged.
    direction_std, causes = std(tilts.mT), dict(found.causes)
    causes[Cause.DEGENERATE] = causes.get(Cause.DEGENERATE, False) | (
        SEVERAL_TIMES * direction_std.detach() > 1
    )
    return JointFit(
        kind=kind,
        part=found.part,
        axis=Line(line_through(center, direction).to(scale.dtype)),
        center=center.to(scale.dtype),
        angle=series(angle),
        distance=series(scale.size * distance),
        motor=Motor(series(motions)),
        rms=by_kind[kind],
        rms_by_kind={name: rms.detach() for name, rms in by_kind.items()},
        direction_std=direction_std.to(scale.dtype),
        position_std=std(shifts.mT).to(scale.dtype),
        **Output((), scale.dtype).verdict({cause: x[None] for cause, x in causes.items()}),
    )
