"""The fits: their time beside the peers, their answers on real data, and how they grow."""

import functools
import itertools
import json
import os
import runpy
from pathlib import Path

import cv2
import numpy as np
import poselib
import roma
import torch
from generators import problems, recordings
from timing import describe, duration, peak_memory, race, row, step, table

import torchrga as rga
from torchrga import Motor

problems.INTRINSICS[0, 1] = 0  # OpenCV has no skew


def opencv(xyz, pixels):
    found, lens = [], problems.INTRINSICS.numpy()
    for a, b in zip(xyz.numpy(), pixels.numpy()):
        _, turn, shift = cv2.solvePnP(a, b, lens, None, flags=cv2.SOLVEPNP_SQPNP)
        found.append(np.concatenate(cv2.solvePnPRefineLM(a, b, lens, None, turn, shift))[:, 0])
    turn, shift = torch.from_numpy(np.stack(found)).chunk(2, -1)
    return Motor.from_rotvec(turn, shift)


def cameras():
    columns = "median error", "OpenCV's", "cost no higher", "time", "OpenCV's loop"
    table("1,000 cameras with 1 pixel of noise", "scene", "points", *columns)
    for planar, count in itertools.product((False, True), (6, 50)):
        data, truth = problems.scene(1000, count, 0, noise=1.0, planar=planar)
        xyz, pixels = data["points"]
        candidates = {
            "ours": lambda data=data: rga.fit_camera(problems.INTRINSICS, **data).motor,
            "OpenCV": lambda data=data: opencv(*data["points"]),
        }
        found = [function() for function in candidates.values()]
        errors = [rga.losses.pose_error(x, truth)[0].rad2deg().median() for x in found]
        a, b = ((problems.project(x[:, None], xyz) - pixels).square().sum((1, 2)) for x in found)
        times = map(duration, race(candidates, rounds=3).values())
        scene, share = "planar" if planar else "solid", int((a <= b * (1 + 1e-9)).sum())
        row(scene, count, *(f"{x:.4f}°" for x in errors), share, *times)


def refinement():
    table("1,000 cameras of 50 points, with weights", "gradients", "search", "from `init`", "gain")
    data, truth = problems.scene(1000, 50, 0, noise=1.0)
    weights = torch.rand(1000, 50, dtype=torch.float64).add(0.5).requires_grad_()
    near = Motor.exp(0.01 * torch.randn(1000, 6)) @ truth

    def fit(**options):
        return rga.fit_camera(problems.INTRINSICS, **data, weights=weights, **options).motor.tensor

    for backward in (False, True):
        calls = {"search": fit, "init": lambda: fit(init=near, search=False)}
        a, b = race({name: step(f, [weights], backward) for name, f in calls.items()}, 1).values()
        row("yes" if backward else "no", duration(a), duration(b), f"{a / b:.1f}")


def mismatches():
    columns = "found of 20", "median error", "time for each"
    table("A camera from 500 matches, at a threshold of 4 pixels", "wrong", "by", *columns)
    lens = problems.INTRINSICS.numpy()
    model = {
        "model": "PINHOLE",
        "width": 640,
        "height": 480,
        "params": lens[[0, 1, 0, 1], [0, 1, 2, 2]],
    }

    def ours(xyz, pixels):
        return rga.fit_camera(lens, points=(xyz, pixels), threshold=4.0).motor

    def by_poselib(xyz, pixels):
        pose = poselib.estimate_absolute_pose(pixels, xyz, model, {"max_reproj_error": 4.0}, {})[0]
        return Motor.from_quaternion(pose.q, pose.t, order="wxyz")

    def by_opencv(xyz, pixels):
        options = {"iterationsCount": 5000, "reprojectionError": 4.0, "confidence": 0.9999}
        _, turn, shift, _ = cv2.solvePnPRansac(
            xyz, pixels, lens, None, flags=cv2.SOLVEPNP_AP3P, **options
        )
        return Motor.from_rotvec(turn[:, 0], shift[:, 0])

    for wrong in (0.5, 0.85):
        data, truth = problems.scene(20, 500, 0, noise=1.0, wrong=wrong)
        items = list(zip(*(x.numpy() for x in data["points"])))
        candidates = {
            name: lambda solve=solve, items=items: rga.stack([solve(*item) for item in items])
            for name, solve in {
                "torchrga": ours,
                "PoseLib": by_poselib,
                "OpenCV": by_opencv,
            }.items()
        }
        for name, seconds in race(candidates, rounds=3).items():
            errors = rga.losses.pose_error(candidates[name](), truth)[0].rad2deg()
            found = int((errors < 1).sum())
            row(f"{wrong:.0%}", name, found, f"{errors.median():.3f}°", duration(seconds / 20))


def registration():
    columns = "batch", "points", "gradients", "`fit_motor`", "RoMa", "gain"
    table("Points onto points, float32", *columns)
    sizes = (128, 1024), (100, 100), (100, 10_000), (10_000, 20)
    for (batch, count), backward in itertools.product(sizes, (False, True)):
        p = torch.randn(batch, count, 3)
        q = Motor.random(batch, 1).apply(p) + 0.01 * torch.randn_like(p)
        both = [p.requires_grad_(), q.requires_grad_()]
        candidates = {
            "ours": step(lambda x=both: rga.fit_motor(x).motor.tensor, both, backward),
            "RoMa": step(lambda x=both: roma.rigid_points_registration(*x), both, backward),
        }
        ours, theirs = race(candidates, 0.5).values()
        cells = duration(ours), duration(theirs), f"{theirs / ours:.1f}"
        row(batch, count, "yes" if backward else "no", *cells)


def gaps():
    table("Gaps", "problem", "with gaps", "beside", "its time")
    x = problems.hinge("point", 1, 300, 1000, 3.0, noise=0.001)[0][0]
    age = torch.arange(300)[:, None] - torch.linspace(-5, 295, 1000).round()
    short = x.masked_fill(((age < 0) | (age >= 10))[..., None], torch.nan)
    times = race({"gaps": lambda: rga.fit_axis(short), "full": lambda: rga.fit_axis(x)}, rounds=3)
    a, b = map(duration, times.values())
    row("300 frames, 1,000 tracks that live for 10", a, "full tracks", b)

    xyz, pixels = problems.scene(40, 2000, 0, noise=1.0)[0]["points"]
    gappy = pixels.masked_fill(torch.arange(2000)[:, None] % 10 > 0, torch.nan)
    both = {"gaps": (xyz, gappy), "seen": (xyz[:, ::10], pixels[:, ::10])}
    fit = functools.partial(rga.fit_camera, problems.INTRINSICS, robust=True)
    times = race({name: functools.partial(fit, points=x) for name, x in both.items()}, rounds=3)
    a, b = map(duration, times.values())
    row("40 robust cameras that see 200 of 2,000 points", a, "those 200 alone", b)


def measurements(folder):
    columns = "rms", "the reference's", "direction off by", "inliers", "determined"
    table("Real measurements", "data", *columns)
    answers = json.loads((folder / "axes.json").read_text())
    for path in sorted(folder.glob("*/*.npy")):
        x, name = np.load(path).astype(np.float64), f"{path.parent.name}/{path.stem}"
        poses = name.endswith("_poses")
        tracks = Motor.from_quaternion(x[:, 3:], x[:, :3], order="xyzw") if poses else x
        fit = rga.fit_axis(tracks)
        theirs = off = "–"
        if answer := answers.get(name.removesuffix("_poses")):
            axis = rga.Line.from_point_direction(
                answer["point"], answer["direction"], dtype=fit.rms.dtype
            )
            off = f"{rga.losses.axis_error(fit.axis, axis, at=0)[0].rad2deg():.3f}°"
            theirs = "–" if poses else answer["rms"]
        row(path.stem, f"{fit.rms:.5g}", theirs, off, int(fit.inliers.sum()), bool(fit.determined))


def doors(folder):
    table("Real doors", "door", "`fit_axis`", "`learn_hinge.py`", "gain")
    learn = runpy.run_path(str(Path(__file__).parents[1] / "examples/learn_hinge.py"))["learn"]
    for name in "abc":
        tracks = torch.from_numpy(np.load(folder / f"door/door_{name}.npy")).double()
        candidates = {
            "fit": lambda x=tracks: rga.fit_axis(x),
            "descent": lambda x=tracks: learn(x, quiet=True),
        }
        fit, descent = race(candidates, 1).values()
        row(name, duration(fit), duration(descent), f"{descent / fit:.1f}")


def prepare(fit, *shape):
    """A call of the fit, on a random problem of this shape."""
    torch.manual_seed(0)

    def call(batch, *sizes):
        if fit == "fit_axis":
            tracks = problems.hinge("point", batch, *sizes, sweep=20, noise=0.01)[0]
            return lambda: rga.fit_axis(tracks)
        if fit.startswith("fit_joint"):
            tracks = recordings.recording("revolute", sizes[0], sizes[1] // 2, sizes[1] // 2)
            return lambda: rga.fit_joint(tracks, robust="robust=False" not in fit)
        if fit == "fit_camera":
            data = problems.scene(batch, *sizes, 0, noise=1.0)[0]
            return lambda: rga.fit_camera(problems.INTRINSICS, **data)
        data = problems.pair(
            ("point", "plane"), Motor.random(batch).to(torch.float64), *sizes, 0.01
        )
        return lambda: rga.fit_motor(data)

    call(1, *[20] * (len(shape) - 1))()  # loads the code
    return call(*shape)


def growth():
    table("Growth", "fit", "batch × size", "time", "memory")
    shapes = {
        "fit_axis": [(1, 3678, 4), (1, 36780, 4), (1, 3678, 40), (10, 3678, 4)],
        "fit_joint": [
            (1, 1000, 20),
            (1, 10_000, 20),
            (1, 100, 2000),
            (1, 100, 20_000),
            (1, 1000, 2000),
        ],
        "fit_joint(robust=False)": [(1, 100, 2000), (1, 100, 20_000)],
        "fit_motor": [(1, 100_000), (1, 1_000_000), (10, 100_000)],
        "fit_camera": [(1, 100_000), (1, 1_000_000), (1, 2_000_000), (10, 100_000)],
    }
    for fit, cases in shapes.items():
        for shape in cases:
            seconds = race({fit: prepare(fit, *shape)}, rounds=3)[fit]
            memory = f"{peak_memory(prepare, fit, *shape) / 1e6:.0f} MB"
            row(f"`{fit}`", " × ".join(f"{n:,}" for n in shape), duration(seconds), memory)


if __name__ == "__main__":
    torch.manual_seed(0)
    describe("roma", "opencv-python-headless", "poselib")
    cameras()
    refinement()
    mismatches()
    registration()
    gaps()
    if "TORCHRGA_DATA" in os.environ:
        measurements(Path(os.environ["TORCHRGA_DATA"]))
        doors(Path(os.environ["TORCHRGA_DATA"]))
    growth()
