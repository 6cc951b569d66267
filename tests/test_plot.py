import math
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from common import close, lines, motors, planes, randn
from generators.problems import hinge
from generators.recordings import recording

import torchrga as rga
from torchrga import Line, Motor, Plane, plot

CUBE = [[-1, -1, -1], [1, 1, 1]]  # gives the view from −1.1 to 1.1


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def drawn(artist):
    points = np.stack(artist.get_data_3d(), -1)
    return torch.from_numpy(points[np.isfinite(points).all(-1)])


def test_the_view_holds_the_points_with_equal_scales():
    points = randn(50, 3) * torch.tensor([100, 1, 1]) + 1e4
    ax = plot.draw(points.requires_grad_(), lines(3), planes(2), motors(2))
    low, high = np.array([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()]).T
    assert ((low < points.detach().numpy()) & (points.detach().numpy() < high)).all()
    assert np.ptp((high - low) / ax.get_box_aspect()) < 1e-6
    ax.figure.canvas.draw()


def test_lines_are_clipped_to_the_view_also_when_it_changes():
    inside_and_out = Line.from_point_direction([[0, 0, 0], [5, 0, 0]], [0, 1, 2])
    ax = plot.draw(CUBE, inside_and_out)
    close(drawn(ax.lines[1]), [[0, -0.55, -1.1], [0, 0.55, 1.1]], 1e-6)
    ax.set_zlim(0, 1)
    close(drawn(ax.lines[1]), [[0, 0, 0], [0, 0.5, 1]], 1e-6)


def test_a_plane_is_cut_to_its_polygon():
    (corners,) = plot.view.polygons(Plane([1.0, 1, 1, 0]), np.array(CUBE, float))
    sides = np.linalg.norm(corners - np.roll(corners, 1, 0), axis=-1)
    close(torch.from_numpy(sides), [math.sqrt(2)] * 6, 1e-6)


def test_a_motor_is_drawn_as_its_frame():
    ax = plot.draw(Motor.screw(Line([0, 0, 1, 0, 0, 0]), math.pi / 2, 3))
    legs = torch.stack([drawn(artist) for artist in ax.lines])
    close(legs[:, 0], [[0, 0, 3]] * 3, 1e-6)
    directions = torch.nn.functional.normalize(legs[:, 1] - legs[:, 0])
    close(directions, [[0, 1, 0], [-1, 0, 0], [0, 0, 1]], 1e-6)


def test_gaps_and_elements_at_infinity_are_left_out():
    values = [[math.nan] * 3], rga.Point([1, 0, 0, 0]), lines().weight_dual(), Plane([0, 0, 0, 1])
    ax = plot.draw(*values, randn(0, 3))
    assert not any(len(drawn(artist)) for artist in ax.lines)
    ax.figure.canvas.draw()


@pytest.mark.parametrize("kind", ["point", "line", "plane", "pose"])
def test_an_axis_fit_shows_tracks_outliers_axis_and_angle(kind):
    tracks = hinge(kind, 1, 30, 1 if kind == "pose" else 4, noise=1e-3, wrong=0.1)[0][0]
    fit = rga.fit_axis(tracks, robust=True)
    figure = plot.draw_axis_fit(tracks, fit)
    space, time = figure.axes
    assert set(space.get_legend_handles_labels()[1]) == {"tracks", "outliers", "axis"}
    close(rga.distance(drawn(space.lines[-1]), fit.axis), [0, 0], 1e-9)
    np.testing.assert_allclose(time.lines[0].get_ydata(), fit.angle.rad2deg())
    figure.canvas.draw()


def test_bad_input_names_its_cause():
    tracks = hinge("point", 2, 5, 3)[0]
    with pytest.raises(TypeError, match="3D axes"):
        plot.draw(CUBE, ax=plt.gca())
    with pytest.raises(ValueError, match="Draw one item"):
        plot.draw_axis_fit(tracks, rga.fit_axis(tracks))
    with pytest.raises(ValueError, match="the fit was made from"):
        plot.draw_axis_fit(tracks[0, :2], rga.fit_axis(tracks[0]))


def test_without_matplotlib_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.draw(CUBE)


def test_matplotlibs_aliases_replace_our_defaults():
    values = randn(5, 3), lines(), planes(), motors()
    points, line, *frame = plot.draw(*values, ms=2, ls="--", c="purple").lines
    assert (points.get_markersize(), points.get_linestyle()) == (2, "--")
    assert {artist.get_color() for artist in (points, line, *frame)} == {"purple"}


@pytest.mark.parametrize("kind", ["fixed", "prismatic", "revolute", "ball", "free"])
def test_a_joint_is_drawn_with_its_parts_and_its_coordinate(kind):
    tracks = recording(kind, frames=30, carried=False)
    fit = rga.fit_joint(tracks, base=torch.arange(8) < 4)
    space, time = plot.draw_joint_fit(tracks, fit).axes
    artists = {artist.get_label(): artist for artist in space.lines}
    close(drawn(artists["base"]), tracks[0, :4])
    close(drawn(artists["moving part"]), tracks[0, 4:])
    assert artists["base"].get_color() != artists["moving part"].get_color()
    assert ("axis" in artists) == (kind in ("prismatic", "revolute"))
    series = fit.distance if kind == "prismatic" else fit.angle.rad2deg()
    close(torch.from_numpy(time.lines[0].get_ydata()), series)
    with pytest.raises(ValueError, match="the fit was made from"):
        plot.draw_joint_fit(tracks[1:], fit)
