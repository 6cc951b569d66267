"""The point losses beside plain torch, and two conversions beside RoMa. Forward and backward."""

import itertools
import math
from functools import partial

import roma
import torch
from timing import describe, duration, peak_memory, race, row, step, table

import torchrga as rga
from torchrga import Motor


def scene(poses, points, symmetries):
    """Estimates, truths, a model in millimetres, and its symmetries without the identity."""
    truth = Motor.translation([0, 0, 900]) @ Motor.random(poses)
    estimate = (truth @ Motor.exp(0.1 * torch.randn(poses, 6))).requires_grad_()
    turns = torch.arange(1, symmetries + 1)[:, None] * (2 * math.pi / (symmetries + 1))
    listed = Motor.from_euler("z", turns) if symmetries else None
    return estimate, truth, 40 * torch.randn(points, 3), listed


def by_rows(difference, points):
    return (points @ difference.mT).norm(dim=-1).mean(-1)


def by_columns(difference, points):
    """One matrix product, with the points along its fast dimension."""
    gaps = (difference.flatten(0, -2) @ points.T).unflatten(0, difference.shape[:-1])
    return (gaps * gaps).sum(-2).sqrt().mean(-1)


def by_squares(difference, points):
    """The squared distance as a quadratic form. That is inexact, but finds a symmetry."""
    rows, columns = torch.triu_indices(4, 4)
    form = (difference.mT @ difference)[..., rows, columns] * (1 + (rows != columns))
    return (form @ (points[:, rows] * points[:, columns]).T).abs_().sqrt_().mean(-1)


def in_torch(measure, search, estimate, truth, points, symmetries):
    """From 3×4 matrices. The best symmetry is found without gradients, as ours is."""
    if symmetries is not None:
        with torch.no_grad():
            each = truth[:, None] @ symmetries
            best = search(estimate[:, None] - each, points).argmin(-1)
            truth = each[torch.arange(len(each)), best]
    return measure(estimate - truth, points).mean()


def point_loss(count):
    a, b, points, listed = scene(64, 2000, count)
    matrices = [x.detach().as_matrix()[:, :3].clone() for x in (a, b)]
    turns = rga.cat([Motor.identity(1), listed]).as_matrix() if count else None
    inputs = matrices[0].requires_grad_(), matrices[1], rga.Point.from_xyz(points).tensor, turns
    ours = partial(rga.losses.point_loss, a, b, points, symmetry=listed)
    steps = {"ours": step(ours, [a.tensor])}
    for measure, search in itertools.product([by_rows, by_columns], [by_columns, by_squares]):
        theirs = partial(in_torch, measure, search, *inputs)
        torch.testing.assert_close(theirs(), ours(), rtol=1e-4, atol=0)
        route = "by a quadratic form" if count and search is by_squares else "by matrices"
        steps[f"torch {route}", measure, search] = step(theirs, inputs[:1])
    report(f"`point_loss`, 64 poses of 2,000 points, {count} symmetries", steps)


def conversions(count=100_000):
    angles = torch.randn(count, 3, requires_grad=True)
    matrix = torch.randn(count, 3, 3, requires_grad=True)
    motors = Motor.random(count).requires_grad_()
    q = motors.tensor.detach()[:, :4].clone().requires_grad_()
    rotation = motors.detach().as_rotation_matrix().requires_grad_()
    cases = {
        "`from_euler`": {
            "ours": step(lambda: Motor.from_euler("xyz", angles).tensor, [angles]),
            ("RoMa",): step(
                partial(roma.euler_to_unitquat, "xyz", angles, normalize=False), [angles]
            ),
            ("RoMa", "matrix"): step(partial(roma.euler_to_rotmat, "xyz", angles), [angles]),
        },
        "`as_euler`": {
            "ours": step(partial(motors.as_euler, "xyz"), [motors.tensor]),
            ("RoMa",): step(partial(roma.unitquat_to_euler, "xyz", q), [q]),
            ("RoMa", "matrix"): step(partial(roma.rotmat_to_euler, "xyz", rotation), [rotation]),
        },
        "`Motor.nearest`": {
            "ours": step(lambda: Motor.nearest(matrix).tensor, [matrix]),
            ("RoMa",): step(partial(roma.special_procrustes, matrix), [matrix]),
        },
    }
    for name, steps in cases.items():
        report(f"{name}, 10⁵", steps)


def report(name, steps):
    """A peer with several routes has a tuple for its key, and its fastest route counts."""
    times = race(steps, 1, rounds=21)
    ours, peers = times.pop("ours"), {}
    for key in sorted(times, key=times.get):
        peers.setdefault(key[0], times[key])
    for peer, seconds in peers.items():
        row(name, duration(ours), peer, f"{seconds / ours:.1f}")


def large_step(function, symmetries):
    a, b, points, listed = scene(64, 10_000, symmetries)
    torch.autograd.grad(function(a[:1], b[:1], points[:9], symmetry=listed).sum(), a.tensor)
    return lambda: torch.autograd.grad(function(a, b, points, symmetry=listed).sum(), a.tensor)


def main():
    torch.manual_seed(0)
    describe("roma")
    table("The peer's time over ours", "step", "our time", "peer", "gain")
    point_loss(0)
    point_loss(15)
    conversions()
    table("64 poses of 10,000 points", "step", "time", "memory")
    nearest = partial(rga.losses.point_loss, nearest=True)
    for name, *case in (
        ("ADD", rga.losses.point_loss, 0),
        ("ADD, 315 symmetries", rga.losses.point_loss, 315),
        ("MSSD, 315 symmetries", rga.losses.point_error, 315),
        ("ADD-S", nearest, 0),
    ):
        seconds = race({name: large_step(*case)}, rounds=3)[name]
        row(name, duration(seconds), f"{peak_memory(large_step, *case) / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
