"""Where the descent for a camera begins."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...elements import Line, Plane
from ...formulas.incidence import homogeneous
from ...formulas.vectors import cross, dot, unit
from ..core import batches, poses, quadratic
from ..core.flats import Flat
from ..core.quadratic import Quadratic, Rows, Weighted
from . import p3p
from .reprojection import Reprojection, View

# A start whose cost is over this many times the best will not catch up. For the mirrored pose that
# is the most by which two answers can tie, at two degrees of freedom, with room to spare.
_BEHIND_THE_BEST = 10
_BEHIND_ITS_MIRROR = 1000
_SEEDS = 32
_MINIMA = 8  # three points have up to four poses, and three lines up to eight
_MUST_BE_SEEN = 1e-3  # of the largest weight: a start has all heavier data in front of it
_BEHIND = 1e3  # is added to the cost of a scene behind the camera, which is of size 1


def _costs(problem: Reprojection, states: Tensor) -> Tensor:
    costs = (problem.view.errors(states) @ problem.weights[..., None])[..., 0]
    return costs.masked_fill(states[..., 0].isnan(), torch.inf)


def from_a_wide_triangle(problem: Reprojection) -> Tensor:
    """P3P for three heavy points that lie far apart: the poses ``(B, 4, 8)`` that suit the rest."""
    view = problem.view
    points, weights = view.points, problem.weights[:, : view.counts[0]]

    def farthest(away: Tensor) -> Tensor:
        return (weights * dot(away, away)[..., 0]).argmax(1, keepdim=True)

    first = farthest(points)
    from_first = points - batches.take(points, first)
    second = farthest(from_first)
    third = farthest(cross(from_first, batches.take(from_first, second)))
    index = torch.cat([first, second, third], 1)
    states = p3p.solve(batches.take(points, index), view.rays(batches.take(view.pixels, index)))
    costs = _costs(problem, states)
    is_behind = costs > _BEHIND_THE_BEST * costs.amin(1, keepdim=True)
    return states.masked_fill(is_behind[..., None], torch.nan)


def mirrored(problem: Reprojection, state: Tensor) -> Tensor:
    """The pose ``(B, 1, 8)`` in which a flat scene looks the same from afar.

    It is the scene mirrored in its own plane and then along the line of sight (Schweighofer and
    Pinz 2006), which is a half turn about the plane's normal and then one about that line.
    """
    view = problem.view
    of_points, of_segments = problem.weights.split(view.counts, -1)
    places = torch.cat([view.points, view.segments.flatten(1, 2)], 1)
    weights = torch.cat([of_points, of_segments.repeat_interleave(2, -1)], 1)
    scatter = (places * weights[..., None]).mT @ places
    normals = cross(scatter, scatter.roll(1, 1))  # the adjugate's rows, which a flat scene aligns
    normal = batches.take(normals, dot(normals, normals)[..., 0].argmax(1))
    sight = poses.translation(state)
    half_turns = [torch.nn.functional.pad(unit(x), (0, 5)) for x in (sight, normal)]
    turn = poses.compose(poses.compose(half_turns[0], state), half_turns[1])
    rival = poses.make(turn[:, :4], sight)
    costs = _costs(problem, torch.stack([state, rival], 1))
    is_behind = costs[:, 1:] > _BEHIND_ITS_MIRROR * costs[:, :1]
    return rival.masked_fill(is_behind, torch.nan)[:, None]


def all_round(problem: Reprojection) -> Tensor:
    """The minima of the distances from rays and planes in space, from orientations all round."""
    parts = [part for part in problem.weights.split(problem.view.counts, -1) if part.shape[1]]
    terms = [(rows, w) for group, w in zip(in_space(problem.view), parts) for rows in group]
    states = quadratic.explore(Quadratic.of(terms), _SEEDS, _MINIMA, penalty(terms))
    return in_front(problem, states)


def in_space(view: View) -> tuple[tuple[Rows, ...], ...]:
    """A pixel is a ray on which its point lies, and an image line a plane that holds both ends."""

    def rows(points: Tensor, kind: type, direction: Tensor) -> Rows:
        flat = Flat(kind, torch.zeros_like(points), unit(direction).nan_to_num())
        return Rows(homogeneous(points), flat.projector(), flat.foot)

    normals = cross(view.rays(view.ends[:, :, 0]), view.rays(view.ends[:, :, 1]))
    rays = (rows(view.points, Line, view.rays(view.pixels)),)
    planes = tuple(rows(end, Plane, normals) for end in view.segments.unbind(2))
    return tuple(group for group, count in zip((rays, planes), view.counts) if count)


def penalty(terms: Weighted) -> Callable[[Tensor], Tensor]:
    """A ray's line runs on behind the camera, so the scene's mirror image there can fit as well."""
    center = torch.stack([weights[:, None] @ rows.points for rows, weights in terms]).sum(0)
    return lambda states: _BEHIND * (dot(poses.matrix(states)[..., 2, :], center)[..., 0] <= 0)


def in_front(problem: Reprojection, states: Tensor) -> Tensor:
    """The states, with the camera moved back where it would have data behind it."""
    is_light = problem.weights <= _MUST_BE_SEEN * problem.weights.amax(-1, keepdim=True)
    nearest = problem.view.depths(states).masked_fill(is_light[:, None], 1).amin(-1, keepdim=True)
    back = torch.nn.functional.pad(torch.where(nearest > 0, 0.0, 1 - nearest), (2, 0))
    return poses.make(states[..., :4], poses.translation(states) + back)
