"""Chooses how an operation runs, for the mode of PyTorch that the call is made under."""

import contextlib
import math
import operator
import os
import threading
from collections.abc import Iterator, Sequence
from typing import Literal, TypeAlias, cast

import torch
from torch import Tensor
from torch.compiler import is_compiling
from torch.jit import is_tracing
from torch.overrides import has_torch_function

from .. import _torch_internals
from .._torch_internals import LegacyLevel, dispatch_modes, in_forward_mode, is_functional
from . import backends
from .operation import Operation, Tensors

Route: TypeAlias = Literal[
    "cpp",  # the C++ kernel
    "triton",  # a Triton kernel
    "operator",  # the C++ kernel, as an operator in the graph of torch.compile
    "level",  # the innermost level of torch.func is taken off, and the route is chosen again
    "legacy level",  # the same for the older vmap of is_grads_batched
    "formulas",  # torch's own operators
    "formulas as one node",  # the same, recorded for autograd as a kernel's call would be
]

SETTING = os.environ.get("TORCHRGA_KERNEL", "")
if SETTING not in ("", "cpu", "off", "triton"):
    raise ValueError(
        f'TORCHRGA_KERNEL must be unset, "cpu", "off" or "triton", but is {SETTING!r}.'
    )
_WANTS_CPP = SETTING in ("", "cpu")
_USES_CPP = _WANTS_CPP and backends.available()

# With this many numbers, a call without the kernel takes milliseconds longer, so it warns.
_WORTH_A_WARNING = 30_000
# On 100 elements, the formulas that Inductor fuses make a step 10% to 20% quicker than an operator
# does. On 1,000 elements they are the slower, and they always take longer to compile.
_WORTH_AN_OPERATOR = 256  # elements
_MOST_DIMS = 12  # kMaxDims in src/job.h


# The traversals that each kernel implements. The formula of any other calls simpler operations.
_IN_BOTH = {"elementwise", "tree", "gather", "average", "point_mean", "point_search"}
_CPP_TRAVERSALS = {*_IN_BOTH, "sum", "mean", "statistic"}
_TRITON_TRAVERSALS = {*_IN_BOTH, "blend"}
_STEPPED_TRANSFORMS = {"Vmap", "Grad", "Jvp"}


class _Switch(threading.local):
    """The settings of one thread. The compiler can read them, and guard on them."""

    def __init__(self) -> None:
        self.on = True
        self.as_one_node = False  # the formulas take the steps through autograd that a kernel does


switch = _Switch()


@contextlib.contextmanager
def disabled() -> Iterator[None]:
    """Run on the formulas alone, in this thread, for the length of a ``with`` block.

    It turns off both the CPU's kernel and the GPU's, also in a backward pass that starts inside the
    block. The results differ only by rounding.
    """
    before, switch.on = switch.on, False
    try:
        if is_compiling():
            yield
        else:
            # Autograd would run a GPU's backward pass in another thread, whose switch is still on.
            with torch.autograd.set_multithreading_enabled(False):
                yield
    finally:
        switch.on = before


def choose(
    operation: Operation[Tensors],
    inputs: Sequence[object],
    needed: Sequence[bool] = (),
    declined: bool = False,
) -> Route:
    """The route of one call, forward or backward. docs/pytorch.md gives it as a table.

    ``needed`` marks the inputs whose gradients a backward pass computes. ``declined`` says that
    a kernel was chosen, and could not read these tensors.
    """
    if is_compiling():
        return "operator" if _suits_the_operator(operation, inputs) else "formulas"
    if is_tracing():
        return "formulas"
    functional = is_functional()
    if functional and not _can_be_transformed(operation):
        return "formulas"
    if (functional or declined) and any(map(operator.gt, needed, operation.differentiable)):
        return "formulas"
    if not operation.differentiable[0] and requires_grad(inputs):
        return "formulas"
    if declined and operation.broadcasts and LegacyLevel.holds(cast(Sequence[Tensor], inputs)):
        return "legacy level"

    # A mode that records or redirects torch's calls would miss those of a kernel.
    watched = dispatch_modes() > 0 or (has_torch_function(inputs) and not _is_harmless(inputs))
    x = inputs[0]
    route: Route
    if declined or watched or not switch.on or not isinstance(x, Tensor):
        route = "formulas"
    elif x.is_cpu and _USES_CPP:
        route = "cpp" if operation.traversal in _CPP_TRAVERSALS else "formulas"
    elif SETTING == "triton" or (SETTING == "" and x.is_cuda):
        route = "triton" if operation.traversal in _TRITON_TRAVERSALS else "formulas"
    else:
        route = "formulas"
        if x.is_cpu and _WANTS_CPP and _largest(inputs) >= _WORTH_A_WARNING:
            backends.warn_of_the_missing_kernel()

    if route == "formulas":
        # Checkpointing repeats a call, maybe on another route, and both must save the same tensors.
        if not (switch.as_one_node or _torch_internals.saves_through_hooks()):
            return route
        route = "formulas as one node"
    return "level" if functional and _torch_internals.in_torch_func() else route


def requires_grad(inputs: Sequence[object]) -> bool:
    """Whether autograd must record a call on these inputs."""
    if torch.is_grad_enabled():
        for x in inputs:
            if getattr(x, "requires_grad", False):
                return True
    return False


def _can_be_transformed(operation: Operation[Tensors]) -> bool:
    levels = _torch_internals.transforms()
    if levels is None or not _STEPPED_TRANSFORMS.issuperset(levels):
        return False
    if levels and not operation.broadcasts:
        return False
    # torch turns forward mode off inside a Function's jvp, so a second level would get zeros.
    return not in_forward_mode() or (operation.tangent is not None and levels.count("Jvp") <= 1)


def _is_harmless(inputs: Sequence[object]) -> bool:
    """Whether a default device is the only override of torch's functions for these inputs."""
    plain = all(type(x) in (Tensor, torch.nn.Parameter) for x in inputs if isinstance(x, Tensor))
    return plain and _torch_internals.has_default_device_alone()


def _largest(inputs: Sequence[object]) -> int:
    return max(x.numel() for x in inputs if isinstance(x, Tensor))


def _suits_the_operator(operation: Operation[Tensors], inputs: Sequence[object]) -> bool:
    # An exported graph must hold only torch's own operators. Forward mode would take an operator
    # of ours for a constant, and return zeros.
    if _torch_internals.is_exporting() or not torch.compiler.is_dynamo_compiling():
        return False
    if not (_USES_CPP and switch.on and operation.broadcasts) or is_functional():
        return False
    if operation.is_tangent or operation.traversal not in _CPP_TRAVERSALS:
        return False
    for x, differentiable in zip(inputs, operation.differentiable):
        if not isinstance(x, Tensor) or type(x) not in (Tensor, torch.nn.Parameter):
            return False
        if not x.is_cpu or x.dim() > _MOST_DIMS or (x.requires_grad and not differentiable):
            return False
    return operation.traversal != "elementwise" or not _is_small(operation, inputs)


def _is_small(operation: Operation[Tensors], inputs: Sequence[object]) -> bool:
    """A dynamic size counts as large. Comparing it would add a guard, and so a recompilation."""
    # The compiler has imported this module already. Importing it with the package takes long.
    from torch.fx.experimental.symbolic_shapes import statically_known_true

    batch = operation.batch_shape([x for x in inputs if isinstance(x, Tensor)])
    return statically_known_true(math.prod(batch) < _WORTH_AN_OPERATOR)
