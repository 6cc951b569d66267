"""Every layer, and every function meant for a training step, with example inputs."""

import torch
from common import lines, motors, planes, randn

import torchrga as rga
from torchrga import Line, Motor, Plane, Point, algebra, losses, nn

FRAME = {"center": [1.0, -2.0, 0.5], "scale": 1.5}

# One letter for each kind of input, all with the batch first.
INPUTS = {
    "s": lambda n: randn(n),
    "x": lambda n: randn(n, 3),
    "q": lambda n: randn(n, 4),
    "t": lambda n: randn(n, 6),
    "v": lambda n: randn(n, 3),
    "e": lambda n: randn(n, 6),
    "j": lambda n: randn(n, 4),
    "d": lambda n: randn(n, 8),
    "a": lambda n: randn(n, 16),
    "m": lambda n: motors(n).as_matrix(),
    "w": lambda n: 0.5 + torch.rand(n, 3, dtype=torch.float64),
    "c": lambda n: randn(n, 700, 3),
    "P": lambda n: Point.from_xyz(randn(n, 3)),
    "L": lines,
    "G": planes,
    "M": motors,
    "B": lambda n: motors(n, 3),
    "k": lambda n: 0.5 + torch.rand(n, 4, 2, dtype=torch.float64),
    "p": lambda n: randn(n, 4, 3),
}
INDEX = [[0, 2], [2, 1], [1, 1], [2, 0]]  # two of three joints for each of four points
MODEL = [[0.3, -1.0, 0.5], [1.2, 0.4, -0.7], [-0.8, 0.9, 0.1]]
LENS = [[2.0, 0.1, 1], [0, 3, -1], [0, 0, 1]]


def far(motor):
    return Motor.translation([0, 0, 30], dtype=motor.dtype, device=motor.device) @ motor


def turns(angle):
    return Motor.screw(lines(*angle.shape), angle, randn(*angle.shape))


# The inputs that hold a rotation, for given angles ``(n,)``.
SINGULAR = {
    "s": lambda angle: angle,
    "v": lambda angle: angle[:, None] * lines(len(angle)).direction,
    "e": lambda angle: torch.cat([SINGULAR["v"](angle), randn(len(angle), 3)], -1),
    "j": lambda angle: angle[:, None].repeat(1, 4),
    "m": lambda angle: turns(angle).as_matrix(),
    "M": turns,
    "B": lambda angle: turns(angle[:, None].repeat(1, 3)),
}

FUNCTIONS = {
    "rotate": (lambda axis, angle, *all: [rga.rotate(x, axis, angle) for x in all], "LsxPLG"),
    "rotate degrees": (lambda x, axis, angle: rga.rotate(x, axis, angle, degrees=True), "xLs"),
    "apply": (lambda motor, *all: [motor.apply(x) for x in all], "MxPLG"),
    "apply to clouds": (lambda motor, x: motor[:, None].apply(x)[:, ::300], "Mc"),
    "points": (lambda x, p: (Point.from_xyz(x), Point.from_direction(x), p.xyz), "xP"),
    "lines": (lambda p, q: (Line.from_points(p, q), Line.from_point_direction(p, q)), "Px"),
    "planes": (lambda *p: (Plane.from_points(*p), Plane.from_point_normal(*p[:2])), "xxx"),
    "parts": (lambda k, g: (k.direction, k.moment, k.weight_dual(), g.normal, g.offset), "LG"),
    "unitize": (
        lambda q, t, d: [x.unitize() for x in (Point(q), Plane(q), Line(t), Motor(d))],
        "qtd",
    ),
    "stack and cat": (lambda a, b: rga.cat([rga.stack([a, b], 1), a.reshape(-1, 1)], 1), "LL"),
    "rotation": (Motor.rotation, "Ls"),
    "translation": (Motor.translation, "x"),
    "screw": (Motor.screw, "Lss"),
    "compose and inverse": (lambda a, b: a @ b.inverse(), "MM"),
    "exp": (Motor.exp, "e"),
    "log": (Motor.log, "M"),
    "as_screw": (Motor.as_screw, "M"),
    "rotation vectors": (lambda v, t: (Motor.from_rotvec(v), Motor.from_rotvec(v, t)), "vx"),
    "parts of a motor": (
        lambda m, d: (m.as_rotvec(), m.as_translation(), m.apply_direction(d)),
        "Mx",
    ),
    "accumulate": (lambda local: Motor.accumulate(local, [2, -1, 1]), "B"),
    "skin": (
        lambda joints, w, x: [
            rga.skin(joints, w[:, None], x[:, None], method=method) for method in ("linear", "dual")
        ],
        "Bwx",
    ),
    "skin with an index": (
        lambda joints, w, x: [
            rga.skin(joints, w, x, method=method, index=INDEX, normalize=method == "linear")
            for method in ("linear", "dual")
        ],
        "Bkp",
    ),
    "blend with an index": (lambda joints, w: Motor.blend(joints, w, index=INDEX), "Bk"),
    "blend of shared motors": (lambda joints, w: Motor.blend(joints[:, None], w.exp()), "Bp"),
    "six numbers": (
        lambda x, t, m: [
            (Motor.from_6d(x, t, layout=layout), m.as_6d(layout=layout))
            for layout in ("columns", "rows")
        ],
        "txM",
    ),
    "adjoint": (Motor.adjoint, "M"),
    "a straight path": (lambda a, b, t: a.interpolate(b, t, path="straight"), "MMs"),
    "symmetry of both kinds": (
        lambda a, b, *both: (
            losses.pose_loss(a, b, reduction="none", symmetry=both, **FRAME),
            losses.pose_error(a, b, symmetry=both),
        ),
        "MMLB",
    ),
    "where and batch methods": (
        lambda s, a, b: (
            rga.where(s > 0, a, b).unsqueeze(-1).expand(-1, 2).transpose(0, 1)[1].clone()
        ),
        "sMM",
    ),
    "interpolate": (Motor.interpolate, "MMs"),
    "blend": (Motor.blend, "Bw"),
    "between": (lambda *x: [Motor.between(*x[i : i + 2]) for i in (0, 2, 4)], "PxLLGG"),
    "as_matrix": (Motor.as_matrix, "M"),
    "from_matrix": (lambda m: Motor.from_matrix(m, check=False), "m"),
    "from_matrix checked": (lambda motor: Motor.from_matrix(motor.unitize().as_matrix()), "M"),
    "quaternions": (
        lambda *x: Motor.from_quaternion(*x, order="wxyz").as_quaternion(order="xyzw"),
        "qx",
    ),
    "dual quaternions": (
        lambda d: Motor.from_dual_quaternion(d, order="xyzw").as_dual_quaternion(order="wxyz"),
        "d",
    ),
    "join": (lambda x, p, k: (rga.join(x, p), rga.join(k, p)), "xPL"),
    "meet": (lambda g, h, k: (rga.meet(g, h), rga.meet(g, k)), "GGL"),
    "project": (lambda x, k, g: [rga.project(*p) for p in ((x, k), (x, g), (k, g))], "xLG"),
    "distance": (lambda *x: [rga.distance(a, b) for a in x[:3] for b in x[3:]], "xLGPLG"),
    "angle": (lambda *x: [rga.angle(a, b) for a in x[:2] for b in x[2:]], "LGLG"),
    "axis_loss": (lambda a, b: losses.axis_loss(a, b, reduction="none", **FRAME), "LL"),
    "pose_loss": (lambda a, b: losses.pose_loss(a, b, reduction="none", **FRAME), "MM"),
    "symmetry": (
        lambda a, b, *both: [
            (
                losses.pose_loss(a, b, reduction="none", symmetry=x, **FRAME),
                losses.pose_error(a, b, symmetry=x),
            )
            for x in both
        ],
        "MMLB",
    ),
    "rotation_loss": (
        lambda a, s, b, t: losses.rotation_loss((a, s), (b, t), reduction="none", **FRAME),
        "LsLs",
    ),
    "point_loss": (
        lambda a, b, s: [
            losses.point_loss(a, b, MODEL, reduction="none", **options)
            for options in ({}, {"symmetry": s}, {"nearest": True})
        ],
        "MMB",
    ),
    # The estimate is never singular. Under a pure translation, every point would be the worst.
    "point_error": (
        lambda d, b, x, s: [
            losses.point_error(far(Motor(d)), far(b), x, symmetry=s, intrinsics=k)
            for k in (None, LENS)
        ],
        "dMpB",
    ),
    "to_pixels": (lambda x: rga.to_pixels(LENS, x + 20), "x"),
    "Euler angles": (lambda x, t: Motor.from_euler("ZYX", x, t).as_euler("xzx"), "xx"),
    "nearest": (lambda x, t: Motor.nearest(x[:, :3], t).as_rotation_matrix(), "px"),
    "axis_error": (lambda a, b, at: losses.axis_error(a, b, at=at), "LLx"),
    "pose_error": (losses.pose_error, "MM"),
    "sandwich": (algebra.sandwich, "ML"),
    "algebra": (lambda a, g: algebra.antiproduct(algebra.antireverse(a), algebra.embed(g)), "aG"),
}


class Jacobian(nn.Chain):
    def forward(self, q, at):
        return self.jacobian(q, at=at)


class ByAmounts(nn.Joint):
    def forward(self, x, angle, distance):
        return super().forward(x, angle=angle), self.motor(distance=distance)


def screw_by_amounts():
    layer = ByAmounts(kind="screw", **FRAME)
    layer.twist = torch.nn.Parameter(torch.tensor([0.2, 0.1, 0.3, 0.1, 0.2, 0.1]))  # with a pitch
    return layer


LAYERS = {
    "Rotation": (lambda: nn.Rotation(lines(), 0.7, **FRAME), "x"),
    "Rotation of clouds": (lambda: nn.Rotation(lines(), 0.7, **FRAME), "c"),
    "Rotation by given angles": (lambda: nn.Rotation(lines(), **FRAME), "Ls"),
    "Joint": (lambda: nn.Joint(lines(), 0.7, **FRAME), "x"),
    "Joint that slides": (lambda: nn.Joint(lines(), 0.7, kind="prismatic", **FRAME), "G"),
    "Joint that screws by given travels": (lambda: nn.Joint(kind="screw", **FRAME), "Ls"),
    "Joint by a given angle and distance": (screw_by_amounts, "xss"),
    "RigidMotion": (lambda: nn.RigidMotion(motors(), **FRAME), "x"),
    "RigidMotion of planes": (lambda: nn.RigidMotion(motors(), **FRAME), "G"),
    "Chain": (
        lambda: nn.Chain(lines(4), parents=[-1, 0, 0, 2], prismatic=[0, 0, 1, 0], **FRAME),
        "j",
    ),
    "Chain's Jacobian": (
        lambda: Jacobian(lines(4), parents=[-1, 0, 0, 2], prismatic=[0, 0, 1, 0], **FRAME),
        "jx",
    ),
    "RotationHead": (lambda: nn.RotationHead(6, **FRAME), "t"),
    "MotorHead": (lambda: nn.MotorHead(6, offset=[3, 0, 1], **FRAME), "t"),
}


class Function(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *inputs):
        return self.function(*inputs)


class Operation:
    """A module, and inputs for it in any batch size. ``angle`` fixes every rotation's angle.

    The elements of a batch take the angles of a list in turn.
    """

    def __init__(self, name, dtype, angle=None):
        make, self.letters = (FUNCTIONS | LAYERS)[name]
        self.module = (make() if name in LAYERS else Function(make)).to(dtype)
        self.name, self.dtype = name, dtype
        self.angles = None if angle is None else torch.tensor(angle, dtype=torch.float64).view(-1)
        for key, parameter in self.module.named_parameters():
            if angle is not None and key in ("angle", "travel"):
                torch.nn.init.constant_(parameter, self.angles[0].item())

    def inputs(self, count=5):
        return tuple(self.input(letter, count).to(self.dtype) for letter in self.letters)

    def input(self, letter, count):
        if self.angles is None or letter not in SINGULAR:
            return INPUTS[letter](count)
        return SINGULAR[letter](self.angles.repeat(count)[:count])
