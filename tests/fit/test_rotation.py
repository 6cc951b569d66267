"""fit_motor(translation=False), against SciPy's align_vectors."""

import pytest
import torch
from common import F64, close, lines, randn
from generators.problems import unit
from scipy.spatial.transform import Rotation

from torchrga import Motor, Point, fit_motor
from torchrga.losses import pose_error
from torchrga.testing import check_gradients


def rotated(batch, count, noise=0.05):
    truth, source = Motor.from_rotvec(2 * randn(batch, 3)), randn(batch, count, 3) + 2
    return truth, source, truth[:, None].apply(source) + noise * randn(batch, count, 3)


@pytest.mark.parametrize("count", [1, 2, 3, 50])
def test_it_equals_scipys_with_weights_and_batches(route, count):
    (_, source, target), weights = rotated(8, count), torch.rand(8, count, dtype=F64)
    fit = fit_motor((source, target), weights=weights, translation=False)
    for i in range(8):
        turn, rssd = Rotation.align_vectors(target[i], source[i], weights[i])
        close(fit.motor[i].as_rotation_matrix(), turn.as_matrix(), 1e-10 if count > 1 else 1e-5)
        if count > 1:  # SciPy does not weight the distance of a single pair
            close(fit.rms[i], rssd / weights[i].sum().sqrt(), 1e-8)
    assert not fit.motor.as_translation().any() and not fit.covariance[:, 3:].any()
    assert fit.determined.any() == (count > 1)


@pytest.mark.parametrize("scale", [False, True])
def test_the_gradients_are_exact(scale):
    def answer(source, target, weights):
        fit = fit_motor((source, target), weights=weights, translation=False, scale=scale)
        return fit.motor.as_matrix(), fit.rms, fit.scale

    check_gradients(answer, *rotated(2, 3)[1:], 0.5 + torch.rand(2, 3, dtype=F64))


def test_directions_may_be_points_at_infinity():
    truth, source, target = rotated(1, 2, noise=0)
    fit = fit_motor([Point.from_direction(x) for x in (source, target)], translation=False)
    assert fit.determined and max(pose_error(fit.motor, truth)) < 1e-9


def test_a_scale_and_outliers():
    truth, source, target = rotated(5, 40, noise=0.001)
    target[:, :12] = 3 * randn(5, 12, 3)
    fit = fit_motor((source, 2.5 * target), translation=False, scale=True, robust=True)
    assert fit.determined.all() and torch.equal(fit.inliers[0], torch.arange(40) >= 12)
    assert pose_error(fit.motor, truth)[0].max() < 1e-3 and (fit.scale - 2.5).abs().max() < 1e-3


@pytest.mark.parametrize("prepare", [unit, torch.clone], ids=["unit vectors", "points"])
def test_the_covariance_is_that_of_many_draws(prepare):
    source = prepare(randn(10, 3))
    fit = fit_motor((source, prepare(source + 0.01 * randn(4000, 10, 3))), translation=False)
    close(fit.motor.log().square().sum() / fit.covariance.diagonal(0, 1, 2).sum(), 1, 0.06)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="translation=False is for points onto points"):
        fit_motor((lines(4), lines(4)), translation=False)
    with pytest.raises(TypeError, match="translation must be True or False"):
        fit_motor((randn(4, 3), randn(4, 3)), translation=[0, 0, 1])
