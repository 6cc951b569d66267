"""The states from which the descent for a camera starts."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...formulas.incidence import homogeneous
from ...formulas.vectors import cross, dot, identity, unit
from ..solver import batches, motors
from . import p3p, quadratic
from .quadratic import Quadratic, Rows, Weighted
from .reprojection import Reprojection, View

# A start whose cost is over this many times the best is dropped. The mirrored pose is kept much
# longer, since with two degrees of freedom two answers can tie at a ratio of 100.
_HOPELESS = 10
_HOPELESS_MIRROR = 1000
_SEEDS = 32
_MINIMA = 8  # three points have up to four poses, and three lines up to eight
_MUST_BE_SEEN = 1e-3  # data with more than this share of the largest weight must be in front
_BEHIND = 1e3  # is added to the cost if the scene, of size 1, is behind the camera


def _costs(problem: Reprojection, states: Tensor) -> Tensor:
    costs = (problem.view.errors(states) @ problem.weights[..., None])[..., 0]
    return costs.masked_fill(states[..., 0].isnan(), torch.inf)


def from_a_wide_triangle(problem: Reprojection) -> Tensor:
    """The poses ``(B, 4, 8)`` by P3P, for three heavily weighted points that lie far apart."""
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
    is_hopeless = costs > _HOPELESS * costs.amin(1, keepdim=True)
    return states.masked_fill(is_hopeless[..., None], torch.nan)


def mirrored(problem: Reprojection, state: Tensor) -> Tensor:
    """The pose ``(B, 1, 8)`` in which a flat scene looks the same from afar.

    It is the scene mirrored in its own plane and then along the line of sight (Schweighofer and
    Pinz 2006), which is a half turn about the plane's normal and then one about that line.
    """
    view = problem.view
    of_points, of_segments = problem.weights.split(view.counts, -1)
    positions = torch.cat([view.points, view.segments.flatten(1, 2)], 1)
    weights = torch.cat([of_points, of_segments.repeat_interleave(2, -1)], 1)
    scatter = (positions * weights[..., None]).mT @ positions
    normals = cross(
        scatter, scatter.roll(1, 1)
    )  # for a flat scene, the adjugate's rows are normals
    normal = batches.take(normals, dot(normals, normals)[..., 0].argmax(1))
    sight = motors.translation(state)
    half_turns = [torch.nn.functional.pad(unit(x), (0, 5)) for x in (sight, normal)]
    rotor = motors.compose(motors.compose(half_turns[0], state), half_turns[1])
    mirror = motors.make(rotor[:, :4], sight)
    costs = _costs(problem, torch.stack([state, mirror], 1))
    is_hopeless = costs[:, 1:] > _HOPELESS_MIRROR * costs[:, :1]
    return mirror.masked_fill(is_hopeless, torch.nan)[:, None]


def from_all_orientations(problem: Reprojection) -> Tensor:
    """The minima of the distances from rays and planes in space, from all orientations."""
    parts = [part for part in problem.weights.split(problem.view.counts, -1) if part.shape[1]]
    terms = [(rows, w) for group, w in zip(in_space(problem.view), parts) for rows in group]
    states = quadratic.explore(Quadratic.of(terms), _SEEDS, _MINIMA, penalty(terms))
    return in_front(problem, states)


def in_space(view: View) -> tuple[tuple[Rows, ...], ...]:
    """A pixel is a ray on which its point lies, and an image line a plane that holds both ends."""

    def rows(points: Tensor, normals: Tensor) -> Rows:
        return Rows(homogeneous(points), torch.nn.functional.pad(normals.nan_to_num(), (0, 1)))

    along = view.rays(view.pixels)
    normals = unit(cross(view.rays(view.ends[:, :, 0]), view.rays(view.ends[:, :, 1])))
    rays = (rows(view.points, identity(3, along) - along[..., None] * along[..., None, :]),)
    planes = tuple(rows(end, normals[:, :, None]) for end in view.segments.unbind(2))
    return tuple(group for group, count in zip((rays, planes), view.counts) if count)


def penalty(terms: Weighted) -> Callable[[Tensor], Tensor]:
    """Penalise a scene behind the camera, which the lines through the pixels fit as well."""
    center = torch.stack([weights[:, None] @ rows.points for rows, weights in terms]).sum(0)
    return lambda states: _BEHIND * (dot(motors.matrix(states)[..., 2, :], center)[..., 0] <= 0)


def in_front(problem: Reprojection, states: Tensor) -> Tensor:
    """The states, with the camera moved back where it would have data behind it."""
    is_light = problem.weights <= _MUST_BE_SEEN * problem.weights.amax(-1, keepdim=True)
    nearest = problem.view.depths(states).masked_fill(is_light[:, None], 1).amin(-1, keepdim=True)
    back = torch.nn.functional.pad(torch.where(nearest > 0, 0.0, 1 - nearest), (2, 0))
    return motors.make(states[..., :4], motors.translation(states) + back)
