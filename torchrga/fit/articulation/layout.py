"""Stores each marker's observations side by side, so that gaps and short tracks cost no time."""

from typing import NamedTuple

import torch
from torch import Tensor


class Layout(NamedTuple):
    """Maps T frames of N markers to N rows of L observations. L is the longest track's length."""

    frames: Tensor  # (B, N, L): the frame of each observation, and 0 after a marker's last one
    columns: Tensor  # (B, N, T): the observation in each frame, and −1 for a gap
    is_dense: bool  # there are no gaps, so both maps are the identity

    @classmethod
    def of(cls, is_seen: Tensor) -> "Layout":
        """The layout for a mask ``(B, N, T)``."""
        batch, markers, count = is_seen.shape
        times = torch.arange(count, device=is_seen.device).expand(is_seen.shape)
        if is_seen.all():
            return cls(times, times, True)
        columns = torch.where(is_seen, is_seen.cumsum(-1) - 1, -1)
        longest = int(columns.max().clamp_min(0)) + 1
        frames = columns.new_zeros(batch, markers, longest + 1).scatter_(-1, columns + 1, times)
        return cls(frames[..., 1:].contiguous(), columns, False)

    @property
    def length(self) -> int:
        """The number of frames, T."""
        return self.columns.shape[2]

    def is_seen(self) -> Tensor:
        """``(B, N, L)``."""
        observations = torch.arange(self.frames.shape[-1], device=self.frames.device)
        return observations <= self.columns.amax(-1, keepdim=True)

    def pack(self, x: Tensor) -> Tensor:
        """From ``(B, N, T, ...)`` to ``(B, N, L, ...)``."""
        return x.contiguous() if self.is_dense else x.gather(2, _spread(self.frames, x.shape[3:]))

    def unpack(self, x: Tensor, gap: float) -> Tensor:
        """From ``(B, N, L)`` to ``(B, N, T)``."""
        if self.is_dense:
            return x
        return x.gather(2, self.columns.clamp_min(0)).masked_fill(self.columns < 0, gap)

    def at_observations(self, x: Tensor) -> Tensor:
        """From ``(B, T, ...)`` to a tensor that broadcasts to ``(B, V, N, L, ...)``."""
        if self.is_dense:
            return x[:, None, None]
        found = x.gather(1, _spread(self.frames.flatten(1), x.shape[2:]))
        return found.unflatten(1, self.frames.shape[1:])[:, None]

    def frame_sums(self, x: Tensor) -> Tensor:
        """From ``(B, V, N, L, ...)`` to ``(B, T, ...)``, by summing over each frame."""
        if self.is_dense:
            return x.flatten(1, 2).sum(1)
        x = (x[:, 0] if x.shape[1] == 1 else x.sum(1)).flatten(1, 2).movedim(1, -1)
        index = self.frames.flatten(1)[(slice(None), *[None] * (x.dim() - 2))].expand_as(x)
        return x.new_zeros(*x.shape[:-1], self.length).scatter_add(-1, index, x).movedim(-1, 1)

    def by_frame(self, x: Tensor) -> Tensor:
        """From ``(B, V, N, L, ...)`` to ``(B, V, N, T, ...)``. Gaps must be 0, and stay 0."""
        if self.is_dense:
            return x
        index = _spread(self.frames[:, None], x.shape[4:]).expand_as(x)
        return x.new_zeros(*x.shape[:3], self.length, *x.shape[4:]).scatter_add_(3, index, x)


def _spread(index: Tensor, rest: torch.Size) -> Tensor:
    return index[(..., *[None] * len(rest))].expand(*index.shape, *rest)
