"""A scan as a surface: thinned points, each with a normal, a spacing and a noise."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..fit.tensors import SINGULAR
from ..formulas.vectors import norm, unit

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# Thinning leaves at most _DENSE points, of which an object that fills a hundredth of the scan keeps
# some hundreds. A scan of fewer than _SPARSE points is not thinned for the sake of its normals.
_DENSE, _SPARSE = 33_000, 8000
NEIGHBOURS = 14  # two rings: enough for a normal, and still local
ONE_RING = 8  # enough for a plane on a pixel grid, and blurs a narrow part less
PARALLEL = 0.8  # the cosine above which two noisy normals agree
REACH = 1.6  # in spacings. Uniformly random points leave a larger hole once in 3,000.
SAG = 0.15  # the height of a curved face over its tangent plane, relative to the distance along it
EDGE_ON = 0.12  # a face with a smaller cosine to the rays may fall between two of them
_ROUGH = 0.3  # if the noise exceeds this share of the spacing, normals are unreliable
SAMPLE = 3000  # this many points give a share to 1%, and a query for them takes under a second


class Surface(NamedTuple):
    points: Tensor  # (n, 3)
    normals: Tensor  # towards the eye, and of either sign if there is none
    spacing: Tensor  # (n,), the square root of the area for each point
    noise: Tensor  # (n,), the standard deviation along the normal
    tolerance: Tensor  # (n,), the height within which another point counts as on the surface
    is_flat: Tensor  # (n,), false at edges, where the normal means little
    neighbours: Tensor  # (n, NEIGHBOURS)
    tree: "KDTree"


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Dot products, without the last dimension. A matrix product sums seven times as fast."""
    return (a * b) @ a.new_ones(3)


def sample(mask: Tensor) -> Tensor:
    """The indices of up to ``SAMPLE`` points that are spread evenly over those in the mask."""
    return mask.nonzero()[:: int(mask.sum()) // SAMPLE + 1, 0]


def tree_of(points: Tensor) -> "KDTree":
    try:
        from scipy.spatial import KDTree
    except ImportError as error:
        raise ImportError(
            "fit_joint_from_scans needs SciPy: pip install scipy, or install the extra scans."
        ) from error
    return KDTree(points.numpy(), balanced_tree=False)


def nearest(tree: "KDTree", points: Tensor, count: int = 1, within: float = math.inf) -> Tensor:
    """The indices ``(..., count)`` of the nearest points; arbitrary where none is ``within``."""
    # SciPy ignores Ctrl-C during a query, and a point far from a flat cloud visits most of the
    # tree. So a larger tree gets shorter queries.
    length = SAMPLE * _DENSE // max(tree.n, _DENSE)
    found = [
        tree.query(chunk.numpy(), range(1, count + 1), distance_upper_bound=within)[1]
        for chunk in points.reshape(-1, 3).nan_to_num(0, 0, 0).split(length)
    ]
    index = torch.from_numpy(np.concatenate(found))
    return index.clamp_max(tree.n - 1).view(*points.shape[:-1], count)


def closest(cloud: Tensor, points: Tensor, rank: int = 1) -> Tensor:
    """The point of ``cloud`` that is nearest to each of ``points``, or ``rank``-th nearest."""
    return cloud[nearest(tree_of(cloud), points, rank)[..., -1]]


def surfaces(before: Tensor, after: Tensor, eye: Tensor | None) -> list[Surface]:
    """Thin both scans on one voxel grid, as finely as their counts and their noise allow."""
    cell = 1e-3
    while True:
        thinned = [cell_centroids(x, _grid_coordinates(x, eye), cell)[1] for x in (before, after)]
        excess = max(map(len, thinned)) / _DENSE
        if excess > 1:  # on a surface, the count is proportional to 1 / cell²
            cell *= (1.1 * excess) ** 0.5
            continue
        both = [_surface(x, eye) for x in thinned]
        rough = max(both, key=lambda x: float((x.noise / x.spacing).median()))
        if (rough.noise / rough.spacing).median() < _ROUGH or len(rough.points) < _SPARSE:
            return both
        spacing = _spacing(_grid_coordinates(rough.points, eye), rough.neighbours)
        cell = 1.5 * max(cell, float(spacing.median()))


def _grid_coordinates(points: Tensor, eye: Tensor | None) -> Tensor:
    """In a view, cells grow with the distance as pixels do, so a far wall does not take most."""
    return points if eye is None else unit(points - eye) - unit(eye) * norm(points - eye).log()


def cell_centroids(points: Tensor, coordinates: Tensor, cell: float) -> tuple[Tensor, Tensor]:
    """Each point's cell in a grid over its ``coordinates``, and the mean point of each cell."""
    x, y, z = ((coordinates / cell).floor().long() % 2**21).unbind(1)  # three fit into one key
    _, index, counts = (x << 42 | y << 21 | z).unique(return_inverse=True, return_counts=True)
    return index, points.new_zeros(len(counts), 3).index_add(0, index, points) / counts[:, None]


def _spacing(points: Tensor, neighbours: Tensor) -> Tensor:
    reach = (points[neighbours[:, -1]] - points).norm(dim=-1)
    spacing = (reach * math.sqrt(math.pi / NEIGHBOURS)).clamp_min(SINGULAR)
    # An outlier has distant neighbours, and must not count as a large patch of surface.
    return spacing.minimum(spacing[neighbours].median(1).values)


def _surface(points: Tensor, eye: Tensor | None) -> Surface:
    tree = tree_of(points)
    neighbours = nearest(tree, points, NEIGHBOURS)
    spacing = _spacing(points, neighbours)
    normals, noise, is_flat = _fit_planes(points, neighbours, NEIGHBOURS)
    if eye is not None:
        if len(points) < _SPARSE and (noise / spacing).median() < _ROUGH:
            normals, noise, is_flat = _fit_planes(points, neighbours, ONE_RING)
        normals = torch.where(inner(normals, eye - points)[:, None] < 0, -normals, normals)
    return Surface(points, normals, spacing, noise, noise, is_flat, neighbours, tree)


def _fit_planes(points: Tensor, neighbours: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Fit a plane to each point's ``count`` neighbours. Returns normals, noise and flatness."""
    around = points[neighbours[:, :count]]
    around = around - around.mean(1, keepdim=True)
    values, vectors = torch.linalg.eigh(around.mT @ around / (count - 3))
    thickness = values[:, 0].clamp_min(0).sqrt()
    # An edge is thick without being noisy, so the noise is that of the flatter neighbours.
    noise = thickness[neighbours].kthvalue(NEIGHBOURS // 3).values
    return vectors[..., 0], noise, values[:, 0] < _ROUGH**2 * values[:, 1]


def offsets(surface: Surface, index: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """The heights of ``points`` over the surface's points ``index``, and the lateral offsets."""
    normals, arms = surface.normals[index], points - surface.points[index]
    height = inner(arms, normals)
    return height, arms - height[..., None] * normals
