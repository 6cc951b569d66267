"""Takes the base's motion out of a recording."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernel import dispatch, operations
from ..core import batches, matrices, poses
from ..core.levenberg_marquardt import minimise
from ..core.tolerances import SINGULAR
from ..core.uncertainty import SEVERAL_TIMES
from . import kinds, starts
from .bodies import Recording
from .mechanism import State
from .parts import JITTER

_SIGNIFICANT = 4  # standard deviations of a ratio of variances


class Held(NamedTuple):
    """A recording as it is with the base held where it was in its first frame."""

    recording: Recording
    covariance: Tensor  # (6, 6), of the twist by which that first pose is off


def in_the_world(recording: Recording) -> Held:
    return Held(recording, recording.points.new_zeros(6, 6))


def hold(recording: Recording, base: Tensor) -> Held | None:
    """None if the base moves and its markers do not tell how. Frames that lack a pose are gaps."""
    if not base.any():
        return in_the_world(recording)
    part = batches.detach(recording.of(base))
    body = kinds.follow(part)
    if part.quantile is not None:
        part = kinds.without_loose_sightings(part, body)
    free = kinds.fit("free", part, starts.free(part, body))
    rest = kinds.fit("fixed", part, starts.fixed(part))
    if free.dof > 0:
        # A base at rest is best left so: its fitted poses would only add their noise.
        margin = 1 + _SIGNIFICANT * (2 / free.dof + 2 / rest.dof) ** 0.5
        if rest.cost / rest.dof <= margin * free.cost / free.dof:
            return in_the_world(recording)
    if not body.is_posed.any():
        others = recording.motion()[~base].nan_to_num(0, 0).max()
        is_still = SEVERAL_TIMES**2 * rest.cost < JITTER * float(others.detach())
        return in_the_world(recording) if is_still else None

    state = minimise(free.mechanism, free.state).state
    _, slopes = free.mechanism.slopes(State.of(state))
    # Markers that lie on a line, within their noise, do not tell the turn about it.
    variance = free.cost * int((part.weights > 0).sum()) / max(free.dof, 1)
    least = (SEVERAL_TIMES**2 * variance + SINGULAR) * free.mechanism.weights.sum(1)
    is_posed = matrices.is_above(_about_the_center(slopes.inertia), least)
    is_posed &= (part.weights > 0).sum(1) >= 3
    if is_posed.sum() < 2:
        return None

    given = recording.of(base)
    weights = given.weights * (part.weights > 0)
    mechanism = free.mechanism._replace(points=given.points, weights=weights / weights.sum())
    motion = State.of(mechanism.attach(state)).motion
    first = int(is_posed.byte().argmax())
    back = poses.compose(motion[first], poses.inverse(motion))
    points = dispatch.run(operations.XYZ, back[:, None], recording.points)
    covariance = variance / part.weights.sum() * matrices.inverse(slopes.inertia[first])
    for _ in range(2):  # its rows, and then its columns
        covariance = dispatch.run(operations.LINE, motion[first].detach(), covariance).mT
    held = recording._replace(points=points, weights=recording.weights * is_posed[:, None])
    return Held(held, covariance)


def _about_the_center(inertia: Tensor) -> Tensor:
    """The inertia tensors ``(T, 3, 3)``, by the parallel axis theorem."""
    turn, mixed, mass = inertia[:, :3, :3], inertia[:, :3, 3:], inertia[:, 3:4, 3:4]
    return torch.nan_to_num(turn - mixed @ mixed.mT / mass)
