"""Expresses a recording in the coordinates of its base."""

from typing import NamedTuple

from torch import Tensor

from ..solver import batches, driver, matrices, motors
from ..solver.covariance import SEVERAL_TIMES
from ..solver.flats import squared_length
from ..solver.sampler import Sampler
from ..solver.tolerances import SINGULAR
from .bodies import JITTER
from .recording import Recording, by_frame
from .schur import Blocks
from .selection import degrees_of_freedom, errors_of

_SIGNIFICANT = 4  # standard deviations of a ratio of variances
_MARKERS = 128  # in each frame. The pose is then ten times as precise as one marker.


class Held(NamedTuple):
    """A recording as it would be with the base held where it was in its first frame."""

    recording: Recording
    covariance: Tensor  # (6, 6), of the twist by which that first pose is off


def hold(recording: Recording, base: Tensor) -> Held | None:
    """``base`` ``(T, N)`` marks the base's observations. None if they do not show how it moves.

    Frames in which the pose of a moving base is unknown become gaps.
    """
    in_the_world = Held(recording, recording.points.new_zeros(6, 6))
    if not base.any():
        return in_the_world
    order = Sampler().subset(base.any(0)[None], base.shape[1])[0]
    is_needed = (base[:, order] & (base[:, order].cumsum(1) <= _MARKERS)).any(0)
    part = recording.only(base).of(order[is_needed].sort().values)
    is_seen = part.weights > 0
    is_posed = is_seen.sum(1) >= 3
    at_rest = errors_of("fixed", batches.detach(part))
    if is_posed.sum() < 2:
        others = squared_length(recording.displacements()).nanmean(0)[~base.any(0)]
        is_still = SEVERAL_TIMES**2 * at_rest[is_seen].mean() < JITTER * others.nan_to_num().max()
        return in_the_world if is_still else None

    tracks, weights = part.only(is_posed[:, None]).tracks("free")
    found = driver.fit(tracks, weights)
    center, size, total = (
        found.problem.center[0],
        found.problem.size[0],
        float(weights.detach().sum()),
    )
    model = found.problem.least_squares
    errors = batches.detach(model).errors(found.state.detach()) * size.detach() ** 2
    moving = by_frame(tracks, errors, 0.0) * part.weights.detach()
    free_dof, rest_dof = (max(degrees_of_freedom(x, is_seen), 1) for x in ("free", "fixed"))
    # A base at rest is best left so, since its fitted poses would only add their noise. The median
    # over the markers ignores a few that have strayed onto the base.
    variance = float(moving.sum()) / free_dof + part.floor / 3
    ratios = (at_rest.sum(0) / rest_dof) / (
        moving.sum(0) / free_dof + part.floor / 3 * is_seen.sum(0) / is_seen.sum()
    )
    margin = 1 + _SIGNIFICANT * (2 / free_dof + 2 / rest_dof) ** 0.5
    if ratios.nanmedian() <= max(margin, float(found.verdict.misfit)):
        return in_the_world

    # Markers that lie on a line, within their noise, do not show the rotation about that line.
    variance /= float(size.detach()) ** 2
    own = Blocks(*batches.detach(model).linearize(found.state.detach()).hessian).own[0]
    angular, mixed, mass = own[:, :3, :3], own[:, :3, 3:], own[:, 3, 3]
    inertia = (angular - mixed @ mixed.mT / mass[:, None, None]).nan_to_num()
    is_posed = is_posed & matrices.is_above(
        inertia, (SEVERAL_TIMES**2 * variance + SINGULAR) * mass
    )
    if is_posed.sum() < 2:
        return None

    poses, first = model.coordinates(found.state)[0], int(is_posed.byte().argmax())
    back = motors.compose(poses[first], motors.inverse(poses))
    points = center + size * motors.apply(back[:, None], (recording.points - center) / size)
    of_a_step = variance / total * matrices.inverse(own[first])
    covariance = motors.unscaled_covariance(poses[first], of_a_step, center, size)
    return Held(recording._replace(points=points).only(is_posed[:, None]), covariance)
