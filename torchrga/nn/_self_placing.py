"""The base class of the layers that take their center and scale from their first input.

ActNorm (Kingma and Dhariwal 2018) is initialised in the same way. The tensors change in place, so
an optimiser that holds them stays valid.
"""

import threading
import weakref
from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

import torch
from torch import Tensor
from torch.compiler import is_compiling

from .. import _torch_internals
from .._arguments.convert import gather, transfer
from .._arguments.types import Arg, Device, Numbers
from ..elements import Line, Movable, Plane, Point, position
from ..kernel.compiled import NAMESPACE
from ..motor import Motor
from ._frame import default_frame
from ._placed import BROADCAST_CHANGES_BUFFERS, Placed, exact

Inputs: TypeAlias = tuple[Tensor, Tensor, Tensor, Tensor]  # two parameters, center and scale
Changes: TypeAlias = dict[str, Tensor]  # new values of parameters, in float64 on the CPU

_NEW: "weakref.WeakSet[SelfPlacing]" = weakref.WeakSet()
# Each key is a hook in the graph of a property such as ``axis``, and lives as long as that graph.
_WATCHED: "weakref.WeakKeyDictionary[Callable[..., None], SelfPlacing]" = (
    weakref.WeakKeyDictionary()
)
_LOCK = threading.Lock()


class SelfPlacing(Placed):
    """A layer with two parameters, of which the first holds a position."""

    _names: tuple[str, str]  # of the parameters
    # The first call that records gradients is still to come. This outlasts _may_change, because all
    # ranks of DistributedDataParallel must meet in that call, also if only one has loaded a state.
    _is_new = False
    _may_change = False  # that call may change the frame, and what the layer drew
    _finds_frame = False
    _random = False  # the layer drew its first parameter
    _own: Sequence[Tensor] = ()  # the tensors in whose place functional_call would put others

    def __init__(
        self,
        center: Point | Numbers | None,
        scale: Numbers | None,
        *others: Arg,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(center, scale, *others, device=device, dtype=dtype)
        self._finds_frame = center is None and scale is None

    def _in_new_frame(self, center: Tensor, scale: Tensor) -> Changes | None:
        """The parameters that keep the motion when the frame changes from 0 and 1 to this one.

        None if the frame must stay.
        """
        raise NotImplementedError

    def _start_for_angles(self) -> Changes:
        """A better start than the drawn one, for a layer that is called with known angles."""
        return {}

    def _holds_its_draw(self) -> bool:
        now = getattr(self, self._names[0]).detach()
        drawn = transfer(self._initial[self._names[0]].to(self._dtype), now.device, now.dtype)
        return self._random and torch.equal(now, drawn)

    def _value(self, name: str) -> Tensor:
        return exact(Arg(name, getattr(self, name), None))

    def _inputs(self, x: Movable | None = None, by_angle: bool = False) -> Inputs:
        """The tensors for a call on ``x``. Without ``x``, a first use keeps the frame as it is."""
        # Calling __getattr__ directly is three times as fast, since getattr first tries and fails
        # to find an ordinary attribute.
        find, (first, second) = self.__getattr__, self._names
        try:
            inputs = find(first), find(second), find("center"), find("scale")
        except AttributeError:  # a parametrization has made one of them a property
            inputs = getattr(self, first), getattr(self, second), self.center, self.scale
        if self._is_new and _records_gradients(inputs):  # type: ignore[arg-type]
            inputs = self._first_use(inputs, x, by_angle)  # type: ignore[arg-type, assignment]
        if BROADCAST_CHANGES_BUFFERS and torch.distributed.is_initialized():
            inputs = *inputs[:2], inputs[2].clone(), inputs[3].clone()  # type: ignore[operator]
        return inputs  # type: ignore[return-value]

    def _first_use(
        self, inputs: Sequence[Tensor], x: Movable | None, by_angle: bool = False
    ) -> Sequence[Tensor]:
        """Settle the frame, on every route that allows it. The result stands for ``inputs``."""
        if torch.jit.is_tracing() or _torch_internals.is_exporting() or self.center.is_meta:
            return inputs
        if isinstance(x, Motor):  # the call raises an error
            return inputs
        kind, elements = _elements(x)
        if not is_compiling():
            if _torch_internals.is_transformed() or _is_captured(self.center):
                self._may_change = False
            elif self._may_change or not _is_distributed() or _replicas_of(self):
                self._settle(self._tensors(), kind, elements, by_angle)
            return inputs
        is_needed = self._may_change or (elements is not None and _is_distributed())
        if not is_needed or _torch_internals.is_functional() or type(self.center) is not Tensor:
            return inputs
        # The operator changes the layer. Adding its result orders each later read after it.
        tensors = [tensor.detach() for tensor in self._tensors()]
        zero = _operator(self.center, tensors, kind, elements, by_angle)
        return [tensor + zero for tensor in inputs]

    def _settle(
        self, tensors: Sequence[Tensor], kind: str, elements: Tensor | None, by_angle: bool
    ) -> None:
        """``tensors`` are those that the call uses. Processes take the result of their first."""
        with _LOCK, torch.no_grad():
            wrapper = _replicas_of(self)
            # With find_unused_parameters, some ranks may never reach this layer.
            is_shared = wrapper is not None and not wrapper.find_unused_parameters
            if elements is not None:
                if self._may_change and (is_shared or not _is_distributed()):
                    self._adapt(tensors, kind, elements, by_angle)
                if wrapper is not None and is_shared and self._is_new:
                    for tensor in self._tensors():
                        group = wrapper.process_group
                        torch.distributed.broadcast(tensor.data, group=group, group_src=0)
            self._may_change, self._own = False, ()
            if wrapper is not None or not _is_distributed():
                self._is_new = False

    def _adapt(
        self, tensors: Sequence[Tensor], kind: str, elements: Tensor, by_angle: bool
    ) -> None:
        if not _addresses(self._own) <= _addresses(tensors) or self in _WATCHED.values():
            return
        is_default = self._finds_frame and not self.center.any() and bool((self.scale == 1).all())
        frame = default_frame(kind, elements) if is_default else None
        changes = self._start_for_angles() if by_angle else {}
        if frame is not None:
            # The parameters are converted to the frame as the buffers will hold it.
            center, scale = (
                torch.as_tensor(x, dtype=self.center.dtype, device="cpu") for x in frame
            )
            converted = self._in_new_frame(center.double(), scale.double())
            if converted is not None:
                changes |= converted | {"center": center, "scale": scale}
        plain = dict([*self.named_parameters(recurse=False), *self.named_buffers(recurse=False)])
        if changes.keys() <= plain.keys():  # a parametrization cannot hold every value
            for name, value in changes.items():
                plain[name].data.copy_(transfer(value, plain[name].device, plain[name].dtype))

    def _watched(self, result: Tensor) -> Tensor:
        """A property's result. The frame stays if a gradient can pass or has passed through it."""
        if not self._may_change or not result.requires_grad:
            return result
        if is_compiling() or _torch_internals.is_transformed():
            return self._first_use([result], None)[0]

        def keep_frame(*_: object) -> None:
            self._may_change = False

        if result.grad_fn is not None:
            result.grad_fn.register_prehook(keep_frame)
            _WATCHED[keep_frame] = self
        return result

    def _tensors(self) -> list[Tensor]:
        return [*self.parameters(), *self.buffers()]

    def _await_first_call(self, is_wanted: bool) -> None:
        self._is_new = self._may_change = is_wanted
        if is_wanted:
            self._own = self._tensors()
            _NEW.add(self)

    def reset_parameters(self) -> None:
        """Return to what the constructor was given, and find the frame anew if it was not."""
        super().reset_parameters()
        self._await_first_call(self._finds_frame)

    def register_parameter(self, name: str, param: torch.nn.Parameter | None) -> None:
        """As for any module. Layers that share a parameter keep their frames."""
        super().register_parameter(name, param)
        if self._may_change:
            self._own = self._tensors()
            self._may_change = name != self._names[0]
            for other in list(_NEW):
                if other is not self and any(x is param for x in other._own):
                    self._may_change = other._may_change = False

    def _convert(self, convert: Callable[[], object]) -> None:
        super()._convert(convert)
        if self._may_change:
            self._own = self._tensors()

    def _loaded(self) -> None:
        self._may_change, self._own = False, ()

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        if self._is_new:
            _NEW.add(self)


def _records_gradients(inputs: Sequence[Tensor]) -> bool:
    """Also true in a reentrant checkpoint, whose second run must see the frame of its first."""
    is_on = torch.is_grad_enabled() or (not is_compiling() and _torch_internals.in_function())
    return is_on and (inputs[0].requires_grad or inputs[1].requires_grad)


def _elements(x: Movable | None) -> tuple[str, Tensor | None]:
    """The kind of ``x`` and its numbers, if a frame can be taken from them."""
    if isinstance(x, (Line, Plane)):
        kind, numbers = "lines" if isinstance(x, Line) else "planes", x.tensor
    elif x is None:
        return "", None
    else:
        kind, numbers = "points", gather(position("points", x))[0][0]
    is_plain = type(numbers) in (Tensor, torch.nn.Parameter) and not numbers.is_meta
    return kind, numbers.detach() if is_plain else None


def _addresses(tensors: Sequence[Tensor]) -> set[int]:
    return {x.data_ptr() for x in tensors}


def _is_captured(x: Tensor) -> bool:
    return x.is_cuda and torch.cuda.is_current_stream_capturing()


def _is_distributed() -> bool:
    distributed = torch.distributed
    return distributed.is_available() and distributed.is_initialized()


def _replicas_of(layer: SelfPlacing) -> torch.nn.parallel.DistributedDataParallel | None:
    """The DistributedDataParallel whose forward pass is running, if the layer is part of it."""
    wrapper = _torch_internals.running_data_parallel()
    return wrapper if wrapper is not None and layer in wrapper.modules() else None


def _settle_at_run_time(
    center: Tensor, tensors: list[Tensor], kind: str, elements: Tensor | None, by_angle: bool
) -> Tensor:
    """Settle the layer that owns ``center``, and return zero.

    Under ``torch.compile`` this operator takes the place of a branch on values, and of changes to
    the layer, which a checkpoint forbids. The next call is compiled anew, without the operator.
    """
    for layer in list(_NEW):
        if layer._is_new and layer.center.data_ptr() == center.data_ptr():
            layer._settle(tensors, kind, elements, by_angle)
    return center.new_zeros((), dtype=torch.bool)


_library = torch.library.Library(NAMESPACE, "FRAGMENT")
_library.define(
    "settle(Tensor center, Tensor[] tensors, str kind, Tensor? elements, bool by_angle) -> Tensor",
    tags=(torch.Tag.pt2_compliant_tag, torch.Tag.cudagraph_unsafe),
)
_library.impl("settle", _settle_at_run_time, "CompositeExplicitAutograd")
torch.library.register_fake(
    f"{NAMESPACE}::settle", lambda center, *_: center.new_empty((), dtype=torch.bool), lib=_library
)
_operator = cast(Callable[..., Tensor], getattr(torch.ops, NAMESPACE).settle)
