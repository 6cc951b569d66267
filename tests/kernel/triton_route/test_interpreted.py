"""Every kernel in Triton's interpreter, against its formula."""

import math
import random
import warnings
from functools import partial

import pytest
import torch
from common import F64, HARD_ANGLES, close, lines, motors, randn
from fused import FUSED, TANGENTS, compare, random_inputs
from operations import FUNCTIONS, LAYERS, Operation
from torch.utils._pytree import tree_leaves, tree_map

import torchrga as rga
from torchrga import Motor, losses, nn
from torchrga.kernel import operations, triton_launch
from torchrga.kernel.generate import triton_source

pytestmark = pytest.mark.filterwarnings("error:.*Triton")  # a fallback would pass every comparison
KERNELS = [name for name, operation in FUSED.items() if operation.traversal == "elementwise"]


def both_ways(module, inputs):
    inputs = tree_map(lambda x: x.detach().requires_grad_(), inputs)
    outputs = tree_leaves(module(*inputs))
    leaves = [*tree_leaves(inputs), *getattr(module, "parameters", list)()]
    total = sum(x.sin().sum() for x in outputs)
    return *outputs, *torch.autograd.grad(total, leaves, materialize_grads=True)


def equals_the_formulas(module, *inputs):
    with rga.kernel.disabled():
        expected = both_ways(module, inputs)
    for a, b in zip(both_ways(module, inputs), expected, strict=True):
        close(a, b, 1e-10 if a.dtype == F64 else 2e-4)


@pytest.mark.parametrize("name", KERNELS)
def test_random_shapes_and_strides(launches, dtype, name):
    rng, operation = random.Random(name), FUSED[name]
    forward = partial(triton_launch.forward, operation)
    backward = partial(triton_launch.backward, operation)
    inputs = random_inputs(rng, operation, dtype, lengths=(1, 5, 33))
    while max(x.numel() for x in inputs) > 600:  # the interpreter takes its time over each block
        inputs = random_inputs(rng, operation, dtype, lengths=(1, 5, 33))
    compare(rng, operation, inputs, forward, backward)
    assert launches


@pytest.mark.parametrize("name", TANGENTS)
def test_tangents_and_their_gradients(launches, name):
    rng, operation = random.Random(name), TANGENTS[name]
    inputs = random_inputs(rng, operation, F64, lengths=(5,))
    forward = partial(triton_launch.forward, operation)
    compare(rng, operation, inputs, forward, partial(triton_launch.backward, operation))
    assert launches


def test_a_hessian_by_torch_func(launches):
    axis, x = lines(), randn(5, 3)
    hessian = torch.func.hessian(lambda angle: rga.rotate(x, axis, angle).sin().sum())
    close(hessian(randn(5) * 0), rga.kernel.disabled()(hessian)(randn(5) * 0))
    assert {variant.operation.name for variant in launches} == {
        "rotation_then_xyz",
        "rotation_then_xyz_tangent",
    }


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_many_layouts_of_one_kernel(launches, monkeypatch, seed, wide):
    monkeypatch.setattr(triton_launch, "_NARROW", 0 if wide else triton_launch._NARROW)
    triton_launch._plan.cache_clear()
    rng, operation = random.Random(seed), operations.XYZ
    inputs = random_inputs(rng, operation, F64, lengths=(1, 31, 32, 129))
    forward = partial(triton_launch.forward, operation)
    compare(rng, operation, inputs, forward, partial(triton_launch.backward, operation))
    triton_launch._plan.cache_clear()
    assert {variant.layout.wide for variant in launches} == {wide}


@pytest.mark.parametrize("name", [*FUNCTIONS, *LAYERS])
def test_the_public_interface(launches, name):
    operation = Operation(name, torch.float32)
    equals_the_formulas(operation.module, *operation.inputs(2))
    equals_the_formulas(operation.module, *operation.inputs(0))


def test_singular_angles(launches, dtype):
    angle = torch.tensor([*HARD_ANGLES, 0.5, -1e-4, math.pi - 1e-3], dtype=dtype)
    axis, still = lines(dtype=dtype), Motor.identity(dtype=dtype)
    turns = Motor.rotation(axis, angle)
    equals_the_formulas(rga.rotate, randn(3, dtype=dtype), axis, angle)
    equals_the_formulas(Motor.exp, angle[:, None] * axis.tensor)
    equals_the_formulas(Motor.log, turns)
    equals_the_formulas(lambda a: a.interpolate(still, 0.3), turns)
    equals_the_formulas(lambda a: Motor.from_matrix(a.as_matrix()).as_matrix(), turns)
    equals_the_formulas(nn.Joint(axis, dtype=dtype), randn(3, dtype=dtype), angle)
    guess = Motor(turns.tensor.detach().requires_grad_())
    assert not torch.autograd.grad(losses.pose_loss(guess, turns), guess.tensor)[0].any()


@pytest.mark.parametrize(
    ("call", "count"),
    [
        (lambda: nn.Rotation(angle=0.5)(torch.randn(300, 3, requires_grad=True)), 2),
        (lambda: nn.Joint(travel=torch.ones(2, 1))(torch.randn(2, 200, 3)), 2),
        (lambda: Motor.exp(torch.randn(9, 6, requires_grad=True)).tensor, 2),
        (lambda: Motor.from_matrix(torch.eye(4, requires_grad=True)).tensor, 3),
        (lambda: losses.pose_loss(nn.MotorHead(4)(torch.randn(9, 4)), Motor.identity()), 5),
        (lambda: nn.Chain(lines(8))(randn(8)).tensor, 8),  # the turns, and three rounds
    ],
)
def test_launches_of_a_step(launches, call, count):
    call().sum().backward()
    assert 2 <= len(launches) <= count


@pytest.mark.parametrize("fault", ["{0} + {1}", "tl.nothing({0})"], ids=["wrong", "broken"])
def test_a_bad_kernel_falls_back_with_one_warning(launches, monkeypatch, fault):
    monkeypatch.setitem(triton_source._EXPRESSIONS, "sub", fault)
    monkeypatch.setattr(triton_launch, "_checked", set())
    triton_launch.kernel.cache_clear()
    a, b = Motor(randn(2, 5, 8))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        for _ in range(2):
            equals_the_formulas(Motor.__matmul__, a, b)
    triton_launch.kernel.cache_clear()
    assert len(seen) == 1 and "kernel compose is not used" in str(seen[0].message)


def test_freed_storage_is_an_error(launches):
    motor, x = motors(), randn(50, 3)
    x.untyped_storage().resize_(0)
    with pytest.raises(RuntimeError) as caught:
        motor.apply(x)
    del x  # a report of a failure would print it, and crash
    assert "needs 1200 bytes" in str(caught.value)
