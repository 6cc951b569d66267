"""With default arguments, a fit is right, or it is not determined and says why."""

import math

import numpy as np
import pytest
import torch
from common import F64, close, motors, randn
from generators import measurements
from generators.problems import INTRINSICS, drifting, element, pair, project, scene, unit
from generators.recordings import path, recording

from torchrga import Line, Motor, fit_axis, fit_camera, fit_joint, fit_motor, rotate
from torchrga.losses import axis_error, pose_error

Z = Line([0, 0, 1, 0, 0, 0], dtype=F64)
ANGLES = torch.linspace(0, 1.2, 60, dtype=F64)[:, None]
DRAWS = 6


def cloud(markers=4, size=0.1):
    """``(DRAWS, 1, markers, 3)``, 0.8 from the z axis."""
    return size * randn(DRAWS, 1, markers, 3) + torch.tensor([0.8, 0, 0])


def noisy(x):
    return x + 1e-3 * torch.randn_like(x)


def beside(distance):
    return Line.from_point_direction([0.6 * distance, 0.8 * distance, 0], [0, 0, 1], dtype=F64)


def assert_the_hinge(fit):
    turned, shifted = axis_error(fit.axis, Z, at=0.0)
    assert fit.determined.all() and turned.max() < 0.006 and shifted.max() < 0.006


def poses_of(data, name):
    numbers = torch.from_numpy(np.load(data / f"door/{name}_poses.npy")).double()
    return Motor.from_quaternion(numbers[:, 3:], numbers[:, :3], order="xyzw")


# Clean data


@pytest.mark.parametrize("name", ["door_a", "door_b", "door_c"])
def test_real_doors_give_the_least_squares_answer(data, name):
    for tracks in (np.load(data / f"door/{name}.npy"), poses_of(data, name)):
        fit, plain = fit_axis(tracks), fit_axis(tracks, robust=False)
        assert fit.determined and fit.inliers.all()
        close(fit.axis, plain.axis, 1e-9)


def test_clean_tracks_give_the_least_squares_gradient():
    tracks = noisy(rotate(cloud(), Z, ANGLES)).requires_grad_()
    fits = fit_axis(tracks), fit_axis(tracks, robust=False)
    found, expected = (torch.autograd.grad(x.axis.tensor.sum(), tracks)[0] for x in fits)
    assert expected.abs().max() > 0.01 and torch.equal(found, expected)


@pytest.mark.slow
def test_no_frame_of_a_clean_recording_with_a_moving_base_is_lost():
    for _ in range(10):
        tracks = recording("revolute")
        close(fit_joint(tracks).angle, fit_joint(tracks, robust=False).angle, 1e-9)


@pytest.mark.parametrize("count", [4, 6, 20, 200])
def test_clean_points_stay_determined_whatever_their_weights(count):
    points = pair(("point", "point"), motors(500), count, 0.01)
    for weights in (None, (2 * randn(500, count)).softmax(1)):
        assert "Pass robust=True" not in fit_motor(points, weights=weights).explain()
    assert fit_motor(points).determined.sum() >= 495


# Outliers


@pytest.mark.parametrize("kind", ["line", "plane"])
def test_three_bad_frames_of_lines_or_planes(kind):
    turn, bad = Motor.rotation(Z, ANGLES), [10, 30, 45]
    places = noisy(turn.apply(cloud()))
    directions = noisy(turn.apply_direction(unit(randn(DRAWS, 1, 4, 3))))
    places[:, bad] += 0.3 * randn(DRAWS, 3, 4, 3)
    directions[:, bad] = randn(DRAWS, 3, 4, 3)
    assert_the_hinge(fit_axis(element(kind, places, directions)))


def test_a_marker_that_is_knocked_halfway():
    shape = cloud().repeat(1, 60, 1, 1)
    shape[:, 30:, 0] += 0.08 * unit(randn(DRAWS, 1, 3))
    assert_the_hinge(fit_axis(noisy(rotate(shape, Z, ANGLES))))


def test_one_still_marker_among_eight():
    tracks = rotate(cloud(8), Z, ANGLES)
    tracks[:, :, 0] = tracks[:, :1, 0].clone()
    assert_the_hinge(fit_axis(noisy(tracks)))


def test_a_plain_axis_names_its_outliers():
    tracks = noisy(rotate(cloud(), Z, ANGLES))
    tracks[:, 20, 1] += 0.3
    assert fit_axis(tracks, robust=False).explain().startswith("6 of 6: A few residuals")


@pytest.mark.parametrize("name", ["points", "points with a scale", "onto lines", "camera"])
def test_one_mismatch_in_twenty_is_named_or_has_done_no_harm(name):
    if name == "camera":
        data, truth = scene(100, 20, 0, noise=1.0, wrong=0.05)
        fit = fit_camera(INTRINSICS, **data)
    else:
        truth, target = motors(100), "line" if "lines" in name else "point"
        fit = fit_motor(pair(("point", target), truth, 20, 0.01, 1), scale="scale" in name)
    assert (
        fit.determined.sum() <= 3
        and (pose_error(fit.motor, truth)[0] * fit.determined).max() < 0.02
    )
    assert sum("Pass robust=True" in x.explain() for x in fit) >= 95


def test_real_matches_are_determined_until_some_are_exchanged(data):
    source, target = (np.load(data / "room/matches.npz")[x][::20] for x in ("source", "target"))
    assert fit_motor((source, target)).determined
    target[::20] += [3, 0, 0]
    assert "Pass robust=True" in fit_motor((source, target)).explain()


@pytest.mark.parametrize("fit", [fit_axis, fit_joint])
def test_the_search_for_outliers_runs_in_forward_mode(fit):
    tracks = noisy(rotate(cloud()[0], Z, ANGLES))
    tracks[20, 1] += 1
    unit_length = torch.ones((), dtype=F64)
    derivative = torch.func.jacfwd(lambda length: fit(length * tracks).rms)(unit_length)
    close(derivative, fit(tracks).rms, 1e-9)  # the rms is proportional to the unit


# A wrong model


def two_hinges(arrangement, distance):
    other, shape = beside(distance), cloud(8)
    if arrangement == "side by side":
        halves = rotate(shape[:, :, :4], Z, ANGLES), rotate(shape[:, :, 4:], other, ANGLES)
        return torch.cat(halves, 2)
    first = rotate(shape[:, :, :4], Z, ANGLES[:30])
    return torch.cat([first, rotate(first[:, -1:], other, ANGLES[1:31])], 1)


@pytest.mark.parametrize("distance", [0.1, 1.0])
@pytest.mark.parametrize("arrangement", ["side by side", "in turn"])
def test_two_hinges_are_no_axis(arrangement, distance):
    assert not fit_axis(noisy(two_hinges(arrangement, distance))).determined.any()


@pytest.mark.parametrize("kind", ["point", "line", "pose"])
def test_a_screw_is_no_hinge(kind):
    screw = Motor.screw(Z, ANGLES, 0.1 * ANGLES)
    directions = noisy(screw.apply_direction(unit(randn(DRAWS, 1, 4, 3))))
    if kind == "pose":
        tracks = (
            screw[:, 0] @ Motor.translation([0.8, 0, 0]) @ Motor.exp(1e-3 * randn(DRAWS, 60, 6))
        )
    else:
        tracks = element(kind, noisy(screw.apply(cloud())), directions)
    assert "6 of 6: One hinge does not explain" in fit_axis(tracks).explain()


def test_a_body_that_wanders_as_it_turns_is_no_hinge():
    turning = rotate(cloud(), Z, 5 * ANGLES)
    assert not fit_axis(noisy(path(60, 0, 0.4)[:, None].apply(turning))).determined.any()


@pytest.mark.slow
def test_two_markers_on_a_base_that_moves_give_the_hinge_or_no_answer():
    time, causes = torch.linspace(0, 1, 60, dtype=F64)[:, None], ""
    for shape in cloud():
        tracks = torch.cat([0.2 * randn(2, 3).expand(60, 2, 3), rotate(shape, Z, ANGLES)], 1)
        carried = Motor.from_rotvec(0.2 * time * randn(3), 0.2 * time * randn(3))
        fit = fit_joint(noisy(carried[:, None].apply(tracks)))
        assert not fit.determined or max(axis_error(fit.axis, Z, at=0.0)) < 0.05
        causes += fit.explain()
    assert "may be on a base that moves" in causes


@pytest.mark.slow
def test_a_door_that_opens_by_five_degrees_is_no_sure_slide(data):
    doors = list(noisy(rotate(cloud(size=0.045), Z, ANGLES / 1.2 * math.radians(5))))
    for tracks in (*doors, np.load(data / "door/door_c.npy")[:69]):
        fit = fit_joint(tracks)
        assert fit.kind == "revolute" or not fit.determined


@pytest.mark.slow
def test_real_drawers_are_sure_slides(data):
    joints = measurements.joints(data)
    drawers = [x.tracks for x in joints["drawer"] + joints["handles"] if x.kind == "prismatic"]
    for tracks in (*drawers, poses_of(data, "drawer")):
        fit = fit_joint(tracks)
        assert fit.kind == "prismatic" and fit.determined


def test_a_pixel_that_flickers_between_depths_is_no_sure_slide():
    scene = 0.1 * randn(30, 3) + torch.tensor([0, 0, 0.5])
    tracks = scene + 1e-4 * randn(40, 30, 3)
    tracks[:, 0] = scene[0] * (1 + 0.05 * torch.randint(3, (40, 1)))
    fit = fit_joint(tracks)
    assert fit.kind == "fixed" or not fit.determined


@pytest.mark.parametrize("mistake", ["zeros", "swapped labels"])
def test_a_plain_joint_does_not_take_outliers_for_another_kind(data, mistake):
    tracks = np.load(data / "wheel/wheel.npy")[::4]
    if mistake == "zeros":
        tracks[100:150] = 0
    else:
        tracks[100:150] = tracks[100:150, [1, 0, 2, 3]]
    assert "Pass robust=True" in fit_joint(tracks, robust=False).explain()


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("mistake", ["row and column", "y up"])
def test_mirrored_pixels_are_named(mistake, robust):
    xyz = 3 * torch.rand(20, 20, 3, dtype=F64) - 1.5
    camera = Motor.translation([0, 0, 6], dtype=F64) @ motors(20, 1)
    pixels = project(camera, xyz) + randn(20, 20, 2)
    up = pixels * torch.tensor([1, -1]) + torch.tensor([0, 480])
    points = xyz, up if mistake == "y up" else pixels.flip(-1)
    fit = fit_camera(INTRINSICS, points=points, robust=robust)
    assert "20 of 20: The points or pixels look mirrored" in fit.explain()


def test_mirrored_pixels_are_named_though_a_plane_of_them_fits_within_the_threshold():
    data, _ = scene(10, 200, 0, noise=0.5)
    xyz, pixels = data["points"]
    points = xyz, pixels * torch.tensor([1, -1]) + torch.tensor([0, 480])
    assert not fit_camera(INTRINSICS, points=points, threshold=3.0).determined.any()


def test_points_in_a_left_handed_frame_are_named():
    source = randn(20, 30, 3) * torch.tensor([1, 1, 0.05])
    target = noisy(motors(20, 1).apply(source))
    fit = fit_motor((source * torch.tensor([-1, 1, 1]), target))
    assert "20 of 20: The points or pixels look mirrored" in fit.explain()


# Errors that are not independent


@pytest.mark.slow
@pytest.mark.parametrize(("door", "first", "last"), [(0, 0, 186), (0, 55, 186), (2, 63, 167)])
def test_long_quiet_rests_do_not_change_the_answer_of_a_brief_motion(data, door, first, last):
    joint = measurements.joints(data)["doors"][door]
    motion = joint.tracks[np.linspace(first, last, 18).round().astype(int)]
    tracks = np.concatenate([motion[:1].repeat(300, 0), motion, motion[:1].repeat(100, 0)])
    tracks += 2e-4 * np.random.default_rng(0).normal(size=tracks.shape)
    fit, alone = fit_joint(tracks), fit_joint(tracks[300:318])
    assert (
        fit.determined and axis_error(fit.axis, alone.axis, at=fit.center)[1] < alone.position_std
    )
    assert 0.5 < fit.position_std / alone.position_std < 2


def test_the_stated_errors_know_that_a_rest_is_quieter_than_the_motion():
    angles = torch.cat([torch.zeros(300, 1), ANGLES[::2]])
    noise = torch.where(angles > 0, 3e-3, 2e-4)[..., None]
    tracks = rotate(cloud()[0], Z, angles) + noise * randn(100, 330, 4, 3)
    fit = fit_axis(tracks, robust=False)
    ratios = axis_error(fit.axis, Z, at=0.0)[0] / fit.direction_std
    assert 0.6 < ratios.square().mean().sqrt() < 1.3


@pytest.mark.parametrize("errors", ["a random walk", "an autoregression"])
def test_the_stated_errors_of_a_pose_know_that_errors_drift_along_a_road(errors):
    along = torch.linspace(0, 1, 100, dtype=F64)[:, None]
    bends = (along * torch.tensor([0, 4, 7]) + randn(300, 1, 3)).sin() * torch.tensor([0, 1, 0.3])
    road, truth = along * torch.tensor([10, 0, 0]) + bends, motors(300)
    noise = randn(300, 100, 3).cumsum(1) if "walk" in errors else drifting((300, 100, 3), 0.9, 1)
    fit = fit_motor((road, truth[:, None].apply(road) + 0.01 * noise))
    stated = fit.covariance.diagonal(0, 1, 2)[:, :3].sum(1).sqrt()
    ratios = pose_error(fit.motor, truth)[0] / stated
    assert 0.4 < ratios.square().mean().sqrt() < 1.3 and ratios.max() < 5


def test_a_drift_shows_though_neighbouring_planes_constrain_different_directions():
    points, truth = randn(100, 100, 3), motors(100)
    moved = truth[:, None].apply(points) + 0.001 * randn(100, 100, 3).cumsum(1)
    fit = fit_motor((points, element("plane", moved, randn(100, 100, 3))))
    twist = (fit.motor @ truth.inverse()).log()
    ratios = twist.square().sum(1) / fit.covariance.diagonal(0, 1, 2).sum(1)
    assert ratios.median() > 0.05 and (ratios > 5**2).sum() <= 3


# Gaps


def test_a_wheel_keeps_its_turns_across_a_gap():
    angles = torch.linspace(0, 30, 300, dtype=F64)
    tracks = noisy(rotate(cloud(), Z, angles[:, None]))
    tracks[:, 130:170] = tracks[:, 200:202] = math.nan
    for fit in (fit_axis(tracks), fit_joint(tracks[0])):
        close(fit.angle[..., -1], 30, 0.02)


def test_a_door_that_swings_gains_no_turn_across_a_gap():
    angles = (torch.arange(300, dtype=F64) * 2 * math.pi / 40).sin()
    tracks = noisy(rotate(cloud(), Z, angles[:, None]))
    tracks[:, 121:160] = math.nan
    assert fit_axis(tracks).angle.nan_to_num().abs().max() < 1.02
