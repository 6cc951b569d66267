"""Proposes rigid bodies: triples of markers that keep their distances, and what they grow into."""

import torch
from torch import Tensor

from ...formulas.vectors import cross, norm, unit_or
from ..solver import batches
from ..solver.flats import squared_length
from . import bodies
from .bodies import OUTLIER, Bodies
from .recording import Recording

_SEEDS = 12  # markers from which triples are made
_GROWTH_ROUNDS = 2
_MOST_LEVERAGE = 30  # farther out, a pose is too uncertain to show whether a marker follows it


def grow(recording: Recording) -> Bodies:
    """The grown bodies, followed by their triples."""
    grown = seeds = bodies.from_triples(recording, triples(recording))
    for _ in range(_GROWTH_ROUNDS):
        fits = grown.misfit <= grown.gate * grown.noise[:, None] * grown.inflation
        members = grown.members | (fits & (grown.inflation < _MOST_LEVERAGE))
        if torch.equal(members, grown.members):
            break
        # Of the seeds that have reached the same markers, only the first goes on.
        is_new = ~(members[:, None] == members).all(2).tril(-1).any(1)
        grown = bodies.refit(recording, batches.select(grown, is_new), members[is_new])
    return seeds if grown is seeds else batches.each(lambda *x: torch.cat(x), grown, seeds)


def triples(recording: Recording) -> Tensor:
    """Indices ``(K, 3)``: for each seed marker, its most rigid triple and a compact one.

    A small rotation hardly changes the distances across a joint, so the most rigid triple may
    straddle it. Neighbours mostly share a part.
    """
    points = recording.with_nan()
    distance, variance = _distances(points, recording.floor)
    seeds = torch.arange(min(len(distance), _SEEDS), device=distance.device)
    second = variance[seeds].argmin(1)
    third = variance[seeds].maximum(variance[second]).argmin(1)

    is_rigid = variance <= OUTLIER * variance[seeds, third].median()
    reach = distance[seeds].masked_fill(~is_rigid[seeds], torch.inf)
    near = reach.argmin(1)
    positions = batches.lower_median(points, 0)
    arms = (positions - positions[seeds, None]).nan_to_num()
    arms = unit_or(arms, torch.zeros_like(arms))
    sine = norm(cross(arms, arms[seeds, near, None]))[..., 0]
    beside = (reach / sine).masked_fill(~is_rigid[near], torch.inf).nan_to_num(torch.inf).argmin(1)

    both = [torch.stack(x, 1) for x in ((seeds, second, third), (seeds, near, beside))]
    found = torch.cat(both).sort(1).values.unique(dim=0)
    is_proper = (found.diff(dim=1) > 0).all(1)
    return found[is_proper] if is_proper.any() else seeds[None, :3]


def _distances(points: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """``(N, N)``: the median distance of each two markers, and its typical squared change."""
    distances = squared_length(points[:, None] - points[:, :, None]).sqrt().permute(1, 2, 0)
    distance = batches.lower_median(distances, 2)
    squares = (distances - distance[..., None]) ** 2
    # A geometric mean is robust, and still sees a change in a minority of the frames.
    upper_median = -batches.lower_median(-squares, 2, keepdim=True)
    variance = (squares + upper_median + floor).log().nanmean(2).exp()
    # A pair that few frames show together may seem rigid by chance.
    count = squares.isfinite().sum(2)
    variance = (variance * (count.amax() / count) ** 2).masked_fill(count < 2, torch.inf)
    return distance, variance.fill_diagonal_(torch.inf)
