"""Draws points, lines, planes and motors."""

from typing import TYPE_CHECKING

import numpy as np
import torch

from .._arguments.convert import gather
from .._arguments.types import Numbers
from ..elements import Line, Plane, Point, position
from ..motor import Motor
from . import view
from .view import Array, matplotlib

if TYPE_CHECKING:
    from mpl_toolkits.mplot3d import Axes3D

_LEG = 0.12  # of the view: the length of a motor's axes


def draw(
    *values: Point | Line | Plane | Motor | Numbers, ax: "Axes3D | None" = None, **style: object
) -> "Axes3D":
    """Draw values of any batch shape. Gaps and elements at infinity are left out.

    The view grows to hold the points and motors, with equal scales. Lines and planes are clipped
    to it, also when it changes later. A motor is drawn as the frame to which it takes the origin's,
    with x, y and z in red, green and blue.

    Args:
        values: Points or ``(..., 3)`` numbers, Lines, Planes and Motors.
        ax: Matplotlib's 3D axes. Without them, a new figure is made.
        style: goes to Matplotlib, such as ``color``, ``alpha`` and ``label``.

    Returns:
        The axes.

    Raises:
        TypeError: for axes that are not 3D.
        ImportError: without Matplotlib.
    """
    if ax is None:
        ax = matplotlib("matplotlib.pyplot").figure().add_subplot(projection="3d")
    if getattr(ax, "name", None) != "3d":
        raise TypeError('ax must be 3D axes. Make them with figure.add_subplot(projection="3d").')
    # Full names in place of aliases such as ms and c, so that they replace our defaults.
    artist = matplotlib("matplotlib.lines").Line2D
    style = matplotlib("matplotlib.cbook").normalize_kwargs(style, artist)

    all_positions = [positions(x) for x in values]
    bounded = [own for own, x in zip(all_positions, values) if not isinstance(x, (Line, Plane))]
    has_view = ax.has_data() or not ax.get_autoscalez_on()
    in_view = bounded if bounded or has_view else all_positions
    view.widen(ax, np.concatenate([np.empty((0, 3)), *in_view]), has_view)
    for x, own in zip(values, all_positions):
        if isinstance(x, (Line, Plane)):
            _draw_clipped(ax, x, style)
        elif isinstance(x, Motor):
            _draw_frames(ax, x, own, style)
        else:
            ax.plot(*own.T, **{"linestyle": "", "marker": ".", "markersize": 4} | style)
    return ax


def positions(x: Point | Line | Plane | Motor | Numbers) -> Array:
    """A point ``(N, 3)`` of each finite value."""
    if isinstance(x, (Line, Plane)):
        return view.foot(x, np.zeros(3))
    if isinstance(x, Motor):
        return view.finite(x.as_translation())
    (points,), _ = gather(position("a value to draw", x))
    return view.finite(points)


def _draw_frames(ax: "Axes3D", motors: Motor, origins: Array, style: dict[str, object]) -> None:
    columns = motors.as_matrix()[..., :3, :3].mT
    directions = view.finite(columns.flatten(-2)).reshape(-1, 3, 3)
    ends = origins[:, None] + _LEG * np.ptp(view.corners(ax), axis=0).max() * directions
    gaps = np.full_like(origins, np.nan)
    for index, color in enumerate(("tab:red", "tab:green", "tab:blue")):
        legs = np.stack([origins, ends[:, index], gaps], 1).reshape(-1, 3)
        labelled_once = {"label": None} if index else {}
        ax.plot(*legs.T, **{"color": color} | style | labelled_once)


def _draw_clipped(ax: "Axes3D", x: Line | Plane, style: dict[str, object]) -> None:
    x = x.detach().to("cpu").to(torch.float64, copy=True)
    if isinstance(x, Line):
        (artist,) = ax.plot([], [], [], **style)
    else:
        sheets = matplotlib("mpl_toolkits.mplot3d.art3d").Poly3DCollection
        style = {key: value for key, value in style.items() if not key.startswith("marker")}
        artist = ax.add_collection(sheets([], **{"alpha": 0.25} | style), autolim=False)

    def clip(_: object = None) -> None:
        if isinstance(x, Line):
            artist.set_data_3d(*view.segments(x, view.corners(ax)).T)
        else:
            artist.set_verts(view.polygons(x, view.corners(ax)))

    clip()
    for name in "xyz":
        ax.callbacks.connect(f"{name}lim_changed", clip)
