import json
import math

import numpy as np
import pytest
import torch
from common import F64, close, close_up_to_sign, lines, motors, randn, raw
from generators.problems import check_slice, element, hinge, unit

import torchrga as rga
from torchrga import Line, Motor, Plane, Point, fit_axis
from torchrga.losses import axis_error

every_kind = pytest.mark.parametrize("kind", ["point", "line", "plane", "pose"])
DOORS = ["door/door_a", "door/door_b", "door/door_c"]


def tracks(kind, batch, frames, markers, *args, **options):
    return hinge(kind, batch, frames, 1 if kind == "pose" else markers, *args, **options)


def degrees_apart(a, b):
    a, b = (Line.from_point_direction([0, 0, 0], d, dtype=F64) for d in (a, b))
    return math.degrees(axis_error(a, b, at=0.0)[0])


def numbers(fit):
    fields = [fit.axis.tensor, fit.angle, raw(fit.reference), fit.rms]
    return [*fields, fit.direction_std, fit.position_std]


def poses(data, name):
    rows = np.load(data / f"{name}_poses.npy")
    return Motor.from_quaternion(rows[:, 3:], rows[:, :3], order="xyzw")


@pytest.fixture
def answers(data):
    return json.loads((data / "axes.json").read_text())


@pytest.mark.parametrize("name", [*DOORS, "wheel/wheel", "rotary_table/table"])
def test_real_hinges_reach_the_independent_optimum(data, answers, name):
    x, answer = np.load(data / f"{name}.npy"), answers[name]
    x[answer.get("outlier_frames", [])] = np.nan
    fit = fit_axis(x)
    assert fit.determined and fit.rms.item() == pytest.approx(answer["rms"], rel=1e-4)
    assert degrees_apart(fit.axis.direction, answer["direction"]) < 1e-3
    model = rga.rotate(fit.reference, fit.axis, fit.angle[:, None])
    close((model - torch.tensor(x)).square().sum(-1).nanmean().sqrt(), fit.rms)


def test_the_wheels_wrong_frames_are_rejected(data, answers):
    x, answer = np.load(data / "wheel/wheel.npy"), answers["wheel/wheel"]
    fit = fit_axis(x, robust=True)
    assert not fit.inliers[answer["outlier_frames"]].any()
    assert fit.inliers.sum() > 0.99 * np.isfinite(x[..., 0]).sum()
    assert fit.determined and degrees_apart(fit.axis.direction, answer["direction"]) < 0.2


@pytest.mark.parametrize("name", DOORS)
def test_a_doors_poses_give_the_hinge_of_its_tracks(data, answers, name):
    fit = fit_axis(poses(data, name))
    assert fit.determined and degrees_apart(fit.axis.direction, answers[name]["direction"]) < 2


@pytest.mark.slow
def test_a_real_drawer_and_a_linear_stage_are_no_hinges(data):
    slides = [np.load(data / f"{name}.npy") for name in ("door/drawer", "rotary_table/slide")]
    for x in [*slides, poses(data, "door/drawer")]:
        fit = fit_axis(x)
        assert not fit.determined and all(value.isfinite().all() for value in numbers(fit))


def test_every_second_stop_of_the_table_gives_the_published_direction(data):
    fit = fit_axis(np.load(data / "rotary_table/table.npy")[::2])
    close_up_to_sign(fit.axis.direction, unit(torch.tensor([-2.27729e-4, -6.01415e-4, -1])), 1e-6)


@every_kind
@pytest.mark.parametrize(
    ("frames", "markers", "sweep"),
    [(2, 3, 1.0), (2, 3, 3.14), (4, 1, 2.0), (6, 4, 0.02), (40, 2, 30)],
)
def test_exact_tracks_give_axis_angles_and_shape(kind, frames, markers, sweep):
    x, axis, angle, _ = tracks(kind, 20, frames, markers, sweep)
    fit = fit_axis(x)
    assert fit.determined.all() and type(fit.reference) is type(x)
    close(fit.axis, axis, 1e-6)
    close(fit.angle, angle, 1e-6)
    close_up_to_sign(fit.reference, x[:, 0], 1e-6)


@every_kind
def test_known_angles_fix_the_sense_of_the_axis(kind):
    x, axis, angle, _ = tracks(kind, 20, 4, 1, 14.0)
    fit = fit_axis(x, angle=3 - angle)
    close(fit.axis, -axis.tensor, 1e-7)
    close(fit.angle, -angle)


def test_gaps_give_nan_angles_and_move_the_reference_to_the_first_frame_with_data():
    x, axis, angle, _ = hinge("point", 10, 40, 6, 20.0)
    gappy = x.masked_fill(torch.rand(10, 40, 6, 1) < 0.3, math.nan)
    gappy[:, [0, 7]], gappy[:, 1], gappy[:, :, 5] = math.nan, x[:, 1], math.nan
    fit, seen = fit_axis(Point.from_xyz(gappy)), gappy[..., 0].isfinite()
    assert torch.equal(fit.inliers, seen) and torch.equal(fit.angle.isfinite(), seen.any(-1))
    close(fit.axis, axis, 1e-8)
    close(fit.angle.nan_to_num(), (angle - angle[:, 1:2]) * seen.any(-1), 1e-8)
    close(fit.reference.xyz[:, :5], x[:, 1, :5], 1e-8)
    assert fit.reference.xyz[:, 5].isnan().all()


def test_markers_may_hand_over_to_each_other_but_must_overlap():
    x, _, angle, _ = hinge("point", 1, 24, 8, 12.0)
    age = (torch.arange(24)[:, None] - 3 * torch.arange(8))[..., None]
    fit = fit_axis(x.masked_fill((age < 0) | (age > 3), math.nan))
    close(fit.angle, angle, 1e-7)
    assert (
        fit.determined and not fit_axis(x.masked_fill((age < 0) | (age > 2), math.nan)).determined
    )


def test_a_weight_of_two_counts_a_marker_twice():
    x = hinge("point", 3, 10, 4, noise=0.02)[0]
    close(fit_axis(x, weights=[2, 1, 0, 1]).axis, fit_axis(x[:, :, [0, 0, 1, 3]]).axis, 1e-8)


@pytest.mark.parametrize("frames", [2, 30])
def test_a_flat_door_that_opens_by_three_degrees_is_a_hinge(frames):
    frame = motors(20, 1, 1)
    axis = frame.apply(Line([0, 0, 1, 0, 0, 0]))
    door = frame.apply([[0.4, 0, 0], [0.8, 0, 0], [0.4, 0, 1], [0.8, 0, 1]])
    x = rga.rotate(door, axis, torch.linspace(0, 3, frames)[:, None], degrees=True)
    fit = fit_axis(x + 2e-5 * torch.randn_like(x))
    angle, gap = axis_error(fit.axis, axis[:, 0, 0], at=door.mean((1, 2)))
    assert fit.determined.all() and angle.max() < 0.01 and gap.max() < 0.01


@pytest.mark.parametrize("noise", [0, 1e-4])
@pytest.mark.parametrize("kind", ["line along", "plane through", "pose on"])
def test_elements_in_a_special_place_to_the_axis(kind, noise):
    p, d, angle = randn(10, 1, 1, 3), unit(randn(10, 1, 1, 3)), torch.linspace(0, 2, 25)[:, None]
    axis = Line.from_point_direction(p, d)
    turn, side = Motor.rotation(axis, angle), torch.linalg.cross(d, randn(10, 1, 1, 3))
    if kind == "line along":
        x = element("line", turn.apply(p + unit(side)), d.expand(10, 25, 1, 3), noise)
    elif kind == "plane through":
        x = element("plane", turn.apply(p), turn.apply(Point.from_direction(unit(side))).xyz, noise)
    else:
        x = (turn @ Motor.translation(p) @ Motor.exp(noise * randn(10, 25, 1, 6)))[..., 0]
    fit = fit_axis(x)
    assert fit.determined.all()
    close(fit.axis, axis[:, 0, 0], 1e-6 + 50 * noise)
    close(fit.angle, angle.mT.expand(10, -1), 1e-6 + 50 * noise)


def test_planes_may_flip_from_frame_to_frame():
    x, axis, *_ = hinge("plane", 5, 20, 2)
    close(fit_axis(Plane(x.tensor * randn(5, 20, 2, 1))).axis, axis, 1e-7)


def test_the_answer_does_not_depend_on_unit_or_origin():
    x, frame = hinge("point", 5, 10, 4, noise=0.02)[0], motors()
    a, b = fit_axis(x), fit_axis(frame.apply(1000 * x + 1e6))
    close(b.angle, a.angle, 1e-8)
    close(b.position_std / 1000, a.position_std, 1e-8)
    close(frame.apply(1000 * a.reference + 1e6), b.reference)


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_what_is_no_hinge_is_undetermined_finite_and_harmless(dtype, noise):
    good, body = hinge("point", 1, 20, 4)[0][0], randn(4, 3)
    slide = torch.linspace(0, 1, 20)[:, None, None] * randn(3)
    x = torch.stack([good, body + slide, body + 0 * slide, body[:1] + slide + 0 * body, 0 * good])
    x = (x + noise * torch.randn_like(x)).to(dtype).requires_grad_()
    fit, alone = fit_axis(x), fit_axis(x[0])
    assert fit.determined.tolist() == [True, False, False, False, False]
    assert all(value.isfinite().all() and value.dtype == dtype for value in numbers(fit))
    (both,), (single,) = (
        torch.autograd.grad(sum(v.sum() for v in numbers(f)[:3]), x) for f in (fit, alone)
    )
    assert both.isfinite().all()
    close(both[0], single[0], 1e-6)


@pytest.mark.parametrize("robust", [False, True])
@every_kind
def test_no_data_one_frame_and_an_empty_batch(kind, robust):
    x = tracks(kind, 3, 6, 3)[0]
    weights = torch.ones(raw(x).shape[:-1])
    weights[0], weights[1, 1:] = 0, 0
    fit = fit_axis(x, weights=weights, robust=robust)
    assert fit.determined.tolist() == [False, False, True] and fit.axis.validate()
    assert not fit_axis(x[:, :1], robust=robust).determined.any()
    assert fit_axis(x[:0], robust=robust).angle.shape == (0, 6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "frames", "markers", "known"),
    [
        ("point", 12, 4, False),
        ("point", 20, 1, False),
        ("point", 2, 20, False),
        ("point", 8, 2, True),
        ("line", 20, 4, False),
        ("plane", 20, 8, False),
        ("pose", 20, 1, False),
    ],
)
def test_the_stated_uncertainty_is_the_actual_error(kind, frames, markers, known):
    one, axis, angle, _ = hinge(kind, 1, frames, markers, 2.0)
    shake = Motor.exp(0.002 * randn(400, frames, markers, 6))
    if kind == "point":
        x, at = one + 0.002 * randn(400, frames, markers, 3), one.mean((1, 2))
    else:
        x, at = one @ shake[..., 0] if kind == "pose" else shake.apply(one), 0.0
    fit = fit_axis(x, angle=angle if known else None)
    for actual, stated in zip(
        axis_error(fit.axis, axis, at=at), (fit.direction_std, fit.position_std)
    ):
        assert actual.norm() / stated.norm() == pytest.approx(1, abs=0.2)


@pytest.mark.slow
@every_kind
@pytest.mark.parametrize("known", [False, True])
def test_gradients_are_exact_for_noisy_data(kind, known):
    x, _, angle, _ = tracks(kind, 1, 4, 2, noise=0.05)

    def fitted(x, weights, angle=None):
        fit = fit_axis(x, weights=weights, angle=angle)
        return fit.axis, fit.angle, fit.reference, fit.rms

    weights = 0.5 + torch.rand(raw(x).shape[:-1])
    check_slice(fitted, x, weights, *[angle] * known)


def test_the_graph_does_not_grow_with_the_iterations():
    def saved(noise):
        x, sizes = hinge("point", 1, 30, 4, noise=noise)[0].requires_grad_(), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()), lambda t: t
        ):
            fit_axis(x)
        return sum(sizes)

    assert saved(0) == saved(0.5) > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "frames", "markers"),
    [("point", 60, 4), ("point", 40, 1), ("line", 40, 3), ("plane", 40, 4), ("pose", 20, 1)],
)
def test_two_fifths_of_outliers_are_found_repeatably(kind, frames, markers):
    x, axis, _, bad = hinge(kind, 8, frames, markers, 2.5, noise=0.002, wrong=0.4)
    state = torch.get_rng_state()
    fit = fit_axis(x, robust=True)
    assert torch.equal(state, torch.get_rng_state())
    assert (fit.inliers != ~bad).double().mean() < 0.02 and fit.determined.all()
    assert axis_error(fit.axis, axis, at=0.0)[0].max() < 0.02
    assert torch.equal(fit_axis(x[3], robust=True).inliers, fit.inliers[3])


@pytest.mark.parametrize("frames", [2, 20])
def test_markers_at_rest_are_outliers(frames):
    x, axis, *_ = hinge("point", 8, frames, 30, noise=0.001)
    x[:, :, :12] = x[:, :1, :12] + 0.001 * randn(8, frames, 12, 3)
    fit = fit_axis(x, robust=True)
    assert fit.inliers[..., 12:].all() and fit.inliers[..., :12].double().mean() < 0.15
    close(fit.axis, axis, 0.01)


def test_a_result_prints_as_a_summary():
    x = hinge("point", 3, 50, 4)[0]
    assert "0° to 85.94° in 50 frames" in repr(fit_axis(x[0]))
    assert "3 of 3" in repr(fit_axis(x))


X = torch.rand(5, 4, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_axis(X[:, 0]), r"tracks\[:, None\]"),
        (lambda: fit_axis(X[:0]), "at least one frame"),
        (lambda: fit_axis(lines(5)), r"\(\.\.\., T, N\)"),
        (lambda: fit_axis(X[..., :2]), r"\(\.\.\., 3\)"),
        (lambda: fit_axis(X / torch.arange(5)[:, None, None]), r"\(0, 0\) is infinite"),
        (lambda: fit_axis(Point.from_direction(X)), "zero weight"),
        (lambda: fit_axis(X, weights=[1, 1, -1, 1]), "index 2 is negative"),
        (lambda: fit_axis(X, weights=math.nan), "weights is not finite"),
        (lambda: fit_axis(X, weights=torch.ones(5)), r"weights\[:, None\]"),
        (lambda: fit_axis(X[:, :1], weights=torch.ones(5)), r"weights\[:, None\]"),
        (lambda: fit_axis(X, angle=torch.ones(5, 1)), r"angle must have shape \(\.\.\., 5\)"),
        (lambda: fit_axis(X, angle=[0, 1, 2, 3, math.inf]), "angle at index 4 is infinite"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_gradients_do_not_change_the_stated_errors_of_a_robust_fit():
    torch.manual_seed(1)
    tracks = hinge("point", 6, 20, 4, 1.0, noise=0.01)[0]
    plain, attached = (rga.fit_axis(tracks.requires_grad_(x), robust=True) for x in (False, True))
    close(attached.position_std, plain.position_std, 1e-8)
