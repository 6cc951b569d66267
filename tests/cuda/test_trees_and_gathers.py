"""The kernels of trees and gathers equal the CPU's results in float64, in each kind of layout."""

import random

import pytest
import torch
from common import F64, motors, randn
from fused import near, scramble
from probes import deterministic, no_waits, to_device, triton_launches

import torchrga as rga
from torchrga import Motor
from torchrga.kernel import triton_plan

F32 = torch.float32


def with_gradients(function, inputs, needed, upstream):
    inputs = [x.detach().requires_grad_(need) for x, need in zip(inputs, needed)]
    result = function(*inputs)
    leaves = [x for x in inputs if x.requires_grad]
    return [x.cpu() for x in (result, *torch.autograd.grad(result, leaves, upstream.to(result)))]


def compare(kernel, function, inputs, needed):
    """``kernel`` begins the name of the forward and the backward kernel that must have run."""
    exact = [x.double() if x.is_floating_point() else x for x in inputs]
    upstream = torch.randn_like(function(*exact))
    with triton_launches() as launched:
        actual = with_gradients(function, list(map(to_device, inputs)), needed, upstream)
    assert len({x.name for x in launched if x.name.startswith(kernel)}) == 2
    for a, b in zip(actual, with_gradients(function, exact, needed, upstream), strict=True):
        near(a, b)


def accumulate(local, parents):
    return Motor.accumulate(Motor(local), parents).tensor


def random_tree(rng, joints):
    order = rng.sample(range(joints), joints)
    parent = {joint: rng.choice([-1, *order[:i]][-4:]) for i, joint in enumerate(order)}
    return torch.tensor([parent[joint] for joint in range(joints)])


@pytest.mark.parametrize(
    ("dtype", "batch", "joints"),
    [(F64, (), 1), (F32, (130,), 7), (F64, (2, 3), 24), (F32, (2,), 128), (F32, (), 129)],
)
def test_a_tree_in_any_order_and_layout(dtype, batch, joints):
    rng = random.Random(joints)
    local = scramble(rng, motors(*batch, joints, dtype=dtype).tensor)
    parents = scramble(rng, random_tree(rng, joints))
    compare("accumulate", accumulate, [local, parents], [True, False])


def test_a_tree_with_wide_offsets(wide):
    inputs = motors(3, 5).tensor, random_tree(random.Random(0), 5)
    compare("accumulate", accumulate, inputs, [True, False])


def test_a_chain_too_long_for_one_launch_is_composed_in_rounds():
    joints = triton_plan._MOST_JOINTS + 1
    inputs = Motor.exp(0.1 * randn(joints, 6)).tensor, torch.arange(-1, joints - 1)
    compare("unit_product", accumulate, inputs, [True, False])


@pytest.mark.parametrize("bad", [2, 3, 4, -2, 2**32, -(2**63)])
def test_a_joint_with_no_path_to_the_base_is_nan_and_gives_no_gradient(bad):
    local, upstream = motors(2, 4).tensor, randn(2, 4, 8)
    inputs = local.cuda(), torch.tensor([-1, 0, bad, 2]).cuda()
    world, gradient = with_gradients(accumulate, inputs, [True, False], upstream)
    assert world[:, 2:].isnan().all() and not gradient[:, 2:].any()
    rooted = local[:, :2], torch.tensor([-1, 0])
    expected = with_gradients(accumulate, rooted, [True, False], upstream[:, :2])
    near(world[:, :2], expected[0])
    near(gradient[:, :2], expected[1])


def skin(**options):
    return lambda table, index, w, x: rga.skin(Motor(table), w, x, index=index, **options)


def blend(table, index, weights, points):
    return Motor.blend(Motor(table), weights, index=index).apply(points)


GATHERS = {
    "linear": ("gather_then_affine", skin(normalize=False)),
    "linear, normalized": ("gather_then_averaged_affine", skin(normalize=True)),
    "dual": ("blend_then_blended_xyz", skin(method="dual", normalize=False)),
    "dual, normalized": ("blend_then_averaged_xyz", skin(method="dual", normalize=True)),
    "blend": ("blend_then_blended_motor", blend),
}
ALL = True, False, True, True
each_gather = pytest.mark.parametrize("name", GATHERS)
each_order = pytest.mark.parametrize("ordered", [False, True], ids=["atomic", "deterministic"])


def terms(batch, joints, own, points, count, dtype=F64):
    """A table, indices, weights and points. The motors have either sign."""
    table = Motor.from_rotvec(0.7 * randn(*batch, joints, 3), randn(*batch, joints, 3)).tensor
    table = table * randn(*batch, joints, 1).sign()
    weights = 0.1 + torch.rand(*own, points, count, dtype=dtype)
    index = torch.randint(joints, weights.shape)
    return [table.to(dtype), index, weights, randn(points, 3, dtype=dtype)]


# Each case compiles its own kernels, so the unusual layouts are divided among the gathers.
@each_order
@pytest.mark.parametrize(
    ("name", "sizes", "needed"),
    [
        *((name, ((3,), 24, (), 130, 4, F32), ALL) for name in GATHERS),
        *((name, ((), 1, (), 1, 1, F64), ALL) for name in ("linear", "blend")),
        ("dual, normalized", ((2, 1), 5, (3,), 7, 9, F64), (True, False, False, False)),
        ("linear, normalized", ((2, 1), 5, (3,), 7, 9, F64), (True, False, False, False)),
    ],
)
def test_a_gather_in_any_layout(name, ordered, sizes, needed):
    rng = random.Random(name)
    with deterministic(ordered):
        compare(*GATHERS[name], [scramble(rng, x) for x in terms(*sizes)], needed)


@pytest.mark.parametrize("name", ["linear, normalized", "dual"])
@pytest.mark.parametrize("needed", [ALL, (False, False, True, False), (False, False, False, True)])
def test_each_gradient_alone_and_wide_offsets(wide, name, needed):
    compare(*GATHERS[name], terms((2,), 5, (), 9, 3), needed)


@pytest.mark.parametrize("name", ["linear, normalized", "dual, normalized"])
def test_a_point_without_weight_stays(name):
    inputs = terms((), 5, (), 9, 3)
    inputs[2][4] = 0
    compare(*GATHERS[name], inputs, ALL)


@each_gather
@each_order
def test_an_index_out_of_range_makes_its_own_point_nan(name, ordered):
    inputs, upstream, function = terms((2,), 5, (), 9, 3), randn(2, 9, 3), GATHERS[name][1]
    inputs[1][:5, 1] = torch.tensor([-1, 5, 2**32, 2**62, -(2**63)])
    with deterministic(ordered):
        found = with_gradients(function, [x.cuda() for x in inputs], ALL, upstream)
    moved, of_table, of_weights, of_points = found
    assert moved[:, :5].isnan().all() and not of_weights[:5].any()
    valid = [inputs[0], *(x[5:] for x in inputs[1:])]
    expected = with_gradients(function, valid, ALL, upstream[:, 5:])
    for a, b in zip((moved[:, 5:], of_table, of_weights[5:], of_points[5:]), expected):
        near(a, b)


@each_gather
def test_gradients_repeat_exactly_under_deterministic_algorithms(name):
    def gradients():
        return torch.autograd.grad(GATHERS[name][1](*inputs), leaves, upstream)

    inputs = [x.cuda() for x in terms((2,), 3, (), 500, 4, torch.float32)]
    leaves = [x.requires_grad_() for x in inputs if x.is_floating_point()]
    upstream = torch.randn(2, 500, 3).cuda()
    with deterministic():
        first = gradients()
        with no_waits():
            second = gradients()
    assert all(map(torch.equal, first, second))
