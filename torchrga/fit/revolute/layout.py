"""Each marker's sightings side by side, so that gaps and short lives cost nothing."""

from typing import NamedTuple

import torch
from torch import Tensor


class Layout(NamedTuple):
    """From T frames of N markers to N rows of L sightings, L being the most that one has."""

    frames: Tensor  # (B, N, L): the frame of each sighting, and 0 after a marker's last
    places: Tensor  # (B, N, T): the sighting of each frame, and −1 for a gap

    @classmethod
    def of(cls, is_seen: Tensor) -> "Layout":
        """For a mask ``(B, N, T)``."""
        batch, markers, count = is_seen.shape
        places = torch.where(is_seen, is_seen.cumsum(-1) - 1, -1)
        most = int(places.max().clamp_min(0)) + 1 if batch else count
        times = torch.arange(count, device=places.device).expand_as(places)
        frames = places.new_zeros(batch, markers, most + 1).scatter_(-1, places + 1, times)
        return cls(frames[..., 1:].contiguous(), places)

    def is_seen(self) -> Tensor:
        """``(B, N, L)``."""
        sightings = torch.arange(self.frames.shape[-1], device=self.frames.device)
        return sightings <= self.places.amax(-1, keepdim=True)

    def pack(self, x: Tensor) -> Tensor:
        """From ``(B, N, T, C)`` to ``(B, N, L, C)``."""
        return x.gather(2, self.frames[..., None].expand(-1, -1, -1, x.shape[-1]))

    def unpack(self, x: Tensor, gap: float) -> Tensor:
        """From ``(B, N, L)`` to ``(B, N, T)``."""
        return x.gather(2, self.places.clamp_min(0)).masked_fill(self.places < 0, gap)


def at_sightings(x: Tensor, frames: Tensor) -> Tensor:
    """From ``(B, T, ...)`` to ``(B, 1, N, L, ...)``."""
    rest = x.shape[2:]
    index = frames.flatten(1)[(..., *[None] * len(rest))].expand(-1, -1, *rest)
    return x.gather(1, index).view(len(x), 1, *frames.shape[1:], *rest)


def frame_sums(x: Tensor, frames: Tensor, count: int) -> Tensor:
    """From ``(B, C, N, L)`` to ``(B, C, T)``."""
    index = frames.flatten(1)[:, None].expand(-1, x.shape[1], -1)
    return x.new_zeros(*x.shape[:2], count).scatter_add(2, index, x.flatten(2))
