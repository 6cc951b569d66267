"""Turns what users pass into tensors of one dtype and device."""

import numbers
import typing
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .constants import from_list, upload
from .messages import batch_shape, check_broadcast, describe
from .types import Arg, Device, Dtype

Output = typing.TypeVar("Output", bound=Tensor | tuple[Tensor, ...])


def _holds_arrays(value: object) -> bool:
    return isinstance(value, (list, tuple)) and any(
        isinstance(item, (Tensor, np.ndarray)) or _holds_arrays(item) for item in value
    )


def _as_array(name: str, value: object) -> object:
    """Convert arrays, and lists of tensors, to a tensor. Numbers and plain lists are returned."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "fiub":
            raise TypeError(f"{name} must hold real numbers, but its dtype is {value.dtype}.")
        if isinstance(value, np.ma.MaskedArray):
            value = (value * 1.0).filled(np.nan)
        size = min(value.dtype.itemsize, 8) if value.dtype.kind == "f" else 0
        # A copy is writable, native and forward-strided, as torch needs it.
        return torch.from_numpy(np.array(value, f"f{size}" if size else np.int64, order="C"))
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must hold real numbers, but its dtype is {value.dtype}.")
        if value.layout != torch.strided or value.is_nested:
            raise TypeError(f"{name} is sparse or nested. Pass a dense tensor.")
        return value
    if isinstance(value, (list, tuple)) and _holds_arrays(value):
        items, dtype = gather(*(Arg(name, item, None) for item in value))
        if any(item.shape != items[0].shape for item in items):
            raise ValueError(f"{name} is a list whose items differ in shape.")
        return torch.stack(items).to(dtype)
    if isinstance(value, (int, float, list, tuple, range, numbers.Real)):
        return value
    hint = " Its numbers are its .tensor." if hasattr(value, "tensor") else ""
    raise TypeError(
        f"{name} must be a tensor, an array, a list or a number, but is {describe(value)}.{hint}"
    )


def _common_dtype(tensors: list[Tensor]) -> torch.dtype:
    floats = [tensor for tensor in tensors if tensor.is_floating_point()]
    # As in torch's type promotion, a 0-dim tensor counts only if all tensors are 0-dim.
    floats = [tensor for tensor in floats if tensor.dim()] or floats
    dtype = floats[0].dtype if floats else torch.get_default_dtype()
    for tensor in floats:
        if tensor.dtype != dtype:
            dtype = torch.promote_types(dtype, tensor.dtype)
    return dtype


def _common_device(args: Sequence[Arg], values: list[object]) -> Device:
    # NumPy arrays and 0-dim CPU tensors do not determine the device. They are moved to the others'.
    placed = [
        (arg.name, value.device)
        for arg, value in zip(args, values)
        if isinstance(value, Tensor)
        and not (value.device.type == "cpu" and (value is not arg.value or not value.dim()))
    ]
    for name, device in placed[1:]:
        if device != placed[0][1]:
            raise ValueError(
                f"{placed[0][0]} is on the device {placed[0][1]}, but {name} is on {device}. "
                "Move them to one device with .to()."
            )
    if placed:
        return placed[0][1]
    return "cpu" if any(isinstance(value, Tensor) for value in values) else None


def transfer(x: Tensor, device: Device, dtype: torch.dtype) -> Tensor:
    """``x.to(device, dtype)`` in two steps, since Apple's MPS cannot hold float64 even briefly."""
    if dtype == torch.float64:
        return upload(x, device).to(dtype=dtype)
    return upload(x.to(dtype=dtype), device)


def _convert(arg: Arg, value: object, dtype: torch.dtype, device: Device) -> Tensor:
    if isinstance(value, Tensor):
        tensor = transfer(value, device, dtype)
    elif not isinstance(value, (list, tuple, range)):
        tensor = torch.full((), typing.cast(float, value), dtype=dtype, device=device)
    else:
        try:
            tensor = from_list(value, dtype, device)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{arg.name} is no regular list of numbers: {error}.") from None
    return tensor.expand(arg.size) if arg.fills and arg.size and not tensor.dim() else tensor


def _as_they_are(args: Sequence[Arg]) -> list[Tensor]:
    """The arguments, if all are dense tensors of one device and working dtype; else []."""
    tensors: list[Tensor] = []
    for _, x, _, fills, _ in args:
        if not isinstance(x, Tensor) or x.layout != torch.strided or x.is_nested or fills:
            return []
        tensors.append(x)
        if x.dtype != tensors[0].dtype or x.device != tensors[0].device:
            return []
    return tensors if tensors[0].dtype in (torch.float32, torch.float64) else []


def _convert_all(
    args: Sequence[Arg], dtype: Dtype, device: Device
) -> tuple[list[Tensor], torch.dtype]:
    values = [_as_array(arg.name, arg.value) for arg in args]
    if dtype is None:
        leading = [value for arg, value in zip(args, values) if not arg.follows]
        dtype = _common_dtype([value for value in leading if isinstance(value, Tensor)])
    elif not dtype.is_floating_point:
        raise TypeError(f"dtype must be a floating-point dtype, but is {dtype}.")
    if device is None:
        device = _common_device(args, values)
    working = torch.float64 if dtype == torch.float64 else torch.float32
    return [_convert(arg, value, working, device) for arg, value in zip(args, values)], dtype


def gather(
    *args: Arg, dtype: Dtype = None, device: Device = None, broadcast: bool = True
) -> tuple[list[Tensor], torch.dtype]:
    """The arguments as tensors of at least float32, and the dtype that a result should have."""
    tensors = _as_they_are(args) if dtype is None and device is None else []
    if tensors:
        dtype = tensors[0].dtype
    else:
        tensors, dtype = _convert_all(args, dtype, device)
    if not torch.jit.is_tracing():  # a trace would record the sizes that are compared
        shapes = [
            (arg.name, batch_shape(arg.name, tensor, arg.size))
            for arg, tensor in zip(args, tensors)
            if arg.size is not None
        ]
        if broadcast:
            check_broadcast(shapes)
    return tensors, dtype


def compute(
    formula: Callable[..., Output], *args: Arg, dtype: Dtype = None, device: Device = None
) -> Output:
    """Check the arguments and apply a formula, which returns a tensor or a tuple of them."""
    tensors, dtype = gather(*args, dtype=dtype, device=device)
    return cast(formula(*tensors), dtype)


def cast(result: Output, dtype: torch.dtype) -> Output:
    """A tensor, or each of a tuple of them, in the dtype."""
    if isinstance(result, Tensor):
        return typing.cast(Output, result if result.dtype == dtype else result.to(dtype))
    return typing.cast(Output, tuple(part.to(dtype) for part in result))
