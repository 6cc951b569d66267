"""Chooses which markers are the base, and which the moving part."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import batches
from ..core.uncertainty import SEVERAL_TIMES
from ..results import JointKind
from . import base, kinds, parts
from .base import Held
from .bodies import Recording
from .kinds import Comparison
from .parts import JITTER

_MOST_TRIES = 6  # all pairs of four parts
_MOST_LOOSE = 8  # of the markers on no part, those that move most are tried as a part of their own
# An upper quantile still sees a part move that rests for most of the time.
_BEYOND_RESTS = 0.9


class Pairing(NamedTuple):
    base: Tensor  # (N,)
    moving: Tensor
    held: Held
    comparison: Comparison


def choose(recording: Recording, given: Tensor | None, kind: JointKind | None) -> Pairing | None:
    """The largest pair with a joint between them, or else the largest pair."""
    fixed = batches.detach(recording)
    found = _parts(fixed, given)
    first = None
    for still, moving in itertools.islice(_pairs(fixed, found, given), _MOST_TRIES):
        pairing = between(recording, still, moving, kind)
        if pairing is None:
            continue
        simplest = pairing.comparison.simplest()
        is_loose = first is not None and int(moving.sum()) < 3
        if simplest in ("prismatic", "revolute") or not (is_loose or simplest in ("fixed", "free")):
            first = pairing
            break
        first = first or pairing
    if first is None:
        return None
    return first._replace(base=first.base | _at_rest(first, found))


def between(
    recording: Recording, still: Tensor, moving: Tensor, kind: JointKind | None
) -> Pairing | None:
    held = base.hold(recording, still)
    if held is None or not (held.recording.weights[:, moving] > 0).any():
        return None
    part = batches.detach(held.recording.of(moving))
    return Pairing(still, moving, held, kinds.compare(part, kind))


def _parts(recording: Recording, given: Tensor | None) -> Tensor:
    if given is not None and given.sum() < 3:
        others = recording._replace(weights=recording.weights * ~given)
        return torch.cat([given[None], parts.find(others, None)])
    found = parts.find(recording, given)
    if recording.quantile is not None and len(found) == 1:
        more = parts.find(recording._replace(quantile=_BEYOND_RESTS), given)
        return more if len(more) > 1 else found
    return found


def _pairs(
    recording: Recording, found: Tensor, given: Tensor | None
) -> Iterator[tuple[Tensor, Tensor]]:
    """Masks of a base and a moving part, the likeliest first. The world is a base of no markers."""
    world = torch.zeros_like(recording.weights[0], dtype=torch.bool)
    motion = recording.motion().nan_to_num(0, 0)
    if given is not None:
        yield from ((found[0], part) for part in sorted(found[1:], key=lambda x: -int(x.sum())))
    elif len(found) == 1:
        yield world, found[0]
    else:
        by_motion = sorted(found, key=lambda part: float(motion[part].mean()))
        pairs = itertools.combinations(by_motion, 2)
        yield from sorted(pairs, key=lambda pair: -int(pair[0].sum() * pair[1].sum()))
    if len(found) <= 1:
        still = found[0] if len(found) else world
        held = base.hold(recording, still)
        if held is not None:
            yield from ((still, group) for group in _loose(held.recording, ~still))
    if given is not None and (found[0] & ~given).any():
        yield given, found[0] & ~given  # all is one body


def _loose(recording: Recording, is_loose: Tensor) -> Iterator[Tensor]:
    """Markers on no part: alone, or with those that keep their distance from them."""
    motion = recording.motion().nan_to_num(0, 0)
    is_loose = is_loose & (recording.weights > 0).any(0)
    order = motion.masked_fill(~is_loose, -1).argsort(descending=True)
    order = order[: min(int(is_loose.sum()), _MOST_LOOSE)]
    if not len(order):
        return
    _, variance = parts.variation(recording.of(order))
    least = torch.minimum(motion[order], motion[order, None])
    together = (variance < JITTER**2 * least).fill_diagonal_(True)
    is_taken = torch.zeros_like(together[0])
    for row in sorted(together, key=lambda x: -int(x.sum())):
        if not (row & is_taken).any():
            is_taken |= row
            yield torch.zeros_like(is_loose).index_fill(0, order[row], True)


def _at_rest(pairing: Pairing, found: Tensor) -> Tensor:
    """The markers of no part that stay with the base."""
    motion = batches.detach(pairing.held.recording).motion()
    moved = pairing.comparison.candidates["fixed"].cost
    is_still = motion < min(JITTER**2 * moved, SEVERAL_TIMES**2 * _least_cost(pairing))
    return is_still & ~pairing.moving & ~found.any(0)


def _least_cost(pairing: Pairing) -> float:
    return pairing.comparison.candidates[pairing.comparison.simplest()].cost
