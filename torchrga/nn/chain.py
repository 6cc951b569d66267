"""A chain or tree of joints with learnable axes."""

import operator
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._inputs import Arg, Device, Numbers, check_broadcast, describe, gather
from .._value import unwrap
from ..elements import Line, Point
from ..formulas import motors
from ..formulas.vectors import unit
from ..kernel import dispatch, operations
from ..motor import Motor
from ._placed import Placed


class Chain(Placed):
    """Forward kinematics as a product of motors, with axis lines that can be calibrated.

    Args:
        axes: Lines ``(..., J)``: every joint's axis at q = 0, all in the base frame.
        parents: for each joint the one that carries it, or −1 for the base. By default a chain.
        prismatic: J booleans, True for a joint that slides along its axis by q.
        center, scale: where the mechanism lies, ``(..., 3)``, and its size.
        learn_axes: False freezes the axes.

    The parameter is ``lines``, the axes about ``center`` in units of ``scale``. The
    ``state_dict`` records ``parents`` and ``prismatic`` too, and loading it checks them.
    """

    lines: torch.nn.Parameter

    def __init__(
        self,
        axes: Line,
        *,
        parents: Iterable[int] | None = None,
        prismatic: Iterable[bool] | None = None,
        center: Point | Numbers = 0.0,
        scale: Numbers = 1.0,
        learn_axes: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        arg = unwrap("axes", axes, Line)
        if not axes.shape or not axes.shape[-1]:
            raise ValueError(
                f"axes must have batch shape (..., J) with a joint or more, but has "
                f"{tuple(axes.shape)}. For one joint, pass axis[None]."
            )
        super().__init__(center, scale, arg, device=device, dtype=dtype)
        count = axes.shape[-1]
        chain = range(-1, count - 1)
        self._parents = _per_joint("parents", chain if parents is None else parents, count)
        self._links = _parents_first(self._parents)
        self._slides = _per_joint(
            "prismatic", [0] * count if prismatic is None else prismatic, count
        )
        if not set(self._slides) <= {0, 1}:
            raise ValueError(f"prismatic must be True or False for each joint: got {self._slides}.")
        self._add_parameter("lines", self._localise(arg), learn_axes)

    @property
    def axes(self) -> Line:
        """The axes ``(..., J)`` at q = 0, unitized and attached to the graph."""
        return self._publish(self.lines)

    def forward(self, q: Numbers) -> Motor:
        """Each link's motion ``(..., J)`` away from its pose at q = 0, for ``q`` ``(..., J)``."""
        args = Arg("axes", self.lines, (6,)), Arg("q", q), *self._frame_args()
        (lines, q, center, scale), dtype = gather(*args, broadcast=False)
        if not torch.jit.is_tracing():
            if q.shape[-1:] != (len(self._parents),):
                raise ValueError(
                    f"q must have shape (..., {len(self._parents)}), a value for each joint, "
                    f"but is {describe(q)}: its length is wrong."
                )
            check_broadcast([("axes", tuple(lines.shape[:-1])), ("q", tuple(q.shape))])
        turns = dispatch.run(operations.PLACED_ROTATION.motor, lines, q, center, scale)
        if any(self._slides):
            shifts = motors.translation(q[..., None] * unit(lines[..., :3]))
            both = zip(self._slides, turns.unbind(-2), shifts.unbind(-2))
            turns = torch.stack([shift if slides else turn for slides, turn, shift in both], -2)
        return Motor(dispatch.accumulate(tuple(self._parents), self._links, turns).to(dtype))

    def _structure(self) -> dict[str, Tensor]:
        return {
            "parents": torch.tensor(self._parents, device="cpu"),
            "prismatic": torch.tensor(self._slides, dtype=torch.bool, device="cpu"),
        }

    def extra_repr(self) -> str:
        joints = "".join("P" if slides else "R" for slides in self._slides)
        return (
            f"joints={joints!r}, parents={self._parents}, {super().extra_repr()}, "
            f"learn_axes={self.lines.requires_grad}"
        )


def _per_joint(name: str, values: Any, count: int) -> list[int]:
    try:
        items = values.tolist() if hasattr(values, "tolist") else values
        numbers = [operator.index(item.item() if hasattr(item, "item") else item) for item in items]
    except TypeError:
        raise TypeError(f"{name} must be a list of whole numbers or booleans: {values}.") from None
    if len(numbers) != count:
        raise ValueError(f"{name} has length {len(numbers)}, but there are {count} joints.")
    return numbers


def _parents_first(parents: list[int]) -> tuple[tuple[int, int], ...]:
    for joint, parent in enumerate(parents):
        if not -1 <= parent < len(parents):
            raise ValueError(
                f"parents is no tree: parents[{joint}] is {parent}, but must be a joint "
                f"from 0 to {len(parents) - 1}, or -1 for the base."
            )
    order = [-1]
    for reached in order:
        order.extend(joint for joint, parent in enumerate(parents) if parent == reached)
    if lost := sorted(set(range(len(parents))) - set(order)):
        raise ValueError(
            f"parents is no tree: the joints {lost} lead into a cycle, and not to the base (-1)."
        )
    return tuple((joint, parents[joint]) for joint in order[1:] if parents[joint] >= 0)
