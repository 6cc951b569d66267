"""Euler angles against SciPy, the nearest rotation against RoMa, and the smaller conversions."""

import itertools
import math

import numpy as np
import pytest
import roma
import torch
from common import F64, close, motors, randn
from scipy.spatial.transform import Rotation

from torchrga import Motor
from torchrga.testing import check_gradients

NAMES = ["".join(x) for x in itertools.product("xyz", repeat=3) if x[0] != x[1] != x[2]]
every_convention = pytest.mark.parametrize("axes", NAMES + [name.upper() for name in NAMES])


def locks(axes):
    return [0, math.pi] if axes[0] == axes[2] else [-math.pi / 2, math.pi / 2]


@every_convention
def test_euler_angles_equal_scipys(route, dtype, axes):
    angles, shift = 4 * randn(200, 3, dtype=dtype), randn(200, 3, dtype=dtype)
    motor, expected = Motor.from_euler(axes, angles, shift), Rotation.from_euler(axes, angles)
    close(motor.tensor[:, :4], expected.as_quat())
    close(motor.as_translation(), shift)
    stored = Rotation.from_quat(motor.tensor[:, :4].double())
    close(motor.as_euler(axes), stored.as_euler(axes), 1e-11 if dtype == F64 else 1e-4)


@every_convention
@pytest.mark.filterwarnings("ignore:Gimbal lock")
def test_gimbal_lock_is_resolved_as_scipy_does(route, dtype, axes):
    angles = randn(2, 50, 3).clamp(-1.5, 1.5)
    angles[..., 1] = torch.tensor(locks(axes), dtype=F64)[:, None]
    expected = Rotation.from_euler(axes, angles.flatten(0, 1)).as_euler(axes)
    motor = Motor.from_euler(axes, angles.flatten(0, 1).to(dtype)).requires_grad_()
    found = motor.as_euler(axes)
    close(found, expected)
    assert not found[:, 2].any()
    assert torch.autograd.grad(found.sum(), motor.tensor)[0].isfinite().all()


@every_convention
def test_near_gimbal_lock_the_angles_still_give_the_rotation(dtype, axes):
    angles = randn(2, 40, 3)
    angles[..., 1] = torch.tensor(locks(axes), dtype=F64)[:, None] + torch.logspace(-12, -1, 40)
    motor = Motor.from_euler(axes, angles.to(dtype))
    again = Motor.from_euler(axes, motor.as_euler(axes))
    close(again.as_matrix(), motor.as_matrix(), 2e-7 if dtype == F64 else 3e-6)


@pytest.mark.parametrize("axes", ["z", "X", "xz", "YX", "zyz"])
def test_short_conventions_and_degrees(route, axes):
    angles = 400 * randn(5, len(axes))
    motor = Motor.from_euler(axes, angles, degrees=True)
    expected = Rotation.from_euler(axes, angles, degrees=True)
    close(motor.as_rotation_matrix(), expected.as_matrix())
    close(motor.as_euler("XYZ", degrees=True), expected.as_euler("XYZ", degrees=True), 1e-9)


def test_gradients_of_euler_angles(route):
    check_gradients(lambda x, t: Motor.from_euler("ZYX", x, t), randn(2, 3), randn(2, 3))
    check_gradients(lambda m: [m.as_euler(x) for x in ("xyz", "ZXZ")], motors(2))
    check_gradients(lambda m: m.as_euler("xyz"), Motor.identity(dtype=F64))


@pytest.mark.parametrize("size", [1e-20, 1, 1e20])
def test_nearest_equals_romas_procrustes_with_its_gradients(route, dtype, size):
    matrix = randn(2000, 3, 3, dtype=dtype)
    matrix[:100, 2] = 0  # singular ones have a nearest rotation too
    matrix[100:200] = motors(100, dtype=dtype).as_rotation_matrix()
    ours, theirs = matrix.clone().requires_grad_(), matrix.double().requires_grad_()
    found, expected = (
        Motor.nearest(size * ours).as_rotation_matrix(),
        roma.special_procrustes(theirs, gradient_eps=0),
    )
    upstream = torch.randn_like(found)
    (a,), (b,) = (
        torch.autograd.grad(y, x, upstream.to(y)) for y, x in ((found, ours), (expected, theirs))
    )
    # Errors grow with the inverse of the least sum of two signed singular values.
    values = torch.linalg.svdvals(theirs.detach())
    condition = (values[:, 0] / (values[:, 1] + values[:, 2] * theirs.det().sign()))[:, None, None]
    rounding = 30 * torch.finfo(dtype).eps
    assert ((found - expected).abs() <= rounding * condition.clamp_min(1)).all()
    assert ((a - b).abs() <= 10 * rounding * condition.clamp_min(1) ** 2).all()


def test_second_derivatives_of_nearest(route):
    check_gradients(Motor.nearest, randn(3, 3, 3), randn(3, 3))
    check_gradients(Motor.nearest, torch.eye(3, dtype=F64))


@pytest.mark.parametrize("diagonal", [[0, 0, 0], [1, 0, 0], [1, 1, -1], [-1, -1, -1], [2, 1, -1]])
def test_where_several_rotations_are_nearest_one_is_returned(route, dtype, diagonal):
    left, right = motors(2, 20, dtype=dtype).as_rotation_matrix()
    matrix = (left * torch.tensor(diagonal) @ right).requires_grad_()
    found = Motor.nearest(matrix).validate().as_rotation_matrix()
    best = (roma.special_procrustes(matrix.double()) * matrix).sum((1, 2))
    close((found * matrix).sum((1, 2)), best)
    assert torch.autograd.grad(found.sin().sum(), matrix)[0].isfinite().all()


def test_a_canonical_quaternion_is_scipys(route):
    q = torch.cat([randn(20, 4), torch.tensor([[0, -1.0, 1, 0], [0, 0, 0, -1]])])
    found, shift = Motor.from_quaternion(q, [1, 2, 3], order="xyzw").as_quaternion(
        order="wxyz", canonical=True
    )
    close(found, Rotation.from_quat(q).as_quat(canonical=True, scalar_first=True))
    close(shift, [[1, 2, 3]] * 22)


def test_from_6d_takes_two_columns_or_rows_as_a_matrix(route):
    x = randn(7, 3, 2)
    expected = roma.special_gramschmidt(x)
    close(Motor.from_6d(x, layout="columns").as_rotation_matrix(), expected)
    close(Motor.from_6d(x.mT, layout="rows").as_rotation_matrix(), expected.mT)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *(
            (lambda axes=axes: Motor.from_euler(axes, [0, 0, 0]), "axes must be.*lower case")
            for axes in ("xYz", "xxy", "abc", "", "xyzx", "rxyz", None)
        ),
        (lambda: motors().as_euler("xy"), "axes must be three"),
        (lambda: Motor.from_euler("xyz", randn(3, 5)), "angles must have shape.*transpose"),
        (lambda: Motor.from_euler("xyz", randn(2, 3), randn(4, 3)), "angles of batch shape"),
        (lambda: Motor.nearest(randn(5, 9)), "matrix must have shape.*unflatten"),
        (lambda: Motor.from_6d(randn(5, 3, 2), layout="rows"), 'Pass layout="columns"'),
        (lambda: Motor.from_rotvec(np.zeros((3, 1)), np.zeros((3, 1))), "OpenCV's rvec"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
