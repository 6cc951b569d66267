"""Every private name of torch that the package uses, apart from those in _matmul_patch.py.

Each has no public equivalent, or one that costs more than a tenth of a small step. A later torch
may drop any of them. That costs a warning and speed, and never the import.
"""

import contextlib
import dataclasses
import functools
import importlib
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, NoReturn, Protocol, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn.parallel import DistributedDataParallel
from typing_extensions import Self

if TYPE_CHECKING:
    from torch._functorch.pyfunctorch import FuncTorchInterpreter
    from torch.utils._python_dispatch import TorchDispatchMode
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
    """The function, or ``_moved`` if torch lacks it. The caller's annotation gives its type."""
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

if not TYPE_CHECKING:
    TorchDispatchMode = _find(
        "torch.utils._python_dispatch", "TorchDispatchMode", "`make programs` fails", object
    )

_SLOW = "everything runs on the slower formulas"
in_torch_func: Callable[[], bool] = _function("torch._C", "_are_functorch_transforms_active", _SLOW)
dispatch_modes: Callable[[], int] = _function("torch._C", "_len_torch_dispatch_stack", _SLOW)
_forward_grad_enabled: Callable[[], bool] = _function("torch._C", "_is_fwd_grad_enabled", _SLOW)
_dual_level = _find("torch.autograd.forward_ad", "_current_level", _SLOW, None)
SEES_TRANSFORMS = _dual_level is not None and _moved not in (
    in_torch_func,
    dispatch_modes,
    _forward_grad_enabled,
)

_NO_DEVICE = "a default device turns the kernel off"
_function_modes: Callable[[], list[object]]
_function_modes = _function("torch.overrides", "_get_current_function_mode_stack", _NO_DEVICE)
_device_mode = _find("torch.utils._device", "DeviceContext", _NO_DEVICE, None)
without_function_modes: Callable[[], AbstractContextManager[None]]
without_function_modes = _function("torch._C", "DisableTorchFunction", _NO_DEVICE)

_saving_hooks: Callable[[bool], object] = _function(
    "torch._C._autograd", "_top_saved_tensors_default_hooks", "the formulas' backward is slower"
)

# These are the steps by which torch itself takes an autograd.Function through torch.func. Its own
# route creates a class and flattens pytrees in every call, which takes as long as ten small steps.
_NO_FUNC = "torch.func runs on the slower formulas"
_FUNCTORCH = "torch._C._functorch"
_interpreters: Callable[[], list["FuncTorchInterpreter"]] = _function(
    "torch._functorch.pyfunctorch", "retrieve_all_functorch_interpreters", _NO_FUNC
)
_innermost_interpreter: Callable[[], "FuncTorchInterpreter"] = _function(
    "torch._functorch.pyfunctorch", "retrieve_current_functorch_interpreter", _NO_FUNC
)
_at_one_level: Callable[[], AbstractContextManager[None]]
_at_one_level = _function(
    "torch._functorch.utils", "enable_single_level_autograd_function", _NO_FUNC
)
_wrap_for_grad: Callable[[Tensor, int], Tensor] = _function(_FUNCTORCH, "_wrap_for_grad", _NO_FUNC)
_unwrap_for_grad: Callable[[Tensor, int], Tensor]
_unwrap_for_grad = _function(_FUNCTORCH, "_unwrap_for_grad", _NO_FUNC)
_wrap_batched: Callable[[Tensor, int, int], Tensor]
_wrap_batched = _function(_FUNCTORCH, "_add_batch_dim", _NO_FUNC)
_unwrap_batched: Callable[[Tensor, int], tuple[Tensor, int | None]]
_unwrap_batched = _function(_FUNCTORCH, "_unwrap_batched", _NO_FUNC)
_unwrap_if_dead: Callable[[Tensor], Tensor] = _function(_FUNCTORCH, "unwrap_if_dead", _NO_FUNC)
_compiler_hook: Callable[[], object]
_compiler_hook = _function("torch._C._dynamo.eval_frame", "get_eval_frame_callback", _NO_FUNC)
# An autograd.Function that torch.func does not intercept.
if TYPE_CHECKING:
    SingleLevelFunction = torch.autograd.Function
else:
    SingleLevelFunction = _find(
        "torch.autograd.function", "_SingleLevelFunction", _NO_FUNC, torch.autograd.Function
    )
_STEPS_THROUGH_TORCH_FUNC = SingleLevelFunction is not torch.autograd.Function and _moved not in (
    *(_interpreters, _innermost_interpreter, _at_one_level, _unwrap_if_dead, _compiler_hook),
    *(_wrap_for_grad, _unwrap_for_grad, _wrap_batched, _unwrap_batched),
)

# is_grads_batched and vectorize=True use an older vmap, which torch.func knows nothing of.
_NO_BATCH = "is_grads_batched runs on the slower formulas"
_is_legacy_batched: Callable[[Tensor], bool]
_is_legacy_batched = _function(_FUNCTORCH, "is_legacy_batchedtensor", _NO_BATCH)
_wrap_legacy: Callable[[Tensor, int, int], Tensor] = _function("torch", "_add_batch_dim", _NO_BATCH)
_unwrap_legacy: Callable[[Tensor, int, int, int], Tensor]
_unwrap_legacy = _function("torch", "_remove_batch_dim", _NO_BATCH)


def map_tensors(function: Callable[..., Tensor], tree: T, *others: T) -> T:
    """The tree, with the function of each tensor and of the same leaves of the others."""
    leaves, structure = tree_flatten(tree)
    rows = zip(leaves, *(tree_flatten(other)[0] for other in others))
    mapped = [function(*row) if isinstance(row[0], Tensor) else row[0] for row in rows]
    return cast(T, tree_unflatten(mapped, structure))


def in_forward_mode() -> bool:
    """Whether a tensor may carry a tangent. False inside the rules that compute tangents."""
    return forward_ad._current_level >= 0 and _forward_grad_enabled()


def in_function() -> bool:
    """Whether an ``autograd.Function``'s forward pass is running, as in a reentrant checkpoint."""
    return SEES_TRANSFORMS and not (_forward_grad_enabled() or torch.is_inference_mode_enabled())


def running_data_parallel() -> DistributedDataParallel | None:
    """The wrapper whose forward pass is running. None also if torch offers no way to tell."""
    return getattr(DistributedDataParallel, "_active_ddp_module", None)


def is_functional() -> bool:
    """True inside ``torch.func`` or forward mode, and if torch offers no way to tell."""
    return not SEES_TRANSFORMS or in_torch_func() or forward_ad._current_level >= 0


def is_transformed() -> bool:
    """True inside ``torch.func``, forward mode or a dispatch mode, and if that is unknown."""
    return is_functional() or dispatch_modes() > 0


def is_recorded() -> bool:
    """Whether torch's calls are transformed or traced, so that a cached tensor must not be used."""
    return is_functional() or dispatch_modes() > 0 or torch.jit.is_tracing()


def is_exporting() -> bool:
    """``torch.compiler.is_exporting``, which torch 2.9 wrongly makes true in ``torch.compile``."""
    return torch.compiler.is_exporting() and getattr(torch.compiler, "_is_exporting_flag", True)


def transforms() -> tuple[str, ...] | None:
    """The active levels of ``torch.func``, as "Vmap", "Grad", "Jvp" or "Functionalize".

    None where ``Level`` cannot step through them: in a torch that lacks a step, and in a compiled
    function that has fallen back to eager mode, where the compiler would trace single steps.
    """
    if not (SEES_TRANSFORMS and _STEPS_THROUGH_TORCH_FUNC) or _compiler_hook() is not None:
        return None
    try:
        return tuple([interpreter.key().name for interpreter in _interpreters()])
    except Exception as error:
        stop_stepping_through_torch_func(error)
        return None


def stop_stepping_through_torch_func(error: Exception) -> None:
    """Leave ``torch.func`` to the formulas from now on, because a private step has changed."""
    global _STEPS_THROUGH_TORCH_FUNC
    _STEPS_THROUGH_TORCH_FUNC = False
    warnings.warn(
        f"torch {torch.__version__} has changed a step that torchrga relies on, so {_NO_FUNC}. "
        f"Upgrade torchrga. {type(error).__name__}: {error}",
        RuntimeWarning,
        stacklevel=2,
    )


class Level:
    """The innermost level of ``torch.func``. Its tensors wrap those of the levels below it."""

    def __init__(self) -> None:
        self._interpreter = _innermost_interpreter()
        self._number = self._interpreter.level()
        self.is_vmap = self._interpreter.key().name == "Vmap"

    def unwrap(self, x: Tensor) -> tuple[Tensor, int | None]:
        """The tensor one level down, and the dimension of it that this level maps over."""
        x = alive(x)
        if self.is_vmap:
            return _unwrap_batched(x, self._number)
        return _unwrap_for_grad(x, self._number), None

    def wrap(self, x: Tensor) -> Tensor:
        """A result from one level down. Under ``vmap`` its first dimension is the mapped one."""
        return (
            _wrap_batched(x, 0, self._number) if self.is_vmap else _wrap_for_grad(x, self._number)
        )

    def lift(self, x: Tensor) -> Tensor:
        """An input of this differentiating level. One that it does not track becomes a constant."""
        x = alive(x)
        return self.wrap(x) if _unwrap_for_grad(x, self._number) is x else x

    def below(self) -> AbstractContextManager[object]:
        """A context in which this level is not active."""
        return self._interpreter.lower()

    def alone(self) -> AbstractContextManager[None]:
        """A context in which a ``SingleLevelFunction`` is recorded at this level alone."""
        return _at_one_level()


class LegacyLevel(Level):
    """The older vmap, of which one level is active."""

    def __init__(self) -> None:
        self.is_vmap = True

    @staticmethod
    def holds(tensors: Sequence[Tensor | None]) -> bool:
        """Whether some tensor is batched by the older vmap, and none by a second level of it."""
        if _moved in (_is_legacy_batched, _wrap_legacy, _unwrap_legacy):
            return False
        batched = [x for x in tensors if isinstance(x, Tensor) and _is_legacy_batched(x)]
        nested = any(_is_legacy_batched(_unwrap_legacy(x, 1, 1, 0)) for x in batched)
        return bool(batched) and not nested

    def unwrap(self, x: Tensor) -> tuple[Tensor, int | None]:
        return (_unwrap_legacy(x, 1, 1, 0), 0) if _is_legacy_batched(x) else (x, None)

    def wrap(self, x: Tensor) -> Tensor:
        return _wrap_legacy(x, 0, 1)

    def below(self) -> AbstractContextManager[object]:
        return contextlib.nullcontext()


def alive(x: Tensor) -> Tensor:
    """The tensor without the wrappers of finished levels, such as ``torch.func.vjp`` leaves."""
    while _STEPS_THROUGH_TORCH_FUNC and (inner := _unwrap_if_dead(x)) is not x:
        x = inner
    return x


def has_default_device_alone() -> bool:
    """Whether a default device is the only active mode that intercepts torch's functions."""
    if _moved in (_function_modes, without_function_modes):
        return False
    modes = _function_modes()
    return bool(modes) and all(type(mode) is _device_mode for mode in modes)


def saves_through_hooks() -> bool:
    """True under saved-tensor hooks, as in checkpointing, and if torch offers no way to tell."""
    return _saving_hooks is _moved or _saving_hooks(False) is not None


def extension_file() -> str:
    """The file of torch's extension module, through which its OpenMP library is found."""
    return getattr(torch._C, "__file__", "")


class Module(torch.nn.Module):
    """Gives subclasses stable names for the private methods of Module that they must extend.

    The public hooks are stored on the instance, where wrappers and older pickles would lose them.
    """

    _renamed_entries: tuple[tuple[str, str], ...] = ()  # an earlier format's key, and today's
    # A key that earlier formats lack, where it is 0, and a key that they have.
    _added_entries: tuple[tuple[str, str], ...] = ()

    def _convert(self, convert: Callable[[], object]) -> None:
        """Call ``convert``, which moves or casts every tensor, as for ``to`` and ``half``."""
        convert()

    def _extra_entries(self) -> dict[str, Tensor]:
        """Entries of the ``state_dict`` that are neither parameters nor buffers."""
        return {}

    def _mismatch(self, prefix: str, name: str, stored: Tensor) -> str:
        """The error for a stored extra entry that differs from this module's own."""
        raise NotImplementedError

    def _loaded(self) -> None:
        """Called when ``load_state_dict`` has brought one of this module's tensors."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._convert(functools.partial(super()._apply, fn, recurse))
        return self

    def _save_to_state_dict(
        self, destination: dict[str, Tensor], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, tensor in self._extra_entries().items():
            destination[prefix + name] = tensor

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Tensor],
        prefix: str,
        local_metadata: dict[str, object],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        """Load nothing if an extra entry differs. A missing one passes, since format 1 had none."""
        for old, new in self._renamed_entries:  # the dictionary is a copy that torch has made
            if prefix + old in state_dict:
                state_dict[prefix + new] = state_dict.pop(prefix + old)
        for name, beside in self._added_entries:
            if (stored := state_dict.get(prefix + beside)) is not None:
                state_dict.setdefault(prefix + name, stored.new_zeros(getattr(self, name).shape))
        mismatches = []
        for name, own in self._extra_entries().items():
            stored = state_dict.pop(prefix + name, own)
            if not stored.is_meta and stored.tolist() != own.tolist():
                mismatches.append(self._mismatch(prefix, name, stored))
        error_msgs.extend(mismatches)
        if not mismatches:
            reports = missing_keys, unexpected_keys, error_msgs
            super()._load_from_state_dict(state_dict, prefix, local_metadata, strict, *reports)
            tensors = [*self.named_parameters(), *self.named_buffers()]
            if any(prefix + name in state_dict for name, _ in tensors):
                self._loaded()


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


def refuse_as_parameter(cls: type, message: str) -> None:
    """Make ``nn.Parameter(value)`` and ``nn.Buffer(value)`` raise TypeError.

    Both take any object with a tensor's methods, and then set a flag on it.
    """

    def refuse(*_: object) -> NoReturn:
        raise TypeError(message)

    for flag in ("_is_param", "_is_buffer"):
        setattr(cls, flag, property(fset=refuse))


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
