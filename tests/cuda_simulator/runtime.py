"""Connects the stand-in device to torch, and the stand-in driver to Triton and the PTX machine."""

import contextlib
import ctypes
import functools
import os
import sys
import types
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import ptx
from .build import build
from .machine import Launch
from .memory import Fault

ARCHITECTURE = 8, 0
# On a GPU these events make the host wait: the copies, and the operators whose result's shape or
# error status the host must read.
WAITS = {"upload", "download"} | {
    f"aten::{name}"
    for name in (
        *("nonzero", "masked_select", "equal", "bincount", "repeat_interleave", "_unique2"),
        *("unique_dim", "unique_consecutive", "_linalg_eigh", "_linalg_svd", "linalg_eig"),
    )
}

folder = build()
driver = ctypes.CDLL(folder / "libcuda.so.1", ctypes.RTLD_GLOBAL)
device = ctypes.CDLL(folder / "device.so")

ptx_files = {}  # for the handle of each kernel that Triton has loaded
faults = []  # a callback cannot raise, so the tests assert that this list stays empty
_traces = []
_capturing = False
_forbids_waits = False


class Counts(NamedTuple):
    """What one Triton launch did."""

    name: str
    ptx_file: Path
    instructions: int  # summed over the threads
    barriers: int
    sectors: int  # of global memory, summed over each instruction of each warp
    bytes: int  # that the threads asked for


class Trace(NamedTuple):
    launches: list[Counts]
    operators: list[str]  # torch's own
    waits: list[str]  # each with the line of the package that caused it


@contextlib.contextmanager
def trace():
    """Record what all threads do on the device."""
    _traces.append(Trace([], [], []))
    _connect()
    try:
        yield _traces[-1]
    finally:
        _traces.pop()
        _connect()


def _set_sync_debug_mode(mode):
    global _forbids_waits
    _forbids_waits = {"default": False, "error": True}[mode]
    _connect()


def _connect():
    """A listener slows every operator down, so there is one only while it is needed."""
    device.set_listener(_listen if _traces or _forbids_waits else None)


@ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.c_char_p)
def _listen(event):
    event = event.decode()
    for found in _traces:
        if event in WAITS:
            found.waits.append(f"{event} at {_line_of_the_package()}")
        else:
            found.operators.append(event)
    return _forbids_waits and event in WAITS


def _line_of_the_package():
    frame = sys._getframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("torchrga."):
        frame = frame.f_back
    return frame and f"{frame.f_globals['__name__']}:{frame.f_lineno}"


@functools.lru_cache(maxsize=128)
def load(ptx_file):
    return ptx.parse(ptx_file.read_text())


def _allocation(address):
    found = (ctypes.c_uint64 * 3)()
    if not device.find_allocation(ctypes.c_uint64(address), found):
        return None
    start, size, index = found
    if index != device.get_device():
        raise Fault("an argument is not on the current device")
    return start, size


_Pointers = ctypes.POINTER(ctypes.c_void_p)


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_size_t, *[ctypes.c_uint] * 3, _Pointers)
def _execute(function, blocks, threads, shared_bytes, parameters):
    try:
        module = load(ptx_files[function])
        dtypes = [ptx.TYPES[kind] for kind in module.functions[module.name].parameters.values()]
        arguments = [
            np.frombuffer(ctypes.string_at(parameters[index], dtype.itemsize), dtype)[0]
            for index, dtype in enumerate(dtypes)
        ]
        allocations = [_allocation(int(x)) for x in arguments if x.itemsize == 8]
        launch = Launch(module, blocks, threads, shared_bytes, filter(None, allocations))
        launch.run(arguments)
    except Exception as error:
        faults.append(error)
        return 1
    traffic = launch.spaces["global"]
    counts = launch.instructions, launch.barriers, traffic.sectors, traffic.bytes
    for found in _traces:
        found.launches.append(Counts(module.name, ptx_files[function], *counts))
    return 0


def set_executing(on):
    """Off, a launch returns at once, which leaves only the host's share of its time."""
    address = ctypes.cast(_execute, ctypes.c_void_p).value
    ctypes.c_void_p.in_dll(driver, "executor").value = address if on else None


@contextlib.contextmanager
def capture(_graph=None):
    """Stands in for ``torch.cuda.graph``. The block runs at once, and must not wait."""
    global _capturing
    _capturing = True
    try:
        with trace() as found:
            yield
    finally:
        _capturing = False
    if found.waits:
        raise RuntimeError(f"operation not permitted when stream is capturing: {found.waits}")


def _exchange_device(index):
    if index < 0:
        return -1
    before = device.get_device()
    device.set_device(index)
    return before


def _note_kernel(module, function, name, files, key):
    ptx_files[function] = Path(files[f"{name}.ptx"])


def start():
    """Replace the parts of ``torch.cuda`` that a CPU build lacks."""
    os.environ["TRITON_LIBCUDA_PATH"] = str(folder)
    os.environ["DISABLE_PTXAS_OPT"] = "1"  # the simulator runs the PTX, and not the machine code
    import torch
    import triton

    def nothing(*_, **__):
        return None

    # The compiler tells these functions apart by identity, so no two may be the same object.
    stand_ins = {
        "is_available": lambda: True,
        "device_count": lambda: 2,
        "current_device": lambda: device.get_device(),
        "_exchange_device": _exchange_device,
        "_maybe_exchange_device": lambda index: _exchange_device(index),
        "_lazy_init": nothing,
        "synchronize": lambda *_: None,
        "get_device_capability": lambda *_: ARCHITECTURE,
        "get_device_properties": lambda *_: types.SimpleNamespace(major=ARCHITECTURE[0]),
        "current_stream": lambda index=None: torch.Stream(torch.device("cuda", 0)),
        "get_device_name": lambda *_: "the simulator",
        "get_rng_state": lambda *_: torch.get_rng_state(),
        "set_rng_state": lambda state, *_: torch.set_rng_state(state),
        "is_current_stream_capturing": lambda: _capturing,
        "set_sync_debug_mode": _set_sync_debug_mode,
        "graph": capture,
        "CUDAGraph": lambda: types.SimpleNamespace(replay=nothing),
    }
    vars(torch.cuda).update(stand_ins)
    deepcopy = torch.Tensor.__deepcopy__

    def clone(tensor, memo):
        # The compiler copies a graph's constants, and a CPU build cannot construct a CUDA storage.
        is_constant = type(tensor) is torch.Tensor and tensor.is_cuda and not tensor.requires_grad
        return tensor.clone() if is_constant else deepcopy(tensor, memo)

    torch.Tensor.__deepcopy__ = clone
    torch._C._cuda_getCurrentRawStream = lambda index: 0
    triton.knobs.runtime.kernel_load_end_hook.add(_note_kernel)
    set_executing(True)
