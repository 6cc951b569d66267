"""Peak memory of a training step on 10⁶ points, beyond its inputs, outputs and gradients."""

import peers
import speed
import torch
from timing import describe, peak_memory, row, table

SIZE = 1_000_000


def prepare(layout, name):
    speed.candidates("points", layout, 50_000)[name]()  # starts the threads, and loads the code
    return speed.candidates("points", layout, SIZE)[name]


def main():
    describe("roma", "kornia", "pypose")
    table(
        "Extra memory, over that of inputs, outputs and gradients",
        "layout",
        "torchrga",
        *peers.NAMES,
    )
    for layout, axes in zip(speed.LAYOUTS, (1, 50, SIZE)):
        extra = {}
        for name in ("ours", *peers.ROUTES):
            parameters = axes * (7 if name == "ours" else peers.ROUTES[name][0] + 3)
            made = 4 * (6 * SIZE + parameters)  # the output and the gradients; the rest is there
            extra[name] = (peak_memory(prepare, layout, name) - made) / (2 * made)
        least = [
            min(x for name, x in extra.items() if name.startswith(who))
            for who in ("ours", *peers.NAMES)
        ]
        row(layout, *(f"{x:.1%}" for x in least))


if __name__ == "__main__":
    torch.manual_seed(0)
    main()
