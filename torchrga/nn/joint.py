"""A learnable hinge, slide or screw."""

from functools import partial
from typing import TYPE_CHECKING, overload

import torch
from torch import Tensor
from torch.compiler import is_compiling
from typing_extensions import Self, Unpack

from .._arguments.convert import compute
from .._arguments.evaluate import evaluate
from .._arguments.messages import check_broadcast, check_choice, require
from .._arguments.types import Arg, Device, Numbers, Shape, Sizes
from .._values.base import unwrap
from ..elements import Element, Line, Movable, Moved, Point, move
from ..formulas import joints
from ..formulas.joints import Kind
from ..formulas.vectors import concat, norm, unit
from ..kernel import operations
from ..motor import Motor
from . import _simplify
from ._frame import FrameOptions, frame_of_data
from ._placed import exact, in_frame
from ._self_placing import Changes, SelfPlacing

# The six stored numbers are normalised before use, so their length is free. Adam's steps have a
# fixed size, so a shorter vector changes its direction faster. It can then move from a wrong axis
# to the right one before the learning rate has decayed.
_LENGTH = 0.25
# A random joint starts nearly prismatic, so each frame's travel first follows its displacement. A
# wrong revolute joint could give the frames of a long arc angles of opposite signs.
_INITIAL_ANGULAR_SHARE = 0.25


class _Options(FrameOptions, total=False):
    angle: Numbers | None
    distance: Numbers | None
    kind: Kind
    shape: Sizes | None
    learn_axis: bool
    learn_travel: bool


class Joint(SelfPlacing):
    """Moves points, lines and planes by a joint, and learns its axis and its travel.

    It also converges to an axis that is far from the data, for which ``Rotation`` stalls.

    Args:
        axis: a Line of any batch shape. Without one, a joint is drawn for each center and scale.
        travel: ``(...)``, how far it has moved: travel² = angle² + (path of center / scale)².
            ``torch.zeros(T, 1)`` with one axis is a joint in T frames. By default 0.
        angle, distance: ``(...)``, as for ``forward``. One of them may replace ``travel``.
        kind: "revolute" rotates about the axis, "prismatic" slides along it, and "screw" does both
            in a learned proportion, which starts as a pure rotation about a given axis.
        shape: the batch shape of the joints to draw, as for many starts. If ``travel`` is one
            number, each gets its own copy of it.
        center, scale: where the data lie, ``(..., 3)``, and their size. If neither is given, both
            come from the first call that records gradients. One alone leaves the other at 0 or 1.
        learn_axis, learn_travel: False freezes that parameter.
        device, dtype: of the parameters; by default those of the arguments.

    Raises:
        TypeError: if ``axis`` is not a Line.
        ValueError: for another kind, two amounts or one that the kind lacks, numbers that are not
            finite, a scale of 0 or less, or a ``shape`` that does not fit.

    The parameters are ``travel`` and ``twist``, six numbers about ``center`` in units of ``scale``.
    Any six finite numbers are a joint. But a revolute joint converges badly if the two halves of
    ``twist`` start equal or opposite, so do not initialise it with a constant.

    >>> import torchrga as rga
    >>> rail = rga.Line.from_point_direction([0, 0, 0], [0, 0, 1])
    >>> drawer = rga.nn.Joint(rail, distance=2.0, kind="prismatic")
    >>> drawer([1, 0, 0]).tolist(), drawer.distance.item()
    ([1.0, 0.0, 2.0], 2.0)
    """

    twist: torch.nn.Parameter
    travel: torch.nn.Parameter
    _names = "twist", "travel"
    _amount = "travel"  # or "angle" or "distance", if the constructor was given one other than 0
    _renamed_entries = (("kind", "kind_index"),)  # format 2 names this entry "kind"

    def __init__(
        self,
        axis: Line | None = None,
        travel: Numbers | None = None,
        *,
        angle: Numbers | None = None,
        distance: Numbers | None = None,
        kind: Kind = "revolute",
        shape: Sizes | None = None,
        center: Point | Numbers | None = None,
        scale: Numbers | None = None,
        learn_axis: bool = True,
        learn_travel: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_choice("kind", kind, joints.TWISTS)
        amount = _one_amount(kind, travel, angle, distance)
        given = [] if axis is None else [unwrap("axis", axis, Line)]
        super().__init__(center, scale, *given, amount, device=device, dtype=dtype)
        if amount.name != "travel" and kind != "prismatic" and learn_axis and not learn_travel:
            raise ValueError(
                f"a frozen travel does not hold the {amount.name} while the axis is learned. "
                f"Pass a known {amount.name} in each call: layer(x, {amount.name}=...)."
            )
        self._kind: Kind = kind
        self._random = axis is None
        moved = exact(amount)
        if moved.is_meta or moved.any():
            self._amount = amount.name
        require(moved.isfinite(), f"{amount.name}{{at}} is not finite.")
        drawn = self._shape_to_draw(shape, axis, moved)
        twist = self._along(self._in_own_frame(*given)) if given else self._draw(drawn)
        if shape is not None and not moved.dim():
            moved = moved.expand(drawn).clone()
        if amount.name != "travel":
            check_broadcast([("axis", tuple(twist.shape[:-1])), (amount.name, tuple(moved.shape))])
            if given and (kind, amount.name) == ("screw", "distance"):
                raise ValueError("a screw about a given axis starts without pitch. Pass angle.")
            moved = self._travel_for(amount.name, twist, moved, self._frame_beside(twist)[1])
        self._add_parameter("twist", twist, learn_axis)
        self._add_parameter("travel", moved, learn_travel)
        self._await_first_call(self._finds_frame or self._random)

    @classmethod
    def for_data(
        cls,
        points: Point | Numbers,
        axis: Line | None = None,
        travel: Numbers | None = None,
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
        return Line(self._watched(self._in_world_frame(line).tensor))

    @property
    def angle(self) -> Tensor:
        """The rotation angle ``(...)`` about ``axis`` that the stored travel makes, in radians."""
        return self._watched(self._amounts()[0])

    @property
    def distance(self) -> Tensor:
        """The slide ``(...)`` along ``axis`` that the stored travel makes, in the data's units."""
        return self._watched(self._amounts()[1])

    def motor(
        self,
        travel: Numbers | None = None,
        *,
        angle: Numbers | None = None,
        distance: Numbers | None = None,
    ) -> Motor:
        """The Motor ``(...)`` for the stored travel, or for one of the amounts of ``forward``."""
        inputs = self._inputs_for(None, travel, angle, distance)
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
        inputs = self._inputs_for(x, travel, angle, distance)
        return move(x, operations.JOINTS[self._kind].actions, inputs)

    if TYPE_CHECKING:
        __call__ = forward

    def simplify(self, max_angle: float = 0.1, max_distance: float = 0.02) -> "Joint":
        """A new Joint of the simplest kind that makes nearly the motions of the stored travels.

        A hinge that has learned a drawer has its axis far away, at right angles to the slide.
        This gives the slide itself. A batch of different joints gets their most general kind.

        Args:
            max_angle: in radians. A joint is prismatic if no stored travel rotates by more, and a
                travel of 1 does not either. So a hinge that has hardly moved stays a hinge.
            max_distance: in units of ``scale``. A screw is revolute if no such travel slides more.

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

    def _inputs_for(
        self,
        x: Movable | None,
        travel: Numbers | None,
        angle: Numbers | None,
        distance: Numbers | None,
    ) -> tuple[object, ...]:
        """The twist, the travel that makes the given amount, the center and the scale."""
        if angle is None and distance is None:
            if travel is None:
                return self._inputs(x)
            if self._may_change and not is_compiling():
                self._may_change = False  # the motion that a travel makes depends on the frame
            twist, _, center, scale = self._inputs()
            return twist, travel, center, scale
        amount = _one_amount(self._kind, travel, angle, distance)
        twist, _, center, scale = self._inputs(x, by_angle=angle is not None)
        args = Arg("twist", twist, (6,)), amount, Arg("scale", scale, follows=True)
        return twist, compute(partial(self._travel_for, amount.name), *args), center, scale

    def _travel_for(self, name: str, numbers: Tensor, amount: Tensor, scale: Tensor) -> Tensor:
        """The travel that makes an "angle" or a "distance"."""
        angular, linear = self._rates(numbers)
        return amount / (angular if name == "angle" else linear * scale)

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
        if self._amount == "angle":
            return _through_center(v)
        angular = 0 if self._kind == "prismatic" else _INITIAL_ANGULAR_SHARE
        return _LENGTH * unit(concat(angular * v, m))

    def _start_for_angles(self) -> Changes:
        # A known angle would swing the data about the distant axis of a nearly prismatic joint.
        if self._holds_its_draw() and self.twist.requires_grad:
            return {"twist": _through_center(self._value("twist")[..., :3])}
        return {}

    def _in_new_frame(self, center: Tensor, scale: Tensor) -> Changes | None:
        if self._holds_its_draw() and self._kind != "prismatic" and self._amount != "distance":
            return {} if self.twist.requires_grad else None
        numbers, travel = self._value("twist"), self._value("travel")
        twist = in_frame(joints.TWISTS[self._kind](numbers), center, scale)
        changes = {"twist": norm(numbers) * unit(twist)}
        if not travel.any():
            return changes
        travel = travel * norm(twist)[..., 0]
        can_follow = self.travel.requires_grad and travel.shape == self.travel.shape
        return changes | {"travel": travel} if can_follow else None

    def reset_parameters(self) -> None:
        """Return to what the constructor was given. A joint that it drew is drawn anew."""
        if self._random:
            before = self._initial["twist"]
            twist = self._initial["twist"] = self._draw(tuple(before.shape[:-1]))
            if self._amount == "distance":  # a new screw has another pitch
                self._initial["travel"] *= self._rates(before)[1] / self._rates(twist)[1]
        super().reset_parameters()
        self._await_first_call(self._finds_frame or self._random)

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


def _one_amount(
    kind: Kind, travel: Numbers | None, angle: Numbers | None, distance: Numbers | None
) -> Arg:
    """The amount that was given, or else a travel of 0."""
    amounts = {"travel": travel, "angle": angle, "distance": distance}
    given = [name for name, amount in amounts.items() if amount is not None]
    if len(given) > 1:
        raise ValueError(
            f"pass at most one of travel, angle and distance, but got {' and '.join(given)}."
        )
    if not given:
        return Arg("travel", 0.0)
    name = given[0]
    if (kind, name) in (("prismatic", "angle"), ("revolute", "distance")):
        other = "distance" if name == "angle" else "angle"
        raise ValueError(f"a {kind} joint has no {name}. Pass {other} or travel.")
    return Arg(name, amounts[name])


def _through_center(direction: Tensor) -> Tensor:
    """The stored numbers of a hinge through the layer's center."""
    return _LENGTH * concat(unit(direction), torch.zeros_like(direction))
