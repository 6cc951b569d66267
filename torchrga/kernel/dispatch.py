"""The one place that chooses the route: the C++ kernel, Triton, or the formulas."""

import contextlib
import importlib
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial
from types import ModuleType
from typing import Protocol, TypeVar, cast

import torch
from torch import Tensor, is_grad_enabled
from torch.compiler import is_compiling
from torch.overrides import has_torch_function

from .. import _torch_internals
from .._torch_internals import is_recorded
from ..formulas import registration, tree
from .generate.program import checksum
from .operations import COMPOSE, Operation, Result, Shape, Tensors

T = TypeVar("T")
Gradients = tuple[Tensor | None, ...]

ROUTE = os.environ.get("TORCHRGA_KERNEL", "")
if ROUTE not in ("", "cpu", "off", "triton"):
    raise ValueError(f'TORCHRGA_KERNEL must be unset, "cpu", "off" or "triton", but is {ROUTE!r}.')

# From this many numbers on, the missing kernel costs milliseconds, and is worth a warning.
_LARGE = 30_000
_STATISTICS = (
    registration.moments,
    registration.misfits,
    registration.eigensystem,
    registration.copies,
)


def _load() -> ModuleType | None:
    try:
        module = importlib.import_module("._fused", __package__)
    except (ImportError, AttributeError):  # the second, if torch lacks a method that it calls
        return None
    if getattr(module, "checksum", None) != checksum():
        return None
    module.share_threads(os.fsencode(_torch_internals.extension_file()))
    return module


_fused = _load()
_cpp = _fused if ROUTE in ("", "cpu") else None  # the kernel, if it is to be used


class _Switch(threading.local):
    on = True


_switch = _Switch()


def available() -> bool:
    """Whether the CPU's kernel was compiled when the package was installed."""
    return _fused is not None


@contextlib.contextmanager
def disabled() -> Iterator[None]:
    """Run on the formulas alone, in this thread, for the length of a ``with`` block.

    It turns off both the CPU's kernel and the GPU's. The results differ only by rounding.
    """
    before, _switch.on = _switch.on, False
    try:
        yield
    finally:
        _switch.on = before


def try_kernel(operation: Operation[Result], inputs: tuple[object, ...]) -> Result | None:
    """The C++ kernel's result, or None. It checks its inputs itself, so they may be anything."""
    # Every small step comes through here, so _if_unwatched and _learns are written out.
    if is_compiling() or _cpp is None or not _switch.on or is_recorded():
        return None
    if has_torch_function(inputs):
        result = _if_unwatched(_cpp.forward, inputs, operation.code, inputs)
    else:
        result = _cpp.forward(operation.code, inputs)
    if result is not None and is_grad_enabled():
        for tensor in inputs:
            if tensor.requires_grad:  # type: ignore[attr-defined]
                return _attach((operation, result), *inputs)  # type: ignore[return-value]
    return result


def run(operation: Operation[Result], *tensors: Tensor) -> Result:
    """The result for checked tensors, by the fastest route that is right."""
    if is_compiling():
        return operation.formula(*tensors)
    result = try_kernel(operation, tensors)
    if result is not None:
        return result
    if _suits_triton(operation, tensors[0]):
        result = _if_unwatched(_triton().forward, tensors, operation, tensors)
    elif _fused is None and tensors[0].is_cpu and not is_recorded():
        _mind_the_missing_kernel(tensors)
    if not _learns(tensors):
        return operation.formula(*tensors) if result is None else result
    if result is None:
        if not _may_be_repeated():
            return operation.formula(*tensors)
        with torch.no_grad():
            result = _torch_internals.map_tensors(Tensor.detach, operation.formula(*tensors))
    return cast(Result, _attach((operation, result), *tensors))


def accumulate(parents: tuple[int, ...], links: tree.Links, motors: Tensor) -> Tensor:
    """Motors ``(..., J, 8)``, each composed with its ancestors."""
    formula = partial(tree.accumulate, partial(run, COMPOSE), parents)
    return run(Operation((*COMPOSE.code, links), formula, formula, {"motors": (8,)}), motors)


def statistic(formula: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """One of the registration's formulas. The C++ kernel has them without their derivatives."""
    result = None
    if not is_compiling() and _cpp is not None and not _learns(tensors):
        result = _if_unwatched(_cpp.statistic, tensors, _STATISTICS.index(formula), tensors)
    return formula(*tensors) if result is None else result


def attach_sum(operation: Operation[Tensor], total: Tensor, *tensors: Tensor) -> Tensor:
    """The operation's results ``(B, N, size)`` summed over N, where that ``total`` is known.

    Only the backward pass then goes over the elements.
    """
    if is_recorded():
        found = run(operation, *tensors).sum(1)
        return total + (found - found.detach())
    return _Sum.apply(total, _attach((operation, _blank(total, tensors[0])), *tensors))


def _blank(total: Tensor, like: Tensor) -> Tensor:
    return like.new_zeros(()).expand(*like.shape[:2], total.shape[-1]).detach()


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: "_SumContext", total: Tensor, terms: Tensor) -> Tensor:
        ctx.terms = terms.shape, terms.dtype
        return total.clone()

    @staticmethod
    def backward(ctx: "_SumContext", upstream: Tensor) -> tuple[None, Tensor]:
        shape, dtype = ctx.terms
        return None, upstream.to(dtype)[:, None].expand(shape)


class _SumContext(Protocol):
    terms: tuple[torch.Size, torch.dtype]


def frame(center: object, scale: object, like: Tensor) -> tuple[object, object]:
    """Python's numbers as tensors that ``try_kernel`` can take beside ``like``. All else stays."""
    if is_compiling() or is_recorded() or not like.is_cpu:
        return center, scale
    if type(center) in (int, float):
        center = _constant(center, (3,), like.dtype)
    if type(scale) in (int, float):
        scale = _constant(scale, (), like.dtype)
    return center, scale


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _constant(value: float, shape: Shape, dtype: torch.dtype) -> Tensor:
    return torch.full(shape, value, dtype=torch.float64, device="cpu").to(dtype)


def _if_unwatched(
    kernel: Callable[..., T], tensors: tuple[object, ...], *arguments: object
) -> T | None:
    """Whatever records or transforms torch's calls would miss a kernel's, and freeze its result."""
    if not _switch.on or is_recorded():
        return None
    if not has_torch_function(tensors):
        return kernel(*arguments)
    if not _torch_internals.has_default_device_alone():
        return None
    with _torch_internals.without_function_modes():
        return kernel(*arguments)


def _suits_triton(operation: Operation[Tensors], x: Tensor) -> bool:
    is_plain = isinstance(operation.code[-1], int)  # a tree's products come here one by one
    return is_plain and (ROUTE == "triton" or (ROUTE == "" and x.is_cuda))


@cache
def _triton() -> ModuleType:
    return importlib.import_module(".triton_launch", __package__)


def _learns(tensors: tuple[Tensor, ...]) -> bool:
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor.requires_grad:
                return True
    return False


def _may_be_repeated() -> bool:
    """Checkpointing repeats a call, maybe by another route, and both must save the same tensors."""
    if torch.jit.is_tracing() or _torch_internals.is_functional():
        return False
    return _torch_internals.saves_through_hooks()


def _mind_the_missing_kernel(tensors: tuple[Tensor, ...]) -> None:
    if _switch.on and ROUTE != "off" and max(x.numel() for x in tensors) >= _LARGE:
        _warn_of_the_missing_kernel()


@cache
def _warn_of_the_missing_kernel() -> None:
    warnings.warn(
        "torchrga's kernel was not built, so it runs several times slower than it could. Install "
        "a C++ compiler (g++ or clang++) and Python's headers, and then reinstall torchrga with "
        "pip install -v --force-reinstall --no-deps --no-cache-dir, which shows the build.",
        RuntimeWarning,
        stacklevel=2,
    )


class _Context(Protocol):
    """What ``_Fused`` uses of autograd's context."""

    call: tuple[Operation[Tensors], torch.Size | None]
    needs_input_grad: tuple[bool, ...]
    saved_tensors: tuple[Tensor, ...]

    def save_for_backward(self, *tensors: Tensor | None) -> None: ...


class _Fused(torch.autograd.Function):
    """Attaches a result that has been computed to the graph, and saves inputs alone."""

    @staticmethod
    def forward(
        ctx: _Context, call: tuple[Operation[Tensors], Tensors], *tensors: Tensor
    ) -> Tensors:
        operation, result = call
        needed = ctx.needs_input_grad
        saved: tuple[Tensor | None, ...] = tensors
        unread = None
        # No gradient reads an input that learns alone and enters linearly, so it may change.
        if operation.linear and needed.count(True) == 1:
            index = needed.index(True) - 1
            if list(operation.inputs)[index] in operation.linear:
                saved = (*tensors[:index], None, *tensors[index + 1 :])
                unread = tensors[index].shape
        ctx.call = operation, unread
        ctx.save_for_backward(*saved)
        return result

    @staticmethod
    def backward(ctx: _Context, *upstream: Tensor) -> Gradients:
        operation, unread = ctx.call
        tensors, needed = ctx.saved_tensors, ctx.needs_input_grad
        if unread is not None:
            zero = torch.zeros((), dtype=upstream[0].dtype, device=upstream[0].device)
            blank = zero.expand(unread).requires_grad_()
            tensors = tuple(blank if tensor is None else tensor for tensor in tensors)
        found = None
        if not torch.is_grad_enabled() and not is_compiling():  # else it is differentiated again
            arguments = tensors, upstream, needed
            if _cpp is not None:
                found = _if_unwatched(_cpp.backward, upstream, operation.code, *arguments)
            if found is None and _suits_triton(operation, upstream[0]):
                found = _if_unwatched(_triton().backward, upstream, operation, *arguments)
        return found or _backward_by_formula(operation, tensors, upstream, needed)


def _backward_by_formula(
    operation: Operation[Tensors],
    tensors: tuple[Tensor, ...],
    upstream: tuple[Tensor, ...],
    needed: tuple[bool, ...],
) -> Gradients:
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views keep apart the inputs that are the same tensor, or depend on each other.
        views = tuple(tensor.view_as(tensor) for tensor in tensors)
        result = operation.formula(*views)
    outputs = result if isinstance(result, tuple) else (result,)
    moving = [(y, dy) for y, dy in zip(outputs, upstream) if y.requires_grad]
    wanted = [view for view, need in zip(views, needed[1:]) if need]
    outputs, upstream = zip(*moving)
    gradients = iter(torch.autograd.grad(outputs, wanted, upstream, create_graph=again))
    return tuple(next(gradients) if need else None for need in needed)


_attach = _torch_internals.bare_apply(_Fused)
