"""Situations that only a CUDA tensor meets."""

import contextlib

import numpy as np
import pytest
import torch
from common import close, motors, randn
from probes import no_waits, replayed, run_python, triton_launches
from torch.autograd.graph import save_on_cpu, saved_tensors_hooks
from torch.utils.checkpoint import checkpoint

import torchrga as rga
from torchrga import Motor, algebra, losses
from torchrga._arguments import constants
from torchrga.kernel import operations, triton_launch
from torchrga.kernel.generate import triton_source

F32 = torch.float32


def on(device):
    torch.manual_seed(0)
    return motors(50, dtype=F32).to(device), randn(50, 3, dtype=F32).to(device).requires_grad_()


def gradient(function, device):
    motor, x = on(device)
    return torch.autograd.grad(function(motor, x).sum(), x)[0].cpu()


def moved(motor, x):
    return motor.apply(x).sin()


def test_first_use_in_a_checkpoint_that_takes_a_gradient(first_use):
    def inner(motor, x):
        return torch.autograd.grad(moved(motor, x).sum(), x)[0] * x.cos()

    def checkpointed(motor, x):
        return checkpoint(inner, motor, x, use_reentrant=False)

    close(gradient(checkpointed, "cuda"), gradient(inner, "cpu"))


MODES = {
    "hooks that offload": lambda: saved_tensors_hooks(torch.Tensor.cpu, torch.Tensor.cuda),
    "hooks that cast": lambda: saved_tensors_hooks(torch.Tensor.half, torch.Tensor.float),
    "save_on_cpu": save_on_cpu,
    "autocast": lambda: torch.autocast("cuda", torch.float16),
    "a default device": lambda: torch.device("cuda"),
}


@pytest.mark.parametrize("mode", MODES)
def test_the_check_at_first_use_runs_outside_the_users_modes(first_use, mode):
    motor, x = on("cuda")
    with MODES[mode]():
        (found,) = torch.autograd.grad(moved(motor, x).sum(), x)
    close(found.cpu(), gradient(moved, "cpu"), 2e-2 if mode == "hooks that cast" else None)
    assert len(triton_launch._checked) == 2


@pytest.mark.parametrize("reentrant", [False, True])
def test_disabled_reaches_the_backward_pass(reentrant):
    motor, x = on("cuda")
    earlier = moved(motor, x).sum()
    with triton_launches() as launched, rga.kernel.disabled():
        earlier.backward()
        checkpoint(moved, motor, x, use_reentrant=reentrant).sum().backward()
    assert not launched
    close(x.grad.cpu(), 2 * gradient(moved, "cpu"))
    with triton_launches() as launched:
        moved(motor, x).sum().backward()
    assert launched[-1].name == "apply_xyz_backward"


@pytest.mark.parametrize(
    "call",
    [
        lambda m, n: losses.pose_loss(m, Motor(m.tensor.flip(-1)), center=[1, 2, 3]),
        lambda m, n: losses.pose_loss(m, Motor(m.tensor.flip(-1)), center=np.array([1, 2, 3.0])),
        lambda m, n: losses.pose_loss(m, Motor(m.tensor.flip(-1)), scale=torch.tensor(1.0 + n)),
        lambda m, n: losses.pose_loss(m, Motor(m.tensor.flip(-1)), scale=1.0 + n),
        lambda m, n: algebra.sandwich(m, [1, 2, 3]),
    ],
    ids=["a list", "an array", "a CPU scalar that changes", "a number that changes", "sandwich"],
)
def test_constants_are_uploaded_once(call):
    motor, _ = on("cuda")
    call(motor, 0)
    with no_waits():
        found = call(motor, 1)
    close(found.cpu(), call(motor.cpu(), 1))


def test_changing_a_value_made_from_a_list_does_not_change_the_next():
    for _ in range(2):
        point = rga.Point([1, 2, 3, 1], device="cuda")
        assert point.tensor.tolist() == [1, 2, 3, 1]
        point.tensor.zero_()


def test_a_captured_constant_outlives_the_cache():
    motor, _ = on("cuda")
    motor.apply([4, 5, 6])
    replayed(lambda: motor.apply([4, 5, 6]))
    constants._cached.cache_clear()
    assert [4, 5, 6] in [x.tolist() for x in constants._captured.values()]


def test_a_kernel_that_is_new_during_a_capture_takes_the_formulas(first_use):
    motor, x = on("cuda")
    rga.kernel.disabled()(moved)(motor, x)  # torch's own kernels are loaded before the capture
    found = replayed(lambda: moved(motor, x))
    close(found.cpu(), moved(*on("cpu")))
    assert not triton_launch._checked


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="there is one device")
def test_a_second_device():
    close(gradient(moved, "cuda:1"), gradient(moved, "cpu"))
    with pytest.raises(ValueError, match="one device"):
        on("cuda:0")[0].apply(on("cuda:1")[1])


def test_without_a_c_compiler_there_is_one_warning(tmp_path):
    program = """
import cuda_simulator.plugin, warnings, torch, torchrga as rga
twist = torch.randn(5, 6)
with warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("always")
    found = rga.Motor.exp(twist.cuda()).inverse().log()
torch.testing.assert_close(found.cpu(), rga.Motor.exp(twist).inverse().log())
(warning,) = [x for x in seen if "Triton" in str(x.message)]
assert "python3-dev" in str(warning.message)
"""
    run_python(program, CC="false", TRITON_CACHE_DIR=str(tmp_path))


@contextlib.contextmanager
def tf32():
    backend = torch.backends.cuda.matmul
    before, backend.fp32_precision = backend.fp32_precision, "tf32"
    try:
        yield
    finally:
        backend.fp32_precision = before


@pytest.mark.parametrize("method", ["linear", "dual"])
def test_skin_makes_no_float32_matrix_product_under_tf32(method):
    class Products(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            assert function.__name__ != "matmul" or args[0].dtype != F32
            return function(*args, **(kwargs or {}))

    motor, x = on("cuda")
    weights = torch.rand(50, 50).softmax(-1)
    with tf32(), Products():
        found = rga.skin(motor, weights.cuda(), x, method=method)
    close(found.cpu(), rga.skin(motor.cpu(), weights, x.cpu(), method=method))


@pytest.mark.parametrize("fault", ["{0} + {1}", "tl.nothing({0})"], ids=["wrong", "broken"])
def test_a_bad_kernel_falls_back_with_one_warning(first_use, monkeypatch, fault):
    monkeypatch.setitem(triton_source._EXPRESSIONS, "sub", fault)
    with pytest.warns(RuntimeWarning, match="kernel apply_xyz is not used") as seen:
        for _ in range(2):
            close(gradient(moved, "cuda"), gradient(moved, "cpu"))
    assert len(seen) == 1


@pytest.mark.parametrize("size", [0, 100])
def test_freed_storage_is_an_error(size):
    motor, x = on("cpu")  # the simulator cannot resize a storage, and no launch is reached
    x.untyped_storage().resize_(size)
    with pytest.raises(RuntimeError) as caught:
        triton_launch.forward(operations.XYZ, (motor.tensor, x))
    del x  # a report of a failure would print it, and crash
    assert f"more than the {size} bytes" in str(caught.value)


def test_the_gradient_of_a_loss_at_its_target_is_zero():
    truth, _ = on("cuda")
    guess = Motor(truth.tensor.clone().requires_grad_())
    assert not torch.autograd.grad(losses.pose_loss(guess, truth), guess.tensor)[0].any()


def test_angles_that_need_the_long_range_reduction(dtype):
    angles = torch.tensor([0, 1e-30, 1e6, 1e9, 1e17, torch.inf, torch.nan], dtype=dtype)
    axis = rga.Line([0, 0, 1, 0, 0, 0], dtype=dtype)
    found = Motor.rotation(axis.cuda(), angles.cuda()).tensor[:, 2:4].cpu()
    expected = torch.stack([(angles / 2).sin(), (angles / 2).cos()], -1)
    torch.testing.assert_close(found, expected, equal_nan=True)
