"""Small constant tensors. They are cached, since each copy to a GPU makes the step wait."""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from .._torch_internals import is_recorded
from .types import Device, Dtype

Nested: TypeAlias = float | tuple["Nested", ...]

_MOST_CACHED = 1024  # numbers. Anything larger is data, which belongs in a tensor.
# A CUDA graph replays the addresses that it captured, so these constants must never be freed.
_captured: dict[int, Tensor] = {}


def constant(numbers: Nested, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The numbers as a tensor, which the caller must not change."""
    if torch.compiler.is_compiling() or is_recorded():
        return torch.tensor(numbers, dtype=dtype, device=device)
    tensor = _cached(numbers, dtype, device)
    if tensor.is_cuda and torch.cuda.is_current_stream_capturing():
        _captured[id(tensor)] = tensor
    return tensor


@functools.lru_cache(maxsize=256)
@torch.inference_mode(False)
def _cached(numbers: Nested, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(numbers, dtype=dtype, device=device)


def from_list(numbers: Sequence[object], dtype: Dtype, device: Device) -> Tensor:
    """``torch.tensor``, but a short list is uploaded to a GPU only the first time."""
    if not _reuses_uploads(device):
        return torch.tensor(numbers, dtype=dtype, device=device)
    return upload(torch.tensor(numbers, dtype=dtype, device="cpu"), device)


def _reuses_uploads(device: Device) -> bool:
    """Whether the device is a GPU, and no transform or trace forbids cached tensors."""
    if device is None or torch.compiler.is_compiling():
        return False
    return torch.device(device).type == "cuda" and not is_recorded()


def upload(x: Tensor, device: Device) -> Tensor:
    """``x.to(device)``, without a wait for a scalar, or for a few numbers that came before."""
    if not (x.is_cpu and _reuses_uploads(device)) or x.numel() > _MOST_CACHED:
        return x.to(device=device)
    if not x.dim():  # torch passes a CPU scalar to its kernels as an argument
        return torch.ones((), dtype=x.dtype, device=device) * x
    if x.requires_grad or not x.numel():
        return x.to(device=device)
    # The key of the cache must name the index of the device, since the current one can change.
    indexed = torch.empty(0, device=device).device
    return constant(tuple(x.flatten().tolist()), x.dtype, indexed).view(x.shape).clone()
