import math

import pytest
import torch
from common import F64, close, lines, motors, randn

import torchrga as rga
from torchrga import Line, Motor
from torchrga.losses import pose_error, pose_loss
from torchrga.testing import check_gradients

Z = Line([0, 0, 1, 0, 0, 0], dtype=F64)


def test_a_line_gives_what_a_dense_search_does_or_less(route):
    a, b, axis, center = motors(40), motors(40), lines(40), randn(40, 3)
    turns = Motor.rotation(axis, torch.linspace(0, 2 * math.pi, 5000, dtype=F64)[:, None])
    options = {"center": center, "scale": 0.7, "reduction": "none"}
    searched = pose_loss(a, b @ turns, **options).amin(0)
    exact = pose_loss(a, b, symmetry=Line(-3 * axis.tensor), **options)
    assert (exact <= searched + 1e-12).all()
    close(exact, searched, 1e-5)
    angles, gaps = pose_error(a, b @ turns, at=center)
    angle, gap = pose_error(a, b, at=center, symmetry=axis)
    close(angle, angles.amin(0), 1e-5)
    close(gap, gaps.gather(0, angles.argmin(0)[None])[0], 3e-3)


def test_listed_turns_give_the_least_of_their_losses(route):
    a, b, turns = motors(6), motors(6), motors(6, 4)
    listed = [Motor.identity(dtype=F64), *turns.unbind(1)]
    each = torch.stack([pose_loss(a, b @ x, scale=2, reduction="none") for x in listed])
    close(pose_loss(a, b, scale=2, symmetry=turns), each.amin(0).mean())
    close(torch.stack(pose_error(b @ turns[0, 2], b, at=randn(3), symmetry=turns[0])), 0, 1e-7)


@pytest.mark.parametrize("count", [0, 1])
def test_the_identity_need_not_be_listed(route, count):
    a, turns = motors(5), Motor.rotation(Z, [math.pi] * count)
    for symmetry in (turns, (Z, turns)):
        close(torch.stack(pose_error(a, a, symmetry=symmetry)), 0, 1e-7)
        close(pose_loss(a, a, symmetry=symmetry), 0)


def test_a_pair_is_every_turn_about_the_line_after_each_motor(route):
    a, b, axis, listed = motors(6), motors(6), lines(6), motors(2)
    spins = Motor.rotation(axis, torch.linspace(0, 2 * math.pi, 5000, dtype=F64)[:, None])
    turns = rga.cat([spins, spins @ listed[0], spins @ listed[1]])
    options = {"center": [1, 2, 3], "scale": 2.0, "reduction": "none"}
    searched = pose_loss(a, b @ turns, **options).amin(0)
    close(pose_loss(a, b, symmetry=(axis, listed), **options), searched, 1e-5)
    angles, gaps = pose_error(a, b @ turns)
    angle, gap = pose_error(a, b, symmetry=(axis, listed))
    close(angle, angles.amin(0), 1e-5)
    close(gap, gaps.gather(0, angles.argmin(0)[None])[0], 3e-3)


def test_the_target_has_no_loss_and_no_gradient(route, dtype):
    b = motors(5, dtype=dtype)
    a = b.clone().requires_grad_()
    loss = pose_loss(a, b, center=[1, 2, 3], symmetry=lines(5, dtype=dtype))
    close(loss, 0)
    close(torch.autograd.grad(loss, a.tensor)[0], 0)


@pytest.mark.parametrize("off", [0, 1e-30, 1e-20, 1e-12, 1e-6])
def test_the_gradient_is_small_where_every_turn_is_as_good(route, dtype, off):
    a = Motor([1, 0, off, off, 0, 0, 0, 0], dtype=dtype).requires_grad_()  # upside down
    b = Motor.identity(dtype=dtype)
    loss = pose_loss(a, b, symmetry=Z.to(dtype))
    close(loss, 4)
    for result in (loss, sum(pose_error(a, b, symmetry=Z.to(dtype)))):
        assert torch.autograd.grad(result, a.tensor)[0].abs().max() < 10


def test_second_derivatives_follow_the_turn(route):
    check_gradients(lambda a, b, axis: pose_loss(a, b, symmetry=axis), motors(), motors(), lines())


@pytest.mark.parametrize("function", [pose_loss, pose_error])
@pytest.mark.parametrize(
    ("symmetry", "error", "message"),
    [
        ([0, 0, 1], TypeError, "must be a Line, for every rotation"),
        (motors(), ValueError, r"\(\.\.\., K\)"),
        ((motors(2), Z), TypeError, r"a pair \(line, motors\)"),
        ((Z, Z), TypeError, "holds a Line"),
        ((Z, motors()), ValueError, r"motor\[None\]"),
        (motors(4, 2), ValueError, "symmetry of batch shape"),
        (lines(4), ValueError, "symmetry of batch shape"),
    ],
)
def test_a_wrong_symmetry_names_its_cause(function, symmetry, error, message):
    with pytest.raises(error, match=message):
        function(motors(3), motors(3), symmetry=symmetry)
