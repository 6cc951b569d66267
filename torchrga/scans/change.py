"""Finds the points that changed between two scans, and weighs each as evidence for a joint."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..formulas.vectors import dot, unit
from . import planes, surface
from .depth_image import DepthImage, depth_image
from .surface import PARALLEL, REACH, SAG, Surface

_SIGMAS = 3  # a height of more standard deviations than this is a change
# A sensor's errors are correlated between neighbours, so local roughness understates the noise, by
# up to this factor.
_MOST_UNDERRATED = 3
_CLEARLY_LARGER = 1.5  # a ratio that the noise of an estimated spacing or area does not reach
_FLYING = 5  # points that are this many times sparser than the median are flying pixels
_TOGETHER = 0.7  # a point with this share of changed neighbours is inside a patch, not on an edge
_STRAYS = 1e-3  # flying pixels put up to this share of the points into the other scan's free space
GRAZING = 0.3  # below this cosine to a ray, a normal is too uncertain to convert a depth

# A point's novelty is its weight as a piece of the moving part. A changed point has the novelty 1,
# unless it may be a shadow: a piece of the base that only one of the scans shows.
DOUBTFUL = 0.45  # occluded in the other view, or, without a camera, in a plane of the base
# A doubtful point in a plane that is larger than the changes, such as a wall, is usually a shadow.
# If it is also occluded, it gets this factor twice.
_BACKGROUND = 0.15
UNCHANGED = 0.25  # a thin part that lies on the base, or slides along itself, shows no change


class Scan(NamedTuple):
    surface: Surface
    image: DepthImage | None
    is_changed: Tensor
    is_seen_through: Tensor  # changed, and in the other scan's free space
    is_base: Tensor  # unchanged, or probably a shadow on the base
    novelty: Tensor  # (n,), from 0 to 1
    evidence: Tensor  # (n,), the area that a joint should explain
    gap_to_base: Tensor  # (n,), the distance to the nearest point that may be on the base
    planes: Tensor  # (K, 4), the large planes of the base
    middle: Tensor  # (3,), of the changes in both scans
    size: float  # their median distance from the middle

    @property
    def is_still(self) -> bool:
        """Whether the changes are a sensor's errors: none lie together, and few in free space."""
        shares = self.is_changed[self.surface.neighbours[self.is_changed]].double().mean(1)
        return bool((shares < _TOGETHER).all() and self.is_seen_through.double().mean() < _STRAYS)


def compare(before: Tensor, after: Tensor, eye: Tensor | None) -> list[Scan]:
    both, is_view = surface.surfaces(before, after, eye), eye is not None
    images = [
        None if eye is None else depth_image(points, x.points, eye)
        for points, x in zip((before, after), both)
    ]
    both, changes = zip(*map(_changed, both, both[::-1], images[::-1]))
    large = planes.find(both[0], ~changes[0])
    insides = [planes.errors(large, x) < 1 for x in both]
    # The changes outside the base's planes give a first estimate of the part's size and area.
    areas = [x.spacing**2 * (y & ~inside.any(0)) for x, y, inside in zip(both, changes, insides)]
    middle, size = _extent(both, areas)
    plane_areas = (insides[0] * ~changes[0] * both[0].spacing ** 2).sum(1)
    is_background = plane_areas > _CLEARLY_LARGER * max(map(torch.sum, areas))

    scans = []
    for own, image, other, is_changed, inside in zip(both, images, images[::-1], changes, insides):
        # The clearance is NaN where the other scan has no ray, and always without a camera.
        clearance = other.look(own.points)[1] if other else torch.nan * own.spacing
        in_a_plane = inside.any(0)
        is_doubtful = (clearance < 0) | (clearance.isnan() & in_a_plane)
        novelty = _novelty(is_changed, is_doubtful, inside[is_background].any(0), is_view)
        # A part may occlude all of the base that it touches, so occluded points count as base here.
        gap = _gaps(own, is_changed & ~(is_doubtful & is_view))
        evidence = is_changed * _evidence(own, novelty, gap / size, is_view)
        is_base = ~is_changed | (is_doubtful & in_a_plane)
        masks = is_changed, is_changed & (clearance > 0), is_base
        scans.append(Scan(own, image, *masks, novelty, evidence, gap, large, middle, size))
    middle, size = _extent(both, [x.evidence for x in scans])
    return [x._replace(middle=middle, size=size) for x in scans]


def _novelty(is_changed: Tensor, is_doubtful: Tensor, in_wall: Tensor, is_view: bool) -> Tensor:
    doubt = torch.where(in_wall, _BACKGROUND**2 if is_view else _BACKGROUND, DOUBTFUL)
    return doubt.double().where(is_doubtful, 1).where(is_changed, UNCHANGED)


def _evidence(own: Surface, novelty: Tensor, relative_gap: Tensor, is_view: bool) -> Tensor:
    # A sparse region is poorly measured, so its points count little more than others.
    area = novelty * own.spacing.clamp_max(_CLEARLY_LARGER * own.spacing.median()) ** 2
    # A part stays near its base, so distant changes in a view may belong to another object.
    return area * novelty / (1 + relative_gap**2) if is_view else area


def draw(weights: Tensor, count: int) -> Tensor:
    """Indices by systematic sampling of the weights, which spreads them over the surface."""
    sums = weights.cumsum(0)
    return torch.searchsorted(
        sums, (torch.arange(count, dtype=sums.dtype) + 0.5) / count * sums[-1]
    )


def _extent(both: Sequence[Surface], weights: list[Tensor]) -> tuple[Tensor, float]:
    """The weighted median of both scans' points, and their median distance from it."""
    points = torch.cat([x.points for x in both])[draw(torch.cat(weights), surface.SAMPLE)]
    middle = points.median(0).values
    return middle, float((points - middle).norm(dim=1).median().maximum(both[0].spacing.median()))


def _gaps(own: Surface, mask: Tensor) -> Tensor:
    """The distance from each point in the mask to the surface outside the mask."""
    gaps, points = torch.zeros_like(own.spacing), own.points[mask]
    if not mask.all():
        gaps[mask] = (points - surface.closest(own.points[~mask], points)).norm(dim=1)
    return (gaps - own.spacing).clamp_min(0)


def _changed(own: Surface, other: Surface, image: DepthImage | None) -> tuple[Surface, Tensor]:
    """``own`` with its tolerance, and which of its points have no counterpart in ``other``."""
    index = surface.nearest(other.tree, own.points, surface.ONE_RING)
    height, across = surface.offsets(other, index, own.points[:, None])
    is_near = across.norm(dim=-1) < REACH * other.spacing[index].maximum(own.spacing[:, None])
    noise, sag = own.noise[:, None].hypot(other.noise[index]), SAG * own.spacing
    ratios = height[:, 0].abs() / (noise[:, 0] + sag / _SIGMAS)
    # Half of a normal distribution lies within 0.67 deviations.
    sigmas = _SIGMAS * (ratios.median() / 0.67).clamp(1, _MOST_UNDERRATED)
    own = own._replace(tolerance=sigmas * 2**0.5 * own.noise + sag)
    is_level = height.abs() < sigmas * noise + sag[:, None]
    is_parallel = dot(own.normals[:, None], other.normals[index])[..., 0].abs() > PARALLEL
    is_parallel |= ~(own.is_flat[:, None] & other.is_flat[index])
    is_changed = _patches(own, ~(is_near & is_level & is_parallel).any(1))
    if image:  # a ray also detects a change that is close to another surface
        facing = dot(own.normals, unit(image.eye - own.points))[:, 0].clamp_min(GRAZING)
        height = image.look(own.points)[1].abs() * facing
        is_changed |= _patches(own, height > own.tolerance + own.spacing / 2)
        pixel = own.spacing / (own.points - image.eye).norm(dim=1)
        is_changed &= pixel < _FLYING * pixel.median()
    return own, is_changed


def _patches(own: Surface, is_changed: Tensor) -> Tensor:
    """Keep only changed points whose neighbours have mostly changed too."""
    return is_changed & (is_changed[own.neighbours].double().mean(1) >= 0.5)
