"""Each private name of torch that the package relies on still does its job."""

import contextlib
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from common import close, lines, motors
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

import torchrga as rga
from torchrga import _torch_internals
from torchrga.kernel import level_check


def test_pytrees_see_the_tensor_of_a_value():
    x = lines(2)
    leaves, tree = _torch_internals.tree_flatten({"x": x})
    assert (
        leaves == [x.tensor]
        and _torch_internals.tree_unflatten(leaves, tree)["x"].tensor is x.tensor
    )
    close(_torch_internals.map_tensors(torch.neg, x).direction, -x.direction)


def test_transforms_are_noticed():
    seen = []

    def look(x):
        seen.append(_torch_internals.is_transformed())
        return x.sum()

    for function in (look, torch.func.grad(look), torch.func.vmap(look), make_fx(look)):
        function(torch.ones(2))
    with forward_ad.dual_level():
        look(torch.ones(2))
    assert seen == [False, True, True, True, True]


def test_no_other_file_uses_a_private_name_of_torch():
    members = {*dir(torch.nn.Module), *vars(torch.nn.Module()), *dir(torch.Tensor)}
    members.remove("_values")  # a folder of the package has this name too
    private = "|".join(name for name in members if re.fullmatch("_[a-z_]*[a-z]", name))
    pattern = re.compile(rf"\btorch(\.\w+)*\._[a-zA-Z]|(\.|def )({private})\b|_getframe")
    files = Path(_torch_internals.__file__).parent.rglob("*.py")
    found = {file.name for file in files if pattern.search(file.read_text(encoding="utf-8"))}
    assert found == {"_torch_internals.py", "_matmul_patch.py"}


def test_the_levels_of_torch_func_are_listed_and_unwrapped():
    seen = []

    def look(x):
        level = _torch_internals.Level()
        lower, dim = level.unwrap(x)
        with level.below():
            seen.append((_torch_internals.transforms(), lower.shape, dim))
        return x.sum()

    torch.func.grad(lambda x: torch.func.vmap(look, 1)(x).sum())(torch.ones(2, 3))
    torch.func.jacfwd(look)(torch.ones(2))
    assert seen == [(("Grad",), (2, 3), 1), (("Vmap",), (2,), None)]


def test_default_collate_stacks_values_of_one_kind():
    x = motors(3)
    close(torch.utils.data.default_collate(list(x)), x)
    with pytest.raises(TypeError, match="mixes Motor"):
        torch.utils.data.default_collate([x[0], lines()])


def test_a_single_level_function_joins_the_graph():
    class Double(_torch_internals.SingleLevelFunction):
        forward = backward = staticmethod(lambda ctx, x: 2 * x)

    x = torch.ones((), requires_grad=True)
    assert torch.autograd.grad(Double.apply(x), x) == (2,)


@pytest.mark.slow
@pytest.mark.parametrize("imports", ["torchrga, torch._dynamo", "torch._dynamo, torchrga"])
def test_the_product_compiles_whichever_is_imported_first(imports):
    program = f"""
import sys, {imports}
def square(a):
    a @= a @ a
    return a
a = torchrga.Motor.random(3)
compiled = torch.compile(square, fullgraph=True, backend="eager")
torch.testing.assert_close(compiled(a).tensor, square(a).tensor)
assert "Watcher" not in repr(sys.meta_path)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_default_device_is_told_from_other_modes():
    assert not _torch_internals.has_default_device_alone()
    with torch.device("cpu"):
        assert _torch_internals.has_default_device_alone()
        with torch.overrides.BaseTorchFunctionMode():
            assert not _torch_internals.has_default_device_alone()


@pytest.mark.slow
def test_many_disabled_blocks_and_one_in_a_worker_leave_the_interpreter_whole():
    program = """
import sys, threading, torchrga as rga
def blocks(count):
    for _ in range(count):
        with rga.kernel.disabled():
            pass
before = sys.getrefcount(True), sys.getrefcount(False)
blocks(50_000)
assert all(sys.getrefcount(x) > count - 100 for x, count in zip((True, False), before))
worker = threading.Thread(target=blocks, args=[1])
worker.start()
worker.join()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_hooks_on_saved_tensors_are_noticed():
    assert not _torch_internals.saves_through_hooks()
    with torch.autograd.graph.save_on_cpu():
        assert _torch_internals.saves_through_hooks()


@pytest.mark.slow
def test_without_the_private_names_it_warns_and_gives_the_same_results():
    program = """
import pytest, torch
from torch.autograd import forward_ad
from torch.utils.data._utils import collate
with pytest.MonkeyPatch.context() as patch, pytest.warns(RuntimeWarning) as seen:
    for owner, name in [
        (torch._C, "_are_functorch_transforms_active"),
        (torch._C, "_len_torch_dispatch_stack"),
        (torch._C, "DisableTorchFunction"),
        (torch.autograd.function, "_SingleLevelFunction"),
        (torch._C._autograd, "_top_saved_tensors_default_hooks"),
        (torch.overrides, "_get_current_function_mode_stack"),
        (torch.utils._pytree, "register_pytree_node"),
        (forward_ad, "_current_level"),
        (collate, "default_collate_fn_map"),
    ]:
        patch.delattr(owner, name)
    import torchrga as rga
assert len(seen) == 9
layer = rga.nn.Rotation(rga.Line([0, 0, 1, 0, 0, 0]), torch.pi / 2)
with torch.device("cpu"):
    layer([1, 0, 0])[0].backward()
torch.testing.assert_close(layer.angle.grad, torch.tensor(-1.0))
with pytest.raises(ValueError, match="reflection"):
    rga.Motor.from_matrix(-torch.eye(3))
torch.func.vmap(lambda m: rga.Motor.from_matrix(m).tensor)(torch.eye(3)[None])
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_recording_is_noticed():
    seen = []

    def look(x):
        seen.append(_torch_internals.is_recorded())
        return x.sum()

    for function in (look, torch.func.grad(look), make_fx(look)):
        function(torch.ones(2))
    assert seen == [False, True, True]
    if hasattr(torch.jit, "trace"):
        torch.jit.trace(look, torch.ones(2), check_trace=False)
        assert seen[3:] == [True]


@pytest.mark.slow
def test_without_the_steps_of_torch_func_only_that_takes_the_formulas():
    program = """
import pytest, torch, torch._functorch.utils
with pytest.MonkeyPatch.context() as patch, pytest.warns(RuntimeWarning, match="torch.func runs"):
    patch.delattr(torch._functorch.utils, "enable_single_level_autograd_function")
    import torchrga as rga
axis, x = rga.Line([0, 0, 1, 0, 0, 0]), torch.tensor([2.0, 0, 0])
gradient = torch.func.grad(lambda angle: rga.rotate(x, axis, angle)[1])(torch.tensor(0.0))
assert gradient == 2
assert ("Fused" in type(rga.nn.Rotation()(x).grad_fn).__name__) == rga.kernel.available()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def raises(*_):
    raise TypeError("its signature has changed")


CHANGES = {
    "a wrapped tensor that is cut from its graph": (
        "_wrap_for_grad",
        lambda x, level: torch._C._functorch._wrap_for_grad(x.detach(), level),
    ),
    "an unwrapped tensor that is cut from its graph": (
        "_unwrap_for_grad",
        lambda x, level: torch._C._functorch._unwrap_for_grad(x, level).detach(),
    ),
    "another mapped dimension": (
        "_wrap_batched",
        lambda x, dim, level: torch._C._functorch._add_batch_dim(x.flip(0), dim, level),
    ),
    "a context that does nothing": ("_at_one_level", contextlib.nullcontext),
    "a step that raises": ("_unwrap_batched", raises),
    "levels that cannot be listed": ("_interpreters", raises),
    "levels that are not listed": ("_interpreters", list),
}


@pytest.mark.skipif(not rga.kernel.available(), reason="the kernel was not compiled")
@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_step_of_torch_func_warns_once_and_leaves_the_work_to_the_formulas(
    monkeypatch, change
):
    def jacobians():
        found = torch.func.vmap(torch.func.jacrev(lambda m: rga.Motor(m).log()))(x)
        return found, *torch.autograd.grad(found.sin().sum(), x)

    x = motors(3).tensor.requires_grad_()
    expected = rga.kernel.disabled()(jacobians)()
    monkeypatch.setattr(level_check, "_passed", set())
    monkeypatch.setattr(_torch_internals, "_STEPS_THROUGH_TORCH_FUNC", True)  # to restore it
    monkeypatch.setattr(_torch_internals, *CHANGES[change])
    with pytest.warns(RuntimeWarning, match="torch.func runs on the slower formulas") as seen:
        for _ in range(2):
            for a, b in zip(jacobians(), expected, strict=True):
                close(a, b)
    assert len(seen) == 1
