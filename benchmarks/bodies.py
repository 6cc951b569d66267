"""Rotation vectors, skins, symmetries and Jacobians, each beside its fastest peer."""

import math

import pytorch_kinematics as pk
import roma
import torch
from generators.robots import SMPL, urdf, world_matrices
from timing import describe, duration, peak_memory, race, row, step, table

import torchrga as rga
from torchrga import Line, Motor


def report(name, peer, ours, theirs):
    a, b = race({"ours": ours, "theirs": theirs}, 1.0).values()
    row(name, peer, duration(a), duration(b), f"{b / a:.1f}")


def rotation_vectors():
    v = torch.randn(100_000, 3, requires_grad=True)
    motors = Motor.random(100_000).requires_grad_()
    q = motors.tensor[:, :4].detach().contiguous().requires_grad_()
    ours, theirs = lambda: Motor.from_rotvec(v).tensor, lambda: roma.rotvec_to_unitquat(v)
    report("`from_rotvec`, 10⁵", "RoMa", step(ours, [v]), step(theirs, [v]))
    theirs = step(lambda: roma.unitquat_to_rotvec(q), [q])
    report("`as_rotvec`, 10⁵", "RoMa", step(motors.as_rotvec, [motors.tensor]), theirs)


def body(method, indexed=False):
    """A step from the local motions of 32 bodies to their 6,890 vertices."""
    torch.manual_seed(0)
    rest = torch.randn(32, 6890, 3, requires_grad=True)
    joints = torch.rand(6890, 24).topk(4).indices
    shares = torch.rand(6890, 4).softmax(-1)
    weights = torch.zeros(6890, 24).scatter(1, joints, shares)
    local = Motor.from_rotvec(0.3 * torch.randn(32, 24, 3), torch.randn(32, 24, 3))
    if method != "matrices":
        local.requires_grad_()
        given, index = (shares, joints) if indexed else (weights, None)
        return step(
            lambda: rga.skin(
                Motor.accumulate(local, SMPL), given, rest, method=method, index=index
            ),
            [local.tensor, rest],
        )
    matrices = local.as_matrix().requires_grad_()

    def posed():
        blended = (weights @ world_matrices(matrices, SMPL).flatten(2)).unflatten(-1, (4, 4))
        points = torch.nn.functional.pad(rest, (0, 1), value=1.0)
        return (blended @ points[..., None])[..., :3, 0]

    return step(posed, [matrices, rest])


def symmetric_loss():
    a, b = Motor.random(1000).requires_grad_(), Motor.random(1000)
    axis = Line([0, 0, 1, 0, 0, 0])
    turns = Motor.rotation(axis, torch.arange(315) * (2 * math.pi / 315))
    exact, sampled = (
        step(lambda x=x: rga.losses.pose_loss(a, b, symmetry=x), [a.tensor]) for x in (axis, turns)
    )
    report("`pose_loss` about a Line, 10³", "315 listed turns", exact, sampled)


def jacobian():
    directions = torch.eye(3)[[2, 1, 2, 1, 2, 1, 2]]
    offsets = torch.tensor([0.1, 0, 0.2]).expand(7, 3)
    peer = pk.build_serial_chain_from_urdf(urdf(offsets, directions), "7")
    places = offsets.cumsum(0)
    chain = rga.nn.Chain(Line.from_point_direction(places, directions), learn_axes=False)
    q = torch.randn(1000, 7)
    ours, theirs = lambda: chain.jacobian(q, at=places[-1]), lambda: peer.jacobian(q)
    torch.testing.assert_close(ours().roll(3, 1), theirs(), atol=1e-5, rtol=0)
    report("`Chain.jacobian`, 7 joints, 10³, forward", "pytorch-kinematics", ours, theirs)


if __name__ == "__main__":
    describe("roma", "pytorch-kinematics")
    table("Forward and backward, float32", "operation", "peer", "ours", "the peer", "gain")
    rotation_vectors()
    for method in ("linear", "dual"):
        report(f"a body, `{method}`", "4×4 matrices", body(method), body("matrices"))
        report("the same with `index`", "4×4 matrices", body(method, True), body("matrices"))
    symmetric_loss()
    jacobian()
    table("Peak memory of a body's step", "method", "MB")
    for method in ("linear", "dual", "matrices"):
        row(method, f"{peak_memory(body, method) / 1e6:.0f}")
    row("linear, with `index`", f"{peak_memory(body, 'linear', True) / 1e6:.0f}")
