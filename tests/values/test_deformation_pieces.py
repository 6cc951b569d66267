"""Six-number rotations, the adjoint and straight paths, against RoMa and SciPy."""

import math

import pytest
import roma
import torch
from common import F64, HARD_ANGLES, close, lines, motors, randn
from hypothesis import given
from scipy.spatial.transform import Rotation, Slerp
from strategies import any_motor

from torchrga import Line, Motor, Plane, Point


@pytest.mark.parametrize("layout", ["columns", "rows"])
@pytest.mark.parametrize("length", [1e-20, 1, 1e20])
def test_from_6d_is_gram_schmidt(route, dtype, layout, length):
    x, t = randn(50, 6), randn(50, 3)
    expected = roma.special_gramschmidt(x.view(50, 2, 3).mT)
    matrix = Motor.from_6d((length * x).to(dtype), t.to(dtype), layout=layout).as_matrix()
    close(matrix[:, :3, :3], expected if layout == "columns" else expected.mT)
    close(matrix[:, :3, 3], t)


@pytest.mark.parametrize("layout", ["columns", "rows"])
@given(motor=any_motor)
def test_as_6d_is_the_matrix_and_from_6d_undoes_it(layout, motor):
    matrix, x = motor.as_matrix(), motor.as_6d(layout=layout)
    close(x, (matrix.mT if layout == "columns" else matrix)[:2, :3].flatten())
    close(Motor.from_6d(x, motor.as_translation(), layout=layout).as_matrix(), matrix)


def test_halves_that_span_no_plane_give_nan_in_that_element_alone(route):
    x = [[0, 0, 0, 0, 1, 0], [1, 0, 0, 2, 0, 0], [1, 0, 0, 0, 1, 0]]
    motor = Motor.from_6d(x, layout="columns")
    assert motor[:2].tensor.isnan().all()
    close(motor[2], Motor.identity())


def test_the_adjoint_conjugates_a_twist(route):
    motor, twist = motors(20), randn(20, 6)
    moved = (motor.adjoint() @ twist[..., None])[..., 0]
    close(Motor.exp(moved).as_matrix(), (motor @ Motor.exp(twist) @ motor.inverse()).as_matrix())
    turn = motor.as_matrix()[:, :3, :3]
    close(motor.adjoint()[:, :3], torch.cat([turn, torch.zeros_like(turn)], -1))


@pytest.mark.parametrize("angle", [*HARD_ANGLES[:2], 0.4, 2.5, math.pi - 1e-6, 4.0, 2 * math.pi])
def test_a_straight_path_is_slerp_and_a_line(route, angle):
    a, t = motors(), torch.linspace(0, 1, 7, dtype=F64)
    b = a @ Motor.screw(lines(), angle, 1.5)
    ends = Rotation.from_matrix([x.as_matrix()[:3, :3].numpy() for x in (a, b)])
    for end in (b, Motor(-b.tensor)):
        between = a.interpolate(end, t, path="straight").validate().as_matrix()
        close(between[:, :3, :3], Slerp([0, 1], ends)(t).as_matrix(), 1e-9)
        close(between[:, :3, 3], a.as_translation().lerp(b.as_translation(), t[:, None]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Motor.from_6d(randn(6), layout="cols"), 'layout must be "columns" or "rows"'),
        (lambda: motors().as_6d(layout=None), 'layout must be "columns" or "rows"'),
        (lambda: Motor.from_6d(randn(3, 5), layout="rows"), r"x must have shape \(\.\.\., 6\)"),
        (lambda: motors().interpolate(motors(), 0.5, path="line"), '"screw" or "straight"'),
    ],
)
def test_a_wrong_option_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("wrapper", [torch.nn.Parameter, torch.nn.Buffer])
@pytest.mark.parametrize(("kind", "size"), [(Motor, 8), (Line, 6), (Point, 4), (Plane, 4)])
def test_a_value_cannot_pass_for_a_parameter_or_a_buffer(wrapper, kind, size):
    value = kind(randn(size))
    with pytest.raises(TypeError, match=r"RigidMotion.*\.tensor"):
        wrapper(value)
    assert not value.requires_grad
