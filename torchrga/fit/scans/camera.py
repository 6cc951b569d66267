"""Finds where the depth camera stood, if one camera took both scans."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...formulas.vectors import cross, dot, identity, norm, unit
from . import surface

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_PAIRS = 1500  # of nearest points, one from each scan
_TRIALS = 2000  # enough where one pair in twenty is of one pixel
_AIMED = 3e-3  # radians by which a pair may miss the eye. By chance, one in 200,000 is so near.
_LEAST_AIMED = 0.03  # of the pairs
# Radians between the two rays of a trial. Rounded depths also give many pairs that are parallel.
_APART = 0.05
_WIDEST = 0.25  # the cosine from the middle of the view: no depth camera spans 150°
_SAMPLE = 5000  # points, of which some tens have changed
_AROUND = 5  # a ray and its four neighbours
_STEP = 8  # pixels' widths. A surface that recedes by more in one pixel is all but edge-on.
# In a view, only the rays beside an outline step so. In a whole scan, with its far side, half do.
_MOST_STEPS = 0.15
_SHADOWED = 0.9  # of the changes. From the true eye it is all, but for a few at an outline.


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
    """A pixel errs along its ray, so its two measurements of a surface at rest point at the eye."""
    points = before[torch.randperm(len(before), generator=generator)[:_PAIRS]]
    steps = after[surface.nearest(surface.tree_of(after), points)[:, 0]] - points
    points, along = points[steps.any(1)], unit(steps[steps.any(1)])
    least = max(_LEAST_AIMED * len(points), surface.NEIGHBOURS)
    if len(points) < least:
        return None
    across = identity(3, points) - along[:, :, None] * along[:, None]
    feet = across @ points[..., None]

    def nearest_to(rays: Tensor) -> Tensor:
        return torch.linalg.solve_ex(across[rays].sum(1), feet[rays].sum(1)).result[..., 0]

    trials = torch.randint(len(points), (_TRIALS, 2), generator=generator)
    eyes = nearest_to(trials)
    ahead = eyes @ along.mT - dot(points, along).mT
    is_aimed = ahead**2 > (1 - _AIMED**2) * torch.cdist(eyes, points) ** 2
    is_aimed &= norm(cross(along[trials[:, 0]], along[trials[:, 1]])) > _APART
    aimed = is_aimed[is_aimed.sum(1).argmax()].nonzero().mT
    return nearest_to(aimed)[0] if aimed.numel() >= least else None


def _is_a_view(points: Tensor) -> bool:
    """From the eye, here at 0, all is ahead, and a ray meets one surface."""
    rays = unit(points)
    if not (rays @ unit(rays.mean(0))).min() > _WIDEST:
        return False
    tree = surface.tree_of(rays)
    pixel = pixel_of(rays, tree)
    beside = points[surface.nearest(tree, _some(rays), 2)[:, 1]]
    steps = (norm(beside) / norm(_some(points))).log().abs()
    return bool(pixel > 0) and bool((steps > _STEP * pixel).double().mean() < _MOST_STEPS)


def _changes_line_up(before: Tensor, after: Tensor) -> bool:
    """From the eye, here at 0, a ray that meets something new in one scan does so in both."""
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
    reach = own.query(points.numpy(), [count])[0][:, 0]
    return torch.from_numpy(other.query(points.numpy())[0] > reach)
