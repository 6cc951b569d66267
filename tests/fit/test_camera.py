import math

import numpy as np
import pytest
import torch
from common import close, close_up_to_sign
from generators.problems import INTRINSICS, check_slice, project, scene
from scipy.optimize import least_squares

from torchrga import Motor, fit_camera
from torchrga.losses import pose_error

every_mix = pytest.mark.parametrize(
    "mix", [(1, 0), (0, 1), (0.5, 0.5)], ids=["points", "lines", "both"]
)
flat_or_not = pytest.mark.parametrize("planar", [False, True])


def make(batch, mix, count, *args, **options):
    return scene(batch, *(int(part * count) for part in mix), *args, **options)


def item(data, index):
    return {key: tuple(x[index] for x in both) for key, both in data.items()}


@every_mix
@flat_or_not
def test_an_exact_image_gives_the_pose(mix, planar):
    data, truth = make(50, mix, 6, planar=planar)
    fit = fit_camera(INTRINSICS, **data)
    close_up_to_sign(fit.motor, truth, 1e-7)
    assert fit.determined.all() and fit.rms.max() < 1e-6


def test_a_noisy_image_ends_at_scipys_optimum_in_pixels():
    data, truth = scene(1, 5, 4, noise=2.0)
    (xyz, pixels), (segments, ends) = item(data, 0).values()

    def residuals(twist):
        camera = Motor.exp(twist) @ truth[0]
        a, b = project(camera, segments).split(1, 1)
        normal = torch.nn.functional.normalize((b - a).flip(-1) * torch.tensor([1, -1]), dim=-1)
        return torch.cat([project(camera, xyz) - pixels, ((ends - a) * normal).sum(-1)]).flatten()

    best = least_squares(residuals, np.zeros(6), xtol=1e-14, ftol=1e-14)
    fit = fit_camera(3 * INTRINSICS.numpy(), points=(xyz.numpy(), pixels), lines=(segments, ends))
    close(fit.rms, math.sqrt(2 * best.cost / (5 + 2 * 4)), 1e-8)
    close_up_to_sign(fit.motor, Motor.exp(best.x) @ truth[0], 1e-5)


def test_the_scene_is_in_front_of_the_camera_whatever_the_image():
    xyz = torch.randn(30, 6, 3)
    fit = fit_camera(INTRINSICS.float(), points=(xyz, 500 * torch.rand(30, 6, 2)))
    assert (fit.motor[:, None].apply(xyz)[..., 2] > 0).all() and fit.rms.dtype == torch.float32


def test_three_points_are_ambiguous_until_init_chooses():
    data, truth = scene(20, 3, 0)
    assert fit_camera(INTRINSICS, **data).determined.sum() <= 2
    close_up_to_sign(fit_camera(INTRINSICS, **data, init=truth).motor, truth, 1e-7)


def test_a_guess_with_the_scene_behind_the_camera_is_refined():
    data, truth = scene(20, 20, 0)
    behind = Motor.translation([0, 0, -20], dtype=torch.float64) @ truth
    close_up_to_sign(fit_camera(INTRINSICS, **data, init=behind, search=False).motor, truth, 1e-7)


@pytest.mark.parametrize("robust", [False, True])
def test_gaps_collinear_points_and_no_data(robust):
    data, truth = scene(3, 10, 0)
    xyz = data["points"][0]
    xyz[1] = xyz[1, 0].lerp(xyz[1, 1], torch.rand(10, 1).double())
    pixels = project(truth[:, None], xyz)
    pixels[0, :2], pixels[2] = math.nan, math.nan
    fit = fit_camera(INTRINSICS, points=(xyz.requires_grad_(), pixels), robust=robust)
    assert fit.determined.tolist() == [True, False, False] and fit.inliers[0].sum() == 8
    assert fit.motor.validate() and fit.covariance.isfinite().all() and fit.rms.max() < 1e-3
    assert torch.autograd.grad(fit.motor.tensor.sum() + fit.rms.sum(), xyz)[0].isfinite().all()
    assert fit_camera(INTRINSICS, points=(xyz[:0], pixels[:0]), robust=robust).rms.shape == (0,)


def test_a_gap_among_the_lines_is_left_out():
    data, truth = scene(2, 0, 7)
    data["lines"][0][:, 0, 1], data["lines"][1][:, 1, 0] = math.nan, math.nan
    segments = data["lines"][0].requires_grad_()
    fit = fit_camera(INTRINSICS, **data)
    close_up_to_sign(fit.motor, truth, 1e-7)
    assert torch.autograd.grad(fit.motor.tensor.sum(), segments)[0].isfinite().all()


@every_mix
@flat_or_not
def test_the_covariance_is_that_of_the_actual_error(mix, planar):
    data, truth = make(200, mix, 16, 0.5, planar)
    fit = fit_camera(INTRINSICS, **data)
    error = (fit.motor @ truth.inverse()).log()
    for part in (slice(3), slice(3, 6)):
        stated = fit.covariance.diagonal(0, 1, 2)[:, part].sum().sqrt()
        assert error[:, part].norm() / stated == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_gradients_are_exact_for_noisy_data():
    def fitted(lens, xyz, pixels, segments, ends, weights):
        intrinsics = torch.cat([1000 * lens, INTRINSICS[2:]])
        fit = fit_camera(intrinsics, points=(xyz, pixels), lines=(segments, ends), weights=weights)
        return fit.motor, fit.rms

    data = item(scene(1, 3, 2, noise=3.0)[0], 0)
    check_slice(fitted, INTRINSICS[:2] / 1000, *data["points"], *data["lines"], 0.5 + torch.rand(5))


@every_mix
@flat_or_not
def test_two_fifths_of_mismatches_are_found(mix, planar):
    data, truth = make(5, mix, 50, 0.5, planar, wrong=0.4)
    fit = fit_camera(INTRINSICS, **data, robust=True)
    assert pose_error(fit.motor, truth)[0].max() < 0.02 and fit.determined.all()
    close(fit.inliers.sum(-1).double(), 30, 0.04)


XYZ, PIXELS = torch.rand(6, 3), torch.rand(6, 2)
SEEN = {"points": (XYZ, PIXELS)}


@pytest.mark.parametrize(
    ("intrinsics", "options", "error", "message"),
    [
        (torch.zeros(3, 3), SEEN, ValueError, "intrinsics is singular"),
        (INTRINSICS * torch.tensor([[1], [0], [1]]), SEEN, ValueError, "intrinsics is singular"),
        (INTRINSICS.mT, SEEN, ValueError, "transposed"),
        (INTRINSICS / 0, SEEN, ValueError, "intrinsics is not finite"),
        (torch.eye(4), SEEN, ValueError, r"\(\.\.\., 3, 3\)"),
        (INTRINSICS, {}, ValueError, "nothing to fit"),
        (INTRINSICS, {"points": XYZ}, TypeError, "must be a pair"),
        (INTRINSICS, {"points": (PIXELS, XYZ)}, ValueError, "xyz must have shape"),
        (INTRINSICS, {"points": (XYZ, PIXELS[:5])}, ValueError, "does not broadcast"),
        (INTRINSICS, {"points": (XYZ, PIXELS / 0)}, ValueError, "pixels at index 0 is infinite"),
        (INTRINSICS, {"lines": (XYZ, PIXELS)}, ValueError, r"\(\.\.\., 2, 3\)"),
        (INTRINSICS, {"lines": (XYZ.view(3, 2, 3), torch.ones(3, 2, 2))}, ValueError, "equal ends"),
        (INTRINSICS, {**SEEN, "weights": -1}, ValueError, "negative"),
    ],
)
def test_bad_input_names_its_cause(intrinsics, options, error, message):
    with pytest.raises(error, match=message):
        fit_camera(intrinsics, **options)
