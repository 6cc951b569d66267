"""Inputs on which a fit is easily wrong and sure of it."""

import io
import math
import pickle

import numpy as np
import pytest
import torch
from common import F64, close, close_up_to_sign, motors, randn
from generators.problems import INTRINSICS, drifting, element, hinge, pair, project, scene, unit
from torch.utils._pytree import tree_leaves, tree_map

import torchrga as rga
from torchrga import Line, Motor, fit_axis, fit_camera, fit_motor
from torchrga.fit import solve
from torchrga.losses import axis_error, pose_error

Z = Line([0, 0, 1, 0, 0, 0], dtype=F64)


def carried(kind, places, directions, angle, draws, noise, tilt):
    """Lines or planes that turn about z, with noise in their places and in their directions."""
    turn = Motor.rotation(Z, angle[:, None])
    p, d = turn.apply(places), turn.apply_direction(directions)
    return element(kind, p + noise * randn(draws, *p.shape), d + tilt * randn(draws, *p.shape))


@pytest.mark.parametrize("shift", [[0, 0, 30], [5e5, 5e6, 300]])
@pytest.mark.parametrize("kind", ["line", "plane"])
def test_elements_parallel_to_the_hinge_give_one_answer_wherever_the_origin_is(kind, shift):
    angle, directions = torch.linspace(0, 1.2, 30, dtype=F64), [[0, 0, 1]] * 2
    if kind == "plane":
        directions = [[0, 1, 0], [1, 0.5, 0]]
    x = carried(kind, [[0.4, 0, 0], [0.8, 0, 0]], directions, angle, 20, 0.001, 0.002)
    away = Motor.translation(shift, dtype=F64)
    here, there = fit_axis(x), fit_axis(away.apply(x))
    assert here.determined.all() and there.determined.all()
    assert (here.angle - angle).abs().max() < 0.015
    close(there.angle, here.angle, 1e-5)
    close(away.inverse().apply(there.axis), here.axis, 1e-5)


@pytest.mark.parametrize("rounded", [False, True])
def test_a_long_rest_does_not_make_the_motion_an_outlier(rounded):
    angle = torch.cat([torch.zeros(120), torch.linspace(0, 1.2, 80)]).double()
    x = rga.rotate(0.3 * randn(10, 1, 4, 3), Z, angle[:, None])
    if rounded:
        x = (x + 1e-4 * torch.randn_like(x)).round(decimals=3)
    else:
        x = x + 1e-3 * torch.randn_like(x)
        x[:, :120] = x[:, :1].clone()
    fit = fit_axis(x, robust=True)
    assert fit.inliers.all() and fit.determined.all()
    assert (axis_error(fit.axis, Z, at=0)[0] < 4 * fit.direction_std).all()


def test_points_that_were_rounded_are_no_outliers_though_most_fit_exactly():
    p = (500 * randn(5, 200, 3)).round()
    assert fit_motor((p, (p + 7 + 0.2 * torch.randn_like(p)).round()), robust=True).inliers.all()


@pytest.mark.parametrize("fit_of", ["points", "lines", "camera"])
@pytest.mark.slow
def test_a_repeated_match_has_one_vote(fit_of):
    index = torch.cat([torch.arange(20), torch.zeros(25, dtype=torch.long)])
    if fit_of == "camera":
        data, truth = scene(20, 20, 0, noise=1.0)
        fit = fit_camera(INTRINSICS, points=[x[:, index] for x in data["points"]], robust=True)
    else:
        truth = motors(20)
        both = pair(("point", fit_of[:-1]), truth, 20, 0.01)
        fit = fit_motor([x[:, index] for x in both], robust=True)
    assert fit.inliers.all() and fit.determined.all()
    assert pose_error(fit.motor, truth)[0].max() < 0.03


def test_copies_of_the_data_do_not_shrink_the_stated_error(route):
    p, q = pair(("point", "point"), motors(3), 300, 0.01)
    once, twice = fit_motor((p, q)), fit_motor((p.repeat(1, 2, 1), q.repeat(1, 2, 1)))
    close(twice.covariance.diagonal(0, 1, 2) / once.covariance.diagonal(0, 1, 2), 1, 0.001)


@pytest.mark.parametrize("noise", [0, 0.001])
@pytest.mark.parametrize("name", "abc")
def test_markers_that_stand_beside_a_real_door_are_outliers(data, name, noise):
    door = torch.from_numpy(np.load(data / f"door/door_{name}.npy")).double()
    still = door[:1, :2] + torch.tensor([0.3, 0, 0]) + noise * randn(len(door), 2, 3)
    fit = fit_axis(torch.cat([door, still], 1), robust=True)
    assert fit.determined and fit.inliers[:, :4].double().mean() > 0.9
    assert fit.inliers[:, 4:].double().mean() < 0.1
    errors = fit.angle - fit_axis(door).angle
    assert (errors - errors.nanmedian()).nan_to_num().abs().max() < math.radians(2)


@pytest.mark.slow
def test_one_plane_over_a_short_arc_gives_the_axis_or_says_that_it_does_not():
    angle = torch.linspace(0, 0.28, 10, dtype=F64)
    fit = fit_axis(carried("plane", [[0.5, 0, 0]], [[0, 1, 0]], angle, 300, 5e-4, 5e-3))
    is_off = axis_error(fit.axis, Z, at=0)[0] > math.radians(20)
    assert (is_off & fit.determined).sum() <= 3


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
def test_of_real_handles_the_doors_are_hinges_and_the_drawers_are_not(data, robust):
    for name, path in np.load(data / "door/handles.npz").items():
        assert fit_axis(path, robust=robust).determined == ("drawer" not in name), name


@pytest.mark.parametrize(("frames", "markers"), [(40, 4), (200, 4), (100, 1)])
@pytest.mark.parametrize("correlation", [0.5, 0.9])
@pytest.mark.slow
def test_the_stated_errors_know_that_noise_drifts(frames, markers, correlation):
    one, axis, *_ = hinge("point", 1, frames, markers, 2.0)
    fit = fit_axis(one + 0.001 * drifting((300, frames, markers, 3), correlation, 1))
    errors = axis_error(fit.axis, axis, at=one.mean((1, 2)))
    for actual, stated in zip(errors, (fit.direction_std, fit.position_std)):
        assert 1 / 1.3 < actual.norm() / stated.norm() < 1.3


def test_opengls_intrinsics_are_named_and_their_hint_works():
    data, truth = scene(1, 10, 0)
    xyz, pixels = data["points"]
    flip = torch.tensor([1, -1, -1])
    with pytest.raises(ValueError, match=r"OpenGL.*\* \[1, -1, -1\]"):
        fit_camera(INTRINSICS * flip, **data)
    opengl = Motor.from_rotvec([math.pi, 0, 0], dtype=F64) @ fit_camera(INTRINSICS, **data).motor
    image = opengl.apply(xyz) @ (INTRINSICS * flip).mT
    close(image[..., :2] / image[..., 2:], pixels, 1e-8)
    close_up_to_sign(fit_camera(-INTRINSICS, **data).motor, truth, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("distance", [0.4, 1.5, 3])
def test_a_small_marker_is_not_sure_of_its_mirror_image(distance):
    square = 0.05 * torch.tensor([[1, 1, 0], [1, -1, 0], [-1, -1, 0], [-1, 1, 0]], dtype=F64)
    tilt = math.radians(35) * unit(randn(1000, 3) * torch.tensor([1, 1, 0]))
    truth = Motor.from_rotvec(tilt, [0, 0, distance])
    pixels = project(truth[:, None], square) + 0.5 * randn(1000, 4, 2)
    fit = fit_camera(INTRINSICS, points=(square, pixels))
    is_mirrored = pose_error(fit.motor, truth)[0] > math.radians(35)
    assert (is_mirrored & fit.determined).sum() <= 10
    assert distance > 1 or fit.determined.sum() >= 970


@pytest.mark.parametrize("weight", [1e-32, 1e-14])
def test_a_point_behind_the_camera_counts_as_little_as_its_weight(weight):
    data, truth = scene(10, 20, 0, noise=0.5)
    data["points"][0][:, 0] = truth.inverse().apply([0.3, 0.2, -4])
    light, none = (fit_camera(INTRINSICS, **data, weights=[w] + [1] * 19) for w in (weight, 0))
    assert light.determined.all() and torch.equal(light.inliers, none.inliers)
    close(light.motor, none.motor, 1e-8)
    close(light.covariance, none.covariance, 1e-8)


@pytest.mark.parametrize("kind", [lambda x: x.int().numpy(), torch.Tensor.tolist, torch.Tensor.int])
def test_integers_and_lists_are_exact(kind):
    p = torch.randint(1000, (20, 3)) + 500_000_000
    fit = fit_motor((kind(p), kind(p + 7)))
    assert fit.rms < 1e-6 and fit.rms.dtype == F64
    close(fit.motor.apply(p.double()) - p, 7, 1e-5)
    x = p[0] + torch.tensor([[5, 0, 0], [4, 3, 0], [3, 4, 0], [0, 5, 0]])[:, None]
    assert fit_axis(kind(x)).rms < 1e-6


def test_columns_get_their_hint_and_real_batches_work():
    data, _ = scene(6, 6, 0)
    xyz, pixels = data["points"]
    column = torch.ones(6, 1)
    for call, hint in [
        (
            lambda: fit_camera(INTRINSICS, points=(xyz[0], pixels[0, :, None])),
            r"pixels\[\.\.\., 0, :",
        ),
        (lambda: fit_camera(INTRINSICS, points=(xyz[0, :, None], pixels[0, :, None])), "0, :"),
        (lambda: fit_camera(INTRINSICS, points=(xyz[0], pixels[0]), weights=column), "0]"),
        (lambda: fit_motor((xyz[0], xyz[0]), weights=column), r"weights\[\.\.\., 0\]"),
        (lambda: fit_motor((xyz[0], xyz[0]), weights=[column]), r"weights\[\.\.\., 0\]"),
        (lambda: fit_motor((xyz[0, :, None], xyz[0])), "0, :"),
        (lambda: fit_axis(motors(6), weights=column), r"weights\[\.\.\., 0\]"),
    ]:
        with pytest.raises(ValueError, match=hint):
            call()
    assert fit_camera(INTRINSICS, **data, weights=column).determined.all()
    assert fit_motor((xyz, xyz), weights=column).determined.all()


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_init_settles_what_the_data_leave_free(noise):
    truth, row = motors(20), randn(20, 1, 3) + randn(20, 10, 1) * randn(20, 1, 3)
    p, q = (x + noise * torch.randn_like(x) for x in (row, truth[:, None].apply(row)))
    fit = fit_motor((p, q), init=truth)
    assert not fit.determined.any()
    close_up_to_sign(fit.motor, truth, 1e-9 + 10 * noise)
    walls = element("plane", row, randn(20, 1, 3).expand(-1, 10, -1))
    fit = fit_motor((walls, truth[:, None].apply(walls)), init=truth)
    close_up_to_sign(fit.motor, truth, 1e-6)


def test_gaps_and_short_lives_leave_nothing_in_the_graph():
    def saved(call):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()), lambda x: x
        ):
            assert call().determined.all()
        return sum(sizes)

    x = hinge("point", 1, 100, 200, 3.0, noise=1e-3)[0].requires_grad_()
    age = torch.arange(100)[:, None] - torch.arange(200) // 2
    short = x + torch.where((age >= -5) & (age < 5), 0, math.nan)[..., None]
    assert saved(lambda: fit_axis(short)) < 0.4 * saved(lambda: fit_axis(x))


def test_cameras_that_each_see_a_tenth_of_the_points():
    data, truth = scene(10, 1000, 0, noise=0.5, wrong=0.2)
    pixels = data["points"][1]
    is_seen = torch.rand(10, 1000) < 0.1
    pixels[~is_seen] = math.nan
    fit = fit_camera(INTRINSICS, **data, robust=True)
    assert torch.equal(fit.inliers, is_seen & (torch.arange(1000) >= 200))
    assert pose_error(fit.motor, truth)[0].max() < 0.01


def test_a_solver_that_runs_out_of_steps_says_so(monkeypatch):
    calls = [
        lambda: fit_axis(hinge("point", 3, 20, 4, noise=0.01)[0]),
        lambda: fit_camera(INTRINSICS, **scene(3, 20, 0, noise=1.0)[0]),
    ]
    assert all(call().converged.all() for call in calls)
    monkeypatch.setattr(solve, "_MOST_STEPS", 0)
    monkeypatch.setattr(solve, "_TRIAL_STEPS", 0)
    for fit in (call() for call in calls):
        assert not fit.converged.any() and not fit.determined.any() and "converged" in repr(fit)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["points", "camera", "flat camera"])
def test_a_threshold_survives_85_percent_of_mismatches_and_knows_when_all_are(name):
    def fit(wrong):
        if name == "points":
            truth = motors(8)
            data = pair(("point", "point"), truth, 200, 0.005, int(200 * wrong))
            return fit_motor(data, threshold=0.025), truth
        data, truth = scene(8, 200, 0, 0.5, "flat" in name, wrong)
        return fit_camera(INTRINSICS, **data, threshold=2.5), truth

    found, truth = fit(0.85)
    assert found.determined.all() and pose_error(found.motor, truth)[0].max() < 0.02
    assert found.inliers[:, 170:].all() and found.inliers[:, :170].sum() <= 2
    assert not fit(1.0)[0].determined.any()


def test_a_threshold_is_in_the_datas_units_whatever_the_weights():
    x, _, _, bad = hinge("point", 4, 30, 4, noise=0.001, wrong=0.3)
    fit = fit_axis(1000 * x, weights=0.01, threshold=5.0)
    residuals = (
        rga.rotate(fit.reference[:, None], fit.axis[:, None, None], fit.angle[..., None]) - 1000 * x
    )
    assert residuals.norm(dim=-1)[fit.inliers].max() <= 5 and (fit.inliers == bad).sum() <= 2


@pytest.mark.parametrize("threshold", [0, -1.0, math.nan, math.inf, "3", [1.0], True])
def test_a_bad_threshold_is_refused(threshold):
    with pytest.raises((TypeError, ValueError), match="threshold must be"):
        fit_motor((randn(5, 3), randn(5, 3)), threshold=threshold)


def test_without_the_search_a_fit_stays_by_its_guess():
    data, truth = scene(20, 12, 0, noise=0.5)
    near = Motor.exp(0.02 * randn(20, 6)) @ truth
    refined = fit_camera(INTRINSICS, **data, init=near, search=False)
    close(refined.motor, fit_camera(INTRINSICS, **data).motor, 1e-8)
    # A half turn about z nearly fits these lines too, and only the search finds that it does not.
    p, d = randn(10, 3) * torch.tensor([0.02, 0.02, 1]), randn(10, 3) * torch.tensor([1, 1, 0.02])
    lines, flipped = element("line", p, d), Motor.rotation(Z, 3.1)
    assert fit_motor((lines, lines), init=flipped, search=False).rms > 1e-3
    assert fit_motor((lines, lines), init=flipped).rms < 1e-9
    with pytest.raises(ValueError, match="Pass init"):
        fit_camera(INTRINSICS, **data, search=False)


@pytest.mark.parametrize("name", ["axis", "motor"])
def test_results_index_move_and_are_pytrees(name):
    x = hinge("point", 6, 8, 4, noise=0.01)[0].unflatten(0, (2, 3)).requires_grad_()
    call = fit_axis if name == "axis" else lambda x: fit_motor((x[..., 0, :, :], x[..., 7, :, :]))
    fit = call(x)
    assert type(fit) is (rga.AxisFit if name == "axis" else rga.MotorFit)
    for index in [1, (0, 2), (..., 1), (slice(None), [0, 2]), fit.rms > fit.rms.median()]:
        expected = call(
            x[:, :, None].flatten(2, 3)[
                (*index, slice(None), slice(None), slice(None)) if type(index) is tuple else index
            ]
        )
        tree_map(lambda a, b: close(a.double(), b, 1e-7), fit[index], expected)
    assert fit.rms.requires_grad and not any(
        leaf.requires_grad for leaf in tree_leaves(fit.detach())
    )
    assert {leaf.dtype for leaf in tree_leaves(fit.to(torch.float32))} == {
        torch.float32,
        torch.bool,
    }
    assert len(list(fit)) == 2
    file = io.BytesIO()
    torch.save(fit.detach(), file)
    assert repr(torch.load(io.BytesIO(file.getvalue()), weights_only=True)) == repr(fit)


def test_a_result_without_converged_can_be_loaded():
    made = fit_motor((randn(2, 5, 3), randn(2, 5, 3)))
    del vars(made)["converged"]  # as format 1 has it
    assert pickle.loads(pickle.dumps(made)).converged.tolist() == [True, True]
