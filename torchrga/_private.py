"""Every private name of torch that the package uses. Each has a test in test_private.py.

A later torch may drop any of them. That costs a warning and speed, and never the import.
"""

import contextlib
import importlib
import sys
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def _find(module: str, name: str, cost: str) -> Any:
    """The object, or None with a warning that says what its absence costs."""
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        warnings.warn(
            f"torch {torch.__version__} has no {module}.{name}, so {cost}. Upgrade torchrga.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None


def _pytree_function(name: str) -> Callable[..., Any]:
    def missing(*_: object) -> None:
        raise RuntimeError(f"this needs {name} of torch, which has moved. Upgrade torchrga.")

    return _find("torch.utils._pytree", name, "the fits and check_gradients fail") or missing


tree_flatten = _pytree_function("tree_flatten")
tree_map = _pytree_function("tree_map")
tree_unflatten = _pytree_function("tree_unflatten")
_register_node = _find("torch.utils._pytree", "register_pytree_node", "values are no pytrees")
_attribute_key = _find("torch.utils._pytree", "GetAttrKey", "torch.export takes no values")
_collators = _find(
    "torch.utils.data._utils.collate", "default_collate_fn_map", "values need a collate_fn"
)

_SLOW = "everything runs on the slower formulas"
_in_torch_func = _find("torch._C", "_are_functorch_transforms_active", _SLOW)
_dispatch_modes = _find("torch._C", "_len_torch_dispatch_stack", _SLOW)
_dual_level = _find("torch.autograd.forward_ad", "_current_level", _SLOW)
_is_tracing = getattr(torch._C, "_is_tracing", torch.jit.is_tracing)
SEES_TRANSFORMS = None not in (_in_torch_func, _dispatch_modes, _dual_level)

_SLOW_BY_DEFAULT = "a default device turns the kernel off"
_function_modes = _find("torch.overrides", "_get_current_function_mode_stack", _SLOW_BY_DEFAULT)
_device_mode = _find("torch.utils._device", "DeviceContext", _SLOW_BY_DEFAULT)
_modes_off = _find("torch._C", "DisableTorchFunction", _SLOW_BY_DEFAULT)
without_function_modes = _modes_off or contextlib.nullcontext

_saving_hooks = _find(
    "torch._C._autograd", "_top_saved_tensors_default_hooks", "the formulas' backward is slower"
)
_BaseFunction = _find("torch._C", "_FunctionBase", "small calls are slower")


def is_transformed() -> bool:
    """True inside ``torch.func``, forward mode, or a dispatch mode, and if there is no telling."""
    return is_functional() or _dispatch_modes() > 0


def is_recorded() -> bool:
    """``is_transformed`` or ``torch.jit.is_tracing``, in one call since every step asks."""
    return (
        not SEES_TRANSFORMS
        or _in_torch_func()
        or forward_ad._current_level >= 0
        or _dispatch_modes() > 0
        or _is_tracing()
    )


def is_functional() -> bool:
    """True inside ``torch.func`` or forward mode, and if there is no telling."""
    if not SEES_TRANSFORMS:
        return True
    return _in_torch_func() or forward_ad._current_level >= 0


def has_default_device_alone() -> bool:
    """Whether ``torch.set_default_device`` or ``with torch.device`` is all that watches calls."""
    if None in (_function_modes, _device_mode, _modes_off):
        return False
    modes = _function_modes()
    return bool(modes) and all(type(mode) is _device_mode for mode in modes)


def saves_through_hooks() -> bool:
    """True where hooks get what autograd saves, as in checkpointing, and if there is no telling."""
    return _saving_hooks is None or _saving_hooks(False) is not None


def members(module: torch.nn.Module, first: str, second: str) -> tuple[Any, Any, Tensor, Tensor]:
    """Two parameters and the buffers center and scale, in a tenth of ``getattr``'s time."""
    try:
        parameters, buffers = module._parameters, module._buffers
        found: Any = parameters[first], parameters[second], buffers["center"], buffers["scale"]
    except (AttributeError, KeyError):  # one is computed, as by a parametrization
        found = tuple(getattr(module, name) for name in (first, second, "center", "scale"))
    return found


def frame(module: torch.nn.Module) -> tuple[Tensor, Tensor]:
    """The buffers center and scale, as quickly."""
    try:
        found: Any = module._buffers["center"], module._buffers["scale"]
    except (AttributeError, KeyError):
        found = module.center, module.scale
    return found


def register_wrapper(cls: type, wrap: Callable[[Any], Any]) -> None:
    """Teach pytrees and ``default_collate`` a class that holds one ``.tensor``.

    The public ``torch.export.register_dataclass`` rebuilds through the constructor, whose checks
    would refuse the leaves that are no tensors: ``in_dims``, dynamic shapes, nested Jacobians.
    """
    if _register_node is not None:
        _register_node(
            cls,
            lambda value: ([value.tensor], None),
            lambda leaves, _: wrap(*leaves),
            serialized_type_name=f"torchrga.{cls.__name__}",
            flatten_with_keys_fn=lambda value: ([(_attribute_key("tensor"), value.tensor)], None),
        )

    def collate(batch: list[Any], **_: Any) -> Any:
        if any(type(value) is not cls for value in batch):
            raise TypeError(f"a batch mixes {cls.__name__} with other kinds. Collate each alone.")
        return wrap(torch.utils.data.default_collate([value.tensor for value in batch]))

    if _collators is not None:
        _collators[cls] = collate


def compile_matmul(cls: type) -> None:
    """Let ``torch.compile`` follow ``a @ b`` into ``cls.__matmul__``, as it does from torch 2.14.

    Importing the compiler takes seconds, so the missing rule is added when something else does.
    """

    def rule(self: Any, tx: Any, a: Any, b: Any) -> Any:
        return a.call_method(tx, "__matmul__", [b], {}) if a.python_type() is cls else None

    def teach() -> bool:
        module = sys.modules.get("torch._dynamo.variables.builtin")
        rules: Any = getattr(module, "BuiltinVariable", None)
        if rules is not None and not hasattr(rules, "call_matmul"):
            rules.call_matmul = rules.call_imatmul = rule
        return rules is not None

    class Watcher:
        """Finds no module, and only notices the compiler's being imported."""

        def find_spec(self, name: str, *_: Any) -> None:
            if name.startswith("torch._dynamo") and teach():
                # A new list: the import under way walks the old one, and would skip a finder.
                sys.meta_path = [finder for finder in sys.meta_path if finder is not self]

    if torch.__version__ < "2.14" and not teach():
        sys.meta_path.insert(0, Watcher())


def bare_apply(function: type[torch.autograd.Function]) -> Callable[..., Tensor]:
    """``function.apply`` without its Python wrapper, which serves ``torch.func`` alone."""
    if not hasattr(_BaseFunction, "apply"):
        return function.apply
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]


def library_path() -> str:
    """The file of torch's extension module, through which its OpenMP library is found."""
    return getattr(torch._C, "__file__", "")
