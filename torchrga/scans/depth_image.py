"""A scan as a depth image, which tells free space from occluded space."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..formulas.vectors import cross, perpendicular, unit
from . import camera, surface

_CELLS = 3  # the image's cells for each pixel's width, so that outlines stay sharp
_MOST_CELLS = 600  # along a side, as in a depth camera
_HOLE = 1.5  # in pixels: a cell that is farther from every ray has no measurement


class DepthImage(NamedTuple):
    eye: Tensor  # (3,)
    frame: Tensor  # (3, 3), the projection to homogeneous row and column
    depths: Tensor  # (side, side), from the eye. NaN where nothing was measured.
    nearest: Tensor  # (side, side), the index of the surface's point that is seen there
    pixel: float  # in cells

    def look(self, points: Tensor, jitter: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """The surface point on each point's ray, and how far beyond the point the camera saw.

        ``jitter`` shifts each ray at random within a pixel. Over many calls that smooths the steps
        of an outline, as bilinear interpolation would.
        """
        arms, side = points - self.eye, len(self.depths)
        seen = arms @ self.frame.mT
        places = (seen[..., :2] / seen[..., 2:].clamp_min(0)).nan_to_num(0)
        if jitter is not None:
            aims = torch.rand(places.shape[-2:], generator=jitter, dtype=places.dtype) - 0.5
            places = places + self.pixel * aims
        row, column = places.clamp(0, side - 1).long().unbind(-1)
        cells = row * side + column
        return self.nearest.take(cells), self.depths.take(cells) - arms.norm(dim=-1)


def depth_image(points: Tensor, thinned: Tensor, eye: Tensor) -> DepthImage:
    """The depths come from all the points, which give finer outlines than the thinned ones."""
    forward = unit(unit(points - eye).mean(0))
    right = perpendicular(forward)
    frame = torch.stack([right, cross(forward, right), forward])
    places, few = ((x - eye) @ frame.mT for x in (points, thinned))
    places, few = places / places[:, 2:], few / few[:, 2:]
    tree = surface.tree_of(places)
    pixel = camera.pixel_of(places)
    hole = _HOLE * pixel

    low = places[:, :2].amin(0) - 2 * hole  # so that the border holds no depth
    span = (places[:, :2].amax(0) + 2 * hole - low).max()
    side = int((_CELLS * span / pixel).nan_to_num(1).clamp_max(_MOST_CELLS))
    steps = (torch.arange(side, dtype=span.dtype) + 0.5) * span / side
    cells = torch.cartesian_prod(low[0] + steps, low[1] + steps, places[:1, 2]).view(side, side, 3)

    index = surface.nearest(tree, cells, within=float(hole))[..., 0]
    is_seen = (places[index] - cells).norm(dim=-1) < hole
    depths = (points - eye).norm(dim=1)[index].where(is_seen, torch.nan)
    nearest = torch.zeros_like(index)
    nearest[is_seen] = surface.nearest(surface.tree_of(few), cells[is_seen])[:, 0]
    frame = torch.cat([(frame[:2] - low[:, None] * forward) * side / span, forward[None]])
    return DepthImage(eye, frame, depths, nearest, float(pixel * side / span))
