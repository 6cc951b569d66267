"""Compiles and launches the Triton kernels. It is imported at the first call on a GPU."""

import contextlib
import functools
import importlib.util
import itertools
import linecache
import os
import warnings
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from . import by_formula, triton_check, triton_plan
from .by_formula import Gradients
from .generate import triton_source
from .operation import Operation, Tensors
from .triton_plan import ALIGNMENT, Geometry, Plan, Variant, Wanted, adds_to_table

_DTYPES = {torch.float32: "float32", torch.float64: "float64"}
# Fused products would round a − b unevenly, and a loss at its target would get a gradient.
OPTIONS = {"num_warps": triton_source.BLOCK // 32, "enable_fp_fusion": False}
if torch.version.hip is None:
    OPTIONS["maxnreg"] = 255  # the most that a thread can have. With its own choice, ptxas spills.


class _Kernel(Protocol):
    """``kernel[grid](*arguments)`` launches it. A function of Triton then returns its binary."""

    def __getitem__(self, grid: tuple[int, int, int], /) -> Callable[..., "_Kernel | None"]: ...


# The binary of each kernel that has passed its check. Triton's interpreter has no binaries.
_checked: dict[tuple[Variant, torch.device], _Kernel | None] = {}
_failed: set[Operation[Tensors]] = set()


def forward(operation: Operation[Tensors], inputs: tuple[Tensor | None, ...]) -> Tensors | None:
    """The result, or None where the formulas must serve."""
    found = _run(operation, None, _filled(inputs))
    if found is None:
        return None
    return found[0] if len(found) == 1 else tuple(found)


def backward(
    operation: Operation[Tensors],
    inputs: tuple[Tensor | None, ...],
    upstream: tuple[Tensor, ...],
    needed: tuple[bool, ...],
) -> Gradients | None:
    """The gradient of each needed input, or None where the formulas must serve."""
    tensors = _filled(inputs)
    of_table = [tensors[0].new_zeros(tensors[0].shape)] if adds_to_table(operation, needed) else []
    found = _run(operation, needed, (*tensors, *upstream, *of_table))
    if found is None:
        return None
    varied = itertools.compress(tensors, needed)
    return by_formula.expand([_sum_to(*pair) for pair in zip(found, varied)], needed)


def _filled(inputs: tuple[Tensor | None, ...]) -> tuple[Tensor, ...]:
    """The inputs, with zeros for each missing tangent. A tangent follows its primal."""
    tensors: list[Tensor] = []
    for x in inputs:
        tensors.append(tensors[-1].new_zeros(()).expand_as(tensors[-1]) if x is None else x)
    return tuple(tensors)


def _sum_to(gradient: Tensor, x: Tensor) -> Tensor:
    return gradient if gradient.shape == x.shape else gradient.sum_to_size(x.shape)


def _run(
    operation: Operation[Tensors], wanted: Wanted, arrays: tuple[Tensor, ...]
) -> list[Tensor] | None:
    first = arrays[0]
    device, dtype = first.device, _DTYPES.get(first.dtype)
    if dtype is None or operation in _failed or not _is_usable(first.is_cuda):
        return None
    described = _describe(arrays, operation.traversal == "tree" or operation.gathers)
    if described is None:
        return None
    addresses, geometry = described
    ordered = adds_to_table(operation, wanted) and torch.are_deterministic_algorithms_enabled()
    plan = triton_plan.plan(operation, dtype, wanted, geometry, ordered)
    if plan is None:
        return None
    _check_storage(arrays, plan.extents)
    key = plan.variant, device
    try:
        if key not in _checked:
            with _on(device):
                if first.is_cuda and torch.cuda.is_current_stream_capturing():
                    return None  # the check reads numbers, which a CUDA graph cannot do
            _checked[key] = _compile_and_check(*key)
        outputs = _allocate(plan, first)
        binary = _checked[key]
        with _on(device):
            if binary is None:
                _launch_function(plan, [*arrays, *outputs])
            else:  # this skips Triton's binder, which would inspect each argument again
                binary[plan.grid](*addresses, *[y.data_ptr() for y in outputs], *plan.integers)
        return _results(plan, arrays, outputs)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        _failed.add(operation)
        warnings.warn(
            f"torchrga's Triton kernel {operation.name} is not used, and its formula runs "
            f"instead. TORCHRGA_KERNEL=cpu skips Triton. {type(error).__name__}: {error}",
            RuntimeWarning,
            stacklevel=2,
        )
        return None


def _allocate(plan: Plan, like: Tensor) -> list[Tensor]:
    """Room for the kernel's outputs. The last one of an ordered gather holds row numbers."""
    if not plan.variant.layout.ordered:
        return [like.new_empty(shape) for shape in plan.shapes]
    *shapes, rows = plan.shapes
    return [*map(like.new_empty, shapes), like.new_empty(rows, dtype=torch.int64)]


def _results(plan: Plan, arrays: Sequence[Tensor], outputs: list[Tensor]) -> list[Tensor]:
    """The operation's results or gradients, from the arrays of a launch."""
    operation, _, wanted, layout = plan.variant
    if operation.traversal == "tree":
        return outputs[:1]
    if not adds_to_table(operation, wanted):
        return outputs
    if layout.ordered:
        *outputs, terms, rows = outputs
        arrays[-1].flatten(0, -2).index_add_(0, rows.flatten(), terms.flatten(0, -2))
    return [arrays[-1], *outputs]


@functools.cache
def _is_usable(on_gpu: bool) -> bool:
    """Whether Triton is installed and starts. torch's CUDA builds bring it only on Linux."""
    if importlib.util.find_spec("triton") is None:
        if os.environ.get("TORCHRGA_KERNEL") == "triton":
            warnings.warn("TORCHRGA_KERNEL is triton, which is not installed.", RuntimeWarning, 2)
        return False
    try:
        if on_gpu:  # Triton compiles its launcher, a C extension, when its driver starts
            importlib.import_module("triton.runtime").driver.active.get_current_device()
    except Exception as error:
        warnings.warn(
            "Triton does not start, so torchrga runs its slower formulas on the GPU. Triton needs "
            "a C compiler and Python.h: on Debian or Ubuntu, install gcc and python3-dev. "
            f"TORCHRGA_KERNEL=cpu skips Triton. {type(error).__name__}: {error}",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


def _describe(
    arrays: tuple[Tensor, ...], is_indexed: bool
) -> tuple[list[int], tuple[Geometry, ...]] | None:
    """Each array's address and geometry, or None if those do not tell where its numbers are."""
    dtypes, device = [arrays[0].dtype] * len(arrays), arrays[0].device
    if is_indexed:
        dtypes[1] = torch.int64
    addresses, geometry = [], []
    for x, dtype in zip(arrays, dtypes):
        item_size = dtype.itemsize
        if type(x) not in (Tensor, torch.nn.Parameter) or x.dtype != dtype or x.device != device:
            return None
        try:
            address = x.data_ptr()
        except RuntimeError:  # the tensor has no storage, as a batched gradient has none
            return None
        if not address or address % item_size or x.is_neg() or not x.numel():
            if x.numel() and not x.is_meta:
                _check_storage([x], [1])  # a freed storage has no address
            return None
        addresses.append(address)
        geometry.append((x.shape, x.stride(), address // item_size % ALIGNMENT))
    return addresses, tuple(geometry)


def _check_storage(arrays: Sequence[Tensor], extents: Sequence[int]) -> None:
    for x, extent in zip(arrays, extents):
        held = x.untyped_storage().nbytes()
        if (x.storage_offset() + extent) * x.itemsize > held:
            raise RuntimeError(
                f"a tensor of shape {tuple(x.shape)} needs more than the {held} bytes that its "
                "storage holds. It was freed or resized: restore it before this call and its "
                "backward pass."
            )


_HERE = contextlib.nullcontext()


def _on(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Triton launches on the current device, in that device's current stream."""
    if device.index is None or device.index == torch.cuda.current_device():
        return _HERE
    return torch.cuda.device(device)


def _compile_and_check(variant: Variant, device: torch.device) -> _Kernel | None:
    """The kernel's binary, once it has given its formula's results."""
    binaries = []

    def launch(plan: Plan, samples: list[Tensor]) -> list[Tensor]:
        inputs = [x.to(device) for x in samples]
        outputs = _allocate(plan, inputs[0])
        with _on(device):
            binaries.append(_launch_function(plan, inputs + outputs))
        return [y.cpu() for y in _results(plan, inputs, outputs)]

    # torch keeps its modes for each thread: saved-tensor hooks, checkpointing, autocast, inference
    # mode and the default device. In a new thread, none of the caller's modes affects the check.
    with ThreadPoolExecutor(1) as thread:
        thread.submit(triton_check.check, variant, launch).result()
    return binaries[0]


def _launch_function(plan: Plan, tensors: list[Tensor]) -> _Kernel | None:
    # Triton's interpreter computes with NumPy, which would warn of NaN in the threads left idle.
    with np.errstate(all="ignore"):
        return function(plan.variant)[plan.grid](*tensors, *plan.integers, **OPTIONS)


@functools.cache
def function(variant: Variant) -> _Kernel:
    """The variant as a function of Triton, which compiles it at its first launch."""
    triton = importlib.import_module("triton")
    name = variant.operation.name + ("" if variant.wanted is None else "_backward")
    writer = variant.writer()
    text = writer.source(name)
    # Triton reads a function's source, which Python looks for in this cache before the disk.
    path = f"<torchrga {name} {zlib.crc32(text.encode()):x}>"
    linecache.cache[path] = len(text), None, text.splitlines(keepends=True), path
    scope = {"__name__": __name__, "tl": importlib.import_module("triton.language")}
    exec(compile(text, path, "exec"), scope)
    # Without specialising, the binary that was checked is right for all arguments.
    pointers, integers = writer.parameters()
    return triton.jit(scope[name], do_not_specialize=pointers + integers)
