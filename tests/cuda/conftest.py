"""Tests on CUDA tensors. `make triton` runs them on the simulator. A real card runs most too."""

import sys
import warnings

import pytest
import torch
from cuda_simulator.build import obstacle

from torchrga.kernel import triton_launch

RUNTIME = sys.modules.get("cuda_simulator.runtime")


@pytest.fixture(autouse=True)
def without_fallback(monkeypatch):
    """A kernel that falls back to its formula would pass every comparison, so that is an error."""
    if not torch.cuda.is_available():
        pytest.skip(obstacle() or "there is no GPU: run `make triton` for the simulator")
    monkeypatch.setattr(triton_launch, "_failed", set())
    faults = RUNTIME.faults if RUNTIME else []
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*Triton")
        yield
    found, faults[:] = list(faults), []
    assert not found


@pytest.fixture
def simulator():
    return RUNTIME or pytest.skip("only the simulator counts what a launch does")


@pytest.fixture
def first_use(monkeypatch):
    """No kernel has been generated or checked yet."""
    monkeypatch.setattr(triton_launch, "_checked", {})
    triton_launch.function.cache_clear()
    yield
    triton_launch.function.cache_clear()
