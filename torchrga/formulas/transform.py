"""How a motor moves points, lines and planes: the sandwich product, multiplied out.

The three formulas, and their letters, are those of Eric Lengyel, Projective Geometric Algebra
Illuminated (2024), and of the page "Motor" at rigidgeometricalgebra.org.
"""

from torch import Tensor

from .vectors import concat, cross, dot, identity, spread


def split_motor(motor: Tensor) -> tuple[Tensor, ...]:
    """The parts ``v, vw, m, mw`` of motors ``(..., 8)``."""
    return tuple(motor.split_with_sizes((3, 1, 3, 1), -1))


def transform_xyz(motor: Tensor, p: Tensor, pw: Tensor | None = None) -> Tensor:
    """Move the part ``(..., 3)`` of points with weights ``pw``, which are 1 if not given."""
    v, vw, m, mw = split_motor(motor)
    if pw is not None:
        m, mw = pw * m, pw * mw
    a = cross(v, p) + m
    return p.add(vw * a + cross(v, a) - mw * v, alpha=2)


def transform_direction(motor: Tensor, d: Tensor, _weight: Tensor | None = None) -> Tensor:
    """Rotate directions ``(..., 3)``. This is ``transform_xyz`` with the weight taken as 0."""
    v, vw, _, _ = split_motor(motor)
    a = cross(v, d)
    return d.add(vw * a + cross(v, a), alpha=2)


def transform_point(motor: Tensor, point: Tensor) -> Tensor:
    """Move homogeneous points ``(..., 4)`` by motors ``(..., 8)`` (Lengyel 2024)."""
    p, pw = point.split_with_sizes((3, 1), -1)
    moved = transform_xyz(motor, p, pw)
    return concat(moved, spread(pw, moved))


def transform_line(motor: Tensor, line: Tensor) -> Tensor:
    """Move lines ``(..., 6)`` by motors ``(..., 8)`` (Lengyel 2024)."""
    v, vw, m, mw = split_motor(motor)
    lv, lm = line.chunk(2, -1)
    a, bc = cross(v, lv), cross(v, lm) + cross(m, lv)
    return line.add(
        concat(vw * a + cross(v, a), vw * bc + cross(v, bc) + cross(m, a) + mw * a), alpha=2
    )


def transform_plane(motor: Tensor, plane: Tensor) -> Tensor:
    """Move planes ``(..., 4)`` by motors ``(..., 8)`` (Lengyel 2024)."""
    v, vw, m, mw = split_motor(motor)
    g = plane[..., :3]
    a = cross(v, g)
    return plane.add(
        concat(vw * a + cross(v, a), dot(cross(m, g) + mw * g, v) - vw * dot(m, g)), alpha=2
    )


def as_matrix(motor: Tensor) -> Tensor:
    """The matrices ``(..., 4, 4)`` that move homogeneous column vectors."""
    return transform_point(motor[..., None, :], identity(4, motor)).transpose(-1, -2).contiguous()


def adjoint(motor: Tensor) -> Tensor:
    """The matrices ``(..., 6, 6)`` that move twists. A twist has a line's components."""
    return transform_line(motor[..., None, :], identity(6, motor)).transpose(-1, -2).contiguous()
