"""Loads the two kernels: the C++ extension, and the Triton launcher."""

import importlib
import os
import warnings
from functools import cache
from typing import Protocol, cast

from torch import Tensor

from .. import _torch_internals
from .by_formula import Gradients
from .generate.program import checksum
from .operation import Operation, Result, Tensors


class Kernel(Protocol):
    """Each method returns None for tensors that the kernel cannot read. Neither records a graph."""

    def forward(
        self, operation: Operation[Result], inputs: tuple[object, ...], /
    ) -> Result | None: ...

    def backward(
        self,
        operation: Operation[Tensors],
        inputs: tuple[Tensor | None, ...],
        upstream: tuple[Tensor, ...],
        needed: tuple[bool, ...],
        /,
    ) -> Gradients | None: ...


def _load() -> Kernel | None:
    try:
        module = importlib.import_module("._fused", __package__)
    except (ImportError, AttributeError):  # the second, if torch lacks a method that it calls
        return None
    if getattr(module, "checksum", None) != checksum():
        return None
    module.share_threads(os.fsencode(_torch_internals.extension_file()))
    return cast(Kernel, module)


_loaded = _load()
cpp = cast(Kernel, _loaded)  # no route leads here unless it is available


def available() -> bool:
    """Whether the CPU's kernel was compiled when the package was installed."""
    return _loaded is not None


@cache
def triton() -> Kernel:
    return cast(Kernel, importlib.import_module(".triton_launch", __package__))


@cache
def warn_of_the_missing_kernel() -> None:
    warnings.warn(
        "torchrga's kernel was not built, so it runs several times slower than it could. Install "
        "a C++ compiler (g++ or clang++) and Python's headers, and then reinstall torchrga with "
        "pip install -v --force-reinstall --no-deps --no-cache-dir, which shows the build.",
        RuntimeWarning,
        stacklevel=2,
    )
