"""Finds the points that changed between two scans, and weighs each as evidence for a joint."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import dot, unit
from . import planes, surface
from .depth_image import DepthImage, depth_image
from .surface import PARALLEL, Surface

_CANDIDATES = 6  # the nearest points of the other scan, any of which may be the counterpart
_REACH = 1.6  # in spacings. Uniformly random points leave a larger hole once in 3,000.
_SIGMAS = 3
_SAG = 0.15  # the height of a curved surface over its tangent plane, in spacings
# A sensor's errors are correlated between neighbours, so local roughness understates the noise, by
# up to this factor.
_MOST_UNDERRATED = 3

# Points that are this many times sparser than the median are flying pixels behind an outline.
_FLYING = 5
GRAZING = 0.3  # below this cosine to a ray, a normal is too uncertain to convert a depth

# A point's novelty is its weight as a piece of the moving part. A changed point has the novelty 1,
# unless it may be a shadow: a piece of the base that only one of the scans shows.
_DOUBTFUL = 0.45  # occluded in the other view, or, without a camera, in a plane of the base
# A doubtful point in a large plane is usually a shadow, and almost always if it is also occluded.
_BACKGROUND, _OCCLUDED_BACKGROUND = 0.15, 0.03
UNCHANGED = 0.25  # a thin part that lies on the base, or slides along itself, shows no change
_OCCLUDED = 0.25  # the factor on an occluded point's evidence, which no joint needs to explain
_LARGE = 1.5  # a plane with this multiple of the changes' area is background, such as a wall


class Scan(NamedTuple):
    surface: Surface
    image: DepthImage | None
    tolerance: Tensor  # (n,), the height within which a point counts as on the surface
    is_changed: Tensor
    is_seen_through: Tensor  # changed, and in the other scan's free space
    is_base: Tensor  # unchanged, or probably a shadow on the base
    novelty: Tensor  # (n,), from 0 to 1
    evidence: Tensor  # (n,), the area that a joint should explain
    gap_to_base: Tensor  # (n,), the distance to the nearest point that may be on the base
    planes: Tensor  # (K, 4), the large planes of the base


def compare(before: Tensor, after: Tensor, eye: Tensor | None) -> tuple[Scan, Scan]:
    a, b = surface.surfaces(before, after, eye)
    a_image = None if eye is None else depth_image(before, a.points, eye)
    b_image = None if eye is None else depth_image(after, b.points, eye)
    (first, a_tolerance), (second, b_tolerance) = _changed(a, b, b_image), _changed(b, a, a_image)
    large = planes.find(a, ~first, a_tolerance)
    a_inside = planes.contain(large, a, a_tolerance)
    b_inside = planes.contain(large, b, b_tolerance)
    a_loose, b_loose = first & ~a_inside.any(0), second & ~b_inside.any(0)
    loose = torch.cat([a.points[a_loose], b.points[b_loose]])
    size = (loose - loose.nanmean(0)).norm(dim=1).nanmedian()
    area = max(a.spacing[a_loose].square().sum(), b.spacing[b_loose].square().sum())
    is_background = (a_inside * ~first * a.spacing**2).sum(1) > _LARGE * area

    def weigh(own: _Side, other: _Side) -> Scan:
        in_base = own.inside.any(0)
        is_doubtful, share = in_base, torch.ones_like(own.tolerance)
        is_occluded = is_seen_through = torch.zeros_like(in_base)
        if other.image:
            clearance = other.image.look(own.surface.points)[1]
            is_seen_through = own.is_changed & (clearance > 0)
            is_doubtful = is_occluded = (clearance < 0) | (clearance.isnan() & in_base)
            # A part stays near its base, so distant changes probably belong to another object.
            distance = (_to_base(own.surface, own.is_changed) / size).nan_to_num(0, 0)
            share = torch.where(is_occluded, _OCCLUDED, 1.0) / (1 + distance**2)
        least = _OCCLUDED_BACKGROUND if other.image else _BACKGROUND
        doubt = torch.where(own.inside[is_background].any(0), least, _DOUBTFUL)
        novelty = doubt.double().where(is_doubtful, 1).where(own.is_changed, UNCHANGED)
        spacing = own.surface.spacing
        area = spacing.clamp_max(1.5 * spacing.median()) ** 2  # sparse points are unreliable
        evidence = own.is_changed * novelty * area * share
        is_base = ~own.is_changed | (in_base & is_doubtful)
        # A part may occlude all of the base that it touches, so occluded points count as base here.
        gap_to_base = _to_base(own.surface, own.is_changed & ~is_occluded)
        return Scan(*own[:4], is_seen_through, is_base, novelty, evidence, gap_to_base, large)

    one = _Side(a, a_image, a_tolerance, first, a_inside)
    two = _Side(b, b_image, b_tolerance, second, b_inside)
    return weigh(one, two), weigh(two, one)


class _Side(NamedTuple):
    surface: Surface
    image: DepthImage | None
    tolerance: Tensor
    is_changed: Tensor
    inside: Tensor  # (K, n), whether each point lies in each plane


def _to_base(own: Surface, is_changed: Tensor) -> Tensor:
    gaps, base = torch.zeros_like(own.spacing), own.points[~is_changed]
    if len(base):
        points = own.points[is_changed]
        nearest = base[surface.nearest(surface.tree_of(base), points)[:, 0]]
        gaps[is_changed] = (points - nearest).norm(dim=1)
    return (gaps - own.spacing).clamp_min(0)


def _changed(own: Surface, other: Surface, image: DepthImage | None) -> tuple[Tensor, Tensor]:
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
    if image:  # a ray also detects a change that is close to another surface
        facing = dot(own.normals, unit(image.eye - own.points))[:, 0].clamp_min(GRAZING)
        height = image.look(own.points)[1].abs() * facing
        is_changed |= _patches(own, height > tolerance + own.spacing / 2)
        pixel = own.spacing / (own.points - image.eye).norm(dim=1)
        is_changed &= pixel < _FLYING * pixel.median()
    return is_changed, tolerance


def _patches(own: Surface, is_changed: Tensor) -> Tensor:
    """Keep only changed points whose neighbours have mostly changed too."""
    return is_changed & (is_changed[own.neighbours].double().mean(1) >= 0.5)
