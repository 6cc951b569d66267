"""Turns a fitted joint into an AxisFit or a JointFit, in the user's coordinates."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...elements import Line, Plane, Point
from ...formulas.incidence import homogeneous, line_through
from ...formulas.vectors import cross, dot, identity, root
from ...kernel import dispatch, operations
from ...motor import Motor
from .. import spatial, tensors
from ..read import Output
from ..results import AxisFit, Cause, Causes, JointFit, JointKind
from .estimate import Joint
from .model import BALL, FREE, PITCH, PRISMATIC, REVOLUTE, Kind, joint_axes, whole_turns
from .select import Pair
from .tracks import Tracks

_MOST_DIRECTION_STD = 1 / 2.7  # in radians. A direction that is less certain is not determined.


class Found(NamedTuple):
    """A joint in the fit's coordinates."""

    kind: Kind
    direction: Tensor  # (3,)
    pivot: Tensor  # (3,)
    pitch: Tensor  # ()
    travel: Tensor  # (T,), from the first frame; 0 for kinds without a single travel
    motions: Tensor  # (T, 8), from the first frame
    middle: Tensor  # the centre of the moving part in the first frame
    covariance: Tensor  # (6, 6), of a twist of the joint, in the user's coordinates
    costs: dict[JointKind, Tensor]
    part: Tensor
    causes: Causes


def axis_result(
    tracks: Tracks, joint: Joint, causes: Causes, is_value: bool, output: Output
) -> AxisFit[Point | Line | Plane | Motor | Tensor]:
    (axis, angles, reference), size = _axis_and_shape(tracks, joint), joint.model.size
    inliers = tracks.layout.unpack(joint.inliers)
    if tracks.element is Motor:
        reference, inliers = reference[:, 0], inliers[..., 0]
    if is_value and tracks.element is Point:
        reference = homogeneous(reference)
    reference = output(reference)
    # A tilt ω moves the pivot c along the axis, by ω × c.
    tilt, shift = joint.verdict.covariance[:, :2, :2], joint.verdict.covariance[:, 2:, 2:]
    across = joint.state.detach()[:, [9, 8]] * size.new_tensor([1, -1])
    along = (across[:, None] @ tilt @ across[..., None])[:, 0, 0]
    of_positions, of_directions = joint.model.costs(joint.state)
    return AxisFit(
        axis=Line(output(axis)),
        angle=output(angles),
        reference=tracks.element(reference) if is_value else reference,
        rms=output(size * root(of_positions + of_directions)),
        inliers=output(inliers),
        direction_std=output(root(tensors.trace(tilt))),
        position_std=output(size.detach() * root(tensors.trace(shift) + along)),
        **output.flags(causes),
    )


def _axis_and_shape(tracks: Tracks, joint: Joint) -> tuple[Tensor, Tensor, Tensor]:
    """The axis, the angles and the reference shape, in the user's coordinates."""
    model, state, size = joint.model, joint.state, joint.model.size[:, None]
    has_data, angles = model.counts() > 0, model.coordinates(state)
    axes, pivot = joint_axes(state)
    angles = angles - tensors.take(angles, has_data.byte().argmax(1, keepdim=True))
    shape = model.mean(model.taken_back(model.local(state), state, angles))[:, :, :, 0]
    angles, direction = angles[..., 0], axes[..., 2]
    if model.known is None:
        angles = angles - whole_turns(angles.detach(), has_data)
        angles, direction = _forwards(angles, direction, has_data)
    pivot = joint.model.center + size * pivot

    is_unseen = ~(model.weights > 0).any(3)[:, 0, :, None]
    vectors = (shape @ axes.mT[:, None]).transpose(1, 2).masked_fill(is_unseen[..., None], 1)
    reference = tracks.rebuild(
        pivot[:, None] + size[..., None] * vectors[:, :, 0], vectors[:, :, 1:]
    )
    return (
        line_through(pivot, direction),
        angles.masked_fill(~has_data, torch.nan),
        reference.masked_fill(is_unseen, torch.nan),
    )


def _forwards(travel: Tensor, direction: Tensor, has_data: Tensor) -> tuple[Tensor, Tensor]:
    """Both negated, where that makes the largest travel ``(..., T)`` positive."""
    farthest = (travel.detach() * has_data).abs().argmax(-1, keepdim=True)
    sign = torch.where(travel.gather(-1, farthest) < 0, -1.0, 1.0)
    return sign * travel + 0.0, sign * direction  # adding 0 turns −0 into 0


def recording_result(
    pair: Pair, joint: Joint, labels: Tensor, causes: Causes, output: Output
) -> JointFit:
    model, state = joint.model, joint.state
    center, size = joint.model.center[0], joint.model.size[0]
    kind, counts, coordinates = model.kind, model.counts()[0], model.coordinates(state)
    has_data = counts >= (counts.max().clamp(1, 3) if model.freedoms > 1 else 1)
    first = int(has_data.byte().argmax())
    travel = coordinates[..., 0] if model.freedoms == 1 else 0 * counts[None]
    if kind is REVOLUTE:
        travel = travel - whole_turns(travel.detach(), has_data[None])
    axes, pivot = joint_axes(state[0])
    motions = spatial.compose(
        spatial.motor(state[0, :4], pivot), model.motions(state, coordinates)[0]
    )
    shape = model.mean(model.back(state))[0, 0, :, 0]
    middle = shape[(model.weights[0, 0] > 0).any(1)].mean(0)

    # A step tilts the joint about its own x and y, and shifts it along its own axes.
    steps = torch.nn.functional.pad(identity(6, state)[[0, 1, 3, 4, 5]], (0, 0, 0, 1))  # no pitch
    steps = steps[kind.parameters]
    covariance = steps.mT @ joint.verdict.covariance[0] @ steps
    covariance = spatial.unscaled_covariance(state[0, :8], covariance, center, size)
    costs = {k.name: x / size.detach() ** 2 for k, x in pair.comparison.mean_errors.items()}
    found = Found(
        kind=kind,
        direction=axes[:, 2],
        pivot=pivot,
        pitch=state[0, PITCH],
        travel=travel[0] - travel[0, first],
        motions=spatial.compose(motions, spatial.reverse(motions[first])),
        middle=spatial.apply(motions[first], middle),
        covariance=covariance + pair.base_covariance,
        costs=costs | {kind.name: model.costs(state)[0][0]},
        part=labels,
        causes=causes,
    )
    return joint_result(found, center, size, has_data, output)


def joint_result(
    found: Found, origin: Tensor, size: Tensor, has_data: Tensor, output: Output
) -> JointFit:
    """The fit's coordinates are about ``origin``, in units of ``size``.

    ``has_data`` has the shape that the angles get: ``(T,)``, or ``()``.
    """
    kind, direction, center, _, travel, motions, *_ = found
    nothing = torch.full_like(found.middle, math.nan)
    if len(kind.basis) == 1:
        travel, direction = _forwards(travel, direction, has_data)
        center = center + direction * dot(direction, found.middle - center)
        angle, distance = travel, found.pitch * travel + 0.0
        if kind is PRISMATIC:
            center, angle, distance = found.middle, torch.zeros_like(travel), travel
    else:
        direction, center = nothing, center if kind is BALL else nothing
        _, angle, distance = Motor(motions).as_screw()
        angle = angle - angle[has_data.byte().argmax()]  # makes the first angle exactly 0
        distance = distance if kind is FREE else torch.zeros_like(distance)

    center = origin + size * center

    def std(jacobian: Tensor) -> Tensor:
        return ((jacobian.detach() @ found.covariance) * jacobian.detach()).sum().abs().sqrt()

    # A twist (ω, v) moves the direction by ω × d, and the centre by ω × c + v.
    whole = identity(6, center)
    tilts = cross(whole[:, :3], direction)
    shifts = cross(whole[:, :3], center) + whole[:, 3:]
    if kind is not BALL:
        shifts = shifts - direction * dot(shifts, direction)

    def series(x: Tensor) -> Tensor:
        x = x.masked_fill(~has_data.view(-1, *[1] * (x.dim() - 1)), math.nan)
        return output.cast(x.view(has_data.shape + x.shape[1:]))

    shift = origin - dispatch.run(operations.DIRECTION, motions, origin)
    motions = spatial.motor(motions[:, :4], shift + size * spatial.translation(motions))
    by_kind = {name: output.cast(size * root(x)) for name, x in found.costs.items()}
    # Drift and the base's errors widen the covariance beyond what the fit itself has judged.
    direction_std, causes = std(tilts.mT), dict(found.causes)
    is_vague = direction_std > _MOST_DIRECTION_STD
    if kind is BALL:  # its centre's error is taken as an angle, seen from the moving part
        reach = (center - origin - size * found.middle).norm().maximum(size)
        is_vague = std(shifts.mT) > _MOST_DIRECTION_STD * reach
    causes[Cause.DEGENERATE] = causes.get(Cause.DEGENERATE, False) | is_vague
    return JointFit(
        kind=kind.name,
        part=output.cast(found.part),
        axis=Line(output.cast(line_through(center, direction))),
        center=output.cast(center),
        angle=series(angle),
        distance=series(size * distance),
        motor=Motor(series(motions)),
        rms=by_kind[kind.name],
        rms_by_kind={name: rms.detach() for name, rms in by_kind.items()},
        direction_std=output.cast(direction_std),
        position_std=output.cast(std(shifts.mT)),
        **output.flags(causes),
    )
