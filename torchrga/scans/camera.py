"""Finds the depth camera's position, the eye, if one camera took both scans."""

import torch
from torch import Tensor

from ..formulas.vectors import cross, dot, identity, norm, unit
from . import consensus
from .surface import EDGE_ON, NEIGHBOURS, SAMPLE, closest, nearest, tree_of

_AIMED = 3e-3  # radians by which a pair's line may miss the eye, which 1 in 200,000 does by chance
_APART = 0.05  # the least angle between a sample's two lines: rounded depths give parallel pairs
_WIDEST = 0.25  # the least cosine from the optical axis, since no depth camera spans 150°
_MOST_STEPS = 0.15  # the largest share of a view's rays at which the depth has a step
_LINED_UP = 0.9  # the least share of the changes that line up from the true eye


def eye_of(before: Tensor, after: Tensor, origin: Tensor) -> Tensor | None:
    """Where the scans' rays meet, or the ``origin`` of their frame if it can be the eye."""
    eye = _where_rays_meet(before, after)
    if eye is not None and _is_a_view(before - eye) and _is_a_view(after - eye):
        return eye
    before, after = before - origin, after - origin
    is_eye = _is_a_view(before) and _is_a_view(after) and _changes_line_up(before, after)
    return origin if is_eye else None


def pixel_of(rays: Tensor) -> Tensor:
    """The usual distance from a ray to the farthest of its four neighbours."""
    some = _some(rays)
    return (closest(rays, some, rank=5) - some).norm(dim=1).median()


def _some(points: Tensor, count: int = SAMPLE) -> Tensor:
    return points[torch.randperm(len(points), generator=torch.Generator().manual_seed(0))[:count]]


def _where_rays_meet(before: Tensor, after: Tensor) -> Tensor | None:
    """A pixel's noise is along its ray, so the line through its two measurements meets the eye."""
    points = _some(before)
    steps = closest(after, points) - points
    points, along = points[steps.any(1)], unit(steps[steps.any(1)])

    def intersect(index: Tensor) -> Tensor:
        """The least-squares intersection of the lines in each row of ``index``."""
        across = identity(3, along) - along[index][..., None] * along[index][..., None, :]
        feet = across @ points[index][..., None]
        return torch.linalg.solve_ex(across.sum(1), feet.sum(1)).result[..., 0]

    def solve(pairs: Tensor) -> Tensor:
        return intersect(pairs).where(norm(cross(*along[pairs].unbind(1))) > _APART, torch.nan)

    def measure(eyes: Tensor) -> Tensor:
        cosines = (eyes @ along.mT - dot(points, along).mT) / torch.cdist(eyes, points)
        # Rounding can make the squared sine very negative where an eye lies on one of the points.
        return (1 - cosines**2).abs() / _AIMED**2

    least = consensus.fewest_inliers(len(points))
    if len(points) < least:
        return None
    is_aimed = consensus.inliers(len(points), 2, solve, measure)
    return intersect(is_aimed.nonzero().mT)[0] if is_aimed.sum() >= least else None


def _is_a_view(points: Tensor) -> bool:
    """Whether all points lie in front of an eye at the origin, with one surface on each ray.

    A view has steps in depth only at outlines. A whole scan also has a far side, so half of its
    rays have one.
    """
    rays, some = unit(points), _some(points)
    if not (rays @ unit(rays.mean(0))).min() > _WIDEST:
        return False
    beside = points[nearest(tree_of(rays), unit(some), 2)[:, 1]]
    is_step = (norm(beside) / norm(some)).log().abs() * EDGE_ON >= pixel_of(rays)
    return bool(is_step.double().mean() < _MOST_STEPS)


def _changes_line_up(before: Tensor, after: Tensor) -> bool:
    """Whether each ray from the origin that has changed in one scan has changed in the other."""

    def is_new(points: Tensor, own: Tensor, other: Tensor, rank: int) -> Tensor:
        """Whether ``rank`` points of their own scan are nearer than any point of the other."""
        to_other, to_own = closest(other, points) - points, closest(own, points, rank) - points
        return to_other.norm(dim=1) > to_own.norm(dim=1)

    some = _some(before, 10 * SAMPLE)  # only a small share of these has changed
    new = some[is_new(some, before, after, NEIGHBOURS)]
    behind = after[nearest(tree_of(unit(after)), unit(new))[:, 0]]
    behind = behind[(unit(behind) - unit(new)).norm(dim=1) < pixel_of(unit(after))]
    is_shadow = is_new(behind, after, before, 2)
    return len(behind) >= NEIGHBOURS and bool(is_shadow.double().mean() > _LINED_UP)
