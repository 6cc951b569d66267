"""A scan as a surface: thinned points, each with a normal, a spacing and a noise."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...formulas.vectors import dot, norm, unit
from ..solver.tolerances import SINGULAR

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_MOST_POINTS = 30_000  # an object that fills a hundredth of the scan keeps some hundreds
NEIGHBOURS = 14  # two rings: enough for a normal, and still local
_ONE_RING = 8  # enough for a plane on a pixel grid, and blurs a narrow part less
PARALLEL = 0.8  # the cosine above which two noisy normals agree
_CELL_SEARCHES = 6
_QUERIES_AT_ONCE = 2048  # SciPy ignores Ctrl-C during a query, and this many take under a second
# If the noise exceeds this share of the spacing, normals are unreliable, and the cells grow.
_ROUGH = 0.3
_GROWTHS = 4
_FEWEST_POINTS = 8000  # below this, cells do not grow for the sake of normals


class Surface(NamedTuple):
    points: Tensor  # (n, 3)
    normals: Tensor  # towards the eye, and of either sign if there is none
    spacing: Tensor  # (n,), the square root of the area for each point
    noise: Tensor  # (n,), the standard deviation along the normal
    is_flat: Tensor  # (n,), false at edges, where the normal means little
    neighbours: Tensor  # (n, NEIGHBOURS)
    tree: "KDTree"

    def nearest(self, points: Tensor, count: int = 1, within: float = math.inf) -> Tensor:
        """The nearest points' indices ``(..., count)``; arbitrary where none is ``within``."""
        return nearest(self.tree, points, count, within)


def tree_of(points: Tensor) -> "KDTree":
    try:
        from scipy.spatial import KDTree
    except ImportError as error:
        raise ImportError(
            "fit_joint_from_scans needs SciPy: pip install scipy, or install the extra scans."
        ) from error
    return KDTree(points.numpy(), balanced_tree=False)


def query(
    tree: "KDTree", points: Tensor, count: int = 1, within: float = math.inf
) -> tuple[Tensor, Tensor]:
    """The distances and the indices ``(n, count)`` of the points' nearest neighbours."""
    found = [
        tree.query(chunk.numpy(), range(1, count + 1), distance_upper_bound=within)
        for chunk in points.split(_QUERIES_AT_ONCE)
    ]
    distances, index = (torch.from_numpy(np.concatenate(parts)) for parts in zip(*found))
    return distances, index


def nearest(tree: "KDTree", points: Tensor, count: int = 1, within: float = math.inf) -> Tensor:
    index = query(tree, points.reshape(-1, 3).nan_to_num(0, 0, 0), count, within)[1]
    return index.clamp_max(tree.n - 1).view(*points.shape[:-1], count)


def surfaces(before: Tensor, after: Tensor, eye: Tensor | None) -> tuple[Surface, Surface]:
    """Thin both scans on one voxel grid, as finely as their counts and their noise allow."""
    cell = max(_cell_for(_grid_coordinates(before, eye)), _cell_for(_grid_coordinates(after, eye)))
    for _ in range(_GROWTHS):
        a, b = (_surface(_thin(points, cell, eye), eye) for points in (before, after))
        rough = max(a, b, key=lambda x: float((x.noise / x.spacing).median()))
        if (rough.noise / rough.spacing).median() < _ROUGH or len(rough.points) < _FEWEST_POINTS:
            break
        spacing = _spacing(_grid_coordinates(rough.points, eye), rough.neighbours)
        cell = 1.5 * max(cell, float(spacing.median()))
    return a, b


def _grid_coordinates(points: Tensor, eye: Tensor | None) -> Tensor:
    """In a view, cells grow with the distance as pixels do, so a far wall does not take most."""
    if eye is None:
        return points
    return unit(points - eye) - unit(eye) * norm(points - eye).log()


def _cells(points: Tensor, cell: float) -> tuple[Tensor, Tensor]:
    """Each point's cell, and each cell's count. A cell's key has 21 bits for each axis."""
    corners = (points / cell).floor().long() % 2**21
    keys = (corners[:, 0] << 42) + (corners[:, 1] << 21) + corners[:, 2]
    _, index, counts = keys.unique(return_inverse=True, return_counts=True)
    return index, counts


def _cell_for(points: Tensor) -> float:
    """The cell size that leaves ``_MOST_POINTS``.

    On a surface, the count is proportional to 1 / size².
    """
    cell = 1e-3
    for _ in range(_CELL_SEARCHES if len(points) > _MOST_POINTS else 0):
        excess = len(_cells(points, cell)[1]) / _MOST_POINTS
        if excess < 1.1:
            break
        cell *= max(excess**0.5, 1.1)
    return cell


def cell_centroids(points: Tensor, coordinates: Tensor, cell: float) -> tuple[Tensor, Tensor]:
    """Each point's cell in a grid over its ``coordinates``, and the mean point of each cell."""
    index, counts = _cells(coordinates, cell)
    return index, points.new_zeros(len(counts), 3).index_add(0, index, points) / counts[:, None]


def _thin(points: Tensor, cell: float, eye: Tensor | None) -> Tensor:
    return cell_centroids(points, _grid_coordinates(points, eye), cell)[1]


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
    if eye is not None and len(points) < _FEWEST_POINTS and (noise / spacing).median() < _ROUGH:
        normals, noise, is_flat = _fit_planes(points, neighbours, _ONE_RING)
    if eye is not None:
        normals = torch.where(dot(normals, eye - points) < 0, -normals, normals)
    return Surface(points, normals, spacing, noise, is_flat, neighbours, tree)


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
    height = dot(arms, normals)
    return height[..., 0], arms - height * normals
