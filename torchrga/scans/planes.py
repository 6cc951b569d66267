"""Finds the large planes of a surface, by RANSAC from single points with their normals."""

import torch
from torch import Tensor

from ..fit import tensors
from ..formulas.vectors import concat, cross, dot, unit
from . import consensus
from .surface import PARALLEL, Surface, sample

_MOST_PLANES = 5


def find(surface: Surface, is_base: Tensor) -> Tensor:
    """The planes ``(K, 4)`` among the points ``is_base``, the largest first."""
    planes, left = surface.points.new_zeros(0, 4), tensors.select(surface, sample(is_base))
    least = consensus.fewest_inliers(len(left.points))
    while len(planes) < _MOST_PLANES and len(left.points) >= least:
        plane, is_inside = _largest(left)
        if is_inside.sum() < least:
            break
        planes, left = torch.cat([planes, plane]), tensors.select(left, ~is_inside)
    return planes


def directions(planes: Tensor) -> Tensor:
    """The planes' normals and the directions of their intersections, along which most axes lie."""
    normals = planes[:, :3]
    lines = torch.cat([normals, cross(*normals[torch.triu_indices(*[len(normals)] * 2)])])
    return unit(lines[lines.norm(dim=1) > 0.5])  # planes within 30° have no reliable intersection


def errors(planes: Tensor, surface: Surface) -> Tensor:
    """``(K, n)``: squared heights in tolerances, or infinity where a reliable normal disagrees."""
    heights = (planes[:, :3] @ surface.points.mT + planes[:, 3:]) / surface.tolerance
    is_oblique = ((planes[:, :3] @ surface.normals.mT).abs() <= PARALLEL) & surface.is_flat
    return heights.square().masked_fill(is_oblique, torch.inf)


def _largest(surface: Surface) -> tuple[Tensor, Tensor]:
    """One plane ``(1, 4)`` and its inliers. It is refitted for as long as it gains inliers."""
    tangents = concat(surface.normals, -dot(surface.normals, surface.points))
    is_inside = consensus.inliers(
        len(tangents), 1, lambda index: tangents[index[:, 0]], lambda x: errors(x, surface)
    )
    while True:
        middle = surface.points[is_inside].mean(0)
        arms = surface.points[is_inside] - middle
        normal = torch.linalg.eigh(arms.mT @ arms).eigenvectors[:, 0]
        plane = concat(normal, -dot(normal, middle))[None]
        count, is_inside = is_inside.sum(), errors(plane, surface)[0] < 1
        if is_inside.sum() <= count:
            return plane, is_inside
