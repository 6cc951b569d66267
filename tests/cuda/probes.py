"""Observes launches and waits in the same way on a real card and on the simulator."""

import contextlib
import os
import subprocess
import sys

import torch

from torchrga.kernel import triton_launch

SIMULATOR = sys.modules.get("cuda_simulator.runtime")


@contextlib.contextmanager
def triton_launches():
    """A list that holds, after the block, the binary of each launch of the package's kernels."""
    from triton import knobs

    handles, binaries = [], []

    def note(metadata):
        handles.append(metadata.get()["function"])

    knobs.runtime.launch_enter_hook.add(note)
    try:
        yield binaries
    finally:
        knobs.runtime.launch_enter_hook.remove(note)
    by_handle = {binary.function: binary for binary in triton_launch._checked.values()}
    binaries += [by_handle[handle] for handle in handles]


def launches(step):
    """The names of Triton's launches and of torch's, in a call of ``step`` after the first."""
    step()
    if SIMULATOR:
        with SIMULATOR.trace() as trace:
            step()
        return [launch.name for launch in trace.launches], trace.operators
    activities = torch.profiler.supported_activities()
    with triton_launches() as binaries, torch.profiler.profile(activities=activities) as profile:
        step()
        torch.cuda.synchronize()
    ours = [binary.name for binary in binaries]
    on_device = [x.name for x in profile.events() if x.device_type.name == "CUDA"]
    return ours, [name for name in on_device if name not in ours]


@contextlib.contextmanager
def no_waits():
    """A call that makes the host wait for the device raises RuntimeError. So does an upload."""
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


def replayed(function):
    """The function's result, from a CUDA graph."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = function()
    graph.replay()
    return result


def run_python(program, **environment):
    """Run a program in a new process that imports what this one does."""
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    subprocess.run([sys.executable, "-c", program], check=True, env=os.environ | environment)


def to_device(x):
    """The tensor on the GPU, with the same strides and the same offset into its storage."""
    whole = torch.tensor([], dtype=x.dtype).set_(x.untyped_storage())
    return whole.cuda().as_strided(x.shape, x.stride(), x.storage_offset())


@contextlib.contextmanager
def deterministic(on=True):
    torch.use_deterministic_algorithms(on)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)
