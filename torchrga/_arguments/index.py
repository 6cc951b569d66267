"""Reads the indices that pick K of J motors for each row of weights."""

import numpy as np
import torch
from torch import Tensor

from .constants import from_list, upload
from .messages import describe
from .types import Numbers


def read_index(index: Numbers, weights: Tensor) -> Tensor:
    """The indices in int64, beside the weights ``(..., N, K)``. Their values are not read."""
    if isinstance(index, np.ndarray) and index.dtype.kind in "iu":
        index = upload(torch.from_numpy(np.array(index, np.int64, order="C")), weights.device)
    elif isinstance(index, (list, tuple, range)):
        index = from_list(index, None, weights.device)
    if not isinstance(index, Tensor) or not _holds_integers(index):
        dtype = f" and dtype {index.dtype}" if isinstance(index, (Tensor, np.ndarray)) else ""
        raise TypeError(f"index must hold whole numbers, but is {describe(index)}{dtype}.")
    if index.device != weights.device:
        raise ValueError(
            f"weights is on the device {weights.device}, but index is on {index.device}. "
            "Move them to one device with .to()."
        )
    if not torch.jit.is_tracing() and (
        weights.dim() < 2 or index.shape[-2:] != weights.shape[-2:] or not index.shape[-1]
    ):
        raise ValueError(
            "index and weights must both have shape (..., N, K) with K of 1 or more, but have "
            f"{tuple(index.shape)} and {tuple(weights.shape)}."
        )
    return index.long()


def _holds_integers(x: Tensor) -> bool:
    return not (x.is_floating_point() or x.is_complex() or x.dtype == torch.bool)
