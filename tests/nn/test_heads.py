"""Heads that are made by for_data need no tuning, in any unit and at any distance."""

import numpy as np
import pytest
import torch
from common import F64, close, motors, randn

from torchrga import Line, Motor, losses, nn


def network(width, head):
    layers = [torch.nn.Linear(width, 64), torch.nn.GELU(), torch.nn.Linear(64, 64), torch.nn.GELU()]
    return torch.nn.Sequential(*layers, head)


def train(model, loss, steps):
    optimiser = torch.optim.Adam(model.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
        schedule.step()


@pytest.mark.parametrize("has_model", [False, True])
def test_a_zeroed_head_puts_the_object_where_real_poses_put_it_on_average(data, has_model):
    poses = Motor.from_matrix(np.load(data / "lmo/poses.npz")["truth"])
    points = 40 * randn(100, 3) + 300 if has_model else torch.zeros(1, 3)
    head = nn.MotorHead.for_data(4, poses, points if has_model else None).double()
    for parameter in head.parameters():
        torch.nn.init.zeros_(parameter)
    expected = poses[:, None].apply(points).mean((0, 1))
    close(head(randn(4)).apply(points).mean(0), expected, 1e-6)


@pytest.mark.parametrize("unit", [1, 1e-3], ids=["millimetres", "metres"])
def test_a_head_learns_an_object_far_before_a_camera(unit):
    model, ahead = 40 * unit * torch.randn(8, 3), unit * torch.tensor([0, 0, 800])

    def sample(count):
        poses = Motor.from_rotvec(
            0.5 * torch.randn(count, 3), ahead + 50 * unit * torch.randn(count, 3)
        )
        return ((poses[:, None].apply(model) - ahead) / (75 * unit)).flatten(1), poses

    def loss():
        features, poses = sample(64)
        return losses.point_loss(estimate(features), poses, model) / unit

    estimate = network(24, nn.MotorHead.for_data(64, sample(500)[1], model))
    train(estimate, loss, 1500)
    features, poses = sample(1000)
    angle, gap = losses.pose_error(estimate(features), poses, at=model.mean(0))
    assert angle.median().rad2deg() < 1 and gap.median() < unit


@pytest.mark.parametrize("seed", range(3))
def test_a_head_learns_the_rotation_and_not_its_opposite(seed):
    torch.manual_seed(seed)
    place = torch.tensor([3000.0, -500, 1000])

    def sample(count):
        x = 2 * torch.rand(count, 6) - 1
        direction = 0.3 * x[:, :3] + torch.tensor([0, 0, -1])
        pivot = place + 200 * x[:, 2:5]
        return x, (Line.from_point_direction(pivot, direction), 0.8 + 0.7 * x[:, 5])

    def loss():
        features, hinge = sample(64)
        return losses.rotation_loss(estimate(features), hinge, center=head.center, scale=head.scale)

    door = place + 300 * torch.randn(50, 3)
    head = nn.RotationHead.for_data(64, door)
    estimate = network(6, head)
    train(estimate, loss, 600)
    features, hinge = sample(500)
    angle, gap = losses.pose_error(
        Motor.rotation(*estimate(features)), Motor.rotation(*hinge), at=place
    )
    assert angle.quantile(0.9).rad2deg() < 3 and gap.quantile(0.9) < 15


def test_the_offset_is_stored_kept_in_float32_and_reset():
    head = nn.MotorHead.for_data(3, Motor.translation([0, 0, 4007]) @ motors(50).float())
    other, offset = nn.MotorHead(3), head.offset.clone()
    other.load_state_dict(head.state_dict())
    head.reset_parameters()
    assert torch.equal(other.half().offset, offset) and torch.equal(head.offset, offset)


def test_gaps_are_left_out_and_bad_data_are_named():
    poses = motors(5)
    poses.tensor[1] = torch.nan
    assert nn.MotorHead.for_data(3, poses).offset.isfinite().all()
    assert nn.MotorHead.for_data(3, poses[0]).scale == 1
    assert nn.MotorHead.for_data(3, poses).linear.weight.dtype == F64
    with pytest.raises(ValueError, match="poses holds no pose"):
        nn.MotorHead.for_data(3, poses[:0])
    with pytest.raises(ValueError, match="points holds no point"):
        nn.MotorHead.for_data(3, poses, randn(0, 3))
    with pytest.raises(TypeError, match=r"poses must be a Motor.*from_matrix"):
        nn.MotorHead.for_data(3, randn(5, 4, 4))
