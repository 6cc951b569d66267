"""The simulator can fail: it catches faults that are planted in a kernel's PTX."""

import re

import pytest
import torch
from common import motors, randn
from cuda_simulator import ptx
from cuda_simulator.memory import Fault


def without_store_masks(text):
    return re.sub(r"@%p\d+ st\.global", "st.global", text)


def without_load_masks(text):
    return re.sub(r"@%p\d+ ld\.global", "ld.global", text)


def without_the_first_barrier(text):
    return re.sub(r"bar\.sync\s+0;", "", text, count=1)


def with_approximate_division(text):
    return text.replace("mul.rn.f32", "div.approx.f32")


@pytest.mark.parametrize(
    ("plant", "kind", "message"),
    [
        (without_store_masks, Fault, "store is out of bounds"),
        (without_load_masks, Fault, "load is out of bounds"),
        (without_the_first_barrier, Fault, "race on shared memory"),
        (with_approximate_division, NotImplementedError, "div.approx"),
    ],
)
def test_a_planted_fault_is_caught(simulator, monkeypatch, plant, kind, message):
    motor, x = motors(dtype=torch.float32).cuda(), randn(100, 3).float().cuda()

    def step():
        motor.tensor.requires_grad_()
        motor.apply(x).sum().backward()

    step()
    monkeypatch.setattr(simulator, "load", lambda file: ptx.parse(plant(file.read_text())))
    with pytest.warns(RuntimeWarning, match="the simulator refused"):
        step()
    fault = simulator.faults.pop()
    assert isinstance(fault, kind) and message in str(fault)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: x[0].item(),
        lambda x: x.cpu(),
        lambda x: x[x > 0],
        lambda x: x[[0, 1]],
        lambda x: x.new_tensor([1, 2]),
    ],
)
def test_a_wait_is_noticed(simulator, call):
    x = randn(3).cuda()
    with pytest.raises(RuntimeError, match="capturing"), simulator.capture():
        call(x)


def test_devices_do_not_mix(simulator):
    with pytest.raises(RuntimeError, match="same device"):
        randn(3).cuda() + randn(3)
