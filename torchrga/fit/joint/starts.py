"""Algebraic first states for each kind of joint, from a part's markers in the base's frame."""

import torch
from torch import Tensor

from ...formulas.vectors import concat, cross, dot, identity, perpendicular, reject
from ...kernel import dispatch, operations
from ...motor import Motor
from ..core import batches, poses
from ..core.tolerances import SINGULAR, TINY
from ..results import AxisFit
from ..revolute.fit import whole_turns
from .bodies import Bodies, Recording, mean
from .mechanism import State

_ALTERNATIONS = 4  # between the frames' values and the markers'. Without gaps, one is exact.


def fixed(part: Recording) -> State:
    still = Motor.identity(dtype=part.points.dtype, device=part.points.device).tensor
    count = len(part.points)
    return State(still, still.new_zeros(1), still.expand(count, 8), still.new_zeros(count, 1))


def prismatic(part: Recording) -> State:
    direction = _principal_axes(_deviations(part), part.weights)[2]
    travel = _by_frame(part.points @ direction, part.weights)
    return fixed(part)._replace(frame=frame_on(0 * direction, direction), travel=travel[:, None])


def revolute(part: Recording, hinge: AxisFit[Tensor]) -> State:
    direction = hinge.axis.direction
    frame = frame_on(cross(direction, hinge.axis.moment), direction)
    return fixed(part)._replace(frame=frame, travel=hinge.angle.nan_to_num()[:, None])


def screws(part: Recording, hinge: AxisFit[Tensor], body: Bodies) -> list[State]:
    """One for each direction that the axis may have."""
    is_seen = part.weights > 0
    bends = part.points.diff(n=2, dim=0)  # at a steady pace, these are across the axis
    normal = _principal_axes(bends, (is_seen[2:] & is_seen[1:-1] & is_seen[:-2]).double())[0]
    along = _principal_axes(_deviations(part), part.weights)[2]
    directions = [hinge.axis.direction, normal, along]
    if body.is_posed.any():
        turns = poses.compose(poses.inverse(body.poses[0]), body.poses[0][body.is_posed[0]][0])
        directions.append(_principal_axes(turns[:, :3], body.is_posed[0].double())[2])
    return [revolute(part, hinge), *(_screw_along(part, direction) for direction in directions)]


def ball(part: Recording, body: Bodies) -> State:
    center = _center(part.points, part.weights)
    frame = poses.make(fixed(part).frame[:4], center)
    arms = part.points - center
    if body.is_posed.any():
        turns = free(part, body).motion[:, :4]
    else:  # one marker or two: the shortest turn to where the first is
        first = arms[:, 0] * (part.weights[:, :1] > 0)
        usual = first[part.weights[:, 0].argmax()]
        lengths = usual.norm() * first.norm(dim=-1, keepdim=True)
        turns = concat(cross(usual, first), lengths + dot(usual, first) + SINGULAR)
    return fixed(part)._replace(frame=frame, motion=poses.make(turns, 0 * center))


def free(part: Recording, body: Bodies) -> State:
    if body.is_posed.any():
        return fixed(part)._replace(motion=poses.inverse(body.poses[0]))
    shifts = (batches.share(part.weights)[..., None] * _deviations(part)).sum(1)
    return fixed(part)._replace(motion=poses.make(fixed(part).frame[:4], shifts))


def frame_on(point: Tensor, direction: Tensor) -> Tensor:
    """A motor that takes the origin to the point, and z to the direction."""
    across = perpendicular(direction)
    columns = torch.stack([across, cross(direction, across), direction], -1)
    return poses.make(Motor.from_matrix(columns, check=False).tensor[..., :4], point)


def _screw_along(part: Recording, direction: Tensor) -> State:
    """Seen along the axis, the markers go round circles."""
    frame = frame_on(_center(reject(part.points, direction), part.weights), direction)
    x, y, z = dispatch.run(operations.XYZ, poses.inverse(frame), part.points).unbind(-1)
    phases = torch.atan2(y, x)
    phases = phases - whole_turns(phases.mT, part.weights.mT > 0).mT
    angle = _by_frame(phases, part.weights * (x**2 + y**2))[:, None]
    turned, slid = (v - mean(v[..., None], part.weights)[:, 0] for v in (angle.expand_as(z), z))
    pitch = (part.weights * turned * slid).sum() / ((part.weights * turned**2).sum() + TINY)
    return fixed(part)._replace(frame=frame, pitch=pitch[None], travel=angle)


def _center(points: Tensor, weights: Tensor) -> Tensor:
    """Of concentric spheres, one for each marker: |p|² − 2 p · c is constant (Gamage 2002)."""
    lifted = concat(2 * points, dot(points, points))
    lifted = (lifted - mean(lifted, weights)).flatten(0, 1)
    scatter = (lifted * weights.reshape(-1, 1)).mT @ lifted
    ridge = (SINGULAR * scatter[:3, :3].trace() + TINY) * identity(3, points)
    return torch.linalg.solve(scatter[:3, :3] + ridge, scatter[:3, 3])


def _by_frame(values: Tensor, weights: Tensor) -> Tensor:
    """``(T,)``, such that values ``(T, M)`` are about that plus a constant for each marker."""
    found = torch.zeros_like(values[:, :1])
    for _ in range(_ALTERNATIONS):
        offsets = mean((values - found)[..., None], weights)[:, 0]
        found = (batches.share(weights) * (values - offsets)).sum(1, keepdim=True)
    return found[:, 0]


def _deviations(part: Recording) -> Tensor:
    return part.points - mean(part.points, part.weights)


def _principal_axes(vectors: Tensor, weights: Tensor) -> Tensor:
    """As rows, the longest last."""
    vectors = vectors.reshape(-1, 3)
    return torch.linalg.eigh((vectors * weights.reshape(-1, 1)).mT @ vectors).eigenvectors.mT
