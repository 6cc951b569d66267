"""Calibrate a robot's joint axes from measured tool positions, then solve inverse kinematics."""

import argparse
import sys

import matplotlib.pyplot as plt
import numpy as np
import torch
from tqdm import trange

import torchrga as rga

KEYS = ["q", "position", "axis_point", "axis_direction", "tip"]


def make_robot():
    """Readings of a six-joint arm whose real axes are a little off its drawing, in millimetres."""
    on_axes = [
        [0, 0, 0],
        [0, 0, 150],
        [600, 0, 150],
        [1150, 0, 150],
        [1150, 160, 150],
        [1150, 160, 30],
    ]
    along = [[0, 0, 1], [0, 1, 0], [0, 1, 0], [0, 1, 0], [0, 0, -1], [0, 1, 0]]
    points, directions, tip = (torch.tensor(x).double() for x in (on_axes, along, [1190, 330, 60]))
    real = rga.Line.from_point_direction(
        points + torch.randn(6, 3), directions + 1e-3 * torch.randn(6, 3)
    )
    q = 3 * torch.rand(1000, 6).double() - 1.5
    position = rga.nn.Chain(real, learn_axes=False)(q)[:, -1].apply(tip + torch.randn(3))
    return q, position + 0.05 * torch.randn(1000, 3), points, directions, tip


def load(path):
    try:
        with np.load(path) as file:
            arrays = [torch.from_numpy(file[key].astype(np.float64)) for key in KEYS]
    except OSError as error:
        sys.exit(f"{path}: {error.strerror}")
    except Exception:  # NumPy has many errors for a file that is not its own
        sys.exit(f"{path}: not a .npz file with the arrays {', '.join(KEYS)}")
    rows, joints = arrays[0].shape if arrays[0].dim() == 2 else (0, 0)
    shapes = [(rows, joints), (rows, 3), (joints, 3), (joints, 3), (3,)]
    if (
        rows < 2
        or [x.shape for x in arrays] != shapes
        or not all(x.isfinite().all() for x in arrays)
    ):
        wanted = "(N, J), (N, 3), (J, 3), (J, 3), (3,)"
        sys.exit(f"{path}: {', '.join(KEYS)} must be finite, of shapes {wanted}")
    return arrays


def minimise(parameters, residuals, rounds, name):
    optimiser = torch.optim.LBFGS(
        parameters, line_search_fn="strong_wolfe", tolerance_grad=1e-12, tolerance_change=1e-14
    )

    def closure():
        optimiser.zero_grad()
        loss = residuals().square().sum(-1).mean()
        loss.backward()
        return loss

    for _ in trange(rounds, desc=name):
        optimiser.step(closure)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("readings", nargs="?", help=f".npz with {', '.join(KEYS)}, in mm")
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--picture", default="calibrate_robot.png")
    args = parser.parse_args()
    torch.manual_seed(0)
    q, position, points, directions, tip = load(args.readings) if args.readings else make_robot()

    arm = rga.nn.Chain(rga.Line.from_point_direction(points, directions))
    shift = torch.zeros_like(tip, requires_grad=True)

    def tool(q):
        return arm(q)[..., -1].apply(tip + arm.scale * shift)

    used = torch.arange(len(q)) % 5 == 0
    before = (tool(q) - position)[~used].norm(dim=-1).detach()
    minimise([arm.lines, shift], lambda: tool(q[used]) - position[used], args.rounds, "calibration")
    after = (tool(q) - position)[~used].norm(dim=-1).detach()
    rms = [x.square().mean().sqrt() for x in (before, after)]
    print(f"error: {rms[1]:.3f} mm on unseen rows (rms), from {rms[0]:.3f} mm")

    # Inverse kinematics is the same descent, on the joints' angles.
    arm.requires_grad_(False)
    targets, angles = position[~used][:20], q.mean(0).repeat(len(position[~used][:20]), 1)
    minimise([angles.requires_grad_()], lambda: tool(angles) - targets, args.rounds, "reaching")
    print(f"inverse kinematics: {(tool(angles) - targets).norm(dim=-1).max():.2g} mm at worst")

    figure = plt.figure(figsize=(10, 4.2), layout="constrained")
    space, spread = figure.add_subplot(121, projection="3d"), figure.add_subplot(122)
    links = arm(angles[0])
    skeleton = torch.cat([links.apply(points), tool(angles[:1])])
    rga.plot.draw(torch.cat([position[used], skeleton]), ax=space, color="silver", label="readings")
    rga.plot.draw(skeleton, ax=space, linestyle="-", linewidth=3, markersize=12, label="the arm")
    rga.plot.draw(targets[0], ax=space, marker="*", markersize=14, label="its target")
    space.legend(loc="upper left")
    spread.hist(
        [before.numpy(), after.numpy()], 60, histtype="step", label=["as drawn", "calibrated"]
    )
    spread.set(xlabel="error (mm)", ylabel="unseen rows")
    spread.legend()
    figure.savefig(args.picture)
    print("saved", args.picture)


if __name__ == "__main__":
    main()
