"""The kernel as an operator in the graphs of torch.compile."""

import random

import numpy as np
import pytest
import torch
from common import F64, close, lines, randn
from fused import FUSED, random_inputs
from spy import kernel_calls
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import torchrga as rga
from torchrga import Motor, nn

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not rga.kernel.available(), reason="the kernel was not compiled"),
    pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated"),
]


@pytest.fixture
def layer():
    torch.compiler.reset()
    return nn.Joint(lines(), 0.7, center=[1, 2, 3])


def step(function, layer, x):
    loss = function(x).sin().mean()
    return loss, *torch.autograd.grad(loss, list(layer.parameters()))


def assert_equals_the_formulas(function, layer, x):
    with kernel_calls() as calls:
        actual = step(function, layer, x)
    with rga.kernel.disabled():
        for a, b in zip(actual, step(layer, layer, x), strict=True):
            close(a, b)
    return set(calls)


def opcheck(name, inputs):
    torch.library.opcheck(torch.ops.torchrga.forward, (name, list(inputs)))
    needed = [x.requires_grad for x in inputs]
    plain = [x.detach() for x in inputs]
    upstream = [torch.randn_like(y) for y in torch.ops.torchrga.forward(name, plain)]
    if any(needed):
        torch.library.opcheck(torch.ops.torchrga.backward, (name, plain, upstream, needed))


@pytest.mark.parametrize("name", [name for name in FUSED if FUSED[name].broadcasts])
def test_opcheck(name):
    inputs = random_inputs(random.Random(name), FUSED[name], F64, lengths=(5, 33))
    # opcheck copies into its arguments, which an expanded tensor does not allow.
    opcheck(name, [x.detach().contiguous().requires_grad_(x.requires_grad) for x in inputs])


def test_opcheck_of_a_tree_and_of_an_empty_batch():
    opcheck("accumulate", [randn(5, 3, 8).requires_grad_(), torch.tensor([2, -1, 1])])
    opcheck("xyz", [randn(8).requires_grad_(), randn(0, 3).requires_grad_()])


def test_opcheck_of_a_gather():
    table, weights, x = (
        randn(*shape).requires_grad_() for shape in [(2, 1, 5, 12), (7, 3), (7, 3)]
    )
    opcheck("gather_then_affine", [table, torch.randint(5, (7, 3)), weights, x])


class Skeleton(torch.nn.Module):
    def __init__(self, parents):
        super().__init__()
        self.parents = torch.nn.Buffer(parents) if torch.is_tensor(parents) else parents

    def forward(self, local):
        return Motor.accumulate(Motor(local), self.parents).tensor


@pytest.mark.parametrize("kind", [torch.tensor, np.array, lambda x: torch.tensor(x).int()])
@pytest.mark.parametrize("route", ["compile", "export", "strict export"])
def test_parents_in_a_buffer_or_an_array(kind, route):
    torch.compiler.reset()
    parents, local = [3, 0, 0, -1, 2, 4], Motor.random(5, 6, dtype=F64)
    skeleton = Skeleton(kind(parents))
    if route == "compile":
        traced = torch.compile(skeleton, fullgraph=True, backend="aot_eager")
    elif route == "strict export" and kind is np.array:
        pytest.skip("strict export turns every NumPy attribute into a fake tensor")
    else:
        traced = torch.export.export(skeleton, (local.tensor,), strict=route != "export").module()
    close(traced(local.tensor), Motor.accumulate(local, parents))


def test_a_compiled_gather_reads_nothing_out_of_range():
    torch.compiler.reset()
    joints, weights, x = Motor.random(3, dtype=F64), randn(2, 2), randn(2, 3)
    index = torch.tensor([[0, 1], [2, 10**12]])
    compiled = torch.compile(rga.skin, fullgraph=True)
    with pytest.raises(IndexError, match="from 0 to 2"):
        compiled(joints, weights, x, index=index)
    with rga.kernel.disabled():
        assert compiled(joints, weights, x, index=index).isnan().all(-1).tolist() == [False, True]


def test_a_profile_shows_the_kernel_in_a_step_compiled_by_inductor(layer):
    compiled, x = torch.compile(layer, fullgraph=True), randn(2000, 3)
    assert assert_equals_the_formulas(compiled, layer, x) == {
        "compiled forward",
        "compiled backward",
    }
    with torch.profiler.profile() as profile:
        step(compiled, layer, x)
    assert {"torchrga::forward", "torchrga::backward"} <= {event.name for event in profile.events()}


def test_a_compiled_training_step_that_calls_backward_itself(layer):
    def train(x):
        layer.zero_grad()
        layer(x).sin().mean().backward()
        return layer.twist.grad

    x = randn(2000, 3)
    with kernel_calls() as calls:
        close(torch.compile(train, backend="aot_eager")(x), rga.kernel.disabled()(train)(x))
    assert set(calls) == {"compiled forward", "compiled backward"}


def test_a_small_call_is_inlined(layer):
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert not assert_equals_the_formulas(compiled, layer, randn(100, 3))


def test_a_dynamic_size_compiles_once_on_both_sides_of_the_threshold(layer):
    compiled = torch.compile(layer, fullgraph=True, dynamic=True)
    step(compiled, layer, randn(2000, 3))
    with torch.compiler.set_stance("fail_on_recompile"):
        for x in (randn(7, 3), randn(5001, 3)):
            assert "compiled backward" in assert_equals_the_formulas(compiled, layer, x)


def test_a_checkpoint_inside_and_around_a_compiled_function(layer):
    def checkpointed(function):
        return lambda x: checkpoint(function, x, use_reentrant=False)

    options = {"fullgraph": True, "backend": "aot_eager"}
    inside = torch.compile(checkpointed(layer), **options)
    for function in (inside, checkpointed(torch.compile(layer, **options))):
        assert "compiled backward" in assert_equals_the_formulas(function, layer, randn(2000, 3))


def test_disabled_reaches_a_function_that_has_been_compiled(layer):
    compiled, x = torch.compile(layer, fullgraph=True, backend="aot_eager"), randn(2000, 3)
    assert assert_equals_the_formulas(compiled, layer, x)
    with rga.kernel.disabled():
        assert not assert_equals_the_formulas(compiled, layer, x)


def test_a_center_that_learns_takes_the_formulas(layer):
    layer.center = torch.nn.Parameter(layer.center)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert not assert_equals_the_formulas(compiled, layer, randn(2000, 3))


def test_forward_mode_around_a_graph_that_holds_the_operator_is_not_zero():
    torch.compiler.reset()
    twist, along = randn(2, 400, 6)
    compiled = torch.compile(lambda x: Motor.exp(x).tensor, backend="eager")
    with kernel_calls() as calls:
        compiled(twist)
    assert "compiled forward" in calls
    with rga.kernel.disabled():
        _, expected = torch.func.jvp(lambda x: Motor.exp(x).tensor, (twist,), (along,))
    close(torch.func.jvp(compiled, (twist,), (along,))[1], expected)
    with forward_ad.dual_level():
        close(
            forward_ad.unpack_dual(compiled(forward_ad.make_dual(twist, along))).tangent, expected
        )


def test_second_derivatives_through_the_operator(layer):
    def penalty(function):
        loss = function(x).sin().sum()
        (gradient,) = torch.autograd.grad(loss, layer.travel, create_graph=True)
        return torch.autograd.grad(gradient.square(), layer.twist)[0]

    x = randn(2000, 3)
    close(penalty(torch.compile(layer, backend="eager")), rga.kernel.disabled()(penalty)(layer))


@pytest.mark.parametrize("strict", [False, True])
def test_a_large_exported_graph_holds_no_operator_of_ours(layer, strict):
    x = randn(2000, 3)
    program = torch.export.export(layer, (x,), strict=strict)
    calls = [node.target for node in program.graph.nodes if node.op == "call_function"]
    assert {getattr(call, "namespace", "aten") for call in calls} == {"aten"}
    close(program.module()(x), layer(x))


def test_a_large_onnx_file_holds_no_operator_of_ours(layer):
    pytest.importorskip("onnxscript")
    model = torch.onnx.export(
        layer.float().eval(), (torch.randn(2000, 3),), dynamo=True
    ).model_proto
    assert {node.domain for node in model.graph.node} == {""}
