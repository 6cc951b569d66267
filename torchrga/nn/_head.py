"""The base class of both heads: a linear layer that keeps its precision under autocast."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode

from .._arguments.convert import cast, gather
from .._arguments.evaluate import evaluate
from .._arguments.types import Arg, Device, Numbers
from ..elements import Point
from ..formulas.precision import is_autocast, without_autocast
from ..kernel import dispatch
from ..kernel.operation import Operation, Result
from ._placed import Placed, overwrite

_PRODUCTS = (torch.nn.functional.linear, torch.matmul, Tensor.matmul, torch.einsum)


class Head(Placed):
    """Maps features ``(..., in_features)`` linearly to the numbers that a subclass reads."""

    _outputs: int

    def __init__(
        self,
        in_features: int,
        *,
        center: Point | Numbers = 0.0,
        scale: Numbers = 1.0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(center, scale, device=device, dtype=dtype)
        if in_features < 1:
            raise ValueError(f"in_features must be at least 1, but is {in_features}.")
        device, dtype = self.center.device, self._dtype
        self.linear = torch.nn.Linear(in_features, self._outputs, device=device, dtype=dtype)

    def _decode(self, operation: Operation[Result], features: Numbers) -> Result:
        """The operation's result for the linear layer's output and the frame."""
        linear = self.linear
        if _takes_unconverted(linear, features):
            return evaluate(operation, linear(features), *self._frame())
        # The linear layer may be wrapped or quantized, and reading .weight may run a
        # parametrization.
        stored = [x for x in linear.parameters() if x.is_floating_point()]
        weights = [Arg("the head", x, None) for x in stored[:1]]
        width = getattr(linear, "in_features", None)
        args = Arg("features", features, None if width is None else (width,)), *self._frame_args()
        (x, *rest), dtype = gather(*args, *weights)
        with without_autocast(x):
            if stored and stored[0].dtype != x.dtype:
                with _ProductsIn(x.dtype):
                    numbers = linear(x)
            else:
                numbers = linear(x)
        return cast(dispatch.run(operation, numbers.to(x.dtype), *rest[: len(args) - 1]), dtype)

    def reset_parameters(self) -> None:
        super().reset_parameters()
        for module in self.linear.modules():
            if isinstance(module, torch.nn.Linear) and parametrize.is_parametrized(module):
                fresh = torch.nn.Linear(module.in_features, module.out_features, device="cpu")
                for name, value in fresh.named_parameters():
                    overwrite(module, name, value)
            elif callable(reset := getattr(module, "reset_parameters", None)):
                reset()


def _takes_unconverted(linear: torch.nn.Module, x: object) -> bool:
    """Whether ``x`` needs no conversion. This test takes a tenth of the time of the full checks."""
    if type(linear) is not torch.nn.Linear or type(x) is not Tensor or torch.jit.is_tracing():
        return False
    weight = linear.weight
    return (
        type(weight) is torch.nn.Parameter
        and x.dtype == weight.dtype
        and x.dtype in (torch.float32, torch.float64)
        and x.device == weight.device
        and x.layout == torch.strided
        and not x.is_nested
        and x.shape[-1:] == (linear.in_features,)
        and not is_autocast(x)
    )


class _ProductsIn(TorchFunctionMode):
    """Converts the factors of matrix products, for weights that are stored in another dtype."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.dtype = dtype

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        if function in _PRODUCTS:
            args = [x.to(self.dtype) if isinstance(x, Tensor) else x for x in args]
        return function(*args, **(kwargs or {}))
