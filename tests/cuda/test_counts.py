"""What the simulator can count: memory traffic, instructions and launches."""

import pytest
import torch
from common import lines, motors, randn

from torchrga import Line, Motor, losses, nn
from torchrga.kernel import dispatch, operations

F32 = torch.float32


def traced_step(simulator, function, *inputs):
    """The trace of a forward and a backward pass that are not the first."""
    inputs = [x.to("cuda", F32).requires_grad_() for x in inputs]
    leaves = [*inputs, *getattr(function, "parameters", list)()]
    upstream = torch.ones_like(function(*inputs))
    torch.autograd.grad(function(*inputs), leaves, upstream)
    with simulator.trace() as trace:
        torch.autograd.grad(function(*inputs), leaves, upstream)
    return trace


@pytest.mark.parametrize(
    ("function", "widths"),
    [
        (lambda a, x: Motor(a).apply(x), (8, 3)),
        (lambda a, b: (Motor(a) @ Motor(b)).tensor, (8, 8)),
        (lambda a: Motor(a).log(), (8,)),
    ],
    ids=["apply", "compose", "log"],
)
def test_few_sectors_are_touched_and_no_barrier_is_needed(simulator, function, widths):
    forward, backward = traced_step(simulator, function, *(randn(256, n) for n in widths)).launches
    for launch in (forward, backward):
        assert 32 * launch.sectors <= 2.5 * launch.bytes
        assert not launch.barriers


@pytest.mark.parametrize("layer", [nn.Rotation(angle=0.5), nn.Joint(travel=0.5)], ids=type)
def test_a_shared_axis_costs_no_more_than_a_matrix(simulator, layer):
    def affine(rows, x):
        return dispatch.run(operations.AFFINE, rows, x)

    x = randn(4096, 3)
    ours = traced_step(simulator, layer.cuda(), x).launches
    matrix = traced_step(simulator, affine, randn(12), x).launches
    for launch, reference in zip(ours, matrix, strict=True):
        assert launch.instructions <= 1.1 * reference.instructions
        assert "atom" not in launch.ptx_file.read_text()


def test_screw_and_pose_error_are_fused(simulator):
    def screw(axis, angle, distance):
        return Motor.screw(Line(axis), angle, distance).tensor

    def error(a, b):
        return losses.pose_error(Motor(a), Motor(b))[0]

    steps = [(screw, lines(9).tensor, randn(9), randn(9)), (error, *motors(2, 9).tensor)]
    for step in steps:
        trace = traced_step(simulator, *step)
        assert len(trace.launches) == 2 and len(trace.operators) <= 2


def test_a_head_with_its_loss_takes_four_launches(simulator):
    head, truth = nn.MotorHead(4).cuda(), motors(9, dtype=F32).cuda()
    trace = traced_step(simulator, lambda x: losses.pose_loss(head(x), truth), randn(9, 4))
    assert len(trace.launches) == 4
