"""Tells what has changed between two scans, and how much each change says about a joint."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....formulas.vectors import dot
from . import surface
from .surface import Surface

_CANDIDATES = 6  # of the other scan's points, any of which may be the same piece of surface
_REACH = 1.6  # spacings. Random points leave a larger hole once in 3,000.
_SIGMAS = 3
_SAG = 0.15  # of the spacing: by this a curved surface leaves its tangent plane
PARALLEL = 0.8  # the cosine within which two noisy normals agree
_ALL_BUT_PARALLEL = 0.97
# A sensor's errors are alike in neighbours, so two scans differ by more than each one's roughness.
_MOST_UNDERRATED = 3

# What a point counts for as evidence of motion, where a change in the open counts 1:
_COVERING = 0.5  # close over a change of the other scan: a shut lid, or the face that it covers
_FLUSH = 0.3  # in a plane of the base: mostly a shadow, and sometimes a shut door
_BACKGROUND = 0.15  # in a table or a wall, where it is all but surely a shadow
_UNCHANGED = 0.1  # it may yet be the part, sliding along itself
_COVER = 0.35  # of the changes' size: a shut lid lies this close over what it covers
_ROOMY = 4  # a plane with this many times the area of the changes is a table or a wall
_PLANES = 5
_PLANE_TRIALS = 64
_PLANE_SAMPLE = 3000
_LARGE_PLANE = 0.04  # of the unchanged points


class Scan(NamedTuple):
    surface: Surface
    tolerance: Tensor  # (n,), the height above it within which a point is on it
    is_changed: Tensor
    novelty: Tensor  # (n,), from 0 to 1
    planes: Tensor  # (K, 4), the base's large ones

    @property
    def is_flush(self) -> Tensor:
        return self.novelty <= _FLUSH

    @property
    def evidence(self) -> Tensor:
        """Each changed point's area, times its novelty. Sparse points are capped, being unsure."""
        spacing = self.surface.spacing
        return self.is_changed * self.novelty * spacing.clamp_max(1.5 * spacing.median()) ** 2


def compare(a: Surface, b: Surface, generator: torch.Generator) -> tuple[Scan, Scan]:
    (first, a_tolerance), (second, b_tolerance) = _changed(a, b), _changed(b, a)
    planes = _planes(a, ~first, a_tolerance, generator)
    a_inside, b_inside = _is_in(a, planes, a_tolerance), _is_in(b, planes, b_tolerance)
    a_loose, b_loose = first & ~a_inside.any(0), second & ~b_inside.any(0)
    loose = torch.cat([a.points[a_loose], b.points[b_loose]])
    reach = _COVER * (loose - loose.nanmean(0)).norm(dim=1).nanmedian()
    area = max(a.spacing[a_loose].square().sum(), b.spacing[b_loose].square().sum())
    is_background = (a_inside * a.spacing**2).sum(1) > _ROOMY * area

    def novelty(is_changed: Tensor, inside: Tensor, is_covering: Tensor) -> Tensor:
        found = torch.where(is_covering, _COVERING, 1.0).double()
        found[inside.any(0) & ~is_covering] = _FLUSH
        found[inside[is_background].any(0) & ~is_covering] = _BACKGROUND
        return found.masked_fill(~is_changed, _UNCHANGED)

    a_novelty = novelty(first, a_inside, _lies_over(a, b, second, reach))
    b_novelty = novelty(second, b_inside, _lies_over(b, a, first, reach))
    return (
        Scan(a, a_tolerance, first, a_novelty, planes),
        Scan(b, b_tolerance, second, b_novelty, planes),
    )


def _lies_over(own: Surface, other: Surface, is_changed: Tensor, reach: Tensor) -> Tensor:
    """The points that have a changed and parallel piece of the other scan straight across."""
    index = other.nearest(own.points)[:, 0]
    height, across = surface.offsets(other, index, own.points)
    is_across = across.norm(dim=-1) < _REACH * other.spacing[index]
    is_parallel = dot(own.normals, other.normals[index])[:, 0].abs() > _ALL_BUT_PARALLEL
    return is_changed[index] & is_across & is_parallel & (height.abs() < reach)


def _changed(own: Surface, other: Surface) -> tuple[Tensor, Tensor]:
    index = other.nearest(own.points, _CANDIDATES)
    height, across = surface.offsets(other, index, own.points[:, None])
    is_near = across.norm(dim=-1) < _REACH * other.spacing[index].maximum(own.spacing[:, None])
    noise = own.noise[:, None].hypot(other.noise[index])
    ratios = (height.abs() / (noise + _SAG * own.spacing[:, None] / _SIGMAS))[:, 0]
    # Half of a normal distribution lies within 0.67 deviations.
    underrated = (ratios.median() / 0.67).clamp(1, _MOST_UNDERRATED)
    tolerance = _SIGMAS * underrated * 2**0.5 * own.noise + _SAG * own.spacing
    is_level = height.abs() < _SIGMAS * underrated * noise + _SAG * own.spacing[:, None]
    is_parallel = dot(own.normals[:, None], other.normals[index])[..., 0].abs() > PARALLEL
    is_parallel |= ~(own.is_flat[:, None] & other.is_flat[index])
    is_changed = ~(is_near & is_level & is_parallel).any(1)
    # What moves is a patch, and not a point here and there.
    return is_changed & (is_changed[own.neighbours].double().mean(1) >= 0.5), tolerance


def _is_in(own: Surface, planes: Tensor, tolerance: Tensor) -> Tensor:
    """``(K, n)``."""
    is_level = (planes[:, :3] @ own.points.mT + planes[:, 3:]).abs() < tolerance
    return is_level & (((planes[:, :3] @ own.normals.mT).abs() > PARALLEL) | ~own.is_flat)


def _planes(own: Surface, is_left: Tensor, tolerance: Tensor, generator: torch.Generator) -> Tensor:
    """The large planes ``(K, 4)`` among the points that are left."""
    planes, least = own.points.new_zeros(0, 4), _LARGE_PLANE * int(is_left.sum())
    for _ in range(_PLANES):
        if is_left.sum() <= max(least, surface.NEIGHBOURS):
            break
        plane = largest_plane(own, is_left.double(), tolerance, generator)
        is_inside = _is_in(own, plane[None], tolerance)[0] & is_left
        if is_inside.sum() < least:
            break
        planes, is_left = torch.cat([planes, plane[None]]), is_left & ~is_inside
    return planes


def largest_plane(
    own: Surface, weights: Tensor, tolerance: Tensor, generator: torch.Generator
) -> Tensor:
    """By RANSAC from single points with their normals, and then by least squares."""
    picks = torch.multinomial(weights, _PLANE_SAMPLE, replacement=True, generator=generator)
    few = own._replace(
        points=own.points[picks], normals=own.normals[picks], is_flat=own.is_flat[picks]
    )
    normals = few.normals[:_PLANE_TRIALS]
    planes = torch.cat([normals, -dot(normals, few.points[:_PLANE_TRIALS])], 1)
    plane = planes[_is_in(few, planes, tolerance[picks]).sum(1).argmax()]
    for _ in range(4):  # each fit reaches farther
        inside = weights * _is_in(own, plane[None], tolerance)[0]
        if (inside > 0).sum() >= 3:
            plane = surface.plane_of(own.points, inside)
    return plane
