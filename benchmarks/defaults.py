"""How often the layers converge with no arguments and plain Adam, in any unit and at any origin."""

import argparse
import itertools
import math
import os
from functools import partial
from pathlib import Path

import numpy as np
import torch
from timing import describe, row, table
from torch.nn.functional import normalize
from tqdm import tqdm

import torchrga as rga

SIZES, DISTANCES = (0.01, 0.1, 1, 10, 100, 1000), (0, 1, 10, 100)  # the distances are in sizes


def descend(layer, move, target, steps):
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        (move() - target).square().mean().backward()
        optimiser.step()
        schedule.step()


def finds_a_rotation(kind, size, distance):
    center = size * distance * normalize(torch.randn(3), dim=0)
    x = center + size * torch.randn(50, 3) / math.sqrt(3)
    axis = rga.Line.from_point_direction(center + size * torch.randn(3), torch.randn(3))
    y, layer = rga.rotate(x, axis, 0.2 + 1.8 * torch.rand(())), kind()
    descend(layer, partial(layer, x), y, 500)
    return (layer(x) - y).square().sum(-1).mean().sqrt() < 0.01 * size


def finds_a_door(tracks, fit, is_known):
    angle = (fit.angle - fit.angle[0])[:, None] if is_known else None
    layer = rga.nn.Joint() if is_known else rga.nn.Joint(travel=torch.zeros(len(tracks), 1))
    descend(layer, partial(layer, tracks[0], angle=angle), tracks, 1000)
    tilt, gap = rga.losses.axis_error(layer.axis, fit.axis, at=tracks.mean((0, 1)))
    return tilt < math.radians(3) and gap < 30


def report(name, attempt, cases):
    found = [bool(attempt(*case)) for case in tqdm(cases, leave=False)]
    row(name, len(found), f"{sum(found) / len(found):.0%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    torch.manual_seed(parser.parse_args().seed)
    describe()
    table("Runs that converge", "layer and data", "runs", "share")
    for kind in (rga.nn.Rotation, rga.nn.Joint, rga.nn.RigidMotion):
        cases = list(itertools.product([kind], SIZES, DISTANCES)) * 5
        report(f"`{kind.__name__}()`, a generated cloud", finds_a_rotation, cases)
    if "TORCHRGA_DATA" in os.environ:
        files = [Path(os.environ["TORCHRGA_DATA"], f"door/door_{x}.npy") for x in "abc"]
        doors = [1000 * torch.from_numpy(np.load(file)).float() for file in files]
        for is_known, name in enumerate(("with learned angles", "with `angle=`")):
            cases = [(tracks, rga.fit_axis(tracks), is_known) for tracks in doors] * 20
            report(f"`Joint()`, real doors in millimetres, {name}", finds_a_door, cases)


if __name__ == "__main__":
    main()
