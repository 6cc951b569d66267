"""Checks torchrga on a GPU against the CPU, times it beside RoMa, and prints a short report."""

import argparse
import copy
import platform
import subprocess
import sys
import warnings
from importlib import metadata
from pathlib import Path

import roma
import torch
from timing import duration, race, row, step, table
from torch.nn.functional import normalize
from torch.utils.checkpoint import checkpoint

import torchrga as rga
from torchrga import Motor, nn

TOLERANCE = 2e-4  # in float32, relative to 1 plus the largest entry


def operations():
    """Every layer and function, forward and backward, by the project's own tests."""
    tests = "tests/cuda/test_operations.py::test_forward_and_backward"
    command = [sys.executable, "-m", "pytest", "-q", "--tb=line", tests]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    lines = done.stdout.splitlines() or done.stderr.splitlines()
    if done.returncode or "skipped" in lines[-1]:
        raise RuntimeError("\n".join(lines[-15:]))
    return lines[-1]


def difference(actual, expected):
    pairs = zip(actual, expected, strict=True)
    errors = torch.stack([(a.cpu() - b).abs().max() / (1 + b.abs().max()) for a, b in pairs])
    if not errors.max() < TOLERANCE:
        raise ArithmeticError(f"it differs from the CPU by {errors.max():.1e}")
    return f"within {errors.max():.0e}"


def with_gradients(function, tensors, device):
    leaves = [x.detach().to(device).requires_grad_() for x in tensors]
    result = function(*leaves)
    return result, *torch.autograd.grad(result.sin().sum(), leaves)


def beside_the_cpu(function, *tensors):
    return difference(*(with_gradients(function, tensors, device) for device in ("cuda", "cpu")))


def skin_with_tf32():
    def both_methods(motors, weights, points):
        arguments = Motor(motors), weights, points
        return rga.skin(*arguments) + rga.skin(*arguments, method="dual")

    weights = (5 * torch.randn(500, 24)).softmax(-1)
    joints = Motor.exp(0.5 * torch.randn(4, 24, 6)).tensor
    backend = torch.backends.cuda.matmul
    before, backend.fp32_precision = backend.fp32_precision, "tf32"
    try:
        return beside_the_cpu(both_methods, joints, weights, torch.randn(500, 3))
    finally:
        backend.fp32_precision = before


def a_checkpoint():
    def moved(twist, x):
        return checkpoint(lambda: Motor.exp(twist).apply(x), use_reentrant=False)

    return beside_the_cpu(moved, torch.randn(6), torch.randn(1000, 3))


def a_cuda_graph():
    def training_step(layer, x):
        loss = layer(x).sin().mean()
        loss = loss + rga.losses.axis_loss(layer.axis, layer.axis, center=[1, 2, 3])
        return loss.detach(), *torch.autograd.grad(loss, list(layer.parameters()))

    layer, x = nn.Joint(travel=0.5), torch.randn(1000, 3)
    on_gpu = copy.deepcopy(layer).cuda(), x.cuda()
    training_step(*on_gpu)  # the first call compiles the kernels, and uploads the constants
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        found = training_step(*on_gpu)
    graph.replay()
    return difference(found, training_step(layer, x))


def many_fits():
    source = torch.randn(40_000, 6, 3)
    target = Motor.random(40_000, 1).apply(source) + 0.01 * torch.randn_like(source)
    fits = [rga.fit_motor((source.to(at), target.to(at))) for at in ("cuda", "cpu")]
    return difference(*([fit.motor.as_matrix(), fit.rms] for fit in fits))


CHECKS = {
    "every layer and function": operations,
    "`skin`, with TF32 allowed": skin_with_tf32,
    "a checkpoint": a_checkpoint,
    "a CUDA graph of a step": a_cuda_graph,
    "40,000 fits in a batch": many_fits,
}


def steps(size):
    """For each name, our function and RoMa's, each with the tensors that get gradients."""
    a, b = Motor.random(2, size, device="cuda")
    x, twists, axes = (torch.randn(size, n, device="cuda") for n in (3, 6, 6))
    parts = [part for m in (a, b) for part in (m.tensor[:, :4], m.as_translation())]

    def rotate(x, axis, angle):
        return rga.rotate(x, rga.Line(axis), angle)

    def about_one_axis(x, q, pivot):
        matrix = roma.unitquat_to_rotmat(normalize(q, dim=-1))
        return torch.addmm(pivot - matrix @ pivot, x, matrix.T)

    def about_each_axis(x, q, pivot):
        return roma.quat_action(normalize(q, dim=-1), x - pivot, True) + pivot

    def compose(q, t, r, u):
        return roma.quat_product(q, r), roma.quat_action(q, u, True) + t

    return {
        "`rotate`, one axis": (
            (rotate, x, axes[0], x[0, 0]),
            (about_one_axis, x, parts[0][0], x[0]),
        ),
        "`rotate`, an axis for each point": (
            (rotate, x, axes, x[:, 0]),
            (about_each_axis, x, *parts[:2]),
        ),
        "`a @ b`": (
            (lambda a, b: (Motor(a) @ Motor(b)).tensor, a.tensor, b.tensor),
            (compose, *parts),
        ),
        "`exp`; RoMa's of rotations alone": (
            (lambda twists: Motor.exp(twists).tensor, twists),
            (roma.rotvec_to_unitquat, x),
        ),
        "`log`; RoMa's of rotations alone": (
            (lambda a: Motor(a).log(), a.tensor),
            (roma.unitquat_to_rotvec, parts[0]),
        ),
    }


def prepared(function, *tensors, compiled=False):
    leaves = [x.clone().requires_grad_() for x in tensors]
    function = torch.compile(function, dynamic=False) if compiled else function
    return step(lambda: function(*leaves), leaves)


def time_steps():
    columns = "step", "elements", "ours", "RoMa", "ours, compiled", "RoMa, compiled"
    table("Forward and backward, in float32", *columns)
    for size in (1_000, 1_000_000):
        for name, candidates in steps(size).items():
            torch.compiler.reset()
            calls = [
                prepared(*candidate, compiled=on)
                for on in (False, True)
                for candidate in candidates
            ]
            times = race(dict(enumerate(calls)), 0.5, "cuda")
            row(name, size, *map(duration, times.values()))


def versions():
    for name in ("torchrga", "torch", "triton", "roma"):
        try:
            yield f"{name} {metadata.version(name)}"
        except metadata.PackageNotFoundError:
            yield f"no {name}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-timing", action="store_true", help="only check")
    timing = not parser.parse_args().no_timing
    if not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} finds no CUDA device.")
    torch.manual_seed(0)
    warnings.filterwarnings("error", ".*Triton")
    major, minor = torch.cuda.get_device_capability()
    print(f"{torch.cuda.get_device_name()} (sm_{major}{minor}), CUDA {torch.version.cuda}")
    print(f"{platform.platform()}, Python {platform.python_version()}, {', '.join(versions())}")

    table("Beside the CPU", "check", "result")
    failures = []
    for name, check in CHECKS.items():
        try:
            row(name, check())
        except Exception as error:
            row(name, "FAILED")
            failures.append(f"{name}: {type(error).__name__}: {error}")
    if failures:
        sys.exit("\n".join(["", *failures, "TORCHRGA_KERNEL=cpu leaves out the Triton kernels."]))
    if timing:
        time_steps()


if __name__ == "__main__":
    main()
