"""fit_motor(scale=True), against RoMa and against its own stated errors."""

import pytest
import roma
import torch
from common import F64, close, lines, motors, randn

import torchrga as rga
from torchrga import fit_motor


def similar(batch, count, scale, noise=0.01, center=0.0):
    truth, source = motors(batch), randn(batch, count, 3) + center
    return (
        truth,
        source,
        truth[:, None].apply(scale * source) + scale * noise * randn(*source.shape),
    )


@pytest.mark.parametrize("scale", [1e-4, 0.5, 1, 1e4])
def test_it_equals_romas_with_weights_and_gradients(route, scale):
    _, source, target = similar(4, 30, scale, noise=0.1)
    leaves = [x.requires_grad_() for x in (source, target, torch.rand(4, 30, dtype=F64))]
    fit = fit_motor((source, target), weights=leaves[2], scale=True)
    matrix = fit.motor.as_matrix()
    ours = matrix[:, :3, :3], matrix[:, :3, 3], fit.scale
    # RoMa's gradient has an absolute epsilon, so it gets the target at the size of the source.
    turn, shift, ratio = roma.rigid_points_registration(source, target / scale, leaves[2], True)
    theirs = turn, scale * shift, scale * ratio
    assert fit.determined.all()
    for a, b in zip(ours, theirs):
        close(a, b, 1e-9 * max(scale, 1))
        upstream = torch.randn_like(a)
        found, expected = (
            torch.autograd.grad(x, leaves, upstream, retain_graph=True) for x in (a, b)
        )
        for x, y in zip(found, expected):
            close(x / y.abs().max(), y / y.abs().max(), 1e-6)
    errors = (fit.motor[:, None].apply(fit.scale[:, None, None] * source) - target).square().sum(-1)
    close(fit.rms / ((errors * leaves[2]).sum(-1) / leaves[2].sum(-1)).sqrt(), 1, 1e-8)


@pytest.mark.slow
def test_first_and_second_derivatives():
    def fit(source, target):
        found = fit_motor((source, target), scale=True)
        return found.scale, found.rms, found.motor.as_matrix()

    rga.testing.check_gradients(fit, *(x[0] for x in similar(1, 4, 2.0, noise=0.1)[1:]))


@pytest.mark.parametrize(("wrong", "options"), [(70, {"robust": True}), (160, {"threshold": 1.0})])
def test_outliers_and_gaps(dtype, wrong, options):
    truth, source, target = similar(3, 200, 20.0)
    target[:, :wrong] = 20 * randn(3, wrong, 3)
    source[:, -5:] = torch.nan
    for init in (None, truth):
        fit = fit_motor((source.to(dtype), target.to(dtype)), scale=True, init=init, **options)
        assert fit.determined.all() and fit.scale.dtype == dtype
        close(fit.scale / 20, 1, 0.005)
        assert fit.inliers[:, wrong:-5].all() and not fit.inliers[:, :wrong].any()


def test_the_stated_errors_include_what_the_scale_adds_far_from_the_origin():
    truth, source, target = similar(2000, 20, 3.0, center=10.0)
    fit = fit_motor((source, target), scale=True)
    error = (fit.motor @ truth.inverse()).log()
    squares = (torch.linalg.solve(fit.covariance, error) * error).sum(-1)
    assert 5.7 < squares.mean() < 6.8  # 6 F(6, 53) has the mean 6.24


def test_points_without_extent_are_not_determined_and_stay_finite():
    _, source, target = similar(3, 10, 2.0)
    source[0], target[1] = 0.3, 0.7
    fit = fit_motor((source.requires_grad_(), target), scale=True)
    assert fit.determined.tolist() == [False, False, True] and fit.scale[0] == 1
    (gradient,) = torch.autograd.grad(fit.scale.sum() + fit.motor.tensor.sum(), source)
    assert all(x.isfinite().all() for x in (fit.motor.tensor, fit.covariance, gradient))


def test_the_scale_is_1_unless_it_is_asked_for():
    _, source, target = similar(2, 10, 2.0, noise=0)
    assert fit_motor((source, target)).scale.tolist() == [1, 1]
    assert "scale:       2\n" in repr(fit_motor((source, target), scale=True)[0])
    with pytest.raises(ValueError, match="scale=True is for points onto points"):
        fit_motor((source, lines(10)), scale=True)
    with pytest.raises(TypeError, match="multiply the source"):
        fit_motor((source, target), scale=2.0)
