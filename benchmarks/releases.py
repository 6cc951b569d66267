"""Eager calls beside those of another checkout, in one run. A ratio over 1 is a slowdown."""

import argparse
import importlib.util
import itertools
import sys
from pathlib import Path

import torch
from timing import describe, race, row, step, table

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
        "`exp`": (lambda: Motor.exp(twist).tensor, [twist]),
        "`log`": (lambda: Motor(a).log(), [a]),
        "`interpolate`": (lambda: Motor(a).interpolate(Motor(b), t).tensor, [a, b, t]),
        "`from_matrix`": (lambda: Motor.from_matrix(matrix).tensor, [matrix]),
        "head and loss": (lambda: rga.losses.pose_loss(head(x), truth), [*head.parameters()]),
        "`Chain`": (lambda: chain(q).tensor, [q, chain.lines]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout")
    packages = {"now": torchrga, "then": load(parser.parse_args().checkout)}
    describe()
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
