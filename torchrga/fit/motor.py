"""The rigid motion that puts points, lines and planes onto each other."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._arguments.convert import gather
from .._arguments.messages import describe
from .._arguments.types import Arg, Numbers
from .._values.base import Value
from ..geometry import kind_of
from ..motor import Motor
from . import pairs as paired
from . import points, pose_outliers, robust, solver
from .data import (
    Flat,
    argument,
    check_weights,
    common_shape,
    fill_gaps,
    flatten,
    join,
    read_init,
    share,
)
from .pairs import Pair
from .pose import Rows
from .results import MotorFit, motor_fit


def fit_motor(
    *pairs: tuple[Any, Any],
    weights: Numbers | None = None,
    robust: bool = False,
    init: Motor | None = None,
) -> MotorFit:
    """The motor that best puts each source on, or in, its target.

    Args:
        pairs: each ``(source, target)`` of batch shape ``(..., N)``: points ``(..., N, 3)``, Point,
            Line or Plane. Orientations are ignored, and NaN marks a gap.
        weights: ``(..., N)`` for all pairs end to end, or a list with an entry for each pair.
        robust: find the outliers, up to 40%, and leave them out.
        init: a guess ``(...)``, which decides between answers that are equally good.

    Returns ``motor``, ``rms``, ``inliers`` (all pairs end to end), ``covariance``, ``determined``.
    """
    data, w, start, batch, dtype = _read(pairs, weights, init)
    if robust and len(w):
        w = w * _inliers(solver.each(lambda x: x.detach().double(), data), w.detach(), start, dtype)
    return motor_fit(paired.solve(data, share(w), start, dtype), w, batch, dtype)


def _read(
    pairs: Sequence[Any], weights: Any, init: Motor | None
) -> tuple[list[Pair], Tensor, Tensor | None, tuple[int, ...], torch.dtype]:
    for index, pair in enumerate(pairs or [None]):
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise TypeError(
                f"each argument must be a pair, as in fit_motor((source, target)), but argument "
                f"{index} is {describe(pair) if pairs else 'missing'}."
            )
        if Motor in map(kind_of, pair):
            raise TypeError(f"pair {index} holds a Motor, but must hold points, lines or planes.")
    sides = [x for pair in pairs for x in pair]
    names = [f"{side} {i}" for i in range(len(pairs)) for side in ("source", "target")]
    args = [argument(name, x) for name, x in zip(names, sides)]
    listed = isinstance(weights, (tuple, list)) and len(weights) == len(pairs)
    extra = [Arg("weights", 1.0 if w is None else w) for w in (weights if listed else [weights])]
    tensors, dtype = gather(*args, *extra, broadcast=False)
    tensors, given = tensors[: len(args)], tensors[len(args) :]
    for w in given:
        check_weights(w)

    shapes = []
    for i in range(len(pairs)):
        named = [(names[j], tuple(tensors[j].shape[:-1])) for j in (2 * i, 2 * i + 1)]
        named += [("weights", tuple(given[i].shape))] if listed else []
        shapes.append(common_shape(named) or (1,))
    counts = [shape[-1] for shape in shapes]
    if not sum(counts):
        raise ValueError(f"there is nothing to fit: the pairs have the batch shapes {shapes}.")
    if not listed and given[0].shape[-1:] not in ((), (1,), (sum(counts),)):
        raise ValueError(
            f"weights must have shape (..., {sum(counts)}), a weight for each correspondence, or "
            f"be a list with an entry for each pair, but is {describe(given[0])}."
        )
    leading = [(f"pair {i}", shape[:-1]) for i, shape in enumerate(shapes)]
    start, batch = read_init(init, [*leading, ("weights", tuple(given[0].shape[:-1]))], tensors[0])
    if not listed:
        given = list(given[0].expand(*batch, sum(counts)).split(counts, -1))

    data, kept = [], []
    widen = any(isinstance(x, Value) for x in sides)  # bare points alone are read as they are
    for i, (w, count) in enumerate(zip(given, counts)):
        flats = []
        for j in (2 * i, 2 * i + 1):
            kind = kind_of(sides[j])
            x, w = fill_gaps(names[j], tensors[j], w, kind if isinstance(sides[j], Value) else None)
            flats.append(Flat.of(kind, flatten(x, batch, count, x.shape[-1], widen=widen)))
        data += [Pair(*flats)] * (count > 0)
        kept.append(flatten(w, batch, count))
    return data, join(kept), start, batch, dtype


def _inliers(data: list[Pair], weights: Tensor, init: Tensor | None, dtype: torch.dtype) -> Tensor:
    usable, counts = weights > 0, [pair.length for pair in data]
    ranks = [sum(pair.ranks) for pair in data]
    # Outliers may lie anywhere, so the frame is that of the half nearest to the centres.
    near = usable
    for _ in range(3):
        frame, rounding, squares = paired.frame_of(data, share(weights * near), dtype)
        near = squares <= robust.median(squares, usable)
    groups = [pair.rows(frame) for pair in data]
    floor = weights.amax(-1) * (rounding**2 + 1e-18 * frame.size**2)

    def errors(state: Tensor, index: Tensor) -> Tensor:
        total = state.new_zeros(())
        for rows, mine in pose_outliers.pick(groups, index):
            total = total + rows.errors(state) * mine[:, None]
        return total * frame.size[:, None, None] ** 2

    def register(rows: Sequence[tuple[Rows, Tensor]]) -> Tensor:
        parts = zip(*((part.points[..., :3], part.foot, w) for part, w in rows))
        source, target, w = (torch.cat(part, 1) for part in parts)
        return points.register(source, target, share(w), dtype).motor

    def regate(inliers: Tensor) -> Tensor:
        found = paired.solve(data, share(weights * inliers), init, dtype)
        return robust.gate(weights * found.errors, usable, inliers, ranks, counts, floor)

    solve = register if paired.are_points(data) else pose_outliers.from_rows
    start = None if init is None else frame.enter(init)
    first = pose_outliers.first_inliers(groups, ranks, weights, floor, start, solve, errors)
    return robust.settle(usable & first, regate)
