"""A learnable hinge, slide or screw."""

from typing import TYPE_CHECKING, overload

import torch
from torch import Tensor
from typing_extensions import Self, Unpack

from .._arguments.convert import compute
from .._arguments.evaluate import evaluate
from .._arguments.messages import check_choice, require
from .._arguments.types import Arg, Device, Numbers, Shape, Sizes
from .._values.base import unwrap
from ..elements import Element, Line, Movable, Moved, Point, move
from ..formulas import joints
from ..formulas.joints import Kind
from ..formulas.vectors import concat, unit
from ..kernel import operations
from ..motor import Motor
from . import _simplify
from ._placed import FrameOptions, Placed, exact, frame_of_data

# The six stored numbers are normalised before use, so their length is free. Adam's steps have a
# fixed size, so a shorter vector changes its direction faster. It can then move from a wrong axis
# to the right one before the learning rate has decayed.
_LENGTH = 0.25
# A random joint starts nearly prismatic, so each frame's travel first follows its displacement. A
# wrong revolute joint could give the frames of a long arc angles of opposite signs.
_INITIAL_ANGULAR_SHARE = 0.25


class _Options(FrameOptions, total=False):
    kind: Kind
    shape: Sizes | None
    learn_axis: bool
    learn_travel: bool


class Joint(Placed):
    """Moves points, lines and planes by a joint, and learns its axis and its travel.

    It also converges to an axis that is far from the data, for which ``Rotation`` stalls.

    Args:
        axis: a Line of any batch shape. Without one, a joint is drawn for each center and scale.
        travel: ``(...)``, how far it has moved: travel² = angle² + (path of center / scale)².
            ``torch.zeros(T, 1)`` with one axis is a joint in T frames.
        kind: "revolute" rotates about the axis, "prismatic" slides along it, and "screw" does both
            in a learned proportion, which starts as a pure rotation about a given axis.
        shape: the batch shape of the joints to draw, as for many starts. If ``travel`` is one
            number, each gets its own copy of it.
        center, scale: where the data lie, ``(..., 3)``, and their size. See ``for_data``.
        learn_axis, learn_travel: False freezes that parameter.
        device, dtype: of the parameters; by default those of the arguments.

    Raises:
        TypeError: if ``axis`` is not a Line.
        ValueError: for another kind, numbers that are not finite, a scale of 0 or less, or a
            ``shape`` that does not fit.

    The parameters are ``travel`` and ``twist``, six numbers about ``center`` in units of ``scale``.
    Any six finite numbers are a joint. But a revolute joint converges badly if the two halves of
    ``twist`` start equal or opposite, so do not initialise it with a constant.

    >>> import torchrga as rga
    >>> rail = rga.Line.from_point_direction([0, 0, 0], [0, 0, 1])
    >>> drawer = rga.nn.Joint(rail, travel=0.5, kind="prismatic", scale=4.0)
    >>> drawer([1, 0, 0]).tolist(), drawer.distance.item()
    ([1.0, 0.0, 2.0], 2.0)
    """

    twist: torch.nn.Parameter
    travel: torch.nn.Parameter
    _renamed_entries = (("kind", "kind_index"),)  # format 2 names this entry "kind"

    def __init__(
        self,
        axis: Line | None = None,
        travel: Numbers = 0.0,
        *,
        kind: Kind = "revolute",
        shape: Sizes | None = None,
        center: Point | Numbers = 0.0,
        scale: Numbers = 1.0,
        learn_axis: bool = True,
        learn_travel: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_choice("kind", kind, joints.TWISTS)
        moved = Arg("travel", travel)
        given = [] if axis is None else [unwrap("axis", axis, Line)]
        super().__init__(center, scale, *given, moved, device=device, dtype=dtype)
        self._kind: Kind = kind
        self._random = axis is None
        travel = exact(moved)
        drawn = self._shape_to_draw(shape, axis, travel)
        twist = self._along(self._in_own_frame(*given)) if given else self._draw(drawn)
        if shape is not None and not travel.dim():
            travel = travel.expand(drawn).clone()
        require(travel.isfinite(), "travel{at} is not finite.")
        self._add_parameter("twist", twist, learn_axis)
        self._add_parameter("travel", travel, learn_travel)

    @classmethod
    def for_data(
        cls,
        points: Point | Numbers,
        axis: Line | None = None,
        travel: Numbers = 0.0,
        **options: Unpack[_Options],
    ) -> Self:
        """A layer with the center, scale, dtype and device of the data.

        Args:
            points: ``(..., 3)``, all taken as one cloud. Those with NaN are left out.
            axis, travel, options: as for the constructor.

        Raises:
            ValueError: if a point is infinite, or there is none.
        """
        frame: _Options = {**frame_of_data(points), **options}
        return cls(axis, travel, **frame)

    @property
    def kind(self) -> Kind:
        """The kind that the constructor was given. ``simplify`` makes a joint of a simpler one."""
        return self._kind

    @property
    def axis(self) -> Line:
        """The axis ``(...)``, unitized and in the graph. That of a slide passes through center."""
        twist = joints.TWISTS[self._kind]
        line = compute(lambda x: joints.axis(twist(x)), Arg("twist", self.twist, (6,)))
        return self._in_world_frame(line)

    @property
    def angle(self) -> Tensor:
        """The rotation angle ``(...)`` about ``axis`` that the stored travel makes, in radians."""
        return self._amounts()[0]

    @property
    def distance(self) -> Tensor:
        """The slide ``(...)`` along ``axis`` that the stored travel makes, in the data's units."""
        return self._amounts()[1]

    def motor(
        self,
        travel: Numbers | None = None,
        *,
        angle: Numbers | None = None,
        distance: Numbers | None = None,
    ) -> Motor:
        """The Motor ``(...)`` for the stored travel, or for one of the amounts of ``forward``."""
        if angle is not None or distance is not None:
            travel = self._travel_for(travel, angle, distance)
        inputs = self._inputs("twist", "travel", travel)
        return Motor(evaluate(operations.JOINTS[self._kind].motor, *inputs))

    @overload
    def forward(
        self,
        x: Element,
        travel: Numbers | None = None,
        *,
        angle: Numbers | None = None,
        distance: Numbers | None = None,
    ) -> Element: ...
    @overload
    def forward(
        self,
        x: Numbers,
        travel: Numbers | None = None,
        *,
        angle: Numbers | None = None,
        distance: Numbers | None = None,
    ) -> Tensor: ...
    def forward(
        self,
        x: Movable,
        travel: Numbers | None = None,
        *,
        angle: Numbers | None = None,
        distance: Numbers | None = None,
    ) -> Moved:
        """Move points, lines or planes, by the stored travel or by one of three amounts.

        Args:
            x: points ``(..., 3)``, or a Point, Line or Plane ``(...)``.
            travel: ``(...)``, in place of the stored travel.
            angle: ``(...)``, the rotation about ``axis`` in radians, for a hinge or a screw.
            distance: ``(...)``, the slide along ``axis`` in the data's units, for a prismatic joint
                or a screw. A screw without pitch cannot slide, and gives NaN.

        Returns:
            The same type as ``x``, in the batch shape to which all broadcast.

        Raises:
            TypeError: if ``x`` is a Motor.
            ValueError: for two amounts, one that the kind lacks, or shapes that do not broadcast.
        """
        if angle is not None or distance is not None:
            travel = self._travel_for(travel, angle, distance)
        inputs = self._inputs("twist", "travel", travel)
        return move(x, operations.JOINTS[self._kind].actions, inputs)

    if TYPE_CHECKING:
        __call__ = forward

    def simplify(self, max_angle: float = 0.1, max_distance: float = 0.02) -> "Joint":
        """A new Joint of the simplest kind that makes nearly the motions of the stored travels.

        A hinge that has learned a drawer has its axis far away, at right angles to the slide.
        This gives the slide itself. A batch of different joints gets their most general kind.

        Args:
            max_angle: in radians. A joint is prismatic if no stored travel rotates by more.
            max_distance: in units of ``scale``. A screw is revolute if none slides by more.

        Returns:
            A Joint with this one's center, scale and frozen parameters, and no shared tensor.

        Raises:
            ValueError: if a limit is negative, or a parameter is not finite.
        """
        for name, limit in {"max_angle": max_angle, "max_distance": max_distance}.items():
            if not limit >= 0:
                raise ValueError(f"{name} must be 0 or more, but is {limit}.")
        numbers, travel = exact(Arg("twist", self.twist, (6,))), exact(Arg("travel", self.travel))
        require(numbers.isfinite().all(-1), "twist{at} is not finite.")
        require(travel.isfinite(), "travel{at} is not finite.")
        kind, twist, travel = _simplify.simplest(
            self._kind, numbers, travel, max_angle, max_distance
        )
        joint = Joint(
            Line([0, 0, 1, 0, 0, 0], device="cpu").to(self.twist.device),  # replaced below
            travel,
            kind=kind,
            center=self.center,
            scale=self.scale,
            learn_travel=self.travel.requires_grad,
            device=self.twist.device,
            dtype=self.twist.dtype,
        )
        joint._add_parameter("twist", _LENGTH * twist, self.twist.requires_grad)
        return joint

    def _travel_for(
        self, travel: Numbers | None, angle: Numbers | None, distance: Numbers | None
    ) -> Tensor:
        """The travel that makes the given angle or the given distance."""
        amounts = {"travel": travel, "angle": angle, "distance": distance}
        given = [name for name, amount in amounts.items() if amount is not None]
        if len(given) > 1:
            raise ValueError(
                f"pass at most one of travel, angle and distance, but got {' and '.join(given)}."
            )
        name = given[0]
        if (self._kind, name) in (("prismatic", "angle"), ("revolute", "distance")):
            other = "distance" if name == "angle" else "angle"
            raise ValueError(f"a {self._kind} joint has no {name}. Pass {other} or travel.")

        def formula(numbers: Tensor, amount: Tensor, scale: Tensor) -> Tensor:
            angular, linear = self._rates(numbers)
            return amount / (angular if name == "angle" else linear * scale)

        args = Arg("twist", self.twist, (6,)), Arg(name, amounts[name]), self._frame_args()[1]
        return compute(formula, *args)

    def _rates(self, numbers: Tensor) -> tuple[Tensor, Tensor]:
        """The angle, and the distance in units of ``scale``, for a travel of 1."""
        return joints.rates(joints.TWISTS[self._kind](numbers), self._kind == "screw")

    def _amounts(self) -> tuple[Tensor, Tensor]:
        def formula(numbers: Tensor, travel: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
            angular, linear = self._rates(numbers)
            return travel * angular, travel * linear * scale

        args = Arg("twist", self.twist, (6,)), Arg("travel", self.travel), self._frame_args()[1]
        return compute(formula, *args)

    def _along(self, line: Tensor) -> Tensor:
        if self._kind == "prismatic":
            direction = line[..., :3]
            line = concat(torch.zeros_like(direction), direction)
        return _LENGTH * unit(line)

    def _draw(self, shape: Shape) -> Tensor:
        v, m = torch.randn(*shape, 6, dtype=torch.float64, device="cpu").chunk(2, -1)
        angular = 0 if self._kind == "prismatic" else _INITIAL_ANGULAR_SHARE
        return _LENGTH * unit(concat(angular * v, m))

    def reset_parameters(self) -> None:
        """Return to what the constructor was given. A joint that it drew is drawn anew."""
        if self._random:
            self._initial["twist"] = self._draw(tuple(self._initial["twist"].shape[:-1]))
        super().reset_parameters()

    def _extra_entries(self) -> dict[str, Tensor]:
        # functional_call sets each entry as an attribute, so this one cannot be named "kind".
        return {"kind_index": torch.tensor(list(joints.TWISTS).index(self._kind), device="cpu")}

    def _argument(self, name: str, stored: Tensor) -> tuple[str, object]:
        return "kind", dict(enumerate(joints.TWISTS)).get(int(stored))

    def extra_repr(self) -> str:
        return (
            f"kind={self._kind!r}, axis_shape={tuple(self.twist.shape[:-1])}, "
            f"travel_shape={tuple(self.travel.shape)}, {super().extra_repr()}, "
            f"learn_axis={self.twist.requires_grad}, learn_travel={self.travel.requires_grad}"
        )
