"""check_gradients must fail on wrong derivatives, and name the culprit."""

import pytest
import torch
from common import lines, randn

import torchrga as rga
from torchrga.testing import check_gradients


def square(reverse=lambda x: 2 * x, forward=lambda x: 2 * x):
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            ctx.save_for_forward(x)
            return x * x

        @staticmethod
        def backward(ctx, upstream):
            return upstream * reverse(*ctx.saved_tensors)

        @staticmethod
        def jvp(ctx, tangent):
            return tangent * forward(*ctx.saved_tensors)

    return Square.apply


@pytest.mark.parametrize(
    ("function", "mode"),
    [
        (square(reverse=lambda x: 2.01 * x), "reverse-mode"),
        (square(forward=lambda x: 2.01 * x), "forward-mode"),
        (square(reverse=lambda x: x + x.detach()), "second-order"),
        (lambda x: x.detach(), "reverse-mode"),
        (lambda x: (x - x).sqrt(), "reverse-mode"),
    ],
)
def test_a_wrong_derivative_names_the_mode_and_the_input(function, mode):
    with pytest.raises(AssertionError, match=f"{mode} derivative is wrong for input 1\\."):
        check_gradients(lambda x, line: x.sum() + function(line.tensor), randn(2), lines())


def test_a_result_that_left_the_graph_is_wrong():
    with pytest.raises(AssertionError, match="input 0"):
        check_gradients(lambda x: x.detach() * 2, randn(2))


def test_a_wrong_parameter_is_named():
    class Leaky(torch.nn.Linear):
        def forward(self, x):
            return x @ self.weight.T + self.bias.detach()

    with pytest.raises(AssertionError, match="for parameter 'bias'\\."):
        check_gradients(Leaky(2, 2), randn(3, 2))


def test_the_module_is_left_as_it_was():
    model = torch.nn.Sequential(rga.nn.Rotation(angle=0.4), torch.nn.BatchNorm1d(3))
    before = {name: x.clone() for name, x in model.state_dict().items()}
    check_gradients(model, torch.randn(5, 3))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert all(parameter.grad is None for parameter in model.parameters())
