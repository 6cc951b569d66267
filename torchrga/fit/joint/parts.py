"""Finds the rigid parts among markers: triples that keep their distances grow into bodies."""

import torch
from torch import Tensor

from ...formulas.vectors import cross, norm, unit_or
from ..core import batches
from ..core.ransac import Sampler
from ..core.uncertainty import SEVERAL_TIMES
from . import bodies
from .bodies import Bodies, Recording

# Parts are sought in a sample, so that the time is linear. What is left over is sampled again.
_FRAMES = 128
_MARKERS = 48
_SEEDS = 16
_SAMPLES = 3
_ROUNDS = 5  # of growth. Each may triple a body's reach.
_MOST_LEVERAGE = 10  # farther out, a pose is too unsure to tell whether a marker follows it
# Of a body's size. Markers on skin give way by a few hundredths.
_MOST_GIVE = 0.15
# Of a body's size: a smaller misfit may be a sensor's jitter, as three degrees in a pose are.
JITTER = 0.05
# Noise that is read from T frames is unsure: this, over T, widens the gate on its square.
_FEW_FRAMES = 6


def find(recording: Recording, given: Tensor | None) -> Tensor:
    """Masks ``(K, N)`` of the parts with three markers or more. ``given`` is the first, if any."""
    is_seen = recording.weights > 0
    frames = (is_seen.sum(1) >= 3).nonzero()[:, 0]
    parts = is_seen.new_zeros(0, is_seen.shape[1]) if given is None else given[None]
    if len(frames) < 2:
        return parts
    picks = torch.linspace(0, len(frames) - 1, min(len(frames), _FRAMES), device=frames.device)
    sample = recording.at(frames[picks.round().long()])
    sampler = Sampler()
    for _ in range(_SAMPLES):
        is_free = ((sample.weights > 0).sum(0) > 1) & ~parts.any(0)
        count = int(is_free.sum())
        if count < 3:
            break
        pool = sampler.subset(is_free[None], min(count, _MARKERS))[0]
        found = _claim(_grow(sample.of(pool)), _gate(sample))
        new = parts.new_zeros(len(found), parts.shape[1])
        new[:, pool] = found
        if not len(new):
            break
        parts = _assign(recording, torch.cat([parts, new]), given)
    return _assign(recording, parts, given) if given is not None and len(parts) == 1 else parts


def variation(recording: Recording) -> tuple[Tensor, Tensor]:
    """``(N, N)``: the distance between each two markers, and its variance over the frames."""
    is_seen = recording.weights > 0
    is_pair = (is_seen[:, None] & is_seen[..., None]).transpose(0, 1)
    points = recording.points
    distances = norm(points[:, None] - points[:, :, None])[..., 0].transpose(0, 1)
    usual = batches.median(distances, is_pair, 1)
    variance = recording.level((distances - usual) ** 2, is_pair) + recording.floor
    return usual[:, 0].nan_to_num(torch.inf), variance.fill_diagonal_(torch.inf)


def _gate(recording: Recording) -> float:
    return SEVERAL_TIMES**2 * (1 + _FEW_FRAMES / len(recording.points))


def _grow(recording: Recording) -> Bodies:
    found = bodies.follow(recording, _triples(recording), 2)
    for _ in range(_ROUNDS):
        fits = found.scaled_misfit <= _gate(recording) * found.noise[:, None]
        members = fits & (found.members | (found.leverage < _MOST_LEVERAGE))
        members = torch.where(members.sum(1, keepdim=True) >= 3, members, found.members)
        found = bodies.again(recording, found, members)
    return found


def _triples(recording: Recording) -> Tensor:
    """Two for each seed: the most rigid one, and a compact one.

    A small turn hardly changes distances across the joint, but neighbours mostly share a part.
    """
    distance, variance = variation(recording)
    seeds = torch.arange(min(len(distance), _SEEDS), device=distance.device)
    second = variance[seeds].argmin(1)
    third = variance[seeds].maximum(variance[second]).argmin(1)
    noise = variance[seeds, third].maximum(variance[second, third])

    is_rigid = variance[seeds] <= _gate(recording) * noise[:, None]
    reach = distance[seeds].masked_fill(~is_rigid, torch.inf)
    near = reach.argmin(1)
    places = bodies.mean(recording.points, recording.weights)
    arms = places - places[seeds, None]
    arms = unit_or(arms, torch.zeros_like(arms))
    sine = norm(cross(arms, arms[seeds, near, None]))[..., 0]
    is_rigid = variance[near] <= _gate(recording) * noise[:, None]
    beside = (reach / sine).masked_fill(~is_rigid, torch.inf).nan_to_num(torch.inf).argmin(1)

    corners = torch.cat(
        [torch.stack(x, 1) for x in ((seeds, second, third), (seeds, near, beside))]
    )
    masks = torch.zeros(len(corners), len(distance), dtype=torch.bool, device=seeds.device)
    return masks.scatter(1, corners, True).unique(dim=0)


def _claim(found: Bodies, gate: float) -> Tensor:
    """The most precise bodies take their markers first."""
    noise, members = found.noise, found.members
    is_open = noise < _MOST_GIVE**2 * found.size
    taken = members[:0]
    while True:
        left = members & ~taken.any(0)
        is_open &= left.sum(1) >= 3
        if not is_open.any():
            return taken
        is_precise = is_open & (noise <= gate * noise[is_open].min())
        part = left[(left.sum(1) * is_precise).argmax()]
        taken = torch.cat([taken, part[None]])
        is_open &= 2 * (members & part).sum(1) <= part.sum()  # or it is that part, and others


def _assign(recording: Recording, parts: Tensor, given: Tensor | None) -> Tensor:
    """Gives each marker to the part that it follows best, if it follows any."""
    motion = recording.motion() + recording.floor
    for _ in range(2):  # the second time, with poses from all markers
        found = bodies.follow(recording, parts, 3)
        noise, misfit = found.noise[:, None], found.scaled_misfit
        noise = noise.masked_fill(noise.isinf(), 0)
        fits = misfit <= _gate(recording) * noise
        # A marker may be worse than its fellows: as bad as another part's, or merely noisy.
        is_small = found.misfit < JITTER**2 * found.size[:, None]
        fits |= is_small & (misfit <= _gate(recording) * noise.max())
        is_white = bodies.is_white(found.residuals)
        fits |= is_small & is_white
        fits &= is_white | (found.misfit <= _gate(recording) * motion)  # or it rather is at rest
        fits &= found.members | (found.misfit < found.size[:, None])
        cost = torch.where(found.members, misfit, found.misfit).nan_to_num(0)
        best = cost.masked_fill(~fits, torch.inf).argmin(0)
        new = fits & (best == torch.arange(len(parts), device=best.device)[:, None])
        if given is not None:
            new &= ~given
            new[0] |= given
        before, parts = parts, new[new.sum(1) >= 3]
        if torch.equal(before, parts) or not len(parts):
            break
    return parts
