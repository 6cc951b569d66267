"""One case of each fit gives on the GPU what it gives on the CPU, with its gradients."""

import pytest
import torch
from common import close, close_up_to_sign, motors, randn
from generators import problems, scenes
from probes import deterministic
from torch.utils._pytree import tree_leaves, tree_map

import torchrga as rga


def camera(robust):
    local = randn(30, 3) + torch.tensor([0, 0, 8])
    pixels = local @ problems.INTRINSICS.T
    pairs = motors().apply(local), pixels[:, :2] / pixels[:, 2:] + 0.3 * randn(30, 2)
    return lambda k, *x: rga.fit_camera(k, points=x, robust=robust), [problems.INTRINSICS, *pairs]


def motor(kinds, **options):
    pair = problems.pair(kinds, motors(2), 40, 0.01, 4 * options.get("robust", 0))
    return lambda *pair: rga.fit_motor(pair, **options), pair


def hinge(fit, kind, robust):
    tracks = problems.hinge(kind, 1, 20, 4, noise=0.001, wrong=0.05 * robust)[0][0]
    return lambda tracks: fit(tracks, robust=robust), [tracks]


CASES = {
    "points": lambda: motor(("point", "point")),
    "points with a scale and outliers": lambda: motor(("point", "point"), scale=True, robust=True),
    "points onto planes": lambda: motor(("point", "plane")),
    "camera": lambda: camera(False),
    "camera with outliers": lambda: camera(True),
    "axis of lines": lambda: hinge(rga.fit_axis, "line", False),
    "axis with outliers": lambda: hinge(rga.fit_axis, "point", True),
    "joint": lambda: hinge(rga.fit_joint, "point", False),
    "joint with outliers": lambda: hinge(rga.fit_joint, "point", True),
}


def results(fit, inputs, device):
    inputs = tree_map(lambda x: x.detach().to(device).requires_grad_(), list(inputs))
    found = fit(*inputs)
    assert all(x.device.type == device for x in tree_leaves(found) if torch.is_tensor(x))
    assert found.determined.all()
    answer = (found.motor if hasattr(found, "covariance") else found.axis).tensor
    gradients = torch.autograd.grad(answer.pow(4).sum(), tree_leaves(inputs))
    return answer.cpu(), found.rms.cpu(), *(x.cpu() for x in gradients)


@pytest.mark.parametrize("name", CASES)
def test_a_fit_under_deterministic_algorithms(name):
    fit, inputs = CASES[name]()
    with deterministic():
        (actual, *rest), (expected, *others) = (results(fit, inputs, at) for at in ("cuda", "cpu"))
    close_up_to_sign(actual, expected, 1e-5)
    for a, b in zip(rest, others, strict=True):
        close(a, b, 1e-5)


def test_no_batch_of_eigenproblems_reaches_cusolver(monkeypatch):
    def eigh(matrix, original=torch.linalg.eigh):
        devices.add(matrix.device.type)
        return original(matrix)

    devices = set()
    monkeypatch.setattr(torch.linalg, "eigh", eigh)
    results(*CASES["points"](), "cuda")
    assert devices == {"cpu"}


def test_a_joint_from_scans():
    for name in ("scipy", "tqdm"):
        pytest.importorskip(name)
    pair = scenes.scans("laptop", False, seed=100, count=3000)
    fit = rga.fit_joint_from_scans(pair.before.cuda(), pair.after.cuda())
    assert fit.axis.tensor.is_cuda and fit.part.is_cuda
    on_cpu = tree_map(lambda x: x.cpu() if torch.is_tensor(x) else x, fit)
    assert max(scenes.errors(on_cpu, pair)) < 3
