"""ADD, ADD-S, MSSD and MSPD, against BOP's definitions in NumPy, and the loss of a hinge."""

import math
import random
from functools import partial

import numpy as np
import pytest
import torch
from common import F64, close, lines, motors, randn, threads
from fused import compare, model_inputs
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import torchrga as rga
from torchrga import Line, Motor, Point, losses
from torchrga.kernel import over_points
from torchrga.kernel.backends import cpp
from torchrga.testing import check_gradients

LENS = np.array([[572.4, 0, 325.3], [0, 573.6, 242.0], [0, 0, 1]])
METRICS = {
    "ADD": partial(losses.point_loss, reduction="none"),
    "ADD-S": partial(losses.point_loss, reduction="none", nearest=True),
    "MSSD": losses.point_error,
    "MSPD": partial(losses.point_error, intrinsics=LENS.tolist()),
}
every_metric = pytest.mark.parametrize("name", METRICS)
PIVOT, UP = np.array([5.0, -8, 2]), np.array([0, 0.6, 0.8])


def by_numpy(name, estimate, truth, points, symmetries):
    """One pair of 4×4 matrices."""

    def image(pose):
        moved = points @ pose[:3, :3].T + pose[:3, 3]
        return (moved @ LENS.T)[:, :2] / moved[:, 2:] if name == "MSPD" else moved

    def error(pose):
        if name == "ADD-S":
            return KDTree(image(estimate)).query(image(pose))[0].mean()
        distances = np.linalg.norm(image(estimate) - image(pose), axis=1)
        return distances.mean() if name == "ADD" else distances.max()

    return min(error(truth @ symmetry) for symmetry in symmetries)


def turn(rotvec):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(rotvec).as_matrix()
    matrix[:3, 3] = PIVOT - matrix[:3, :3] @ PIVOT
    return matrix


def symmetries(kind):
    """Our argument, and the matrices that it stands for."""
    flips = [np.eye(4), turn([np.pi, 0, 0]), turn(np.pi * UP)]
    spins = [turn(2 * np.pi * step / 315 * UP) for step in range(315)]
    line, listed = Line.from_point_direction(PIVOT, UP), Motor.from_matrix(np.stack(flips[1:]))
    return {
        "none": (None, flips[:1]),
        "listed": (listed, flips),
        "line": (line, spins),
        "both": ((line, listed[:1]), [spin @ flip for flip in flips[:2] for spin in spins]),
    }[kind]


@every_metric
@pytest.mark.parametrize("kind", ["none", "listed", "line", "both"])
def test_real_poses_get_bops_errors(data, name, kind):
    poses = np.load(data / "lmo/poses.npz")
    stride = 5 if kind in ("none", "listed") else 300
    estimates, truths = (poses[key][::stride].astype(float) for key in ("estimate", "truth"))
    points = np.random.default_rng(0).normal(size=(150, 3)) * [40, 25, 15] + PIVOT
    symmetry, matrices = symmetries(kind)
    expected = [by_numpy(name, *pair, points, matrices) for pair in zip(estimates, truths)]
    a, b = Motor.from_matrix(estimates), Motor.from_matrix(truths)
    close(METRICS[name](a, b, points, symmetry=symmetry), expected, 1e-6)
    if kind == "none":
        close(METRICS[name](a.float(), b.float(), points.astype(np.float32)), expected, 2e-4)


def far(*shape):
    return Motor.translation([0, 0, 900], dtype=F64) @ motors(*shape)


@every_metric
def test_a_batch_mixes_objects_with_their_own_points_and_symmetries(route, name):
    a, b, points, listed = far(4), far(4), 30 * randn(4, 140, 3), motors(4, 3)
    matrices = [[np.eye(4), *x] for x in listed.as_matrix().numpy()]
    rows = zip(a.as_matrix().numpy(), b.as_matrix().numpy(), points.numpy(), matrices)
    found = METRICS[name](a, b, Point.from_xyz(points), symmetry=listed)
    close(found, [by_numpy(name, *row) for row in rows], 1e-9)
    close(METRICS[name](a[:, None], b, points, symmetry=listed).diagonal(), found)


@every_metric
@pytest.mark.parametrize("kind", ["none", "listed", "line"])
def test_at_the_target_the_loss_and_its_gradient_are_zero(route, dtype, name, kind):
    truth, points = far(3).to(dtype), 30 * randn(40, 3, dtype=dtype).requires_grad_()
    estimate, symmetry = truth.clone().requires_grad_(), symmetries(kind)[0]
    symmetry = None if symmetry is None else symmetry.to(dtype)
    found = METRICS[name](estimate, truth, points, symmetry=symmetry)
    assert not found.any()
    assert not any(x.any() for x in torch.autograd.grad(found.sum(), [estimate.tensor, points]))


@every_metric
def test_gradients_reach_the_poses_the_model_and_the_symmetry(name):
    def metric(a, b, points, symmetry):
        return METRICS[name](far_away @ a, far_away @ b, points, symmetry=symmetry)

    far_away = far()
    check_gradients(metric, motors(), motors(), randn(3, 3), motors(1))


@every_metric
@pytest.mark.parametrize("where", range(4))
def test_nan_stays_in_its_own_element(route, name, where):
    inputs = far(3).tensor, far(3).tensor, randn(3, 200, 3), motors(3, 2).tensor
    inputs[where][1].view(-1)[-2] = torch.nan
    a, b, points, listed = inputs
    found = METRICS[name](Motor(a), Motor(b), points, symmetry=Motor(listed))
    assert found.isnan().tolist() == [False, True, False]


@every_metric
def test_an_empty_batch_and_half_precision(route, name):
    assert METRICS[name](far(0), far(0), randn(5, 3), symmetry=motors(2)).shape == (0,)
    half = far(2).to(torch.bfloat16), far(2).to(torch.bfloat16), randn(5, 3).bfloat16()
    assert METRICS[name](*half).dtype == torch.bfloat16


@every_metric
def test_without_a_kernel_memory_does_not_grow_with_symmetries_times_points(name, monkeypatch):
    monkeypatch.setattr(over_points, "_MOST_TERMS", 2000)
    a, b, points, listed = far(2), far(2), randn(80, 3), motors(1 if name == "ADD-S" else 60)
    with rga.kernel.disabled(), torch.profiler.profile(profile_memory=True) as profile:
        found = METRICS[name](a, b, points, symmetry=listed)
    assert max(event.self_cpu_memory_usage for event in profile.events()) <= 2000 * 3 * 8
    close(found, METRICS[name](a, b, points, symmetry=listed))


@pytest.mark.skipif(not rga.kernel.available(), reason="the kernel was not compiled")
@pytest.mark.parametrize("instructions", ["baseline", "avx2", "best"])
@pytest.mark.parametrize("name", ["MEAN_GAP", "FARTHEST", "FARTHEST_IN_IMAGE", "NEAREST"])
def test_the_kernel_in_random_layouts(dtype, instructions, name):
    rng, operation = random.Random(name), getattr(over_points, name)
    try:
        cpp.use(instructions)
        for _ in range(12):
            kernel = partial(cpp.forward, operation), partial(cpp.backward, operation)
            compare(rng, operation, model_inputs(rng, operation, dtype), *kernel)
    finally:
        cpp.use("best")


def test_no_result_depends_on_the_number_of_threads():
    a, b, points = far().float().requires_grad_(), far(40).float(), torch.randn(3000, 3)

    def results(count):
        with threads(count):
            loss = losses.point_loss(a, b, points)
            return torch.cat([loss[None], *torch.autograd.grad(loss, a.tensor)])

    assert torch.equal(results(1), results(2))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda f: f(far(2), far(2), randn(0, 3)), ValueError, "points must be a model.*vertices"),
        (lambda f: f(far(2), far(2), randn(3)), ValueError, "points must be a model"),
        (lambda f: f(far(2), far(2), randn(3, 50)), ValueError, "points.*transpose"),
        (lambda f: f(far(2), far(2), randn(4, 5, 3)), ValueError, "points of batch shape"),
        (lambda f: f(far(2), far(2), randn(5, 3), symmetry=far(3, 2)), ValueError, "symmetry of"),
        (lambda f: f(far(2), far(2), randn(5, 3), symmetry=far()), ValueError, r"motor\[None\]"),
        (lambda f: f(far(2), randn(2, 4, 4), randn(5, 3)), TypeError, "b must be.*from_matrix"),
    ],
)
@pytest.mark.parametrize("function", [losses.point_loss, losses.point_error])
def test_bad_input_is_named(function, call, error, message):
    with pytest.raises(error, match=message):
        call(function)


def test_to_pixels_is_the_camera_of_fit_camera(route):
    pose, points = far(), 50 * randn(20, 3)
    lens = torch.from_numpy(LENS) + torch.tensor([[0, 3.0, 0], [0, 0, 0], [0, 0, 0]])
    pixels = rga.to_pixels(lens, pose.apply(points))
    image = pose.apply(points) @ lens.T
    close(pixels, image[:, :2] / image[:, 2:])
    close(rga.fit_camera(lens, points=(points, pixels)).motor.as_matrix(), pose.as_matrix(), 1e-6)


def test_rotation_loss_knows_which_pairs_are_one_rotation(route):
    axis, angle = lines(20), randn(20)
    loss, opposite = partial(losses.rotation_loss, reduction="none"), Line(-3 * axis.tensor)
    close(loss((opposite, -angle), (axis, angle)), 0)
    close(loss((axis, angle + 2 * math.pi), (axis, angle)), 0)
    close(loss((opposite, angle), (axis, angle)), 4 * angle.sin() ** 2)
    other = lines(20)
    close(loss((other, 0), (axis, 0)), losses.axis_loss(other, axis, reduction="none"))
    with pytest.raises(TypeError, match=r"b must be a pair \(axis, angle\)"):
        loss((axis, angle), axis)
