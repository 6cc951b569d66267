"""Tells what has changed between two scans, and how much each change says about a joint."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import dot, unit
from . import surface
from .sight import Sight, sight_of
from .surface import Surface

_CANDIDATES = 6  # of the other scan's points, any of which may be the same piece of surface
_REACH = 1.6  # spacings. Random points leave a larger hole once in 3,000.
_SIGMAS = 3
_SAG = 0.15  # of the spacing: by this a curved surface leaves its tangent plane
PARALLEL = 0.8  # the cosine within which two noisy normals agree
ALL_BUT_PARALLEL = 0.97
# A sensor's errors are alike in neighbours, so two scans differ by more than each one's roughness.
_MOST_UNDERRATED = 3

# Points this many times sparser than is usual are on no surface, but smeared behind an outline.
_FLYING = 5
GRAZING = 0.3  # the cosine to a ray below which a normal is too unsure to turn depths into heights

# What a point counts for as a piece of the part, where a change in the open counts 1:
_COVERING = 0.5  # close over a change of the other scan: a shut lid, or the face that it covers
_FLUSH = 0.3  # in a plane of the base: mostly a shadow, and sometimes a shut door
_BACKGROUND = 0.15  # in a table or a wall, where it is all but surely a shadow
_UNCHANGED = 0.1  # it may yet be the part, sliding along itself
_SEEMS_UNCHANGED = 0.35  # in a view, which cannot tell a thin lid that is shut from what it covers
# In a view, what the other scan sees through has moved. What it hides may have, or be a shadow:
_HIDDEN, _HIDDEN_FLUSH, _HIDDEN_BACKGROUND = 0.6, 0.45, 0.03
_EXCUSED = 0.25  # the share of its evidence that such a point keeps, as no joint need explain it
_COVER = 0.35  # of the changes' size: a shut lid lies this close over what it covers
_ROOMY = 1.5  # a plane that keeps this many times the area of the changes is a table or a wall
_PLANES = 5
_PLANE_TRIALS = 64
_PLANE_SAMPLE = 3000
_CURVED = 1.3  # twice the tolerance takes in √2 times as much of a cylinder, and no more of a plane
_LARGE_PLANE = 0.04  # of the unchanged points


class Scan(NamedTuple):
    surface: Surface
    sight: Sight | None
    tolerance: Tensor  # (n,), the height above it within which a point is on it
    is_changed: Tensor
    is_vacated: Tensor  # changed, and the other scan's camera saw through the place
    is_flush: Tensor  # unchanged, or probably a shadow on the base
    novelty: Tensor  # (n,), from 0 to 1
    evidence: Tensor  # (n,), the area that a joint should explain
    to_base: Tensor  # (n,), the gap to the nearest point that need not have moved
    planes: Tensor  # (K, 4), the base's large ones


def compare(
    before: Tensor, after: Tensor, eye: Tensor | None, generator: torch.Generator
) -> tuple[Scan, Scan]:
    a, b = surface.surfaces(before, after, eye)
    a_sight = None if eye is None else sight_of(before, a.points, eye)
    b_sight = None if eye is None else sight_of(after, b.points, eye)
    (first, a_tolerance), (second, b_tolerance) = _changed(a, b, b_sight), _changed(b, a, a_sight)
    planes = _planes(a, ~first, a_tolerance, generator)
    a_inside, b_inside = _is_in(a, planes, a_tolerance), _is_in(b, planes, b_tolerance)
    a_loose, b_loose = first & ~a_inside.any(0), second & ~b_inside.any(0)
    loose = torch.cat([a.points[a_loose], b.points[b_loose]])
    size = (loose - loose.nanmean(0)).norm(dim=1).nanmedian()
    area = max(a.spacing[a_loose].square().sum(), b.spacing[b_loose].square().sum())
    is_background = (a_inside * ~first * a.spacing**2).sum(1) > _ROOMY * area

    widening = (_is_in(a, planes, 2 * a_tolerance) & ~first).sum(1) / (a_inside & ~first).sum(1)
    true_planes = planes[widening < _CURVED]

    def weigh(own: _Side, other: _Side) -> Scan:
        in_base, in_background = own.inside.any(0), own.inside[is_background].any(0)
        to_base = _to_base(own.surface, own.is_changed)
        if other.sight:
            room = other.sight.look(own.surface.points)[1]
            is_vacated = own.is_changed & (room > 0)
            is_hidden = (room < 0) | (room.isnan() & in_base)
            novelty = torch.where(in_base, _HIDDEN_FLUSH, _HIDDEN)
            novelty = novelty.masked_fill(in_background, _HIDDEN_BACKGROUND).where(is_hidden, 1)
            novelty = novelty.masked_fill(~own.is_changed, _SEEMS_UNCHANGED)
            is_flush, share = in_base & is_hidden, torch.where(is_hidden, _EXCUSED, 1.0)
            # A part stays near its base, and an arm comes from afar.
            share = share / (1 + (to_base / size).nan_to_num(0, 0) ** 2)
            # A lid may hide all of the base that it touches, so what comes in view counts too.
            to_base = _to_base(own.surface, own.is_changed & ~is_hidden)
        else:
            is_vacated = torch.zeros_like(own.is_changed)
            is_covering = _lies_over(own.surface, other.surface, other.is_changed, _COVER * size)
            novelty = torch.where(in_base, _FLUSH, 1.0).masked_fill(in_background, _BACKGROUND)
            novelty = novelty.masked_fill(is_covering, _COVERING)
            novelty = novelty.masked_fill(~own.is_changed, _UNCHANGED)
            is_flush, share = in_base & ~is_covering, torch.ones_like(novelty)
        novelty = novelty.double()
        spacing = own.surface.spacing
        area = spacing.clamp_max(1.5 * spacing.median()) ** 2  # sparse points are unsure
        evidence = own.is_changed * novelty * share * area
        is_flush |= ~own.is_changed
        return Scan(*own[:4], is_vacated, is_flush, novelty, evidence, to_base, true_planes)

    one = _Side(a, a_sight, a_tolerance, first, a_inside)
    two = _Side(b, b_sight, b_tolerance, second, b_inside)
    return weigh(one, two), weigh(two, one)


class _Side(NamedTuple):
    surface: Surface
    sight: Sight | None
    tolerance: Tensor
    is_changed: Tensor
    inside: Tensor  # (K, n), of the planes


def _to_base(own: Surface, is_changed: Tensor) -> Tensor:
    gaps, base = torch.zeros_like(own.spacing), own.points[~is_changed]
    if len(base):
        points = own.points[is_changed]
        nearest = base[surface.nearest(surface.tree_of(base), points)[:, 0]]
        gaps[is_changed] = (points - nearest).norm(dim=1)
    return (gaps - own.spacing).clamp_min(0)


def _lies_over(own: Surface, other: Surface, is_changed: Tensor, reach: Tensor) -> Tensor:
    """The points that have a changed and parallel piece of the other scan straight across."""
    index = other.nearest(own.points)[:, 0]
    height, across = surface.offsets(other, index, own.points)
    is_across = across.norm(dim=-1) < _REACH * other.spacing[index]
    is_parallel = dot(own.normals, other.normals[index])[:, 0].abs() > ALL_BUT_PARALLEL
    return is_changed[index] & is_across & is_parallel & (height.abs() < reach)


def _changed(own: Surface, other: Surface, sight: Sight | None) -> tuple[Tensor, Tensor]:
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
    is_changed = _patches(own, ~(is_near & is_level & is_parallel).any(1))
    if sight:  # a ray also tells of a change that has some other surface close by
        facing = dot(own.normals, unit(sight.eye - own.points))[:, 0].clamp_min(GRAZING)
        height = sight.look(own.points)[1].abs() * facing
        is_changed |= _patches(own, height > tolerance + own.spacing / 2)
        pixel = own.spacing / (own.points - sight.eye).norm(dim=1)
        is_changed &= pixel < _FLYING * pixel.median()
    return is_changed, tolerance


def _patches(own: Surface, is_changed: Tensor) -> Tensor:
    """What moves is a patch, and not a point here and there."""
    return is_changed & (is_changed[own.neighbours].double().mean(1) >= 0.5)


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
        plane = _largest_plane(own, is_left.double(), tolerance, generator)
        is_inside = _is_in(own, plane[None], tolerance)[0] & is_left
        if is_inside.sum() < least:
            break
        planes, is_left = torch.cat([planes, plane[None]]), is_left & ~is_inside
    return planes


def _largest_plane(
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
