"""Tests on CUDA tensors. `make triton` runs them on the simulator, and `make gpu` on a card."""

import os
import warnings

import pytest
import torch
from cuda_simulator.build import obstacle
from probes import SIMULATOR

from torchrga.kernel import triton_launch, triton_plan

os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # deterministic products need this


@pytest.fixture(autouse=True)
def without_fallback(monkeypatch):
    """A kernel that falls back to its formula would pass every comparison, so that is an error."""
    if not torch.cuda.is_available():
        pytest.skip(obstacle() or "there is no GPU: run `make triton` for the simulator")
    monkeypatch.setattr(triton_launch, "_failed", set())
    faults = SIMULATOR.faults if SIMULATOR else []
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*Triton")
        yield
    found, faults[:] = list(faults), []
    assert not found


@pytest.fixture
def wide(monkeypatch):
    """Small arrays take the kernels with 64-bit offsets."""
    monkeypatch.setattr(triton_plan, "_LARGEST_NARROW_OFFSET", 0)
    triton_plan.plan.cache_clear()
    yield
    triton_plan.plan.cache_clear()


@pytest.fixture
def first_use(monkeypatch):
    """No kernel has been generated or checked yet."""
    monkeypatch.setattr(triton_launch, "_checked", {})
    triton_launch.function.cache_clear()
    yield
    triton_launch.function.cache_clear()
