"""Corrupts real recordings, and counts the answers of fit_joint that are right or sure and wrong.

The recordings are those in the folder TORCHRGA_DATA. The tracks from video need Debian's package
visp-images-data. generators/measurements.py says which answers count as wrong.
"""

import argparse
import itertools
import multiprocessing
import os
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import torch
from generators import corruptions, measurements, video
from timing import describe, row, table

import torchrga as rga

PAIRS = [(x,) for x in corruptions.ALL] + list(itertools.combinations(corruptions.ALL, 2))


def corrupt(source, faults, seed):
    """The corrupted tracks, and the clean Joint. Without faults, the source is a video's family."""
    rng = np.random.default_rng([seed, *map(ord, source), *map(corruptions.ALL.index, faults)])
    if not faults:
        joint = video.FAMILIES[source](rng)
        return joint.tracks, joint
    joints = measurements.joints(Path(os.environ["TORCHRGA_DATA"]))[source]
    joint = joints[rng.integers(len(joints))]
    tracks = joint.tracks
    for fault in faults:
        tracks = fault(rng, tracks, joint.noise)
    return tracks, joint


def attempt(case):
    """The verdicts by default and with robust=False, and a summary of each fit."""
    torch.set_num_threads(1)
    tracks, joint = corrupt(*case)
    fits = rga.fit_joint(tracks), rga.fit_joint(tracks, robust=False)
    notes = [f"{x.kind} for {joint.kind}: {x.explain()[:40]}" for x in fits]
    return [measurements.verdict(x, joint) for x in fits], notes


def cases(seeds, parts):
    found = []
    if "recordings" in parts:
        for source, joints in measurements.joints(Path(os.environ["TORCHRGA_DATA"])).items():
            unfit = corruptions.NEED_SEVERAL_MARKERS if joints[0].tracks.shape[1] == 1 else set()
            found += [(source, x, seed) for x in PAIRS for seed in seeds if not unfit & set(x)]
    if "video" in parts:
        found += [(x, (), 8 * seed + i) for x in video.FAMILIES for seed in seeds for i in range(8)]
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 104), metavar=("FIRST", "END"))
    parser.add_argument("--parts", nargs="+", default=["recordings", "video"])
    parser.add_argument("-v", action="store_true", help="list the answers that are not right")
    options = parser.parse_args()
    describe()
    todo, counts = cases(range(*options.seeds), options.parts), defaultdict(Counter)
    with multiprocessing.get_context("spawn").Pool() as pool:
        for (source, faults, seed), (verdicts, notes) in zip(todo, pool.imap(attempt, todo)):
            names = [fault.__name__.replace("_", " ") for fault in faults]
            has_answer = "shuffle" not in names
            for family in [*names, source, "all recordings" if faults else "all video"]:
                counts[family].update(["cases", *["answers"] * has_answer])
                counts[family].update(enumerate(verdicts))
            if options.v and ("wrong" in verdicts or (has_answer and verdicts[0] != "right")):
                print("   ", source, names, seed, verdicts, notes, flush=True)
    columns = "cases", "sure and wrong", "`robust=False`", "right and determined", "`robust=False`"
    table("Corrupted real data", "family", *columns)
    for family, count in sorted(counts.items()):
        right = [
            f"{count[x, 'right'] / count['answers']:.0%}" if count["answers"] else "–"
            for x in (0, 1)
        ]
        row(family, count["cases"], count[0, "wrong"], count[1, "wrong"], *right)


if __name__ == "__main__":
    main()
