"""Checks the Triton kernels against the formulas, and counts and times a step by each route.

Without a GPU, `TORCHRGA_KERNEL=triton TRITON_INTERPRET=1` checks and counts them on the CPU.
"""

import sys
import warnings
from unittest import mock

import torch
from timing import describe, duration, race, row, step, table
from torch.utils._python_dispatch import TorchDispatchMode

import torchrga as rga
from torchrga import Motor, _torch_internals, nn
from torchrga.kernel import route, triton_launch


def cases(size, device):
    """For each name, a function and the tensors that it is differentiated by."""
    with torch.device(device):
        a, b = Motor.random(2, size).tensor
        matrix, twist = Motor(a).as_matrix(), Motor(b).log()
        x, t, q = torch.randn(size, 3), torch.rand(size), torch.randn(size, 8)
        turn, joint, head = nn.Rotation(angle=0.5), nn.Joint(travel=0.5), nn.MotorHead(3)
        chain = nn.Chain(rga.Line(torch.randn(8, 6)))
    a, b, matrix, twist, x, t, q = (
        y.clone().requires_grad_() for y in (a, b, matrix, twist, x, t, q)
    )
    truth = Motor(b.detach())
    return {
        "`nn.Rotation`": (lambda: turn(x), [*turn.parameters(), x]),
        "`nn.Joint`": (lambda: joint(x), [*joint.parameters(), x]),
        "`exp`": (lambda: Motor.exp(twist).tensor, [twist]),
        "`log`": (lambda: Motor(a).log(), [a]),
        "`interpolate`": (lambda: Motor(a).interpolate(Motor(b), t).tensor, [a, b, t]),
        "`from_matrix`": (lambda: Motor.from_matrix(matrix, check=False).tensor, [matrix]),
        "`MotorHead`, `pose_loss`": (
            lambda: rga.losses.pose_loss(head(x), truth),
            [*head.parameters()],
        ),
        "`nn.Chain` of 8": (lambda: chain(q).tensor, [q, chain.lines]),
    }


class Counter(TorchDispatchMode):
    """Counts the calls of torch that would launch a kernel on a GPU, and Triton's launches."""

    def __init__(self):
        super().__init__()
        self.torch = self.triton = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.torch += not (func.is_view or "empty" in func.__name__ or "view" in func.__name__)
        return func(*args, **(kwargs or {}))


def launches(function):
    counter, launch = Counter(), triton_launch._launch

    def counted(*arguments):
        before = counter.torch
        result = launch(*arguments)
        counter.torch, counter.triton = before, counter.triton + 1  # the interpreter calls torch
        return result

    function()
    with (
        mock.patch.object(triton_launch, "_launch", counted),
        # The counter is a dispatch mode, which would otherwise change the route that it counts.
        mock.patch.object(route, "dispatch_modes", lambda: 0),
        mock.patch.object(_torch_internals, "dispatch_modes", lambda: 0),
        counter,
    ):
        function()
    return counter


def error(function, leaves):
    def results():
        y = function()
        return y, *torch.autograd.grad(y.sin().sum(), leaves)

    pairs = zip(results(), rga.kernel.disabled()(results)())
    return max(((a - b).abs().max() / (1 + b.abs().max())).item() for a, b in pairs)


def main():
    on_gpu = torch.cuda.is_available()
    if not on_gpu and route.SETTING != "triton":
        sys.exit(f"There is no CUDA device. {__doc__.splitlines()[-1]}")
    warnings.filterwarnings("error", ".*Triton")
    describe("triton")
    device, size = ("cuda", 10_000) if on_gpu else ("cpu", 100)
    columns = "step", "error", "formulas' launches", "Triton's launches", "torch's beside them"
    where = torch.cuda.get_device_name() if on_gpu else "Triton's interpreter"
    table(f"{size} elements on {where}", *columns, *["formulas", "Triton"] * on_gpu)
    worst = 0
    for name, (function, leaves) in cases(size, device).items():
        steps = {"Triton": step(function, leaves)}
        steps = {"formulas": rga.kernel.disabled()(steps["Triton"])} | steps
        before, after = map(launches, steps.values())
        times = map(duration, race(steps, 0.5, device).values()) if on_gpu else []
        off = error(function, leaves)
        worst = max(worst, off if after.triton else float("inf"))
        row(name, f"{off:.0e}", before.torch, after.triton, after.torch, *times)
    if not worst < 1e-4:
        sys.exit("A kernel differs from its formula, or did not run. Set TORCHRGA_KERNEL=cpu.")


if __name__ == "__main__":
    torch.manual_seed(0)
    main()
