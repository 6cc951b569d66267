"""The largest errors of exp and log over angles from 0 to π, against mpmath."""

import math

import mpmath
import pypose
import roma
import torch
from generators import exact
from kornia.geometry.liegroup import Se3, So3
from kornia.geometry.quaternion import Quaternion
from timing import describe, row, table

from torchrga import Motor


def kornia_matrix(twist):
    return Se3.exp(twist.roll(3)[None]).matrix()[0]


def kornia_log(q, t):
    return Se3(So3(Quaternion(q.roll(1)[None])), t[None]).log()[0].roll(3)


# A twist's matrix; the log of an xyzw quaternion and a translation; and the log of the exp.
LIBRARIES = {
    "torchrga": (
        lambda x: Motor.exp(x).as_matrix(),
        lambda q, t: Motor.from_quaternion(q, t, order="xyzw").log(),
        lambda x: Motor.exp(x).log(),
    ),
    "RoMa, rotations alone": (
        lambda x: roma.rotvec_to_rotmat(x[:3]),
        lambda q, t: roma.unitquat_to_rotvec(q),
        lambda x: roma.unitquat_to_rotvec(roma.rotvec_to_unitquat(x[:3])),
    ),
    "Kornia": (kornia_matrix, kornia_log, lambda x: Se3.exp(x.roll(3)[None]).log()[0].roll(3)),
    "PyPose": (
        lambda x: pypose.se3(x.roll(3)).Exp().matrix(),
        lambda q, t: pypose.SE3(torch.cat([t, q])).Log().tensor().roll(3),
        lambda x: pypose.se3(x.roll(3)).Exp().Log().tensor().roll(3),
    ),
}


def exact_matrix(twist):
    x, y, z, a, b, c = twist
    return list(mpmath.expm(mpmath.matrix([[0, -z, y, a], [z, 0, -x, b], [-y, x, 0, c], [0] * 4])))


def gap(found, truth):
    """The largest difference over the part that a library computes; infinite for NaN."""
    truth = truth[tuple(slice(n) for n in found.shape)]
    return (found.detach() - truth).abs().nan_to_num(math.inf).max().item()


def errors(twist, angle):
    """For each library, those of the four columns."""
    jacobian = torch.autograd.functional.jacobian
    matrix, derivative = exact.evaluate(exact_matrix, tuple(twist.tolist()))
    matrix, derivative = matrix.view(4, 4), derivative.view(4, 4, 6)
    q, t = Motor.from_matrix(matrix).as_quaternion(order="xyzw")
    found = {}
    for name, (exp, log, both) in LIBRARIES.items():
        found[name] = [gap(exp(twist), matrix), gap(jacobian(exp, twist), derivative), 0, 0]
        if angle < math.pi:  # at π itself either sense is right
            found[name][2] = gap(log(q.to(twist.dtype), t.to(twist.dtype)), twist.double())
            found[name][3] = gap(jacobian(both, twist), torch.eye(6).double())
    return found


def main():
    describe("roma", "kornia", "pypose")
    columns = "exp", "its derivative", "log", "derivative of log ∘ exp"
    table("The largest absolute error", "library", "dtype", *columns)
    twists = [(twist, angle) for angle in exact.ANGLES for twist in exact.twists(angle)]
    for dtype in ("float32", "float64"):
        cases = [errors(twist.to(getattr(torch, dtype)), angle) for twist, angle in twists]
        for name in LIBRARIES:
            worst = [max(column) for column in zip(*(case[name] for case in cases))]
            row(name, dtype, *(f"{x:.1e}" if x < math.inf else "NaN" for x in worst))


if __name__ == "__main__":
    torch.manual_seed(0)
    main()
