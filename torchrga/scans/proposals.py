"""The hypotheses from which the search begins. Each comes from one oriented point in each scan.

Here p and n are a point and its normal in the first scan, and q and m are those in the second.
"""

import torch
from torch import Tensor

from ..fit import tensors
from ..formulas.vectors import concat, cross, dot, norm, reject, unit
from . import planes, surface
from .change import Scan
from .joints import LEAST_ANGLE, Joints, join
from .surface import PARALLEL

_PAIRS = 4000  # random pairs of points; about one in several hundred is nearly a true match


def _hinges(direction: Tensor, p: Tensor, n: Tensor, q: Tensor, m: Tensor) -> Joints:
    """The hinges along the directions that rotate n towards m, and take p nearest to q."""
    direction = unit(direction)
    n, m = reject(n, direction), reject(m, direction)
    angle = torch.atan2(dot(direction, cross(n, m)), dot(n, m))
    # The axis lies in the bisecting plane of p and q.
    pivot = (p + q) / 2 + cross(direction, q - p) / (2 * (angle / 2).tan())
    no = torch.zeros_like(angle, dtype=torch.bool)
    return Joints(direction, pivot, angle, no, no, torch.zeros_like(angle))


def slides(shift: Tensor, through: Tensor) -> Joints:
    yes = torch.ones_like(shift[:, :1], dtype=torch.bool)
    return Joints(unit(shift), through, norm(shift), yes, ~yes, 0 * norm(shift))


def _meeting(p: Tensor, n: Tensor, q: Tensor, m: Tensor) -> Joints:
    """The hinges whose axes are the intersections of the two tangent planes."""
    direction = unit(cross(n, m))
    within = cross(direction, n)
    pivot = p + within * dot(q - p, m) / dot(within, m)
    return _hinges(direction, pivot, n, pivot, m)


def propose(before: Scan, after: Scan) -> Joints:
    """Hypotheses of each family, from points that are drawn in proportion to their evidence."""
    generator = torch.Generator().manual_seed(0)

    def draw(scan: Scan) -> tuple[Tensor, Tensor]:
        weights = scan.evidence if scan.is_changed.any() else scan.novelty
        index = torch.multinomial(weights, _PAIRS, replacement=True, generator=generator)
        return scan.surface.points[index], scan.surface.normals[index]

    (p, n), (q, m) = draw(before), draw(after)
    m[::2] *= -1  # a normal has either sign, and a view may show the part's other face
    is_parallel = dot(n, m)[:, 0].abs() > PARALLEL
    families = [
        _hinges(cross(q - p, m - n), p, n, q, m),  # the general case
        _hinges(cross(n, m), p, n, q, m),  # a door, whose faces are parallel to its axis
        _meeting(p, n, q, m),  # a thin lid
        tensors.select(slides(q - p, p), is_parallel),
        *_closing(p, n, after),
        *(x._replace(travel=-x.travel) for x in _closing(q, m, before)),
    ]
    if len(before.planes):
        aligned = planes.directions(before.planes)
        up = aligned[torch.randint(len(aligned), (_PAIRS,), generator=generator)]
        families.append(tensors.select(slides(up * dot(q - p, up), p), is_parallel).held(True))
        # A rotation keeps a point's height along the axis, so p is paired with the q whose height
        # is nearest. The table of all pairs takes 128 MB, so it is changed in place.
        level = (up @ q.mT).sub_(dot(up, p)).abs_().argmin(1)
        families.append(_hinges(up, p, n, q[level], m[level]).held(True))
    found = join(*families)
    is_sound = concat(found.direction, found.pivot, found.travel).isfinite().all(1)
    is_moving = found.is_slide | (found.travel.abs() > LEAST_ANGLE)
    return tensors.select(found, is_sound & is_moving[:, 0])


def _closing(p: Tensor, n: Tensor, other: Scan) -> list[Joints]:
    """Hinges that close a lid on the nearest unchanged surface, where it shows no change."""
    p, n = p[: len(p) // 10], n[: len(n) // 10]  # no match is needed, so fewer points suffice
    base = tensors.select(other.surface, ~other.is_changed & other.surface.is_flat)
    if not len(base.points):
        return []
    index = surface.nearest(surface.tree_of(base.points), p)[:, 0]
    return [_meeting(p, n, base.points[index], sign * base.normals[index]) for sign in (1, -1)]
