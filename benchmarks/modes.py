"""`rotate` beside RoMa in each mode of PyTorch, and some jobs that depend on those modes."""

import argparse
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import peers
import torch
from timing import describe, duration, fastest, race, row, step, table
from torch import func

import torchrga as rga
from torchrga import Motor

LAYOUTS = {
    "one axis, 10²": ((), 100),
    "one axis, 10⁵": ((), 100_000),
    "an axis each, 10⁵": ((100_000,), 100_000),
}
ROMA = [route for route in peers.ROUTES if route.startswith("RoMa")]


def ours(line, angle, x):
    return rga.rotate(x, rga.Line(line), angle)


def candidates(axes, points):
    """For each library and route, a function of two parameters and the points, with its inputs."""
    x = torch.randn(points, 3)
    found = {"ours": (ours, (torch.randn(*axes, 6), torch.randn(axes), x))}
    for route in ROMA:
        parameters = (torch.randn(*axes, width) for width in (peers.ROUTES[route][0], 3))
        found[route] = partial(peers.move, route, "points"), (*parameters, x)
    return found


def leaves(inputs):
    return [x.clone().requires_grad_() for x in inputs]


def with_loss(function, x):
    target = torch.randn_like(x)
    return lambda *inputs: torch.nn.functional.mse_loss(function(*inputs), target)


def eager(function, inputs):
    inputs = leaves(inputs)
    return step(partial(function, *inputs), inputs)


def eager_with_loss(function, inputs):
    return eager(with_loss(function, inputs[-1]), inputs)


def compiled(function, inputs):
    return eager(torch.compile(with_loss(function, inputs[-1]), dynamic=False), inputs)


def grad(function, inputs):
    return partial(func.grad(with_loss(function, inputs[-1]), (0, 1, 2)), *inputs)


def mapped(function, inputs):
    return eager(func.vmap(function), inputs)


def jvp(function, inputs):
    return partial(func.jvp, function, inputs, tuple(map(torch.randn_like, inputs)))


def penalty(function, inputs):
    """The squared gradient of a loss by the points, differentiated by all inputs."""
    loss, inputs = with_loss(function, inputs[-1]), leaves(inputs)

    def call():
        (gradient,) = torch.autograd.grad(loss(*inputs), inputs[-1], create_graph=True)
        flat = gradient.reshape(-1)
        return torch.autograd.grad(flat @ flat, inputs)

    return call


def cell(mode, cases):
    torch.compiler.reset()
    times = race({name: mode(*case) for name, case in cases.items()}, 0.7, rounds=15)
    best, by_vector = (fastest(times, name) / times["ours"] for name in ("RoMa", "RoMa, vector"))
    return f"{best:.1f}; {by_vector:.1f} ({duration(times['ours'])})"


def modes(with_compiler):
    title = "RoMa's time over ours: by its fastest route; from a rotation vector (our time)"
    table(title, "mode", *LAYOUTS)
    each = {
        "eager": eager,
        "eager, with a loss": eager_with_loss,
        "`torch.func.grad` of a loss": grad,
        "`jvp`": jvp,
        "a gradient penalty": penalty,
    }
    if with_compiler:
        each["`torch.compile` of a step with its loss"] = compiled
    for name, mode in each.items():
        row(name, *(cell(mode, candidates(*layout)) for layout in LAYOUTS.values()))
    cells = []
    for points in (100, 100_000):
        cases = candidates((50,), points).items()
        clouds = {name: (f, (a, b, x.view(50, -1, 3))) for name, (f, (a, b, x)) in cases}
        cells.append(cell(mapped, clouds))
    row("`vmap` over 50 axes, with backward", *cells, "")


def pose_graph(edges=6000):
    def residual(step_a, step_b, a, b, measured):
        a, b = a @ Motor.exp(step_a), b @ Motor.exp(step_b)
        return (measured.inverse() @ a.inverse() @ b).log()

    poses = Motor.random(3, edges, dtype=torch.float64).unbind()
    steps = torch.zeros(2, edges, 6, dtype=torch.float64).unbind()
    varied = leaves(steps)
    seeds = [x.expand(edges, 6) for x in torch.eye(6, dtype=torch.float64)]

    def six_passes():
        result = residual(*varied, *poses)
        return [torch.autograd.grad(result, varied, seed, retain_graph=True) for seed in seeds]

    jacobians = partial(func.vmap(func.jacrev(residual, (0, 1))), *steps, *poses)
    torch.testing.assert_close(jacobians()[0], torch.stack([a for a, _ in six_passes()], 1))
    times = race({"vmap": jacobians, "six": six_passes}, 1, rounds=15)
    compare(f"`vmap(jacrev)` of {edges:,} pose-graph edges", "six backward passes", *times.values())


def trajectory(count=100_000):
    a, b = Motor.random(2, count)
    t = torch.rand(count)

    def poses(t):
        return a.interpolate(b, t).tensor

    velocities = partial(func.jvp, poses, (t,), (torch.ones_like(t),))
    times = race({"velocities": velocities, "poses": partial(poses, t)}, 1, rounds=15)
    compare(f"{count:,} poses and velocities by `jvp`", "the poses", *times.values())


def joint_step(library):
    x = torch.randn(200_000, 3)
    if library == "ours":
        layer = rga.nn.Joint(travel=0.5)
        return partial(with_loss(layer, x), x), list(layer.parameters())
    parameters = leaves([torch.randn(peers.ROUTES[library][0]), torch.randn(3)])
    move = partial(peers.move, library, "points", *parameters)
    return partial(with_loss(move, x), x), parameters


def first_call(library):
    """The seconds that the step's first call takes, once the compiler has compiled anything."""
    torch.compile(lambda x: x.sin().sum())(torch.ones(99, requires_grad=True)).backward()
    loss, parameters = joint_step(library)
    start = time.perf_counter()
    torch.autograd.grad(torch.compile(loss)(), parameters)
    return time.perf_counter() - start


def in_a_new_process(function, *args):
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, TORCHINDUCTOR_CACHE_DIR=cache),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(function, *args).result()


def compiled_joint():
    loss, parameters = joint_step("ours")
    steps = {"compiled": step(torch.compile(loss), parameters), "eager": step(loss, parameters)}
    times = race(steps, 1, rounds=15)
    compare("a compiled `Joint` on 200,000 points, with its loss", "eager", *times.values())
    own, *theirs = (in_a_new_process(first_call, library) for library in ("ours", *ROMA))
    compare("its first call, with an empty cache", "RoMa's quickest", own, min(theirs))


def compiled_limit():
    """A compiled step beside one that reads and writes the same tensors, and computes nothing."""

    def copy(line, angle, x):
        return x + angle[:, None] + line[:, :3] + line[:, 3:]

    cases = candidates(*LAYOUTS["an axis each, 10⁵"])
    cases["copy"] = copy, cases["ours"][1]
    times = race({name: compiled(*case) for name, case in cases.items()}, 2, rounds=31)
    for beside, name in (("a compiled sum of its inputs", "copy"), ("compiled RoMa", "RoMa")):
        compare("a compiled step with an axis each", beside, times["ours"], fastest(times, name))


def compare(job, beside, ours, theirs):
    row(job, duration(ours), beside, duration(theirs), f"{ours / theirs:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out torch.compile")
    args = parser.parse_args()
    torch.manual_seed(0)
    describe("roma")
    peers.check()
    modes(not args.quick)
    table("Jobs", "job", "time", "beside", "time", "ratio")
    pose_graph()
    trajectory()
    if not args.quick:
        compiled_joint()
        compiled_limit()


if __name__ == "__main__":
    main()
