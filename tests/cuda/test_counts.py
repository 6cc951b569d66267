"""The launches of a step, forward and backward together: Triton's, and torch's beside them."""

import pytest
import torch
from common import lines, motors, randn
from generators.robots import SMPL
from probes import launches, no_waits

import torchrga as rga
from torchrga import Line, Motor, losses, nn

F32 = torch.float32


def counts(function, *inputs):
    """The step must not wait either."""
    inputs = [x.to("cuda", F32).requires_grad_() for x in inputs]
    leaves = [*inputs, *getattr(function, "parameters", list)()]

    def forward():
        result = function(*inputs)
        return getattr(result, "tensor", result)

    def step():
        torch.autograd.grad(forward(), leaves, upstream)

    upstream = torch.ones_like(forward())
    ours, others = launches(step)
    with no_waits():
        step()
    return len(ours), len(others)


def test_screw_and_pose_error_are_fused():
    def screw(axis, angle, distance):
        return Motor.screw(Line(axis), angle, distance)

    def error(a, b):
        return losses.pose_error(Motor(a), Motor(b))[0]

    for step in [(screw, lines(9).tensor, randn(9), randn(9)), (error, *motors(2, 9).tensor)]:
        ours, others = counts(*step)
        assert ours == 2 and others <= 2


def test_a_head_with_its_loss_takes_four_launches():
    head, truth = nn.MotorHead(4).cuda(), motors(9, dtype=F32).cuda()
    assert counts(lambda x: losses.pose_loss(head(x), truth), randn(9, 4))[0] == 4


@pytest.mark.parametrize("prismatic", [None, [0, 0, 1, 0, 0, 0, 0]])
def test_a_chain_of_seven_joints(prismatic):
    chain = nn.Chain(lines(7, dtype=F32), prismatic=prismatic).cuda()
    ours, others = counts(chain, randn(200, 7))
    assert ours == 4 and others <= 1


@pytest.mark.parametrize("kind", [list, lambda x: torch.tensor(x).cuda()], ids=["list", "tensor"])
def test_a_tree_of_24_joints(kind):
    parents = kind(SMPL)
    assert counts(lambda x: Motor.accumulate(Motor.exp(x), parents), randn(8, 24, 6)) == (4, 0)


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("method", ["linear", "dual"])
def test_a_skin_with_an_index(method, normalize):
    def posed(twists, weights, points):
        options = {"method": method, "index": index, "normalize": normalize}
        return rga.skin(Motor.exp(twists), weights, points, **options)

    index = torch.randint(24, (100, 4)).cuda()
    ours, others = counts(posed, randn(2, 24, 6), torch.rand(100, 4), randn(100, 3))
    assert ours == 6 and others <= 3


def test_a_blend_with_an_index():
    def blended(twists, weights):
        return Motor.blend(Motor.exp(twists), weights, index=index)

    index = torch.randint(24, (100, 4)).cuda()
    ours, others = counts(blended, randn(24, 6), torch.rand(100, 4))
    assert ours == 6 and others <= 1
