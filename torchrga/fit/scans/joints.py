"""Hinges and slides between two scans, in batches, and the guesses from which a search begins."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.incidence import line_through
from ...formulas.vectors import concat, cross, dot, norm, perpendicular, reject, unit
from ...kernel import dispatch, operations
from ..solver import batches
from . import surface
from .change import PARALLEL, Scan

LEAST_TURN = math.radians(3)  # a hinge that turns less is told from a slide by no scan
_ASKEW = 0.25  # the sine by which the chord of a rough match may leave the plane of its turn
_SHUT = 10  # one guess in so many shuts a lid: any point of it will do, with no luck in a match


class Joints(NamedTuple):
    direction: Tensor  # (H, 3)
    pivot: Tensor  # (H, 3)
    travel: Tensor  # (H, 1), an angle or a distance
    is_slide: Tensor  # (H, 1)
    is_square: Tensor  # (H, 1): the direction is a normal of the base, and stays so
    thickness: Tensor  # (H, 1), from a face of the part to the opposite one, which a view may show

    def twist(self) -> Tensor:
        """``(H, 6)``, for a travel of 1."""
        slide = concat(torch.zeros_like(self.direction), self.direction)
        return torch.where(self.is_slide, slide, line_through(self.pivot, self.direction))

    def motors(self) -> Tensor:
        return dispatch.run(operations.EXP, self.travel * self.twist())

    def across(self) -> Tensor:
        """Two unit vectors ``(H, 2, 3)``, square to the direction and to each other."""
        first = perpendicular(self.direction)
        return torch.stack([first, cross(self.direction, first)], 1)

    def radii(self, points: Tensor) -> Tensor:
        """The distances ``(H, n)`` of points ``(n, 3)`` from the axes."""
        foot = reject(self.pivot, self.direction)
        squares = torch.cdist(foot, points) ** 2 - (self.direction @ points.mT) ** 2
        return squares.clamp_min(0).sqrt()


def join(*parts: Joints) -> Joints:
    return batches.each(lambda *x: torch.cat(x), *parts)


def hinges(direction: Tensor, p: Tensor, n: Tensor, q: Tensor, m: Tensor) -> Joints:
    """Those along the directions that turn n towards m, and take p as near to q as they can."""
    direction = unit(direction)
    n, m = reject(n, direction), reject(m, direction)
    return _through(direction, p, q, torch.atan2(dot(direction, cross(n, m)), dot(n, m)))


def slides(shift: Tensor, through: Tensor) -> Joints:
    yes = torch.ones_like(shift[:, :1], dtype=torch.bool)
    return Joints(unit(shift), through, norm(shift), yes, ~yes, 0 * norm(shift))


def meeting(p: Tensor, n: Tensor, q: Tensor, m: Tensor) -> Joints:
    """The hinges in which the tangent planes meet."""
    direction = unit(cross(n, m))
    within = cross(direction, n)
    pivot = p + within * dot(q - p, m) / dot(within, m)
    return hinges(direction, pivot, n, pivot, m)


def propose(before: Scan, after: Scan, count: int, generator: torch.Generator) -> Joints:
    """``count`` of each family, each from one point and its normal in each scan."""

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
        hinges(cross(q - p, m - n), p, n, q, m),  # in general
        hinges(cross(n, m), p, n, q, m),  # a door, whose faces are parallel to its axis
        meeting(p, n, q, m),  # a thin lid
        batches.select(_through(normal, p, q, any_angle), is_parallel),
        batches.select(slides(q - p, p), is_parallel),
        batches.select(slides(normal * dot(q - p, normal), p), is_parallel),
    )
    found = join(found, *_shutting(p, n, after))
    found = join(found, *(x._replace(travel=-x.travel) for x in _shutting(q, m, before)))
    if len(before.planes):
        up = before.planes[torch.randint(len(before.planes), (count,), generator=generator), :3]
        rise, chord = dot(q - p, up), q - p
        is_level = (rise.abs() < _ASKEW * norm(chord))[:, 0]
        square = join(
            batches.select(hinges(up, p, n, q, m), is_level),
            batches.select(_through(up, p, q, any_angle), is_level),
            batches.select(slides(up * rise, p), is_parallel),
        )
        found = join(found, square._replace(is_square=~square.is_square))
    is_sound = concat(found.direction, found.pivot, found.travel).isfinite().all(1)
    return batches.select(
        found, is_sound & (found.is_slide | (found.travel.abs() > LEAST_TURN))[:, 0]
    )


def _shutting(p: Tensor, n: Tensor, other: Scan) -> list[Joints]:
    """A lid that shuts on the base may leave no change there, from which to draw its match."""
    p, n = p[: len(p) // _SHUT], n[: len(n) // _SHUT]
    base = (~other.is_changed & other.surface.is_flat).nonzero()[:, 0]
    if not len(base):
        return []
    index = base[surface.nearest(surface.tree_of(other.surface.points[base]), p)[:, 0]]
    q, m = other.surface.points[index], other.surface.normals[index]
    return [meeting(p, n, q, m), meeting(p, n, q, -m)]


def _through(direction: Tensor, p: Tensor, q: Tensor, angle: Tensor) -> Joints:
    """The axis lies on the chord's bisector."""
    pivot = (p + q) / 2 + cross(direction, q - p) / (2 * (angle / 2).tan())
    no = torch.zeros_like(angle, dtype=torch.bool)
    return Joints(direction, pivot, angle, no, no, torch.zeros_like(angle))
