"""The base class of Point, Line, Plane and Motor: one tensor, with the components last."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NoReturn

import torch
from torch import Tensor
from typing_extensions import Self

from .._arguments.convert import compute, gather
from .._arguments.messages import describe, require
from .._arguments.types import Arg, Device, Dtype, Numbers
from .._torch_internals import refuse_as_parameter, register_wrapper
from .batch import Batch

_PRINTED = 1e-3  # the error of components that were printed with four decimals


# This dataclass is not frozen, because Lightning sets the fields on a copy of each dataclass in a
# batch.
@dataclass(eq=False, init=False, repr=False)
class Value(Batch):
    """A batch of geometric values."""

    tensor: Tensor
    _hint: ClassVar[str]  # how to make one, for error messages

    def __init__(self, tensor: Numbers, *, dtype: Dtype = None, device: Device = None) -> None:
        """Wrap the components as they are. A float tensor is not copied, nor are numbers read.

        Args:
            tensor: the components, in the last dimension.
            dtype, device: of the result; by default those of ``tensor``.

        Raises:
            ValueError: if the last dimension has another size.
        """
        is_kept = dtype is None and device is None
        if not (is_kept and isinstance(tensor, Tensor) and tensor.is_floating_point()):
            arg = Arg(f"the tensor of a {type(self).__name__}", tensor, None)
            tensor = compute(lambda x: x, arg, dtype=dtype, device=device)
            assert isinstance(tensor, Tensor)
        if not torch.jit.is_tracing() and not (tensor.dim() and tensor.shape[-1] == self._size):
            raise ValueError(
                f"a {type(self).__name__} needs a tensor of shape (..., {self._size}), "
                f"but got shape {tuple(tensor.shape)}. {self._hint}"
            )
        self.tensor = tensor

    def __init_subclass__(cls) -> None:
        def wrap(leaf: Tensor) -> Value:
            value = object.__new__(cls)
            value.tensor = leaf
            return value

        register_wrapper(cls, wrap)
        refuse_as_parameter(
            cls,
            f"a {cls.__name__} is no tensor, so it cannot be a Parameter or a Buffer: optimisers, "
            "state_dict and .to() would miss it. To learn a pose use torchrga.nn.RigidMotion, and "
            "to learn a line, torchrga.nn.Joint or torchrga.nn.Rotation. Or store its .tensor, and "
            f"wrap that in {cls.__name__}(...) where it is used.",
        )
        torch.serialization.add_safe_globals([cls])

    def __reduce__(self) -> tuple[type, tuple[Tensor]]:
        return type(self), (self.tensor,)

    def __repr__(self) -> str:
        name = type(self).__name__
        body = repr(self.tensor).replace("\n", "\n" + " " * (len(name) + 1))
        return f"{name}({body})"

    def validate(self) -> Self:
        """Check the components, and return the value itself if all are valid.

        Raises:
            ValueError: with the index of the first invalid value, and what is wrong with it.
        """
        (x,), dtype = gather(Arg("tensor", self.tensor.detach(), None))
        tolerance = max(_PRINTED, 4 * torch.finfo(dtype).eps)
        tests = {"is not finite": x.isfinite().all(-1), "is all zeros": (x != 0).any(-1)}
        tests |= self._constraints(x, tolerance)
        good = torch.stack(list(tests.values())).all(0).flatten()
        if not good.is_meta:
            first = (~good).cumsum(0).view(self.shape) <= 1
            for cause, passed in tests.items():
                require(passed | ~first, f"the {type(self).__name__}{{at}} {cause}.")
        return self

    @staticmethod
    def _constraints(x: Tensor, tolerance: float) -> dict[str, Tensor]:
        return {}

    def _refuse_product(self, _: object) -> NoReturn:
        raise TypeError(
            f"a {type(self).__name__} has no such product. motor.apply(x) moves x, a @ b composes "
            "two motors, and the components are in .tensor."
        )

    if not TYPE_CHECKING:  # a type checker should report these mistakes itself
        __mul__ = __rmul__ = __rmatmul__ = _refuse_product
        __array_ufunc__ = None  # else array * motor would multiply the components


def unwrap(name: str, value: object, kind: type[Value]) -> Arg:
    """The argument's tensor, if it is of the right kind."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, but is {describe(value)}. {kind._hint}")
    return Arg(name, value.tensor, (kind._size,))
