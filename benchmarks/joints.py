"""The time of fit_joint beside fit_axis, and how often two scans give their joint."""

import argparse
import math
import multiprocessing
import statistics
import time
from functools import partial
from itertools import product

import torch
from generators import scenes, video
from generators.recordings import recording
from generators.things import OTHER_THINGS, THINGS
from timing import describe, duration, race, row, table

import torchrga as rga


def recordings():
    table("A hinge on a moving base", "frames × markers", "`fit_joint`", "in `fit_axis` calls")
    for frames, markers in ((1000, 20), (10_000, 20), (100, 200), (100, 2000), (1000, 2000)):
        half = markers // 2
        tracks = recording("revolute", frames, half, half)
        alone = recording("revolute", frames, 0, markers, carried=False)
        assert rga.fit_joint(tracks).kind == "revolute"
        candidates = {"joint": partial(rga.fit_joint, tracks), "axis": partial(rga.fit_axis, alone)}
        times = race(candidates, rounds=3)
        row(
            f"{frames:,} × {markers:,}",
            duration(times["joint"]),
            f"{times['joint'] / times['axis']:.1f}",
        )


def attempt(case):
    """Whether the pair counts in each column of the table, and the seconds."""
    torch.set_num_threads(1)
    name, is_view, seed, tilted = case
    pair = scenes.scans(name, is_view, seed, tilted=tilted)
    start = time.perf_counter()
    fit = rga.fit_joint_from_scans(pair.before, pair.after)
    seconds = time.perf_counter() - start
    of_the_axis = max(scenes.errors(fit, pair))
    error, is_sure = max(of_the_axis, scenes.travel_error(fit, pair)), bool(fit.determined)
    return of_the_axis < 3, error < 3, error < 3 and is_sure, not error < 10 and is_sure, seconds


def scans(seeds):
    def report(name, results):
        *counts, seconds = zip(*results)
        times = f"{statistics.median(seconds):.1f} s, {max(seconds):.1f} s"
        row(name, len(results), *map(sum, counts), times)

    right = "axis within 3° and 3%", "and the travel", "and determined"
    wrong = "beyond 10° or 10%, and determined"
    table("Two scans", "scans", "pairs", *right, wrong, "median and longest time")
    groups = {"the first six things": THINGS, "the other six": OTHER_THINGS}
    views = {"whole": False, "in a depth view": True}
    with multiprocessing.get_context("spawn").Pool() as pool:
        for (group, things), (label, is_view) in product(groups.items(), views.items()):
            every = []
            for name in things:
                results = pool.map(attempt, [(name, is_view, seed, False) for seed in seeds], 1)
                report(f"{name}, {label}", results)
                every += results
            report(f"**{group}, {label}**", every)
        few = product(THINGS, (False, True), seeds[: len(seeds) // 8 + 1], [True])
        report("with a tilted axis", pool.map(attempt, few, 1))


def castle():
    """Fit pairs of real depth frames. The reference is ICP through all the frames in between."""
    columns = "angle", "angle off by", "direction off by", "position off by", "`direction_std`"
    table("The castle, from frame 0", "frame", *columns, "determined")
    clouds, points = video.frames()[1], torch.from_numpy(video.castle_points())
    size = float((points.amax(0) - points.amin(0)).norm())
    for frame in (15, 22, 29):
        axis = rga.Line.from_point_direction(*video.castle_axis(frame)[::-1])
        angle = video.castle_poses()[frame][0].magnitude()
        truth = "revolute", axis, points.mean(0), size, angle
        pair = scenes.Pair(clouds[0], clouds[frame], *truth, None)
        fit = rga.fit_joint_from_scans(pair.before, pair.after)
        tilt, shift = scenes.errors(fit, pair)
        errors = f"{scenes.travel_error(fit, pair):.2f}°", f"{tilt:.1f}°", f"{shift:.1f}%"
        stated = f"{math.degrees(fit.direction_std):.2f}°"
        row(frame, f"{math.degrees(angle):.1f}°", *errors, stated, bool(fit.determined))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=10, help="of scans, in each family")
    parser.add_argument("--seed", type=int, default=3000, help="of the first pair")
    options = parser.parse_args()
    describe("scipy")
    torch.manual_seed(0)
    recordings()
    scans(range(options.seed, options.seed + options.pairs))
    if video.FOLDER.exists():
        castle()
    else:
        print("\nThe castle needs Debian's visp-images-data.")
