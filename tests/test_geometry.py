"""Joins, meets, projections, distances and angles."""

import itertools
import math
import re

import pytest
import torch
from common import close, lines, motors, planes, randn, raw
from hypothesis import given
from strategies import any_line, any_motor, any_plane, any_point

import torchrga as rga
from torchrga import Line, Plane, Point

MAKE = {"Point": lambda n: Point.from_xyz(randn(n, 3)), "Line": lines, "Plane": planes}
X = Line.from_point_direction([0.0, 0, 2], [1, 0, 0])
FLOOR = Plane.from_point_normal([0.0, 0, 0], [0, 0, 1])


@given(any_motor, any_point, any_point, any_line, any_plane, any_plane)
def test_join_meet_and_project_commute_with_motions(motor, p, q, line, g, h):
    cases = [(rga.join, p, q), (rga.join, line, p), (rga.meet, g, h), (rga.meet, line, g)]
    cases += [(rga.project, p, line), (rga.project, p, g), (rga.project, line, g)]
    for function, a, b in cases:
        close(function(motor.apply(a), motor.apply(b)), motor.apply(function(a, b)), 1e-10)


def test_joins_contain_and_meets_lie_in_their_arguments():
    p, q, line, g, h = randn(9, 3), randn(9, 3), lines(9), planes(9), planes(9)
    pairs = [(rga.join(p, q), p), (rga.join(p, q), q), (rga.join(p, line), p)]
    pairs += [(rga.meet(g, line), g), (rga.meet(g, line), line)]
    for a, b in pairs:
        close(rga.distance(a, b), 0)
    for inner, outer in [(line, rga.join(p, line)), (rga.meet(g, h), g), (rga.meet(g, h), h)]:
        close(rga.meet(outer, inner), 0)


def test_a_projection_is_the_nearest_point():
    p, line, plane = randn(9, 3), lines(9), planes(9)
    for onto in (line, plane):
        foot = rga.project(p, type(onto)(3 * onto.tensor))
        close(rga.distance(foot, onto), 0)
        close(rga.distance(foot, p), rga.distance(p, onto))
    q = rga.project(p, line)
    close(rga.distance(rga.project(q, plane), rga.project(line, plane)), 0)


@pytest.mark.parametrize(
    ("a", "b", "distance", "angle"),
    [
        ([3.0, 4, 0], Point([0.0, 0, 0, 2]), 5, None),
        ([7.0, 3, 6], X, 5, None),
        (Point([1.0, 1, 6, -2]), FLOOR, 3, None),
        (X, Line.from_point_direction([5.0, 5, -1], [1, 1, 0]), 3, math.pi / 4),
        (X, Line.from_point_direction([5.0, 3, 6], [-1, 0, 0]), 5, math.pi),
        (X, X, 0, 0),
        (X, FLOOR, 2, 0),
        (X, Plane([-2.0, 0, 0, 1]), 0, math.pi / 2),
        (FLOOR, Plane([0.0, 0, -2, 6]), 3, math.pi),
        (FLOOR, Plane([0.0, 1, 1, 6]), 0, math.pi / 4),
        (FLOOR, FLOOR, 0, 0),
    ],
)
def test_known_distances_and_angles_wherever_they_are_moved(a, b, distance, angle):
    motor = motors(20, dtype=torch.float32)
    motor.tensor.requires_grad_()
    for function, expected in [(rga.distance, distance), (rga.angle, angle)]:
        for pair in [(a, b), (b, a)] * (expected is not None):
            result = function(*map(motor.apply, pair))
            close(result, expected)
            assert torch.autograd.grad(result.sum(), motor.tensor)[0].isfinite().all()


def test_small_angles_keep_their_digits():
    close(rga.angle(X, Line.from_point_direction([0.0, 0, 0], [1, 1e-6, 0])) * 1e6, 1)


def test_parallels_meet_at_infinity():
    close(rga.meet(FLOOR, X), [2, 0, 0, 0])
    close(rga.meet(FLOOR, Plane([0.0, 0, 1, -3])), [0, 0, 0, 0, 0, -3])


VALID = {
    "join": ["Point Point", "Point Line", "Line Point"],
    "meet": ["Plane Plane", "Plane Line", "Line Plane"],
    "project": ["Point Line", "Point Plane", "Line Plane"],
    "distance": [f"{a} {b}" for a in MAKE for b in MAKE],
    "angle": ["Line Line", "Line Plane", "Plane Line", "Plane Plane"],
}


@pytest.mark.parametrize("name", VALID)
@pytest.mark.parametrize("kinds", list(itertools.product(MAKE, repeat=2)))
def test_a_pair_has_right_gradients_or_an_error_that_lists_the_valid_pairs(name, kinds):
    function, (a, b) = getattr(rga, name), (MAKE[kind](2) for kind in kinds)
    if " ".join(kinds) in VALID[name]:
        assert len(raw(function(a, b))) == 2
        rga.testing.check_gradients(function, a, b)
        a = motors()
    with pytest.raises(TypeError, match=f"{name} takes") as refusal:
        function(a, b)
    listed = re.findall(r"\((\w+), (\w+)\)", str(refusal.value).split("but got")[0])
    assert sorted(map(" ".join, listed)) == sorted(VALID[name])
