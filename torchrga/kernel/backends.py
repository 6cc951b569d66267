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
    """The extension, or None if it is missing, cannot load, or was built from other programs."""
    try:
        module = importlib.import_module("._fused", __package__)
        if module.checksum != checksum():
            return None
        module.share_threads(os.fsencode(_torch_internals.extension_file()))
    except (ImportError, AttributeError):  # the second, if it or torch lacks a name
        return None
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
        "torchrga's kernel was not built, or does not load, so it runs several times slower than "
        "it could. Reinstall torchrga with pip install -v --force-reinstall --no-deps "
        "--no-cache-dir, which shows the build. That needs Python's headers (python3-dev on "
        "Debian), and a C++ compiler or else the package ziglang, which pip downloads unless "
        "TORCHRGA_NO_ZIG is set. On macOS, run xcode-select --install first.",
        RuntimeWarning,
        stacklevel=2,
    )
