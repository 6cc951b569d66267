"""Data that were copied or rounded, and so seem less noisy than they are."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .tolerances import NEGLIGIBLE

_FINEST_GRID = 6  # decimal places that are tried, from a hundredth of the data's size down
_OFF_GRID = 0.02  # of a step. Numbers that were not rounded pass with a chance of 4% each.


def counted(weights: Tensor) -> Tensor:
    """The data that count as measurements."""
    return weights > NEGLIGIBLE * weights.amax(-1, keepdim=True)


def fingerprint(*parts: Tensor) -> Tensor:
    """One number for each row of ``(..., C)``, which rows share only if they are equal."""
    rows = torch.cat([part.detach().double() for part in parts], -1)
    return (rows * _irrationals(rows.shape[-1], rows.device)).sum(-1)


def copies(keys: Callable[[Tensor], Tensor], usable: Tensor) -> Tensor:
    """``(B, N)``: k for the first of k equal data, and 0 for the others and the unusable."""
    count = usable.shape[1]
    # Sorting all would take longer than some fits. If every datum has a twin, then 6√N of them
    # hold 18 pairs on average (the birthday problem), and if they hold none, few have one.
    some = _scattered(count, min(count, 6 * math.isqrt(count) + 32), usable.device)
    ordered = keys(some).masked_fill(~usable[:, some], torch.nan).sort().values
    has_twins = (ordered[:, 1:] == ordered[:, :-1]).any(-1)
    if not has_twins.any():
        return usable.double()

    everything = torch.arange(count, device=usable.device)
    ordered, order = keys(everything).masked_fill(~usable, torch.nan).sort(stable=True)
    is_first = torch.nn.functional.pad(ordered[:, 1:] != ordered[:, :-1], (1, 0), value=True)
    first = order.gather(1, torch.where(is_first, everything, 0).cummax(1).values)
    found = torch.zeros_like(ordered).scatter_add(1, first, usable.gather(1, order).double())
    return torch.where(has_twins[:, None], found, usable)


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


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def _irrationals(count: int, device: torch.device) -> Tensor:
    return torch.arange(1, count + 1, dtype=torch.float64, device=device).cos()


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def _scattered(count: int, some: int, device: torch.device) -> Tensor:
    generator = torch.Generator("cpu").manual_seed(0)
    return torch.randperm(count, generator=generator, device="cpu")[:some].clone().to(device)
