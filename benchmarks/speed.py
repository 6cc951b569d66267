"""The layers beside RoMa, Kornia and PyPose, from the parameters to the moved elements and back."""

import argparse
import itertools
from functools import partial

import matplotlib.pyplot as plt
import peers
import torch
from timing import describe, duration, fastest, race, row, step, table

import torchrga as rga

KINDS = {"points": (3, None), "lines": (6, rga.Line), "planes": (4, rga.Plane)}
LAYOUTS = ("one axis", "50 axes", "an axis each")
SIZES = {100: "10²", 10_000: "10⁴", 1_000_000: "10⁶"}
LARGE = {1_000_000: "10⁶", 10_000_000: "10⁷"}


def through(layer, kind, x):
    wrap = KINDS[kind][1]
    return layer(x) if wrap is None else layer(wrap(x)).tensor


def shapes(layout, size):
    """The batch shapes of the peers' parameters, of ours, and of the elements."""
    each = [((), (), (size,)), ((50,), (50, 1), (50, size // 50)), ((size,),) * 3]
    return each[LAYOUTS.index(layout)]


def candidates(kind, layout, size, backward=True, hinge=True, **like):
    """Each candidate's step on the same elements, with gradients for those and the parameters."""
    theirs, ours, batch = shapes(layout, size)
    x = torch.randn(*batch, KINDS[kind][0], requires_grad=True, **like)
    if hinge:
        axis = rga.Line.from_point_direction(*torch.randn(2, *ours, 3, **like))
        layer = rga.nn.Rotation(axis, torch.randn(ours, **like))
    else:
        layer = rga.nn.RigidMotion(rga.Motor.random(*ours, **like))
    steps = {"ours": step(lambda: through(layer, kind, x), [*layer.parameters(), x], backward)}
    steps["formulas"] = rga.kernel.disabled()(steps["ours"])
    steps["copy"] = step(lambda: x * 2, [x], backward)
    for route, (width, _) in peers.ROUTES.items():
        leaves = [torch.randn(*theirs, n, requires_grad=True, **like) for n in (width, 3)] + [x]
        steps[route] = step(
            lambda route=route, leaves=leaves: peers.move(route, kind, *leaves, hinge),
            leaves,
            backward,
        )
    return steps


def measure(*case, device, formulas=False, **options):
    steps = candidates(*case, device=device, **options)
    if not formulas:
        del steps["formulas"]
    # A short heat drops the routes that are far behind; the README's chart keeps each peer's best.
    heat = race(steps, 0.02, device, rounds=1)
    groups = peers.NAMES if formulas else [peers.NAMES]
    slow = {
        name
        for name in peers.ROUTES
        for group in groups
        if name.startswith(group) and heat[name] > 1.5 * fastest(heat, group)
    }
    steps = {name: function for name, function in steps.items() if name not in slow}
    return race(steps, 0.5 if formulas else 0.15, device, rounds=15 if formulas else 7)


def gain(times, name="ours"):
    return fastest(times, peers.NAMES) / times[name]


def headline(device):
    columns = "layout", "size", "torchrga", *peers.NAMES, "`x * 2`", "gain", "gain of the formulas"
    table("nn.Rotation, float32 points, forward and backward", *columns)
    results = {}
    for layout, size in itertools.product(LAYOUTS, SIZES):
        results[layout, size] = times = measure(
            "points", layout, size, device=device, formulas=True
        )
        cells = [duration(fastest(times, name)) for name in ("ours", *peers.NAMES, "copy")]
        row(layout, SIZES[size], *cells, f"**{gain(times):.1f}**", f"{gain(times, 'formulas'):.2f}")
    return results


def grid(device):
    dtypes = {"float32": torch.float32, "float64": torch.float64}
    cases = [("Rotation", kind, name) for name in dtypes for kind in KINDS]
    cases += [("RigidMotion", kind, "float32") for kind in KINDS]
    for backward in (True, False):
        title = "forward and backward" if backward else "forward alone"
        table(f"Gain at {', '.join(SIZES.values())}, {title}", "layer", "kind", "dtype", *LAYOUTS)
        for layer, kind, name in cases:
            options = {"hinge": layer == "Rotation", "dtype": dtypes[name], "device": device}
            gains = [
                [gain(measure(kind, layout, size, backward, **options)) for size in SIZES]
                for layout in LAYOUTS
            ]
            row(layer, kind, name, *(", ".join(f"{x:.1f}" for x in cell) for cell in gains))


def joints(device):
    table("nn.Joint over nn.Rotation, in time, at " + ", ".join(SIZES.values()), "kind", *LAYOUTS)
    cells = {kind: [] for kind in ("revolute", "prismatic", "screw")}
    for layout, size in itertools.product(LAYOUTS, SIZES):
        _, shape, batch = shapes(layout, size)
        x = torch.randn(*batch, 3, requires_grad=True, device=device)
        axis = rga.Line.from_point_direction(*torch.randn(2, *shape, 3, device=device))
        amount = torch.randn(shape, device=device)
        layers = {kind: rga.nn.Joint(axis, amount, kind=kind) for kind in cells}
        layers["Rotation"] = rga.nn.Rotation(axis, amount)
        steps = {name: step(partial(f, x), [*f.parameters(), x]) for name, f in layers.items()}
        times = race(steps, 0.3, device, rounds=15)
        for kind, found in cells.items():
            found.append(f"{times[kind] / times['Rotation']:.2f}")
    for kind, found in cells.items():
        row(kind, *(", ".join(found[i : i + len(SIZES)]) for i in range(0, len(found), len(SIZES))))


def beside_a_copy(device):
    table("One motor, forward, over the time of `x * 2`", "kind", *LARGE.values())
    motor = rga.Motor.random(device=device)
    for kind, (width, wrap) in (KINDS | {"`Point`": (4, rga.Point)}).items():
        cells = []
        for size in LARGE:
            x = torch.randn(size, width, device=device)
            value = x if wrap is None else wrap(x)
            steps = {"ours": lambda x=value: motor.apply(x), "copy": lambda x=x: x * 2}
            times = race(steps, 0.5, device)
            cells.append(f"{times['ours'] / times['copy']:.2f}")
        row(kind, *cells)


def chart(results, path):
    figure, panels = plt.subplots(1, 3, figsize=(10, 3.3), sharey=True, layout="constrained")
    colors = "tab:blue", "tab:orange", "tab:green", "tab:gray"
    for ax, layout in zip(panels, LAYOUTS):
        for i, (name, color) in enumerate(zip(("ours", *peers.NAMES), colors)):
            cases = [results[layout, size] for size in SIZES]
            heights = [fastest(times, peers.NAMES) / fastest(times, name) for times in cases]
            places = [k + 0.21 * (i - 1.5) for k in range(len(SIZES))]
            bars = ax.bar(places, heights, 0.2, color=color, label=name if i else "torchrga")
            if not i:
                ax.bar_label(bars, fmt="%.1f×")
        ax.set_xticks(range(len(SIZES)), SIZES.values())
        ax.set(title=layout, xlabel="points")
        ax.margins(y=0.1)
    panels[0].set_ylabel("speed, the fastest peer's being 1")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--quick", action="store_true", help="leave out the full grid")
    parser.add_argument("--chart", default="speed.png")
    args = parser.parse_args()
    torch.manual_seed(0)
    describe("roma", "kornia", "pypose")
    peers.check()
    chart(headline(args.device), args.chart)
    joints(args.device)
    beside_a_copy(args.device)
    if not args.quick:
        grid(args.device)


if __name__ == "__main__":
    main()
