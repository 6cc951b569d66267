"""Proposes which markers are the base, and which are the moving part."""

from collections.abc import Iterator
from itertools import combinations

import torch
from torch import Tensor

from ..solver.flats import squared_length
from .bodies import JITTER, PLAY, Bodies
from .recording import Recording

_FRAMES = 256  # on which the parts' motions are compared


def proposals(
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
    if given is None:
        yield world, everyone
    else:
        yield given, everyone & ~given


def _motion(recording: Recording) -> Tensor:
    """``(N,)``: each marker's typical squared displacement. A brief motion counts too."""
    squares = squared_length(recording.at(recording.key_frames(_FRAMES)).displacements())
    return (squares + squares.nanmedian(0).values + recording.floor).log().nanmean(0).exp().nan_to_num(0)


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
    changes = ((distances - distances.nanmedian(0).values) ** 2).nanmedian(0).values
    part = moves & (changes <= PLAY**2 * moved)
    return part if 2 * part.sum() > moves.sum() else None
