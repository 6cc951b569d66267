"""Find a hinge or a slide from two scans with no correspondences: yours, or of a cabinet."""

import argparse
import math
import sys
from pathlib import Path

import numpy as np
import plyfile
import torch
import trimesh

import torchrga as rga

MESH_POINTS = 50_000


def box(low, high, density=1000):
    """Random points on the faces of a box, so many to the square metre."""
    low, size = torch.tensor(low), torch.tensor(high) - torch.tensor(low)
    areas = size.prod() / size
    points = torch.rand(int(2 * density * areas.sum()), 3)
    face = torch.multinomial(areas, len(points), replacement=True)[:, None]
    return low + size * points.scatter(1, face, points.gather(1, face).round())


def make_scans():
    """Two independent scans of a random cabinet in a random pose, and the true axis."""
    width, depth, height = (0.5 + 0.5 * torch.rand(3)).tolist()
    hinge, pose = rga.Line.from_point_direction([0, 0, 0], [0, 0, -1]), rga.Motor.random()

    def scan(degrees):
        body = box([0, 0.02, 0], [width, depth, height])
        body = body[body[:, 1] > 0.021]  # the front is open
        door = box([0, 0, 0], [width, 0.02, height])
        handle = box([0.8 * width, -0.08, 0.5 * height], [0.9 * width, 0, 0.85 * height])
        points = torch.cat(
            [body, rga.rotate(torch.cat([door, handle]), hinge, degrees, degrees=True)]
        )
        return pose.apply(points + 0.003 * torch.randn_like(points))[torch.randperm(len(points))]

    return scan(0), scan(30 + 90 * torch.rand(())), pose.apply(hinge)


def read_ply(path):
    """The vertices, and the faces as fans of triangles."""
    ply = plyfile.PlyData.read(path)
    vertices = np.stack([ply["vertex"][name] for name in "xyz"], -1)
    lists = [x.name for x in ply["face"].properties] if "face" in ply else []
    faces = [face for name in lists if name.startswith("vertex_ind") for face in ply["face"][name]]
    return vertices, np.array([x[[0, i - 1, i]] for x in faces for i in range(2, len(x))])


def sample(corners):
    """Uniform points on triangles ``(F, 3, 3)``. Those with a missing corner are left out."""
    corners = corners[np.isfinite(corners).all((1, 2))]
    mesh = trimesh.Trimesh(**trimesh.triangles.to_kwargs(corners), process=False)
    return np.asarray(trimesh.sample.sample_surface(mesh, MESH_POINTS, seed=0)[0])


def load(path):
    """The points of a .npy or .ply file. A mesh is sampled, since its vertices may be few."""
    suffix = path.suffix.lower()
    if suffix not in (".npy", ".ply"):
        sys.exit(f"{path}: not a .npy or .ply file")
    try:
        if suffix == ".npy":
            points = np.load(path)
        else:
            vertices, triangles = read_ply(path)
            points = sample(vertices[triangles]) if len(triangles) else vertices
    except OSError as error:
        sys.exit(f"{path}: {error.strerror}")
    except Exception as error:  # the readers raise many kinds of error for a damaged file
        reason = " ".join(str(error).split()) or type(error).__name__
        sys.exit(f"{path}: cannot be read as a {suffix} file: {reason}")
    if not isinstance(points, np.ndarray) or points.dtype.kind not in "fiu":
        sys.exit(f"{path}: cannot be read as a {suffix} file of points")
    if points.ndim not in (2, 3) or points.shape[-1] != 3:
        sys.exit(f"{path}: must have shape (N, 3) or (height, width, 3), but has {points.shape}")
    return np.array(points, dtype=np.float64).reshape(-1, 3)


def from_files(paths):
    before, after = map(load, paths)
    try:
        fit = rga.fit_joint_from_scans(before, after, progress=True)
    except ValueError as error:
        sys.exit(f"{paths[str(error).startswith('after')]}: {error}")
    print(fit)
    return before, fit


def from_cabinets(count):
    found = 0
    for _ in range(count):
        closed, opened, truth = make_scans()
        fit = rga.fit_joint_from_scans(closed, opened, progress=True)
        size = 2 * (closed - closed.mean(0)).norm(dim=-1).max()  # about the diagonal
        angle, gap = rga.losses.axis_error(fit.axis, truth, at=fit.center)
        print(f"error: {math.degrees(angle):.2f} degrees, {100 * gap / size:.2f}% of the size")
        found += bool(angle < math.radians(2) and gap < 0.02 * size)
    print(f"within 2 degrees and 2% of the size: {found} of {count}")
    print(fit)
    return closed, fit


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", nargs="*", type=Path, help="two .ply or .npy files, in one frame")
    parser.add_argument("--cabinets", type=int, default=1, help="how many to try, without files")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--picture", default="joint_from_scans.png")
    args = parser.parse_args()
    if len(args.scans) not in (0, 2) or args.cabinets < 1:
        parser.error("give two scans, or no scan and at least one cabinet")
    torch.manual_seed(args.seed)

    before, fit = from_files(args.scans) if args.scans else from_cabinets(args.cabinets)
    rga.plot.draw_joint_fit(before, fit).savefig(args.picture, dpi=130)
    print("saved", args.picture)


if __name__ == "__main__":
    main()
