"""Finds the depth camera's position, the eye, if one camera took both scans."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...formulas.vectors import cross, dot, identity, norm, unit
from ..solver import ransac
from ..solver.protocols import Sample
from ..solver.sampler import Sampler
from . import surface

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_PAIRS = 1500  # of nearest points, one from each scan
_AIMED = 3e-3  # radians by which a pair's line may miss the eye, which 1 in 200,000 does
_LEAST_AIMED = 0.03  # the share of the pairs that must point at the eye
# The least angle between the two lines of a trial, since rounded depths give many parallel pairs.
_APART = 0.05
_WIDEST = 0.25  # the least cosine from the optical axis, since no depth camera spans 150°
_SAMPLE = 5000  # points, of which some tens have changed
_AROUND = 5  # a ray and its four neighbours
_STEP = 8  # in pixel widths: a surface that recedes more per pixel is almost edge-on
# The largest share of such depth steps in a view, where they occur only at outlines. A whole scan
# also has a far side, so half of its rays have one.
_MOST_STEPS = 0.15
_SHADOWED = 0.9  # the share of the changes that must line up, as nearly all do from the eye


def eye_of(
    before: Tensor, after: Tensor, origin: Tensor, generator: torch.Generator
) -> Tensor | None:
    """Where the scans' rays meet, or the ``origin`` of their frame if it can be the eye."""
    eye = _where_rays_meet(before, after, generator)
    if eye is not None and _is_a_view(before - eye) and _is_a_view(after - eye):
        return eye
    before, after = before - origin, after - origin
    is_eye = _is_a_view(before) and _is_a_view(after) and _changes_line_up(before, after)
    return origin if is_eye else None


def pixel_of(rays: Tensor, tree: "KDTree") -> Tensor:
    """The usual distance between neighbouring rays."""
    some = _some(rays)
    return (rays[surface.nearest(tree, some, _AROUND)[:, -1]] - some).norm(dim=1).median()


def _some(points: Tensor) -> Tensor:
    return points[:: len(points) // _SAMPLE + 1]


def _where_rays_meet(before: Tensor, after: Tensor, generator: torch.Generator) -> Tensor | None:
    """RANSAC for the eye.

    A pixel's noise is along its ray, so two measurements point at the eye.
    """
    points = before[torch.randperm(len(before), generator=generator)[:_PAIRS]]
    steps = after[surface.nearest(surface.tree_of(after), points)[:, 0]] - points
    points, along = points[steps.any(1)], unit(steps[steps.any(1)])
    least = max(_LEAST_AIMED * len(points), surface.NEIGHBOURS)
    if len(points) < least:
        return None
    ones = torch.ones_like(points[None, :, 0])
    lines = _Lines(
        weights=ones, ranks=ones, floor=0 * ones[:, 0], minimal=2, points=points, along=along
    )
    best = ransac.consensus(lines, _AIMED).candidates[:, :1]
    inliers = (lines.errors(best)[0, 0] < _AIMED**2).nonzero().mT
    return lines.nearest_point(inliers)[0] if inliers.numel() >= least else None


@dataclass(frozen=True, kw_only=True)
class _Lines(Sample):
    """Lines through ``points``, with the unit directions ``along``. A hypothesis is a point."""

    points: Tensor
    along: Tensor
    most_draws = 6000  # five samples are clean if the least share of the pairs points at the eye

    def nearest_point(self, index: Tensor) -> Tensor:
        """The least-squares intersection of the lines in the last dimension of ``index``."""
        along = self.along[index]
        across = identity(3, along) - along[..., None] * along[..., None, :]
        feet = across @ self.points[index][..., None]
        return torch.linalg.solve_ex(across.sum(-3), feet.sum(-3)).result[..., 0]

    def hypotheses(self, sampler: Sampler, count: int) -> Tensor:
        drawn = sampler.draw(self.weights > 0, count, self.minimal)
        is_apart = norm(cross(*self.along[drawn].unbind(-2))) > _APART
        return self.nearest_point(drawn).where(is_apart, torch.nan)

    def errors(self, hypotheses: Tensor) -> Tensor:
        """The squared sine of the angle by which each line misses each point."""
        ahead = hypotheses @ self.along.mT - dot(self.points, self.along).mT
        # Rounding can make this very negative where a hypothesis lies on one of the points.
        return (1 - (ahead / torch.cdist(hypotheses, self.points[None])) ** 2).abs()


def _is_a_view(points: Tensor) -> bool:
    """Whether all points lie in front of an eye at the origin, with one surface on each ray."""
    rays = unit(points)
    if not (rays @ unit(rays.mean(0))).min() > _WIDEST:
        return False
    tree = surface.tree_of(rays)
    pixel = pixel_of(rays, tree)
    beside = points[surface.nearest(tree, _some(rays), 2)[:, 1]]
    steps = (norm(beside) / norm(_some(points))).log().abs()
    return bool(pixel > 0) and bool((steps > _STEP * pixel).double().mean() < _MOST_STEPS)


def _changes_line_up(before: Tensor, after: Tensor) -> bool:
    """Whether each ray from the origin that has changed in one scan has changed in the other."""
    tree = surface.tree_of(unit(after))
    pixel = pixel_of(unit(after), tree)
    first, second = surface.tree_of(before), surface.tree_of(after)
    new = _some(before)[_is_new(_some(before), first, second)]
    behind = after[surface.nearest(tree, unit(new))[:, 0]]
    behind = behind[(unit(behind) - unit(new)).norm(dim=1) < pixel]
    is_shadow = _is_new(behind, second, first, count=2)
    return len(behind) >= surface.NEIGHBOURS and bool(is_shadow.double().mean() > _SHADOWED)


def _is_new(
    points: Tensor, own: "KDTree", other: "KDTree", count: int = surface.NEIGHBOURS
) -> Tensor:
    """Whether ``count`` points of their own scan are nearer than any of the other."""
    return surface.query(other, points)[0][:, 0] > surface.query(own, points, count)[0][:, -1]
