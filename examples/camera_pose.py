"""Find a camera's pose from points and lines, a third of them mismatched."""

import argparse
import math

import matplotlib.pyplot as plt
import torch
from matplotlib.collections import LineCollection

import torchrga as rga

INTRINSICS = torch.tensor([[700.0, 0, 320], [0, 700, 240], [0, 0, 1]])


def make_house():
    """Points ``(N, 3)`` on the walls of a house, and its edges ``(M, 2, 3)``. y points down."""
    gable = torch.tensor([[-2.0, 2, -3], [2, 2, -3], [2, -0.5, -3], [0, -2, -3], [-2, -0.5, -3]])
    ends = torch.stack([gable, gable * torch.tensor([1, 1, -1])], 1)
    outlines = torch.stack([ends, ends.roll(1, 0)], 2).flatten(0, 1)
    edges = torch.cat([ends, outlines])
    a, b = ends[torch.arange(30) % 5], ends[(torch.arange(30) + 1) % 5]
    front, back = a.lerp(b, torch.rand(30, 1, 1)).unbind(1)
    return front.lerp(back, torch.rand(30, 1)), edges


def project(camera, xyz):
    image = camera.apply(xyz) @ INTRINSICS.mT
    return image[..., :2] / image[..., 2:]


def mismatch(seen):
    """Give a third of the elements the image of another."""
    wrong = torch.randperm(len(seen))[: len(seen) // 3]
    return seen.index_put((wrong,), seen[wrong.roll(1)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--picture", default="camera_pose.png")
    args = parser.parse_args()
    torch.manual_seed(args.seed)

    xyz, edges = make_house()
    truth = rga.Motor.translation([0, -0.3, 12]) @ rga.Motor.exp([0.25, 0.7, 0.1, 0, 0, 0])
    # A line detector finds only a part of each edge.
    parts = edges.lerp(edges.flip(1), 0.3 * torch.rand(len(edges), 2, 1))
    pixels, segments = (project(truth, x) for x in (xyz, parts))
    pixels, segments = (mismatch(x + 0.7 * torch.randn_like(x)) for x in (pixels, segments))

    fit = rga.fit_camera(INTRINSICS, points=(xyz, pixels), lines=(edges, segments), robust=True)
    angle, gap = rga.losses.pose_error(fit.motor, truth)
    print(fit)
    print(f"error: {math.degrees(angle):.3f} degrees, {gap:.4f} m")

    _, ax = plt.subplots(figsize=(8, 6), layout="constrained")
    ax.add_collection(
        LineCollection(project(fit.motor, edges), color="silver", label="fitted house")
    )
    good_points, good_lines = fit.inliers.split([len(xyz), len(edges)])
    for keep, color, label in [(True, "tab:green", "inliers"), (False, "tab:red", "mismatches")]:
        ax.plot(*pixels[good_points == keep].T, "o", color=color, markersize=4, label=label)
        ax.add_collection(LineCollection(segments[good_lines == keep], color=color, linewidth=2.5))
    strays = torch.stack([pixels, project(fit.motor, xyz)], 1)[~good_points]
    ax.add_collection(
        LineCollection(strays.tolist(), color="tab:red", linewidth=0.6, linestyle=":")
    )
    ax.set(xlim=(0, 640), ylim=(480, 0), aspect="equal", xlabel="x (pixels)", ylabel="y (pixels)")
    ax.legend()
    plt.savefig(args.picture)
    print("saved", args.picture)


if __name__ == "__main__":
    main()
