"""How often examples/hinge_from_pixels.py finds the axis, on generated scenes and real motions."""

import json
import math
import os
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
from timing import row, table

import torchrga as rga

example = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[1] / "examples/hinge_from_pixels.py"))
)
CAMERA = example.Camera(*torch.tensor([[700.0, 700], [320, 240]], dtype=torch.float64))
SEEDS = range(100, 120)


def real_door(seed):
    """Every eighth measured pose of a door carries 40 points, which the camera then sees."""
    folder, name = Path(os.environ["TORCHRGA_DATA"]), f"door/door_{'abc'[seed % 3]}"
    answer = json.loads((folder / "axes.json").read_text())[name]
    poses = torch.from_numpy(np.load(folder / f"{name}_poses.npy"))[::8]
    motors = rga.Motor.from_quaternion(poses[:, 3:], poses[:, :3], order="xyzw")
    points = (torch.rand(40, 3) - 0.5) * torch.tensor([0.4, 0.4, 0])
    pixels = CAMERA.project(motors[:, None].apply(points))
    axis = rga.Line.from_point_direction(answer["point"], answer["direction"])
    return pixels + 0.5 * torch.randn_like(pixels), axis


def error(make, seed):
    torch.manual_seed(seed)
    tracks, truth = make(seed)
    model, best = example.learn(tracks, CAMERA, quiet=True)
    return math.degrees(rga.losses.axis_error(model.joint.axis[best, 0], truth, at=0)[0])


if __name__ == "__main__":
    scenes = {
        "a generated turntable": lambda _: example.make_scene("turntable", CAMERA),
        "a generated door": lambda _: example.make_scene("door", CAMERA),
    }
    if "TORCHRGA_DATA" in os.environ:
        scenes["the measured motions of three real doors"] = real_door
    table(f"The axis from pixels, in {len(SEEDS)} runs", "scene", "within 1°", "median", "worst")
    for name, make in scenes.items():
        errors = np.array([error(make, seed) for seed in SEEDS])
        row(name, (errors < 1).sum(), f"{np.median(errors):.2f}°", f"{errors.max():.2f}°")
