"""The types of arguments."""

from typing import Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
import torch
from torch import Tensor


class NestedNumbers(Protocol):
    """A list, tuple or range of numbers, to any depth. ``Sequence`` would let strings pass too."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> "Numbers": ...
    def __contains__(self, item: object, /) -> bool: ...


Numbers: TypeAlias = Tensor | np.ndarray | np.number | float | NestedNumbers
Device: TypeAlias = torch.device | str | int | None
Dtype: TypeAlias = torch.dtype | None
Shape: TypeAlias = tuple[int, ...]
Sizes: TypeAlias = int | tuple[int, ...] | list[int]  # several of these, or one sequence
Order: TypeAlias = Literal["xyzw", "wxyz"]
Layout: TypeAlias = Literal["columns", "rows"]
Reduction: TypeAlias = Literal["mean", "sum", "none"]


class Arg(NamedTuple):
    """An argument, with the dimensions that follow its batch shape; None if they may be any."""

    name: str
    value: object
    size: Shape | None = ()
    fills: bool = False  # one number may stand for all components
    follows: bool = False  # it takes the dtype of the other arguments, and does not affect it
