"""The base class of all layers, which store positions about a center and in units of a scale."""

import contextlib
import numbers
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from .. import _torch_internals
from .._arguments.convert import compute, gather, transfer
from .._arguments.messages import check_broadcast, require
from .._arguments.rigidity import check_finite
from .._arguments.types import Arg, Device, Numbers, Shape, Sizes
from ..elements import Line, Point, position
from ..formulas.motors import moment_about_origin, unit_halves
from ..formulas.vectors import concat, cross, spread

# DistributedDataParallel copies into the buffers before each forward pass. Older releases count
# that as a change, and then refuse the backward pass of an earlier call that saved them.
BROADCAST_CHANGES_BUFFERS = torch.__version__ < "2.13" and torch.distributed.is_available()


class Placed(_torch_internals.Module):
    """A layer with the buffers ``center`` ``(..., 3)`` and ``scale`` ``(...)``."""

    center: Tensor
    scale: Tensor
    _frame_names: tuple[str, ...] = "center", "scale"

    def __init__(
        self,
        center: Point | Numbers | None,
        scale: Numbers | None,
        *others: Arg,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        """``others`` are the subclass's arguments, which also determine dtype and device."""
        super().__init__()
        center, scale = 0.0 if center is None else center, 1.0 if scale is None else scale
        frame = position("center", center, fills=True), Arg("scale", scale)
        tensors, dtype = gather(*frame, *others, dtype=dtype, device=device)
        # The constructor's values, in float64 on the CPU, for reset_parameters.
        self._initial: dict[str, Tensor] = {}
        self._dtype = dtype  # of new parameters
        for arg in frame:
            initial = exact(arg).to(tensors[0].dtype)  # at least float32, as in _convert
            self._initial[arg.name] = initial.double()
            self.register_buffer(arg.name, initial.to(tensors[0].device, copy=True))
        center, scale = self._initial.values()
        if not center.is_meta:
            check_finite("center", center)
        require(
            (scale > 0) & scale.isfinite(),
            "scale{at} must be positive and finite. Use the size of the data, as for_data does.",
        )

    def _add_parameter(self, name: str, initial: Tensor, learn: bool = True) -> None:
        self._initial[name] = initial
        tensor = initial.to(self._dtype, copy=True).to(self.center.device)
        self.register_parameter(name, torch.nn.Parameter(tensor, requires_grad=learn))

    def _convert(self, convert: Callable[[], object]) -> None:
        """Keep center and scale in float32 under ``half()``, which would round 4007 to 4008."""
        frame = {name: getattr(self, name) for name in self._frame_names}
        convert()
        for name, before in frame.items():
            after = getattr(self, name)
            if after.dtype in (torch.float16, torch.bfloat16):
                setattr(self, name, transfer(before, after.device, torch.float32))

    def _frame(self) -> list[Tensor]:
        """The buffers of the frame, for a forward pass."""
        try:
            frame = [self.__getattr__(name) for name in self._frame_names]
        except AttributeError:  # a parametrization has made one of them a property
            frame = [getattr(self, name) for name in self._frame_names]
        if BROADCAST_CHANGES_BUFFERS and torch.distributed.is_initialized():
            return [x.clone() for x in frame]  # type: ignore[operator]
        return frame  # type: ignore[return-value]

    def _frame_args(self) -> list[Arg]:
        pairs = zip(self._frame_names, self._frame())
        return [Arg(name, x, () if name == "scale" else (3,), follows=True) for name, x in pairs]

    def _frame_beside(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._initial["center"].to(x.device), self._initial["scale"].to(x.device)

    def _shape_to_draw(self, shape: Sizes | None, axis: Line | None, amount: Tensor) -> Shape:
        """The batch shape of the random axes: ``shape``, broadcast with center and scale."""
        frame = tuple((self.center[..., 0] * self.scale).shape)
        if shape is None:
            return frame
        if axis is not None:
            raise ValueError(
                "shape is for axes that the layer draws. Pass axis or shape, not both."
            )
        sizes = tuple(shape) if isinstance(shape, (tuple, list)) else (shape,)
        if not all(isinstance(n, numbers.Integral) and not isinstance(n, bool) for n in sizes):
            raise TypeError(f"shape must be a whole number or a tuple of them, but is {shape!r}.")
        if any(n < 0 for n in sizes):
            raise ValueError(f"shape must have no negative size, but is {shape!r}.")
        check_broadcast([("shape", sizes), ("center and scale", frame)])
        check_broadcast([("shape", sizes), ("the angle or travel", tuple(amount.shape))])
        return tuple(torch.broadcast_shapes(tuple(map(int, sizes)), frame))

    def _in_own_frame(self, axis: Arg) -> Tensor:
        """Check a line that the constructor was given, and bring it into the layer's frame."""
        line = exact(axis)
        require(line.isfinite().all(-1), f"{axis.name}{{at}} is not finite.")
        require(
            (line[..., :3] != 0).any(-1),
            f"{axis.name}{{at}} has a direction of zero length. {Line._hint}",
        )
        return in_frame(concat(*unit_halves(line)), *self._frame_beside(line))

    def _in_world_frame(self, line: Tensor) -> Line:
        """Convert six numbers in the layer's frame to a unitized Line in the world's frame."""

        def formula(line: Tensor, center: Tensor, scale: Tensor) -> Tensor:
            v, m = unit_halves(line)
            m = moment_about_origin(v, m, center, scale)
            return concat(spread(v, m), m)

        return Line(compute(formula, Arg("axis", line, (6,)), *self._frame_args()))

    def reset_parameters(self) -> None:
        """Return to what the constructor was given. What it drew at random is drawn anew."""
        for name, initial in self._initial.items():
            if initial.is_meta and not self.center.is_meta:
                raise RuntimeError(
                    f"this {type(self).__name__} was made from meta tensors, so {name} has no "
                    "numbers to return to. Load a state_dict into it, or make its arguments "
                    'with device="cpu", outside of the meta device.'
                )
        for name, initial in self._initial.items():
            overwrite(self, name, initial)

    def _extra_entries(self) -> dict[str, Tensor]:
        """The constructor's arguments that define what the parameters mean, for the state_dict.

        They are not buffers, because ``to_empty`` and the averaging of weights would corrupt
        buffers.
        """
        return {}

    def _argument(self, name: str, stored: Tensor) -> tuple[str, object]:
        """An entry of ``_extra_entries`` as the constructor's keyword and its value."""
        return name, stored.tolist()

    def _mismatch(self, prefix: str, name: str, stored: Tensor) -> str:
        keyword, theirs = self._argument(name, stored)
        _, ours = self._argument(name, self._extra_entries()[name])
        return (
            f"{prefix}{keyword} is {theirs!r} in the state, but {ours!r} in this "
            f"{type(self).__name__}. Make it with {keyword}={theirs!r}."
        )

    def extra_repr(self) -> str:
        return f"center={brief(self.center)}, scale={brief(self.scale)}"


@torch.no_grad()
def overwrite(module: torch.nn.Module, name: str, value: Tensor) -> None:
    """Set a module's tensor in place, through the right inverse of any parametrization."""
    if not parametrize.is_parametrized(module, name):
        target = getattr(module, name)
        target.copy_(transfer(value, target.device, target.dtype))
        return
    steps = module.get_submodule(f"parametrizations.{name}")
    originals = [*steps.parameters(recurse=False), *steps.buffers(recurse=False)]
    stored: Tensor | list[Tensor] = transfer(value, originals[0].device, originals[0].dtype)
    for step in reversed(list(steps.children())):
        with contextlib.suppress(NotImplementedError):
            stored = getattr(step, "right_inverse", lambda x: x)(stored)
    for original, part in zip(originals, [stored] if isinstance(stored, Tensor) else stored):
        original.copy_(part)


def in_frame(twist: Tensor, center: Tensor, scale: Tensor) -> Tensor:
    """Lines or twists ``(..., 6)`` about ``center`` in units of ``scale``, from the origin."""
    v, m = twist.chunk(2, -1)
    m = (m - cross(center, v)) / scale[..., None]
    return concat(spread(v, m), m)


def exact(arg: Arg) -> Tensor:
    """A float64 copy of a constructor's argument, on the CPU. A meta tensor stays on its device."""
    device = "meta" if isinstance(arg.value, Tensor) and arg.value.is_meta else "cpu"
    (tensor,), _ = gather(arg, dtype=torch.float64, device=device)
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def brief(x: Tensor) -> str:
    if x.is_meta or x.dim() > 1 or x.numel() > 3:
        return f"<shape {tuple(x.shape)}>"
    text = ", ".join(f"{number:.4g}" for number in x.reshape(-1).tolist())
    return f"({text})" if x.dim() else text
