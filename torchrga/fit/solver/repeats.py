"""Data that were copied or rounded, and so seem less noisy than they are."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...formulas.registration import fingerprint
from ...kernel import dispatch, operations
from .batches import unexpanded
from .tolerances import NEGLIGIBLE

_FINEST_GRID = 6  # the decimal places that are tried, from a hundredth of the data's size down
_OFF_GRID = 0.02  # in grid steps. Numbers that were not rounded pass with a chance of 4% each.


def count(keys: tuple[Tensor, Tensor], weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mask ``(B, N)`` of the data that have a weight, and their numbers of copies ``(B, N)``.

    The first of k equal data has k copies, and the others have 0.
    """
    compact = unexpanded(weights.detach())
    counted = compact > NEGLIGIBLE * compact.amax(-1, keepdim=True)
    first, second = (key.detach() for key in keys)
    flags = counted.double().expand_as(weights)[..., None]
    copies = dispatch.run(operations.COPIES, first, second, flags)
    return counted.expand_as(weights).contiguous(), copies[..., 0]


def as_keys(*groups: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """``Estimator.keys``, for groups of data that are each given by parts ``(B, n, C)``."""
    numbers = torch.cat([fingerprint(torch.cat(list(parts), -1).detach()) for parts in groups], 1)
    key = numbers[..., None].expand(-1, -1, 3)
    return key, key


def grid_variance(x: Tensor, usable: Tensor, size: Tensor) -> Tensor:
    """step² / 12 ``(B,)``, if the numbers ``(B, n, C)`` were rounded to decimal places; else 0.

    A step over a hundredth of ``size`` is taken for the data's design, as with a cube's corners.
    """
    places = torch.arange(_FINEST_GRID, device=x.device)
    steps = 10.0 ** ((size / 100).log10().floor()[:, None] - places)
    multiples = x[:, None] / steps[..., None, None]
    is_on_grid = (multiples - multiples.round()).abs().amax(-1) < _OFF_GRID
    fits = (is_on_grid | ~usable[:, None]).all(-1)
    return (steps * fits).amax(-1) ** 2 / 12
