import pytest
import torch
from common import F64, HARD_ANGLES, close
from generators import exact

from torchrga import Line, Motor, losses
from torchrga.testing import check_gradients

LIMIT = {torch.float32: 2e-6, F64: 1e-14}
LINE = Line.from_point_direction([0.3, -1, 2], [1, 2, -0.5], dtype=F64)


@pytest.mark.parametrize("angle", exact.ANGLES)
def test_exp_and_log_and_their_derivatives_against_mpmath(route, dtype, angle):
    for twist in exact.twists(angle):
        errors = exact.errors(lambda x: Motor.exp(x).tensor, exact.exp, twist.to(dtype))
        errors += exact.errors(
            lambda x: Motor(x).log(), exact.log, Motor.exp(twist).tensor.to(dtype)
        )
        assert all(error <= LIMIT[dtype] for error in errors), errors


@pytest.mark.parametrize("angle", [*HARD_ANGLES, 0.5])
def test_second_derivatives_at_hard_angles(angle):
    (twist,) = exact.twists(angle, 1)
    functions = [(lambda x: Motor.exp(x).tensor, twist)]
    if abs(angle - 3) > 1:  # at the half turn log jumps, from one sense to the other
        functions.append((lambda x: Motor(x).log(), Motor.exp(twist).tensor))
    for function, x in functions:
        check_gradients(function, x, atol=1e-8, rtol=1e-8)
        hessian = torch.func.hessian(function)
        close(hessian(x.float()), hessian(x))


@pytest.mark.parametrize(
    "function",
    [
        Motor.log,
        Motor.inverse,
        Motor.unitize,
        Motor.as_matrix,
        lambda a: Motor.from_matrix(a.unitize().as_matrix()),
        lambda a: Motor.from_quaternion(*a.as_quaternion(order="wxyz"), order="wxyz"),
        lambda a: a.interpolate(Motor.identity(), 0.3),
        lambda a: Motor.blend(Motor(torch.stack([a.tensor, Motor.identity().tensor])), [1, 2]),
        lambda a: losses.pose_loss(a, Motor.identity()),
        lambda a: losses.axis_loss(a.apply(LINE), LINE),
        lambda a: Motor.between(a.apply(LINE), LINE),
    ],
)
def test_gradients_at_the_identity(function):
    check_gradients(function, Motor.identity())
