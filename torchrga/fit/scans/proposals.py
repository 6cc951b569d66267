"""The hypotheses from which the search begins. Each comes from one oriented point in each scan.

Here p and n are a point and its normal in the first scan, and q and m are those in the second.
"""

import math

import torch
from torch import Tensor

from ...formulas.vectors import concat, cross, dot, norm, reject, unit
from ..solver import batches
from . import surface
from .change import Scan
from .joints import LEAST_ANGLE, Joints, join
from .surface import PARALLEL

_ASKEW = 0.25  # the sine by which q − p may leave the plane of rotation
_CLOSING = 10  # one draw in this many proposes a closing lid, which needs no correspondence


def hinges(direction: Tensor, p: Tensor, n: Tensor, q: Tensor, m: Tensor) -> Joints:
    """The hinges along the directions that rotate n towards m, and take p nearest to q."""
    direction = unit(direction)
    n, m = reject(n, direction), reject(m, direction)
    return _through(direction, p, q, torch.atan2(dot(direction, cross(n, m)), dot(n, m)))


def slides(shift: Tensor, through: Tensor) -> Joints:
    yes = torch.ones_like(shift[:, :1], dtype=torch.bool)
    return Joints(unit(shift), through, norm(shift), yes, ~yes, 0 * norm(shift))


def meeting(p: Tensor, n: Tensor, q: Tensor, m: Tensor) -> Joints:
    """The hinges whose axes are the intersections of the two tangent planes."""
    direction = unit(cross(n, m))
    within = cross(direction, n)
    pivot = p + within * dot(q - p, m) / dot(within, m)
    return hinges(direction, pivot, n, pivot, m)


def propose(before: Scan, after: Scan, count: int, generator: torch.Generator) -> Joints:
    """``count`` hypotheses of each family, from points drawn in proportion to their evidence."""

    def draw(scan: Scan) -> tuple[Tensor, Tensor]:
        weights = scan.evidence if scan.is_changed.any() else scan.novelty
        index = torch.multinomial(weights, count, replacement=True, generator=generator)
        return scan.surface.points[index], scan.surface.normals[index]

    (p, n), (q, m) = draw(before), draw(after)
    chance = torch.rand(count, 2, generator=generator, dtype=p.dtype)
    m = torch.where(chance[:, :1] < 0.5, m, -m)
    is_parallel = dot(n, m)[:, 0].abs() > PARALLEL
    normal = unit(n + m * dot(n, m).sign())
    any_angle = math.pi * (2 * chance[:, 1:] - 1)
    found = join(
        hinges(cross(q - p, m - n), p, n, q, m),  # the general case
        hinges(cross(n, m), p, n, q, m),  # a door, whose faces are parallel to its axis
        meeting(p, n, q, m),  # a thin lid
        batches.select(_through(normal, p, q, any_angle), is_parallel),  # a disc, in its plane
        batches.select(slides(q - p, p), is_parallel),
    )
    found = join(found, *_closing(p, n, after))
    found = join(found, *(x._replace(travel=-x.travel) for x in _closing(q, m, before)))
    if len(before.planes):
        up = before.planes[torch.randint(len(before.planes), (count,), generator=generator), :3]
        rise, chord = dot(q - p, up), q - p
        is_level = (rise.abs() < _ASKEW * norm(chord))[:, 0]
        square = join(
            batches.select(hinges(up, p, n, q, m), is_level),
            batches.select(slides(up * rise, p), is_parallel),
        )
        found = join(found, square.held())
    is_sound = concat(found.direction, found.pivot, found.travel).isfinite().all(1)
    return batches.select(
        found, is_sound & (found.is_slide | (found.travel.abs() > LEAST_ANGLE))[:, 0]
    )


def _closing(p: Tensor, n: Tensor, other: Scan) -> list[Joints]:
    """Hinges that close a lid on the nearest unchanged surface, where it shows no change."""
    p, n = p[: len(p) // _CLOSING], n[: len(n) // _CLOSING]
    base = (~other.is_changed & other.surface.is_flat).nonzero()[:, 0]
    if not len(base):
        return []
    index = base[surface.nearest(surface.tree_of(other.surface.points[base]), p)[:, 0]]
    q, m = other.surface.points[index], other.surface.normals[index]
    return [meeting(p, n, q, m), meeting(p, n, q, -m)]


def _through(direction: Tensor, p: Tensor, q: Tensor, angle: Tensor) -> Joints:
    """The hinges that rotate p to q by the angle.

    Each axis lies in the bisecting plane of p and q.
    """
    pivot = (p + q) / 2 + cross(direction, q - p) / (2 * (angle / 2).tan())
    no = torch.zeros_like(angle, dtype=torch.bool)
    return Joints(direction, pivot, angle, no, no, torch.zeros_like(angle))
