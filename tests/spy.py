"""Records which kernels run, so that a test can assert its route."""

import contextlib
from collections import defaultdict
from unittest import mock

from torchrga.kernel import compiled, dispatch
from torchrga.kernel.backends import cpp


class Spy:
    """Stands in for the C++ kernel, and notes each operation that it has accepted."""

    def __init__(self, calls, prefix=""):
        self.calls, self.prefix = calls, prefix

    def forward(self, operation, *arguments):
        return self.note("forward", operation, cpp.forward(operation, *arguments))

    def backward(self, operation, *arguments):
        return self.note("backward", operation, cpp.backward(operation, *arguments))

    def note(self, direction, operation, result):
        if result is not None:
            self.calls[self.prefix + direction].add(operation)
        return result


@contextlib.contextmanager
def kernel_calls():
    """The operations under "forward", "backward", "compiled forward" and "compiled backward"."""
    calls = defaultdict(set)
    with (
        mock.patch.object(dispatch, "cpp", Spy(calls)),
        mock.patch.object(compiled, "cpp", Spy(calls, "compiled ")),
    ):
        yield calls
