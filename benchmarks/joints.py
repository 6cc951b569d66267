"""The time of fit_joint beside fit_axis, and how often two scans give their joint."""

import argparse
import multiprocessing
import statistics
import time
from functools import partial
from itertools import product

import torch
from generators import scenes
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
    """Whether it is right, that and determined, and far off and determined; and the seconds."""
    torch.set_num_threads(1)
    name, is_view, seed, tilted = case
    pair = scenes.scans(name, is_view, seed, tilted=tilted)
    start = time.perf_counter()
    fit = rga.fit_joint_from_scans(pair.before, pair.after)
    seconds = time.perf_counter() - start
    error = max(scenes.errors(fit, pair))
    is_sure = bool(fit.determined)
    return error < 3, error < 3 and is_sure, not error < 10 and is_sure, seconds


def scans(seeds):
    def report(name, results):
        *counts, seconds = zip(*results)
        shares = (f"{statistics.mean(x):.1%}" for x in counts)
        times = f"{statistics.median(seconds):.1f} s, {max(seconds):.1f} s"
        row(name, len(results), *shares, times)

    columns = "pairs", "within 3° and 3%", "and determined", "beyond 10° or 10%, and determined"
    table("Two scans", "scans", *columns, "median and longest time")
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=10, help="of scans, in each family")
    count = parser.parse_args().pairs
    describe("scipy")
    torch.manual_seed(0)
    recordings()
    scans(range(3000, 3000 + count))
