"""Reads and checks the data of every fit, and restores their shape and dtype in the result."""

import math
import numbers
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arguments.convert import gather
from .._arguments.messages import check_broadcast, describe, require
from .._arguments.rigidity import check_finite, check_quaternion
from .._arguments.types import Arg, Numbers, Shape
from .._values.base import Value, unwrap
from ..elements import Line, Plane, Point
from ..formulas.motors import unitize
from ..geometry import kind_of
from ..motor import Motor
from . import tensors
from .results import Cause, Causes

_WEIGHT: dict[type, slice] = {Point: slice(3, 4), Line: slice(3), Plane: slice(3), Motor: slice(4)}
_LARGEST_THRESHOLD = 1e100  # sums of its square stay finite, and it excludes nothing
_POSITIONS = {cause: position for position, cause in enumerate(Cause)}


class Output(NamedTuple):
    """Gives results the user's batch shape and dtype, and restores the gaps that were removed."""

    batch: Shape
    dtype: torch.dtype
    total: int = 0  # the number of the user's correspondences
    indices: Tensor | None = None  # where the user gave each fitted one, or None without gaps

    def __call__(self, x: Tensor) -> Tensor:
        return self.cast(x.reshape(self.batch + x.shape[1:]))

    def cast(self, x: Tensor) -> Tensor:
        """A copy in the result's dtype. An inference tensor could not be used in a graph."""
        return x.to(self.dtype if x.is_floating_point() else x.dtype, copy=True)

    def with_gaps(self, mask: Tensor) -> Tensor:
        """Convert a mask over the fitted correspondences into one over the user's."""
        if self.indices is not None:
            mask = mask.new_zeros(len(mask), self.total).scatter(1, self.indices, mask)
        return self(mask)

    def flags(self, causes: Causes) -> dict[str, Tensor]:
        """The fields that every result derives from its causes."""
        first = next(iter(causes.values()))
        mask = first.new_zeros(first.numel(), len(Cause))
        for cause, applies in causes.items():
            mask[:, _POSITIONS[cause]] = applies
        mask = mask.view(*self.batch, len(Cause))
        converged = ~mask[..., _POSITIONS[Cause.NOT_CONVERGED]]
        return {"determined": ~mask.any(-1), "converged": converged, "_causes": mask}


class Side(NamedTuple):
    """The sources or the targets of a group of correspondences."""

    name: str
    tensor: Tensor  # (..., N, C)
    kind: type | None = None  # the class of the value that was given, or None for plain numbers


def fastest_mode(data: object) -> AbstractContextManager[object]:
    """Inference mode if ``data`` need no gradient. It saves a fifth of a fit's time."""
    if tensors.is_differentiated(data) or torch.compiler.is_compiling():
        return nullcontext()
    return torch.inference_mode()


def argument(name: str, x: object) -> Arg:
    return unwrap(name, x, type(x)) if isinstance(x, Value) else Arg(name, x, (3,))


def read_numbers(
    data: Sequence[Arg], *others: Arg
) -> tuple[list[Tensor], torch.dtype, list[float]]:
    """The tensors of all arguments, the result's dtype, and the relative rounding of the ``data``.

    Integers and lists are exact, and so are read as float64.
    """
    args = *data, *others
    own = [_float_dtype(arg.value) for arg in args]
    found, dtype = gather(*args, broadcast=False)
    is_exact = [x is None and not isinstance(arg.value, numbers.Real) for arg, x in zip(args, own)]
    if any(is_exact) and dtype != torch.float64:
        found, _ = gather(*args, dtype=torch.float64, broadcast=False)
    if not any(own[: len(data)]):
        dtype = torch.float64
    return found, dtype, [torch.finfo(x or torch.float64).eps for x in own[: len(data)]]


def read_pairs(
    groups: dict[str, tuple[Side, Side]],
    weights: Tensor | list[Tensor],
    init: Motor | None,
    dtype: torch.dtype,
    **others: Shape,
) -> tuple[list[tuple[Tensor, Tensor]], Tensor, Tensor | None, Output]:
    """Broadcast named groups of correspondences with the batch shapes of ``others``.

    ``weights`` are for all groups end to end, or a list with an entry for each group. Gaps are
    removed, so that they cost no time. Returns each group's sources and targets ``(B, n, C)``, the
    weights of all groups, ``init`` as unitized motors ``(B, 8)``, and the Output.
    """
    for w in weights if isinstance(weights, list) else [weights]:
        _check_weights(w)
    shapes = []
    for i, sides in enumerate(groups.values()):
        named = {side.name: side.tensor.shape[:-1] for side in sides}
        if isinstance(weights, list):
            _refuse_column(weights[i], _common_shape(named) or (1,))
            named["weights"] = weights[i].shape
        shapes.append(_common_shape(named) or (1,))
    counts = [shape[-1] for shape in shapes]
    if not (total := sum(counts)):
        raise ValueError(f"there is nothing to fit: the pairs have the batch shapes {shapes}.")
    leading = {name: shape[:-1] for name, shape in zip(groups, shapes)} | others
    if not isinstance(weights, list):
        _refuse_column(weights, (*_common_shape(leading), total))
        if weights.shape[-1:] not in ((), (1,), (total,)):
            raise ValueError(
                f"weights must have shape (..., {total}), a weight for each correspondence, but is "
                f"{describe(weights)}."
            )
        leading["weights"] = weights.shape[:-1]
    guess, batch = _read_init(init, leading, sides[0].tensor)
    if not isinstance(weights, list):
        weights = list(weights.double().expand(*batch, total).split(counts, -1))

    pairs, kept, indices, has_gaps = [], [], [], False
    positions = torch.arange(total, device=weights[0].device).expand(math.prod(batch), -1)
    for sides, w, count, index in zip(groups.values(), weights, counts, positions.split(counts, 1)):
        (source, gaps), (target, more_gaps) = (_fill_gaps(side, w) for side in sides)
        source, target = (flatten(x, batch, count, x.shape[-1]) for x in (source, target))
        w = flatten(w.double(), batch, count)
        masks = [x for x in (gaps, more_gaps) if x is not None]
        if masks and w.numel():
            has_gaps = True
            is_gap = flatten(masks[0] | masks[-1], batch, count)
            most = max(1, count - int(is_gap.sum(-1).min()))
            order = is_gap.byte().argsort(dim=-1, stable=True)[:, :most]
            data = source, target, w * ~is_gap, index
            source, target, w, index = tensors.take_each(data, order)
        pairs.append((source, target))
        kept.append(w)
        indices.append(index)
    output = Output(batch, dtype, total, torch.cat(indices, 1) if has_gaps else None)
    return pairs, tensors.concatenate(kept, 1), guess, output


def read_tracks(
    tracks: object, weights: Numbers | None, angle: Numbers | None = None
) -> tuple[Tensor, Tensor, Tensor, Tensor | None, float, Output]:
    """T frames of N markers, or of one pose, with one batch dimension.

    Returns the components ``(B, T, N, C)`` in their own dtype, their weights and the mask of those
    that are no gaps ``(B, T, N)``, the known angles ``(B, T)``, their rounding, and the Output.
    """
    kind = kind_of(tracks)
    others = (
        Arg("angle", 0.0 if angle is None else angle),
        Arg("weights", 1.0 if weights is None else weights),
    )
    (x, known, w), dtype, (eps,) = read_numbers([argument("tracks", tracks)], *others)
    dims = 1 if kind is Motor else 2
    if x.dim() <= dims or 0 in x.shape[-1 - dims :]:
        raise ValueError(
            f"tracks must have batch shape (..., {'T' if kind is Motor else 'T, N'}) with at least "
            f"one frame and marker, but has {tuple(x.shape[:-1])}. For one marker, pass "
            "tracks[:, None]."
        )
    frames = x.shape[-1 - dims]
    if angle is not None and known.shape[-1:] != (frames,):
        raise ValueError(f"angle must have shape (..., {frames}), but is {describe(known)}.")
    require(~known.isinf(), "angle{at} is infinite. Mark gaps with NaN.")
    _check_weights(w)
    if kind is Motor or w.dim() > 2:
        _refuse_column(w, tuple(x.shape[:-1]))
    shape = _common_shape({"tracks": x.shape[:-1], "weights": w.shape})
    if shape[-dims:] != x.shape[-1 - dims : -1]:
        raise ValueError(
            f"weights of shape {tuple(w.shape)} does not fit tracks of batch shape "
            f"{tuple(x.shape[:-1])}. For a weight for each frame, pass weights[:, None]."
        )
    batch = _common_shape({"tracks": shape[:-dims], "angle": known.shape[:-1]})
    x, gaps = _fill_gaps(Side("tracks", x, kind if isinstance(tracks, Value) else None), w)
    gaps = torch.zeros_like(x[..., 0], dtype=torch.bool) if gaps is None else gaps
    if kind is Motor:
        x, w, gaps = x[..., None, :], w[..., None], gaps[..., None]

    known, size = flatten(known.double(), batch, frames), x.shape[-3:]
    is_seen = ~flatten(gaps, batch, *size[:2]) & ~known.isnan()[..., None]
    x, w = flatten(x, batch, *size), flatten(w.double(), batch, *size[:2])
    return x, w, is_seen, None if angle is None else known.nan_to_num(), eps, Output(batch, dtype)


def flatten(x: Tensor, batch: Sequence[int], *rest: int) -> Tensor:
    """``x`` broadcast to ``(*batch, *rest)``, with one batch dimension."""
    return x.expand(*batch, *rest).reshape(math.prod(batch), *rest)


def check_threshold(threshold: float | None) -> float | None:
    if threshold is None:
        return None
    is_single = isinstance(threshold, (Tensor, np.ndarray)) and not threshold.ndim
    if isinstance(threshold, bool) or not (is_single or isinstance(threshold, numbers.Real)):
        raise TypeError(f"threshold must be one number, but is {describe(threshold)}.")
    if not 0 < threshold < math.inf:
        raise ValueError(f"threshold must be positive and finite, but is {threshold}.")
    return min(float(threshold), _LARGEST_THRESHOLD)


def _float_dtype(value: object) -> torch.dtype | None:
    if isinstance(value, Tensor):
        return value.dtype if value.is_floating_point() else None
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return {2: torch.float16, 4: torch.float32}.get(value.dtype.itemsize, torch.float64)
    if isinstance(value, (list, tuple)) and value:
        return _float_dtype(value[0])
    return None


def _common_shape(shapes: Mapping[str, Shape]) -> Shape:
    if len(different := {tuple(shape) for shape in shapes.values() if shape}) == 1:
        return different.pop()
    check_broadcast([(name, tuple(shape)) for name, shape in shapes.items()])
    return np.broadcast_shapes(*shapes.values())


def _check_weights(weights: Tensor) -> None:
    if weights.numel():
        least, most = weights.detach().aminmax()
        if not 0 <= least.item() <= most.item() < math.inf:
            require(weights.isfinite(), "weights{at} is not finite. To leave data out, use 0.")
            require(weights >= 0, "weights{at} is negative.")


def _refuse_column(weights: Tensor, shape: Shape) -> None:
    """Weights ``(N, 1)`` for data of batch shape ``(..., N)`` would make N fits out of one."""
    is_column = shape[-1] > 1 and weights.shape[-2:] == (shape[-1], 1)
    if is_column and (weights.dim() > len(shape) or shape[-2] != shape[-1]):
        raise ValueError(
            f"weights must have shape (..., {shape[-1]}), but is {describe(weights)}, which would "
            "give each weight a fit of its own. Pass weights[..., 0]."
        )


def _fill_gaps(side: Side, weights: Tensor) -> tuple[Tensor, Tensor | None]:
    """The tensor with harmless numbers in its gaps, and the mask of the gaps if there are any."""
    name, x, kind = side
    if kind is None and math.isfinite(x.detach().sum()):  # one pass finds NaN and infinity
        return x, None
    require(~x.isinf().any(-1), f"{name}{{at}} is infinite. Mark gaps with NaN.")
    is_gap = x.isnan().any(-1)
    if kind is not None:
        is_void = (x[..., _WEIGHT[kind]] == 0).all(-1)
        require(
            ~is_void | is_gap | (weights == 0),
            f"{name}{{at}} is a {kind.__name__} of zero weight, which has no position. "
            "Mark gaps with NaN.",
        )
        is_gap = is_gap | is_void
    return torch.where(is_gap[..., None], 1.0, x), is_gap


def _read_init(
    init: Motor | None, shapes: dict[str, Shape], beside: Tensor
) -> tuple[Tensor | None, Shape]:
    """The guess as unitized motors ``(B, 8)``, and the batch shape that it and the data have."""
    if init is None:
        return None, _common_shape(shapes)
    (_, motor), _ = gather(Arg("the data", beside[..., :0], None), unwrap("init", init, Motor))
    batch = _common_shape(shapes | {"init": init.shape})
    check_finite("init", motor)
    check_quaternion("init", motor)
    return unitize(flatten(motor.detach().double(), batch, 8)), batch
