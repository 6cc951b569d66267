"""Draws the results of fits beside their data."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .._arguments.messages import describe
from .._arguments.types import Numbers
from ..elements import Line, Plane, Point
from ..fit.results import AxisFit, JointFit
from ..motor import Motor
from . import view
from .values import draw, positions
from .view import matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ELEMENTS = 12  # more lines, planes or frames would hide each other
_MOST_POINTS = 6000  # of one colour
_PARTS = {0: ("base", "tab:blue"), 1: ("moving part", "tab:orange"), -1: ("neither", "silver")}


def draw_axis_fit(
    tracks: Point | Line | Plane | Motor | Numbers,
    fit: AxisFit[Tensor | Point | Line | Plane | Motor],
) -> "Figure":
    """Draw the tracks, their outliers and the axis, and the angle over time.

    Args:
        tracks: what was given to ``fit_axis``.
        fit: its result, for one item. Index a batch first.

    Returns:
        Matplotlib's figure.

    Raises:
        TypeError: if ``fit`` is not an AxisFit.
        ValueError: for a batch, or tracks of another shape than the fit's.
    """
    if not isinstance(fit, AxisFit):
        raise TypeError(f"fit must be a result of fit_axis, but is {describe(fit)}.")
    if fit.rms.dim():
        raise ValueError(f"fit is a batch of shape {tuple(fit.rms.shape)}. Draw one item: fit[0].")
    if not isinstance(tracks, (Point, Line, Plane, Motor)):
        tracks = Point.from_xyz(tracks)
    _check_shape(tracks.shape, fit.inliers.shape)
    tracks, inliers, axis = tracks.to("cpu"), fit.inliers.cpu(), fit.axis.to("cpu")
    good, bad = tracks[inliers], tracks[~inliers]

    figure = _figure(fit, "", has_time=True)
    space = figure.add_subplot(121, projection="3d")
    middle = positions(good).mean(0) if inliers.any() else np.zeros(3)
    # The view includes the axis only if it is determined. A drawer's axis is so far away that the
    # data would shrink to a dot.
    beside = [view.foot(axis, middle)] if fit.determined else []
    view.widen(space, np.concatenate([positions(good), *beside]), False)
    if not isinstance(tracks, Point):
        good, bad = (x[:: max(1, len(x) // _MOST_ELEMENTS)] for x in (good, bad))
    draw(good, ax=space, label="tracks")
    if len(positions(bad)):
        draw(bad, ax=space, color="tab:red", label="outliers")
    draw(axis, ax=space, color="black", linewidth=2, label="axis" if beside else None)
    space.legend(loc="upper left")
    _draw_series(figure.add_subplot(122), fit.angle.rad2deg(), "angle (degrees)")
    return figure


def draw_joint_fit(tracks: Point | Motor | Numbers, fit: JointFit) -> "Figure":
    """Draw the two parts in two colours with the axis, and the joint's coordinate over time.

    Where there is a base, the parts are drawn as they stand at first, and the fitted motion takes
    the moving part on from there. Scans have no time, and get the first picture alone.

    Args:
        tracks: what was given to ``fit_joint``, or the first scan of ``fit_joint_from_scans``.
        fit: the result.

    Returns:
        Matplotlib's figure.

    Raises:
        TypeError: if ``fit`` is not a JointFit.
        ValueError: for tracks of another shape than the fit's.
    """
    if not isinstance(fit, JointFit):
        raise TypeError(f"fit must be a result of fit_joint, but is {describe(fit)}.")
    if isinstance(tracks, Motor):
        tracks = tracks.as_translation()[..., None, :]
    points = tracks if isinstance(tracks, Point) else Point.from_xyz(tracks)
    _check_shape(points.shape, fit.angle.shape + fit.part.shape)
    fit = fit.detach().to("cpu").to(torch.float64)
    xyz = points.xyz.detach().to("cpu", torch.float64)
    has_time = fit.angle.dim() > 0
    is_moving = fit.part == 1

    if has_time and not (fit.part == 0).any():  # the base is the world
        first, moved = xyz, xyz[:0]
    else:
        first = xyz[fit.angle.isfinite().byte().argmax()] if has_time else xyz
        moved = fit.motor[..., None].apply(first[is_moving])

    figure = _figure(fit, f"{fit.kind}, ", has_time)
    space = figure.add_subplot(121 if has_time else 111, projection="3d")
    parts = [first[..., fit.part >= 0, :], moved, *([fit.center] if fit.determined else [])]
    view.widen(space, np.concatenate([view.finite(x) for x in parts]), False)
    size = 12 if first.numel() < 300 else 2
    _dots(space, moved, "burlywood", 2, "moved by the fit")
    for label, (name, color) in _PARTS.items():
        _dots(space, first[..., fit.part == label, :], color, size, name)
    if fit.axis.tensor.isfinite().all():
        draw(fit.axis, ax=space, color="black", linewidth=2, label="axis")
    elif fit.kind == "ball":
        draw(fit.center, ax=space, color="black", marker="x", markersize=9, label="center")
    space.legend(loc="upper center", bbox_to_anchor=(0.5, 1.08), ncols=3, frameon=False)
    if has_time and fit.kind == "prismatic":
        _draw_series(figure.add_subplot(122), fit.distance, "distance")
    elif has_time:
        _draw_series(figure.add_subplot(122), fit.angle.rad2deg(), "angle (degrees)")
    return figure


def _check_shape(given: torch.Size, fitted: torch.Size) -> None:
    if given != fitted:
        raise ValueError(
            f"tracks has batch shape {tuple(given)}, but the fit was made from {tuple(fitted)}."
        )


def _figure(
    fit: AxisFit[Tensor | Point | Line | Plane | Motor] | JointFit, title: str, has_time: bool
) -> "Figure":
    size = (10, 4.5) if has_time else (6, 5.5)
    figure: Figure = matplotlib("matplotlib.pyplot").figure(figsize=size, layout="constrained")
    doubt = "" if fit.determined else ", not determined"
    figure.suptitle(f"{title}rms {fit.rms.item():.3g}{doubt}")
    return figure


def _dots(ax: "Axes", points: Tensor, color: str, size: int, label: str) -> None:
    """Draw points without widening the view."""
    rows = view.finite(points)
    if len(rows) > _MOST_POINTS:
        rows = rows[np.random.default_rng(0).choice(len(rows), _MOST_POINTS, replace=False)]
    if len(rows):
        ax.plot(*rows.T, linestyle="", marker=".", markersize=size, color=color, label=label)


def _draw_series(ax: "Axes", series: Tensor, name: str) -> None:
    ax.plot(series.detach().cpu().double().numpy(), ".", markersize=3)
    ax.set(xlabel="frame", ylabel=name)
