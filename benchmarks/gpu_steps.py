"""The training steps that the GPU report times, each with the quickest routes of its peers.

A function here takes a size, and returns a ``Case`` for each name. A missing peer is left out.
"""

import importlib
import importlib.util
from collections.abc import Callable
from typing import NamedTuple

import torch
from generators.robots import SMPL, urdf, world_matrices
from torch.nn.functional import embedding_bag, mse_loss, normalize, pad

import torchrga as rga
from torchrga import Line, Motor, losses, nn


def optional(name):
    return importlib.import_module(name) if importlib.util.find_spec(name) else None


roma, kinematics = optional("roma"), optional("pytorch_kinematics")


class Step(NamedTuple):
    forward: Callable  # of no arguments, to a tensor or a tuple of tensors
    leaves: list  # the tensors that get gradients


class Case(NamedTuple):
    ours: Step
    peers: dict[str, Step]
    constants: tuple = ()  # the large inputs of ours that get no gradient


def randn(*shape):
    return torch.randn(shape).cuda()


def of(function, *tensors):
    """A step of a function, by copies of the tensors."""
    leaves = [x.detach().contiguous().clone().requires_grad_() for x in tensors]
    return Step(lambda: function(*leaves), leaves)


def of_module(function, module, x):
    """A step of ``function(module(x))``, by the parameters and a copy of ``x``."""
    module = module.cuda()
    forward, leaves = of(lambda x: function(module(x)), x)
    return Step(forward, [*module.parameters(), *leaves])


def by_roma(function, *tensors):
    return {"RoMa": of(function, *tensors)} if roma else {}


def layers(size):
    def matrix(q):
        return roma.unitquat_to_rotmat(normalize(q, dim=-1))

    def about_one_axis(x, q, pivot):
        rotation = matrix(q)
        return torch.addmm(pivot - rotation @ pivot, x, rotation.T)

    def about_each_axis(x, q, pivot):
        return roma.quat_action(normalize(q, dim=-1), x - pivot, True) + pivot

    def case(layer, peer, *shape):
        ours = of_module(lambda y: y, layer, x)
        return Case(ours, by_roma(peer, x, randn(*shape, 4), randn(*shape, 3)))

    x = randn(size, 3)
    return {
        "`Rotation`, one axis": case(nn.Rotation(angle=0.5), about_one_axis),
        "`Rotation`, an axis each": case(nn.Rotation(angle=0.5, shape=size), about_each_axis, size),
        "`Joint`, one axis": case(nn.Joint(travel=0.5), about_one_axis),
        "`RigidMotion`": case(nn.RigidMotion(), lambda x, q, t: torch.addmm(t, x, matrix(q).T)),
    }


def motors(size):
    def compose(q, t, r, u):
        return roma.quat_product(q, r), roma.quat_action(q, u, True) + t

    a, b = Motor.random(2, size).cuda()
    parts = [part for m in (a, b) for part in m.as_quaternion(order="xyzw")]
    return {
        "`a @ b`": Case(
            of(lambda a, b: (Motor(a) @ Motor(b)).tensor, a.tensor, b.tensor),
            by_roma(compose, *parts),
        ),
        "`exp`; the peer's of rotations alone": Case(
            of(lambda twists: Motor.exp(twists).tensor, randn(size, 6)),
            by_roma(lambda v: roma.rotvec_to_unitquat(v), randn(size, 3)),
        ),
        "`log`; the peer's of rotations alone": Case(
            of(lambda a: Motor(a).log(), a.tensor),
            by_roma(lambda q: roma.unitquat_to_rotvec(q), parts[0]),
        ),
    }


def heads(size):
    def matrix_loss(numbers):
        rotations = roma.special_gramschmidt(numbers[:, :6].view(-1, 3, 2))
        return mse_loss(rotations, true_rotations) + mse_loss(numbers[:, 6:], true_shifts)

    def hinge_loss(found):
        return losses.axis_loss(found[0], axes) + mse_loss(found[1], angles)

    def plain_hinge_loss(numbers):
        direction, point, circle = numbers.split((3, 3, 2), -1)
        direction = normalize(direction, dim=-1)
        line = torch.cat([direction, torch.linalg.cross(point, direction)], -1)
        return mse_loss(line, axes.tensor) + mse_loss(torch.atan2(*circle.unbind(-1)), angles)

    x, poses, angles = randn(size, 64), Motor.random(size).cuda(), randn(size)
    axes = Line(randn(size, 6)).unitize()
    true_rotations = poses.as_matrix()[:, :3, :3].contiguous()
    true_shifts = poses.as_translation()
    return {
        "`MotorHead`, `pose_loss`": Case(
            of_module(lambda found: losses.pose_loss(found, poses), nn.MotorHead(64), x),
            {"RoMa": of_module(matrix_loss, torch.nn.Linear(64, 9), x)} if roma else {},
            (poses.tensor,),
        ),
        "`RotationHead`, `axis_loss`": Case(
            of_module(hinge_loss, nn.RotationHead(64), x),
            {"plain torch": of_module(plain_hinge_loss, torch.nn.Linear(64, 8), x)},
            (axes.tensor, angles),
        ),
    }


def chain(size):
    def by_matrices(q):
        # Rodrigues' formula for a unit twist K is I + K sin q + K² (1 − cos q).
        q = q[..., None, None]
        local = identity + twists * q.sin() + squares * (1 - q.cos())
        return world_matrices(local, range(-1, 6))

    offsets, directions = torch.randn(7, 3), normalize(torch.randn(7, 3))
    axes = Line.from_point_direction(offsets.cumsum(0), directions)
    skew = torch.linalg.cross(torch.eye(3)[None], directions[:, None])
    twists = pad(torch.cat([skew, axes.moment[..., None]], -1), (0, 0, 0, 1)).cuda()
    squares, identity, q = twists @ twists, torch.eye(4).cuda(), randn(size, 7)
    arm = nn.Chain(axes, learn_axes=False).cuda()
    torch.testing.assert_close(by_matrices(q[:9]), arm(q[:9]).as_matrix(), atol=1e-4, rtol=0)
    peers = {"4×4 matrices": of(by_matrices, q)}
    if kinematics:
        robot = kinematics.build_serial_chain_from_urdf(urdf(offsets, directions), "7")
        robot = robot.to(device="cuda")
        peers["pytorch-kinematics"] = of(lambda q: robot.forward_kinematics(q).get_matrix(), q)
    return {"`Chain` of 7 joints": Case(of(lambda q: arm(q).tensor, q), peers)}


def skin(size):
    """Bodies of 24 joints, with 4 joints for each vertex. ``size`` counts all their vertices."""

    def ours(method):
        def posed(local, rest):
            world = Motor.accumulate(Motor(local), SMPL)
            return rga.skin(world, weights, rest, method=method, index=index)

        return of(posed, local.tensor, rest)

    def by_matrices(mix):
        def posed(local, rest):
            table = world_matrices(local, SMPL)[:, :, :3].transpose(0, 1).flatten(1)
            rows = mix(table).view(vertices, bodies, 3, 4).transpose(0, 1)
            return (rows[..., :3] * rest[:, :, None]).sum(-1) + rows[..., 3]

        step = of(posed, local.as_matrix(), rest)
        torch.testing.assert_close(step.forward(), ours("linear").forward(), atol=1e-4, rtol=0)
        return step

    vertices = min(size, 6890)
    bodies = size // vertices
    local = Motor.from_rotvec(0.3 * randn(bodies, 24, 3), randn(bodies, 24, 3))
    rest, weights = randn(bodies, vertices, 3), randn(vertices, 4).softmax(-1)
    index = randn(vertices, 24).topk(4).indices
    dense = weights.new_zeros(vertices, 24).scatter(1, index, weights)
    peers = {
        "4×4 matrices, dense weights": by_matrices(lambda table: dense @ table),
        "4×4 matrices, `embedding_bag`": by_matrices(
            lambda table: embedding_bag(index, table, mode="sum", per_sample_weights=weights)
        ),
    }
    return {
        f"`accumulate`, {method} `skin`": Case(ours(method), peers, (index, weights))
        for method in ("linear", "dual")
    }
