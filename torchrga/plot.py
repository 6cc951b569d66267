"""Pictures of values and fits. They need Matplotlib, which is imported at the first call."""

import importlib
import itertools
from typing import Any

import numpy as np
import torch

from ._arguments.convert import gather
from ._arguments.messages import describe
from ._values.base import Value
from .elements import Line, Plane, Point, position
from .fit.results import AxisFit
from .motor import Motor

__all__ = ["draw", "draw_axis_fit"]


def draw(*values: Any, ax: Any = None, **style: Any) -> Any:
    """Draw points, lines, planes and motors of any batch shape, and return the 3D axes.

    The view grows to hold the points and motors, with equal scales. Lines and planes are clipped
    to it, also when it changes later. A motor is drawn as the frame to which it takes the origin's,
    with x, y and z in red, green and blue. Gaps and elements at infinity are left out.
    ``style`` goes to Matplotlib: ``color``, ``alpha``, ``label``.
    """
    if ax is None:
        ax = _matplotlib("matplotlib.pyplot").figure().add_subplot(projection="3d")
    if getattr(ax, "name", None) != "3d":
        raise TypeError('ax must be 3D axes. Make them with figure.add_subplot(projection="3d").')
    # Full names in place of aliases such as ms and c, so that they replace our defaults.
    style = _matplotlib("matplotlib.cbook").normalize_kwargs(
        style, _matplotlib("matplotlib.lines").Line2D
    )
    places = [_places(x) for x in values]
    bounded = [p for p, x in zip(places, values) if not isinstance(x, (Line, Plane))]
    has_view = ax.has_data() or not ax.get_autoscalez_on()
    _widen(
        ax,
        np.concatenate([np.empty((0, 3)), *(bounded if bounded or has_view else places)]),
        has_view,
    )
    for x, p in zip(values, places):
        if isinstance(x, (Line, Plane)):
            _draw_clipped(ax, x, style)
        elif isinstance(x, Motor):
            columns = _finite(x.unitize().as_matrix()[..., :3, :3].mT.flatten(-2)).reshape(-1, 3, 3)
            ends = p[:, None] + 0.12 * np.ptp(_view(ax), axis=0).max() * columns
            for i, color in enumerate(("tab:red", "tab:green", "tab:blue")):
                legs = np.stack([p, ends[:, i], np.full_like(p, np.nan)], 1).reshape(-1, 3)
                ax.plot(*legs.T, **{"color": color} | style | ({"label": None} if i else {}))
        else:
            ax.plot(*p.T, **{"linestyle": "", "marker": ".", "markersize": 4} | style)
    return ax


def draw_axis_fit(tracks: Any, fit: AxisFit) -> Any:
    """A figure of one ``fit_axis`` result: the tracks, outliers and axis, and the angle in time."""
    if not isinstance(fit, AxisFit):
        raise TypeError(f"fit must be a result of fit_axis, but is {describe(fit)}.")
    if fit.rms.dim():
        raise ValueError(f"fit is a batch of shape {tuple(fit.rms.shape)}. Fit and draw one item.")
    if not isinstance(tracks, Value):
        tracks = Point.from_xyz(tracks)
    if tracks.shape != fit.inliers.shape:
        raise ValueError(
            f"tracks has batch shape {tuple(tracks.shape)}, but the fit was made from "
            f"{tuple(fit.inliers.shape)}."
        )
    tracks, inliers = tracks.to("cpu"), fit.inliers.cpu()
    figure = _matplotlib("matplotlib.pyplot").figure(figsize=(10, 4.5), layout="constrained")
    space, time = figure.add_subplot(121, projection="3d"), figure.add_subplot(122)
    good, bad, axis = tracks[inliers], tracks[~inliers], fit.axis.to("cpu")
    middle = _places(good).mean(0) if inliers.any() else np.zeros(3)
    # The axis is shown beside the data. That of a drawer is so far off that they would vanish.
    beside = [_foot(axis, middle)] if fit.determined else []
    _widen(space, np.concatenate([_places(good), *beside]), False)
    if not isinstance(tracks, Point):  # all of them would hide each other
        good, bad = (x[:: max(1, len(x) // 12)] for x in (good, bad))
    draw(good, ax=space, label="tracks")
    if len(_places(bad)):
        draw(bad, ax=space, color="tab:red", label="outliers")
    draw(axis, ax=space, color="black", linewidth=2, label="axis" if beside else None)
    space.legend(loc="upper left")
    time.plot(np.degrees(fit.angle.detach().cpu().double().numpy()), ".", markersize=3)
    time.set(xlabel="frame", ylabel="angle (degrees)")
    figure.suptitle(f"rms {fit.rms.item():.3g}" + ("" if fit.determined else ", not determined"))
    return figure


def _matplotlib(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            "torchrga.plot needs Matplotlib: pip install matplotlib, or install the extra plot."
        ) from error


def _finite(x: torch.Tensor) -> np.ndarray:
    rows = x.detach().cpu().double().numpy().reshape(-1, x.shape[-1])
    return rows[np.isfinite(rows).all(-1)]


def _foot(x: Line | Plane, near: np.ndarray) -> np.ndarray:
    rows = _finite(x.unitize().tensor)
    d, rest = rows[:, :3], rows[:, 3:]
    along = (d @ near)[:, None]
    return np.cross(d, rest) + along * d if isinstance(x, Line) else near - (along + rest) * d


def _places(x: Any) -> np.ndarray:
    if isinstance(x, (Line, Plane)):
        return _foot(x, np.zeros(3))
    if isinstance(x, Motor):
        return _finite(x.unitize().as_quaternion(order="xyzw")[1])
    return _finite(gather(position("a value to draw", x))[0][0])


def _view(ax: Any) -> np.ndarray:
    """The low and the high corner."""
    return np.sort(np.array([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()]).T, 0)


def _widen(ax: Any, points: np.ndarray, has_view: bool) -> None:
    low, high = _view(ax)
    if len(points) and not (has_view and ((low <= points) & (points <= high)).all()):
        points = np.concatenate([points, [low, high]]) if has_view else points
        middle = (points.min(0) + points.max(0)) / 2
        half = 0.55 * np.ptp(points, axis=0).max() or 1.0
        low, high = middle - half, middle + half
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    ax.set_box_aspect(high - low)
    if not has_view:
        ax.locator_params(nbins=4)  # more ticks would overlap


def _segments(x: Line, view: np.ndarray) -> np.ndarray:
    p, d = _foot(x, view.mean(0)), _finite(x.unitize().tensor)[:, :3]
    crossings = np.sort((view[:, None] - p) / np.where(d == 0, 1e-100, d), 0)
    enter, leave = crossings[0].max(-1), crossings[1].min(-1)
    steps = np.stack([enter, leave, np.full_like(enter, np.nan)], 1)[..., None]
    return (p[:, None] + steps * d[:, None])[enter < leave].reshape(-1, 3)


def _polygons(x: Plane, view: np.ndarray) -> list[np.ndarray]:
    corners = np.array(list(itertools.product(*view.T)))
    edges = [(i, i | bit) for i in range(8) for bit in (1, 2, 4) if not i & bit]
    polygons = []
    for plane in _finite(x.unitize().tensor):
        h = corners @ plane[:3] + plane[3]
        cuts = [
            (h[j] * corners[i] - h[i] * corners[j]) / (h[j] - h[i])
            for i, j in edges
            if (h[i] > 0) != (h[j] > 0)
        ]
        if cuts:
            spokes = cuts - np.mean(cuts, 0)
            turns = np.arctan2(np.cross(spokes[0], spokes) @ plane[:3], spokes @ spokes[0])
            polygons.append(np.array(cuts)[turns.argsort()])
    return polygons


def _draw_clipped(ax: Any, x: Line | Plane, style: dict[str, Any]) -> None:
    x = x.detach().to("cpu").to(torch.float64, copy=True)
    if isinstance(x, Line):
        (artist,) = ax.plot([], [], [], **style)
    else:
        sheets = _matplotlib("mpl_toolkits.mplot3d.art3d").Poly3DCollection
        style = {key: value for key, value in style.items() if not key.startswith("marker")}
        artist = ax.add_collection(sheets([], **{"alpha": 0.25} | style), autolim=False)

    def clip(_: object = None) -> None:
        if isinstance(x, Line):
            artist.set_data_3d(*_segments(x, _view(ax)).T)
        else:
            artist.set_verts(_polygons(x, _view(ax)))

    clip()
    for name in "xyz":
        ax.callbacks.connect(f"{name}lim_changed", clip)
