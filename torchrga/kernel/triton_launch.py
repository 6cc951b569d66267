"""Compiles, checks and launches the Triton kernels. It is imported at the first call on a GPU."""

import functools
import importlib.util
import itertools
import linecache
import math
import os
import warnings
import zlib
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from . import by_formula
from .by_formula import Gradients
from .generate import derive, program, triton_source
from .generate.triton_source import BLOCK, Layout
from .operation import Operation, Tensors

Wanted = tuple[bool, ...] | None  # the inputs whose gradients a kernel gives; None for forward

_DTYPES = {torch.float32: "float32", torch.float64: "float64"}
# A shorter row would leave most of a block idle, so torch sums the elements' gradients instead.
_SHORTEST_SUMMED_ROW = BLOCK // 4
_NARROW = 2**31 - 1 - BLOCK  # the largest offset that 32 bits serve
# Fused products would round a − b unevenly, and a loss at its target would get a gradient.
OPTIONS = {"num_warps": BLOCK // 32, "enable_fp_fusion": False}
if torch.version.hip is None:
    OPTIONS["maxnreg"] = 255  # all that a thread can have: left to choose, ptxas spills a few

_checked: set["Variant"] = set()
_failed: set[Operation[Tensors]] = set()


class Variant(NamedTuple):
    """One kernel: all that its text depends on."""

    operation: Operation[Tensors]
    dtype: str
    wanted: Wanted
    layout: Layout


class _Kernel(Protocol):
    """A function of Triton: ``kernel[grid](*arguments)`` launches it."""

    def __getitem__(self, grid: tuple[int], /) -> Callable[..., object]: ...


class _Plan(NamedTuple):
    """How a kernel runs on arrays of given shapes and strides."""

    variant: Variant
    blocks: int
    integers: tuple[int, ...]
    shapes: tuple[tuple[int, ...], ...]  # of the buffers that it fills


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
    found = _run(operation, needed, (*tensors, *upstream))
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
    if operation in _failed or not _is_installed():
        return None
    if not all(
        _is_readable(x) and (x.dtype, x.device) == (first.dtype, first.device) for x in arrays
    ):
        return None
    geometry = tuple((tuple(x.shape), x.stride()) for x in arrays)
    plan = _plan(operation, _DTYPES[first.dtype], wanted, geometry)
    try:
        if plan.variant not in _checked:
            if first.is_cuda and _is_capturing(first.device):
                return None  # the check reads numbers, which a CUDA graph cannot
            _check(plan.variant, first)
            _checked.add(plan.variant)
        return _launch(plan, arrays)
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


@functools.cache
def _is_installed() -> bool:
    """torch's CUDA builds bring Triton on Linux. Elsewhere the formulas serve, without a word."""
    found = importlib.util.find_spec("triton") is not None
    if not found and os.environ.get("TORCHRGA_KERNEL") == "triton":
        warnings.warn("TORCHRGA_KERNEL is triton, which is not installed.", RuntimeWarning, 2)
    return found


def _is_capturing(device: torch.device) -> bool:
    with torch.cuda.device(device):
        return torch.cuda.is_current_stream_capturing()


def _is_readable(x: Tensor) -> bool:
    """Whether the tensor's numbers lie in memory as its address and strides say."""
    if type(x) not in (Tensor, torch.nn.Parameter) or x.dtype not in _DTYPES or x.is_neg():
        return False
    if x.is_meta or not x.numel():
        return False
    try:
        storage = x.untyped_storage()
        address, held = storage.data_ptr(), storage.nbytes()
    except RuntimeError:  # it has no storage, as a batched gradient has none
        return False
    needed = (int(x.storage_offset()) + _reach(x.shape, x.stride()) + 1) * x.element_size()
    if needed > held:
        raise RuntimeError(
            f"a tensor of shape {tuple(x.shape)} needs {needed} bytes, but its storage holds "
            f"{held}. It was freed or resized: restore it before this call and its backward pass."
        )
    return address != 0 and address % x.element_size() == 0


def _reach(shape: tuple[int, ...], strides: tuple[int, ...]) -> int:
    return sum((size - 1) * stride for size, stride in zip(shape, strides))


_entries = functools.cache(derive.entries)


@functools.cache
def _program(operation: Operation[Tensors], dtype: str, wanted: Wanted) -> program.Program:
    entry = _entries()[operation.program]
    whole = entry.programs[dtype]
    if operation.first:
        whole = derive.join(_entries()[operation.first].programs[dtype], whole)
    if entry.is_tangent:
        whole = derive.last_output(whole)
    return derive.lower(whole if wanted is None else derive.backward(whole, wanted), dtype)


@functools.lru_cache(maxsize=512)
def _plan(
    operation: Operation[Tensors],
    dtype: str,
    wanted: Wanted,
    geometry: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...],
) -> _Plan:
    steps = _program(operation, dtype, wanted)
    batches = [shape[: len(shape) - len(own)] for (shape, _), own in zip(geometry, steps.inputs)]
    batch = tuple(torch.broadcast_shapes(*batches))
    aligned = [(1,) * (len(batch) - len(own)) + own for own in batches]

    # An input that whole rows share gets one sum for each block of a row.
    ends = [_shared_from(own, batch) for own, on in zip(aligned, wanted or ()) if on]
    cut = max(ends, key=lambda end: -1 if end is None else end, default=None) or 0
    summed = tuple(end is not None for end in ends) or (False,) * len(steps.outputs)
    length = math.prod(batch[cut:])
    blocks = -(-length // BLOCK)
    partial_sums = (*batch[:cut], blocks, *[1] * (len(batch) - cut - 1))
    shapes = tuple((*(partial_sums if on else batch), *s) for on, s in zip(summed, steps.outputs))

    strides = [
        [0] * (len(batch) - len(own)) + [step * (size > 1) for size, step in zip(own, given)]
        for own, (_, given) in zip(batches, geometry)
    ]
    sizes, strides = _coalesce(batch, strides)
    integers = [length, blocks, *sizes[1:]]
    for outer, own, (_, given) in zip(strides, batches, geometry):
        integers += [*outer, *given[len(own) :]]
    reach = max(*(_reach(*array) for array in geometry), *map(math.prod, shapes), math.prod(batch))
    layout = Layout(len(sizes), summed, wide=reach > _NARROW)
    grid = math.prod(batch[:cut]) * blocks
    return _Plan(Variant(operation, dtype, wanted, layout), grid, tuple(integers), shapes)


def _shared_from(own: tuple[int, ...], batch: tuple[int, ...]) -> int | None:
    """The dimension from which an input is broadcast to the end, if those rows are long enough."""
    start = len(batch)
    while start and own[start - 1] == 1:
        start -= 1
    return start if math.prod(batch[start:]) >= _SHORTEST_SUMMED_ROW else None


def _coalesce(
    batch: tuple[int, ...], strides: list[list[int]]
) -> tuple[list[int], list[list[int]]]:
    """Drops dimensions of size 1, and joins those that every array walks as one."""
    sizes: list[int] = []
    columns: list[tuple[int, ...]] = []
    for size, column in zip(batch, zip(*strides)):
        if columns and columns[-1] == tuple(size * stride for stride in column):
            sizes[-1] *= size
            columns[-1] = column
        elif size > 1:
            sizes.append(size)
            columns.append(column)
    if not sizes:
        return [1], [[0] for _ in strides]
    return sizes, [list(row) for row in zip(*columns)]


@functools.cache
def kernel(variant: Variant) -> _Kernel:
    """The variant as a function of Triton, which compiles it at its first launch."""
    triton = importlib.import_module("triton")
    name = variant.operation.name + ("" if variant.wanted is None else "_backward")
    steps = _program(variant.operation, variant.dtype, variant.wanted)
    text = triton_source.source(name, steps, variant.dtype, variant.layout)
    # Triton reads a function's source, which Python looks for in this cache before the disk.
    path = f"<torchrga {name} {zlib.crc32(text.encode()):x}>"
    linecache.cache[path] = len(text), None, text.splitlines(keepends=True), path
    scope = {"__name__": __name__, "tl": importlib.import_module("triton.language")}
    exec(compile(text, path, "exec"), scope)
    # Without specialising, the binary that was checked is the one that runs on all data.
    pointers, integers = triton_source.parameters(steps, variant.layout)
    return triton.jit(scope[name], do_not_specialize=pointers + integers)


def _launch(plan: _Plan, arrays: tuple[Tensor, ...]) -> list[Tensor]:
    first = arrays[0]
    outputs = [first.new_empty(shape) for shape in plan.shapes]
    # Triton takes the current device and its current stream. Its interpreter computes with NumPy,
    # which would warn of the NaN in lanes that are not used.
    with torch.cuda.device(first.device) if first.is_cuda else np.errstate(all="ignore"):
        kernel(plan.variant)[(plan.blocks,)](*arrays, *outputs, *plan.integers, **OPTIONS)
    return outputs


@torch.inference_mode(False)
def _check(variant: Variant, like: Tensor) -> None:
    """Raise unless the kernel equals its formula, on the CPU, for a few random elements."""
    steps = _program(variant.operation, variant.dtype, variant.wanted)
    batch = (*[1] * (variant.layout.dims - 2), 2, 5)[-variant.layout.dims :]
    generator = torch.Generator("cpu").manual_seed(0)
    draw = functools.partial(torch.randn, generator=generator, dtype=like.dtype, device="cpu")
    samples = [draw((*batch, *shape)) for shape in steps.inputs]
    expected = _by_formula(variant.operation, variant.wanted, samples)

    integers = (batch[-1], 1, *batch[1:], *(stride for x in samples for stride in x.stride()))
    expected = [
        y.sum(len(batch) - 1) if on else y for y, on in zip(expected, variant.layout.summed)
    ]
    plan = _Plan(variant, math.prod(batch[:-1]), integers, tuple(y.shape for y in expected))
    found = _launch(plan, tuple(x.to(like.device) for x in samples))
    # A fault shows in the first digits, and rounding in no more than the last half.
    tolerance = torch.finfo(like.dtype).eps ** 0.5
    for actual, y in zip(found, expected):
        error = (actual.cpu() - y).abs().max() / (1 + y.abs().max())
        if not error <= tolerance:
            raise ArithmeticError(f"it is off from its formula by {error.item():.3g}.")


def _by_formula(
    operation: Operation[Tensors], wanted: Wanted, samples: list[Tensor]
) -> list[Tensor]:
    inputs, upstream = samples[: len(operation.inputs)], samples[len(operation.inputs) :]
    if wanted is not None:
        return list(
            by_formula.present(by_formula.vjp(operation.definition, inputs, upstream, wanted))
        )
    result = operation.definition(*inputs)
    return list(result) if isinstance(result, tuple) else [result]
