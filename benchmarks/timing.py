"""Measures time and memory, and prints Markdown tables."""

import multiprocessing
import os
import platform
import random
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import torch

if hasattr(sys.stdout, "reconfigure"):  # a pipe on Windows would take the local code page
    sys.stdout.reconfigure(encoding="utf-8")


def race(candidates, seconds=0.25, device="cpu", rounds=7):
    """The median seconds a call of each function. They take turns, and so share any slow spell."""

    def once(function, count):
        start = time.perf_counter()
        for _ in range(count):
            function()
        if torch.device(device).type != "cpu":
            torch.accelerator.synchronize()
        return (time.perf_counter() - start) / count

    for function in candidates.values():
        function()  # a first call may load code
    first = {name: once(function, 1) for name, function in candidates.items()}
    first |= {name: once(candidates[name], 3) for name in candidates if first[name] < 0.05}
    times, names = {name: [] for name in candidates}, list(candidates)
    for _ in range(rounds):
        for name in random.sample(names, len(names)):
            times[name].append(once(candidates[name], max(1, int(seconds / rounds / first[name]))))
    return {name: statistics.median(found) for name, found in times.items()}


def step(function, leaves, backward=True):
    """A call of ``function``, and its backward pass from a dense gradient to ``leaves``."""
    if not backward:
        return torch.no_grad()(function)
    result = function()
    parts = result if isinstance(result, tuple) else (result,)
    upstream = [torch.randn(x.shape, dtype=x.dtype, device=x.device) for x in parts]
    return lambda: torch.autograd.grad(function(), leaves, upstream)


def peak_memory(prepare, *args):
    """The bytes by which the function ``prepare(*args)`` raises a new process's memory."""
    # With this setting glibc gives freed blocks back, so that none is used again unseen.
    with (
        mock.patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_="65536"),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(_peak_memory, prepare, *args).result()


def _peak_memory(prepare, *args):
    def read(name):
        return 1024 * int(Path("/proc/self/status").read_text().split(name)[1].split()[0])

    function = prepare(*args)
    if sys.platform != "linux":
        return _sampled_peak(function)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = read("VmRSS:")
    function()
    return read("VmHWM:") - before


def _sampled_peak(function):
    """Only Linux can reset the peak. Elsewhere the size is read every millisecond."""
    import psutil

    sizes = [psutil.Process().memory_info().rss]
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(function)
        while not running.done():
            sizes.append(psutil.Process().memory_info().rss)
            time.sleep(0.001)
    running.result()
    return max(sizes) - sizes[0]


def fastest(times, prefixes):
    """The least time among the candidates whose names start with one of the prefixes."""
    return min(seconds for name, seconds in times.items() if name.startswith(prefixes))


def duration(seconds):
    unit, factor = ("µs", 1e6) if seconds < 1e-3 else ("ms", 1e3) if seconds < 1 else ("s", 1)
    return f"{seconds * factor:.3g} {unit}"


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def describe(*packages):
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    cpu = f"{names[0] if names else platform.machine()}, {torch.backends.cpu.get_cpu_capability()}"
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", *packages))
    print(f"{cpu}, {torch.get_num_threads()} threads; {versions}")
