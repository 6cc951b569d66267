"""The laws of motors, and their exchange with SciPy and RoMa."""

import math

import numpy as np
import pytest
import roma
import torch
from common import F64, close, close_up_to_sign, lines, motors, planes, randn
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from scipy.spatial import transform
from scipy.spatial.transform import Rotation
from strategies import angles, any_element, any_line, any_motor, any_plane, directions, vectors

import torchrga as rga
from torchrga import Line, Motor, Plane, Point

IDENTITY = Motor.identity(dtype=F64)
orders = st.sampled_from(["xyzw", "wxyz"])


@given(any_motor, any_motor, any_motor)
def test_closure_and_associativity(a, b, c):
    close((a @ b).unitize(), a @ b)
    close((a @ b) @ c, a @ (b @ c))


@given(any_motor)
def test_identity_and_inverse(a):
    close(a @ IDENTITY, a)
    close(IDENTITY @ a, a)
    close(a @ a.inverse(), IDENTITY)


@given(any_motor, any_motor, any_element)
def test_a_product_applies_its_right_factor_first(a, b, x):
    close((a @ b).apply(x), a.apply(b.apply(x)))


@given(any_motor)
def test_exp_undoes_log(a):
    close_up_to_sign(Motor.exp(a.log()), a)
    assert a.log()[:3].norm() <= math.pi + 1e-12


@given(any_line, angles)
def test_exp_of_a_line_is_the_rotation_about_it(axis, angle):
    close(Motor.exp(angle * axis.tensor), Motor.rotation(axis, angle))


@given(any_motor, orders)
def test_round_trips(a, order):
    close_up_to_sign(Motor.from_matrix(a.as_matrix()), a)
    close_up_to_sign(Motor.from_matrix(a.as_matrix()[:3]), a)
    close(Motor.from_quaternion(*a.as_quaternion(order=order), order=order), a)
    close(Motor.from_dual_quaternion(a.as_dual_quaternion(order=order), order=order), a)


@given(any_motor)
def test_a_motor_is_its_screw(a):
    axis, angle, distance = a.as_screw()
    assert 0 <= angle <= math.pi
    close_up_to_sign(Motor.screw(axis, angle, distance), a, 1e-7)


def test_the_screw_of_a_translation_and_of_the_identity():
    axis, angle, distance = Motor.translation([0.0, 3, 4]).as_screw()
    close(torch.cat([axis.tensor, angle[None], distance[None]]), [0, 0.6, 0.8, 0, 0, 0, 0, 5])
    close(IDENTITY.as_screw()[0].validate().direction.norm(), 1)


@pytest.mark.skipif(not hasattr(transform, "RigidTransform"), reason="it needs SciPy 1.16")
def test_exchange_with_scipy(route):
    motor, x = motors(40), randn(40, 3)
    theirs = transform.RigidTransform.from_matrix(motor.as_matrix().numpy())
    close(motor.apply(x), theirs.apply(x.numpy()))
    close(motor.log(), theirs.as_exp_coords())
    close_up_to_sign(Motor.exp(theirs.as_exp_coords()), motor)
    for order in ("xyzw", "wxyz"):
        first = order == "wxyz"
        dual, q = (
            theirs.as_dual_quat(scalar_first=first),
            theirs.rotation.as_quat(scalar_first=first),
        )
        close_up_to_sign(motor.as_dual_quaternion(order=order), dual)
        close_up_to_sign(Motor.from_quaternion(q, theirs.translation, order=order), motor)


def test_exchange_with_roma(route):
    motor, x = motors(40), randn(40, 3)
    q, t = motor.as_quaternion(order="xyzw")
    close(motor.apply(x), roma.RigidUnitQuat(q, t).apply(x))
    close_up_to_sign(Motor.from_matrix(roma.unitquat_to_rotmat(q), t), motor)


def test_a_translation_broadcasts_with_matrices_and_quaternions(route):
    t = randn(5, 3)
    close(Motor.from_matrix(torch.eye(3), t), Motor.translation(t))
    close(Motor.from_quaternion([0, 0, 0, 1], t, order="xyzw"), Motor.translation(t))
    with pytest.raises(ValueError, match=r"m of batch shape \(4,\).*translation"):
        Motor.from_matrix(torch.eye(3).expand(4, 3, 3), t)


def test_random_is_uniform_in_orientation_and_follows_its_generator():
    state = torch.get_rng_state()
    a, b = (Motor.random(5000, generator=torch.Generator().manual_seed(1)) for _ in range(2))
    assert torch.equal(a.tensor, b.tensor) and torch.equal(state, torch.get_rng_state())
    axis, angle, _ = a.validate().as_screw()
    assert stats.kstest(angle, lambda x: (x - np.sin(x)) / np.pi).pvalue > 0.01
    assert stats.kstest(axis.direction[:, 2], "uniform", (-1, 2)).pvalue > 0.01


@pytest.mark.parametrize(
    ("matrix", "quaternion"),
    [
        ([[1, 0, 0], [0, -1, 0], [0, 0, -1]], [1, 0, 0, 0]),
        ([[0, 1, 0], [1, 0, 0], [0, 0, -1]], [0.5**0.5, 0.5**0.5, 0, 0]),
    ],
)
def test_half_turns_from_matrices(route, dtype, matrix, quaternion):
    matrix = torch.tensor(matrix, dtype=dtype, requires_grad=True)
    q, _ = Motor.from_matrix(matrix).as_quaternion(order="xyzw")
    close_up_to_sign(q, quaternion)
    assert torch.autograd.grad(q.sum(), matrix)[0].isfinite().all()


def test_log_of_a_half_turn(dtype):
    twist = Motor.from_matrix([[-1, 0, 0], [0, 0, 1], [0, 1, 0]], dtype=dtype).log()
    close_up_to_sign(twist, [0, 2.22144, 2.22144, 0, 0, 0], 1e-5)


def test_a_matrix_with_four_decimals_gives_the_nearest_rotation(dtype):
    rounded = Rotation.random(200, rng=0).as_matrix().round(4)
    nearest = np.stack([linalg.polar(m)[0] for m in rounded])
    close(Motor.from_matrix(rounded, dtype=dtype).as_matrix()[:, :3, :3], nearest)


def test_published_poses_a_hundredth_from_orthonormal_give_the_nearest_rotation(dtype):
    error = np.random.default_rng(0).uniform(-1, 1, (500, 3, 3))
    error = error + error.transpose(0, 2, 1)
    error *= 0.01 / np.abs(error).max((1, 2), keepdims=True)
    nearest = Rotation.random(500, rng=0).as_matrix()
    found = Motor.from_matrix(nearest @ (np.eye(3) + error), dtype=dtype)
    close(found.as_matrix()[:, :3, :3], nearest, 20 * torch.finfo(dtype).eps)


MOVED = Motor.translation([1.0, 2, 3]).as_matrix()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Motor.from_matrix(np.diag([1, 1, -1])), "reflection"),
        (
            lambda: Motor.from_matrix([np.eye(3), 1.1 * np.eye(3)]),
            r"index 1 is scaled by 1\.1.*check=False",
        ),
        (lambda: Motor.from_matrix(np.zeros((3, 3))), "scaled"),
        (lambda: Motor.from_matrix([[1, 0.05, 0], [0, 1, 0], [0, 0, 1]]), r"sheared.* 0\.05,"),
        (lambda: Motor.from_matrix(MOVED.mT), "transposed"),
        (lambda: Motor.from_matrix(MOVED[:3].mT), "3×3, 3×4 or 4×4"),
        (lambda: Motor.from_matrix(MOVED * math.nan), "not finite"),
        (lambda: Motor.from_matrix(MOVED, [1, 2, 3]), "translation of its own"),
        (lambda: Motor.from_quaternion([0, 0, 0, 0], order="xyzw"), "zero quaternion"),
        (lambda: Motor.from_dual_quaternion([0] * 7 + [1], order="xyzw"), "zero quaternion"),
        (lambda: Motor.from_quaternion([0, 0, 0, 1], order="xyz"), "order must be"),
        (lambda: IDENTITY.as_quaternion(order="scalar"), "order must be"),
        (lambda: Motor.blend(IDENTITY, 1.0), "nothing to blend"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_without_the_check_a_zero_quaternion_is_nan():
    assert Motor.from_quaternion([0, 0, 0, 0], order="xyzw", check=False).tensor.isnan().all()


@given(any_motor, any_motor, st.floats(0, 1))
def test_q_and_minus_q_are_the_same_motion(a, b, t):
    minus = Motor(-a.tensor)
    close(minus.log(), a.log())
    close(b.interpolate(minus, t), b.interpolate(a, t))
    close_up_to_sign(minus.interpolate(b, t), a.interpolate(b, t))
    close(*(Motor.blend(rga.stack([q, b]), [t, 1 - t]) for q in (a, minus)))


def test_interpolation_follows_the_screw_the_short_way():
    start, axis, t = motors(), lines(), torch.linspace(0, 1, 5, dtype=F64)
    end = Motor.screw(axis, 5.0, 2.0) @ start
    expected = Motor.screw(axis, (5 - 2 * math.pi) * t, 2 * t) @ start
    close_up_to_sign(start.interpolate(end, t), expected)


def test_blend_gives_one_answer_for_every_order(dtype):
    turns = np.vstack([[math.pi, 0, 0], 0.9 * Rotation.random(50, rng=0).apply([1, 0, 0])])
    q = torch.from_numpy(Rotation.from_rotvec(turns).as_quat())
    mean = np.linalg.eigh((q.T @ q).numpy())[1][:, -1]
    expected = Motor.from_quaternion((q @ torch.from_numpy(mean)).sign() @ q, order="xyzw")
    for order in (q, q.flip(0), q[torch.randperm(51)]):
        found = Motor.blend(Motor.from_quaternion(order, order="xyzw", dtype=dtype), [1] * 51)
        close_up_to_sign(found, expected)


def test_blend_of_two_motors_nearly_a_half_turn_apart_goes_the_short_way(dtype):
    start = motors(200, dtype=dtype)
    end = start @ Motor.rotation(lines(200, dtype=dtype), math.pi - 1e-3)
    close_up_to_sign(Motor.blend(rga.stack([start, end], -1), [1, 1]), start.interpolate(end, 0.5))


def test_blend_picks_and_averages():
    three = motors(3)
    close_up_to_sign(Motor.blend(three, torch.eye(3)), three)
    close_up_to_sign(Motor.blend(three[:2], [2, 2]), three[0].interpolate(three[1], 0.5))
    assert Motor.blend(three, [0, 0, 0]).tensor.isnan().all()


@given(
    st.tuples(vectors, vectors) | st.tuples(any_line, any_line) | st.tuples(any_plane, any_plane)
)
def test_between_takes_one_onto_the_other(pair):
    close(Motor.between(*pair).validate().apply(pair[0]), pair[1], 1e-9)


@pytest.mark.parametrize("tilt", [0, 1e-12, 1e-7, 1e-4, 1e-2])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("apart", [0, 1])
@pytest.mark.parametrize("make", [Line.from_point_direction, Plane.from_point_normal])
def test_between_equal_parallel_and_opposite(dtype, make, apart, sign, tilt):
    p, d = randn(30, 3), torch.cat([randn(27, 3), torch.eye(3)])
    a, b = make(p, d).to(dtype), make(p + apart * randn(30, 3), sign * d + tilt * randn(30, 3))
    b = type(b)(b.tensor.to(dtype).requires_grad_())
    motor = Motor.between(a, b).validate()
    close(motor.apply(a), b, 1e-9 if dtype == F64 else 1e-3)
    assert torch.autograd.grad(motor.tensor.sum(), b.tensor)[0].isfinite().all()


@given(directions)
def test_between_opposite_directions(d):
    a, b = Point.from_direction(d), Point.from_direction(-d)
    close(Motor.between(a, b).apply(a), b)


def test_between_is_the_least_motion():
    a, b = lines(20), lines(20)
    axis, angle, distance = Motor.between(a, b).as_screw()
    close(angle, rga.angle(a, b))
    close(distance.abs(), rga.distance(a, b))
    close(rga.distance(axis, a), 0)
    g, h = planes(20), planes(20)
    axis, _, distance = Motor.between(g, h).as_screw()
    close_up_to_sign(axis, rga.meet(g, h).unitize())
    close(distance, 0)
