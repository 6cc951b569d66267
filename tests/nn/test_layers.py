import math

import numpy as np
import pytest
import torch
from common import F64, close, close_up_to_sign, lines, motors, planes, randn
from scipy.spatial.transform import Rotation

import torchrga as rga
from torchrga import Line, Motor, losses, nn

FRAME = {"center": [10.0, -20.0, 5.0], "scale": 7.0}


def train(parameters, loss, steps, rate=0.05):
    optimiser = torch.optim.Adam(parameters, rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
        schedule.step()


def test_rotation_is_the_rotation_that_it_was_given(route):
    axis, angle, x = lines(4, 1), randn(4, 1), randn(9, 3)
    layer = nn.Rotation(axis, angle, **FRAME)
    close(layer.axis, axis)
    close(layer(x), rga.rotate(x, axis, angle))
    close(layer(x, 0.3), rga.rotate(x, axis, 0.3))
    close(layer.motor(0.3), Motor.rotation(axis, 0.3))
    assert layer.angle.data_ptr() != angle.data_ptr()


def test_frozen_parameters_stay_and_reset_returns_to_the_start():
    axis = lines()
    for frozen in ("axis", "angle"):
        layer = nn.Rotation(axis, 0.5, **{f"learn_{frozen}": False})
        train(layer.parameters(), lambda: layer(randn(5, 3)).sum(), 3)  # noqa: B023
        assert torch.allclose(layer.axis.tensor, axis.tensor) == (frozen == "axis")
        assert (layer.angle == 0.5) == (frozen == "angle")
        assert f"learn_{frozen}=False" in repr(layer)
        layer.reset_parameters()
        close(layer.motor(), Motor.rotation(axis, 0.5))


def test_for_data_ignores_gaps_and_draws_an_axis_through_the_center():
    points = np.array([[99, 0, 0], [105, 0, 0], [np.nan, 7, 7]])
    layer = nn.Rotation.for_data(points, angle=torch.zeros(5, 1))
    close(layer.center, [102, 0, 0])
    close(layer.scale, 3)
    close(rga.distance(layer.center, layer.axis), 0)
    assert layer.line.dtype == F64 and layer(points).shape == (5, 3, 3)


@pytest.mark.parametrize(("size", "offset"), [(1, 0), (1, 10), (300, 1500)])
def test_plain_adam_recovers_99_of_100_hinges(size, offset):
    middle = offset * torch.nn.functional.normalize(torch.randn(100, 1, 3), dim=-1)
    points = middle + size * torch.randn(100, 30, 3)
    axis = Line.from_point_direction(middle + size * torch.randn(100, 1, 3), torch.randn(100, 1, 3))
    target = rga.rotate(points, axis, 0.3 + 2.5 * torch.rand(100, 1))
    # A hundred independent layers as one batch: Adam treats each number alone.
    each = [nn.Rotation.for_data(cloud) for cloud in points]
    center = torch.stack([layer.center for layer in each])[:, None]
    scale = torch.stack([layer.scale for layer in each])[:, None]
    layer = nn.Rotation(angle=torch.zeros(100, 1), center=center, scale=scale)
    optimiser = torch.optim.Adam(layer.parameters(), 0.05)
    for _ in range(1500):
        optimiser.zero_grad()
        (layer(points) - target).square().mean((1, 2)).sum().backward()
        optimiser.step()
    angle, gap = losses.axis_error(layer.axis, axis, at=middle)
    assert ((angle < math.radians(1)) & (gap < 0.02 * size)).sum() >= 99


@pytest.mark.parametrize("make", [nn.Rotation, nn.RigidMotion])
def test_one_adam_step_from_the_identity_leaves_a_rigid_motion(route, make):
    layer, x = make(), torch.randn(9, 3)
    train(layer.parameters(), lambda: (layer(x) - x.roll(1, -1)).square().sum(), 1)
    assert layer.motor().validate().log().norm() > 0


def test_rigid_motion_starts_where_it_is_told_and_turns_about_its_center(route):
    motor, x = motors(3, 1), planes(5)
    close(nn.RigidMotion(motor, **FRAME)(x), motor.apply(x))
    layer = nn.RigidMotion(**FRAME)
    layer.quaternion.data = torch.randn(4)
    close(layer(layer.center), layer.center)


def test_rigid_motion_learns_a_half_turn_far_from_the_origin():
    x = 1000 + 50 * randn(30, 3)
    target = Motor.screw(Line.from_point_direction(x[0], randn(3)), math.pi, 20.0).apply(x)
    layer = nn.RigidMotion.for_data(x)
    train(layer.parameters(), lambda: (layer(x) - target).square().mean(), 400)
    close(layer(x), target, 1e-6)


@pytest.mark.parametrize("size", [0, 1, 1e18])
@pytest.mark.parametrize("zeroed", [False, True])
@pytest.mark.parametrize("make", [nn.RotationHead, nn.MotorHead])
def test_heads_are_always_valid_with_finite_gradients(make, zeroed, size):
    head, features = make(5, **FRAME), (size * torch.randn(20, 5)).requires_grad_()
    for parameter in head.parameters():
        parameter.data *= not zeroed
    result = head(features)
    value, *rest = result if isinstance(result, tuple) else [result]
    sum(x.mean() for x in [value.validate().tensor, *rest]).backward()
    assert all(x.grad.isfinite().all() for x in [features, *head.parameters()])


@pytest.mark.parametrize(
    "bias", [[-1, 0, 0, 0, -1, 0], [0, 0, 0, 1, -1, 0], [0, 2, 3, 2, 3, 6], [0.3, 1, 2, 1.3, 0, 2]]
)
def test_the_motor_head_is_valid_when_its_columns_are_zero_or_parallel(bias):
    head = nn.MotorHead(1)
    head.linear.bias.data[:6] = torch.tensor(bias)
    head(torch.zeros(1)).validate().tensor.sum().backward()
    assert head.linear.bias.grad.isfinite().all()


def test_the_motor_head_is_linear_in_every_pose():
    target, head = motors(200), nn.MotorHead(9, dtype=F64)
    head.linear.weight.data = torch.eye(9, dtype=F64)
    head.linear.bias.data = -torch.tensor([1, 0, 0, 0, 1, 0, 0, 0, 0], dtype=F64)
    close_up_to_sign(head(target.as_matrix()[:, :3, [0, 1, 3]].mT.flatten(1)), target)


def test_the_rotation_head_learns_hinges():
    axis, angle, head = lines(6), 6 * torch.rand(6) - 3, nn.RotationHead(6, dtype=F64)

    def loss():
        line, turn = head(torch.eye(6))
        return losses.axis_loss(line, axis, oriented=True) + (1 - (turn - angle).cos()).mean()

    train(head.parameters(), loss, 400)
    assert loss() < 1e-8


def test_a_tree_of_joints_is_the_product_of_its_matrices(route):
    axes, q = lines(5), randn(7, 5)
    parents, prismatic = [2, 0, -1, 2, -1], [False, True, False, False, True]
    chain = nn.Chain(axes, parents=parents, prismatic=prismatic, **FRAME)
    close(chain.axes, axes)

    def matrix(j):
        own, step = np.tile(np.eye(4), (7, 1, 1)), (q[:, j, None] * axes.direction[j]).numpy()
        if prismatic[j]:
            own[:, :3, 3] = step
        else:
            pivot = np.cross(axes.direction[j].numpy(), axes.moment[j].numpy())
            own[:, :3, :3] = Rotation.from_rotvec(step).as_matrix()
            own[:, :3, 3] = pivot - own[:, :3, :3] @ pivot
        return own if parents[j] < 0 else matrix(parents[j]) @ own

    close(chain(q).as_matrix(), np.stack([matrix(j) for j in range(5)], 1))


def test_a_chain_skins_a_mesh():
    chain = nn.Chain(Line.from_point_direction([[0, 0, 0], [1, 0, 0]], [0, 0, 1], dtype=F64))
    weights = [[1, 0], [0.5, 0.5], [0, 1]]
    skin = Motor.blend(chain([0, math.pi / 2]), weights).apply([[0, 1, 0], [1, 1, 0], [2, 1, 0]])
    close(skin, [[0, 1, 0], [1 - 0.5**0.5, 0.5**0.5, 0], [0, 1, 0]])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: nn.Rotation(Line([0] * 6)), ValueError, "zero length"),
        (lambda: nn.Rotation(Line([math.nan] * 6)), ValueError, "axis is not finite"),
        (lambda: nn.Rotation([0, 0, 1]), TypeError, "must be a Line"),
        (lambda: nn.Rotation(angle=math.inf), ValueError, "angle is not finite"),
        (lambda: nn.Rotation(scale=0), ValueError, "scale must be positive"),
        (lambda: nn.MotorHead(3, scale=-1), ValueError, "scale must be positive"),
        (lambda: nn.Rotation(center=[1, 2]), ValueError, "center must have shape"),
        (lambda: nn.Rotation(lines(3), randn(4)), ValueError, "does not broadcast"),
        (lambda: nn.Rotation.for_data([[math.nan] * 3]), ValueError, "no point without NaN"),
        (lambda: nn.Rotation.for_data([[math.inf] * 3]), ValueError, "infinite"),
        (lambda: nn.RigidMotion(Motor([0] * 8)), ValueError, "zero weight"),
        (lambda: nn.MotorHead(3)(randn(5, 4)), ValueError, "features must have shape"),
        (lambda: nn.Chain(lines(2), parents=[1, 0]), ValueError, "not a tree.*cycle"),
        (lambda: nn.Chain(lines(2), parents=[-1, 2]), ValueError, "not a tree"),
        (lambda: nn.Chain(lines(2), prismatic=[True]), ValueError, "length 1"),
        (lambda: nn.Chain(lines(2))(randn(4, 1)), ValueError, r"q must have shape \(\.\.\., 2\)"),
    ],
)
def test_bad_input_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
