import math

import pytest
import torch
from common import F64, close, motors, randn
from scipy.spatial.transform import Rotation

from torchrga import Motor
from torchrga.testing import check_gradients


def test_rotation_vectors_agree_with_scipy_to_rounding(route, dtype):
    angles = torch.logspace(-9, math.log10(math.pi - 1e-6), 300, dtype=F64)[:, None]
    v = (angles * torch.nn.functional.normalize(randn(300, 3))).to(dtype)
    expected = torch.tensor(Rotation.from_rotvec(v.double().numpy()).as_quat())
    rounding = 4 * torch.finfo(dtype).eps
    for motor in (Motor.from_rotvec(v), Motor.from_rotvec(v, torch.randn_like(v))):
        assert ((motor.tensor[:, :3] - expected[:, :3]).abs() <= rounding * angles).all()
        assert ((motor.tensor[:, 3] - expected[:, 3]).abs() <= rounding).all()
    for sign in (1, -1):
        found = Motor.from_quaternion(sign * expected.to(dtype), order="xyzw").as_rotvec()
        assert ((found - v).abs() <= rounding * angles).all()


def test_the_translation_follows_the_turn(route):
    v, t, x = 3 * randn(9, 3), randn(9, 3), randn(9, 3)
    motor, turned = Motor.from_rotvec(v, t), Rotation.from_rotvec(v.numpy()).apply(x.numpy())
    close(motor.apply(x) - t, turned)
    close(motor.apply_direction(x), turned)
    close(motor.as_translation(), t)


def test_one_motor_turns_many_directions(route):
    motor, d = motors(2, 1), randn(2, 3000, 3)
    close(motor.apply_direction(d), d @ motor[:, 0].as_matrix()[:, :3, :3].mT)


@pytest.mark.parametrize("size", [0, 1e-9, 0.5 / math.sqrt(3)])
def test_gradients_are_right_at_zero_and_where_the_series_ends(route, size):
    v = torch.full((3,), size, dtype=F64)
    check_gradients(Motor.from_rotvec, v)
    check_gradients(Motor.from_rotvec, v, randn(3))
    check_gradients(Motor.as_rotvec, Motor.from_rotvec(v, randn(3)))
