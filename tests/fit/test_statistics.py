"""The rules by which the fits judge an answer, against noisy draws and the manual's formulas."""

import math

import pytest
import torch
from common import F64, close, close_up_to_sign, motors, randn
from generators.problems import INTRINSICS, hinge, project, scene, unit

import torchrga as rga
from torchrga import Line, Motor, fit_axis, fit_camera, fit_motor
from torchrga.losses import axis_error

DRAWS = 3000
Z = Line([0, 0, 1, 0, 0, 0], dtype=F64)


def noisy_fits(name, count):
    """One problem far from the origin, measured many times. Returns the fits and the truth."""
    truth = Motor.translation([3.0, -2, 5]) @ motors()
    if name == "camera":
        data, truth = scene(1, count, 0)
        xyz, pixels = data["points"]
        noisy = pixels + 0.2 * randn(DRAWS, count, 2)
        return fit_camera(INTRINSICS, points=(xyz, noisy), init=truth), truth
    p = randn(count, 3) * torch.tensor([2, 1, 0.5]) + 4
    q = truth.apply(p) + 0.002 * randn(DRAWS, count, 3)
    target = q if name == "points" else Line.from_point_direction(q, randn(count, 3))
    return fit_motor((p, target), init=truth), truth


@pytest.mark.slow
@pytest.mark.parametrize(("name", "count"), [("points", 4), ("lines", 6), ("camera", 6)])
def test_the_whole_covariance_is_that_of_many_draws_with_few_degrees_of_freedom(name, count):
    fit, truth = noisy_fits(name, count)
    errors = (fit.motor @ truth.inverse()).log()
    whitened = torch.linalg.solve(torch.linalg.cholesky(fit.covariance.mean(0)), errors.mT)
    close(whitened @ whitened.mT / DRAWS, torch.eye(6), 0.09)


@pytest.mark.parametrize(("frames", "markers", "known"), [(3, 2, False), (5, 1, True)])
def test_an_axis_counts_its_degrees_of_freedom(frames, markers, known):
    one, axis, angle, _ = hinge("point", 1, frames, markers, 3.0)
    fit = fit_axis(one + 1e-4 * randn(1000, frames, markers, 3), angle=angle if known else None)
    turned, shifted = axis_error(fit.axis, axis, at=one.mean((1, 2)))
    assert turned.norm() / fit.direction_std.norm() == pytest.approx(1, abs=0.08)
    assert shifted.norm() / fit.position_std.norm() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("copies", [1, 8])
def test_determined_asks_for_a_stiffness_of_2_plus_50_over_dof_times_the_cost(copies):
    # Points along the axes, and the same stretched by s: the best motion is none, the cost is
    # s² Σ|p|², and a radian about x costs (1 + s) Σ(y² + z²).
    p = torch.cat([torch.eye(3), -torch.eye(3)]).double() * torch.tensor([5.0, 1, 1])
    p = torch.cat([p * (1 + 0.01 * i) for i in range(copies)])
    demand = 2 + 50 / (3 * len(p) - 6)
    s = torch.linspace(0.01, 0.3, 300, dtype=F64)
    margin = (1 + s) * p[:, 1:].square().sum() / (demand * s**2 * p.square().sum())
    determined = fit_motor((p, p * (1 + s[:, None, None]))).determined
    assert determined[margin > 1.01].all() and not determined[margin < 0.99].any()
    assert 0 < determined.sum() < 300


def test_a_far_axis_and_a_far_camera_are_judged_by_their_distance():
    x = rga.rotate(randn(6, 3) + torch.tensor([300, 0, 0]), Z, torch.linspace(0, 0.02, 30)[:, None])
    assert fit_axis(x + 0.001 * torch.randn_like(x)).determined
    xyz, camera = randn(30, 3), Motor.translation([0, 0, 100], dtype=F64)
    pixels = project(camera, xyz) + 0.2 * randn(30, 2)
    assert fit_camera(INTRINSICS, points=(xyz, pixels)).determined


@pytest.mark.slow
def test_poses_are_weighed_by_the_noise_of_their_two_halves():
    angle = torch.linspace(0, 0.5, 30, dtype=F64)
    poses = Motor.rotation(Z, angle) @ Motor.translation([1.0, 0, 0])
    for turning, moving in [(0.02, 0.0005), (0.001, 0.002)]:
        noise = randn(100, 30, 6) * torch.tensor([turning] * 3 + [moving] * 3)
        errors = fit_axis(poses @ Motor.exp(noise)).angle - angle
        steps = errors.diff().std(-1).mean() / math.sqrt(2)  # without the error of the radius
        assert steps < 1.5 * (turning**-2 + moving**-2) ** -0.5  # unweighed, it is twice that


def test_a_gap_among_known_angles_drops_its_frame():
    x, _, angle, _ = hinge("point", 3, 8, 3, noise=0.01)
    gappy = angle.clone().index_fill(1, torch.tensor([0, 4]), math.nan)
    fit, kept = fit_axis(x, angle=gappy), [1, 2, 3, 5, 6, 7]
    close(fit.axis, fit_axis(x[:, kept], angle=angle[:, kept]).axis, 1e-8)
    assert not fit.inliers[:, [0, 4]].any() and fit.angle[:, [0, 4]].isnan().all()


@pytest.mark.parametrize("sense", [1, -1])
def test_known_angles_find_outliers_that_keep_to_their_circles(sense):
    x, axis, angle, bad = hinge("point", 6, 40, 2, 2.5, noise=0.001, wrong=0.15)
    x[:, 7], bad[:, 7] = x[:, 30], True
    fit = fit_axis(x, angle=sense * angle, robust=True)
    assert torch.equal(fit.inliers, ~bad)
    close(fit.axis, sense * axis.tensor, 0.01)


def test_gating_goes_on_until_the_inliers_settle():
    # Each round shrinks the noise's estimate, and so uncovers the next smaller outliers.
    truth, p = motors(10, 1), randn(10, 200, 3)
    q = truth.apply(p) + 0.001 * randn(10, 200, 3)
    q[:, :80] += torch.linspace(0.009, 0.016, 80)[:, None] * unit(randn(10, 1, 3))
    fit = fit_motor((p, q), robust=True)
    assert fit.inliers[:, 80:].all() and fit.inliers[:, :80].double().mean() < 0.01


def test_the_gate_knows_the_weights():
    truth, p = motors(), randn(100, 3)
    noise = torch.where(torch.arange(100) < 70, 0.001, 0.03)
    q = truth.apply(p) + noise[:, None] * randn(100, 3)
    q[:5] += 0.03
    assert torch.equal(
        fit_motor((p, q), weights=noise**-2, robust=True).inliers, torch.arange(100) >= 5
    )


def test_a_point_behind_the_camera_is_no_inlier_though_its_pixel_fits():
    data, truth = scene(5, 30, 0, noise=0.3)
    xyz, pixels = data["points"]
    xyz[:, :6] = 2 * truth.inverse().as_translation()[:, None] - xyz[:, :6]
    fit = fit_camera(INTRINSICS, points=(xyz, pixels), robust=True)
    assert not fit.inliers[:, :6].any() and fit.inliers[:, 6:].all()


def test_intrinsics_count_up_to_a_factor():
    data, _ = scene(3, 8, 4, noise=1.0)
    a, b = (fit_camera(factor * INTRINSICS, **data) for factor in (1, 0.01))
    close_up_to_sign(b.motor, a.motor, 1e-8)
    close(b.rms, a.rms, 1e-8)


def test_rounding_alone_settles_nothing_and_is_no_outlier():
    camera = Motor.translation([0, 0, 5], dtype=F64) @ motors(30, 1)
    row = (randn(30, 8, 1) * unit(randn(30, 1, 3))).float()  # bent by its rounding alone
    assert not fit_camera(INTRINSICS, points=(row, project(camera, row))).determined.any()
    # Most pixels are exact, and the others are rounded to float32.
    pixels = (
        torch.randint(640, (5, 40, 2))
        + torch.rand(5, 40, 2, dtype=F64) * (torch.arange(40) < 12)[:, None]
    )
    rays = torch.nn.functional.pad(pixels, (0, 1), value=1.0) @ INTRINSICS.inverse().mT
    xyz = rays * (3 + torch.rand(5, 40, 1))
    assert fit_camera(INTRINSICS, points=(xyz, pixels.float()), robust=True).inliers.all()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_lucky_subset_of_few_pairs_is_not_taken_for_the_inliers():
    """Seven of twelve pairs leave one degree of freedom, and some seven fit far too well."""
    truth, points = motors(100, 1), 2 * torch.rand(100, 12, 3, dtype=F64) - 1
    seen = truth.apply(points) + 0.01 * randn(100, 12, 3)
    fit = rga.fit_motor((points, rga.Plane.from_point_normal(seen, randn(100, 12, 3))), robust=True)
    error = rga.losses.pose_error(fit.motor, truth[:, 0])[0]
    stated = fit.covariance.diagonal(0, 1, 2)[:, :3].sum(1).sqrt()
    assert (fit.determined & (error > 5 * stated)).sum() < 8 < 66 < fit.determined.sum()


def test_one_degree_of_freedom_states_errors_that_hold():
    """Student's t with one degree of freedom is beyond five deviations once in eight."""
    truth, points = motors(DRAWS, 1), randn(DRAWS, 7, 3)
    seen = truth.apply(points) + 1e-4 * randn(DRAWS, 7, 3)
    walls = rga.Plane.from_point_normal(seen, randn(DRAWS, 7, 3))
    fit = rga.fit_motor((points, walls), init=truth[:, 0], search=False)
    error = rga.losses.pose_error(fit.motor, truth[:, 0])[0]
    stated = fit.covariance.diagonal(0, 1, 2)[:, :3].sum(1).sqrt()
    assert (error > 5 * stated).double().mean() < 0.02


def test_what_the_data_leave_free_has_a_deviation_of_half_a_turn():
    points = torch.linspace(-1, 1, 9, dtype=F64)[:, None] * torch.tensor([0, 0, 1])
    variances = fit_motor((points, points + 1e-3 * randn(9, 3))).covariance.diagonal()
    assert variances[2].item() == pytest.approx(math.pi**2, rel=0.01) and variances[:2].max() < 1e-4
