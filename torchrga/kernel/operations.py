"""The table of fused operations. A line here and ``make programs`` give a formula its kernels."""

from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar

from torch import Tensor
from typing_extensions import NamedTuple

from ..formulas import (
    exponential,
    heads,
    joints,
    kinematics,
    losses,
    matrices,
    motors,
    residuals,
    shared,
    skinning,
    symmetric,
    symmetry,
    tree,
)
from ..formulas import transform as moves

Shape = tuple[int, ...]
Tensors = Tensor | tuple[Tensor, ...]
Result = TypeVar("Result", bound=Tensors, covariant=True)

# These inputs are constants as a rule. Where one needs a gradient, the formulas give it.
FRAME: dict[str, Shape] = {"center": (3,), "scale": ()}


class Operation(NamedTuple, Generic[Result]):
    """A formula, with what the kernels must know of it."""

    # Its program's place in the table. A second entry is a program that this one feeds, or, for the
    # C++ kernel alone, a reduction or the links of a tree.
    code: tuple[int | str | tree.Links, ...]
    definition: Callable[..., Result]  # what is traced
    formula: Callable[..., Result]  # what runs in torch: the same, or a quicker way to it
    inputs: dict[str, Shape]  # the shape of one element of each
    linear: tuple[str, ...] = ()  # inputs whose gradient does not depend on themselves
    learns: bool = True  # False if it has no derivative


OPERATIONS: dict[str, Operation[Tensors]] = {}


def fuse(name: str, formula: Callable[..., Result], **sizes: int | Shape) -> Operation[Result]:
    """An operation on inputs of the given sizes: a number of components, or a shape."""
    inputs = {key: size if isinstance(size, tuple) else (size,) for key, size in sizes.items()}
    operation = Operation((len(OPERATIONS),), formula, formula, inputs)
    OPERATIONS[name] = operation
    return operation


def without_gradient(
    name: str, formula: Callable[..., Tensor], **sizes: int | Shape
) -> Operation[Tensor]:
    operation = fuse(name, formula, **sizes)._replace(learns=False)
    OPERATIONS[name] = operation
    return operation


def action(name: str, transform: Callable[..., Tensor], **element: int) -> Operation[Tensor]:
    """A motor's action on an element. Where many share the motor, it becomes a matrix."""
    ((kind, size),) = element.items()
    fuse(f"{name}_matrix", lambda motor: shared.rows(transform, motor[None], size), motor=8)
    plain = fuse(name, transform, motor=8, **element)
    return plain._replace(formula=partial(shared.move, transform), linear=(kind,))


def join(first: Operation[Tensor], second: Operation[Tensor]) -> Operation[Tensor]:
    """``second``, with the result of ``first`` as its first input, in one pass over memory."""

    def feed(formula: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        count = len(first.inputs)
        return formula(first.formula(*tensors[:count]), *tensors[count:])

    rest = dict(list(second.inputs.items())[1:])
    linear = tuple(name for name in second.linear if name in rest)
    inputs = first.inputs | rest
    definition, formula = partial(feed, second.definition), partial(feed, second.formula)
    return Operation(first.code + second.code, definition, formula, inputs, linear, second.learns)


def loss(name: str, formula: Callable[..., Tensor], **sizes: int) -> dict[str, Operation[Tensor]]:
    """An operation for each reduction. On few elements, torch's own would cost as much as it."""
    each = fuse(name, formula, **sizes, **FRAME)

    def reduce(reduction: str, *tensors: Tensor) -> Tensor:
        return losses.reduce(formula(*tensors), reduction)

    found = {"none": each}
    for reduction in ("sum", "mean"):
        whole = partial(reduce, reduction)
        found[reduction] = Operation((*each.code, reduction), whole, whole, each.inputs)
    return found


class Motion(NamedTuple):
    """A way to make a motor, and that joined with its action on each kind of element."""

    motor: Operation[Tensor]
    actions: tuple[Operation[Tensor], ...]  # in the order of ACTIONS


def motion(name: str, formula: Callable[..., Tensor], **sizes: int | Shape) -> Motion:
    motor = fuse(name, formula, **sizes)
    return Motion(motor, tuple(join(motor, action) for action in ACTIONS))


# What a motor does to an element.
XYZ = action("xyz", moves.transform_xyz, points=3)
POINT = action("point", moves.transform_point, points=4)
LINE = action("line", moves.transform_line, lines=6)
PLANE = action("plane", moves.transform_plane, planes=4)
ACTIONS = XYZ, POINT, LINE, PLANE
DIRECTION = action("direction", moves.transform_direction, d=3)

# Motors, from what describes them.
ROTATION = motion("rotation", motors.rotation, axis=6, angle=())
PLACED_ROTATION = motion("placed_rotation", motors.rotation, axis=6, angle=(), **FRAME)
PLACED_POSE = motion("placed_pose", motors.pose, q=4, translation=3, **FRAME)
JOINTS = {
    kind: motion(kind, partial(joints.motor, kind), twist=6, travel=(), **FRAME)
    for kind in joints.TWISTS
}
POSE = fuse("pose", motors.pose, q=4, translation=3)
EXP = fuse("exp", exponential.exp, twist=6)

# Between motors.
COMPOSE = fuse("compose", motors.compose, motor=8, other=8)
COMPOSE = COMPOSE._replace(formula=shared.compose, linear=("motor", "other"))
INVERSE = fuse("inverse", motors.inverse, motor=8)._replace(linear=("motor",))
UNITIZE = fuse("unitize", motors.unitize, motor=8)
UNITIZE_LINE = fuse("unitize_line", motors.unitize_line, line=6)
LOG = fuse("log", exponential.log, motor=8)
INTERPOLATE = fuse("interpolate", exponential.interpolate, motor=8, other=8, t=())
MEAN_ROTATION = without_gradient("mean_rotation", motors.mean_rotation, scatter=10)

# Conversions, by the matrix's shape or the quaternion's order.
AS_MATRIX = fuse("matrix_of", moves.as_matrix, motor=8)
_MOTOR_OF = fuse("motor_of", matrices.motor_of, m=(4, 4))
_FAULT = without_gradient("matrix_fault", matrices.fault, m=(4, 4))
_PADS: dict[Shape, Operation[Tensor]] = {
    (3, 3): fuse("pad_3x3", matrices.assemble, m=(3, 3), translation=3),
    (3, 4): fuse("pad_3x4", matrices.pad, m=(3, 4)),
}
FROM_MATRIX = {size: join(pad, _MOTOR_OF) for size, pad in _PADS.items()} | {(4, 4): _MOTOR_OF}
MATRIX_FAULT = {size: join(pad, _FAULT) for size, pad in _PADS.items()} | {(4, 4): _FAULT}
AS_QUATERNION = {
    "xyzw": fuse("xyzw_of", motors.as_quaternion, motor=8),
    "wxyz": fuse("wxyz_of", partial(motors.as_quaternion, shift=1), motor=8),
}
FROM_QUATERNION = {
    "xyzw": POSE,
    "wxyz": join(fuse("from_wxyz", partial(motors.roll, -1), q=4), POSE),
}
AS_DUAL_WXYZ = fuse("dual_wxyz_of", partial(motors.roll, 1), motor=8)._replace(linear=("motor",))
FROM_DUAL_QUATERNION = {
    "xyzw": UNITIZE._replace(inputs={"dq": (8,)}),
    "wxyz": join(fuse("from_dual_wxyz", partial(motors.roll, -1), dq=8), UNITIZE),
}
FROM_ROTVEC = fuse("from_rotvec", exponential.from_rotvec, v=3)
POSE_OF_ROTVEC = fuse("pose_of_rotvec", exponential.from_rotvec, v=3, translation=3)
AS_ROTVEC = fuse("rotvec_of", exponential.as_rotvec, motor=8)
AS_TRANSLATION = fuse("translation_of", motors.translation_of, motor=8)

# Chains and skins.
TURN_OR_SLIDE = fuse("turn_or_slide", kinematics.turn_or_slide, axis=6, q=(), slides=(), **FRAME)
JACOBIAN_COLUMN = fuse(
    "jacobian_column", kinematics.jacobian_column, motor=8, axis=6, tip=3, gains=2, **FRAME
)
AFFINE = fuse("affine", skinning.affine, rows=12, points=3)
UNITIZED_XYZ = join(UNITIZE, XYZ)

# A network's last step.
MOTOR_HEAD = fuse("motor_head", heads.motor, numbers=9, **FRAME)
ROTATION_HEAD = fuse("rotation_head", heads.hinge, numbers=8, **FRAME)
POSE_LOSS = loss("pose_loss", losses.pose, a=8, b=8)
SYMMETRIC_LOSS = loss("symmetric_loss", symmetry.pose_loss, a=8, b=8, symmetry=6)
AXIS_LOSS = loss("axis_loss", partial(losses.axis, False), a=6, b=6)
ORIENTED_LOSS = loss("oriented_loss", partial(losses.axis, True), a=6, b=6)

# The fits.
POSE_STEP = fuse("pose_step", residuals.pose_step, motor=8, step=6)
UNSCALED_POSE = fuse("unscaled_pose", residuals.unscaled_pose, motor=8, source=3, target=3, size=())
POINT_ERROR = without_gradient("point_error", residuals.point_error, motor=8, source=3, target=3)
MOMENT_TERMS = fuse("moment_terms", residuals.moment_terms, source=3, target=3, weight=(), center=6)
INVERSE_6X6 = without_gradient("inverse_6x6", symmetric.inverse, definite=(6, 6))
EXCEEDS_6X6 = without_gradient("exceeds_6x6", symmetric.exceeds, definite=(6, 6), least=())
_SEEN = {"view": 12, "point": 3, "seen": 2}
REPROJECTION_ERROR = fuse("reprojection_error", residuals.reprojection_error, **_SEEN)
REPROJECTION_SLOPE = fuse("reprojection_slope", residuals.reprojection_slope, **_SEEN, weight=())
REPROJECTION_ROWS = without_gradient(
    "reprojection_rows", residuals.reprojection_rows, **_SEEN, factor=()
)
HINGE_ROWS = without_gradient(
    "hinge_rows", residuals.hinge_rows, frame=11, vector=3, normal=3, gains=2, angle=()
)
