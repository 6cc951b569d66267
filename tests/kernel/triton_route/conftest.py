"""The GPU's route without a GPU. `make triton` runs this folder, and `make test` leaves it out."""

import pytest
import torch

from torchrga.kernel import route, triton_launch


@pytest.fixture
def launches(monkeypatch):
    """The kernels that run from now on, but for their checks at first use."""
    if route.SETTING != "triton":
        pytest.fail("run these with `make triton`")
    seen, launch, check = [], triton_launch._launch, triton_launch._check

    def counted(plan, arrays):
        seen.append(plan.variant)
        return launch(plan, arrays)

    def uncounted(*arguments):
        before = len(seen)
        check(*arguments)
        del seen[before:]

    monkeypatch.setattr(triton_launch, "_launch", counted)
    monkeypatch.setattr(triton_launch, "_check", uncounted)
    monkeypatch.setattr(triton_launch, "_failed", set())
    torch.manual_seed(0)
    return seen
