"""Checks torchrga on a GPU against the CPU, times it beside its peers, and prints a report.

It runs from the source tree, and needs torch, Triton, NumPy and pytest. It uses pytest-xdist, RoMa
and pytorch-kinematics if they are installed.
"""

import argparse
import importlib.util
import os
import platform
import subprocess
import sys
import time
import warnings
from functools import partial
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

import gpu_steps  # noqa: E402
import torch  # noqa: E402
from gpu_checks import CHECKS  # noqa: E402
from timing import duration, race, row, step, table  # noqa: E402

# Each compilation takes seconds. A part starts none after this long, and so ends in eight minutes.
COMPILING_SECONDS = 360
failures = []


def tests(_):
    """All of tests/cuda: every kernel, layer and function. The output goes to the terminal."""
    command = [sys.executable, "-m", "pytest", "-q", "-rs", "--tb=short", "tests/cuda"]
    command += ["--ignore=tests/cuda/test_report.py"]  # it would run this report again
    if importlib.util.find_spec("xdist"):
        command += ["-n", str(min(os.cpu_count(), 16)), "--dist", "worksteal"]
    print(flush=True)
    if subprocess.run(command, cwd=ROOT).returncode:
        failures.append("tests/cuda failed")


def checks(_):
    table("Beside the CPU", "check", "result")
    for name, check in CHECKS.items():
        row(name, attempt(name, check) or "FAILED")


def attempt(name, function, is_ours=True):
    """The function's result, or None after an error, which is kept for the end of the report."""
    try:
        return function()
    except Exception as error:
        message = f"{name}: {type(error).__name__}: {str(error)[:500]}"
        failures.append(message) if is_ours else print(message, file=sys.stderr)
        return None


def eager(candidate):
    call = step(*candidate)
    call()
    return call


def compiled(candidate):
    return eager(candidate._replace(forward=torch.compile(candidate.forward, dynamic=False)))


def as_graph(candidate):
    call, graph = eager(candidate), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        call()
    return lambda kept=call: graph.replay()  # the graph reads the tensors that ``call`` holds


MODES = {"eager": eager, "compiled": compiled, "graph": as_graph}


def least_bytes(case):
    """Both passes read the inputs, and each moves one result. The backward one writes gradients."""
    result = case.ours.forward().nbytes
    leaves, constants = (sum(x.nbytes for x in xs) for xs in (case.ours.leaves, case.constants))
    return 3 * leaves + 2 * constants + 2 * result


def copy_rate(count):
    """The bytes a second that a device-to-device copy reads and writes."""
    source, target = torch.zeros(2, count, device="cuda")
    return 2 * source.nbytes / race({0: lambda: target.copy_(source)}, 0.2, "cuda")[0]


def timed(make, sizes, options, modes=MODES):
    """A row for each case, size and mode, with the fastest of the peers."""
    rate = copy_rate(options.size or 2**28)
    title = (
        f"`{make.__name__}`, forward and backward in float32. A copy moves {rate / 1e9:.0f} GB/s."
    )
    table(title, "step", "size", "mode", "ours", "GB/s", "of a copy", "peer", "its time", "gain")
    deadline = time.monotonic() + COMPILING_SECONDS
    for size in [options.size] if options.size else sizes:
        for name, case in make(size).items():
            for mode in [mode for mode in modes if mode in options.modes]:
                if mode == "compiled" and time.monotonic() > deadline:
                    row(name, f"{size:,}", mode, "out of time", *"–" * 5)
                else:
                    row(name, f"{size:,}", mode, *cells(f"{name}, {mode}", case, MODES[mode], rate))


def cells(name, case, prepare, rate):
    torch.compiler.reset()
    calls = {
        who: attempt(f"{name}, {who}", partial(prepare, candidate), who == "ours")
        for who, candidate in {"ours": case.ours, **case.peers}.items()
    }
    if not calls["ours"]:
        return "FAILED", *"–" * 5
    times = race({who: call for who, call in calls.items() if call}, 0.3, "cuda")
    ours = times.pop("ours")
    moved = least_bytes(case) / ours
    own = duration(ours), f"{moved / 1e9:.0f}", f"{moved / rate:.0%}"
    if not times:
        return *own, "none", "–", "–"
    peer = min(times, key=times.get)
    return *own, peer, duration(times[peer]), f"{times[peer] / ours:.1f}"


PARTS = {
    "tests": tests,
    "checks": checks,
    "layers": partial(timed, gpu_steps.layers, (10**3, 10**6)),
    "bandwidth": partial(timed, gpu_steps.layers, (10**7,), modes=("eager", "graph")),
    "motors": partial(timed, gpu_steps.motors, (10**3, 10**6)),
    "heads": partial(timed, gpu_steps.heads, (64, 10**5)),
    "chain": partial(timed, gpu_steps.chain, (10**3, 10**5)),
    "skin": partial(timed, gpu_steps.skin, (6890, 32 * 6890)),
}


def versions():
    for name in ("torch", "triton", "roma", "pytorch-kinematics"):
        try:
            yield f"{name} {metadata.version(name)}"
        except metadata.PackageNotFoundError:
            yield f"no {name}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--no-timing", action="store_true", help="only the tests and the checks")
    parser.add_argument("--size", type=int, help="time this many elements, and no other size")
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES, help="time only these")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}. Choose from {', '.join(PARTS)}.")
    if not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} finds no CUDA device.")
    if not importlib.util.find_spec("triton"):
        sys.exit("Triton is not installed, so no kernel can run on the GPU.")
    torch.manual_seed(0)
    warnings.filterwarnings("error", ".*Triton")
    warnings.filterwarnings("ignore", "torchrga's kernel was not built")  # that is the CPU's
    major, minor = torch.cuda.get_device_capability()
    print(f"{torch.cuda.get_device_name()} (sm_{major}{minor}), CUDA {torch.version.cuda}")
    print(f"{platform.platform()}, Python {platform.python_version()}, {', '.join(versions())}")
    for part in options.parts or (["tests", "checks"] if options.no_timing else PARTS):
        attempt(part, partial(PARTS[part], options))
    if failures:
        sys.exit("\n".join(["", *failures, "TORCHRGA_KERNEL=cpu leaves out the Triton kernels."]))


if __name__ == "__main__":
    main()
