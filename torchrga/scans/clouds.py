"""Reads the two point clouds, and samples large ones before any other work is done."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._arguments.messages import describe, require
from .._arguments.types import Numbers
from ..elements import Point
from ..fit.read import argument, read_numbers
from ..formulas.incidence import position
from ..geometry import kind_of
from . import surface
from .surface import Surface

_FEWEST_POINTS = 3 * surface.NEIGHBOURS
_MOST_POINTS = 50_000_000  # two such scans take 2.4 GB in float64
_MOST_SAMPLED = 320_000  # a depth image of 640 by 480 pixels stays whole


class Cloud(NamedTuple):
    points: Tensor  # (N, 3), as they were given
    is_given: Tensor  # (N,), false for a missing pixel
    sample: Tensor  # the points that the fit uses

    def nearest(self, thinned: Surface, center: Tensor, size: Tensor) -> Tensor:
        """For each given point, its nearest on a surface about ``center`` in units of ``size``."""
        if len(self.sample) == self.is_given.sum():
            return surface.nearest(thinned.tree, (self.sample - center) / size)[:, 0]
        # The points of one small cell share a query, which is most of the time for a large cloud.
        cell, found = float(thinned.spacing.quantile(0.1)), []
        for points, is_given in zip(*(x.split(_MOST_SAMPLED) for x in self[:2])):
            points = (points[is_given] - center) / size
            index, centroids = surface.cell_centroids(points, points, cell)
            found.append(surface.nearest(thinned.tree, centroids)[index, 0])
        return torch.cat(found)


def read(
    before: Point | Numbers, after: Point | Numbers
) -> tuple[list[Cloud], torch.dtype, torch.device]:
    """Both clouds on the CPU in float64, and the dtype and the device for the result."""
    scans = {"before": before, "after": after}
    for name, scan in scans.items():
        if kind_of(scan) is not Point:
            raise TypeError(f"{name} must be points, but is {describe(scan)}.")
        count = max(getattr(scan, "shape", ()), default=0)
        if count > _MOST_POINTS:
            raise ValueError(
                f"{name} holds {count:,} points, and the limit is {_MOST_POINTS:,}. Pass a random "
                f"sample: the fit uses no more than {_MOST_SAMPLED:,}."
            )
    tensors, dtype, _ = read_numbers([argument(*named) for named in scans.items()])
    return list(map(_cloud, scans, tensors)), dtype, tensors[0].device


def _cloud(name: str, points: Tensor) -> Cloud:
    if points.dim() != 2:
        raise ValueError(
            f"{name} must have shape (N, 3), but is {describe(points)}. For a depth image, pass "
            f"{name}.reshape(-1, 3)."
        )
    points = points.detach().cpu().double()
    points = position(points) if points.shape[1] == 4 else points
    require(~points.isinf().any(1), f"{name}{{at}} is infinite. Mark missing points with NaN.")
    is_given = ~points.isnan().any(1)
    is_zero = ~points.any(1)  # many cameras mark a missing pixel with a depth of 0
    if is_zero.sum() > surface.NEIGHBOURS:
        is_given &= ~is_zero
    count = int(is_given.sum())
    if count < _FEWEST_POINTS:
        raise ValueError(f"{name} holds {count} points, and a surface needs {_FEWEST_POINTS}.")
    if count <= _MOST_SAMPLED:
        return Cloud(points, is_given, points[is_given])
    # Each row draws the same number in both scans, so two depth images keep the same pixels.
    draws = torch.rand(len(points), generator=torch.Generator("cpu").manual_seed(0), device="cpu")
    return Cloud(points, is_given, points[is_given & (draws < _MOST_SAMPLED / count)])
