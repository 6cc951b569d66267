"""``fit_motor``, and the reading of its arguments."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from torch import Tensor

from ..._arguments.messages import describe
from ..._arguments.types import Arg, Numbers, Shape
from ..._values.base import Value
from ...elements import Point
from ...geometry import Operand, kind_of
from ...motor import Motor
from ..results import MotorFit
from ..solver import driver, inputs
from ..solver.flats import Flat
from ..solver.inputs import Output, Packing
from .correspondences import Group
from .pairs import Pairs, ranks
from .points import Points
from .problem import report
from .scaled import ScaledPoints, ScaledProblem

Pair: TypeAlias = tuple[Operand, Operand] | list[Operand]


def fit_motor(
    *pairs: Pair,
    weights: Numbers | None = None,
    robust: bool = False,
    threshold: float | None = None,
    init: Motor | None = None,
    search: bool = True,
    scale: bool = False,
) -> MotorFit:
    """The motor that best puts each source on, or in, its target.

    Args:
        pairs: each ``(source, target)`` of batch shape ``(..., N)``: points ``(..., N, 3)``, Point,
            Line or Plane. Orientations are ignored, and NaN marks a gap.
        weights: inverse variances ``(..., N)`` for all pairs end to end, or a list with an entry
            for each pair.
        robust: find the outliers, up to 40%, and leave them out.
        threshold: the largest residual of an inlier, in the data's units. It implies ``robust``,
            which then survives 85% of outliers among points.
        init: a guess ``(...)``. It decides between answers that are equally good, and settles
            what the data leave free.
        search: False descends from ``init`` alone, and looks for no other answer.
        scale: True fits ``target ≈ motor.apply(s * source)``, for points onto points, and gives
            s as the result's ``scale``. Residuals are then in the target's units.

    Returns:
        A MotorFit, with ``inliers`` for all pairs end to end. Its ``motor``, ``scale`` and
        ``rms`` are differentiable in the data and the weights.

    Raises:
        TypeError: if an argument is no pair, or holds a Motor, or if ``scale`` is no boolean.
        ValueError: for infinite numbers, negative weights, no data, or shapes that do not fit; for
            ``scale=True`` with lines or planes.

    >>> import torch, torchrga as rga
    >>> points = torch.tensor([[0.0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]])
    >>> fit = rga.fit_motor((points, points + 5))
    >>> fit.motor.as_translation(), fit.determined
    (tensor([5., 5., 5.]), tensor(True))
    """
    threshold = inputs.check_threshold(threshold)
    if not isinstance(scale, (bool, np.bool_)):
        raise TypeError(
            f"scale must be True or False, but is {describe(scale)}. To apply a known scale, "
            "multiply the source by it."
        )
    data, w, packings, output = _read(pairs, weights, init, search)
    if scale and not _are_points(data):
        raise ValueError(
            "scale=True is for points onto points, but the pairs hold lines or planes. Fit the "
            "scale on points alone, and apply it to the sources first."
        )
    return inputs.quickly(
        lambda: _fit(data, w, robust, threshold, scale, packings, output), (data, w)
    )


def _are_points(data: Pairs) -> bool:
    return all(group.source.kind is group.target.kind is Point for group in data.data)


def _fit(
    data: Pairs,
    w: Tensor,
    robust: bool,
    threshold: float | None,
    scale: bool,
    packings: list[Packing],
    output: Output,
) -> MotorFit:
    if not _are_points(data):
        return report(driver.fit(data, w, robust, threshold), packings, output)
    source = inputs.join([group.source.foot for group in data.data])
    target = inputs.join([group.target.foot for group in data.data])
    if scale:
        source, target = source.double(), target.double()
    points = (ScaledPoints if scale else Points)(
        (Group(source, target, 3),), data.init, data.search, data.eps
    )
    found = driver.fit(points, w, robust, threshold)
    fit = report(found, packings, output)
    if not isinstance(found.problem, ScaledProblem):
        return fit
    added = found.problem.added_covariance(found.state, found.verdict.covariance)
    return replace(
        fit, covariance=fit.covariance + output(added), scale=output(found.problem.scale)
    )


def _read(
    pairs: Sequence[Pair], weights: Numbers | None, init: Motor | None, search: bool
) -> tuple[Pairs, Tensor, list[Packing], Output]:
    _check_pairs(pairs)
    sides = [x for pair in pairs for x in pair]
    names = [f"{side} {i}" for i in range(len(pairs)) for side in ("source", "target")]
    is_listed = isinstance(weights, (tuple, list)) and len(weights) == len(pairs)
    listed = weights if is_listed and isinstance(weights, (tuple, list)) else [weights]
    extra = [Arg("weights", 1.0 if w is None else w) for w in listed]
    tensors, dtype, eps = inputs.read(list(map(inputs.argument, names, sides)), *extra)
    tensors, given = tensors[: len(sides)], tensors[len(sides) :]
    for w in given:
        inputs.check_weights(w)

    shapes = []
    for i, pair in enumerate(pairs):
        named = [(names[j], tuple(tensors[j].shape[:-1])) for j in (2 * i, 2 * i + 1)]
        if all(kind_of(x) is Point for x in pair):
            _refuse_column(named)
        shape = inputs.common_shape(named) or (1,)
        if is_listed:
            inputs.refuse_column(given[i], shape)
            shape = inputs.common_shape([*named, ("weights", tuple(given[i].shape))]) or (1,)
        shapes.append(shape)
    counts = [shape[-1] for shape in shapes]
    if not sum(counts):
        raise ValueError(f"there is nothing to fit: the pairs have the batch shapes {shapes}.")
    leading = [(f"pair {i}", shape[:-1]) for i, shape in enumerate(shapes)]
    if not is_listed:
        _check_weights_of_all(given[0], (*inputs.common_shape(leading), sum(counts)))
        leading.append(("weights", tuple(given[0].shape[:-1])))
    start, batch = inputs.read_init(init, search, leading, tensors[0])
    if not is_listed:
        given = list(given[0].double().expand(*batch, sum(counts)).split(counts, -1))

    data, kept, packings = [], [], []
    widen = any(
        isinstance(x, Value) for x in sides
    )  # plain points keep their dtype, to avoid a copy
    for i, (w, count) in enumerate(zip(given, counts)):
        both = 2 * i, 2 * i + 1
        kinds = [type(sides[j]) if isinstance(sides[j], Value) else None for j in both]
        filled = [inputs.fill_gaps(names[j], tensors[j], w, kind) for j, kind in zip(both, kinds)]
        packing = Packing.of([gaps for _, gaps in filled], batch, count)
        flat = [inputs.flatten(x, batch, count, x.shape[-1], widen=widen) for x, _ in filled]
        if count:
            source, target = (Flat.of(k or Point, packing.pack(x)) for k, x in zip(kinds, flat))
            data.append(Group(source, target, sum(ranks(source.kind, target.kind))))
        kept.append(packing.pack_weights(inputs.flatten(w, batch, count)))
        packings.append(packing)
    estimator = Pairs(tuple(data), start, search, (max(eps[::2]), max(eps[1::2])))
    return estimator, inputs.join(kept), packings, Output(batch, dtype)


def _check_pairs(pairs: Sequence[object]) -> None:
    for index, pair in enumerate(pairs or [None]):
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise TypeError(
                f"each argument must be a pair, as in fit_motor((source, target)), but argument "
                f"{index} is {describe(pair) if pairs else 'missing'}."
            )
        if Motor in map(kind_of, pair):
            raise TypeError(f"pair {index} holds a Motor, but must hold points, lines or planes.")


def _refuse_column(named: list[tuple[str, Shape]]) -> None:
    for (name, shape), (_, other) in (named, named[::-1]):
        if other and other[-1] > 1 and shape == (*other, 1):
            raise ValueError(
                f"{name} has shape {(*shape, 3)}, which would give each of its points a fit of "
                "its own. Pass its [..., 0, :]."
            )


def _check_weights_of_all(weights: Tensor, shape: Shape) -> None:
    inputs.refuse_column(weights, shape)
    if weights.shape[-1:] not in ((), (1,), shape[-1:]):
        raise ValueError(
            f"weights must have shape (..., {shape[-1]}), a weight for each correspondence, or "
            f"be a list with an entry for each pair, but is {describe(weights)}."
        )
