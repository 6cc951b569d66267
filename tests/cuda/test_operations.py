"""Every layer and function gives on the GPU what it gives on the CPU, in each mode of PyTorch."""

import contextlib

import pytest
import torch
from common import F64, HARD_ANGLES, close
from modes import MODES, backward, compile_fullgraph, flattened
from operations import FUNCTIONS, LAYERS
from probes import SIMULATOR, no_waits
from torch.utils._pytree import tree_leaves

import torchrga as rga

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")
NAMES = [*FUNCTIONS, *LAYERS]
SWEPT = [pytest.param(name, marks=pytest.mark.exhaustive) for name in FUNCTIONS]
# These constructors read their input's values to check them, as their docstrings say.
CHECKED = {"from_matrix checked", "quaternions", "dual quaternions"}


def results(mode, name, count, angle, dtype, device):
    torch.manual_seed(0)
    found = tree_leaves(mode(*flattened(name, count, angle, dtype, device)))
    assert all(x is None or x.device.type == device for x in found)
    return found


def compare(mode, name, count=40, angle=None, dtype=F64):
    reference = backward if mode is compile_fullgraph else mode
    expected = results(reference, name, count, angle, dtype, "cpu")
    for a, b in zip(results(mode, name, count, angle, dtype, "cuda"), expected, strict=True):
        assert (a is None) == (b is None)
        if a is not None:
            size = 1 + b.abs().max() if b.numel() else 1
            close(a.cpu() / size, b / size, 1e-9 if dtype == F64 else 2e-4)


@pytest.mark.parametrize("name", [*SWEPT, *LAYERS])
def test_forward_and_backward(name):
    compare(backward, name, dtype=torch.float32)
    compare(backward, name, angle=HARD_ANGLES)
    compare(backward, name, count=0)
    with rga.kernel.disabled():
        compare(backward, name)


@pytest.mark.parametrize("name", [*SWEPT, *LAYERS])
def test_each_mode(name):
    # Each mode compiles kernels of its own, which takes seconds. On the simulator, the operations
    # therefore share out the modes.
    start = NAMES.index(name) % 4
    for mode in list(MODES)[start::4] if SIMULATOR else MODES:
        compare(mode, name)


@pytest.mark.parametrize("name", [*SWEPT, *LAYERS])
@pytest.mark.parametrize("route", ["kernel", "formulas"], indirect=True)
def test_a_step_neither_waits_nor_uploads(route, name):
    function, tensors = flattened(name, 40, dtype=torch.float32, device="cuda")
    backward(function, tensors)
    waits = pytest.raises(RuntimeError, match="synchronizing")
    with waits if name in CHECKED else contextlib.nullcontext(), no_waits():
        backward(function, tensors)
