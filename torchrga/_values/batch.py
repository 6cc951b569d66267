"""The methods that a value shares with a tensor. They act on the batch dimensions alone."""

import operator
from collections.abc import Iterator, Sequence
from types import EllipsisType
from typing import TYPE_CHECKING, ClassVar, TypeAlias, overload

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from .._arguments.messages import describe
from .._arguments.types import Device, Dtype, Shape, Sizes

_Part: TypeAlias = int | slice | EllipsisType | Tensor | np.ndarray | np.integer | Sequence[int]
Index: TypeAlias = _Part | tuple[_Part | None, ...] | None


def sizes(shape: tuple[Sizes, ...]) -> Shape:
    """A shape, whether it was passed as several numbers or as one sequence."""
    if len(shape) == 1 and isinstance(shape[0], (tuple, list)):
        return tuple(shape[0])
    return shape  # type: ignore[return-value]


class Batch:
    """One tensor, with the components last. Shapes, indices and ``dim`` leave those out."""

    tensor: Tensor
    _size: ClassVar[int]

    if TYPE_CHECKING:

        def __init__(self, tensor: Tensor) -> None: ...

        # Python iterates by indexing. With __iter__, Lightning would take a value for a container.
        def __iter__(self) -> Iterator[Self]: ...

    @property
    def shape(self) -> torch.Size:
        """The batch shape: that of ``tensor`` without its last dimension."""
        return self.tensor.shape[:-1]

    @property
    def ndim(self) -> int:
        """The number of batch dimensions: 0 for a single value."""
        return self.tensor.dim() - 1

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the components."""
        return self.tensor.dtype

    @property
    def device(self) -> torch.device:
        """The device of the components."""
        return self.tensor.device

    @property
    def requires_grad(self) -> bool:
        """Whether ``tensor`` gets a gradient."""
        return self.tensor.requires_grad

    @requires_grad.setter
    def requires_grad(self, requires_grad: bool) -> None:
        self.tensor.requires_grad = requires_grad

    @overload
    def size(self, dim: None = None) -> torch.Size: ...
    @overload
    def size(self, dim: int) -> int: ...
    def size(self, dim: int | None = None) -> torch.Size | int:
        """The batch shape, or the size of the batch dimension ``dim``."""
        return self.shape if dim is None else self.shape[self._dim(dim, self.ndim)]

    def to(self, *args: Device | Dtype | Tensor, **kwargs: object) -> Self:
        """The values with another dtype or device. The arguments are those of ``Tensor.to``.

        Raises:
            TypeError: if the dtype is not a floating-point one.
        """
        tensor = self.tensor.to(*args, **kwargs)  # type: ignore[call-overload]
        if not tensor.is_floating_point():
            raise TypeError(f"dtype must be a floating-point dtype, but is {tensor.dtype}.")
        return type(self)(tensor)

    def cpu(self) -> Self:
        """The values on the CPU."""
        return type(self)(self.tensor.cpu())

    def cuda(self, device: Device = None, non_blocking: bool = False) -> Self:
        """The values on a CUDA ``device``, by default the current one."""
        return type(self)(self.tensor.cuda(device, non_blocking))

    def float(self) -> Self:
        """The values in float32."""
        return type(self)(self.tensor.float())

    def double(self) -> Self:
        """The values in float64."""
        return type(self)(self.tensor.double())

    def clone(self) -> Self:
        """A copy, attached to the graph."""
        return type(self)(self.tensor.clone())

    def detach(self) -> Self:
        """The same numbers, detached from the graph."""
        return type(self)(self.tensor.detach())

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        """Set, in place, whether ``tensor`` gets a gradient. Returns the value itself."""
        self.tensor.requires_grad_(requires_grad)
        return self

    def pin_memory(self) -> Self:
        """A copy in pinned memory, as ``DataLoader(pin_memory=True)`` asks for."""
        return type(self)(self.tensor.pin_memory())

    def numpy(self, *, force: bool = False) -> np.ndarray:
        """The components ``(..., size)``, as ``Tensor.numpy`` gives them.

        Raises:
            RuntimeError: if they need a gradient, unless ``force`` detaches and copies them.
        """
        return self.tensor.numpy(force=force)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        array = self.numpy()
        return array.astype(array.dtype if dtype is None else dtype, copy=bool(copy))

    def reshape(self, *shape: Sizes) -> Self:
        """The same values in another batch ``shape``, in which one size may be −1."""
        return type(self)(self.tensor.reshape(*sizes(shape), self._size))

    def expand(self, *shape: Sizes) -> Self:
        """A view, broadcast to a batch ``shape``, in which −1 keeps a size."""
        return type(self)(self.tensor.expand(*sizes(shape), self._size))

    def repeat(self, *repeats: Sizes) -> Self:
        """A copy, tiled by a number of ``repeats`` for each batch dimension."""
        counts = sizes(repeats)
        if len(counts) < self.ndim:
            raise ValueError(
                f"repeats must have a number for each dimension of the batch shape "
                f"{tuple(self.shape)}, but is {counts}. Pass 1 for those that stay."
            )
        return type(self)(self.tensor.repeat(*counts, 1))

    def repeat_interleave(
        self, repeats: int | Tensor, dim: int | None = None, *, output_size: int | None = None
    ) -> Self:
        """A copy with each value repeated in place along ``dim``, or along the flattened batch."""
        whole = self.flatten() if dim is None else self
        dim = whole._dim(dim or 0, whole.ndim)
        return type(self)(whole.tensor.repeat_interleave(repeats, dim, output_size=output_size))

    def permute(self, *dims: Sizes) -> Self:
        """A view with the batch dimensions in the order ``dims``."""
        order = [self._dim(dim, self.ndim) for dim in sizes(dims)]
        if sorted(order) != list(range(self.ndim)):
            raise ValueError(
                f"dims must name each dimension of the batch shape {tuple(self.shape)} once, but "
                f"is {sizes(dims)}. The components stay last."
            )
        return type(self)(self.tensor.permute(*order, self.ndim))

    def unsqueeze(self, dim: int) -> Self:
        """A view with a new batch dimension of size 1 at ``dim``; IndexError if there is none."""
        return type(self)(self.tensor.unsqueeze(self._dim(dim, self.ndim + 1)))

    def squeeze(self, dim: int | Sequence[int] | None = None) -> Self:
        """A view without the batch dimensions of size 1, or without those among ``dim``."""
        if dim is None:
            return type(self)(self.tensor.squeeze())  # the components' dimension never has size 1
        dims = dim if isinstance(dim, Sequence) else [dim]
        count = max(self.ndim, 1)  # as for a tensor without dimensions
        return type(self)(self.tensor.squeeze([self._dim(each, count) for each in dims]))

    def transpose(self, dim0: int, dim1: int) -> Self:
        """A view with two batch dimensions swapped; IndexError if it lacks one of them."""
        count = max(self.ndim, 1)
        return type(self)(self.tensor.transpose(self._dim(dim0, count), self._dim(dim1, count)))

    def flatten(self, start_dim: int = 0, end_dim: int = -1) -> Self:
        """The batch dimensions from ``start_dim`` to ``end_dim`` as one. Shape () becomes (1,)."""
        tensor = self.tensor if self.ndim else self.tensor[None]
        count = tensor.dim() - 1
        return type(self)(tensor.flatten(self._dim(start_dim, count), self._dim(end_dim, count)))

    def unbind(self, dim: int = 0) -> tuple[Self, ...]:
        """Every slice along the batch dimension ``dim``; IndexError if there is none."""
        return tuple(type(self)(part) for part in self.tensor.unbind(self._dim(dim, self.ndim)))

    def split(self, split_size: int | Sequence[int], dim: int = 0) -> tuple[Self, ...]:
        """Views of pieces along ``dim``, of one size or of the listed ones."""
        parts = self.tensor.split(split_size, self._dim(dim, self.ndim))
        return tuple(type(self)(part) for part in parts)

    def _dim(self, dim: int, count: int) -> int:
        """``dim`` as a non-negative index among ``count`` batch dimensions."""
        dim = dim if isinstance(dim, int) else operator.index(dim)
        if not -count <= dim < count:
            raise IndexError(
                f"dim is {dim}, but this {type(self).__name__} has the batch shape "
                f"{tuple(self.shape)}. Its components are in .tensor."
            )
        return dim % count

    def __len__(self) -> int:
        if self.tensor.dim() == 1:
            raise TypeError(
                f"a single {type(self).__name__} has no length and no items: its shape is (). "
                "Its components are in .tensor."
            )
        return self.tensor.shape[0]

    def __getitem__(self, key: Index) -> Self:
        # len() raises TypeError for a single value. An IndexError would make it an empty sequence.
        if type(key) is int and not torch.jit.is_tracing() and key >= self.__len__():
            raise IndexError(self._misfit(f"{key} is past its end"))
        parts = key if isinstance(key, tuple) else (key,)
        try:
            return type(self)(self.tensor[(*parts, slice(None))])
        except IndexError as error:
            raise IndexError(self._misfit(str(error))) from None

    def __setitem__(self, key: Index, value: Self) -> None:
        if type(value) is not type(self):
            name = type(self).__name__
            raise TypeError(
                f"the items of a {name} must be set to a {name}, but got {describe(value)}. "
                "To set components, index .tensor."
            )
        parts = key if isinstance(key, tuple) else (key,)
        try:
            self.tensor[(*parts, slice(None))] = value.tensor
        except IndexError as error:
            raise IndexError(self._misfit(str(error))) from None

    def _misfit(self, cause: str) -> str:
        return (
            f"the index does not fit a {type(self).__name__} of batch shape "
            f"{tuple(self.shape)}; its components are in .tensor ({cause})"
        )
