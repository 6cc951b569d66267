"""Learn a hinge by gradient descent: its axis, its angle in every frame, and the moving shape."""

import argparse
import math
import sys

import matplotlib.pyplot as plt
import numpy as np
import torch
from tqdm import trange

import torchrga as rga


def make_door():
    """Six markers on a door that swings to and fro, in millimetres, and the true axis."""
    axis = rga.Line.from_point_direction([1200, -400, 900], [0.1, 0.2, 1], dtype=torch.float64)
    markers = torch.tensor([1450, -400, 700]) + torch.tensor([500, 30, 600]) * torch.rand(6, 3)
    angle = 0.8 * (1 - torch.linspace(0, 4, 80).cos())
    tracks = rga.rotate(markers, axis, angle[:, None])
    return tracks + 2 * torch.randn_like(tracks), axis


def load(path):
    try:
        tracks = np.load(path)
    except OSError as error:
        sys.exit(f"{path}: {error.strerror}")
    except Exception:  # NumPy has many errors for a file that is not its own
        tracks = None
    if not isinstance(tracks, np.ndarray) or tracks.dtype.kind not in "fiu":
        sys.exit(f"{path}: not a .npy file of real numbers")
    if tracks.ndim != 3 or tracks.shape[2] != 3:
        sys.exit(f"{path}: tracks must have shape (frames, markers, 3), but have {tracks.shape}")
    if np.isinf(tracks).any():
        sys.exit(f"{path}: some numbers are infinite; mark gaps with NaN")
    if np.isfinite(tracks).all(-1).sum(0).max(initial=0) < 2:
        sys.exit(f"{path}: no marker is seen in two frames")
    return torch.from_numpy(tracks.astype(np.float64))


def learn(tracks, steps=600, quiet=False, compiled=False):
    """The layer, and the rms distance before each step and after the last."""
    seen = tracks.isfinite().all(-1, keepdim=True)
    layer = rga.nn.Joint.for_data(tracks, travel=torch.zeros(len(tracks), 1))
    target = torch.where(seen, tracks, layer.center)
    # The shape starts as the fullest frame and, like the axis, is learned in units of the scale.
    start = target[seen.sum((1, 2)).argmax()]
    change = torch.zeros_like(start, requires_grad=True)
    history = []

    def mean_square():
        residual = (layer(start + layer.scale * change) - target) * seen
        return residual.square().sum() / seen.sum()

    if compiled:
        mean_square = torch.compile(mean_square, fullgraph=True)

    def loss():
        square = mean_square()
        history.append(square.item() ** 0.5)
        return square / layer.scale**2

    optimiser = torch.optim.Adam([*layer.parameters(), change], lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in trange(steps, desc="Adam", disable=quiet):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
        schedule.step()
    loss()
    return layer, history


def show(name, axis, near):
    d, p = (
        ", ".join(f"{x:.6g}" for x in v.tolist()) for v in (axis.direction, rga.project(near, axis))
    )
    print(f"{name:8}axis: direction ({d}) through ({p})")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tracks", nargs="?", help=".npy of (frames, markers, 3), NaN for gaps")
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--picture", default="learn_hinge.png")
    parser.add_argument("--compile", action="store_true", help="compile the loss and its gradient")
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    tracks, truth = (load(args.tracks), None) if args.tracks else make_door()

    layer, history = learn(tracks, args.steps, compiled=args.compile)
    axis = layer.axis.detach()
    if truth is not None:
        axis = rga.Line(axis.tensor * (axis.direction @ truth.direction).sign())  # the same line
        show("true", truth, layer.center)
    show("learned", axis, layer.center)
    print(f"rms: {history[-1]:.6g}")
    if truth is not None:
        angle, gap = rga.losses.axis_error(axis, truth, at=layer.center)
        print(f"error: {math.degrees(angle):.3f} degrees, {gap:.2f} mm")
    print("ran on the", "kernel" if rga.kernel.available() else "formulas, without the kernel")

    figure = plt.figure(figsize=(10, 4.2), layout="constrained")
    space, loss = figure.add_subplot(121, projection="3d"), figure.add_subplot(122)
    rga.plot.draw(tracks, ax=space, label="tracks")
    rga.plot.draw(rga.project(layer.center, axis), ax=space, color="black")
    rga.plot.draw(axis, ax=space, color="black", linewidth=3, label="learned axis")
    if truth is not None:
        rga.plot.draw(truth, ax=space, color="orange", linestyle="--", label="true axis")
    space.legend(loc="upper left")
    loss.set(xlabel="step of Adam", ylabel="rms distance", yscale="log")
    loss.plot(history)
    figure.savefig(args.picture)
    print("saved", args.picture)


if __name__ == "__main__":
    main()
