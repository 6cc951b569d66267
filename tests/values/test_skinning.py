import itertools

import numpy as np
import pytest
import torch
from common import F64, close, motors, randn, threads

from torchrga import Motor, skin

PARENTS = [3, 0, 0, -1, 2, -1, 4, 6]


def weights(*shape):
    w = torch.rand(*shape, dtype=F64) * (torch.rand(*shape) < 0.5) + torch.eye(shape[-1])[1]
    return w / w.sum(-1, keepdim=True)


@pytest.mark.parametrize("kind", [list, np.array, torch.tensor])
def test_accumulate_multiplies_the_matrices_along_each_path(route, kind):
    local = motors(5, 8)

    def world(joint):
        own = local[:, joint].as_matrix()
        return own if PARENTS[joint] < 0 else world(PARENTS[joint]) @ own

    expected = torch.stack([world(joint) for joint in range(8)], 1)
    close(Motor.accumulate(local, kind(PARENTS)).as_matrix(), expected)


@pytest.mark.parametrize("batch", [(), (3,), (2, 1)])
def test_linear_skinning_is_the_weighted_sum_of_the_images(route, batch):
    joints, w, x = motors(3, 8), weights(*batch, 40, 8), randn(40, 3)
    images = joints[:, None].apply(x[:, None])
    close(skin(joints, w, x), (w[..., None] * images).sum(-2))


@pytest.mark.parametrize("batch", [(), (3,), (2, 1)])
def test_dual_skinning_is_blend_and_apply_whatever_the_signs(route, batch):
    joints, w, x = motors(3, 8), weights(*batch, 40, 8), randn(3, 40, 3)
    flipped = Motor(joints.tensor * randn(3, 8, 1).sign())
    each = joints[:, None].expand(3, 40, 8)  # not shared, so blended row by row
    close(skin(flipped, w, x, method="dual"), Motor.blend(each, w).apply(x))
    close(Motor.blend(flipped[:, None], w), Motor.blend(each, w))


def test_a_half_turn_beside_the_identity_blends_as_in_blend(route):
    joints = Motor([[0, 0, 0, 1, 0, 0, 0, 0], [-1, 0, 0, 0, 0, 0, 0, 0]], dtype=F64)
    w, x = torch.tensor([[0.7, 0.3]], dtype=F64), randn(1, 3)
    close(skin(joints, w, x, method="dual"), Motor.blend(joints, w).apply(x))


@pytest.mark.parametrize("method", ["linear", "dual"])
def test_nothing_is_saved_for_each_point_and_joint_and_component(method):
    joints, sizes = motors(2, 24).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), lambda t: t):
        skin(joints, weights(100, 24).requires_grad_(), randn(100, 3), method=method)
    assert max(sizes) <= 2 * 100 * 24


def sparse(points, terms, joints, *batch):
    """Indices and weights ``(..., N, K)``, and the same weights as a dense matrix."""
    index = torch.rand(*batch, points, joints).topk(terms).indices
    shares = torch.rand(*batch, points, terms, dtype=F64)
    return index, shares, lambda w: w.new_zeros(*batch, points, joints).scatter(-1, index, w)


@pytest.mark.parametrize("method", ["linear", "dual", "blend"])
@pytest.mark.parametrize(
    ("points", "terms", "batch"),
    [(1, 1, ()), (70, 3, ()), (33, 4, (2,)), (5000, 7, ()), (0, 2, ())],
)
def test_an_index_equals_dense_weights_with_all_gradients(
    route, dtype, method, points, terms, batch
):
    def results(shares, **options):
        if method == "blend":
            moved = Motor.blend(joints if options else joints[:, None], shares, **options).apply(x)
        else:
            moved = skin(joints, shares, x, method=method, **options)
        return moved, *torch.autograd.grad(moved.sin().sum(), leaves)

    index, shares, dense = sparse(points, terms, 9, *batch)
    turns = Motor.from_rotvec(0.5 * randn(2, 9, 3), randn(2, 9, 3)).tensor * randn(2, 9, 1).sign()
    leaves = [x.to(dtype).requires_grad_() for x in (turns, shares + 0.1, randn(points, 3))]
    joints, shares, x = Motor(leaves[0]), *leaves[1:]
    for a, b in zip(results(shares, index=index), results(dense(shares))):
        size = 1 + b.abs().max() if b.numel() else 1
        close(a / size, b / size)


@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.tolist,
        lambda x: x.numpy().astype("u1"),
        torch.Tensor.int,
        lambda x: x.mT.contiguous().mT,
    ],
)
def test_an_index_of_any_integer_type_or_layout(route, convert):
    (index, shares, dense), joints, x = sparse(20, 3, 5), motors(5), randn(20, 3)
    close(skin(joints, shares, x, index=convert(index)), skin(joints, dense(shares), x))


@pytest.mark.parametrize("method", ["linear", "dual"])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_gathers_gradients_do_not_depend_on_the_number_of_threads(route, method, batch):
    def gradients():
        moved = skin(Motor(leaves[0]), *leaves[1:], method=method, index=index)
        return torch.autograd.grad(moved, leaves, upstream)

    index, shares, _ = sparse(30_000, 3, 16)
    leaves = [
        x.float().requires_grad_() for x in (motors(*batch, 16).tensor, shares, randn(30_000, 3))
    ]
    upstream = torch.randn(*batch, 30_000, 3)
    with threads(1):
        expected = gradients()
    for count in (2, 5):
        with threads(count):
            assert all(map(torch.equal, gradients(), expected))


@pytest.mark.parametrize("bad", [-1, 4, 2**32, -(2**63)])
@pytest.mark.parametrize("method", ["linear", "dual"])
def test_an_index_out_of_range_is_an_error_also_in_a_batch(route, method, bad):
    index, shares, _ = sparse(5000, 2, 4)
    index[-1, -1] = bad
    with pytest.raises(IndexError, match="from 0 to 3"):
        skin(motors(2, 4), shares, randn(5000, 3), method=method, index=index)
    with pytest.raises(IndexError, match="from 0 to 3"):
        torch.func.vmap(lambda joints: Motor.blend(joints, shares, index=index))(motors(2, 4))


@pytest.mark.parametrize("method", ["linear", "dual"])
def test_an_index_saves_nothing_for_each_point_and_term_and_component(method):
    (index, shares, _), sizes = sparse(1000, 3, 24), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), lambda t: t):
        skin(
            motors(24).requires_grad_(),
            shares.requires_grad_(),
            randn(1000, 3),
            method=method,
            index=index,
        )
    assert max(sizes) <= 1000 * 3


@pytest.mark.parametrize("empty", [[0, 0], [1, -1]], ids=["zeros", "cancelling"])
@pytest.mark.parametrize("way", ["skin", "indexed skin", "blend", "indexed blend", "own motors"])
def test_a_row_without_weight_affects_its_own_point_alone(route, way, empty):
    def move(w, x):
        index = [[0, 1]] * len(w) if "indexed" in way else None
        if "skin" in way:
            return skin(joints, w, x, method="dual", index=index, normalize=False)
        each = joints.expand(len(w), 2) if way == "own motors" else joints
        return Motor.blend(each, w, index=index).apply(x)

    joints = (motors(2) if not any(empty) else motors().expand(2).clone()).requires_grad_()
    w, x = torch.tensor([[0.3, 0.7], empty], dtype=F64, requires_grad=True), randn(2, 3)
    moved, alone = move(w, x), move(w[:1], x[:1])
    assert moved[1].isnan().all()
    close(moved[:1], alone)
    found, expected = (torch.autograd.grad(y[0].sum(), [joints.tensor, w]) for y in (moved, alone))
    for a, b in zip(found, expected):
        close(a, b)


@pytest.mark.parametrize("index", [None, [[0, 1]] * 2])
@pytest.mark.parametrize("method", ["linear", "dual"])
@pytest.mark.parametrize("shares", [[0.5, 0.48], np.array([128, 127], np.uint8)])
def test_normalize_divides_each_row_and_leaves_a_point_without_weight(route, shares, method, index):
    joints = Motor.translation([[100, 0, 0]] * 2, dtype=F64).requires_grad_()
    x = torch.tensor([[0, 0, 0], [1, 2, 3]], dtype=F64, requires_grad=True)
    rows = np.stack([shares, np.zeros_like(shares)])
    moved = skin(joints, rows, x, method=method, index=index, normalize=True)
    close(moved, [[100, 0, 0], [1, 2, 3]])
    of_joints, of_points = torch.autograd.grad(moved.sum(), [joints.tensor, x])
    assert of_joints.isfinite().all()
    close(of_points, 1)


def test_a_long_chain_is_its_running_product(route):
    steps = Motor.exp(0.1 * randn(6000, 6)).requires_grad_()
    world = Motor.accumulate(steps, range(-1, 5999))
    expected = np.array(list(itertools.accumulate(steps.detach().as_matrix().numpy(), np.matmul)))
    close(world.as_matrix(), expected, 1e-9)
    # The last pose is the first step, composed with all the others.
    rest = (steps[0].inverse() @ world[-1]).detach()
    found, expected = (
        torch.autograd.grad(x.tensor.sum(), steps.tensor)[0][0]
        for x in (world[-1], steps[0] @ rest)
    )
    close(found, expected, 1e-9)


def test_accumulate_of_no_joints_is_empty(route):
    assert Motor.accumulate(motors(3, 0), []).shape == (3, 0)


@pytest.mark.parametrize("parents", [[-1, 2, 1], [-1, 7, 1], [-1, -2, 1]])
def test_parents_that_cannot_be_read_give_nan_without_a_path_to_the_base(route, parents):
    parents = torch.tensor(parents)
    world = torch.func.vmap(lambda local: Motor.accumulate(local, parents))(motors(2, 3))
    assert world.tensor.isnan().all(-1).tolist() == [[False, True, True]] * 2


J, W, X = motors(4), weights(5, 4), randn(5, 3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: skin(J, W.mT, X), ValueError, r"\(\.\.\., 5, 4\).*weights\.mT"),
        (lambda: skin(J, W[0], X), ValueError, "weights must have shape"),
        (lambda: skin(J, W, X[0]), ValueError, r"\(\.\.\., N, 3\)"),
        (lambda: skin(J[0], W, X), ValueError, r"\(\.\.\., J\)"),
        (lambda: skin(motors(2, 4), W, randn(3, 5, 3)), ValueError, "does not broadcast"),
        (lambda: skin(J.as_matrix(), W, X), TypeError, "from_matrix"),
        (lambda: skin(J, W, X, method="dqs"), ValueError, '"linear" or "dual"'),
        (lambda: skin(J, W, X, index=W), TypeError, "whole numbers.*float64"),
        (lambda: skin(J, W, X, index=W > 0), TypeError, "whole numbers.*bool"),
        (lambda: skin(J, W, X, index=[[0, 1]] * 5), ValueError, r"\(5, 2\) and \(5, 4\)"),
        (lambda: skin(J, W[:2], X, index=W[:2].long()), ValueError, "each of the 5 points"),
        (lambda: Motor.blend(J, W[:, :0], index=W[:, :0].long()), ValueError, "K of 1 or more"),
        (lambda: Motor.blend(J, W[0], index=W[0].long()), ValueError, r"\(\.\.\., N, K\)"),
        (lambda: Motor.accumulate(J, [1, 2, 0, -1]), ValueError, r"\[0, 1, 2\] lead into a cycle"),
        (lambda: Motor.accumulate(J, [-1, 0, 1, 4]), ValueError, r"parents\[3\] is 4"),
        (lambda: Motor.accumulate(J, [-1, 0]), ValueError, "there are 4 joints"),
        (lambda: Motor.accumulate(J, [-1, 0, 1, 1.5]), TypeError, "whole numbers"),
        (lambda: Motor.accumulate(J[0], [-1]), ValueError, r"\(\.\.\., J\)"),
    ],
)
def test_bad_input_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
