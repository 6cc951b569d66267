"""Finds the rigid parts among markers.

Triples that keep their distances grow into candidate bodies. The candidate that explains the most
observations better than the parts so far becomes a part, and the markers are then reassigned as in
k-means. Parts that never move clearly against each other are merged.
"""

import torch
from torch import Tensor

from ...formulas.vectors import cross, norm, unit_or
from ..solver import batches, significance
from ..solver.covariance import SEVERAL_TIMES
from ..solver.flats import squared_length
from ..solver.ransac import Sampler
from . import bodies, motion
from .bodies import JITTER, OUTLIER, PLAY, Bodies
from .recording import Recording

# Parts are sought in samples of the frames and the markers, so that the time stays linear.
_FRAMES = 64
_POOL = 48  # markers among which candidates are grown
_KEPT = 64  # markers of each known part that take part in a search
_SEEDS = 12
_POOLS = 3
_MOST_PARTS = 8
_TRIES = 5  # candidates that are tried from each pool
_GROWTH_ROUNDS = 2
_ASSIGNMENT_ROUNDS = 4
_MOST_LEVERAGE = 30  # farther out, a pose is too uncertain to show whether a marker follows it
# The least gain of a marker, and of a candidate, as a mean of log ratios of errors. A motion by
# 30 times the noise, in a twentieth of the frames, gains a marker this much.
_LEAST_GAIN = 0.3
_LEAST_SHARE_MOVING = 0.03  # of the frames, in which two parts must clearly differ


def find(recording: Recording, given: Tensor | None) -> Bodies | None:
    """The parts of three markers or more. If a base is ``given``, it is the first."""
    sample = recording.at(recording.key_frames(_FRAMES))
    is_usable, sampler = (sample.weights > 0).sum(0) > 1, Sampler()
    parts = None if given is None else _follow_given(sample, given & is_usable)
    fixed = given if parts is not None else None
    for attempt in range(_POOLS):
        is_free = is_usable & ~given if given is not None else is_usable
        odds = is_free.double()
        if parts is not None and attempt:  # later pools hold the markers that fit worst
            misfit = _relative_misfit(parts) * is_free
            if (misfit > SEVERAL_TIMES).sum() < 3:
                break
            odds = misfit.clamp_max(parts.gate**2) ** 2
        if (count := int(is_free.sum())) < 3:
            break
        pool = sampler.subset(odds[None], min(count, _POOL))[0]
        parts = _search(sample, parts, pool, fixed, sampler)
        if count <= _POOL:
            break
    if parts is not None:
        parts = batches.select(parts, _is_significant(parts, int(is_usable.sum()), fixed is not None))
    if parts is None or (whole := _settle(recording, parts, fixed, rounds=1, merge=False)) is None:
        return None
    # The key frames show the noise in motion, which a long rest would hide in all frames.
    return whole._replace(noise=whole.noise.maximum(parts.noise.min()))


def rigid_observations(parts: Bodies, is_seen: Tensor) -> Tensor:
    """``(T, N)``: all observations but those that are known to break the shape of their part."""
    own = parts.members[:, None] & is_seen
    noise = torch.maximum(parts.noise[:, None], parts.misfit.nan_to_num(0, 0))[:, None]
    breaks = own & ~(parts.errors <= (SEVERAL_TIMES**2 * OUTLIER * noise).minimum(parts.limit))
    return is_seen & ~(breaks & (own.sum(2, keepdim=True) >= 3)).any(0)


def _follow_given(recording: Recording, given: Tensor) -> Bodies | None:
    if given.sum() < 3:
        return None
    pool = Sampler().subset(given[None], min(int(given.sum()), _POOL))[0]
    seeds = bodies.from_triples(recording, pool[_triples(recording.of(pool))])
    best = batches.select(seeds, (seeds.noise / seeds.size).nan_to_num(torch.inf).argmin()[None])
    return bodies.refit(recording, best, given[None])


def _relative_misfit(parts: Bodies) -> Tensor:
    return (parts.misfit / parts.inflation / parts.noise[:, None]).nan_to_num(parts.gate**2).amin(0)


def _search(
    recording: Recording, parts: Bodies | None, pool: Tensor, given: Tensor | None, sampler: Sampler
) -> Bodies | None:
    """The parts, with those added that the markers of ``pool`` show."""
    candidates = _candidates(recording.of(pool))
    is_used = torch.zeros_like(recording.weights[0], dtype=torch.bool).index_fill(0, pool, True)
    is_used[sampler.subset(recording.weights.any(0)[None], 2 * _KEPT)[0]] = True
    for members in [] if parts is None else parts.members:
        is_used[sampler.subset(members[None], min(int(members.sum()), _KEPT))[0]] = True
    some, inside = recording.of(is_used), is_used.cumsum(0)[pool] - 1
    given = None if given is None else given[is_used]
    if parts is not None:
        parts = bodies.measure(some, parts.members[:, is_used], parts.poses, parts.is_posed)

    is_open = candidates.noise < PLAY**2 * candidates.size
    for _ in range(_TRIES):
        gains = _gains(candidates, parts, inside).masked_fill(~is_open, 0)
        if gains.max() <= _LEAST_GAIN or (parts is not None and len(parts.noise) == _MOST_PARTS):
            break
        best = batches.select(candidates, gains.argmax()[None])
        members = best.members.new_zeros(1, some.points.shape[1]).index_copy(1, inside, best.members)
        new = bodies.measure(some, members, best.poses, best.is_posed)
        joined = new if parts is None else batches.each(lambda *x: torch.cat(x), parts, new)
        parts = _settle(some, joined, given, _ASSIGNMENT_ROUNDS) or parts
        # A candidate that mostly consists of the same markers would give the same part again.
        overlap = (candidates.members & best.members).sum(1)
        is_open &= 2 * overlap <= torch.maximum(candidates.members.sum(1), best.members.sum())
    if parts is None or is_used.all():
        return parts
    members = is_used.new_zeros(len(parts.members), len(is_used)).masked_scatter(is_used, parts.members)
    return bodies.measure(recording, members, parts.poses, parts.is_posed)


def _candidates(recording: Recording) -> Bodies:
    """The triples, and the bodies that they grow into."""
    grown = seeds = bodies.from_triples(recording, _triples(recording))
    for _ in range(_GROWTH_ROUNDS if recording.points.shape[1] > 3 else 0):
        fits = grown.misfit <= grown.gate * grown.noise[:, None] * grown.inflation
        members = grown.members | (fits & (grown.inflation < _MOST_LEVERAGE))
        if torch.equal(members, grown.members):
            break
        # Of the seeds that have reached the same markers, only the first goes on.
        is_new = ~(members[:, None] == members).all(2).tril(-1).any(1)
        grown = bodies.refit(recording, batches.select(grown, is_new), members[is_new])
    return seeds if grown is seeds else batches.each(lambda *x: torch.cat(x), grown, seeds)


def _triples(recording: Recording) -> Tensor:
    """Two triples ``(K, 3)`` for each seed marker: the most rigid one, and a compact one.

    A small rotation hardly changes the distances across a joint, but neighbours mostly share a part.
    """
    points = recording.with_nan()
    distances = squared_length(points[:, None] - points[:, :, None]).sqrt().permute(1, 2, 0)
    distance = distances.nanmedian(2).values
    # A geometric mean is robust, and still sees a change in a minority of the frames.
    squares = (distances - distance[..., None]) ** 2
    count = squares.isfinite().sum(2)
    upper = -(-squares).nanmedian(2).values + recording.floor
    variance = (squares + upper[..., None]).log().nanmean(2).exp()
    # Pairs that few frames show together seem rigid by chance.
    variance = variance * (count.amax() / count) ** 2
    variance = variance.masked_fill(count < 2, torch.inf).fill_diagonal_(torch.inf)
    seeds = torch.arange(min(len(distance), _SEEDS), device=distance.device)
    second = variance[seeds].argmin(1)
    third = variance[seeds].maximum(variance[second]).argmin(1)

    limit = (PLAY * JITTER * distance) ** 2 + 30 * variance[seeds, third].median()
    is_rigid = variance <= limit
    reach = distance[seeds].masked_fill(~is_rigid[seeds], torch.inf)
    near = reach.argmin(1)
    positions = points.nanmedian(0).values
    arms = (positions - positions[seeds, None]).nan_to_num()
    arms = unit_or(arms, torch.zeros_like(arms))
    sine = norm(cross(arms, arms[seeds, near, None]))[..., 0]
    beside = (reach / sine).masked_fill(~is_rigid[near], torch.inf).nan_to_num(torch.inf).argmin(1)
    both = [torch.stack(x, 1) for x in ((seeds, second, third), (seeds, near, beside))]
    triples = torch.cat(both).sort(1).values.unique(dim=0)
    is_proper = (triples.diff(dim=1) > 0).all(1)
    return triples[is_proper] if is_proper.any() else seeds[None, :3]


def _gains(candidates: Bodies, parts: Bodies | None, pool: Tensor) -> Tensor:
    """``(K,)``: how much better than their parts each candidate explains its members."""
    unexplained = (candidates.size / candidates.noise).log()[:, None]
    gains = unexplained.expand_as(candidates.misfit)
    if parts is not None:
        label = parts.members[:, pool].byte().argmax(0)
        noise = parts.noise[label]
        theirs = (parts.errors / parts.inflation[:, None])[label, :, pool].mT
        theirs = theirs.where(theirs.isfinite(), parts.size[label])  # the part has no pose there
        ours = candidates.errors / candidates.inflation[:, None].clamp_max(1)
        ratios = ((theirs + noise) / (ours + noise)).log().nanmean(1)
        gains = torch.where(parts.members[:, pool].any(0), ratios, gains)
    return ((gains.nan_to_num(0, 0, 0) - _LEAST_GAIN).clamp_min(0) * candidates.members).sum(1)


def _settle(recording: Recording, parts: Bodies, given: Tensor | None, rounds: int, merge: bool = True) -> Bodies | None:
    """Assign markers and refit poses in turn. Short tracks hand the poses on, round by round."""
    posed, moved = -1, squared_length(recording.displacements()).nanmedian(0).values
    while True:
        members = _assign(parts, moved + recording.floor, given)
        keep = members.sum(1) >= 3
        if not keep.any():
            return None
        is_same = torch.equal(members, parts.members) and posed >= 0
        if (is_same or rounds <= 0) and int(parts.is_posed.sum()) <= max(posed, 0):
            merged = _merged(parts) if merge else None
            if merged is None:
                return batches.select(parts._replace(members=members), keep)
            members, keep = merged, merged.any(1)
        is_whole = parts.poses.shape[1] == len(recording.points)
        posed, rounds = int(parts.is_posed[keep].sum()) * is_whole, rounds - 1
        parts = bodies.refit(recording, batches.select(parts, keep), members[keep])
        if (parts.is_posed | ((recording.weights > 0).sum(1) < 3)).all():
            posed = int(parts.is_posed.sum())


def _assign(parts: Bodies, in_the_world: Tensor, given: Tensor | None) -> Tensor:
    """``(K, N)``: each marker goes to the part that it follows best, if it follows any.

    ``in_the_world`` is the marker's misfit if it is taken to be at rest.
    """
    noise, size = parts.noise.nan_to_num(0, 0)[:, None], parts.size[:, None]
    scaled = parts.misfit / parts.inflation
    # A marker may be worse than its fellows if that is small: as bad as another part's markers,
    # merely noisy, or negligible beside its motion against another part.
    farthest = parts.misfit.nan_to_num(0, 0).amax(0)
    is_white = motion.is_white(parts.residuals)
    is_excused = (scaled <= parts.gate * noise.max()) | is_white
    is_excused |= parts.misfit < PLAY**2 * farthest
    fits = (scaled <= parts.gate * noise) | (is_excused & (parts.misfit < JITTER**2 * size))
    fits &= (parts.members | (parts.misfit < size)) & (noise < PLAY**2 * size)
    fits &= is_white | (parts.misfit <= parts.gate * in_the_world)
    # The log of the errors sees a brief motion, and outliers add about as much to every part.
    costs = (parts.errors / parts.inflation[:, None].clamp_max(1) + noise.max()).log()
    least = costs.nan_to_num(torch.inf).amin(0)
    excess = (costs - least).nanmean(1).masked_fill(~fits, torch.inf)
    members = fits & (excess.argmin(0) == torch.arange(len(fits), device=fits.device)[:, None])
    if given is not None:
        members &= ~given
        members[0] |= given
    return members


def _errors_across(parts: Bodies) -> Tensor:
    """``(K, K, T)``: in each frame, the median error of part b's markers under part a's pose."""
    scaled = parts.errors / parts.inflation[:, None]
    return torch.stack([scaled[..., members].nanmedian(2).values for members in parts.members], 1)


def _is_significant(parts: Bodies, markers: int, has_base: bool) -> Tensor:
    """``(K,)``: whether a part is more than a few of many strays that drift alike by chance.

    Two markers fix a displacement. Each further stray matches it within the noise with a
    probability of about (noise / displacement)³.
    """
    counts = parts.members.sum(1)
    largest = 0 if has_base else int(counts.argmax())
    moved = _errors_across(parts)[largest].nanmean(1)
    chance = (parts.noise.maximum(parts.noise[largest]) / moved).nan_to_num(1) ** 1.5
    found = significance.is_significant(counts, markers - counts[largest], 2, chance)
    return found | (torch.arange(len(counts), device=counts.device) == largest)


def _merged(parts: Bodies) -> Tensor | None:
    """The members after merging two parts that are one body, if there are such."""
    if len(parts.noise) < 2:
        return None
    across = _errors_across(parts)
    own = across.diagonal().mT.maximum(parts.noise[:, None])
    differs = across > parts.gate * torch.maximum(own[:, None], own)
    common = across.isfinite() & own.isfinite()
    shares = differs.sum(2) / common.sum(2).clamp_min(1)
    is_distinct = (shares > _LEAST_SHARE_MOVING) & (differs.sum(2) >= (common.sum(2) / 4).clamp_max(3))
    # Soft tissue makes slightly different parts of one limb. They are merged beside a real joint.
    moved = across.masked_fill(~(differs & is_distinct[..., None]), torch.nan).nanmedian(2).values
    moved = torch.maximum(moved.nan_to_num(0), moved.nan_to_num(0).mT)
    is_slight = moved < (JITTER**2 * (parts.size[:, None] + parts.size)).clamp_max(PLAY**2 * moved.max())
    is_one = (~(is_distinct | is_distinct.mT) | is_slight) & common.any(2)
    pairs = is_one.triu(1).nonzero()
    if not len(pairs):
        return None
    members, (first, second) = parts.members.clone(), pairs[0]
    members[first] |= members[second]
    members[second] = False
    return members
