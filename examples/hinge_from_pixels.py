"""Learn a hinge from the 2D tracks of one fixed camera: its axis, its angles and each depth.

One camera leaves the scale free: a hinge twice as far away and twice as large gives the same
pixels. So positions are in the camera's frame, in units of the tracks' typical depth.
"""

import argparse
import math
import sys
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from tqdm import trange

import torchrga as rga

F64 = torch.float64


class Camera(NamedTuple):
    """A pinhole camera in pixels, with x to the right, y down and z forward, as in OpenCV."""

    focal: torch.Tensor
    principal: torch.Tensor

    def project(self, points):
        return points[..., :2] / points[..., 2:] * self.focal + self.principal

    def rays(self, pixels):
        """The points at depth 1 that the pixels show."""
        return torch.nn.functional.pad((pixels - self.principal) / self.focal, (0, 1), value=1.0)


def make_scene(scene, camera, frames=40, count=100):
    """Tracks with gaps and half a pixel of noise, and the true axis. The object is 2 m away."""
    frame = torch.arange(frames, dtype=F64)[:, None]
    box = torch.rand(count, 3, dtype=F64) - 0.5
    if scene == "turntable":  # most of a turn, in which each point is tracked for a while
        points, angles = 0.6 * box, 5.5 * frame / frames
        seen = (frame - frames * torch.rand(count)).abs() <= 2 + 4 * torch.rand(count)
    else:  # a flat door, which opens and then closes a little
        points = box * torch.tensor([0.7, 1.0, 0]) + torch.tensor([0.45, 0, 0])
        angles, seen = 0.9 * (2.2 * frame / frames).sin(), torch.rand(frames, count) > 0.1
    axis = rga.Line.from_point_direction([0, 0, 0], [0, 1, 0], dtype=F64)
    tilt = torch.tensor([0.35, 0, 0]) + 0.3 * (torch.rand(3, dtype=F64) - 0.5)
    place = rga.Motor.from_rotvec(tilt, [-0.3 * (scene == "door"), 0, 2])
    pixels = camera.project(place.apply(rga.rotate(points, axis, angles)))
    pixels = pixels + 0.5 * torch.randn_like(pixels)
    return torch.where(seen[..., None], pixels, torch.nan), place.apply(axis)


def load(path):
    try:
        tracks = np.load(path)
    except OSError as error:
        sys.exit(f"{path}: {error.strerror}")
    except Exception:  # NumPy has many errors for a file that is not its own
        tracks = None
    if not isinstance(tracks, np.ndarray) or tracks.dtype.kind not in "fiu":
        sys.exit(f"{path}: not a .npy file of real numbers")
    if tracks.ndim != 3 or tracks.shape[2] != 2:
        sys.exit(f"{path}: tracks must have shape (frames, tracks, 2), but have {tracks.shape}")
    if np.isinf(tracks).any():
        sys.exit(f"{path}: some numbers are infinite; mark gaps with NaN")
    if (np.isfinite(tracks).all(-1).sum(0) >= 2).sum() < 3:
        sys.exit(f"{path}: fewer than three tracks are seen in two frames")
    return torch.from_numpy(tracks.astype(np.float64))


class Model(torch.nn.Module):
    """For each start: a joint, its travel in every frame, and the depth of every track."""

    def __init__(self, tracks, camera, starts):
        super().__init__()
        seen = tracks.isfinite().all(-1)
        self.frame, self.track = seen.nonzero(as_tuple=True)
        self.pixels, self.camera = tracks[seen], camera
        # A track is placed by its depth along the ray of its middle observation.
        self.anchor = (2 * seen.cumsum(0) >= seen.sum(0)).int().argmax(0)
        self.rays = camera.rays(tracks[self.anchor, torch.arange(tracks.shape[1])])
        self.log_depth = torch.nn.Parameter(torch.zeros(starts, tracks.shape[1], dtype=F64))
        travel = torch.zeros(starts, len(tracks), dtype=F64)
        self.joint = rga.nn.Joint.for_data(self.rays, travel=travel, shape=(starts, 1))
        # Short tracks tie only nearby frames together, so a long motion would build up slowly,
        # frame by frame. A steady speed moves all frames at once. Its unit is a track's lifetime.
        self.speed = torch.nn.Parameter(torch.zeros(starts, 1, dtype=F64))
        self.time = torch.arange(len(tracks), dtype=F64) / seen.sum(0).double().mean()

    def travel(self):
        """The joint's travel ``(starts, frames)``."""
        return self.joint.travel + self.speed * self.time

    def points(self):
        """Each track's point ``(starts, tracks, 3)`` in its anchor frame."""
        # The mean log-depth is held at 0, which fixes the free scale.
        return self.rays * (self.log_depth - self.log_depth.mean(1, True)).exp()[..., None]

    def forward(self):
        """The reprojection errors ``(starts, observations, 2)``, in pixels."""
        travel = self.travel()
        since_anchor = travel[:, self.frame] - travel[:, self.anchor[self.track]]
        moved = self.joint(self.points()[:, self.track], since_anchor)
        return self.camera.project(moved) - self.pixels


def learn(tracks, camera, starts=24, steps=600, quiet=False):
    """The model, and the index of its best start."""

    def losses():  # quadratic within a pixel and linear beyond, so a wrong track weighs little
        return (1 + model().square().sum(-1)).sqrt().mean(1)

    model = Model(tracks[:, tracks.isfinite().all(-1).sum(0) >= 2], camera, starts)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in trange(steps, desc="Adam", disable=quiet):
        optimiser.zero_grad()
        losses().sum().backward()
        optimiser.step()
        schedule.step()
    model.requires_grad_(False)
    # With the steady speed folded into the travel, the joint's angles are the whole motion.
    model.joint.travel.copy_(model.travel())
    model.speed.zero_()
    return model, losses().nan_to_num(math.inf).argmin()


def draw_axis(ax, camera, axis, points, **style):
    """Draw the part of the axis beside the points, as far as it is in front of the camera."""
    middle = points.median(0).values
    reach = 2 * (points - middle).norm(dim=1).median() * torch.linspace(-1, 1, 50)[:, None]
    along = rga.project(middle, axis) + reach * axis.direction
    ax.plot(*camera.project(along[along[:, 2] > 0.1 * middle[2]]).T, **style)


def parse():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tracks", nargs="?", help=".npy of (frames, tracks, 2), NaN for gaps")
    parser.add_argument(
        "--intrinsics", nargs=4, type=float, metavar=("FX", "FY", "CX", "CY"), help="in pixels"
    )
    parser.add_argument("--scene", choices=["turntable", "door"], default="turntable")
    parser.add_argument("--starts", type=int, default=24)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--picture", default="hinge_from_pixels.png")
    args = parser.parse_args()
    if args.tracks and not args.intrinsics:
        parser.error("your own tracks need the camera's --intrinsics FX FY CX CY")
    args.intrinsics = args.intrinsics or [700, 700, 320, 240]
    if not all(map(math.isfinite, args.intrinsics)) or min(args.intrinsics[:2]) <= 0:
        parser.error("--intrinsics must be finite, with positive focal lengths")
    if min(args.starts, args.steps) < 1:
        parser.error("--starts and --steps must be 1 or more")
    return args


def main():
    args = parse()
    torch.manual_seed(args.seed)
    camera = Camera(*torch.tensor(args.intrinsics, dtype=F64).chunk(2))
    tracks, truth = (load(args.tracks), None) if args.tracks else make_scene(args.scene, camera)

    model, best = learn(tracks, camera, args.starts, args.steps)
    axis, points = model.joint.axis[best, 0], model.points()[best]
    direction, through = (
        ", ".join(f"{x:.4f}" for x in v.tolist())
        for v in (axis.direction, rga.project(points.mean(0), axis))
    )
    angles = model.joint.angle[best, model.frame]
    turn = angles.max() - angles.min()
    print(f"learned axis: direction ({direction}) through ({through})")
    print("One camera leaves the scale free: the unit is the tracks' typical depth.")
    print(f"turn: {math.degrees(turn):.1f} degrees")
    print(f"median reprojection: {model()[best].norm(dim=-1).median():.2f} pixels")
    if truth is not None:
        angle, _ = rga.losses.axis_error(axis, truth, at=0)
        print(f"error: {math.degrees(angle):.3f} degrees")

    figure, ax = plt.subplots(figsize=(7, 5.5), layout="constrained")
    ax.plot(tracks[..., 0], tracks[..., 1], color="tab:blue", linewidth=0.7)
    draw_axis(ax, camera, axis, points, color="black", linewidth=3, label="learned axis")
    if truth is not None:
        draw_axis(ax, camera, truth, 2 * points, color="orange", linestyle="--", label="true axis")
    ax.set(xlabel="x in pixels", ylabel="y in pixels", aspect="equal")
    ax.invert_yaxis()
    ax.legend()
    figure.savefig(args.picture)
    print("saved", args.picture)


if __name__ == "__main__":
    main()
