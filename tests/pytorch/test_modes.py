"""Each mode of PyTorch keeps the kernels, and gives what the formulas give."""

import pytest
import torch
from common import F64, HARD_ANGLES, close, randn
from modes import (
    EAGER_MODES,
    FORWARD_MODES,
    MODES,
    backward,
    compile_fullgraph,
    flattened,
    leaves,
    penalty,
)
from operations import FUNCTIONS, LAYERS
from spy import kernel_calls
from torch import func
from torch.utils._pytree import tree_leaves

import torchrga as rga
from torchrga.kernel import composites, operations
from torchrga.kernel.operation import BY_NAME

pytestmark = [
    pytest.mark.skipif(not rga.kernel.available(), reason="the kernel was not compiled"),
    pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated"),
]
FROM_MATRIX, FROM_RIGID_MATRIX = operations.FROM_MATRIX[4, 4], operations.FROM_RIGID_MATRIX[4, 4]


def assert_route(mode, eager, calls):
    # The checks of a matrix's values run in eager mode alone.
    for operation in eager["forward"] - set(operations.MATRIX_FAULT.values()):
        if mode in FORWARD_MODES and operation.traversal == "tree":
            operation = BY_NAME[operation.program]
        elif operation is FROM_MATRIX and any(FROM_RIGID_MATRIX in x for x in calls.values()):
            operation = FROM_RIGID_MATRIX  # it gives NaN where the mode cannot raise
        if operation.gathers and "tangent forward" in MODES[mode]:
            # Its derivatives beyond the first are a plain gather's, and those of its program.
            if operation.differentiable[0]:
                assert composites.GATHER[operation.inputs["table"][1]] in calls["forward"]
                assert BY_NAME[operation.program].tangent in calls["forward"] or mode is penalty
            continue
        elif mode in FORWARD_MODES and not operation.tangent:
            continue
        for kernel in MODES[mode]:
            if kernel.startswith("tangent"):
                assert not operation.tangent or operation.tangent in calls[kernel.split()[1]]
            elif "forward" in kernel or any(operation.differentiable):
                assert operation in calls[kernel], f"{operation.name} has left the {kernel} kernel"


def check(mode, name, count, angle=None):
    function, tensors = flattened(name, count, angle)
    with kernel_calls() as eager:
        function(*tensors)
    torch.manual_seed(1)
    with kernel_calls() as calls:
        actual = tree_leaves(mode(function, tensors))
    assert_route(mode, eager, calls)
    torch.manual_seed(1)
    reference = backward if mode is compile_fullgraph else mode
    with rga.kernel.disabled(), kernel_calls() as calls:
        expected = tree_leaves(reference(function, tensors))
    assert not calls
    for a, b in zip(actual, expected, strict=True):
        assert (a is None) == (b is None)
        if a is not None:
            size = 1 + b.abs().max()
            close(a / size, b / size, 1e-9)


@pytest.mark.parametrize("name", [*FUNCTIONS, *LAYERS])
@pytest.mark.parametrize("mode", EAGER_MODES)
def test_each_mode_runs_the_kernels_and_equals_the_formulas(mode, name):
    check(mode, name, 40)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FUNCTIONS, *LAYERS])
@pytest.mark.parametrize("mode", EAGER_MODES)
def test_each_mode_at_singular_angles(mode, name):
    for angle in HARD_ANGLES:
        check(mode, name, 3, angle)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FUNCTIONS, *LAYERS])
def test_a_compiled_graph_runs_the_kernels_also_at_singular_angles(name):
    check(compile_fullgraph, name, 400)
    check(compile_fullgraph, name, 400, HARD_ANGLES)


def turn(line, angle, x):
    return rga.rotate(x, rga.Line(line), angle).sin()


def in_place(line, angle, x):
    return rga.rotate(x, rga.Line(line), angle).mul_(2).sin()


def ensemble(line, angle, x):
    layer = rga.nn.Joint(dtype=F64)
    states = {"twist": line.expand(40, 6), "travel": angle.expand(40), "center": x}
    return func.vmap(lambda state: func.functional_call(layer, state, x))(states)


def escaped_vjp(line, angle, x):
    """Both functions are called after their levels have ended."""
    _, outer = func.vjp(lambda a: func.vjp(lambda x: turn(line, a, x), x)[1](x)[0], angle)
    return outer(x)


def hessian_by(strategy):
    def hessian(line, angle, x):
        options = {"vectorize": True, "outer_jacobian_strategy": strategy}
        return torch.autograd.functional.hessian(lambda k: turn(k, angle, x).sum(), line, **options)

    return hessian


def batched_with_a_graph(*tensors):
    tensors = leaves(tensors)
    seeds = torch.randn(2, 40, 3, dtype=F64)
    found = torch.autograd.grad(
        turn(*tensors), tensors, seeds, is_grads_batched=True, create_graph=True
    )
    return torch.autograd.grad(sum(x.square().sum() for x in found), tensors)


def with_a_default_device(*tensors):
    with torch.device("cpu"):
        return func.hessian(summed(turn))(*tensors)


def summed(function):
    return lambda *tensors: function(*tensors).sum()


CORNERS = {
    "grad under no_grad": torch.no_grad()(func.grad(summed(turn))),
    "no_grad under grad": func.grad(lambda k, a, x: (a * torch.no_grad()(turn)(k, a, x)).sum(), 1),
    "vmap in inference mode": torch.inference_mode()(func.vmap(turn, (None, None, 0))),
    "autograd inside grad": func.grad(
        lambda k, a, x: torch.autograd.grad(turn(k, a, x).sum(), k, create_graph=True)[0].sum()
    ),
    "a result changed in place": func.jacfwd(func.grad(summed(in_place))),
    "jacrev in chunks": func.jacrev(turn, chunk_size=7),
    "jacfwd of jacfwd": func.jacfwd(func.jacfwd(turn)),
    "jacfwd of an empty batch": lambda k, a, x: func.jacfwd(turn)(k, a, x[:0]),
    "grad of an empty batch": lambda k, a, x: func.grad(summed(turn))(k, a, x[:0]),
    "functionalize": func.functionalize(in_place),
    "linearize": lambda k, a, x: func.linearize(lambda k: turn(k, a, x), k)[1](k.cos()),
    "a default device": with_a_default_device,
    "an ensemble": func.grad(summed(ensemble), (0, 1, 2)),
    "an escaped vjp": escaped_vjp,
    "a vectorized reverse Hessian": hessian_by("reverse-mode"),
    "a vectorized forward Hessian": hessian_by("forward-mode"),
    "is_grads_batched with create_graph": batched_with_a_graph,
}


@pytest.mark.filterwarnings("ignore:Attempted to insert a get_attr", "ignore:Node .* does not")
@pytest.mark.parametrize("name", CORNERS)
def test_a_corner_of_torch_equals_the_formulas(name):
    def results():
        torch.manual_seed(0)
        return tree_leaves(CORNERS[name](randn(6), randn(), randn(40, 3)))

    for a, b in zip(results(), rga.kernel.disabled()(results)(), strict=True):
        close(a, b, 1e-9)
