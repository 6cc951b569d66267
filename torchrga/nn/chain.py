"""A chain or tree of joints with learnable axes."""

import operator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._arguments.constants import constant
from .._arguments.convert import cast, gather
from .._arguments.messages import check_broadcast, describe
from .._arguments.tree import PerJoint, check_tree, per_joint
from .._arguments.types import Arg, Device, Numbers
from .._values.base import unwrap
from ..elements import Line, Point, position
from ..kernel import composites, dispatch, operations
from ..motor import Motor
from ._frame import default_frame
from ._placed import Placed, exact


class Chain(Placed):
    """Forward kinematics as a product of motors, with axis lines that can be calibrated.

    Args:
        axes: Lines ``(..., J)``: every joint's axis at q = 0, all in the base frame. They are
            copied, which cuts their gradient. For axes that a network predicts, use
            ``Motor.accumulate(Motor.rotation(axes, q), parents)``.
        parents: for each joint the one that carries it, or −1 for the base. By default a chain.
        prismatic: J booleans, True for a joint that slides along its axis by q.
        center, scale: where the mechanism lies, ``(..., 3)``, and its size. If neither is given,
            both come from the axes. One alone leaves the other at 0 or 1.
        learn_axes: False freezes the axes.
        device, dtype: of the parameters; by default those of the arguments.

    Raises:
        TypeError: if ``axes`` is not a Line.
        ValueError: if ``parents`` is not a tree, or a list has another length than ``axes``.

    The parameter is ``lines``, the axes about ``center`` in units of ``scale``. The
    ``state_dict`` records ``parents`` and ``prismatic`` too, and loading it checks them.

    >>> import torch, torchrga as rga
    >>> arm = rga.nn.Chain(rga.Line.from_point_direction([[0, 0, 0], [1, 0, 0]], [0, 0, 1]))
    >>> hand = arm([0, torch.pi / 2])[-1]
    >>> hand.apply([2, 0, 0]).detach()
    tensor([1.0000, 1.0000, 0.0000])
    """

    lines: torch.nn.Parameter

    def __init__(
        self,
        axes: Line,
        *,
        parents: PerJoint | None = None,
        prismatic: PerJoint | None = None,
        center: Point | Numbers | None = None,
        scale: Numbers | None = None,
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
        count = axes.shape[-1]
        parents = range(-1, count - 1) if parents is None else parents
        prismatic = [False] * count if prismatic is None else prismatic
        tree = per_joint("parents", parents, count)
        check_tree(tuple(tree))
        slides = list(per_joint("prismatic", prismatic, count))
        if not set(slides) <= {0, 1}:
            raise ValueError(f"prismatic must be True or False for each joint: got {slides}.")
        if center is None and scale is None and not axes.tensor.is_meta:
            # Only the direction of a prismatic axis has an effect, so its position is left out.
            hinges = [joint for joint in range(count) if not slides[joint]]
            lines = exact(arg)[..., hinges, :].float()
            if frame := default_frame("lines", lines):
                center, scale = frame[0].tolist(), frame[1]
        super().__init__(center, scale, arg, device=device, dtype=dtype)
        self._parents, self._slides = list(tree), slides
        self._add_parameter("lines", self._in_own_frame(arg), learn_axes)

    @property
    def axes(self) -> Line:
        """The axes ``(..., J)`` at q = 0, unitized and attached to the graph."""
        return self._in_world_frame(self.lines)

    def forward(self, q: Numbers) -> Motor:
        """Each link's motion relative to its pose at q = 0.

        Args:
            q: ``(..., J)``: radians for a revolute joint, the data's units for a prismatic one.

        Returns:
            Motors ``(..., J)``.

        Raises:
            ValueError: if ``q`` has another length, or the shapes do not broadcast.
        """
        (lines, q, center, scale), dtype = self._read(q)
        return Motor(cast(self._world(lines, q, center, scale), dtype))

    if TYPE_CHECKING:
        __call__ = forward

    def jacobian(self, q: Numbers, *, link: int = -1, at: Point | Numbers = 0.0) -> Tensor:
        """The geometric Jacobian: a link's velocity for a unit rate of each joint.

        Args:
            q: ``(..., J)``, as for ``forward``.
            link: the joint whose link it is, counted as in a list.
            at: ``(..., 3)``, where the link's point is when q = 0, in the base frame.

        Returns:
            ``(..., 6, J)`` in the base frame: three rows of angular velocity, then three of the
            point's velocity. It is differentiable in ``q``, ``at`` and the axes.

        Raises:
            IndexError: if there is no such link.
            ValueError: if ``q`` has another length, or the shapes do not broadcast.
        """
        link = self._link(link)
        gains = self._gains(link)
        (lines, q, center, scale, at), dtype = self._read(q, position("at", at, fills=True))
        world = self._world(lines, q, center, scale)
        if not torch.jit.is_tracing():
            check_broadcast([("q", tuple(world.shape[:-2])), ("at", tuple(at.shape[:-1]))])
        tip = dispatch.run(operations.XYZ, world[..., link, :], at)[..., None, :]
        inputs = world, lines, tip, constant(gains, q.dtype, q.device).view(-1, 2), center, scale
        return dispatch.run(operations.JACOBIAN_COLUMN, *inputs).transpose(-1, -2).to(dtype)

    def _read(self, q: Numbers, *others: Arg) -> tuple[list[Tensor], torch.dtype]:
        args = Arg("axes", self.lines, (6,)), Arg("q", q), *self._frame_args(), *others
        tensors, dtype = gather(*args, broadcast=False)
        if not torch.jit.is_tracing():
            lines, q = tensors[:2]
            if q.shape[-1:] != (len(self._parents),):
                raise ValueError(
                    f"q must have shape (..., {len(self._parents)}), a value for each joint, "
                    f"but is {describe(q)}: its length is wrong."
                )
            check_broadcast([("axes", tuple(lines.shape[:-1])), ("q", tuple(q.shape))])
        return tensors, dtype

    def _world(self, lines: Tensor, q: Tensor, center: Tensor, scale: Tensor) -> Tensor:
        if any(self._slides):
            slides = constant(tuple(self._slides), q.dtype, q.device)
            local = dispatch.run(operations.TURN_OR_SLIDE, lines, q, slides, center, scale)
        else:
            local = dispatch.run(operations.PLACED_ROTATION.motor, lines, q, center, scale)
        parents = constant(tuple(self._parents), torch.int64, q.device)
        return dispatch.run(composites.ACCUMULATE_UNIT, local, parents)

    def _link(self, link: int) -> int:
        """The link's index as a plain int, counted from the front."""
        count = len(self._parents)
        try:
            link = operator.index(link)
        except TypeError:
            raise TypeError(f"link must be a joint's index, but is {describe(link)}.") from None
        if not -count <= link < count:
            raise IndexError(f"link is {link}, but there are {count} joints.")
        return link % count

    def _gains(self, link: int) -> tuple[int, ...]:
        """Two flags for each joint: whether it rotates the link, and whether it translates it."""
        gains = [0] * (2 * len(self._parents))
        joint = link
        while joint >= 0:
            gains[2 * joint + self._slides[joint]] = 1
            joint = self._parents[joint]
        return tuple(gains)

    def _extra_entries(self) -> dict[str, Tensor]:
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
