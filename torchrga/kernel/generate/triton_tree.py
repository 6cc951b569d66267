"""Writes forward kinematics as one Triton kernel, and its backward pass as another.

As in cuRobo (Sundaralingam et al. 2023), a launch takes the whole tree. A thread composes the
joints of one element in turn, and reads each parent's world motor back from the output. The host
cannot read the parents without a wait, so each block first sorts the joints by their depth.
"""

from .derive import backward, lower
from .program import Program
from .triton_source import Arrays, Layout, Writer, vector_size

_WIDTH = 8  # of a motor
_MOTORS = (-1, _WIDTH)
_IDENTITY = (0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0)


def arrays(is_backward: bool) -> Arrays:
    """The backward kernel also reads the upstream gradients, and needs room for world motors."""
    inputs = _MOTORS, (-1,)
    return Arrays((*inputs, _MOTORS), (_MOTORS,) * 2) if is_backward else Arrays(inputs, (_MOTORS,))


def _names(prefix: str) -> list[str]:
    return [f"{prefix}{component}" for component in range(_WIDTH)]


class Tree(Writer):
    """A joint is *rooted* if it has a path to the base. The others get NaN, and no gradient."""

    def __init__(self, compose: Program, is_backward: bool, dtype: str, layout: Layout) -> None:
        super().__init__(arrays(is_backward), dtype, layout)
        self.compose, self.is_backward = compose, is_backward
        self.world = "out1" if is_backward else "out0"

    def body(self) -> list[str]:
        lines = [*self.row(), *self.columns(), *self.ranks(), "rank = tl.min(ranks, 0) - 1"]
        lines += self.repeat("outward", self.outward())
        return lines + self.repeat("inward", self.inward()) if self.is_backward else lines

    def ranks(self) -> list[str]:
        """A key for each joint. Parents sort before their children, and unrooted joints last."""
        joints = self.layout.joints
        climb = [
            "climbs = (top >= 0) & (top < count)",
            f"top = tl.where(climbs, tl.load({self.parent_of('top')}, climbs, 0), top)",
            "depths += climbs.to(tl.int32)",
        ]
        return [
            f"joints = tl.arange(0, {joints})",
            f"top = tl.load({self.parent_of('joints')}, joints < count, -2)",
            "depths = 0 * joints",
            *self.repeat("height", climb),
            f"ranks = tl.where(top == -1, depths, {joints}) * {joints} + joints",
        ]

    def parent_of(self, joint: str) -> str:
        return f"in1 + {joint} * stride1_{self.dims}{self.widen}"

    def factors(self) -> list[str]:
        """Load the motor of the joint with this ``rank``, and its parent's world motor."""
        joints = self.layout.joints
        return [
            f"joint = rank % {joints}",
            f"parent = tl.load({self.parent_of('joint')})",
            f"rooted = inside & (rank < {joints * joints})",
            "carried = rooted & (parent >= 0)",
            *self.load(0, self.row_of(0, "joint"), 0, _names("own"), "inside"),
            *self.read(self.world, "parent", "above", "carried"),
            *(
                f"{x} = tl.where(carried, {x}, {n})"
                for x, n in zip(_names("above"), _IDENTITY)
                if n
            ),
        ]

    def outward(self) -> list[str]:
        """One joint's world motor. A backward kernel also starts the sum of its gradient."""
        beyond = self.layout.joints * (self.layout.joints + 1)
        program = lower(self.compose, self.dtype)
        product, world = self.inline(program, _names("above") + _names("own"), "product")
        lines = [f"rank = tl.min(tl.where(ranks > rank, ranks, {beyond}), 0)", *self.factors()]
        world = [f"tl.where(rooted, {x}, float('nan'))" for x in world]
        lines += product + self.write(self.world, "joint", world, "inside")
        if self.is_backward:
            lines += self.load(2, self.row_of(2, "joint"), 0, _names("upstream"), "rooted")
            lines += self.write("out0", "joint", _names("upstream"), "inside")
        return [*lines, "tl.debug_barrier()"]

    def inward(self) -> list[str]:
        """Pass the gradient of one joint's world motor on to its own motor and to its parent."""
        program = lower(backward(self.compose, (True, True)), self.dtype)
        inputs = _names("above") + _names("own") + _names("of_world")
        steps, gradients = self.inline(program, inputs, "gradient")
        of_parent = [f"{a} + {b}" for a, b in zip(_names("of_parent"), gradients)]
        return [
            *self.factors(),
            *self.read("out0", "joint", "of_world", "rooted"),
            *self.read("out0", "parent", "of_parent", "carried"),
            *steps,
            *self.write("out0", "joint", gradients[_WIDTH:], "rooted"),
            *self.write("out0", "parent", of_parent, "carried"),
            "tl.debug_barrier()",
            "rank = tl.max(tl.where(ranks < rank, ranks, -1), 0)",
        ]

    def read(self, output: str, joint: str, prefix: str, mask: str) -> list[str]:
        size = vector_size(_MOTORS, self.dtype)
        return self.load_contiguous(_motor_of(output, joint), 0, _names(prefix), size, mask)

    def write(self, output: str, joint: str, values: list[str], mask: str) -> list[str]:
        return self.store(_motor_of(output, joint), 0, values, mask)


def _motor_of(output: str, joint: str) -> str:
    return f"{output} + (element * count + {joint}) * {_WIDTH}"
