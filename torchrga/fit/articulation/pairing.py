"""Chooses which markers are the base, and which are the moving part."""

from collections.abc import Iterator
from itertools import combinations, islice
from typing import NamedTuple

import torch
from torch import Tensor

from ..solver import batches
from ..solver.flats import squared_length
from . import consensus, segmentation, selection
from .base import Held, hold
from .bodies import JITTER, PLAY, Bodies
from .recording import Recording
from .selection import Comparison

_MOST_PAIRS = 6  # all pairs of four parts
_FRAMES = 256  # on which the parts' motions are compared


class Pair(NamedTuple):
    """Two sets of markers, and the kinds of joint between them."""

    base: Tensor  # (N,)
    moving: Tensor  # (N,)
    held: Held
    is_rigid: Tensor  # (T, M): the moving part's observations that keep its shape
    comparison: Comparison
    discards_move: bool  # no kind up to a ball has left only random outliers


def select(data: Recording, parts: Bodies | None, given: Tensor | None, robust: bool) -> Pair:
    """The likeliest pair that has a joint, or else the likeliest pair."""
    usable = data.weights > 0
    if robust and parts is not None:
        usable = segmentation.rigid_observations(parts, usable)
    pairs: list[Pair] = []
    for base, moving in islice(_proposals(batches.detach(data), parts, given), _MOST_PAIRS):
        held = hold(data, usable & base)
        if held is None or not held.recording.weights[:, moving].any():
            continue
        pairs.append(_compare(base, moving, held, usable[:, moving], robust))
        # One or two markers fit a screw or a ball too easily to outrank a likelier pair.
        joints = ("prismatic", "revolute", *(("screw", "ball") if moving.sum() >= 3 else ()))
        if pairs[-1].comparison.simplest() in joints:
            return pairs[-1]
    if pairs:
        return pairs[0]
    if given is None:  # no base has a pose, so the markers are fitted against the world
        return select(data, None, None, robust)
    raise ValueError(
        "the base moves, and fewer than two frames show both the moving part and three of the "
        "base's markers that are not on one line. To hold the world still, pass a base of all "
        "False."
    )


def _compare(base: Tensor, moving: Tensor, held: Held, is_rigid: Tensor, robust: bool) -> Pair:
    part = batches.detach(held.recording.of(moving))
    is_rigid = is_rigid & (part.weights > 0)
    frames, markers = selection.sample_of(part)
    part, rigid = part.at(frames).of(markers), is_rigid[frames][:, markers]
    discards_move = False
    if robust and rigid.any():
        found = consensus.find(part, rigid)
        discards_move = found.discards_move or not (rigid & found.inliers).any()
        part = part.only(rigid if discards_move else rigid & found.inliers)
    return Pair(base, moving, held, is_rigid, selection.compare(part), discards_move)


def _proposals(
    recording: Recording, parts: Bodies | None, given: Tensor | None
) -> Iterator[tuple[Tensor, Tensor]]:
    """Masks of a base and a moving part, the likeliest first. The world is a base of no markers."""
    everyone = recording.weights.any(0)
    world, moved = torch.zeros_like(everyone), _motion(recording)
    found = [] if parts is None else list(parts.members)
    if given is not None:
        found = found if given.sum() >= 3 and found else [given, *found]
        yield from ((found[0], part) for part in sorted(found[1:], key=lambda x: -int(x.sum())))
    elif len(found) == 1:
        yield world, found[0]
    else:
        pairs = combinations(sorted(found, key=lambda part: float(moved[part].median())), 2)
        yield from sorted(pairs, key=lambda pair: -int(pair[0].sum() * pair[1].sum()))
    if len(found) > 1:
        return
    base = found[0] if found else world
    if parts is not None:
        moved = parts.misfit[0].nan_to_num(0, 0)
    if (small := _small_part(recording, everyone & ~base, moved)) is not None:
        yield base, small
    if given is not None:
        yield given, everyone & ~given
    elif not found:
        yield world, everyone


def _motion(recording: Recording) -> Tensor:
    """``(N,)``: each marker's typical squared displacement. A brief motion counts too."""
    squares = squared_length(recording.at(recording.key_frames(_FRAMES)).displacements())
    return (
        (squares + batches.lower_median(squares, 0) + recording.floor)
        .log()
        .nanmean(0)
        .exp()
        .nan_to_num(0)
    )


def _small_part(recording: Recording, is_loose: Tensor, moved: Tensor) -> Tensor | None:
    """The loose marker that moves most, with those that keep their distance from it.

    Rigidity cannot vouch for so few markers. If others move as well, all are taken for strays.
    """
    if not is_loose.any():
        return None
    top = moved.masked_fill(~is_loose, -1).argmax()
    moves = is_loose & (moved >= JITTER**2 * moved[top])
    points = recording.with_nan()
    distances = squared_length(points - points[:, top, None]).sqrt()
    changes = batches.lower_median((distances - batches.lower_median(distances, 0)) ** 2, 0)
    part = moves & (changes <= PLAY**2 * moved)
    return part if 2 * part.sum() > moves.sum() else None
