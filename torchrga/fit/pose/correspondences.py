"""The estimator and the RANSAC sample that all fits of a pose share."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar, cast

import torch
from torch import Tensor
from typing_extensions import NamedTuple, Self

from ...formulas.vectors import concat
from ..solver import batches, ransac, repeats, significance
from ..solver.flats import Flat
from ..solver.gating import Gate
from ..solver.protocols import Consensus, Estimator, Sample
from ..solver.sampler import Sampler
from .problem import Frame, ItsPose, PoseProblem

_SHIFTS = 8  # the number of wrong targets with which each source is paired
_NEAREST = 32  # counting this many mismatches gives the density of small errors to about a fifth
_DEVIATIONS = 2  # by which two counts of inliers must differ for one to be clearly larger


Side = TypeVar("Side", Flat, Tensor)


class Group(NamedTuple, Generic[Side]):
    """n correspondences of one kind. All tensors of the source and target begin with ``(B, n)``."""

    source: Side
    target: Side
    rank: int

    @property
    def length(self) -> int:
        return next(batches.tensors(self.source)).shape[1]


@dataclass(frozen=True)
class Correspondences(Estimator[ItsPose, "PoseSample"], Generic[ItsPose, Side]):
    """Groups of correspondences, end to end."""

    data: tuple[Group[Side], ...]
    init: Tensor | None  # the user's guess, (B, 8)
    search: bool
    eps: tuple[float, float]  # the relative rounding of the sources and of the targets

    @abstractmethod
    def sample_frame(self, weights: Tensor, /) -> tuple[Frame, Tensor]:
        """A frame that outliers do not disturb, and ``Sample.floor``."""

    @abstractmethod
    def hypotheses(self, frame: Frame, usable: Tensor, sampler: Sampler, count: int, /) -> Tensor:
        """The poses ``(B, H, S)`` in ``frame`` that fit ``count`` minimal samples."""

    @abstractmethod
    def errors_in(self, frame: Frame, states: Tensor, /) -> Tensor:
        """``(B, K, N)`` in the data's units, for states ``(B, K, S)`` in ``frame``."""

    @property
    def minimal(self) -> int:
        """The number of correspondences in a minimal sample."""
        return 3

    def guess(self, frame: Frame, usable: Tensor) -> Tensor | None:
        """The user's guess as a hypothesis."""
        return frame.enter(self.init)

    def polish(self, frame: Frame, state: Tensor, inliers: Tensor) -> Tensor:
        """RANSAC's best hypothesis, improved on its inliers' weights if that saves a full refit."""
        return state

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        return tuple(x.split([group.length for group in self.data], -1))

    def keys(self) -> tuple[Tensor, Tensor]:
        return repeats.as_keys(*([x.flatten(2) for x in batches.tensors(g)] for g in self.data))

    def groups(self) -> Sequence[tuple[Tensor, int]]:
        like = next(batches.tensors(self.data))
        labels = concat(
            *(like.new_full((1, x.length), i, dtype=torch.long) for i, x in enumerate(self.data))
        )
        return [(labels == i, group.rank) for i, group in enumerate(self.data) if group.length]

    def errors(self, owner: "PoseProblem | PoseSample", state: Tensor, gate: Gate) -> Tensor:
        return self.errors_in(owner.frame, state[:, None])[:, 0]

    def reordered(self, sources: Sequence[Tensor], targets: Sequence[Tensor]) -> Self:
        """New correspondences, from indices ``(B, n)`` into each group's sources and targets."""

        def take(side: Side, index: Tensor) -> Side:
            return batches.each(lambda x: batches.take(x, index).double(), side)

        rows = zip(self.data, sources, targets)
        data = tuple(Group(take(x.source, i), take(x.target, j), x.rank) for x, i, j in rows)
        return replace(self, data=data)

    def sample(self, weights: Tensor) -> "PoseSample":
        """Each group has its share of the sample, with its usable correspondences first."""
        parts, share = self.split(weights), ransac.SAMPLE / weights.shape[1]
        indices = [Sampler().subset(x > 0, math.ceil(share * x.shape[1])) for x in parts]
        some = self.reordered(indices, indices)
        weights = concat(*map(batches.take, parts, indices))
        frame, floor = some.sample_frame(weights)
        ranks = torch.stack([mask * rank for mask, rank in some.groups()]).sum(0)
        return PoseSample(
            weights=weights,
            ranks=ranks.double().expand_as(weights),
            floor=floor,
            minimal=some.minimal,
            data=cast(AnyCorrespondences, some),
            frame=frame,
            init=some.guess(frame, weights > 0),
        )


AnyCorrespondences = Correspondences[PoseProblem, Flat] | Correspondences[PoseProblem, Tensor]


@dataclass(frozen=True, kw_only=True)
class PoseSample(Sample):
    data: AnyCorrespondences
    frame: Frame
    init: Tensor | None

    def hypotheses(self, sampler: Sampler, count: int) -> Tensor:
        found = self.data.hypotheses(self.frame, self.weights > 0, sampler, count)
        return found if self.init is None else torch.cat([self.init[:, None], found], 1)

    def errors(self, hypotheses: Tensor) -> Tensor:
        return self.data.errors_in(self.frame, hypotheses)

    def chance(self, hypothesis: Tensor, limit: Tensor) -> Tensor:
        """Measured on mismatches: each source is paired with other correspondences' targets."""
        usable = self.weights > 0
        shifts = torch.arange(_SHIFTS + 1, device=usable.device)[:, None]
        sources, targets, is_new = [], [], []
        for own in self.data.split(usable):
            index = torch.arange(own.shape[1], device=usable.device)
            count = own.sum(-1).clamp_min(1)[:, None, None]
            sources.append(index.repeat(len(own), len(shifts)))
            targets.append(((index + shifts) % count).flatten(1))
            is_new.append(own[:, None] & (shifts < count))
        paired = self.data.reordered(sources, targets)
        parts = paired.split(paired.errors_in(self.frame, hypothesis[:, None])[:, 0])
        errors = concat(*(part.unflatten(1, (len(shifts), -1)) for part in parts))
        # Many points may share one plane, and a partner with an equal target is no mismatch.
        is_mismatch = concat(*is_new) & (errors != errors[:, :1])
        errors = errors.nan_to_num(torch.inf, torch.inf).masked_fill(~is_mismatch, torch.inf)
        errors, total = errors.flatten(1), is_mismatch.sum((1, 2)).clamp_min(1)
        measured = (errors <= limit[:, None]).sum(-1) / total

        # Too few mismatches fall within a tight limit to count them. The nearest ones give the
        # density there, and the share within a radius grows as the radius to the residual's rank.
        nearest = (total // 2).clamp(1, _NEAREST)
        lowest = errors.topk(min(_NEAREST, errors.shape[1]), largest=False).values
        reach = lowest.gather(1, nearest[:, None] - 1)
        volume = (limit[:, None] / reach).nan_to_num(0).clamp_max(1) ** (self.ranks / 2)
        return measured.maximum(nearest / total * (volume * batches.share(usable.double())).sum(-1))

    def choose(self, found: Consensus) -> tuple[Tensor, Tensor]:
        """A hypothesis competes if it has a significant consensus of its own, about as large.

        ``init`` decides between such hypotheses. Without a search, it also decides against a
        larger consensus.
        """
        candidates, usable = found.candidates, self.weights > 0
        if self.init is not None:
            candidates = torch.cat([candidates, self.init[:, None]], 1)
        errors = self.errors(candidates)
        inliers = usable[:, None] & (errors <= found.limit[:, None, None])
        best, others = inliers[:, :1].sum(-1), (inliers & ~inliers[:, :1]).sum(-1)
        competes = others > self.minimal
        if self.data.search:
            competes &= best - others <= _DEVIATIONS * (best + others).sqrt()
        if competes.any():
            chance = self.chance(candidates[:, 0], found.limit)[:, None]
            count = usable.sum(-1, keepdim=True)
            competes &= significance.is_significant(others, count, self.minimal, chance)
        index, is_ambiguous = torch.zeros_like(best[:, 0]), competes.any(1) & (self.init is None)
        if self.init is not None:
            # The consensus nearest to the guess is the one whose data the guess explains best.
            competes[:, 0] = True
            of_the_guess = errors[:, -1:].expand_as(errors)
            distance = batches.median(of_the_guess, inliers)[..., 0].nan_to_num(torch.inf)
            index = distance.masked_fill(~competes, torch.inf).argmin(1)
        chosen, weights = (
            batches.take(candidates, index),
            self.weights * batches.take(inliers, index),
        )
        return self.data.polish(self.frame, chosen, weights), is_ambiguous
