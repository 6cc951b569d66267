"""The table of fused operations. A line here and ``make programs`` give a formula its kernels."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..formulas import (
    camera,
    euler,
    exponential,
    heads,
    joints,
    kinematics,
    losses,
    matrices,
    motors,
    p3p,
    point_losses,
    registration,
    residuals,
    shared,
    skinning,
    symmetric,
    symmetry,
)
from ..formulas import transform as moves
from .generate.program import Shape
from .operation import FRAME, Operation, Result, Sizes, fuse, join, statistic

Unitize: TypeAlias = Callable[[Tensor, bool], Tensor]


def action(
    name: str,
    transform: Callable[..., Tensor],
    kind: str,
    size: int,
    unitize: Unitize | None = None,
) -> Operation[Tensor]:
    """A motor's action on an element. Where many elements share the motor, it becomes a matrix.

    Without ``unitize``, the motor must be unit.
    """

    def unit(motor: Tensor, is_near: bool = False) -> Tensor:
        return unitize(motor, is_near) if unitize else motor

    def as_matrix(motor: Tensor) -> Tensor:
        return shared.rows(transform, unit(motor)[None], size)

    def definition(motor: Tensor, x: Tensor, is_near: bool = False) -> Tensor:
        return transform(unit(motor, is_near), x)

    matrix = fuse(f"{name}_matrix", as_matrix, {"motor": 8}, derivatives=2)
    return fuse(
        name,
        definition,
        {"motor": 8, kind: size},
        derivatives=2,
        formula=lambda motor, x: shared.move(transform, unit(motor), x),
        linear=(kind,),
        matrix=matrix.program,
        has_shortcut=unitize is not None,
    )


def of_motors(
    name: str,
    formula: Callable[..., Result],
    sizes: Sizes | None = None,
    *,
    derivatives: Literal[0, 1, 2] = 2,
    unitize: Unitize = motors.unitize,
) -> Operation[Result]:
    """A formula for unit motors, which is given any eight numbers for each and unitizes them."""
    sizes = sizes or {"motor": 8}

    def definition(*inputs: Tensor, is_near: bool = False) -> Result:
        pairs = zip(inputs, sizes.values())
        return formula(*(unitize(x, is_near) if size == 8 else x for x, size in pairs))

    return fuse(name, definition, sizes, derivatives=derivatives, has_shortcut=True)


def loss(name: str, formula: Callable[..., Tensor], sizes: Sizes) -> Operation[Tensor]:
    """A loss for each element. Both of its sides are rounded alike, so it is 0 at its target."""
    return fuse(name, formula, {**sizes, **FRAME}, unfused=True)


class Motion(NamedTuple):
    """A way to make a motor, and that joined with its action on each kind of element."""

    motor: Operation[Tensor]
    actions: tuple[Operation[Tensor], ...]  # in the order of ACTIONS


def motion(name: str, formula: Callable[..., Tensor], sizes: Sizes) -> Motion:
    motor = fuse(name, formula, sizes, derivatives=2)
    return Motion(motor, tuple(join(motor, action) for action in ACTIONS))


# What a unit motor does to an element.
XYZ = action("xyz", moves.transform_xyz, "points", 3)
POINT = action("point", moves.transform_point, "points", 4)
LINE = action("line", moves.transform_line, "lines", 6)
PLANE = action("plane", moves.transform_plane, "planes", 4)
ACTIONS = XYZ, POINT, LINE, PLANE

# The same for any eight numbers, which stand for their unitized motor.
APPLY = (
    action("apply_xyz", moves.transform_xyz, "points", 3, motors.unit_weight),
    action("apply_point", moves.transform_point, "points", 4, motors.unit_weight),
    action("apply_line", moves.transform_line, "lines", 6, motors.unitize),
    action("apply_plane", moves.transform_plane, "planes", 4, motors.unit_weight),
)
DIRECTION = action("apply_direction", moves.transform_direction, "d", 3, motors.unit_weight)

# Unit motors, from what describes them.
UNITIZE = fuse("unitize", motors.unitize, {"motor": 8}, derivatives=2)
ROTATION = motion("rotation", motors.rotation, {"axis": 6, "angle": ()})
PLACED_ROTATION = motion("placed_rotation", motors.rotation, {"axis": 6, "angle": (), **FRAME})
PLACED_POSE = motion("placed_pose", motors.pose, {"q": 4, "translation": 3, **FRAME})
JOINTS = {
    kind: motion(kind, partial(joints.motor, kind), {"twist": 6, "travel": (), **FRAME})
    for kind in joints.TWISTS
}
POSE = fuse("pose", motors.pose, {"q": 4, "translation": 3}, derivatives=2)
SCREW = fuse("screw_motor", motors.screw, {"axis": 6, "angle": (), "distance": ()})
EXP = fuse("exp", exponential.exp, {"twist": 6}, derivatives=2)

# Between motors. COMPOSE is the plain product, for motors that are known to be unit.
_PAIR = {"motor": 8, "other": 8}
COMPOSE = fuse(
    "compose", motors.compose, _PAIR, derivatives=2, formula=shared.compose, linear=tuple(_PAIR)
)
UNIT_PRODUCT = fuse(
    "unit_product",
    partial(motors.unit_product, motors.compose),
    _PAIR,
    derivatives=2,
    formula=partial(motors.unit_product, shared.compose),
    has_shortcut=True,
)
INVERSE = of_motors("inverse", motors.inverse)
UNITIZE_LINE = fuse("unitize_line", motors.unitize_line, {"line": 6})
LOG = of_motors("log", exponential.log)
_PATHS = {"screw": exponential.interpolate, "straight": exponential.interpolate_straight}
INTERPOLATE = {
    path: of_motors(f"interpolate_{path}", formula, {**_PAIR, "t": ()})
    for path, formula in _PATHS.items()
}
ADJOINT = of_motors("adjoint", moves.adjoint)
MEAN_ROTATION = fuse("mean_rotation", motors.mean_rotation, {"scatter": 10}, derivatives=0)

# Conversions, by the matrix's shape or the quaternion's order.
AS_MATRIX = of_motors("matrix_of", moves.as_matrix, unitize=motors.unit_weight)
_PADS: dict[Shape, Operation[Tensor]] = {
    (3, 3): fuse("pad_3x3", matrices.assemble, {"m": (3, 3), "translation": 3}),
    (3, 4): fuse("pad_3x4", matrices.pad, {"m": (3, 4)}),
}


def of_matrices(
    name: str,
    formula: Callable[[Tensor], Tensor],
    derivatives: Literal[0, 1] = 1,
    has_shortcut: bool = False,
) -> dict[Shape, Operation[Tensor]]:
    """A formula for 4×4 matrices, for each shape of matrix that users give."""
    whole = fuse(name, formula, {"m": (4, 4)}, derivatives=derivatives, has_shortcut=has_shortcut)
    return {size: join(pad, whole) for size, pad in _PADS.items()} | {(4, 4): whole}


FROM_MATRIX = of_matrices("motor_of", matrices.motor_of)
FROM_SCALED_MATRIX = of_matrices("motor_of_scaled", matrices.motor_of_scaled, has_shortcut=True)
FROM_RIGID_MATRIX = of_matrices("motor_of_rigid", matrices.motor_of_rigid)
MATRIX_FAULT = of_matrices("matrix_fault", matrices.fault, derivatives=0)
AS_QUATERNION = {
    "xyzw": of_motors("xyzw_of", motors.as_quaternion, derivatives=1, unitize=motors.unit_weight),
    "wxyz": of_motors(
        "wxyz_of", partial(motors.as_quaternion, shift=1), derivatives=1, unitize=motors.unit_weight
    ),
}
FROM_QUATERNION = {
    "xyzw": POSE,
    "wxyz": join(fuse("from_wxyz", partial(motors.roll, -1), {"q": 4}, derivatives=2), POSE),
}
AS_DUAL_QUATERNION = {
    "xyzw": UNITIZE,
    "wxyz": of_motors("dual_wxyz_of", partial(motors.roll, 1), derivatives=1),
}
FROM_DUAL_QUATERNION = {
    "xyzw": UNITIZE,
    "wxyz": join(fuse("from_dual_wxyz", partial(motors.roll, -1), {"dq": 8}), UNITIZE),
}
_BY_ROWS = {"columns": False, "rows": True}
FROM_6D = {
    layout: fuse(
        f"from_6d_{layout}",
        partial(matrices.from_6d, rows),
        {"x": 6, "translation": 3},
        derivatives=2,
    )
    for layout, rows in _BY_ROWS.items()
}
AS_6D = {
    layout: of_motors(f"as_6d_{layout}", partial(matrices.as_6d, rows))
    for layout, rows in _BY_ROWS.items()
}
FROM_ROTVEC = fuse("from_rotvec", exponential.from_rotvec, {"v": 3}, derivatives=2)
POSE_OF_ROTVEC = fuse(
    "pose_of_rotvec", exponential.from_rotvec, {"v": 3, "translation": 3}, derivatives=2
)
AS_ROTVEC = of_motors("rotvec_of", exponential.as_rotvec)
AS_ROTATION = of_motors("rotation_of", matrices.as_rotation, unitize=motors.unit_weight)
NEAREST = fuse("nearest_motor", matrices.nearest, {"matrix": (3, 3), "translation": 3})
FROM_EULER = fuse("from_euler", euler.motor_of, {"angles": 3, "translation": 3, "convention": 10})
AS_EULER = of_motors(
    "euler_of",
    euler.angles_of,
    {"motor": 8, "convention": 19},
    derivatives=1,
    unitize=motors.unit_weight,
)
TO_PIXELS = fuse("to_pixels", camera.to_pixels, {"intrinsics": (3, 3), "points": 3})
AS_TRANSLATION = of_motors("translation_of", motors.translation_of, unitize=motors.unit_weight)

# Chains and skins.
TURN_OR_SLIDE = fuse(
    "turn_or_slide",
    kinematics.turn_or_slide,
    {"axis": 6, "q": (), "slides": (), **FRAME},
    derivatives=2,
)
JACOBIAN_COLUMN = fuse(
    "jacobian_column",
    kinematics.jacobian_column,
    {"motor": 8, "axis": 6, "tip": 3, "gains": 2, **FRAME},
)
AFFINE_ROWS = of_motors("affine_rows", skinning.affine_rows, unitize=motors.unit_weight)
AFFINE = fuse("affine", skinning.affine, {"rows": 12, "points": 3}, derivatives=2)
AVERAGED_AFFINE = fuse(
    "averaged_affine",
    skinning.averaged_affine,
    {"rows": 12, "total": (), "points": 3},
    derivatives=2,
)
CANONICAL = of_motors("canonical", motors.canonical)
BLENDED_MOTOR = fuse("blended_motor", skinning.blended_motor, {"mixed": 8}, derivatives=2)
BLENDED_XYZ = fuse("blended_xyz", skinning.blended_xyz, {"mixed": 8, "points": 3}, derivatives=2)
AVERAGED_XYZ = fuse("averaged_xyz", skinning.averaged_xyz, {"mixed": 8, "points": 3}, derivatives=2)
SIDE = fuse("side", skinning.side, {"motor": 8, "mean": 4}, derivatives=0)
COPY = {width: fuse(f"copy_{width}", torch.clone, {"row": width}) for width in (8, 12)}
SCATTER_ROW = fuse("scatter_row", skinning.scatter_row, {"motor": 8}, derivatives=0)
MEAN_OF_ROW = fuse(
    "mean_of_row", lambda row: motors.mean_rotation(row[..., :10]), {"row": 12}, derivatives=0
)

# A network's last step.
MOTOR_HEAD = fuse("motor_head", heads.motor, {"numbers": 9, **FRAME, "offset": 3})
ROTATION_HEAD = fuse("rotation_head", heads.hinge, {"numbers": 8, **FRAME})
POSE_LOSS = loss("pose_loss", losses.pose, {"a": 8, "b": 8})
SYMMETRIC_LOSS = loss("symmetric_loss", symmetry.pose_loss, {"a": 8, "b": 8, "symmetry": 6})
AXIS_LOSS = loss("axis_loss", partial(losses.axis, False), {"a": 6, "b": 6})
ORIENTED_LOSS = loss("oriented_loss", partial(losses.axis, True), {"a": 6, "b": 6})
ROTATION_LOSS = loss("rotation_loss", losses.hinge, {"a": 6, "of_a": (), "b": 6, "of_b": ()})
POSE_ERROR = fuse("pose_error", losses.pose_error, {"a": 8, "b": 8, "at": 3}, unfused=True)
IMAGES = fuse(
    "images", point_losses.images, {"a": 8, "b": 8, "symmetry": 8, "p": 3, "q": 3}, unfused=True
)
LOSSES = POSE_LOSS, SYMMETRIC_LOSS, AXIS_LOSS, ORIENTED_LOSS, ROTATION_LOSS

# The fits.
_MATCH = {"source": 3, "target": 3}
_SEEN = {"view": 12, "point": 3, "seen": 2}
POSE_STEP = fuse("pose_step", residuals.pose_step, {"motor": 8, "step": 6})
UNSCALED_POSE = fuse("unscaled_pose", residuals.unscaled_pose, {"motor": 8, **_MATCH, "size": ()})
UNSCALED_COVARIANCE = fuse(
    "unscaled_covariance",
    residuals.unscaled_covariance,
    {"motor": 8, "covariance": (6, 6), "target": 3, "size": ()},
    derivatives=0,
)
HORN_MATRIX = fuse("horn_matrix", residuals.horn_matrix, {"outer": 9}, derivatives=0)
POINT_TERMS = fuse("point_terms", residuals.point_terms, {"motor": 8, "outer": 9})
UNIT_MOMENTS = fuse(
    "unit_moments", residuals.unit_moments, {"centers": 6, "outer": 9, "square": 1, "eps": 2}
)
POINT_MOTION = fuse("point_motion", residuals.point_motion, {"motor": 8, **_MATCH}, derivatives=0)
DRIFT = fuse("drift_of", residuals.drift_of, {"sums": 7}, derivatives=0)
POINT_ERROR = fuse("point_error", residuals.point_error, {"motor": 8, **_MATCH}, derivatives=0)
MOMENT_TERMS = fuse("moment_terms", residuals.moment_terms, {**_MATCH, "weight": (), "center": 6})
INVERSE_6X6 = fuse("inverse_6x6", symmetric.inverse, {"definite": (6, 6)}, derivatives=0)
EXCEEDS_6X6 = fuse(
    "exceeds_6x6", symmetric.exceeds, {"definite": (6, 6), "least": ()}, derivatives=0
)
DAMPED_STEPS = {
    size: fuse(
        f"damped_step_{size}",
        symmetric.damped_step,
        {"definite": (size, size), "gradient": size, "scale": ()},
        derivatives=0,
    )
    for size in range(2, 7)
}
CAMERA_MATRIX = fuse("camera_matrix", residuals.camera_matrix, {"lens": (3, 3), "motor": 8})
REPROJECTION_ERROR = fuse("reprojection_error", residuals.reprojection_error, {**_SEEN, "lost": ()})
REPROJECTION_GRADIENT = fuse(
    "reprojection_gradient", residuals.reprojection_gradient, {**_SEEN, "weight": ()}
)
REPROJECTION_ROWS = fuse(
    "reprojection_rows", residuals.reprojection_rows, {**_SEEN, "factor": ()}, derivatives=0
)
P3P_QUARTIC = fuse("p3p_quartic", p3p.quartic, {"corners": (3, 3), "rays": (3, 3)}, derivatives=0)
P3P_MOTOR = fuse(
    "p3p_motor", p3p.motor, {"triangle": (3, 3), "bearings": (3, 3), "root": ()}, derivatives=0
)
HINGE_ROWS = fuse(
    "hinge_rows",
    residuals.hinge_rows,
    {"joint": 10, "vector": 3, "normal": 3, "gains": 2, "angle": ()},
    derivatives=0,
)

# Sums and searches over all the points of a fit, which the C++ implements by hand.
MOMENTS = statistic(registration.moments, {**_MATCH, "weights": 1})
POINT_SUMS = statistic(registration.point_sums, {**_MATCH, "weights": 1, "motion": 15})
EIGENSYSTEM = statistic(registration.eigensystem, {"matrix": 16})
COPIES = statistic(registration.copies, {**_MATCH, "counted": 1})
