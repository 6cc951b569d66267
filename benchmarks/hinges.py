"""How often plain Adam reaches the least-squares hinge from one random start."""

import argparse
import os
from pathlib import Path

import numpy as np
import roma
import torch
from timing import describe, row, table
from torch.nn.functional import normalize

import torchrga as rga

REAL = ["door/door_a", "door/door_b", "door/door_c", "door/drawer", "rotary_table/table"]
ARCS = [(0.3, 8), (0.6, 3), (1.5, 3), (1.5, 8), (2.8, 3), (6, 1)]  # radians, and sizes to the axis


class ByHand(torch.nn.Module):
    """What a user of RoMa writes, given the layers' center and scale too."""

    def __init__(self, angle, center, scale):
        super().__init__()
        self.center, self.scale = center, scale[..., None]
        self.direction = torch.nn.Parameter(normalize(torch.randn_like(center), dim=-1))
        self.pivot = torch.nn.Parameter(torch.zeros_like(center))
        self.angle = torch.nn.Parameter(angle)

    def forward(self, x):
        pivot = self.center + self.scale * self.pivot
        turn = roma.rotvec_to_rotmat(self.angle * normalize(self.direction[:, 0], dim=-1))
        return (x - pivot) @ turn.mT + pivot


LAYERS = {
    "`nn.Joint`": lambda zeros, **frame: rga.nn.Joint(travel=zeros, **frame),
    "`nn.Rotation`": lambda zeros, **frame: rga.nn.Rotation(angle=zeros, **frame),
    "RoMa": ByHand,
}


def arcs(runs, angle, distance):
    """Tracks (runs, 20, 6, 3) of markers of size 1, with noise of 0.003."""
    shape = torch.randn(runs, 1, 6, 3, dtype=torch.float64)
    shape = shape - shape.mean(2, keepdim=True)
    shape = shape / shape.square().sum(-1, keepdim=True).mean(2, keepdim=True).sqrt()
    direction, other = torch.randn(2, runs, 1, 1, 3, dtype=torch.float64)
    pivot = distance * normalize(torch.linalg.cross(direction, other), dim=-1)
    axis = rga.Line.from_point_direction(pivot, direction)
    tracks = rga.rotate(shape, axis, torch.linspace(0, angle, 20)[:, None])
    return tracks + 0.003 * torch.randn_like(tracks)


def descend(make, tracks, steps=300):
    """The rms of each run. They share a batch and nothing else: Adam treats each number alone."""
    center = tracks.mean((1, 2), keepdim=True)
    scale = (tracks - center).square().sum(-1).mean((1, 2), keepdim=True).sqrt()
    layer = make(torch.zeros_like(tracks[:, :, :1, 0]), center=center, scale=scale)
    change = torch.zeros_like(tracks[:, :1], requires_grad=True)

    def squares():
        shape = tracks[:, :1] + scale[..., None] * change
        return (layer(shape) - tracks).square().sum(-1).mean((1, 2))

    optimiser = torch.optim.Adam([*layer.parameters(), change], lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        (squares() / scale.flatten() ** 2).sum().backward()
        optimiser.step()
        schedule.step()
    return squares().detach().sqrt()


def report(name, tracks, least, steps):
    reached = [(descend(make, tracks, steps) <= 1.01 * least).sum() for make in LAYERS.values()]
    row(name, len(tracks), *(f"{count / len(tracks):.0%}" for count in reached))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    steps = parser.parse_args().steps
    torch.manual_seed(0)
    describe("roma")
    table("Runs within 1% of the least-squares rms", "tracks", "runs", *LAYERS)
    for name in REAL if "TORCHRGA_DATA" in os.environ else []:
        tracks = torch.from_numpy(np.load(Path(os.environ["TORCHRGA_DATA"], f"{name}.npy")))
        tracks, runs = tracks.double(), 200 if "table" in name else 20
        report(name, tracks.expand(runs, -1, -1, -1), rga.fit_axis(tracks).rms, steps)
    for angle, distance in ARCS:
        tracks = arcs(200, angle, distance)
        report(f"{angle} rad, {distance} sizes away", tracks, rga.fit_axis(tracks).rms, steps)


if __name__ == "__main__":
    main()
