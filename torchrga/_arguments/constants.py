"""Small constant tensors. They are cached, since each copy to a GPU makes the step wait."""

import functools

import torch
from torch import Tensor

from .._torch_internals import is_recorded


def constant(
    numbers: float | tuple[float, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """The numbers as a tensor, which the caller must not change."""
    if torch.compiler.is_compiling() or is_recorded():
        return torch.tensor(numbers, dtype=dtype, device=device)
    return _cached(numbers, dtype, device)


@functools.lru_cache(maxsize=256)
@torch.inference_mode(False)
def _cached(numbers: float | tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(numbers, dtype=dtype, device=device)
