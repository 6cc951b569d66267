"""Runs an operation and its derivatives on the chosen route, and records them for autograd.

There are two calls: ``run`` gives f(x), and ``gradients`` gives Jᵀu. Every further derivative is
one of those two on the operation's tangent, which gives J v:

    the tangent of f(x)                  run(tangent, x, v)
    the gradient of v · Jᵀu by u         run(tangent, x, v)
    the gradient of v · Jᵀu by x         gradients(tangent, (x, v), u)
    the tangent of Jᵀu along v and du    gradients(tangent, (x, v), u) + gradients(f, x, du)

The last line holds because a Hessian is symmetric.
"""

from collections.abc import Callable
from typing import Protocol, TypeAlias, TypeVar, cast

import torch
from torch import Tensor
from torch.compiler import is_compiling
from torch.overrides import has_torch_function

from .._torch_internals import (
    LegacyLevel,
    Level,
    SingleLevelFunction,
    in_forward_mode,
    in_torch_func,
    map_tensors,
    without_function_modes,
)
from . import batching, by_formula, compiled, level_check
from .backends import cpp, triton
from .by_formula import Gradients, expand, present
from .operation import Operation, Result, Tensors, interleave
from .route import Route, choose, requires_grad

T = TypeVar("T", bound=Tensors)
Inputs: TypeAlias = tuple[Tensor | None, ...]  # only a tangent may be None, which stands for zeros
Needed: TypeAlias = tuple[bool, ...]


def run(operation: Operation[Result], *inputs: Tensor | None) -> Result:
    """The result for checked tensors of one dtype and device."""
    route = choose(operation, inputs)
    if route == "cpp" or route == "triton":
        result = _forward(route, operation, inputs)
        if result is not None:
            return result
        route = choose(operation, inputs, declined=True)
    if route == "level" and not level_check.passes(run):
        route = choose(operation, inputs)
    if route == "formulas":
        return operation.formula(*inputs)
    if route == "operator":
        return compiled.run(operation, present(inputs))
    if route == "formulas as one node":
        with torch.no_grad():
            result = map_tensors(Tensor.detach, operation.formula(*inputs))
        return _record(operation, result, inputs)
    return _run_below(Level() if route == "level" else LegacyLevel(), operation, inputs)


def run_unchecked(
    operation: Operation[Result],
    inputs: tuple[object, ...],
    convert_and_run: Callable[[Operation[Result], tuple[object, ...]], Result],
) -> Result:
    """The result for a user's arguments. ``convert_and_run`` checks them and then calls ``run``.

    It is skipped if the C++ kernel accepts the arguments, since that checks them far more quickly.
    """
    if not is_compiling() and choose(operation, inputs) == "cpp":
        result = _forward("cpp", operation, inputs)  # type: ignore[arg-type]
        if result is not None:
            return result
    return convert_and_run(operation, inputs)


def gradients(
    operation: Operation[Tensors], inputs: Inputs, upstream: tuple[Tensor, ...], needed: Needed
) -> Gradients:
    """The gradient of each needed input, and None for the others."""
    tensors = (*inputs, *upstream)
    route = choose(operation, tensors, needed)
    if route == "cpp" or route == "triton":
        kernel = cpp if route == "cpp" else triton()
        if has_torch_function(tensors):
            with without_function_modes():
                found = kernel.backward(operation, inputs, upstream, needed)
        else:
            found = kernel.backward(operation, inputs, upstream, needed)
        if found is not None:
            return _record_gradients(operation, found, tensors, needed)
        route = choose(operation, tensors, needed, declined=True)
    if (route == "level" and level_check.passes(run)) or route == "legacy level":
        level = Level() if route == "level" else LegacyLevel()
        return _gradients_below(level, operation, tensors, needed)
    return by_formula.vjp(operation.formula, inputs, upstream, needed)


def _forward(route: Route, operation: Operation[Result], inputs: Inputs) -> Result | None:
    kernel = cpp if route == "cpp" else triton()
    # A default device would intercept each tensor method that the kernel calls, which is slow.
    if has_torch_function(inputs):
        with without_function_modes():
            result = kernel.forward(operation, inputs)
    else:
        result = kernel.forward(operation, inputs)
    return None if result is None else _record(operation, result, inputs)


def _run_below(level: Level, operation: Operation[Result], inputs: Inputs) -> Result:
    """Run the operation on the unwrapped inputs, and wrap its result for this level."""
    lower, dims = batching.unwrap(level, inputs)
    is_mapped = any(dim is not None for dim in dims)
    with level.below():
        result = run(operation, *(batching.align(operation, lower, dims) if is_mapped else lower))
    if level.is_vmap:
        return cast(Result, batching.wrap(level, result)) if is_mapped else result
    result = cast(Result, batching.wrap(level, result))
    with level.alone():
        return _record(operation, result, batching.lift(level, inputs))


def _gradients_below(
    level: Level, operation: Operation[Tensors], tensors: Inputs, needed: Needed
) -> Gradients:
    """Compute the gradients one level down. ``tensors`` are the inputs and upstream gradients."""
    lower, dims = batching.unwrap(level, tensors)
    is_mapped = any(dim is not None for dim in dims)
    with level.below():
        if is_mapped:
            lower = batching.align(operation, lower, dims, needed)
        found = gradients(operation, lower[: len(needed)], present(lower[len(needed) :]), needed)
        if is_mapped:
            found = batching.shape_like(found, tensors)
    if level.is_vmap and not is_mapped:
        return found
    found = tuple(None if x is None else level.wrap(x) for x in found)
    if level.is_vmap:
        return found
    with level.alone():
        return _record_gradients(operation, found, batching.lift(level, tensors), needed)


def _record(operation: Operation[Tensors], result: T, inputs: Inputs) -> T:
    is_dual = in_forward_mode()
    if is_dual or requires_grad(inputs):
        return attach((operation, result, is_dual), *inputs)
    return result


def _record_gradients(
    operation: Operation[Tensors], found: Gradients, tensors: Inputs, needed: Needed
) -> Gradients:
    is_dual = in_forward_mode()
    if is_dual or requires_grad(tensors):
        attached = _attach_gradients((operation, present(found), needed, is_dual), *tensors)
        return expand(cast(Gradients, attached), needed)
    return found


class _Context(Protocol):
    """What the two functions below use of autograd's context."""

    # For _Fused: the operation, the shape of an input that was not saved, and whether the saved
    # tensors are wrappers of torch.func. One attribute is quicker to set than three.
    call: tuple[Operation[Tensors], torch.Size | None, bool]
    operation: Operation[Tensors]
    needed: Needed
    needs_input_grad: Needed
    saved_tensors: Inputs

    def save_for_backward(self, *tensors: Tensor | None) -> None: ...
    def save_for_forward(self, *tensors: Tensor | None) -> None: ...
    def set_materialize_grads(self, value: bool) -> None: ...


class _Fused(SingleLevelFunction):
    """Attaches a result that has been computed to the graph, and saves inputs alone."""

    @staticmethod
    def forward(
        ctx: _Context, call: tuple[Operation[Tensors], Tensors, bool], *inputs: Tensor
    ) -> Tensors:
        operation, result, is_dual = call
        unsaved = None
        saved: Inputs = inputs
        needed = ctx.needs_input_grad
        if is_dual:
            ctx.set_materialize_grads(False)
            ctx.save_for_forward(*inputs)
        # If only a linear input requires a gradient, backward does not need its value. It is then
        # not saved, and the user may change it in place.
        if operation.linear and needed.count(True) == 1:
            index = needed.index(True) - 1
            if list(operation.inputs)[index] in operation.linear:
                saved = (*inputs[:index], None, *inputs[index + 1 :])
                unsaved = inputs[index].shape
        ctx.call = operation, unsaved, in_torch_func()
        ctx.save_for_backward(*saved)
        return result

    @staticmethod
    def backward(ctx: _Context, *upstream: Tensor) -> Gradients:
        needed = ctx.needs_input_grad[1:]
        if upstream[0] is None:
            return (None,) * (1 + len(needed))
        operation, unsaved, is_wrapped = ctx.call
        inputs = batching.unwrap_finished(ctx.saved_tensors) if is_wrapped else ctx.saved_tensors
        if unsaved is not None:
            zero = torch.zeros((), dtype=upstream[0].dtype, device=upstream[0].device)
            inputs = tuple(zero.expand(unsaved) if x is None else x for x in inputs)
        return None, *gradients(operation, inputs, upstream, needed)

    @staticmethod
    def jvp(ctx: _Context, _: None, *tangents: Tensor | None) -> Tensor:
        tangent = ctx.call[0].tangent
        assert tangent is not None  # else forward mode has taken the formulas
        return run(tangent, *interleave(ctx.saved_tensors, tangents))


class _FusedGradients(SingleLevelFunction):
    """Attaches gradients that have been computed to the graph, for their own derivatives."""

    @staticmethod
    def forward(
        ctx: _Context,
        call: tuple[Operation[Tensors], tuple[Tensor, ...], Needed, bool],
        *tensors: Tensor | None,
    ) -> tuple[Tensor, ...]:
        ctx.operation, found, ctx.needed, is_dual = call
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        if is_dual:
            ctx.save_for_forward(*tensors)
        return found

    @staticmethod
    def backward(ctx: _Context, *cotangents: Tensor | None) -> Gradients:
        operation, count = ctx.operation, len(ctx.needed)
        tensors, needed = batching.unwrap_finished(ctx.saved_tensors), ctx.needs_input_grad[1:]
        if not present(cotangents):
            return (None,) * (1 + len(needed))
        if operation.tangent is None:

            def first_order(*tensors: Tensor) -> tuple[Tensor, ...]:
                inputs, upstream = tensors[:count], tensors[count:]
                return present(by_formula.vjp(operation.formula, inputs, upstream, ctx.needed))

            return None, *by_formula.vjp(first_order, tensors, cotangents, needed)

        duals = interleave(tensors[:count], expand(cotangents, ctx.needed))
        of_inputs = _hessian_product(operation.tangent, duals, tensors[count:], needed[:count])
        return None, *of_inputs, run(operation.tangent, *duals) if needed[count] else None

    @staticmethod
    def jvp(ctx: _Context, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        operation, count = ctx.operation, len(ctx.needed)
        assert operation.tangent is not None  # else forward mode has taken the formulas
        inputs, upstream = ctx.saved_tensors[:count], ctx.saved_tensors[count:]
        terms = []
        if present(tangents[:count]):
            duals = interleave(inputs, tangents[:count])
            terms.append(present(_hessian_product(operation.tangent, duals, upstream, ctx.needed)))
        if of_upstream := present(tangents[count:]):
            terms.append(present(gradients(operation, inputs, of_upstream, ctx.needed)))
        return tuple(map(torch.add, *terms)) if len(terms) == 2 else terms[0]


def _hessian_product(
    tangent: Operation[Tensor], duals: Inputs, upstream: Inputs, needed: Needed
) -> Gradients:
    """The gradient of u · J(x) v by the needed inputs x. ``duals`` is x and v, interleaved."""
    if not any(needed):
        return (None,) * len(needed)
    of_primals = interleave(needed, [False] * len(needed))
    return gradients(tangent, duals, present(upstream), of_primals)[::2]


attach = _Fused.apply
_attach_gradients = _FusedGradients.apply
