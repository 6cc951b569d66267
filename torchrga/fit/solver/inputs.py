"""Reads and checks the data of a fit, and restores their shape in the result."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypedDict, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._arguments.convert import gather
from ..._arguments.messages import check_broadcast, describe, require
from ..._arguments.rigidity import check_finite, check_quaternion
from ..._arguments.types import Arg, Shape
from ..._values.base import Value, unwrap
from ...elements import Line, Plane, Point
from ...formulas.motors import unitize
from ...motor import Motor
from ..causes import Cause, Causes, as_mask
from ..results import Result
from .batches import is_differentiated, take

ItsResult = TypeVar("ItsResult", bound=Result)

_WEIGHT: dict[type, slice] = {Point: slice(3, 4), Line: slice(3), Plane: slice(3), Motor: slice(4)}
_NOT_CONVERGED = list(Cause).index(Cause.NOT_CONVERGED)
_LARGEST_THRESHOLD = 1e100  # sums of its square stay finite, and it excludes nothing


class Flags(TypedDict):
    """The fields that every result derives from its causes."""

    determined: Tensor
    converged: Tensor
    _causes: Tensor


class Output(NamedTuple):
    """Restores the user's batch shape and dtype."""

    batch: Shape
    dtype: torch.dtype

    def __call__(self, x: Tensor) -> Tensor:
        x = x.reshape(self.batch + x.shape[1:])
        return x.to(self.dtype) if x.is_floating_point() else x

    def verdict(self, causes: Causes) -> Flags:
        mask = self(as_mask(causes))
        converged = ~mask[..., _NOT_CONVERGED]
        return Flags(determined=~mask.any(-1), converged=converged, _causes=mask)


def quickly(fit: Callable[[], ItsResult], data: object) -> ItsResult:
    """Run a fit, in inference mode if ``data`` need no gradient. That saves a fifth of its time.

    The result is copied into ordinary tensors, which the user may change or use in a graph.
    """
    if is_differentiated(data) or torch.compiler.is_compiling():
        return fit()
    with torch.inference_mode():
        result = fit()

    def copy(x: object) -> object:
        if isinstance(x, dict):
            return {key: copy(value) for key, value in x.items()}
        if isinstance(x, Value):
            return type(x)(x.tensor.clone())
        return x.clone() if isinstance(x, Tensor) else x

    vars(result).update({name: copy(x) for name, x in vars(result).items()})
    return result


class Read(NamedTuple):
    tensors: list[Tensor]  # of the data, and then of the other arguments
    dtype: torch.dtype  # of the result
    eps: list[float]  # the relative rounding of each of the data


def argument(name: str, x: object) -> Arg:
    return unwrap(name, x, type(x)) if isinstance(x, Value) else Arg(name, x, (3,))


def read(data: Sequence[Arg], *others: Arg) -> Read:
    """As ``gather``, but integers and lists are exact, and so are read as float64."""
    args = *data, *others
    own = [_float_dtype(arg.value) for arg in args]
    tensors, dtype = gather(*args, broadcast=False)
    is_exact = [
        found is None and not isinstance(arg.value, numbers.Real) for arg, found in zip(args, own)
    ]
    if any(is_exact) and dtype != torch.float64:
        tensors, _ = gather(*args, dtype=torch.float64, broadcast=False)
    if not any(own[: len(data)]):
        dtype = torch.float64
    return Read(tensors, dtype, [torch.finfo(x or torch.float64).eps for x in own[: len(data)]])


def _float_dtype(value: object) -> torch.dtype | None:
    if isinstance(value, Tensor):
        return value.dtype if value.is_floating_point() else None
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return {2: torch.float16, 4: torch.float32}.get(value.dtype.itemsize, torch.float64)
    if isinstance(value, (list, tuple)) and value:
        return _float_dtype(value[0])
    return None


def common_shape(shapes: Sequence[tuple[str, Shape]]) -> Shape:
    check_broadcast(shapes)
    return np.broadcast_shapes(*(shape for _, shape in shapes))


def flatten(x: Tensor, batch: Sequence[int], *rest: int, widen: bool = True) -> Tensor:
    """``x`` in float64, broadcast to ``(*batch, *rest)``, with one batch dimension."""
    return (x.double() if widen else x).expand(*batch, *rest).reshape(math.prod(batch), *rest)


def join(parts: Sequence[Tensor]) -> Tensor:
    """Groups ``(B, N, ...)`` end to end. A single one is not copied."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), 1)


def check_weights(weights: Tensor) -> None:
    if weights.numel():
        least, most = weights.detach().aminmax()
        if not 0 <= least.item() <= most.item() < math.inf:
            require(weights.isfinite(), "weights{at} is not finite. To leave data out, use 0.")
            require(weights >= 0, "weights{at} is negative.")


def refuse_column(weights: Tensor, shape: Shape) -> None:
    """Weights ``(N, 1)`` for data of batch shape ``(..., N)`` would make N fits out of one."""
    is_column = shape[-1] > 1 and weights.shape[-2:] == (shape[-1], 1)
    if is_column and (weights.dim() > len(shape) or shape[-2] != shape[-1]):
        raise ValueError(
            f"weights must have shape (..., {shape[-1]}), but is {describe(weights)}, which would "
            "give each weight a fit of its own. Pass weights[..., 0]."
        )


def check_threshold(threshold: float | None) -> float | None:
    if threshold is None:
        return None
    is_single = isinstance(threshold, (Tensor, np.ndarray)) and not threshold.ndim
    if isinstance(threshold, bool) or not (is_single or isinstance(threshold, numbers.Real)):
        raise TypeError(f"threshold must be one number, but is {describe(threshold)}.")
    if not 0 < threshold < math.inf:
        raise ValueError(f"threshold must be positive and finite, but is {threshold}.")
    return min(float(threshold), _LARGEST_THRESHOLD)


def fill_gaps(
    name: str, x: Tensor, weights: Tensor, kind: type | None = None
) -> tuple[Tensor, Tensor | None]:
    """``x`` with harmless numbers in place of its gaps, and the mask of those if there are any."""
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


class Packing(NamedTuple):
    """The indices ``(B, n)`` of the data that are not gaps, so that gaps cost no time."""

    indices: Tensor | None  # None where there are no gaps
    is_seen: Tensor | None
    total: int

    @classmethod
    def of(cls, gaps: Sequence[Tensor | None], batch: Shape, count: int) -> "Packing":
        masks = [flatten(gap, batch, count, widen=False) for gap in gaps if gap is not None]
        if not masks or not masks[0].numel():
            return cls(None, None, count)
        is_gap = torch.stack(masks).any(0)
        most = max(1, count - int(is_gap.sum(-1).min()))
        index = is_gap.byte().argsort(dim=-1, stable=True)[:, :most]
        return cls(index, ~is_gap.gather(1, index), count)

    def pack(self, x: Tensor) -> Tensor:
        return x if self.indices is None else take(x, self.indices)

    def pack_weights(self, weights: Tensor) -> Tensor:
        return weights if self.is_seen is None else self.pack(weights) * self.is_seen


def unpack(mask: Tensor, packings: Sequence[Packing]) -> Tensor:
    """Convert a mask over packed groups, end to end, into one over the user's data."""
    counts = [x.total if x.indices is None else x.indices.shape[1] for x in packings]
    parts = []
    for part, (index, _, count) in zip(mask.split(counts, -1), packings):
        parts.append(
            part if index is None else part.new_zeros(len(part), count).scatter(1, index, part)
        )
    return join(parts)


def read_init(
    init: Motor | None, search: bool, shapes: list[tuple[str, Shape]], beside: Tensor
) -> tuple[Tensor | None, Shape]:
    """The guess as unitized motors ``(B, 8)``, and the batch shape that it and the data have."""
    if init is None:
        if not search:
            raise ValueError("search=False refines a guess, but init is None. Pass init=motor.")
        return None, common_shape(shapes)
    (_, motor), _ = gather(Arg("the data", beside[..., :0], None), unwrap("init", init, Motor))
    batch = common_shape([*shapes, ("init", tuple(init.shape))])
    check_finite("init", motor)
    check_quaternion("init", motor)
    return unitize(flatten(motor.detach(), batch, 8)), batch
