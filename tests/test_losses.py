import math

import pytest
import torch
from common import F64, close, lines, motors, randn
from hypothesis import given
from strategies import any_line, any_motor, vectors

from torchrga import Line, Motor
from torchrga.losses import axis_error, axis_loss, pose_error, pose_loss

Z = Line.from_point_direction([0, 0, 0], [0, 0, 1], dtype=F64)


@pytest.mark.parametrize(("loss", "make"), [(axis_loss, lines), (pose_loss, motors)])
@pytest.mark.parametrize("sign", [1, -1])
def test_at_its_target_a_loss_and_its_gradient_are_zero(dtype, loss, make, sign):
    target = make(6, dtype=dtype)
    guess = type(target)((sign * target.tensor).requires_grad_())
    value = loss(guess, target, center=[1, 2, 3], scale=2)
    assert value == 0 and not torch.autograd.grad(value, guess.tensor)[0].any()


@given(any_motor, any_motor)
def test_pose_loss_is_symmetric_and_the_same_for_q_and_minus_q(a, b):
    close(pose_loss(Motor(-a.tensor), b), pose_loss(b, a))


@given(any_motor, any_line, any_line, vectors)
def test_axis_loss_does_not_depend_on_the_frame(frame, a, b, center):
    moved = axis_loss(frame.apply(a), frame.apply(b), center=frame.apply(center))
    close(moved, axis_loss(a, b, center=center))


def test_known_values():
    other = Line.from_point_direction([3, 0, 0], [0, math.sin(0.2), -math.cos(0.2)], dtype=F64)
    close(torch.stack(axis_error(Z, other, at=0.0)), [0.2, 3])
    close(axis_loss(Z, other, scale=3), math.sin(0.2) ** 2 + 1)
    close(axis_loss(Z, Line(-Z.tensor), oriented=True), 4)
    turn, rest = Motor.screw(Z, math.pi, 1.5), Motor.identity(dtype=F64)
    close(torch.stack(pose_error(turn, rest, at=[1, 0, 0])), [math.pi, 2.5])
    close(pose_loss(turn, rest, center=[1, 0, 0], scale=2.5), 5)


def test_the_axis_error_does_not_jump_where_lines_become_parallel():
    tilt = torch.tensor([[0, 0, 1], [1e-9, 0, 1]], dtype=F64)
    close(axis_error(Z, Line.from_point_direction([2, 0, 0], tilt), at=0.0)[1], 2)


def test_reductions():
    a, b = motors(3, 4), motors(4)
    each = pose_loss(a, b, center=randn(3, 1, 3) * 0, reduction="none")
    close(pose_loss(a, b), each.mean())
    close(pose_loss(a, b, reduction="sum"), each.sum())
    with pytest.raises(ValueError, match="reduction"):
        pose_loss(a, b, reduction="max")
    with pytest.raises(ValueError, match="scale"):
        pose_loss(a, b, scale=0)
