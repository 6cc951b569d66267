"""Blends, skins with indices, six-number rotations, straight paths and long chains."""

import roma
import torch
from bodies import report
from timing import describe, duration, peak_memory, race, row, step, table

import torchrga as rga
from torchrga import Motor


def shared_blend():
    motors = Motor.random(20).requires_grad_()
    weights = torch.rand(40_000, 20).softmax(-1).requires_grad_()
    points = torch.randn(40_000, 3, requires_grad=True)
    leaves = [motors.tensor, weights, points]
    ours = step(lambda: Motor.blend(motors, weights).apply(points), leaves)
    skinned = step(lambda: rga.skin(motors, weights, points, method="dual"), leaves)
    report("`blend` of 20 motors for 40,000 rows, and `apply`", "our `skin`", ours, skinned)


def deformation(name):
    """A step of 100,000 points with 3 of 512 nodes each. Nodes, weights and points learn."""
    torch.manual_seed(0)
    nodes = Motor.from_rotvec(0.3 * torch.randn(512, 3), torch.randn(512, 3))
    index = torch.randint(512, (100_000, 3))
    weights = torch.rand(100_000, 3).softmax(-1).requires_grad_()
    points = torch.randn(100_000, 3, requires_grad=True)
    matrices = nodes.as_matrix()[:, :3].flatten(1).clone().requires_grad_()
    nodes.requires_grad_()

    def moved(rows):
        rows = rows.view(-1, 3, 4)
        return (rows[..., :3] * points[:, None]).sum(-1) + rows[..., 3]

    def selected():
        return matrices.index_select(0, index.flatten()).view(-1, 3, 12)

    ours = {
        "`skin`": lambda: rga.skin(nodes, weights, points, index=index),
        "dual `skin`": lambda: rga.skin(nodes, weights, points, index=index, method="dual"),
        "`blend`, `apply`": lambda: Motor.blend(nodes, weights, index=index).apply(points),
    }
    theirs = {
        "indexing": lambda: moved((weights[..., None] * matrices[index]).sum(1)),
        "`index_select`": lambda: moved((weights[..., None] * selected()).sum(1)),
        "`embedding_bag`": lambda: moved(
            torch.nn.functional.embedding_bag(
                index, matrices, mode="sum", per_sample_weights=weights
            )
        ),
    }
    if name in ours:
        return step(ours[name], [nodes.tensor, weights, points])
    torch.testing.assert_close(theirs[name](), ours["`skin`"]())
    return step(theirs[name], [matrices, weights, points])


OURS = "`skin`", "dual `skin`", "`blend`, `apply`"
THEIRS = "indexing", "`index_select`", "`embedding_bag`"


def indexed():
    times = race({name: deformation(name) for name in (*OURS, *THEIRS)}, 1.0)
    title = "100,000 points, 512 nodes, 3 neighbours: gain over a gather of matrices"
    table(title, "with `index`", "ours", *THEIRS)
    for name in OURS:
        row(name, duration(times[name]), *(f"{times[peer] / times[name]:.1f}" for peer in THEIRS))


def six_numbers():
    x = torch.randn(100_000, 6, requires_grad=True)
    columns = x.detach().view(-1, 2, 3).mT.contiguous().requires_grad_()
    ours = step(lambda: Motor.from_6d(x, layout="columns").tensor, [x])
    report(
        "`from_6d`, 10⁵", "RoMa", ours, step(lambda: roma.special_gramschmidt(columns), [columns])
    )


def straight_path():
    a, b = (Motor.random(100_000).requires_grad_() for _ in range(2))
    parts = [x.detach().requires_grad_() for m in (a, b) for x in m.as_quaternion(order="xyzw")]
    t = torch.tensor([0.3])
    ours = step(lambda: a.interpolate(b, t, path="straight").tensor, [a.tensor, b.tensor])

    def theirs():
        return roma.unitquat_slerp(parts[0], parts[2], t), parts[1].lerp(parts[3], t)

    report("a straight path, 10⁵", "RoMa's slerp, and `lerp`", ours, step(theirs, parts))


def odometry(count, route="kernel"):
    steps, parents = Motor.random(count).requires_grad_(), torch.arange(-1, count - 1)
    call = step(lambda: Motor.accumulate(steps, parents).tensor, [steps.tensor])
    return call if route == "kernel" else rga.kernel.disabled()(call)


def long_chains():
    table(
        "`accumulate` of one chain",
        "motors",
        "kernel",
        "formulas",
        "the kernel's memory, in inputs",
    )
    for count in (4_000, 8_000, 100_000):
        times = race({route: odometry(count, route) for route in ("kernel", "formulas")})
        memory = peak_memory(odometry, count) / (32 * count)
        row(count, *map(duration, times.values()), f"{memory:.1f}")


if __name__ == "__main__":
    describe("roma")
    table("Forward and backward, float32", "operation", "peer", "ours", "the peer", "gain")
    shared_blend()
    six_numbers()
    straight_path()
    indexed()
    long_chains()
