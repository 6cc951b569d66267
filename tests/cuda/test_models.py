"""The kernels that reduce over a model's points equal their formulas, in one launch each."""

import random

import pytest
import torch
from common import F64, motors
from fused import model_inputs
from probes import launches
from test_kernels import check

from torchrga import losses
from torchrga.kernel import over_points


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["MEAN_GAP", "FARTHEST", "FARTHEST_IN_IMAGE", "NEAREST"])
def test_random_layouts(name, seed):
    rng, operation = random.Random(name + str(seed)), getattr(over_points, name)
    dtype = F64 if seed == 1 else torch.float32
    check(operation, model_inputs(rng, operation, dtype, (1, 128, 300)), rng)


def test_wide_offsets(wide):
    rng = random.Random(1)
    check(over_points.MEAN_GAP, model_inputs(rng, over_points.MEAN_GAP, F64, (130,)), rng)


@pytest.mark.parametrize("symmetries", [0, 3])
def test_a_step_of_point_loss_is_fused(symmetries):
    a, b, listed = (motors(n, dtype=torch.float32).cuda() for n in (4, 4, symmetries))
    points, symmetry = torch.randn(200, 3).cuda(), listed if symmetries else None
    a.requires_grad_()
    ours, _ = launches(
        lambda: torch.autograd.grad(losses.point_loss(a, b, points, symmetry=symmetry), a.tensor)
    )
    assert ours == ["mean_gap"] * (1 + bool(symmetries)) + ["mean_gap_backward"]
