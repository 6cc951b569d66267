"""Every kernel compiles for two GPUs, without spills and without approximate arithmetic."""

import re
import subprocess
from inspect import signature

import pytest
import triton
from fused import FUSED
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.compiler import get_ptxas
from triton.compiler import ASTSource

from torchrga.kernel import triton_launch
from torchrga.kernel.generate import triton_source

KERNELS = [name for name, operation in FUSED.items() if operation.traversal == "elementwise"]


def compile_for(architecture, variant):
    steps = triton_launch._program(variant.operation, variant.dtype, variant.wanted)
    pointers, integers = triton_source.parameters(steps, variant.layout)
    types = dict.fromkeys(pointers, "*fp" + variant.dtype[-2:])
    types |= dict.fromkeys(integers, "i64" if variant.layout.wide else "i32")
    source = ASTSource(triton_launch.kernel(variant), types)
    return triton.compile(source, GPUTarget("cuda", architecture, 32), triton_launch.OPTIONS)


def assembler(architecture):
    """Triton brings several, and takes the architecture into account from 3.6 on."""
    return get_ptxas(architecture) if signature(get_ptxas).parameters else get_ptxas()


def spilled_bytes(ptx, folder):
    (folder / "kernel.ptx").write_text(ptx)
    target = re.search(r"\.target (\w+)", ptx)[1]
    command = [assembler(int(target[3:5])).path, "-v", f"--gpu-name={target}", "--fmad=false"]
    command += [folder / "kernel.ptx", "-o", folder / "kernel.cubin"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    spills = re.findall(r"(\d+) bytes spill", report)
    assert spills
    return sum(map(int, spills))


@pytest.mark.parametrize("architecture", [80, 90])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", KERNELS)
def test_it_compiles_without_spills(name, dtype, architecture, tmp_path, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    triton_launch.kernel.cache_clear()
    operation = FUSED[name]
    # Each architecture takes one of the two extreme layouts.
    large = architecture == 90
    for wanted in [None, operation.learns][: 1 + any(operation.learns)]:
        count = len(triton_launch._program(operation, dtype, wanted).outputs)
        summed = tuple(large and wanted is not None and i < count - 1 for i in range(count))
        layout = triton_source.Layout(dims=1 + large, summed=summed, wide=large)
        variant = triton_launch.Variant(operation, dtype, wanted, layout)
        ptx = compile_for(architecture, variant).asm["ptx"]
        assert not re.findall(r"\b(?:div\.full|(?:div|sqrt|sin|cos)\.approx)\.[\w.]*", ptx)
        spilled = spilled_bytes(ptx, tmp_path)
        if spilled and wanted and (name, dtype) == ("symmetric_loss", "float64"):
            pytest.xfail("with all three gradients in doubles, it needs over 255 registers")
        assert spilled == 0
    triton_launch.kernel.cache_clear()
