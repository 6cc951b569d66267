import numpy as np
import pytest
import torch
from common import F64, close, motors, randn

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
    close(skin(flipped, w, x, method="dual"), Motor.blend(joints[:, None], w).apply(x))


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
