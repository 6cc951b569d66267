"""Moving points, lines and planes, against the full algebra, SciPy and Terathon's library."""

import json
import math

import pytest
import torch
from common import F64, HARD_ANGLES, KINDS, close, elements, lines, motors, randn, raw, wrap
from hypothesis import given
from scipy.spatial.transform import Rotation
from strategies import angles, any_element, any_line, any_motor, directions, vectors

import torchrga as rga
from torchrga import Line, Motor, Plane, Point, algebra
from torchrga.formulas import shared
from torchrga.kernel import dispatch, operations
from torchrga.testing import check_gradients

every_kind = pytest.mark.parametrize("kind", KINDS)
LAYOUTS = [((), (5,)), ((), (900,)), ((3, 1), (3, 700)), ((3, 1), (700,)), ((40,), (40,))]


def unitized(q):
    """Division by the dual number that is the motor's norm (Kavan et al. 2008)."""
    real, dual = (q / q[..., :4].norm(dim=-1, keepdim=True)).chunk(2, -1)
    return Motor(torch.cat([real, dual - (real * dual).sum(-1, keepdim=True) * real], -1))


@every_kind
@pytest.mark.parametrize("shapes", LAYOUTS)
def test_apply_is_the_sandwich(route, kind, shapes):
    motor, x = motors(*shapes[0]), elements(kind, *shapes[1])
    assert type(motor.apply(x)) is type(x) is type(algebra.sandwich(motor, x))
    close(motor.apply(x), algebra.sandwich(motor, x))


@every_kind
@pytest.mark.parametrize("shapes", LAYOUTS)
@pytest.mark.parametrize("is_unit", [False, True])
def test_any_eight_numbers_act_as_their_unitized_motor(route, kind, shapes, is_unit):
    q = (motors(*shapes[0]).tensor if is_unit else randn(*shapes[0], 8)).requires_grad_()
    x = raw(elements(kind, *shapes[1])).requires_grad_()
    actual = raw(Motor(q).apply(wrap(kind, x)))
    expected = raw(algebra.sandwich(unitized(q), wrap(kind, x)))
    close(actual, expected)
    upstream = torch.randn_like(actual)
    for a, b in zip(*(torch.autograd.grad(y, (q, x), upstream) for y in (actual, expected))):
        close(a, b)


def test_rotation_agrees_with_scipy(route, dtype):
    point, direction, angle, x = randn(50, 3), randn(50, 3), 4 * randn(50), randn(50, 3)
    turn = Rotation.from_rotvec(direction * (angle / direction.norm(dim=-1))[:, None])
    axis = Line.from_point_direction(point, direction, dtype=dtype)
    expected = torch.tensor(turn.apply((x - point).numpy())) + point
    close(rga.rotate(x.to(dtype), axis, angle.to(dtype)), expected)


def test_every_sign_agrees_with_terathon(route, data):
    cases = json.loads((data / "terathon.json").read_text())
    c = {key: torch.tensor([case[key] for case in cases], dtype=F64) for key in cases[0]}
    p, q, line, g, h = Point(c["p"]), Point(c["q"]), Line(c["l"]), Plane(c["g"]), Plane(c["h"])
    rotation = Motor.rotation(Line(c["axis"]), c["angle"])
    screw = Motor.screw(Line(c["axis"]), c["angle"], c["distance"])
    ours = {
        "rotation": rotation,
        "screw": screw,
        "translation": Motor.translation(c["t"]),
        "screw_after_translation": screw @ Motor.translation(c["t"]),
        "screw_inverse": screw.inverse(),
        "join_p_q": rga.join(p, q),
        "join_l_p": rga.join(line, p),
        "meet_g_h": rga.meet(g, h),
        "meet_g_l": rga.meet(g, line),
        "weight_dual_l": line.weight_dual(),
    }
    # The file's axes are of unit length only to 5e-6. So its elements move by its own motors,
    # through the three formulas alone, without the normalisation of Motor.apply.
    for key, action in zip("plg", operations.ACTIONS[1:]):
        for name in ("rotation", "screw"):
            ours[f"{name}_{key}"] = dispatch.run(action, c[name], c[key])
    assert set(c) - set(ours) == {*"pqlght", "axis", "angle", "distance"}
    for key, value in ours.items():
        close(value, c[key], 1e-5)


@given(any_line, angles)
def test_rotation_leaves_its_axis_and_the_weight_dual_in_place(axis, angle):
    close(rga.rotate(axis, axis, angle), axis)
    close(rga.rotate(axis.weight_dual(), axis, angle), axis.weight_dual())


@given(any_line, angles)
def test_rotation_is_the_axis_times_the_sine_and_has_no_mw(axis, angle):
    q = Motor.rotation(axis, angle).tensor
    assert q[7] == 0
    close(q[[0, 1, 2, 4, 5, 6]], axis.tensor * math.sin(angle / 2))
    close(q[3], math.cos(angle / 2))


@given(any_motor, vectors, vectors)
def test_distances_are_kept(motor, p, q):
    close((motor.apply(p) - motor.apply(q)).norm(), (p - q).norm())


@given(any_motor, vectors, directions)
def test_incidence_is_kept(motor, p, d):
    line = motor.apply(Line.from_point_direction(p, d))
    plane, p = motor.apply(Plane.from_point_normal(p, d)), motor.apply(p)
    close(torch.linalg.cross(p, line.direction), line.moment)
    close(plane.normal @ p, -plane.offset)


@given(any_line, any_element)
def test_a_whole_turn_changes_nothing(axis, x):
    close(rga.rotate(x, axis, 2 * math.pi), x)


def test_directions_and_lines_at_infinity_are_turned_and_not_shifted(route):
    motor, d = motors(4), randn(4, 3)
    turned = (motor.as_matrix()[:, :3, :3] @ d[..., None])[..., 0]
    close(motor.apply(Point.from_direction(d)), Point.from_direction(turned))
    close(motor.apply(Line(torch.cat([0 * d, d], -1))), torch.cat([0 * d, turned], -1))


def test_degrees_cost_no_precision_after_many_turns(route):
    z = Line.from_point_direction([1.0, 0, 0], [0, 0, 1])
    close(rga.rotate([2.0, 0, 0], z, 360_090, degrees=True), [1, 1, 0], 1e-6)
    close(Motor.rotation(z, 90, degrees=True), Motor.rotation(z, math.pi / 2))


@every_kind
@pytest.mark.parametrize("angle", HARD_ANGLES)
def test_gradients_at_hard_angles(route, kind, angle):
    check_gradients(rga.rotate, elements(kind, 2), lines(), torch.tensor(angle, dtype=F64))


@pytest.mark.parametrize("angle", HARD_ANGLES)
def test_first_and_second_derivatives_at_hard_angles_in_each_dtype(route, dtype, angle):
    axis, x, weights = lines(dtype=dtype), randn(3, dtype=dtype), randn(3, dtype=dtype)
    theta = torch.tensor(angle, dtype=dtype, requires_grad=True)
    y = rga.rotate(x, axis, theta)
    velocity = torch.linalg.cross(axis.direction, y) + axis.moment
    close(torch.autograd.grad(y @ weights, theta, retain_graph=True)[0], velocity @ weights)
    (first,) = torch.autograd.grad(y @ weights, theta, create_graph=True)
    acceleration = torch.linalg.cross(axis.direction, velocity)
    close(torch.autograd.grad(first, theta)[0], acceleration @ weights)


@every_kind
@pytest.mark.parametrize("size", [3, 4, 6, 8])
def test_a_batch_dimension_is_never_taken_for_the_components(route, kind, size):
    axis, angle, x = lines(size, 1), randn(size, 1), elements(kind, size, size)
    single = [rga.rotate(x[i], axis[i, 0], angle[i, 0]) for i in range(size)]
    close(rga.rotate(x, axis, angle), torch.stack([raw(y) for y in single]))


@every_kind
def test_an_empty_batch_gives_an_empty_result_and_zero_gradients(route, kind):
    layer = rga.nn.Rotation(angle=0.3, dtype=F64)
    y = raw(layer(elements(kind, 0)))
    y.sum().backward()
    assert len(y) == 0 and not layer.line.grad.any() and not layer.angle.grad.any()


@pytest.mark.parametrize("length", [1e-30, 1e30])
def test_a_very_short_or_long_direction_gives_an_exact_rotation(route, length):
    axis, x = lines(dtype=torch.float32), torch.randn(5, 3)
    close(rga.rotate(x, Line(axis.tensor * length), 1.0), rga.rotate(x, axis, 1.0), 2e-6)
    close(
        Line.from_point_direction([0, 0, 0], [0, 3 * length, 4 * length]).direction, [0, 0.6, 0.8]
    )


def test_an_axis_of_zero_length_is_nan_in_that_element_alone(route):
    axis = Line(lines(3).tensor * torch.tensor([[1], [0], [1]]))
    for angle in (0.0, 1.0):
        y = rga.rotate(randn(3, 3), axis, angle)
        assert y[1].isnan().all() and y[[0, 2]].isfinite().all()
        assert Motor.rotation(axis, angle).tensor[1].isnan().all()


def test_the_antiproduct_is_associative_and_the_antireverse_reverses_it():
    a, b, c = randn(3, 10, 16)
    times, reverse = algebra.antiproduct, algebra.antireverse
    close(times(times(a, b), c), times(a, times(b, c)))
    close(reverse(times(a, b)), times(reverse(b), reverse(a)))
    close(times(algebra.embed(Motor.identity(dtype=F64)), a), a)


def test_composition_is_the_antiproduct(route):
    a, b = Motor(randn(20, 8)), Motor(randn(20, 8))
    left, right = (algebra.embed(unitized(x.tensor)) for x in (a, b))
    close(algebra.embed(a @ b), algebra.antiproduct(left, right))
    close(algebra.embed(a.inverse()), algebra.antireverse(left))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shapes", [((), (1000,)), ((5, 1), (5, 200)), ((5, 1), (200,))])
@pytest.mark.parametrize("autocast", [False, True])
def test_a_shared_motor_makes_nothing_larger_than_the_result(kind, shapes, autocast):
    motor = motors(*shapes[0], dtype=torch.float32).tensor.requires_grad_()
    x = elements(kind, *shapes[1], dtype=torch.float32)
    with (
        rga.kernel.disabled(),
        torch.autocast("cpu", enabled=autocast),
        torch.profiler.profile(profile_memory=True) as profile,
    ):
        y = raw(Motor(motor).apply(x))
        y.backward(y.detach())
    assert max(event.self_cpu_memory_usage for event in profile.events()) == y.nbytes
    close(y, Motor(motor).apply(x))


def test_a_first_call_in_inference_mode_does_not_spoil_training():
    shared._coefficients.cache_clear()
    motor, x = motors().tensor.requires_grad_(), randn(20, 3)
    with rga.kernel.disabled():
        with torch.inference_mode():
            Motor(motor).apply(x)
        found = torch.autograd.grad(Motor(motor).apply(x).sum(), motor)
    close(*found, *torch.autograd.grad(Motor(motor).apply(x).sum(), motor))
