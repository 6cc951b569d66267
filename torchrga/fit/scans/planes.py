"""Finds the large planes of a surface, by RANSAC from single points with their normals."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...formulas.vectors import concat, dot
from ..solver import ransac
from ..solver.protocols import Sample
from ..solver.sampler import Sampler
from .surface import NEIGHBOURS, PARALLEL, Surface

_MOST_PLANES = 5
_LEAST_SHARE = 0.04  # of the points that are searched
_SAMPLE = 3000  # points on which planes are scored. The least share of them is 120.
_REFITS = 4  # each fit includes more of the plane


def find(surface: Surface, is_left: Tensor, tolerance: Tensor) -> Tensor:
    """The planes ``(K, 4)`` among the points ``is_left``, the largest first."""
    planes, least = surface.points.new_zeros(0, 4), _LEAST_SHARE * int(is_left.sum())
    while len(planes) < _MOST_PLANES and is_left.sum() > max(least, NEIGHBOURS):
        plane = _largest(surface, is_left, tolerance)
        is_inside = contain(plane, surface, tolerance)[0] & is_left
        if is_inside.sum() < least:
            break
        planes, is_left = torch.cat([planes, plane]), is_left & ~is_inside
    return planes


def contain(planes: Tensor, surface: Surface, tolerance: Tensor) -> Tensor:
    """Whether each of K planes contains each of n points, ``(K, n)``."""
    return _errors(planes, surface, tolerance) < 1


def _errors(planes: Tensor, surface: Surface, tolerance: Tensor) -> Tensor:
    """Squared heights in units of the tolerance, or infinity where a reliable normal disagrees."""
    heights = (planes[:, :3] @ surface.points.mT + planes[:, 3:]) / tolerance
    is_oblique = ((planes[:, :3] @ surface.normals.mT).abs() <= PARALLEL) & surface.is_flat
    return heights.square().masked_fill(is_oblique, torch.inf)


@dataclass(frozen=True, kw_only=True)
class _OrientedPoints(Sample):
    surface: Surface
    tolerance: Tensor
    most_draws = 128  # enough to draw five points of the smallest plane

    def hypotheses(self, sampler: Sampler, count: int) -> Tensor:
        drawn = sampler.draw(self.weights > 0, count, self.minimal)[..., 0]
        normals = self.surface.normals[drawn]
        return concat(normals, -dot(normals, self.surface.points[drawn]))

    def errors(self, hypotheses: Tensor) -> Tensor:
        return _errors(hypotheses[0], self.surface, self.tolerance)[None]


def _largest(surface: Surface, is_left: Tensor, tolerance: Tensor) -> Tensor:
    """One plane ``(1, 4)``, refined by least squares."""
    some = is_left.nonzero()[:: int(is_left.sum()) // _SAMPLE + 1, 0]
    few = surface._replace(
        points=surface.points[some], normals=surface.normals[some], is_flat=surface.is_flat[some]
    )
    ones = torch.ones_like(tolerance[None, some])
    sample = _OrientedPoints(
        weights=ones,
        ranks=ones,
        floor=0 * ones[:, 0],
        minimal=1,
        surface=few,
        tolerance=tolerance[some],
    )
    plane = ransac.consensus(sample, threshold=1).candidates[:, 0]
    for _ in range(_REFITS):
        inliers = surface.points[is_left & contain(plane, surface, tolerance)[0]]
        if len(inliers) >= 3:
            normal = torch.linalg.eigh(inliers.mT.cov()).eigenvectors[:, 0]
            plane = concat(normal, -dot(normal, inliers.mean(0)))[None]
    return plane
