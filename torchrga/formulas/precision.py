"""Tells when torch would round a matrix product to less than its dtype."""

import contextlib

import torch
from torch import Tensor


def is_autocast(x: Tensor) -> bool:
    device = x.device.type
    if torch.compiler.is_compiling():  # torch 2.9 cannot compile is_autocast_available
        return device != "meta" and torch.is_autocast_enabled(device)
    return torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)


def without_autocast(x: Tensor) -> contextlib.AbstractContextManager[object]:
    if is_autocast(x):
        return torch.autocast(x.device.type, enabled=False)
    return contextlib.nullcontext()


def matmul_is_exact(x: Tensor) -> bool:
    """False under autocast and TF32, and in a graph that may later run under them."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    if x.dtype == torch.float64:
        return True
    if is_autocast(x):
        return False
    backend = torch.backends.cuda if x.is_cuda else torch.backends.mkldnn
    return backend.matmul.fp32_precision in ("none", "ieee")


def product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b``, in float64 where TF32 or bfloat16 would round it. A graph follows the setting."""
    is_eager = not (torch.compiler.is_compiling() or torch.jit.is_tracing())
    if is_eager and (a.is_cuda or a.is_cpu) and not matmul_is_exact(a):
        return (a.double() @ b.double()).to(a.dtype)
    return a @ b
