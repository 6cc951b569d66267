"""A pose from correspondences of which many are wrong."""

import math
from collections.abc import Sequence
from typing import TypeAlias, cast

import torch
from torch import Tensor

from ...formulas.vectors import concat
from .. import tensors
from ..results import Cause
from ..robust import ROUNDS, SAMPLE, Gate, Sample, is_significant, ransac, subset
from ..tensors import T
from .camera import Camera
from .elements import Elements
from .points import Points
from .pose import Group, Pose, spans

AnyData: TypeAlias = Points | Elements | Camera

_SHIFTS = 8  # the number of wrong targets with which each source is paired
_NEAREST = 32  # counting this many mismatches gives the density of small errors to about a fifth
_COUNT_SIGMAS = 2  # by which two counts of inliers must differ for one to be clearly larger
_MOST_DRAWS = 40_000  # enough for 93% of outliers with samples of three


def fit_despite_mismatches(
    attached: AnyData, weights: Tensor, usable: Tensor, copies: Tensor, threshold: float | None
) -> tuple[Pose, Tensor]:
    """The pose and its inliers, by RANSAC, and then by refits and gates in turn."""
    data, w = tensors.detach((attached, weights))
    some, sample = _sample_of(data, w * (copies > 0))
    candidates, limit, variance = ransac(sample, threshold)
    hypothesis, is_ambiguous = _choose_hypothesis(some, sample, candidates, limit)

    groups, ranks = _groups_of(data, w)
    floor = sample.floor * w.amax(-1)
    gate = Gate(threshold, w, usable, copies > 0, ranks, groups, floor, sample.dof)
    data, state = data._replace(frame=some.frame), hypothesis
    inliers = gate.above(variance)(data.errors(state[:, None])[:, 0])
    for _ in range(ROUNDS):
        fitted = inliers
        pose = data.fit(w * fitted, copies * fitted, state)
        data, state = data._replace(frame=pose.frame), pose.state
        gate = gate._replace(dof=pose.verdict.dof)
        errors = data.errors(state[:, None])[:, 0]
        if torch.equal(inliers := gate(errors, fitted), fitted):
            break

    chance = _chance_of_a_match(some, sample, hypothesis, gate.limit(errors, fitted))
    causes = {**pose.causes, **gate.doubts(errors, fitted, chance, sample.minimal)}
    if tensors.is_differentiated((attached, weights)):
        pose = attached.fit(weights * fitted, copies * fitted)._replace(verdict=pose.verdict)
    return pose._replace(causes=causes | {Cause.OTHER_CONSENSUS: is_ambiguous}), fitted


def _groups_of(data: AnyData, weights: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
    """The mask of each group that has data, and the rank of each datum."""
    lengths = [group.length for group in data.groups]
    labels = concat(*(weights.new_full((1, length), i) for i, length in enumerate(lengths)))
    ranks = concat(*(weights.new_full((1, x.length), x.rank) for x in data.groups))
    masks = tuple(labels == i for i, length in enumerate(lengths) if length)
    return masks, ranks.expand_as(weights)


def _reordered(data: AnyData, sources: Sequence[Tensor], targets: Sequence[Tensor]) -> AnyData:
    """New correspondences, from indices ``(B, n)`` into each group's sources and targets."""

    def take(side: T, index: Tensor) -> T:
        return tensors.tree_map(lambda x: tensors.take(x, index).double(), side)

    rows = zip(cast(Sequence[Group[Tensor]], data.groups), sources, targets)
    groups = [Group(take(x.source, i), take(x.target, j), x.rank, i.shape[1]) for x, i, j in rows]
    return data._replace(groups=tuple(groups))  # type: ignore[arg-type]


def _sample_of(data: AnyData, weights: Tensor) -> tuple[AnyData, Sample]:
    """Each group has its share of the sample, with its usable correspondences first."""
    parts, share = [weights[:, span] for span in spans(data.groups)], SAMPLE / weights.shape[1]
    indices = [subset(x > 0, math.ceil(share * x.shape[1])) for x in parts]
    some, weights = _reordered(data, indices, indices), concat(*map(tensors.take, parts, indices))
    frame, floor = some.sample_frame(weights)
    some, (_, ranks) = some._replace(frame=frame), _groups_of(some, weights)
    guess = some.guess(weights > 0) if isinstance(some, Points) else frame.enter(some.init)
    return some, Sample(some, weights, ranks, floor, some.minimal, _MOST_DRAWS, guess)


def _choose_hypothesis(
    some: AnyData, sample: Sample, candidates: Tensor, limit: Tensor
) -> tuple[Tensor, Tensor]:
    """The hypothesis to refine, and the items in which a different one is about as good.

    A hypothesis competes if it has a significant consensus of its own, about as large. ``init``
    decides between such hypotheses. Without a search, it also decides against a larger consensus.
    """
    usable, guess = sample.weights > 0, sample.guess
    if guess is not None:
        candidates = torch.cat([candidates, guess[:, None]], 1)
    errors = some.errors(candidates)
    inliers = usable[:, None] & (errors <= limit[:, None, None])
    best, others = inliers[:, :1].sum(-1), (inliers & ~inliers[:, :1]).sum(-1)
    competing = others > sample.minimal
    if some.search:
        competing &= best - others <= _COUNT_SIGMAS * (best + others).sqrt()
    if competing.any():
        chance = _chance_of_a_match(some, sample, candidates[:, 0], limit)[:, None]
        competing &= is_significant(others, usable.sum(-1, keepdim=True), sample.minimal, chance)
    index, is_ambiguous = torch.zeros_like(best[:, 0]), competing.any(1) & (guess is None)
    if guess is not None:
        # The consensus nearest to the guess is the one whose data the guess explains best.
        competing[:, 0] = True
        of_the_guess = errors[:, -1:].expand_as(errors)
        distance = tensors.median(of_the_guess, inliers)[..., 0].nan_to_num(torch.inf)
        index = distance.masked_fill(~competing, torch.inf).argmin(1)
    chosen = tensors.take(candidates, index)
    if isinstance(some, Camera):
        chosen = some.polish(chosen, sample.weights * tensors.take(inliers, index))
    return chosen, is_ambiguous


def _chance_of_a_match(some: AnyData, sample: Sample, hypothesis: Tensor, limit: Tensor) -> Tensor:
    """The probability ``(B,)`` that a mismatch has an error within ``limit``.

    It is measured by pairing each source with the targets of other correspondences.
    """
    usable = sample.weights > 0
    shifts = torch.arange(_SHIFTS + 1, device=usable.device)[:, None]
    sources, targets, is_new = [], [], []
    for own in (usable[:, span] for span in spans(some.groups)):
        index = torch.arange(own.shape[1], device=usable.device)
        count = own.sum(-1).clamp_min(1)[:, None, None]
        sources.append(index.repeat(len(own), len(shifts)))
        targets.append(((index + shifts) % count).flatten(1))
        is_new.append(own[:, None] & (shifts < count))
    paired = _reordered(some, sources, targets)
    errors = paired.errors(hypothesis[:, None])[:, 0]
    errors = concat(*(errors[:, x].unflatten(1, (len(shifts), -1)) for x in spans(paired.groups)))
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
    volume = (limit[:, None] / reach).nan_to_num(0).clamp_max(1) ** (sample.ranks / 2)
    return measured.maximum(nearest / total * (volume * tensors.share(usable.double())).sum(-1))
