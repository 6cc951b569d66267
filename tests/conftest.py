import contextlib
import os
from pathlib import Path

import pytest
import torch

import torchrga as rga

with contextlib.suppress(ImportError):  # the tests in cuda/ run without Hypothesis
    import hypothesis

    hypothesis.settings.register_profile(
        "quick", max_examples=30, derandomize=True, deadline=None, database=None
    )
    hypothesis.settings.load_profile("quick")

os.environ["MPLBACKEND"] = "Agg"

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)  # the workers already fill the cores


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(params=["kernel", "formulas"])
def route(request):
    with rga.kernel.disabled() if request.param == "formulas" else contextlib.nullcontext():
        yield request.param


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture(scope="module")
def data():
    if "TORCHRGA_DATA" not in os.environ:
        pytest.skip("TORCHRGA_DATA does not name the folder of real measurements")
    return Path(os.environ["TORCHRGA_DATA"])
