"""Every private name of torch that the package uses. Each has a test in test_torch_internals.py.

A later torch may drop any of them. That costs a warning and speed, and never the import.
"""

import dataclasses
import importlib
import sys
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, NoReturn, Protocol, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

if TYPE_CHECKING:
    from torch._dynamo.symbolic_convert import InstructionTranslator
    from torch._dynamo.variables import VariableTracker
    from torch.utils._pytree import TreeSpec

T = TypeVar("T")


class _Wrapper(Protocol):
    tensor: Tensor


def _find(module: str, name: str, cost: str, stand_in: T) -> T:
    """The object, or else the stand-in, with a warning that says what its absence costs."""
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        warnings.warn(
            f"torch {torch.__version__} has no {module}.{name}, so {cost}. Upgrade torchrga.",
            RuntimeWarning,
            stacklevel=2,
        )
        return stand_in


def _moved(*_: object, **__: object) -> NoReturn:
    raise RuntimeError("this needs a function of torch that has moved. Upgrade torchrga.")


def _function(module: str, name: str, cost: str) -> Callable[..., NoReturn]:
    """A function, which takes its type from the name that it is given. If gone, ``_moved``."""
    return _find(module, name, cost, _moved)


_PYTREE = "torch.utils._pytree"
_NO_FITS = "the fits and check_gradients fail"
tree_flatten: Callable[[object], tuple[list[object], "TreeSpec"]]
tree_flatten = _function(_PYTREE, "tree_flatten", _NO_FITS)
tree_unflatten: Callable[[list[object], "TreeSpec"], object]
tree_unflatten = _function(_PYTREE, "tree_unflatten", _NO_FITS)
_register_node: Callable[..., None]
_register_node = _function(_PYTREE, "register_pytree_node", "values are no pytrees")
_attribute_key: Callable[[str], object]
_attribute_key = _function(_PYTREE, "GetAttrKey", "torch.export takes no values")
_collators: dict[type, Callable[..., object]] = _find(
    "torch.utils.data._utils.collate", "default_collate_fn_map", "values need a collate_fn", {}
)

_SLOW = "everything runs on the slower formulas"
_in_torch_func: Callable[[], bool]
_in_torch_func = _function("torch._C", "_are_functorch_transforms_active", _SLOW)
_dispatch_modes: Callable[[], int] = _function("torch._C", "_len_torch_dispatch_stack", _SLOW)
_dual_level = _find("torch.autograd.forward_ad", "_current_level", _SLOW, None)
_is_tracing = getattr(torch._C, "_is_tracing", torch.jit.is_tracing)
SEES_TRANSFORMS = _moved not in (_in_torch_func, _dispatch_modes) and _dual_level is not None

_NO_DEVICE = "a default device turns the kernel off"
_function_modes: Callable[[], list[object]]
_function_modes = _function("torch.overrides", "_get_current_function_mode_stack", _NO_DEVICE)
_device_mode = _find("torch.utils._device", "DeviceContext", _NO_DEVICE, None)
without_function_modes: Callable[[], AbstractContextManager[None]]
without_function_modes = _function("torch._C", "DisableTorchFunction", _NO_DEVICE)

_saving_hooks: Callable[[bool], object] = _function(
    "torch._C._autograd", "_top_saved_tensors_default_hooks", "the formulas' backward is slower"
)
_BaseFunction = _find("torch._C", "_FunctionBase", "small calls are slower", None)


def map_tensors(function: Callable[..., Tensor], tree: T, *others: T) -> T:
    """The tree, with the function of each tensor and of the same leaves of the others."""
    leaves, structure = tree_flatten(tree)
    rows = zip(leaves, *(tree_flatten(other)[0] for other in others))
    mapped = [function(*row) if isinstance(row[0], Tensor) else row[0] for row in rows]
    return cast(T, tree_unflatten(mapped, structure))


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
    if _moved in (_function_modes, without_function_modes):
        return False
    modes = _function_modes()
    return bool(modes) and all(type(mode) is _device_mode for mode in modes)


def saves_through_hooks() -> bool:
    """True where hooks get what autograd saves, as in checkpointing, and if there is no telling."""
    return _saving_hooks is _moved or _saving_hooks(False) is not None


def members(module: torch.nn.Module, first: str, second: str) -> tuple[object, ...]:
    """Two parameters and the buffers center and scale, in a tenth of ``getattr``'s time."""
    try:
        parameters, buffers = module._parameters, module._buffers
        return parameters[first], parameters[second], buffers["center"], buffers["scale"]
    except (AttributeError, KeyError):  # one is computed, as by a parametrization
        return tuple(getattr(module, name) for name in (first, second, "center", "scale"))


def frame(module: torch.nn.Module) -> tuple[Tensor, Tensor]:
    """The buffers center and scale, as quickly."""
    try:
        return module._buffers["center"], module._buffers["scale"]  # type: ignore[return-value]
    except (AttributeError, KeyError):
        return module.center, module.scale  # type: ignore[return-value]


def register_wrapper(cls: type, wrap: Callable[[Tensor], object]) -> None:
    """Teach pytrees and ``default_collate`` a class that holds one ``.tensor``.

    The public ``torch.export.register_dataclass`` rebuilds through the constructor, whose checks
    would refuse the leaves that are no tensors: ``in_dims``, dynamic shapes, nested Jacobians.
    """
    if _register_node is not _moved:
        _register_node(
            cls,
            lambda value: ([value.tensor], None),
            lambda leaves, _: wrap(*leaves),
            serialized_type_name=f"torchrga.{cls.__name__}",
            flatten_with_keys_fn=lambda value: ([(_attribute_key("tensor"), value.tensor)], None),
        )

    def collate(batch: list[_Wrapper], **_: object) -> object:
        if any(type(value) is not cls for value in batch):
            raise TypeError(f"a batch mixes {cls.__name__} with other kinds. Collate each alone.")
        return wrap(torch.utils.data.default_collate([value.tensor for value in batch]))

    _collators[cls] = collate


def register_fields(cls: type, *constants: str) -> None:
    """Teach pytrees and ``torch.load`` a dataclass. ``constants`` are fields without tensors."""
    names = [field.name for field in dataclasses.fields(cls) if field.name not in constants]

    def flatten(item: object) -> tuple[list[object], list[object]]:
        return [getattr(item, name) for name in names], [getattr(item, x) for x in constants]

    def flatten_with_keys(item: object) -> tuple[list[tuple[object, object]], list[object]]:
        children, context = flatten(item)
        return list(zip(map(_attribute_key, names), children)), context

    def unflatten(children: list[object], context: list[object]) -> object:
        return cls(**dict(zip(names, children)), **dict(zip(constants, context)))

    torch.serialization.add_safe_globals([cls])
    if _register_node is not _moved:
        name = f"torchrga.{cls.__name__}"
        _register_node(
            cls,
            flatten,
            unflatten,
            serialized_type_name=name,
            flatten_with_keys_fn=flatten_with_keys,
        )


def compile_matmul(cls: type) -> None:
    """Let ``torch.compile`` follow ``a @ b`` into ``cls.__matmul__``, as it does from torch 2.14.

    Importing the compiler takes seconds, so the missing rule is added when something else does.
    """

    def rule(
        self: object, tx: "InstructionTranslator", a: "VariableTracker", b: "VariableTracker"
    ) -> "VariableTracker | None":
        return a.call_method(tx, "__matmul__", [b], {}) if a.python_type() is cls else None

    def teach() -> bool:
        module = sys.modules.get("torch._dynamo.variables.builtin")
        rules = getattr(module, "BuiltinVariable", None)
        if rules is not None and not hasattr(rules, "call_matmul"):
            rules.call_matmul = rules.call_imatmul = rule
        return rules is not None

    class Watcher:
        """Finds no module, and only notices the compiler's being imported."""

        def find_spec(self, name: str, *_: object) -> None:
            if name.startswith("torch._dynamo") and teach():
                # A new list: the import under way walks the old one, and would skip a finder.
                sys.meta_path = [finder for finder in sys.meta_path if finder is not self]

    if torch.__version__ < "2.14" and not teach():
        sys.meta_path.insert(0, Watcher())


def bare_apply(function: type[torch.autograd.Function]) -> Callable[..., object]:
    """``function.apply`` without its Python wrapper, which serves ``torch.func`` alone."""
    if not hasattr(_BaseFunction, "apply"):
        return function.apply
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]


def extension_file() -> str:
    """The file of torch's extension module, through which its OpenMP library is found."""
    return getattr(torch._C, "__file__", "")
