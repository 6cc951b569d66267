"""The C++ kernel as two operators of ``torch.library``, for the graphs of ``torch.compile``.

An operator identifies its operation by name. An index into the table could change with an upgrade,
and the compiler's caches on disk would then hold the wrong one.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Protocol, cast

import torch
from torch import Tensor

from .._torch_internals import is_functional
from . import by_formula
from .backends import cpp
from .by_formula import Gradients
from .generate import program
from .operation import BY_NAME, Operation, Result, Tensors

# This is "torchrga", unless a second copy of the package has been imported under another name.
NAMESPACE = __name__.removesuffix(".kernel.compiled").replace(".", "_")
_library = torch.library.Library(NAMESPACE, "DEF")
_TAGS = (torch.Tag.pt2_compliant_tag,)
_library.define("forward(str name, Tensor[] inputs) -> Tensor[]", tags=_TAGS)
_library.define(
    "backward(str name, Tensor[] inputs, Tensor[] upstream, bool[] needed) -> Tensor[]", tags=_TAGS
)
_operators = getattr(torch.ops, NAMESPACE)
_entries = functools.cache(program.read)


def run(operation: Operation[Result], inputs: Sequence[Tensor]) -> Result:
    results = _operators.forward(operation.name, list(inputs))
    return cast(Result, results[0] if len(results) == 1 else tuple(results))


def _empty_results(name: str, inputs: list[Tensor]) -> list[Tensor]:
    operation = BY_NAME[name]
    if operation.traversal == "tree":
        return [inputs[0].new_empty(inputs[0].shape)]
    batch = operation.batch_shape(inputs)
    outputs = _entries()[operation.program].programs["float32"].outputs
    return [inputs[0].new_empty((*batch, *shape)) for shape in outputs]


def _empty_gradients(
    name: str, inputs: list[Tensor], upstream: list[Tensor], needed: list[bool]
) -> list[Tensor]:
    return [x.new_empty(x.shape) for x in itertools.compress(inputs, needed)]


def _copy(x: Tensor) -> Tensor:
    return x.clone(memory_format=torch.contiguous_format)


def _forward(name: str, inputs: list[Tensor]) -> list[Tensor]:
    operation = BY_NAME[name]
    result: Tensors | None = cpp.forward(operation, tuple(inputs))
    if result is None:  # an input is empty, or its memory cannot be read directly
        found = operation.formula(*inputs)
        parts = (found,) if isinstance(found, Tensor) else found
        return list(map(_copy, parts))
    return [result] if isinstance(result, Tensor) else list(result)


def _backward(
    name: str, inputs: list[Tensor], upstream: list[Tensor], needed: list[bool]
) -> list[Tensor]:
    if not all(x.numel() for x in inputs):
        return [x.zero_() for x in _empty_gradients(name, inputs, upstream, needed)]
    operation = BY_NAME[name]
    found = cpp.backward(operation, tuple(inputs), tuple(upstream), tuple(needed))
    if found is None:  # autograd is off inside an operator, so the kernel gets readable copies
        copies = tuple(map(_copy, inputs)), tuple(map(_copy, upstream))
        found = cpp.backward(operation, *copies, tuple(needed))
    if found is None:
        raise RuntimeError(f"the kernel of {name} cannot differentiate these inputs.")
    return list(by_formula.present(found))


class _Context(Protocol):
    name: str
    needed: list[bool]
    saved_tensors: tuple[Tensor, ...]

    def save_for_backward(self, *tensors: Tensor) -> None: ...


def _save(ctx: _Context, inputs: tuple[str, list[Tensor]], output: list[Tensor]) -> None:
    ctx.name, tensors = inputs
    ctx.needed = [x.requires_grad for x in tensors]
    ctx.save_for_backward(*tensors)


def _differentiate(ctx: _Context, upstream: list[Tensor]) -> tuple[None, list[Tensor | None]]:
    inputs = list(ctx.saved_tensors)
    found: Gradients
    # Only a backend that leaves autograd to run eagerly gets here with create_graph or torch.func.
    if torch.is_grad_enabled() or is_functional():
        found = by_formula.vjp(BY_NAME[ctx.name].formula, inputs, upstream, ctx.needed)
    else:
        varied = _operators.backward(ctx.name, inputs, upstream, ctx.needed)
        found = by_formula.expand(varied, ctx.needed)
    return None, list(found)


_library.impl("forward", _forward, "CPU")
_library.impl("backward", _backward, "CPU")
torch.library.register_fake(f"{NAMESPACE}::forward", _empty_results, lib=_library)
torch.library.register_fake(f"{NAMESPACE}::backward", _empty_gradients, lib=_library)
torch.library.register_autograd(
    f"{NAMESPACE}::forward", _differentiate, setup_context=_save, lib=_library
)
