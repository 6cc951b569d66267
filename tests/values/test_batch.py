"""Values behave as tensors do, over their batch dimensions."""

import numpy as np
import pytest
import torch
from common import close, elements, motors, randn

import torchrga as rga

METHODS = {
    "expand": lambda x: x.expand(5, -1, 4, 3),
    "expand to a tuple": lambda x: x.expand((2, 4, 3)),
    "unsqueeze first": lambda x: x.unsqueeze(0),
    "unsqueeze last": lambda x: x.unsqueeze(-1),
    "squeeze": lambda x: x.squeeze(),
    "squeeze one": lambda x: x.squeeze(-2),
    "squeeze none": lambda x: x.squeeze((0, -1)),
    "transpose": lambda x: x.transpose(0, -1),
    "flatten": lambda x: x.flatten(),
    "flatten some": lambda x: x.flatten(-2),
    "unbind": lambda x: x.unbind(-1)[2],
    "split": lambda x: x.split(2, -1)[1],
    "split by sizes": lambda x: x.split([1, 1])[1],
    "flatten a single one": lambda x: x[1, 0, 2].flatten(),
    "squeeze a single one": lambda x: x[1, 0, 2].squeeze(0).transpose(0, -1),
    "clone": lambda x: x.clone().cpu(),
}


@pytest.fixture(params=["point", "line", "plane", "motor"])
def value(request):
    return motors(2, 1, 3) if request.param == "motor" else elements(request.param, 2, 1, 3)


@pytest.mark.parametrize("name", METHODS)
def test_a_method_does_to_each_component_what_it_does_to_a_tensor(value, name):
    assert value.requires_grad_() is value
    found = METHODS[name](value)
    expected = torch.stack([METHODS[name](part) for part in value.tensor.unbind(-1)], -1)
    assert type(found) is type(value) and found.ndim == expected.dim() - 1
    assert torch.equal(found.tensor, expected) and found.tensor.requires_grad


@pytest.mark.parametrize(
    "call",
    [
        lambda x: x.unsqueeze(4),
        lambda x: x.squeeze(3),
        lambda x: x.transpose(0, 3),
        lambda x: x.flatten(0, 3),
        lambda x: x.unbind(3),
        lambda x: x.split(1, -4),
        lambda x: x[0, 0, 0].unbind(),
    ],
)
def test_no_dim_reaches_the_components(value, call):
    with pytest.raises(IndexError, match="batch shape"):
        call(value)


def test_dtypes_copies_and_arrays(value):
    assert value.float().dtype == torch.float32 and value.float().double().dtype == torch.float64
    assert value.clone().tensor.data_ptr() != value.tensor.data_ptr()
    for array in (value.numpy(), np.asarray(value), np.array(value)):
        assert np.array_equal(array, value.tensor.numpy())
    assert not np.shares_memory(np.array(value), value.numpy())
    assert np.asarray(value, np.float32).dtype == np.float32


def test_where_chooses_whole_values(value):
    other = type(value)(2 * value.tensor[0, 0, 0])
    chosen = rga.where([True, False, True], value, other)
    close(chosen[..., ::2], value[..., ::2])
    close(chosen[..., 1], other.expand(2, 1))
    close(rga.where(np.array([True, False, True])[::-1], value, other), chosen)


M, X = motors(3), randn(3, 3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: M.translation[..., 0], TypeError, "as_translation"),
        (lambda: M.translation(), TypeError, "as_translation"),
        (lambda: X + M.translation, TypeError, "as_translation"),
        (lambda: M.translation.shape, AttributeError, "as_translation"),
        (lambda: M.rotation[0], TypeError, "as_rotvec"),
        (lambda: torch.stack([M, M]), TypeError, "expected Tensor.*Motor"),
        (lambda: torch.cat([M, M]), TypeError, "expected Tensor.*Motor"),
        (lambda: torch.where(X[0] > 0, M, M), TypeError, "Motor"),
        (lambda: torch.flatten(M), TypeError, "must be Tensor, not Motor"),
        (lambda: M * X, TypeError, r"motor\.apply"),
        (lambda: X * M, TypeError, r"motor\.apply"),
        (lambda: X.numpy() * M, TypeError, r"motor\.apply"),
        (lambda: M * M, TypeError, "a @ b"),
        (lambda: M @ X, TypeError, r"motor\.apply"),
        (lambda: X @ M, TypeError, r"motor\.apply"),
        (lambda: rga.where(X[0], M, M), TypeError, "booleans"),
        (lambda: rga.where(X[0] > 0, X, X), TypeError, "torch's own"),
        (lambda: rga.where(X[0] > 0, M, elements("line")), TypeError, "b must be a Motor"),
        (lambda: rga.where(M.tensor > 0, M, M), ValueError, "condition"),
    ],
)
def test_a_mistake_gets_its_hint(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_torch_does_not_take_a_value_for_a_tensor_and_constructors_work_on_instances():
    assert torch.autograd.gradcheck(rga.Motor.apply, (M, X.clone().requires_grad_()))
    with pytest.raises(TypeError, match="buffer"):
        torch.nn.Module().register_buffer("pose", M)
    close(M.translation(X).as_translation(), X)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: x.repeat(2, 1, 3),
        lambda x: x.repeat((2, 1, 1, 1)),
        lambda x: x.repeat_interleave(2),
        lambda x: x.repeat_interleave(torch.tensor([1, 0, 2, 1]), -1),
        lambda x: x.permute(2, 0, 1),
        lambda x: x.permute((-1, 1, 0)),
    ],
)
def test_repeats_and_permutations_act_on_the_batch_as_on_a_tensor(call):
    x, places = motors(2, 3, 4), torch.arange(24).view(2, 3, 4)
    assert torch.equal(call(x).tensor, x.flatten().tensor[call(places)])


@pytest.mark.parametrize("key", [1, (..., 0), (slice(None), [2, 0]), torch.eye(3).bool()])
def test_assignment_acts_on_the_batch_as_on_a_tensor(key):
    x, new, chosen = motors(3, 3), motors().requires_grad_(), torch.zeros(3, 3, dtype=torch.bool)
    chosen[key] = True
    expected = rga.where(chosen, new, x)
    x[key] = new
    assert torch.equal(x.tensor, expected.tensor) and x.requires_grad


def test_values_fill_a_tensor_dataset():
    x, poses = torch.randn(10, 3), motors(10)
    assert poses.size() == (10,) and poses.size(-1) == 10 and not poses.requires_grad
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, poses), 4)
    assert torch.equal(rga.cat([batch for _, batch in loader]).tensor, poses.tensor)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: x.__setitem__(0, torch.zeros(8)), TypeError, "must be set to a Motor"),
        (lambda x: x.__setitem__((0, 0, 0), x[0, 0]), IndexError, "does not fit"),
        (lambda x: x.repeat(2), ValueError, "repeats must have a number for each"),
        (lambda x: x.permute(0), ValueError, "dims must name each"),
        (lambda x: x.size(2), IndexError, "dim is 2"),
    ],
)
def test_a_wrong_use_of_the_batch_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(motors(2, 3))
