import itertools
import math

import numpy as np
import pytest
import roma
import torch
from common import F64, close, close_up_to_sign, lines, motors, planes, randn, raw
from generators.problems import check_slice, element, pair, unit
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import torchrga as rga
from torchrga import Line, Motor, Plane, Point, fit_motor
from torchrga.losses import pose_error
from torchrga.testing import check_gradients

KINDS = list(itertools.product(["point", "line", "plane"], repeat=2))
every_pair = pytest.mark.parametrize("kinds", KINDS, ids="-".join)


@pytest.mark.parametrize(
    "shape", [[1, 1, 1], [1, 1, 0], [1, 1, -1]], ids=["solid", "flat", "mirrored"]
)
def test_points_agree_with_scipy_and_roma(route, shape):
    p, w = randn(10, 20, 3) * torch.tensor(shape).abs(), torch.rand(10, 20, dtype=F64)
    q = motors(10, 1).apply(p * torch.tensor(shape)) + 0.1 * randn(10, 20, 3)
    fit = fit_motor((p.numpy(), q.numpy()), weights=w.numpy())
    close_up_to_sign(fit.motor, Motor.from_matrix(*roma.rigid_points_registration(p, q, w)), 1e-10)
    a, b = (x[0].numpy() - np.average(x[0], 0, w[0]) for x in (p, q))
    turn, rssd = Rotation.align_vectors(b, a, w[0])
    close(fit.motor[0].as_matrix()[:3, :3], turn.as_matrix(), 1e-10)
    close(fit.rms[0], rssd / w[0].sum().sqrt())


@every_pair
def test_few_exact_pairs_in_any_orientation_give_the_pose(kinds):
    truth = motors(60)
    fit = fit_motor(pair(kinds, truth, 7 if set(kinds) == {"point", "plane"} else 4))
    close_up_to_sign(fit.motor, truth, 1e-7)
    assert fit.determined.all() and fit.rms.max() < 1e-8


def test_a_noisy_mix_ends_at_scipys_optimum():
    truth = motors()
    pairs = [pair(kinds, truth, 4, 0.05) for kinds in KINDS if "point" in kinds]

    def distances(twist):
        motor = Motor.exp(twist) @ truth
        return torch.cat([rga.distance(motor.apply(a), b) for a, b in pairs]).numpy()

    best = least_squares(distances, np.zeros(6), xtol=1e-14, ftol=1e-14, max_nfev=5000)
    fit = fit_motor(*pairs)
    close(fit.rms, math.sqrt(2 * best.cost / 20), 1e-8)
    close_up_to_sign(fit.motor, Motor.exp(best.x) @ truth, 1e-4)


@every_pair
def test_the_answer_depends_on_neither_unit_nor_origin_nor_orientation(kinds):
    def changed(x, frame):
        if isinstance(x, torch.Tensor):
            return frame.apply(1000 * x)
        tensor = torch.cat([x.tensor[..., :3], 1000 * x.tensor[..., 3:]], -1)
        return frame.apply(type(x)(tensor * randn(*x.shape, 1)))

    data = pair(kinds, motors(5), 12, 0.02)
    frames = [Motor.translation(1e5 * randn(3)) @ motors() for _ in data]
    a, b = fit_motor(data), fit_motor(tuple(map(changed, data, frames)))
    q, t = (frames[1].inverse() @ b.motor @ frames[0]).as_quaternion(order="xyzw")
    close_up_to_sign(Motor.from_quaternion(q, t / 1000, order="xyzw"), a.motor, 1e-8)
    close(b.rms / 1000, a.rms, 1e-8)


def test_lines_through_one_point_are_turned_by_their_directions():
    truth, p, d = motors(10, 1), randn(10, 1, 3), unit(randn(10, 8, 3))
    a, b = (element("line", p + 0.01 * randn(10, 8, 3), d) for _ in range(2))
    fit = fit_motor((a, truth.apply(b)))
    assert fit.determined.all() and pose_error(fit.motor, truth[:, 0])[0].max() < 2e-3


def test_weights_gaps_and_broadcasting():
    truth = motors(3)
    (p, q), other = pair(("point", "point"), truth, 4, 0.1), pair(("point", "plane"), truth, 3, 0.1)
    expected = fit_motor((p[:, [0, 0, 1, 3]], q[:, [0, 0, 1, 3]]), other).motor
    close(fit_motor((p, q), other, weights=[2, 1, 0, 1, 1, 1, 1]).motor, expected, 1e-9)
    p[:, 2] = math.nan
    fit = fit_motor((p, Point.from_xyz(q)), other, weights=[[6, 3, 3, 3], 3])
    close(fit.motor, expected, 1e-9)
    assert fit.inliers.tolist() == [[True, True, False, True, True, True, True]] * 3
    walls, x = planes(3), randn(3, 5, 3)
    pairs = [
        (truth[:, None].inverse().apply(rga.project(x[i], walls[i])), walls[i]) for i in range(3)
    ]
    assert fit_motor(*pairs).rms.max() < 1e-9


def test_a_corner_of_a_box_has_four_answers_and_init_chooses():
    corner, truth = Plane.from_point_normal([1, 2, 3], torch.eye(3, dtype=F64)), motors(10)
    data = corner, truth[:, None].apply(corner)
    assert not fit_motor(data).determined.any()
    fit = fit_motor(data, init=Motor.exp(0.2 * randn(10, 6)) @ truth)
    close_up_to_sign(fit.motor, truth, 1e-7)
    assert fit.determined.all()


def test_a_bad_init_does_no_harm():
    truth = motors(20)
    close_up_to_sign(fit_motor(pair(("line", "plane"), truth, 6), init=motors()).motor, truth, 1e-8)


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("kind", ["point", "line", "plane"])
def test_collinear_points_and_parallels_are_undetermined_finite_and_harmless(dtype, kind, noise):
    p, d = randn(3, 30, 3), unit(randn(3, 30, 3))
    p[1], d[1], p[2], d[2] = (
        (randn(30, 1) * d[1, 0] if kind == "point" else p[1]),
        d[1, :1].clone(),
        0,
        1,
    )
    source = element(kind, p, d, noise).to(dtype)
    target = motors().apply(element(kind, p, d, noise)).to(dtype)
    leaf = raw(source).requires_grad_()
    fit, alone = fit_motor((source, target)), fit_motor((source[0], target[0]))
    assert fit.determined.tolist() == [True, False, False]
    assert fit.motor.validate() and fit.covariance.isfinite().all() and fit.rms.isfinite().all()
    (both,), (single,) = (torch.autograd.grad(f.motor.tensor.sum(), leaf) for f in (fit, alone))
    assert both.isfinite().all()
    close(both[0], single[0], 1e-6)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("kinds", [("point", "point"), ("plane", "line")])
def test_no_data_too_few_and_an_empty_batch(kinds, robust):
    source, target = pair(kinds, motors(3), 6)
    weights = torch.arange(6) < torch.tensor([[0], [2], [6]])
    fit = fit_motor((source, target), weights=weights, robust=robust)
    assert fit.determined.tolist() == [False, False, True]
    assert fit.motor.validate() and fit.covariance.isfinite().all() and fit.rms.isfinite().all()
    assert not fit_motor((source[:, :1], target[:, :1]), robust=robust).determined.any()
    assert fit_motor((source[:0], target[:0]), robust=robust).covariance.shape == (0, 6, 6)


@every_pair
def test_the_covariance_is_that_of_the_actual_error(kinds):
    truth = Motor.translation([30.0, 0, 0]) @ motors(200)
    fit = fit_motor(pair(kinds, truth, 15, 0.005))
    error = (fit.motor @ truth.inverse()).log()
    for part in (slice(3), slice(3, 6)):
        stated = fit.covariance.diagonal(0, 1, 2)[:, part].sum().sqrt()
        assert error[:, part].norm() / stated == pytest.approx(1, abs=0.2)


@pytest.mark.slow
@every_pair
def test_gradients_are_exact_for_noisy_data(kinds):
    def fitted(source, target, weights):
        fit = fit_motor((source, target), weights=weights)
        return fit.motor, fit.rms

    count = 8 if set(kinds) == {"point", "plane"} else 4
    check_slice(fitted, *pair(kinds, motors(), count, 0.05), 0.5 + torch.rand(count))


@pytest.mark.slow
def test_a_network_gets_gradients_from_hopeless_correspondences_too():
    p, q = randn(10, 3), randn(10, 3)
    assert not fit_motor((p, q)).determined
    check_gradients(lambda p: fit_motor((p, q)).motor, p)


@pytest.mark.slow
@every_pair
def test_two_fifths_of_outliers_are_found_repeatably(kinds):
    truth = motors(4)
    source, target = pair(kinds, truth, 60, 0.002, wrong=24)
    state = torch.get_rng_state()
    fit = fit_motor((source, target), robust=True)
    assert torch.equal(state, torch.get_rng_state())
    assert fit.inliers[:, 24:].all() and fit.inliers[:, :24].double().mean() < 0.05
    assert pose_error(fit.motor, truth)[0].max() < 0.01
    assert torch.equal(fit_motor((source[1], target[1]), robust=True).inliers, fit.inliers[1])


def test_outliers_of_any_size_in_a_mix():
    truth = motors(4)
    pairs = [pair(kinds, truth, 10, 0.002, wrong=4) for kinds in KINDS[:5]]
    pairs[0][1][:, 0] = 1e9
    assert pose_error(fit_motor(*pairs, robust=True).motor, truth)[0].max() < 0.01


def test_a_result_prints_as_a_summary():
    p = randn(50, 3)
    text = repr(fit_motor((p, rga.rotate(p, Line([0, 0, 1, 0, 0, 0]), 30, degrees=True))))
    assert "30° ±" in text and "50 of 50" in text


P = torch.rand(5, 3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: fit_motor(), TypeError, "missing"),
        (lambda: fit_motor(P, P), TypeError, r"fit_motor\(\(source, target\)\)"),
        (lambda: fit_motor((P, motors(5))), TypeError, "holds a Motor"),
        (lambda: fit_motor((P, lines(4))), ValueError, "does not broadcast"),
        (lambda: fit_motor((P.mT, P.mT)), ValueError, "transpose"),
        (lambda: fit_motor((P[:0], P[:0])), ValueError, "nothing to fit"),
        (lambda: fit_motor((P, P / 0)), ValueError, "target 0 at index 0 is infinite"),
        (lambda: fit_motor((P, Line(torch.zeros(5, 6)))), ValueError, "zero weight"),
        (lambda: fit_motor((P, P), weights=-P[:, 0]), ValueError, "negative"),
        (lambda: fit_motor((P, P), (P, P), weights=P[:, 0]), ValueError, r"\(\.\.\., 10\)"),
        (lambda: fit_motor((P, P), init=torch.eye(4)), TypeError, "init must be a Motor"),
        (lambda: fit_motor((P, P), init=Motor([0] * 8)), ValueError, "init has a zero"),
    ],
)
def test_bad_input_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
