"""Eager calls beside those of another checkout, in one run. A ratio over 1 is a slowdown."""

import argparse
import importlib.util
import itertools
import sys
from functools import partial
from pathlib import Path

import torch
from generators import problems, recordings
from timing import describe, duration, race, row, step, table

import torchrga

SIZES = {100: "10²", 10_000: "10⁴", 1_000_000: "10⁶"}


def load(checkout):
    """The checkout's package under another name. Its kernel must have been built in place."""
    folder = Path(checkout, "torchrga")
    spec = importlib.util.spec_from_file_location("released", folder / "__init__.py")
    package = sys.modules["released"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    if not package.kernel.available():
        sys.exit(f"Run `python setup.py build_ext --inplace` in {checkout}.")
    return package


def cases(rga, size):
    """For each name, a function and the tensors that it is differentiated by."""
    torch.manual_seed(0)
    Motor = rga.Motor

    def leaf(x):
        return x.clone().requires_grad_()

    def layer_on(layer, x):
        return (lambda: layer(x)), [*layer.parameters(), x]

    def rotation(*shape):
        return rga.nn.Rotation(rga.Line(torch.randn(*shape, 6)), torch.randn(shape))

    a, b = map(leaf, Motor.random(2, size).tensor)
    x, twist, t = leaf(torch.randn(size, 3)), leaf(torch.randn(size, 6)), leaf(torch.rand(size))
    matrix, q = leaf(Motor(a.detach()).as_matrix()), leaf(torch.randn(size // 10, 6))
    turn, head, chain = rotation(), rga.nn.MotorHead(3), rga.nn.Chain(rga.Line(torch.randn(6, 6)))
    truth = Motor(b.detach())
    return {
        "one axis": layer_on(turn, x),
        "50 axes": layer_on(rotation(50, 1), leaf(x.detach().view(50, -1, 3))),
        "an axis each": layer_on(rotation(size), x),
        "lines": (lambda: turn(rga.Line(twist)).tensor, [*turn.parameters(), twist]),
        "`Joint`": layer_on(rga.nn.Joint(travel=0.5), x),
        "`a @ b`": (lambda: (Motor(a) @ Motor(b)).tensor, [a, b]),
        "`inverse`": (lambda: Motor(a).inverse().tensor, [a]),
        "`apply`": (lambda: Motor(a).apply(x), [a, x]),
        "`as_matrix`": (lambda: Motor(a).as_matrix(), [a]),
        "`exp`": (lambda: Motor.exp(twist).tensor, [twist]),
        "`log`": (lambda: Motor(a).log(), [a]),
        "`interpolate`": (lambda: Motor(a).interpolate(Motor(b), t).tensor, [a, b, t]),
        "`from_matrix`": (lambda: Motor.from_matrix(matrix).tensor, [matrix]),
        "head and loss": (lambda: rga.losses.pose_loss(head(x), truth), [*head.parameters()]),
        "`Chain`": (lambda: chain(q).tensor, [q, chain.lines]),
    }


def fits():
    """For each name, a function of the package."""
    torch.manual_seed(0)
    truth, lens = torchrga.Motor.random(20, dtype=torch.float64), problems.INTRINSICS
    points, planes = (problems.pair(("point", x), truth, 200, 0.01, 40) for x in ("point", "plane"))
    lines, many = (
        problems.pair(("line", "line"), truth, 50, 0.01),
        problems.pair(("point", "plane"), truth[0], 10**6, 0.01),
    )
    cameras, wrong = (problems.scene(n, 50, 0, 1.0, wrong=x)[0] for n, x in ((1000, 0), (20, 0.3)))
    doors, long = (
        problems.hinge("point", *x, 2.0, 0.003)[0] for x in ((100, 30, 4), (1, 3678, 40))
    )
    spoilt = problems.hinge("point", 1, 300, 4, 2.0, 0.003, 0.2)[0]
    edges = problems.hinge("line", 20, 30, 4, 2.0, 0.003)[0].tensor
    found = {
        "10⁶ points onto planes": lambda m: m.fit_motor((many[0], m.Plane(many[1].tensor))),
        "20 × 200 points, robust": lambda m: m.fit_motor(points, robust=True),
        "200 points onto planes, robust": lambda m: m.fit_motor(
            (planes[0][0], m.Plane(planes[1].tensor[0])), robust=True
        ),
        "20 × 50 lines": lambda m: m.fit_motor([m.Line(x.tensor) for x in lines]),
        "1,000 cameras": lambda m: m.fit_camera(lens, **cameras),
        "20 cameras, robust": lambda m: m.fit_camera(lens, **wrong, robust=True),
        "100 axes": lambda m: m.fit_axis(doors),
        "an axis, 3,678 × 40": lambda m: m.fit_axis(long),
        "an axis, robust": lambda m: m.fit_axis(spoilt, robust=True),
        "20 axes of lines": lambda m: m.fit_axis(m.Line(edges)),
    }
    for frames, markers, robust in (
        (100, 8, False),
        (100, 8, True),
        (1000, 20, False),
        (100, 200, False),
    ):
        tracks = recordings.recording("revolute", frames, markers // 2, markers // 2)
        name = f"a joint, {frames:,} × {markers}" + ", robust" * robust
        found[name] = lambda m, x=tracks, robust=robust: m.fit_joint(x, robust=robust)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout")
    parser.add_argument("--fits", nargs="?", const="", help="time the fits whose names hold this")
    options = parser.parse_args()
    packages = {"now": torchrga, "then": load(options.checkout)}
    describe()
    if options.fits is not None:
        table("This checkout's time over the other's", "fit", "time", "ratio")
        for name, fit in fits().items():
            if options.fits in name:
                now, then = race({key: partial(fit, x) for key, x in packages.items()}, 1).values()
                row(name, duration(now), f"{now / then:.2f}")
        return
    ratios = {}
    for backward, size in itertools.product((True, False), SIZES):
        both = {key: cases(package, size) for key, package in packages.items()}
        for name in both["now"]:
            times = race({key: step(*both[key][name], backward) for key in both}, 0.4, rounds=31)
            ratios.setdefault(name, []).append(f"{times['now'] / times['then']:.2f}")
    forward = [f"{size}, forward" for size in SIZES.values()]
    table("This checkout's time over the other's", "call", *SIZES.values(), *forward)
    for name, cells in ratios.items():
        row(name, *cells)


if __name__ == "__main__":
    main()
