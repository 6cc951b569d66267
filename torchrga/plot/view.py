"""The box that 3D axes show: widens it, and clips lines and planes to it."""

import importlib
import itertools
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..elements import Line, Plane

if TYPE_CHECKING:
    from mpl_toolkits.mplot3d import Axes3D

Array: TypeAlias = NDArray[np.float64]

_MARGIN = 1.1  # of the view around the points
_NOT_ZERO = 1e-100  # replaces a zero, so that a line meets parallel faces very far away


def matplotlib(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            "torchrga.plot needs Matplotlib: pip install matplotlib, or install the extra plot."
        ) from error


def finite(x: Tensor) -> Array:
    rows = x.detach().cpu().double().numpy().reshape(-1, x.shape[-1])
    return rows[np.isfinite(rows).all(-1)]


def foot(x: Line | Plane, near: Array) -> Array:
    """The elements' points that are nearest to ``near``."""
    rows = finite(x.unitize().tensor)
    direction, rest = rows[:, :3], rows[:, 3:]
    along = (direction @ near)[:, None]
    if isinstance(x, Line):
        return np.cross(direction, rest) + along * direction
    return near - (along + rest) * direction


def corners(ax: "Axes3D") -> Array:
    """The view's lowest and highest corner, ``(2, 3)``."""
    return np.sort(np.array([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()]).T, 0)


def widen(ax: "Axes3D", points: Array, has_view: bool) -> None:
    low, high = corners(ax)
    is_inside = has_view and ((low <= points) & (points <= high)).all()
    if len(points) and not is_inside:
        if has_view:
            points = np.concatenate([points, [low, high]])
        middle = (points.min(0) + points.max(0)) / 2
        half = _MARGIN / 2 * np.ptp(points, axis=0).max() or 1.0
        low, high = middle - half, middle + half
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    ax.set_box_aspect(high - low)
    if not has_view:
        ax.locator_params(nbins=4)  # more ticks would overlap


def segments(lines: Line, box: Array) -> Array:
    """The ends of each line within the box, with a row of NaN after each pair."""
    point = foot(lines, box.mean(0))
    direction = finite(lines.unitize().tensor)[:, :3]
    crossings = (box[:, None] - point) / np.where(direction == 0, _NOT_ZERO, direction)
    crossings = np.sort(crossings, 0)
    enter, leave = crossings[0].max(-1), crossings[1].min(-1)
    steps = np.stack([enter, leave, np.full_like(enter, np.nan)], 1)[..., None]
    ends = point[:, None] + steps * direction[:, None]
    return ends[enter < leave].reshape(-1, 3)


def polygons(planes: Plane, box: Array) -> list[Array]:
    vertices = np.array(list(itertools.product(*box.T)))
    edges = [(i, i | bit) for i in range(8) for bit in (1, 2, 4) if not i & bit]
    found = []
    for plane in finite(planes.unitize().tensor):
        height = vertices @ plane[:3] + plane[3]
        cuts = [
            (height[j] * vertices[i] - height[i] * vertices[j]) / (height[j] - height[i])
            for i, j in edges
            if (height[i] > 0) != (height[j] > 0)
        ]
        if cuts:
            spokes = cuts - np.mean(cuts, 0)
            angles = np.arctan2(np.cross(spokes[0], spokes) @ plane[:3], spokes @ spokes[0])
            found.append(np.array(cuts)[angles.argsort()])
    return found
