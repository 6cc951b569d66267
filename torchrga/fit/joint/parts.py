"""Finds the rigid parts among markers, by consensus over their observations.

Candidate bodies grow from triples of markers, and are followed by Procrustes analysis (Gower 1975).
The candidate that most improves on the parts so far becomes a part. The markers are then
reassigned as in k-means, and parts that never move clearly against each other are merged.
Every statistic is a median or has bounded weights, so gross outliers do not disturb a body.
"""

from typing import NamedTuple

import torch
from numpy.random import RandomState
from torch import Tensor

from ...formulas.vectors import cross, dot, identity, norm, unit_or
from .. import spatial, tensors
from ..robust import draw, is_significant, seeded, subset
from ..spatial import squared_length
from ..tensors import SINGULAR, TINY
from .recording import Recording, evenly
from .tracks import is_white_noise

# Parts are sought in samples of the frames and the markers, so that the time stays linear.
_SEARCHED_FRAMES = 64
_POOL = 48  # markers among which candidates are grown
_KEPT = 64  # markers of each known part that take part in a search
_POOLS = 3
_TRIES = 5  # candidates that are tried from each pool
_ASSIGNMENT_ROUNDS = 4
# The least gain of a marker, and of a candidate, as a mean of log ratios of errors. A motion by
# 30 times the noise, in a twentieth of the frames, gains a marker this much.
_LEAST_GAIN = 0.3
_LEAST_SHARE_MOVING = 0.03  # of the key frames, in which two parts must clearly differ
_FEWEST_DIFFERING = 3  # frames in which two parts must differ, or a quarter of a shorter recording
# A distance of this many times the noise is clearly more than noise.
BEYOND_NOISE = 2.7
# A misfit below this share of a body's size may be jitter, as three degrees in a pose are.
JITTER = 0.05
# Skin markers give way by a few hundredths of their part's size, and real hinges leave a few
# hundredths of their motion. A hinge leaves half of a hip's motion. This is midway, as a ratio.
PLAY = 0.15
_SOFT_GATE = 9  # an observation at three times the median distance gets a quarter of its weight
OUTLIER = 25  # an observation at five times the median distance is an outlier
# The pose absorbs most of the noise of a marker among three. This bounds the correction for that.
_LEAST_LEFT = 0.1
_TRIPLES = 12  # drawn in a frame with outliers. One of four markers is then left out in 97%.
_FEW_FRAMES = 6  # a noise level from T frames is uncertain, so a gate on it widens by 1 + this / T
_SEED_MARKERS = 12  # markers from which triples are made
_GROWTH_ROUNDS = 2
_MOST_LEVERAGE = 30  # farther out, a pose is too uncertain to show whether a marker follows it


class Bodies(NamedTuple):
    """K sets of markers, and how well each of all N markers follows each of them."""

    members: Tensor  # (K, N)
    poses: Tensor  # (K, T, 8), from the world to the body
    is_posed: Tensor  # (K, T)
    shape: Tensor  # (K, N, 3), NaN for a marker that no posed frame shows
    residuals: Tensor  # (K, T, N, 3), NaN in gaps and in frames without a pose
    errors: Tensor  # (K, T, N), weighted, and at least the floor
    inflation: Tensor  # (K, N): an error's expected size, as a multiple of the noise
    misfit: Tensor  # (K, N): the median error, and infinite if fewer than two frames show it
    noise: Tensor  # (K,): the members' median of the misfit over the inflation
    size: Tensor  # (K,): the members' mean squared distance from their centre

    @property
    def gate(self) -> float:
        """The factor by which a squared misfit must exceed another to be clearly larger."""
        return BEYOND_NOISE**2 * (1 + _FEW_FRAMES / self.poses.shape[1])

    @property
    def limit(self) -> Tensor:
        """``(K, 1, 1)``: the error beyond which an observation says nothing about the pose."""
        return torch.maximum(OUTLIER * self.noise, JITTER**2 * self.size)[:, None, None]


def find_parts(recording: Recording, given: Tensor | None) -> Bodies | None:
    """The parts of three markers or more. If a base of that many is ``given``, it is the first."""
    sample = recording.at(evenly(recording.key_frames, _SEARCHED_FRAMES))
    is_usable, generator = (sample.weights > 0).sum(0) > 1, seeded()
    is_free = is_usable if given is None else is_usable & ~given
    parts = None if given is None else _follow_given(sample, given & is_usable)
    base, odds = None if parts is None else given, is_free.double()
    for _ in range(_POOLS if is_free.sum() >= 3 else 0):
        pool = subset(odds, min(int(is_free.sum()), _POOL), generator)
        parts = _search(sample, parts, pool, base, generator)
        if parts is not None:  # later pools hold the markers that fit worst
            misfit = (parts.misfit / parts.inflation / parts.noise[:, None]).nan_to_num(torch.inf)
            odds = misfit.amin(0).clamp_max(parts.gate**2) ** 2 * is_free
        if is_free.sum() <= _POOL or (parts is not None and (odds > BEYOND_NOISE**2).sum() < 3):
            break
    if parts is None:
        return None
    parts = tensors.select(parts, _is_significant(parts, int(is_usable.sum()), base is not None))
    whole = _settle(recording, parts, base, _misfit_at_rest(sample), rounds=1)
    # The key frames show the noise in motion, which a long rest would hide in all frames.
    return whole and whole._replace(noise=whole.noise.maximum(parts.noise.min()))


def rigid_observations(parts: Bodies, is_seen: Tensor) -> Tensor:
    """``(T, N)``: all observations but those that are known to break the shape of their part."""
    own = parts.members[:, None] & is_seen
    noise = torch.maximum(parts.noise[:, None], parts.misfit.nan_to_num(0, 0))[:, None]
    breaks = own & ~(parts.errors <= (BEYOND_NOISE**2 * OUTLIER * noise).minimum(parts.limit))
    return is_seen & ~(breaks & (own.sum(2, keepdim=True) >= 3)).any(0)


def _follow_given(recording: Recording, given: Tensor) -> Bodies | None:
    if given.sum() < 3:
        return None
    pool = subset(given, min(int(given.sum()), _POOL))
    seeds = _from_triples(recording, pool[_rigid_triples(recording.of(pool))])
    best = tensors.select(seeds, (seeds.noise / seeds.size).nan_to_num(torch.inf).argmin()[None])
    return _refit(recording, best, given[None])


def _misfit_at_rest(recording: Recording) -> Tensor:
    """``(N,)``: each marker's misfit if it is taken to be at rest."""
    return tensors.lower_median(recording.moved(), 0) + recording.floor


def _search(
    recording: Recording,
    parts: Bodies | None,
    pool: Tensor,
    base: Tensor | None,
    generator: RandomState,
) -> Bodies | None:
    """The parts, with those added that the markers of ``pool`` show."""
    is_used = torch.zeros_like(recording.weights[0], dtype=torch.bool).index_fill(0, pool, True)
    is_used[subset(recording.weights.any(0), 2 * _KEPT, generator)] = True
    for members in [] if parts is None else parts.members:
        is_used[subset(members, min(int(members.sum()), _KEPT), generator)] = True
    used, base = recording.of(is_used), None if base is None else base[is_used]
    proposed, pool = _grow(recording.of(pool)), is_used.cumsum(0)[pool] - 1
    if parts is not None:
        parts = _measure(used, parts.members[:, is_used], parts.poses, parts.is_posed)

    is_open, moved = proposed.noise < PLAY**2 * proposed.size, _misfit_at_rest(used)
    for _ in range(_TRIES):
        gains = _gains(proposed, parts, pool).masked_fill(~is_open, 0)
        if gains.max() <= _LEAST_GAIN:
            break
        best = tensors.select(proposed, gains.argmax()[None])
        new = _on_more_markers(used, best, pool)
        joined = new if parts is None else tensors.concatenate([parts, new])
        settled = _settle(used, joined, base, moved, _ASSIGNMENT_ROUNDS)
        while settled is not None and (merged := _merged(settled)) is not None:
            settled = _settle(used, merged, base, moved, rounds=1)
        parts = settled or parts
        # A candidate that mostly consists of the same markers would give the same part again.
        overlap = (proposed.members & best.members).sum(1)
        is_open &= 2 * overlap <= torch.maximum(proposed.members.sum(1), best.members.sum())
    if parts is None or is_used.all():
        return parts
    return _on_more_markers(recording, parts, is_used.nonzero()[:, 0])


def _on_more_markers(recording: Recording, parts: Bodies, index: Tensor) -> Bodies:
    """Bodies that were found among the markers ``index``, measured on the whole recording."""
    members = parts.members.new_zeros(len(parts.members), recording.points.shape[1])
    members[:, index] = parts.members
    return _measure(recording, members, parts.poses, parts.is_posed)


def _gains(proposed: Bodies, parts: Bodies | None, pool: Tensor) -> Tensor:
    """``(K,)``: how much better than their parts each candidate explains its members."""
    unexplained = (proposed.size / proposed.noise).log()[:, None]
    gains = unexplained.expand_as(proposed.misfit)
    if parts is not None:
        label = parts.members[:, pool].byte().argmax(0)
        noise = parts.noise[label]
        theirs = (parts.errors / parts.inflation[:, None])[label, :, pool].mT
        theirs = theirs.where(theirs.isfinite(), parts.size[label])  # the part has no pose there
        ours = proposed.errors / proposed.inflation[:, None].clamp_max(1)
        ratios = ((theirs + noise) / (ours + noise)).log().nanmean(1)
        gains = torch.where(parts.members[:, pool].any(0), ratios, gains)
    return ((gains.nan_to_num(0, 0, 0) - _LEAST_GAIN).clamp_min(0) * proposed.members).sum(1)


def _settle(
    recording: Recording, parts: Bodies, base: Tensor | None, moved: Tensor, rounds: int
) -> Bodies | None:
    """Alternately refit poses and assign markers. Each round extends the poses to more frames."""
    can_be_posed = (recording.weights > 0).sum(1) >= 3
    members, posed = parts.members, 0
    if rounds > 1:
        members = _assign(parts, moved, base)
    while (is_kept := members.sum(1) >= 3).any():
        parts = _refit(recording, tensors.select(parts, is_kept), members[is_kept])
        members, rounds = _assign(parts, moved, base), rounds - 1
        before, posed = posed, int(parts.is_posed.sum())
        spreads = posed > before and not parts.is_posed[:, can_be_posed].all()
        if not spreads and (rounds <= 0 or torch.equal(members, parts.members)):
            is_kept = members.sum(1) >= 3
            return (
                tensors.select(parts._replace(members=members), is_kept) if is_kept.any() else None
            )
    return None


def _assign(parts: Bodies, moved: Tensor, base: Tensor | None) -> Tensor:
    """``(K, N)``: each marker goes to the part that it follows best, if it follows any."""
    noise, size = parts.noise.nan_to_num(0, 0)[:, None], parts.size[:, None]
    scaled = parts.misfit / parts.inflation
    # Accept a marker with a larger error than the others if that error is small, and either equals
    # another part's noise, or is white noise, or is negligible beside the marker's motion.
    farthest = parts.misfit.nan_to_num(0, 0).amax(0)
    is_white = is_white_noise(parts.residuals)
    is_excused = (scaled <= parts.gate * noise.max()) | is_white
    is_excused |= parts.misfit < PLAY**2 * farthest
    fits = (scaled <= parts.gate * noise) | (is_excused & (parts.misfit < JITTER**2 * size))
    fits &= (parts.members | (parts.misfit < size)) & (noise < PLAY**2 * size)
    fits &= is_white | (parts.misfit <= parts.gate * moved)  # or the marker is rather at rest
    # The log of the errors sees a brief motion, and outliers add about as much to every part.
    costs = (parts.errors / parts.inflation[:, None].clamp_max(1) + noise.max()).log()
    least = costs.nan_to_num(torch.inf).amin(0)
    excess = (costs - least).nanmean(1).masked_fill(~fits, torch.inf)
    members = fits & (excess.argmin(0) == torch.arange(len(fits), device=fits.device)[:, None])
    if base is not None:
        members &= ~base
        members[0] |= base
    return members


def _errors_across(parts: Bodies) -> Tensor:
    """``(K, K, T)``: in each frame, the median error of part b's markers under part a's pose."""
    scaled = parts.errors / parts.inflation[:, None]
    return torch.stack(
        [tensors.lower_median(scaled[..., members], 2) for members in parts.members], 1
    )


def _is_significant(parts: Bodies, markers: int, has_base: bool) -> Tensor:
    """``(K,)``: whether a part is more than a few of many strays that drift alike by chance.

    Two markers fix a displacement. Each further stray matches it within the noise with a
    probability of about (noise / displacement)³.
    """
    counts = parts.members.sum(1)
    largest = 0 if has_base else int(counts.argmax())
    moved = _errors_across(parts)[largest].nanmean(1)
    chance = (parts.noise.maximum(parts.noise[largest]) / moved).nan_to_num(1) ** 1.5
    found = is_significant(counts, markers - counts[largest], 2, chance)
    return found | (torch.arange(len(counts), device=counts.device) == largest)


def _merged(parts: Bodies) -> Bodies | None:
    """The parts with two of them merged, if two are really one body."""
    if len(parts.noise) < 2:
        return None
    across = _errors_across(parts)
    own = across.diagonal().mT.maximum(parts.noise[:, None])
    differs = across > parts.gate * torch.maximum(own[:, None], own)
    count, common = differs.sum(2), (across.isfinite() & own.isfinite()).sum(2)
    is_distinct = count > _LEAST_SHARE_MOVING * common
    is_distinct &= count >= (common / 4).clamp_max(_FEWEST_DIFFERING)
    moved = tensors.lower_median(across.where(differs & is_distinct[..., None], torch.nan), 2)
    moved = torch.maximum(moved.nan_to_num(0), moved.nan_to_num(0).mT)
    # Soft tissue makes slightly different parts of one limb. They are merged beside a real joint.
    slight = (JITTER**2 * (parts.size[:, None] + parts.size)).clamp_max(PLAY**2 * moved.max())
    pairs = ((moved <= slight) & (common > 0)).triu(1).nonzero()
    if not len(pairs):
        return None
    members, (first, second) = parts.members.clone(), pairs[0]
    members[first] |= members[second]
    members[second] = False
    return parts._replace(members=members)


def _grow(recording: Recording) -> Bodies:
    """The bodies that grow from triples of markers, followed by those triples."""
    grown = seeds = _from_triples(recording, _rigid_triples(recording))
    for _ in range(_GROWTH_ROUNDS):
        fits = grown.misfit <= grown.gate * grown.noise[:, None] * grown.inflation
        members = grown.members | (fits & (grown.inflation < _MOST_LEVERAGE))
        if torch.equal(members, grown.members):
            break
        # Of the seeds that have reached the same markers, only the first goes on.
        is_new = ~(members[:, None] == members).all(2).tril(-1).any(1)
        grown = _refit(recording, tensors.select(grown, is_new), members[is_new])
    return seeds if grown is seeds else tensors.concatenate([grown, seeds])


def _rigid_triples(recording: Recording) -> Tensor:
    """Indices ``(K, 3)``: for each seed marker, its most rigid triple and a compact one.

    A small rotation hardly changes the distances across a joint, so the most rigid triple may
    straddle it. Neighbours mostly share a part.
    """
    distance, variance = recording.distances()
    seeds = torch.arange(min(len(distance), _SEED_MARKERS), device=distance.device)
    second = variance[seeds].argmin(1)
    third = variance[seeds].maximum(variance[second]).argmin(1)

    is_rigid = variance <= OUTLIER * variance[seeds, third].median()
    reach = distance[seeds].masked_fill(~is_rigid[seeds], torch.inf)
    near = reach.argmin(1)
    positions = tensors.lower_median(recording.with_nan(), 0)
    arms = (positions - positions[seeds, None]).nan_to_num()
    arms = unit_or(arms, torch.zeros_like(arms))
    sine = norm(cross(arms, arms[seeds, near, None]))[..., 0]
    beside = (reach / sine).masked_fill(~is_rigid[near], torch.inf).nan_to_num(torch.inf).argmin(1)

    both = [torch.stack(x, 1) for x in ((seeds, second, third), (seeds, near, beside))]
    found = torch.cat(both).sort(1).values.unique(dim=0)
    is_proper = (found.diff(dim=1) > 0).all(1)
    return found[is_proper] if is_proper.any() else seeds[None, :3]


def _from_triples(recording: Recording, triples: Tensor) -> Bodies:
    """Bodies of three markers ``(K, 3)``, posed in the frames in which their sides are usual."""
    corners = recording.points[:, triples].transpose(0, 1)
    is_seen = (recording.weights[:, triples] > 0).all(2).mT
    sides = squared_length(corners - corners.roll(1, 2)).sqrt()
    changes = squared_length(sides - tensors.median(sides, is_seen[..., None], 1))
    changes = (changes + recording.floor).nan_to_num(torch.inf).masked_fill(~is_seen, torch.inf)
    reference = tensors.take(corners, changes.argmin(1, keepdim=True))
    limit = torch.maximum(
        OUTLIER * tensors.median(changes, is_seen),
        JITTER**2 * tensors.lower_median(squared_length(sides), 1, keepdim=True),
    )
    members = is_seen.new_zeros(len(triples), recording.points.shape[1]).scatter(1, triples, True)
    poses = spatial.align(corners, reference.expand_as(corners))
    return _measure(recording, members, poses, is_seen & (changes <= limit))


def _measure(recording: Recording, members: Tensor, poses: Tensor, is_posed: Tensor) -> Bodies:
    """The shapes and the errors for given poses."""
    is_seen = (recording.weights > 0) & is_posed[..., None]
    local = spatial.apply(poses[:, :, None], recording.points)
    local = local.masked_fill_(~is_seen[..., None], torch.nan)
    shape = tensors.typical(local.movedim(1, -1).contiguous())
    residuals = local.sub_(shape[:, None])
    errors = recording.weights * squared_length(residuals) + recording.floor
    count = is_seen.sum(1)
    misfit = torch.where(
        count > 1, tensors.typical(errors.mT.contiguous()) * count / (count - 1), torch.inf
    )

    # A pose's centre errs by 1 / n of the noise, and its rotation by the inverse inertia.
    placed = members & misfit.isfinite()
    count, known = placed.sum(1, keepdim=True).clamp_min(1), shape.nan_to_num()
    arms = known - (known * placed[..., None]).sum(1, keepdim=True) / count[..., None]
    scatter = (arms * placed[..., None]).mT @ arms
    trace = tensors.trace(scatter)
    inertia = ((1 + SINGULAR) * trace + TINY)[:, None, None] * identity(3, shape) - scatter
    inverse = tensors.inverse(inertia)
    across = tensors.trace(inverse)[:, None, None] * arms - arms @ inverse
    leverage = 1 / count + dot(arms, across)[..., 0] / 3
    inflation = torch.where(members, (1 - leverage).clamp_min(_LEAST_LEFT), 1 + leverage)
    noise = tensors.median(misfit / inflation, placed)[:, 0].nan_to_num(torch.inf)
    measured = shape, residuals, errors, inflation, misfit, noise, trace / count[:, 0]
    return Bodies(members, poses, is_posed, *measured)


def _refit(recording: Recording, bodies: Bodies, members: Tensor) -> Bodies:
    """New poses from these members, and then new shapes."""
    errors = bodies.errors
    if errors.shape[1] != len(recording.points):  # the poses were for other frames
        errors = torch.full_like(recording.weights, torch.nan).expand(len(members), -1, -1)
    used = members.any(0)
    points, shape = recording.points[:, used], bodies.shape[:, used].nan_to_num()
    weights = (recording.weights * (members & bodies.misfit.isfinite())[:, None])[..., used]
    scale = _SOFT_GATE * bodies.noise[:, None, None].clamp_max(1 / TINY)

    def align(errors: Tensor) -> tuple[Tensor, Tensor]:
        """With the weights of Geman and McClure (1987)."""
        trust = tensors.share(weights / (1 + errors.nan_to_num(0) / scale) ** 2)
        poses = spatial.align(
            points.expand(*trust.shape, 3), shape[:, None].expand(*trust.shape, 3), trust
        )
        return poses, weights * squared_length(
            spatial.apply(poses[:, :, None], points) - shape[:, None]
        )

    poses, errors = align(errors[..., used])
    is_seen, limit = weights > 0, bodies.limit
    seen, fitting = is_seen.sum(2), (is_seen & (errors <= limit)).sum(2)
    # Least squares spreads an outlier over its whole frame, unless the old pose already exposed it.
    is_spoilt = (seen > 3) & (fitting < (seen * 0.75).ceil().clamp_min(3))
    if is_spoilt.any():
        body, frame = is_spoilt.nonzero().unbind(1)
        errors[body, frame] = _best_triple(
            points[frame], shape[body], weights[body, frame], scale[body]
        )
    if (fitting < seen).any():
        poses, errors = align(errors)
    return _measure(recording, members, poses, (is_seen & (errors <= limit)).sum(2) >= 3)


def _best_triple(points: Tensor, shape: Tensor, weights: Tensor, scale: Tensor) -> Tensor:
    """RANSAC in each of F frames: the errors ``(F, N)`` under the best triple's pose."""
    drawn = draw(weights > 0, _TRIPLES, 3, seeded())
    poses = spatial.align(tensors.take(points, drawn), tensors.take(shape, drawn))
    errors = squared_length(spatial.apply(poses[:, :, None], points[:, None]) - shape[:, None])
    errors = weights[:, None] * errors
    return tensors.take(errors, (errors / (errors + scale)).sum(2).argmin(1))
