"""Importing this module before torch starts the simulator, if this machine can run it."""

import sys

from .build import obstacle

if obstacle() is None:
    assert "torch" not in sys.modules, "torch has already found that there is no CUDA"
    from . import runtime

    runtime.start()
