"""The simulator catches faults planted in a kernel's PTX, and counts what a launch does."""

import re

import pytest
import torch
from common import motors, randn
from cuda_simulator import ptx
from cuda_simulator.memory import Fault
from probes import SIMULATOR, deterministic, no_waits

from torchrga import Motor, nn
from torchrga.kernel import dispatch, operations

F32 = torch.float32


@pytest.fixture
def simulator():
    return SIMULATOR or pytest.skip("this tests the simulator")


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
    with pytest.raises(RuntimeError, match="synchronizing"), no_waits():
        call(x)


@pytest.mark.parametrize("name", ["median", "nanmedian", "cumsum"])
def test_what_cuda_cannot_repeat_exactly_is_refused(simulator, name):
    with pytest.raises(RuntimeError, match="deterministic"), deterministic():
        getattr(randn(3).cuda(), name)(0)


def test_devices_do_not_mix(simulator):
    with pytest.raises(RuntimeError, match="same device"):
        randn(3).cuda() + randn(3)


def traced_step(simulator, function, *inputs):
    """The trace of a forward and a backward pass that are not the first."""
    inputs = [x.to("cuda", F32).requires_grad_() for x in inputs]
    leaves = [*inputs, *getattr(function, "parameters", list)()]
    upstream = torch.ones_like(function(*inputs))
    torch.autograd.grad(function(*inputs), leaves, upstream)
    with simulator.trace() as trace:
        torch.autograd.grad(function(*inputs), leaves, upstream)
    return trace


@pytest.mark.parametrize(
    ("function", "widths"),
    [
        (lambda a, x: Motor(a).apply(x), (8, 3)),
        (lambda a, b: (Motor(a) @ Motor(b)).tensor, (8, 8)),
        (lambda a: Motor(a).log(), (8,)),
    ],
    ids=["apply", "compose", "log"],
)
def test_few_sectors_are_touched_and_no_barrier_is_needed(simulator, function, widths):
    forward, backward = traced_step(simulator, function, *(randn(256, n) for n in widths)).launches
    for launch in (forward, backward):
        assert 32 * launch.sectors <= 2.5 * launch.bytes
        assert not launch.barriers


@pytest.mark.parametrize("layer", [nn.Rotation(angle=0.5), nn.Joint(travel=0.5)], ids=type)
def test_a_shared_axis_costs_no_more_than_a_matrix(simulator, layer):
    def affine(rows, x):
        return dispatch.run(operations.AFFINE, rows, x)

    x = randn(4096, 3)
    ours = traced_step(simulator, layer.cuda(), x).launches
    matrix = traced_step(simulator, affine, randn(12), x).launches
    for launch, reference in zip(ours, matrix, strict=True):
        assert launch.instructions <= 1.1 * reference.instructions
        assert "atom" not in launch.ptx_file.read_text()
