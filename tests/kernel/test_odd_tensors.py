"""Tensors whose memory is not what their address suggests. `make sanitize` runs these too."""

import math
from functools import partial

import pytest
import torch
from common import F64, close, lines, randn
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrga as rga
from torchrga import Line, nn
from torchrga._arguments.evaluate import evaluate
from torchrga.kernel import operations

needs_kernel = pytest.mark.skipif(not rga.kernel.available(), reason="the kernel was not compiled")


def zero_view(shape, dtype):
    return torch._efficientzerotensor((3, *shape), dtype=dtype)[2]


def at_the_end_of_its_storage(shape, dtype):
    return randn(7 + math.prod(shape), dtype=dtype)[7:].view(shape)


def overlapping(shape, dtype):
    return randn(1 + sum(shape) - len(shape), dtype=dtype).as_strided(shape, [1] * len(shape))


def misaligned(shape, dtype):
    data = bytearray(b"x" + randn(*shape, dtype=dtype).numpy().tobytes())
    return torch.frombuffer(data, dtype=dtype, offset=1).view(shape)


def conjugated(shape, dtype):
    return torch.complex(randn(*shape, dtype=dtype), randn(*shape, dtype=dtype)).conj()


ODD = [
    lambda shape, dtype: randn(*shape, dtype=dtype),
    lambda shape, dtype: randn(*shape[-1:], dtype=dtype).expand(shape),
    lambda shape, dtype: randn(*shape, dtype=dtype)._neg_view(),
    lambda shape, dtype: conjugated(shape, dtype).imag,
    lambda shape, dtype: conjugated(shape, dtype).real,
    at_the_end_of_its_storage,
    overlapping,
    misaligned,
    lambda shape, dtype: torch._efficientzerotensor(shape, dtype=dtype),
    zero_view,
]
CALLS = [
    # These operations are polynomials, so a tensor of zeros is a valid input.
    (partial(evaluate, operations.XYZ), (8,), (3,)),
    (partial(evaluate, operations.LINE), (8,), (6,)),
    (partial(evaluate, operations.COMPOSE), (8,), (8,)),
    (lambda angle, x: rga.rotate(x, Line([1, 2, 3, 0, 3, -2], dtype=x.dtype), angle), (), (3,)),
]


def plain(x):
    return torch.tensor(
        torch.zeros(x.shape).tolist() if x._is_zerotensor() else x.tolist(), dtype=F64
    )


@settings(max_examples=300)
@given(
    call=st.sampled_from(CALLS),
    odd=st.tuples(*[st.sampled_from(ODD)] * 3),
    count=st.sampled_from([1, 3, 17, 50]),
    shared=st.booleans(),
    dtype=st.sampled_from([torch.float32, F64]),
)
def test_odd_inputs_and_upstream_gradients_equal_plain_ones(call, odd, count, shared, dtype):
    torch.manual_seed(count)
    function, first, second = call
    shapes = (first if shared else (count, *first)), (count, *second), (count, *second)
    *inputs, upstream = (make(shape, dtype) for make, shape in zip(odd, shapes))
    exact = [plain(x).requires_grad_() for x in inputs]
    with rga.kernel.disabled():
        expected = function(*exact)
    expected = expected, *torch.autograd.grad(expected, exact, plain(upstream))
    result = function(*(x.requires_grad_() for x in inputs))
    for a, b in zip((result, *torch.autograd.grad(result, inputs, upstream)), expected):
        size = 1 + b.abs().max()
        close((plain(a) / size).to(a.dtype), b / size)


def test_the_gradient_of_a_sign_and_a_penalty_on_a_gradient_are_zero():
    layer, a, b = nn.Rotation(angle=0.5), *torch.randn(2, 50, 3)
    torch.cat([layer(a), layer(b)]).sgn().sum().backward()
    close(layer.line.grad, 0)

    def penalty():
        loss = torch.cat([layer(a), layer(b)]).abs().sum()
        (gradient,) = torch.autograd.grad(loss, layer.angle, create_graph=True)
        return torch.autograd.grad(gradient.square(), layer.line)[0]

    close(penalty(), rga.kernel.disabled()(penalty)(), 1e-4)


@needs_kernel
@pytest.mark.parametrize("kept", [0, 8, 4 * 150 + 4 * 149])
@pytest.mark.parametrize("when", ["input", "saved", "upstream"])
def test_storage_that_was_freed_or_shrunk_is_an_error(when, kept):
    layer = nn.Rotation(lines(dtype=torch.float32), 0.5)
    x, upstream = (torch.randn(100, 3)[50:] for _ in range(2))
    y = layer(x)
    (upstream if when == "upstream" else x).untyped_storage().resize_(kept)
    try:
        layer(x) if when == "input" else y.backward(upstream)
    except RuntimeError as error:
        message = str(error)
    else:
        message = ""
    del x, upstream  # a report of a failure would print them, and crash
    assert f"needs 1200 bytes, but its storage holds {kept}" in message
