"""Operations on motors beside the peers, nn.Chain beside pytorch-kinematics, and the import."""

import os
import statistics
import subprocess
import sys
import tempfile

import kornia.geometry.conversions as conversions
import pypose
import pytorch_kinematics
import roma
import torch
from generators.robots import urdf
from kornia.geometry.liegroup import Se3, So3
from kornia.geometry.linalg import inverse_transformation
from kornia.geometry.quaternion import Quaternion
from peers import NAMES
from timing import describe, duration, fastest, race, row, step, table
from torch.nn.functional import mse_loss

import torchrga as rga
from torchrga import Motor


def operations(size):
    """For each operation, each candidate's function and its inputs, in the candidate's own form."""
    a, b = Motor.random(2, size)
    twist, m, n = a.log(), a.as_matrix(), b.as_matrix()
    (p, s), (q, t) = (x.as_quaternion(order="xyzw") for x in (a, b))
    ps, qt, swapped = torch.cat([s, p], -1), torch.cat([t, q], -1), twist.roll(3, -1)
    pw, qw = p.roll(1, -1), q.roll(1, -1)

    def se3(q, t):
        return Se3(So3(Quaternion(q)), t)

    def parts(x):
        if isinstance(x, Se3):
            return x.r.q.data, x.t if isinstance(x.t, torch.Tensor) else x.t.data
        return x.linear, x.translation

    def kornia_between(p, s, q, t, share):
        start = se3(p, s)
        return parts(start * Se3.exp(share[:, None] * (start.inverse() * se3(q, t)).log()))

    def pypose_between(a, b, share):
        twist = (se(a).Inv() @ se(b)).Log().tensor()
        return (se(a) @ pypose.se3(share[:, None] * twist).Exp()).tensor()

    quat, se, share = roma.RigidUnitQuat, pypose.SE3, torch.rand(size)
    return {
        "`a @ b`": {
            "ours": (lambda a, b: (Motor(a) @ Motor(b)).tensor, a.tensor, b.tensor),
            "RoMa": (lambda p, s, q, t: parts(quat(p, s) @ quat(q, t)), p, s, q, t),
            "RoMa, matrices": (
                lambda p, s, q, t: parts(roma.Rigid(p, s) @ roma.Rigid(q, t)),
                *(m[:, :3, :3], s, n[:, :3, :3], t),
            ),
            "Kornia": (lambda p, s, q, t: parts(se3(p, s) * se3(q, t)), pw, s, qw, t),
            "PyPose": (lambda a, b: (se(a) @ se(b)).tensor(), ps, qt),
        },
        "`inverse`": {
            "ours": (lambda a: Motor(a).inverse().tensor, a.tensor),
            "RoMa": (lambda p, s: parts(quat(p, s).inverse()), p, s),
            "RoMa, matrices": (lambda r, s: parts(roma.Rigid(r, s).inverse()), m[:, :3, :3], s),
            "Kornia": (lambda p, s: parts(se3(p, s).inverse()), pw, s),
            "Kornia, matrices": (inverse_transformation, m),
            "PyPose": (lambda a: se(a).Inv().tensor(), ps),
        },
        "`exp`": {
            "ours": (lambda x: Motor.exp(x).tensor, twist),
            "Kornia": (lambda x: parts(Se3.exp(x)), swapped),
            "PyPose": (lambda x: pypose.se3(x).Exp().tensor(), swapped),
        },
        "`log`": {
            "ours": (lambda a: Motor(a).log(), a.tensor),
            "Kornia": (lambda p, s: se3(p, s).log(), pw, s),
            "PyPose": (lambda a: se(a).Log().tensor(), ps),
        },
        "`interpolate`": {
            "ours": (
                lambda a, b, share: Motor(a).interpolate(Motor(b), share).tensor,
                *(a.tensor, b.tensor, share),
            ),
            "Kornia": (kornia_between, pw, s, qw, t, share),
            "PyPose": (pypose_between, ps, qt, share),
        },
        "`as_matrix`": {
            "ours": (lambda a: Motor(a).as_matrix(), a.tensor),
            "RoMa": (lambda p, s: quat(p, s).to_homogeneous(), p, s),
            "Kornia": (lambda p, s: se3(p, s).matrix(), pw, s),
            "PyPose": (lambda a: se(a).matrix(), ps),
        },
        "`from_matrix`": {
            "ours": (lambda m: Motor.from_matrix(m, check=False).tensor, m),
            "checked": (lambda m: Motor.from_matrix(m).tensor, m),
            "RoMa": (lambda m: parts(quat.from_homogeneous(m)), m),
            "Kornia": (
                lambda m: (conversions.rotation_matrix_to_quaternion(m[:, :3, :3]), m[:, :3, 3]),
                m,
            ),
            "PyPose": (lambda m: pypose.mat2SE3(m, check=False).tensor(), m),
        },
    }


def from_leaves(function, *inputs):
    leaves = [x.detach().contiguous().requires_grad_() for x in inputs]
    return step(lambda: function(*leaves), leaves)


def motors():
    columns = "operation", "batch", "torchrga", *NAMES, "gain"
    table("Motors in float32, forward and backward", *columns)
    for size, label in {100: "10²", 100_000: "10⁵"}.items():
        for name, candidates in operations(size).items():
            times = race({who: from_leaves(*case) for who, case in candidates.items()}, 0.4)
            peers = [duration(fastest(times, who)) if who in times else "–" for who in NAMES]
            for ours, suffix in {"ours": "", "checked": ", checked"}.items():
                if ours in times:
                    gain = f"{fastest(times, NAMES) / times[ours]:.2f}"
                    row(name + suffix, label, duration(times[ours]), *peers, gain)


def pose_step():
    title = "From 16 features to the loss of a pose, and back"
    table(title, "batch", "`MotorHead`, `pose_loss`", "RoMa", "the linear layer alone", "gain")
    head = rga.nn.MotorHead(16)
    for size, label in {100: "10²", 100_000: "10⁵"}.items():
        features, truth = torch.randn(size, 16), Motor.random(size)
        matrix = truth.as_matrix()
        turn, shift = matrix[:, :3, :3].contiguous(), matrix[:, :3, 3].contiguous()

        def by_roma(features=features, turn=turn, shift=shift):
            columns, moved = head.linear(features).split((6, 3), -1)
            rotation = roma.special_gramschmidt(columns.unflatten(-1, (3, 2)))
            squares = mse_loss(rotation, turn, reduction="sum")
            return (squares + mse_loss(moved, shift, reduction="sum")) / len(features)

        steps = {
            "ours": lambda x=features, truth=truth: rga.losses.pose_loss(head(x), truth),
            "RoMa": by_roma,
            "linear": lambda x=features: head.linear(x),
        }
        times = race({who: step(f, [*head.parameters()]) for who, f in steps.items()}, 1)
        row(label, *map(duration, times.values()), f"{times['RoMa'] / times['ours']:.1f}")


def chain():
    table(
        "Six joints, forward and backward",
        "batch",
        "`nn.Chain`",
        "pytorch-kinematics",
        "gain",
        "gain of the formulas",
    )
    offsets, directions = torch.randn(6, 3), torch.nn.functional.normalize(torch.randn(6, 3))
    peer = pytorch_kinematics.build_serial_chain_from_urdf(urdf(offsets, directions), "6")
    arm = rga.nn.Chain(rga.Line.from_point_direction(offsets.cumsum(0), directions))
    tip = offsets.sum(0)
    routes = {
        "ours": lambda q: arm(q)[:, -1].apply(tip),
        "formulas": rga.kernel.disabled()(lambda q: arm(q)[:, -1].apply(tip)),
        "peer": lambda q: peer.forward_kinematics(q).get_matrix()[:, :3, 3],
        "peer, tensors": lambda q: peer.forward_kinematics_tensor(q)[-1, :, :3, 3],
    }
    for size in (1, 1000):
        q = torch.randn(size, 6)
        for route in routes.values():
            torch.testing.assert_close(route(q), routes["ours"](q), atol=1e-4, rtol=0)
        times = race({name: from_leaves(route, q) for name, route in routes.items()}, 1)
        best = fastest(times, "peer")
        gains = [f"{best / times[name]:.2f}" for name in ("ours", "formulas")]
        row(size, duration(times["ours"]), duration(best), *gains)


def importing():
    code = "import time, torch; t = time.time(); import torchrga; print(time.time() - t)"
    with tempfile.TemporaryDirectory() as cache:  # bytecode is kept, as an install keeps it
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
        command = [sys.executable, "-c", code]
        runs = [float(subprocess.check_output(command, env=env)) for _ in range(7)]
    print(f"\n`import torchrga`, after torch: {duration(statistics.median(runs))}")


if __name__ == "__main__":
    torch.manual_seed(0)
    describe("roma", "kornia", "pypose", "pytorch_kinematics")
    motors()
    pose_step()
    chain()
    importing()
