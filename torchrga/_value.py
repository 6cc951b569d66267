"""What points, lines, planes and motors share: one tensor, with the components last."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import torch
from torch import Tensor

from ._inputs import Arg, Device, Numbers, compute, describe, gather, require
from ._private import register_wrapper

V = TypeVar("V", bound="Value")


# Lightning looks into a batch's dataclasses, and sets their fields on a copy: so, not frozen.
@dataclass(eq=False, init=False, repr=False)
class Value:
    """A batch of geometric values. Shapes and indices leave out the components."""

    tensor: Tensor
    _size: ClassVar[int]
    _mend: ClassVar[str]  # how to make one, for error messages

    def __init__(
        self, tensor: Numbers, *, dtype: torch.dtype | None = None, device: Device = None
    ) -> None:
        """Wrap the components as they are. A float tensor is not copied, nor are numbers read."""
        ready = isinstance(tensor, Tensor) and tensor.is_floating_point()
        if not ready or dtype is not None or device is not None:
            name = f"the tensor of a {type(self).__name__}"
            tensor = compute(lambda x: x, Arg(name, tensor, None), dtype=dtype, device=device)
        assert isinstance(tensor, Tensor)
        if not torch.jit.is_tracing() and not (tensor.dim() and tensor.size(-1) == self._size):
            raise ValueError(
                f"a {type(self).__name__} needs a tensor of shape (..., {self._size}), "
                f"but got shape {tuple(tensor.shape)}. {self._mend}"
            )
        self.tensor = tensor

    def __init_subclass__(cls) -> None:
        def wrap(leaf: Any) -> Value:
            value = object.__new__(cls)
            value.tensor = leaf
            return value

        register_wrapper(cls, wrap)
        torch.serialization.add_safe_globals([cls])

    def __reduce__(self) -> tuple[type, tuple[Tensor]]:
        return type(self), (self.tensor,)

    @property
    def shape(self) -> torch.Size:
        """The batch shape."""
        return self.tensor.shape[:-1]

    @property
    def dtype(self) -> torch.dtype:
        return self.tensor.dtype

    @property
    def device(self) -> torch.device:
        return self.tensor.device

    def to(self: V, *args: Any, **kwargs: Any) -> V:
        """As ``Tensor.to``, for floating-point dtypes."""
        tensor = self.tensor.to(*args, **kwargs)
        if not tensor.is_floating_point():
            raise TypeError(f"dtype must be a floating-point dtype, but is {tensor.dtype}.")
        return type(self)(tensor)

    def detach(self: V) -> V:
        return type(self)(self.tensor.detach())

    def pin_memory(self: V) -> V:
        """A copy in pinned memory, as ``DataLoader(pin_memory=True)`` asks for."""
        return type(self)(self.tensor.pin_memory())

    def reshape(self: V, *shape: Any) -> V:
        """The same values in another batch shape."""
        return type(self)(self.tensor.reshape(*sizes(shape), self._size))

    def __len__(self) -> int:
        if self.tensor.dim() == 1:
            raise TypeError(
                f"a single {type(self).__name__} has no length and no items: its shape is (). "
                "Its components are in .tensor."
            )
        return self.tensor.shape[0]

    # Python iterates by indexing. With __iter__, Lightning would take a value for a container.
    if TYPE_CHECKING:

        def __iter__(self: V) -> Iterator[V]: ...

    def __getitem__(self: V, key: Any) -> V:
        # len() raises TypeError for a single value. An IndexError would make it an empty sequence.
        if type(key) is int and not torch.jit.is_tracing() and key >= self.__len__():
            raise IndexError(self._misfit(f"{key} is past its end"))
        key = key if isinstance(key, tuple) else (key,)
        try:
            return type(self)(self.tensor[(*key, slice(None))])
        except IndexError as error:
            raise IndexError(self._misfit(str(error))) from None

    def _misfit(self, cause: str) -> str:
        return (
            f"the index does not fit a {type(self).__name__} of batch shape "
            f"{tuple(self.shape)}; its components are in .tensor ({cause})"
        )

    def __repr__(self) -> str:
        name = type(self).__name__
        body = repr(self.tensor).replace("\n", "\n" + " " * (len(name) + 1))
        return f"{name}({body})"

    def validate(self: V) -> V:
        """Read the numbers, and return the value or raise ``ValueError`` for the first bad one."""
        (x,), dtype = gather(Arg("tensor", self.tensor.detach(), None))
        # Wide enough for numbers that were printed with four decimals.
        tolerance = max(1e-3, 4 * torch.finfo(dtype).eps)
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


def sizes(shape: tuple[Any, ...]) -> tuple[int, ...]:
    """A shape, whether it was passed as several numbers or as one sequence."""
    return tuple(shape[0]) if len(shape) == 1 and isinstance(shape[0], (tuple, list)) else shape


def unwrap(name: str, value: object, kind: type[Value]) -> Arg:
    """The argument's tensor, if it is of the right kind."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, but is {describe(value)}. {kind._mend}")
    return Arg(name, value.tensor, (kind._size,))


def _combine(join: Any, values: Iterable[V], dim: int, new_dims: int) -> V:
    values = list(values)
    if not values:
        raise ValueError("values is empty. Pass at least one Point, Line, Plane or Motor.")
    first = values[0]
    if not isinstance(first, Value):
        raise TypeError(
            f"values must be Points, Lines, Planes or Motors, but the first is {describe(first)}. "
            "For tensors, use torch's own stack and cat."
        )
    args = [unwrap(f"values[{i}]", value, type(first)) for i, value in enumerate(values)]
    tensors, dtype = gather(*args, broadcast=False)
    dims = len(first.shape) + new_dims
    if not -dims <= dim < dims:
        raise IndexError(f"dim is {dim}, but the result has {dims} batch dimensions.")
    dim %= dims
    if not torch.jit.is_tracing():
        shapes = [tuple(value.shape) for value in values]
        rest = [(len(s), s[:dim], s[dim + 1 - new_dims :]) for s in shapes]
        if any(other != rest[0] for other in rest):
            raise ValueError(f"the batch shapes {shapes} do not fit together along dim {dim}.")
    return type(first)(join(tensors, dim).to(dtype))


def stack(values: Iterable[V], dim: int = 0) -> V:
    """Join values of one kind along a new batch dimension."""
    return _combine(torch.stack, values, dim, 1)


def cat(values: Iterable[V], dim: int = 0) -> V:
    """Join values of one kind along a batch dimension that they have."""
    return _combine(torch.cat, values, dim, 0)
