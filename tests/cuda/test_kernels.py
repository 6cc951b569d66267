"""Every compiled kernel equals its formula in each kind of layout, exactly and without spills."""

import random
import re
import subprocess

import pytest
import torch
from common import F64
from fused import FUSED, TANGENTS, compare, random_inputs, sample, scramble
from probes import to_device, triton_launches

from torchrga.kernel import operations, triton_launch

KERNELS = {name: op for name, op in FUSED.items() if op.traversal == "elementwise"}
ACTIONS = [name for name, op in KERNELS.items() if FUSED[op.program].matrix]


def check(operation, inputs, rng):
    def forward(inputs):
        found = triton_launch.forward(operation, tuple(map(to_device, inputs)))
        return tuple(y.cpu() for y in found) if isinstance(found, tuple) else found.cpu()

    def backward(inputs, upstream, needed):
        arrays = (tuple(map(to_device, tensors)) for tensors in (inputs, upstream))
        found = triton_launch.backward(operation, *arrays, needed)
        return tuple(None if x is None else x.cpu() for x in found)

    compare(rng, operation, inputs, forward, backward)


def inputs_of(operation, dtype, batches, arrange=lambda x: x):
    return tuple(
        arrange(sample(name, batch, size).to(dtype)).requires_grad_(differentiable)
        for (name, size), batch, differentiable in zip(
            operation.inputs.items(), batches, operation.differentiable
        )
    )


def spilled_bytes(binary, architecture, folder):
    """The assembler's report for this architecture, or for the card's own if that is newer."""
    from triton import knobs

    ptx = binary.asm["ptx"]
    target, number = re.search(r"\.target (sm_(\d+)a?)", ptx).groups()
    target = target if int(number) >= architecture else f"sm_{architecture}"
    (folder / "kernel.ptx").write_text(ptx)
    command = [knobs.nvidia.ptxas.path, "-v", f"--gpu-name={target}", "--fmad=false", "kernel.ptx"]
    report = subprocess.run(command, capture_output=True, text=True, check=True, cwd=folder).stderr
    spills = re.findall(r"(\d+) bytes spill stores", report)
    assert spills
    return sum(map(int, spills))


@pytest.fixture
def check_compiled(tmp_path):
    """``check``, and then the assembler's report. The simulator refuses approximate arithmetic."""

    def run(operation, inputs, rng, architecture):
        with triton_launches() as binaries:
            check(operation, inputs, rng)
        assert len(set(binaries)) == 1 + any(operation.differentiable)
        return sum(spilled_bytes(binary, architecture, tmp_path) for binary in set(binaries))

    return run


class Contiguous(random.Random):
    """Makes ``scramble`` leave a tensor as it is."""

    def choice(self, _):
        return "plain"


@pytest.mark.parametrize("name", KERNELS)
def test_contiguous_floats(check_compiled, name):
    operation = KERNELS[name]
    inputs = inputs_of(operation, torch.float32, [(150,)] * len(operation.inputs))
    assert check_compiled(operation, inputs, Contiguous(), 80) == 0


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", KERNELS)
def test_strided_and_broadcast_doubles_with_wide_offsets(check_compiled, wide, name):
    operation, rng = KERNELS[name], random.Random(name)
    batches = [(2, 1)] * (len(operation.inputs) - 1) + [(2, 40)]
    inputs = inputs_of(operation, F64, batches, lambda x: scramble(rng, x))
    spilled = check_compiled(operation, inputs, rng, 90)
    if spilled and name == "symmetric_loss":
        pytest.xfail("with all three gradients in doubles, it needs over 255 registers")
    assert spilled == 0


@pytest.mark.parametrize("name", ACTIONS)
def test_rows_that_share_a_motor(check_compiled, name):
    operation = KERNELS[name]
    dtype = F64 if "line" in name or "plane" in name else torch.float32
    batches = [(2, 1)] * (len(operation.inputs) - 1) + [(2, 2200)]  # two blocks for each row
    assert check_compiled(operation, inputs_of(operation, dtype, batches), Contiguous(), 80) == 0


@pytest.mark.parametrize("name", TANGENTS)
@pytest.mark.exhaustive
def test_tangents_and_their_gradients(name):
    operation = TANGENTS[name]
    inputs = inputs_of(operation, F64, [(40,)] * len(operation.inputs))
    for tangent in inputs[1::2]:  # a Hessian product has no gradient by the tangents
        tangent.requires_grad_(False)
    check(operation, inputs, Contiguous())


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("name", ["xyz", "plane"])
def test_random_shapes_and_strides(name, seed):
    rng, dtype = random.Random(seed), (torch.float32, F64)[seed % 2]
    lengths = 1, 31, 32, 128, 129, 2048, 2049
    check(KERNELS[name], random_inputs(rng, KERNELS[name], dtype, lengths), rng)


@pytest.mark.parametrize("offset", [1, 2, 4])
def test_an_array_that_is_not_aligned_for_vectors(dtype, offset):
    def shifted(x):
        return torch.cat([x.new_zeros(offset), x.flatten()])[offset:].view(x.shape)

    check(operations.EXP, inputs_of(operations.EXP, dtype, [(9,)], shifted), Contiguous())
    check(operations.INVERSE, inputs_of(operations.INVERSE, dtype, [(9,)], shifted), Contiguous())


def test_offsets_beyond_32_bits():
    motor, points = inputs_of(operations.XYZ, torch.float32, [(), (5,)])
    far_apart = torch.empty(2**31 + 2**20, device="cuda").as_strided((5, 3), (2**29 + 7, 1))
    far_apart.copy_(points.detach())
    found = triton_launch.forward(operations.XYZ, (motor.cuda(), far_apart))
    torch.testing.assert_close(found.cpu(), operations.XYZ.definition(motor, points))
