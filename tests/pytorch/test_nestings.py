"""Random nestings of vmap, grad, jvp and compile give what the formulas give."""

import pytest
import torch
from common import F64, close, randn
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from modes import leaves
from spy import kernel_calls
from torch import func
from torch.utils._pytree import tree_leaves

import torchrga as rga
from torchrga import Line, Motor, nn

pytestmark = [
    pytest.mark.skipif(not rga.kernel.available(), reason="the kernel was not compiled"),
    pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated"),
]

JOINT = nn.Joint(kind="screw", dtype=F64)
MANY = 350  # enough points for a shared matrix, and for an operator in a compiled graph


def joint(twist, center, x):
    state = {"twist": twist, "center": center}
    return func.functional_call(JOINT, state, (x, 0.7))


def edge(a, b, t):
    a, b = Motor.exp(a), Motor.exp(b)
    return (a.inverse() @ a.interpolate(b, t)).log()


def tree(twists, weights, x):
    return rga.skin(Motor.accumulate(Motor.exp(twists), [-1, 0, 1]), weights, x, method="dual")


def indexed(twists, weights, x):
    index = [[0, 2], [2, 1], [1, 1], [2, 0]]
    skinned = rga.skin(Motor.exp(twists), weights, x, index=index)
    return Motor.blend(Motor.exp(twists), weights.exp(), index=index).apply(skinned)


def loss(a, b, scale):
    return rga.losses.pose_loss(Motor(a), Motor(b), scale=scale.exp())


# Each has three inputs of these shapes, and one result.
CASES = {
    "one axis": (lambda k, angle, x: rga.rotate(x, Line(k), angle), [(6,), (), (MANY, 3)]),
    "lines": (
        lambda k, angle, x: rga.rotate(Line(x), Line(k), angle).tensor,
        [(6,), (2, 1), (3, 6)],
    ),
    "joint": (joint, [(6,), (3,), (MANY, 3)]),
    "edge": (edge, [(2, 6), (6,), (2,)]),
    "tree": (tree, [(3, 6), (4, 3), (4, 3)]),
    "indexed": (indexed, [(3, 6), (4, 2), (4, 3)]),
    "loss": (loss, [(3, 8), (8,), ()]),
}


def vmap(function, inputs, which, dims):
    in_dims = tuple(dim % (x.dim() + 1) if on else None for x, on, dim in zip(inputs, which, dims))
    stacked = [
        x if dim is None else torch.stack([x, x + 0.1 * torch.randn_like(x)], dim)
        for x, dim in zip(inputs, in_dims)
    ]
    return func.vmap(function, in_dims), stacked


def grad(function, inputs, which, _):
    argnums = tuple(i for i, on in enumerate(which) if on)
    gradient = func.grad(lambda *x: function(*x).sin().mean(), argnums)
    return lambda *x: torch.cat([g.flatten() for g in gradient(*x)]), inputs


def jvp(function, inputs, which, _):
    tangents = tuple(torch.randn_like(x) for x, on in zip(inputs, which) if on)

    def pushed(*x):
        def restricted(*varied):
            rest = list(varied)
            return function(*[rest.pop(0) if on else y for y, on in zip(x, which)])

        return func.jvp(restricted, tuple(y for y, on in zip(x, which) if on), tangents)[1]

    return pushed, inputs


def compiled(function, inputs, *_):
    return torch.compile(function, backend="aot_eager"), inputs


def evaluate(case, layers):
    """The nested function's result, and its gradients by plain autograd around it all."""
    torch.manual_seed(0)
    function, shapes = CASES[case]
    inputs = [0.5 * randn(*shape) for shape in shapes]
    for transform, which, dims in layers:
        function, inputs = transform(function, inputs, which, dims)
    inputs = [x.requires_grad_() for x in inputs]
    result = function(*inputs)
    total = result.sin().mean() + sum(0 * x.sum() for x in inputs)  # the result may be a constant
    return result, *torch.autograd.grad(total, inputs)


def check(case, layers):
    torch.compiler.reset()
    with kernel_calls() as calls:
        actual = evaluate(case, layers)
    eager = [layer for layer in layers if layer[0] is not compiled]
    with rga.kernel.disabled():
        expected = evaluate(case, eager)
    for a, b in zip(actual, expected, strict=True):
        size = 1 + b.abs().max()
        close(a / size, b / size, 1e-8)
    if eager == layers:
        forward_levels = sum(layer[0] is jvp for layer in layers)
        assert bool(calls) == (forward_levels <= (case != "loss"))


def nestings(*transforms):
    which = st.tuples(*[st.booleans()] * 3).filter(any)
    layer = st.tuples(st.sampled_from(transforms), which, st.tuples(*[st.integers(0, 4)] * 3))
    return st.lists(layer, min_size=3, max_size=3)


def is_compiled(layers):
    transforms = [layer[0] for layer in layers]
    # torch 2.13 fails to compile two levels of jvp even over x * constant. 2.16 compiles them.
    is_broken = transforms == [jvp, jvp, compiled] and torch.__version__ < "2.16"
    return compiled in transforms and not is_broken


def of_all_inputs(*transforms):
    return [(transform, (True,) * 3, (0,) * 3) for transform in transforms]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@settings(max_examples=15, phases=[Phase.explicit, Phase.generate])
@given(layers=nestings(vmap, grad, jvp))
@example(layers=of_all_inputs(jvp, jvp, vmap))  # through a Function, this would be zero
@example(layers=of_all_inputs(grad, grad, jvp))
def test_three_transforms(case, layers):
    check(case, layers)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["one axis", "joint"])
@settings(max_examples=12, phases=[Phase.explicit, Phase.generate])  # shrinking takes minutes
@given(layers=nestings(vmap, grad, jvp, compiled).filter(is_compiled))
@example(layers=of_all_inputs(jvp, compiled, compiled))  # through an operator, this would be zero
@example(layers=of_all_inputs(compiled, jvp, compiled))
@pytest.mark.exhaustive
def test_three_transforms_with_the_compiler(case, layers):
    check(case, layers)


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
