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

# What a point counts for as evidence of motion. A change that lies in a plane of the base is mostly
# the shadow of something that moved, and sometimes a shut door. One that has not changed may yet
# be the part, sliding along itself.
_FLUSH = 0.3
UNCHANGED = 0.1
_COVER = 0.35  # of the changes' size: a shut lid lies this close over what it covers
_PLANES = 5
_PLANE_TRIALS = 64
_PLANE_SAMPLE = 3000
_LARGE_PLANE = 0.04  # of the unchanged points


class Scan(NamedTuple):
    surface: Surface
    tolerance: Tensor  # (n,), the height above it within which a point is on it
    is_changed: Tensor
    is_flush: Tensor
    planes: Tensor  # (K, 4), the base's large ones

    @property
    def novelty(self) -> Tensor:
        return torch.where(
            self.is_changed, torch.where(self.is_flush, _FLUSH, 1.0), UNCHANGED
        ).double()

    @property
    def evidence(self) -> Tensor:
        """Each changed point's area, times its novelty. Sparse points are capped, being unsure."""
        spacing = self.surface.spacing
        return self.is_changed * self.novelty * spacing.clamp_max(1.5 * spacing.median()) ** 2


def compare(a: Surface, b: Surface, generator: torch.Generator) -> tuple[Scan, Scan]:
    (first, a_tolerance), (second, b_tolerance) = _changed(a, b), _changed(b, a)
    planes = _planes(a, ~first, a_tolerance, generator)
    a_flush = _is_in(a, planes, a_tolerance).any(0)
    b_flush = _is_in(b, planes, b_tolerance).any(0)
    loose = torch.cat([a.points[first & ~a_flush], b.points[second & ~b_flush]])
    if len(loose):
        reach = _COVER * (loose - loose.median(0).values).norm(dim=1).median()
        a_flush |= _lies_over(a, b, second, reach)
        b_flush |= _lies_over(b, a, first, reach)
    return (
        Scan(a, a_tolerance, first, a_flush, planes),
        Scan(b, b_tolerance, second, b_flush, planes),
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
