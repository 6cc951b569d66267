"""Repeatable random samples of indices."""

import torch
from torch import Tensor

from . import batches


class Sampler:
    """Draws the same numbers in every call and for every item of a batch, on any device."""

    def __init__(self) -> None:
        self._generator = torch.Generator("cpu").manual_seed(0)

    def uniform(self, like: Tensor, *shape: int) -> Tensor:
        numbers = torch.rand(shape, generator=self._generator, dtype=torch.float64, device="cpu")
        return numbers.to(like.device)

    def subset(self, odds: Tensor, count: int) -> Tensor:
        """Up to ``count`` different indices into the last dimension, drawn with the given odds.

        Indices whose odds are 0 come last. The method is Efraimidis and Spirakis's (2006).
        """
        numbers = self.uniform(odds, *odds.shape[1:])
        keys = torch.where(odds > 0, numbers ** (1 / odds.double()), numbers - 1)
        return keys.topk(min(count, odds.shape[-1])).indices

    def draw(self, usable: Tensor, count: int, size: int) -> Tensor:
        """``(B, count, size)``: samples of different usable indices."""
        order = usable.byte().argsort(dim=-1, descending=True, stable=True)
        available = usable.sum(-1, keepdim=True)
        picks: list[Tensor] = []
        for number in self.uniform(usable, size, count):
            pick = (number * (available - len(picks)).clamp_min(0)).long()
            for earlier in torch.stack(picks).sort(0).values if len(picks) > 1 else picks:
                pick = pick + (pick >= earlier)  # skips the indices that are already taken
            picks.append(pick)
        return batches.take(order, torch.stack(picks, -1).clamp_max(usable.shape[-1] - 1))
