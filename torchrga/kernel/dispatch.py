"""The one place that chooses between the kernel and the formulas.

An operation is a source, which makes a motor from its inputs, and an action, which uses it.
"""

import contextlib
import importlib
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _private
from ..formulas import joints, motors, registration, shared, transform

try:
    _fused: Any = importlib.import_module("._fused", __package__)
except ImportError:
    _fused = None
else:
    _fused.share_threads(os.fsencode(_private.library_path()))

# From this many numbers on, the missing kernel costs milliseconds, and is worth a warning.
_LARGE = 30_000


class Part(NamedTuple):
    """A source or an action: its number in job.h, its formula, its inputs' names and shapes."""

    code: int | tuple[tuple[int, int], ...]
    formula: Callable[..., Tensor]
    inputs: dict[str, tuple[int, ...]]


FRAME = {"center": (3,), "scale": ()}
GIVEN = Part(0, lambda motor: motor, {"motor": (8,)})
ROTATION = Part(1, motors.rotation, {"axis": (6,), "angle": ()})
PLACED_ROTATION = Part(2, motors.rotation, {**ROTATION.inputs, **FRAME})
POSE = Part(3, motors.pose, {"q": (4,), "translation": (3,)})
PLACED_POSE = Part(4, motors.pose, {**POSE.inputs, **FRAME})
JOINTS = {
    twist.__name__: Part(-1, partial(joints.motor, twist), {"twist": (6,), "travel": (), **FRAME})
    for twist in (joints.revolute, joints.prismatic, joints.screw)
}

XYZ = Part(0, partial(shared.move, transform.transform_xyz), {"points": (3,)})
POINT = Part(1, partial(shared.move, transform.transform_point), {"points": (4,)})
LINE = Part(2, partial(shared.move, transform.transform_line), {"lines": (6,)})
PLANE = Part(3, partial(shared.move, transform.transform_plane), {"planes": (4,)})
COMPOSE = Part(4, motors.compose, {"other": (8,)})
MOTOR = Part(5, lambda motor: motor, {})
MATRIX = Part(6, transform.as_matrix, {})

_STATISTICS = registration.moments, registration.misfits, registration.eigensystem


def tree(links: tuple[tuple[int, int], ...]) -> Part:
    """The action that composes GIVEN motors along their last batch dimension."""
    return Part(links, partial(motors.compose_tree, links), {})


class _Switch(threading.local):
    on = True


_switch = _Switch()


def available() -> bool:
    """Whether the kernel was compiled when the package was installed."""
    return _fused is not None


@contextlib.contextmanager
def disabled() -> Iterator[None]:
    """Run on the formulas alone, in this thread, for the length of a ``with`` block."""
    before, _switch.on = _switch.on, False
    try:
        yield
    finally:
        _switch.on = before


def _is_eager() -> bool:
    # Whatever records or transforms torch's calls would miss the kernel's, and freeze its result.
    return not (
        torch.compiler.is_compiling() or _private.is_transformed() or torch.jit.is_tracing()
    )


def _ask(function: str, tensors: tuple[Any, ...], *arguments: object) -> Any:
    """What a function of the kernel returns for the arguments, or None where it must not run."""
    if not _is_eager() or _fused is None or not _switch.on:
        return None
    if not torch.overrides.has_torch_function(tensors):
        return getattr(_fused, function)(*arguments)
    if not _private.has_default_device_alone():
        return None
    with _private.without_function_modes():
        return getattr(_fused, function)(*arguments)


def try_kernel(source: Part, action: Part, inputs: tuple[Any, ...]) -> Tensor | None:
    """The kernel's result, or None. It checks its inputs itself, so they may be anything."""
    result = _ask("forward", inputs, source.code, action.code, inputs)
    if result is not None and _learns(inputs):
        return _attach((source, action, result), *inputs)
    return result


def run(source: Part, action: Part, *tensors: Tensor) -> Tensor:
    """The result for checked tensors, by the fastest route that is right."""
    result = try_kernel(source, action, tensors)
    if result is not None:
        return result
    if source.code == -1 and action is not MOTOR:  # the kernel has the action, but not this source
        count = len(source.inputs)
        return run(GIVEN, action, source.formula(*tensors[:count]), *tensors[count:])
    if _may_be_repeated(tensors):
        with torch.no_grad():
            result = _formula(source, action, tensors).detach()
        return _attach((source, action, result), *tensors)
    result = _formula(source, action, tensors)
    if _fused is None and _is_eager() and _switch.on and result.is_cpu and result.numel() >= _LARGE:
        _warn_of_missing_kernel()
    return result


def statistic(formula: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """One of the registration's formulas. The kernel has them without their derivatives."""
    result = None
    if not _learns(tensors):
        result = _ask("statistic", tensors, _STATISTICS.index(formula), tensors)
    return formula(*tensors) if result is None else result


def _learns(tensors: tuple[Tensor, ...]) -> bool:
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor.requires_grad:
                return True
    return False


def _may_be_repeated(tensors: tuple[Tensor, ...]) -> bool:
    """Checkpointing repeats a call, maybe by another route, and both must save the same tensors."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or _private.is_functional():
        return False
    return _private.saves_through_hooks() and _learns(tensors)


@cache
def _warn_of_missing_kernel() -> None:
    warnings.warn(
        "torchrga's kernel was not built, so it runs several times slower than it could. Install "
        "a C++ compiler (g++ or clang++) and Python's headers, and then reinstall torchrga with "
        "pip install -v --force-reinstall --no-deps --no-cache-dir, which shows the build.",
        RuntimeWarning,
        stacklevel=2,
    )


def _formula(source: Part, action: Part, tensors: tuple[Tensor, ...]) -> Tensor:
    count = len(source.inputs)
    return action.formula(source.formula(*tensors[:count]), *tensors[count:])


def _unread(source: Part, action: Part, needed: tuple[bool, ...]) -> int | None:
    """The input that no wanted gradient reads: one that learns alone, and enters linearly."""
    if sum(needed) != 1 or not action.inputs:
        return None
    if needed[-1]:
        return len(needed) - 1
    return 0 if source is GIVEN and action is COMPOSE else None


class _Fused(torch.autograd.Function):
    """Attaches a result that has been computed to the graph, and saves inputs alone."""

    @staticmethod
    def forward(ctx: Any, call: tuple[Part, Part, Tensor], *tensors: Tensor) -> Tensor:
        ctx.source, ctx.action, result = call
        saved: list[Tensor | None] = list(tensors)
        index = _unread(ctx.source, ctx.action, ctx.needs_input_grad[1:])
        ctx.unread = None if index is None else tensors[index].shape
        if index is not None:
            saved[index] = None
        ctx.save_for_backward(*saved)
        return result

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        tensors, needed = ctx.saved_tensors, ctx.needs_input_grad
        if ctx.unread is not None:
            blank = upstream.new_zeros(()).expand(ctx.unread).requires_grad_()
            tensors = tuple(blank if tensor is None else tensor for tensor in tensors)
        again = torch.is_grad_enabled()  # a second derivative is wanted
        if not again:
            codes = ctx.source.code, ctx.action.code
            found = _ask("backward", (upstream,), *codes, tensors, upstream, needed)
            if found is not None:
                return found
        with torch.enable_grad():
            # Views keep apart the inputs that are the same tensor, or depend on each other.
            views = tuple(tensor.view_as(tensor) for tensor in tensors)
            result = _formula(ctx.source, ctx.action, views)
        wanted = [view for view, need in zip(views, needed[1:]) if need]
        gradients = iter(torch.autograd.grad(result, wanted, upstream, create_graph=again))
        return tuple(next(gradients) if need else None for need in needed)


_attach = _private.bare_apply(_Fused)
