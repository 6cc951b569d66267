"""Any eight numbers stand for the rigid motion that unitize gives, in every function."""

import inspect
from functools import partial

import numpy as np
import pytest
import torch
from common import F64, close, lines, motors, planes, randn
from hypothesis import given, settings
from hypothesis import strategies as st
from strategies import numbers
from torch.utils._pytree import tree_leaves

import torchrga as rga
from torchrga import Line, Motor, Point, losses, nn
from torchrga._values.conversions import Conversions

WEIGHTS, INDEX = [[0.2, 0.5, 0.3], [1, 0, 2]], [[2, 0, 1], [1, 1, 0]]
# Each takes two batches of three motors.
FUNCTIONS = {
    "apply": lambda a, b: [
        motor.apply(x)
        for motor in (a, a[:, None], a[0])
        for x in (randn(3, 3), Point(randn(3, 4)), lines(3), planes(3))
    ],
    "apply_direction": lambda a, b: a.apply_direction(randn(3, 3)),
    "__matmul__": lambda a, b: a @ b,
    "interpolate": lambda a, b: [a.interpolate(b, 0.3, path=x) for x in ("screw", "straight")],
    "accumulate": lambda a, b: [Motor.accumulate(a, [1, -1, 0]), Motor.accumulate(b[:1], [-1])],
    "blend": lambda a, b: [Motor.blend(a, WEIGHTS), Motor.blend(a, WEIGHTS, index=INDEX)],
    "as_quaternion": lambda a, b: [a.as_quaternion(order=x) for x in ("xyzw", "wxyz")],
    "as_dual_quaternion": lambda a, b: [a.as_dual_quaternion(order=x) for x in ("xyzw", "wxyz")],
    "as_6d": lambda a, b: [a.as_6d(layout=x) for x in ("columns", "rows")],
    "as_euler": lambda a, b: [a.as_euler(x) for x in ("xyz", "ZXZ")],
    "point losses": lambda a, b: [
        loss(a, b, randn(5, 3), symmetry=symmetry)
        for loss in (
            losses.point_loss,
            partial(losses.point_loss, nearest=True),
            losses.point_error,
        )
        for symmetry in (None, a[1:])
    ],
    "skin": lambda a, b: [
        rga.skin(a, WEIGHTS, randn(2, 3), method=method, index=index, normalize=normalize)
        for method in ("linear", "dual")
        for index in (None, INDEX)
        for normalize in (True, False)
    ],
    "losses": lambda a, b: [
        loss(a, b, symmetry=symmetry)
        for loss in (losses.pose_loss, losses.pose_error)
        for symmetry in (None, lines(), b[:2] @ a[0], a[1:])
    ],
}
PLAIN = [
    "inverse",
    "unitize",
    "log",
    "adjoint",
    "as_screw",
    "as_matrix",
    "as_rotation_matrix",
    "as_rotvec",
    "as_translation",
]
FUNCTIONS |= {name: lambda a, b, name=name: getattr(a, name)() for name in PLAIN}


def test_no_method_of_a_motor_is_left_out():
    members = vars(Motor) | vars(Conversions)
    methods = {name for name, x in members.items() if inspect.isfunction(x) and name[0] != "_"}
    assert methods <= set(FUNCTIONS)


@pytest.mark.parametrize("name", FUNCTIONS)
@settings(max_examples=10)
@given(
    seed=st.integers(0, 1000),
    exponent=st.sampled_from([0, 0, -200, 200]) | numbers,
    skew=st.just(0) | numbers,
)
def test_every_function_gives_the_result_for_the_unitized_motor(name, seed, exponent, skew):
    torch.manual_seed(seed)
    unit, factors = motors(2, 3).tensor, 10 ** (exponent * torch.rand(2, 3, 1, dtype=F64))
    skewed = unit + skew * unit.roll(4, -1) * (torch.arange(8) >= 4)

    def results(prepare):
        leaf = skewed.clone().requires_grad_()
        torch.manual_seed(seed)
        found = tree_leaves(FUNCTIONS[name](*prepare(Motor(leaf * factors))))
        return *found, *torch.autograd.grad(sum(x.sin().sum() for x in found), leaf)

    with rga.kernel.disabled():
        expected, by_formulas = results(Motor.unitize), results(lambda x: x)
    close(Motor(skewed * factors).unitize(), unit)
    for a, b, c in zip(results(lambda x: x), by_formulas, expected, strict=True):
        close(a, c, 1e-9)
        close(b, c, 1e-9)


@pytest.mark.parametrize("at", [0, 15, 127, 128, 298, 299])
def test_one_raw_motor_among_unit_ones_is_unitized_too(dtype, at):
    unit, x = motors(300, dtype=dtype), randn(300, 3, dtype=dtype)
    for factor in (1 + 1e4 * torch.finfo(dtype).eps, 3):
        raw = unit.tensor.clone()
        raw[at] *= factor
        close(Motor(raw).apply(x), unit.apply(x), 30 * torch.finfo(dtype).eps)
        close(unit @ Motor(raw), unit @ unit, 30 * torch.finfo(dtype).eps)


def test_the_constant_velocity_loop_lasts_as_long_as_with_matrices(route):
    step = Motor.exp(0.05 * randn(50, 6))
    start = motors(50)
    a, b = start.float(), (step @ start).float()
    exact = a.double().as_matrix(), b.double().as_matrix()
    matrices = a.as_matrix(), b.as_matrix()
    for _ in range(100):
        a, b = b, b @ a.inverse() @ b
        exact, matrices = ((y, y @ x.inverse() @ y) for x, y in (exact, matrices))
    ours, theirs = ((x - exact[1]).abs().amax((1, 2)) for x in (b.as_matrix(), matrices[1]))
    assert ours.median() < 2e-4 and ours.max() < 2 * theirs.max()
    for _ in range(2000):
        a, b = b, b @ a.inverse() @ b
    b.validate()


def test_raw_numbers_learn_the_motion_that_the_loss_saw():
    truth, raw, x = motors(dtype=torch.float32), torch.randn(8).requires_grad_(), torch.randn(9, 3)
    optimiser = torch.optim.Adam([raw], lr=0.05)
    for _ in range(600):
        optimiser.zero_grad()
        losses.pose_loss(Motor(raw), truth).backward()
        optimiser.step()
    close(Motor(raw).apply(x), truth.apply(x), 1e-3)


def test_a_rotation_in_bfloat16_leaves_a_translation_in_place(route):
    turn = Motor.from_rotvec(torch.randn(100, 3).bfloat16())
    close((Motor.translation([0, 0, 800.0]) @ turn).as_translation(), [[0, 0, 800]] * 100, 1e-3)


@pytest.mark.parametrize("shares", [[0.5, 0.48], np.array([128, 127], np.uint8), [0, 0]])
def test_skin_keeps_a_distant_body_in_place_by_default(shares):
    close(rga.skin(Motor.identity(2), [shares], [[100.0, 0, 0]]), [[100, 0, 0]])


@pytest.mark.parametrize("factor", [1e-25, 0.01, 1, 1.0001, 100, 1e25])
def test_an_unchecked_matrix_loses_a_uniform_scale(route, dtype, factor):
    rigid = motors(200, dtype=dtype).as_matrix()
    scaled = rigid.clone()
    scaled[:, :3, :3] *= factor
    close(Motor.from_matrix(scaled, check=False).as_matrix(), rigid)


def refused():
    good = motors(5).as_matrix()
    bad = good.clone()
    bad[1] = good[1].T
    bad[2, :3, 0] *= -1
    bad[3, :3, :3] *= 1.1
    bad[4, 0, 3] = -torch.inf
    return good, bad


@pytest.mark.parametrize(
    "mode", [torch.func.vmap, lambda f: torch.compile(f, fullgraph=True, backend="eager")]
)
def test_where_the_check_cannot_raise_a_refused_matrix_is_nan(mode):
    good, bad = refused()
    found = mode(lambda m: Motor.from_matrix(m).as_matrix())(bad.requires_grad_())
    close(found[0], good[0])
    assert found[1:, :3].isnan().all()
    assert torch.autograd.grad(found[0].sum(), bad)[0].isfinite().all()


@pytest.mark.parametrize("lost", [torch.nan, -torch.inf])
def test_lost_frames_can_be_kept_as_gaps(route, lost):
    poses = motors(3).as_matrix()
    poses[1] = lost
    with pytest.raises(ValueError, match=r"index 1 is not finite.*gaps.*check=False"):
        Motor.from_matrix(poses)
    found = Motor.from_matrix(poses, check=False)
    assert found.tensor[1].isnan().all()
    close(found[::2].as_matrix(), poses[::2])


@pytest.mark.parametrize(
    ("width", "make"),
    [
        (6, lambda x: Motor.from_6d(x, layout="columns")),
        (7, lambda x: Motor.from_quaternion(x[:, :4], x[:, 4:], order="xyzw", check=False)),
        (8, Motor),
        (8, lambda x: Motor(x) @ Motor(x).inverse()),
        (7, lambda x: Motor.rotation(Line(x[:, :6]), 0.5)),
        (3, lambda x: nn.MotorHead(3, dtype=F64)(x)),
    ],
)
def test_a_padded_row_that_the_loss_leaves_out_gives_finite_gradients(route, width, make):
    weight, features = randn(4, width).requires_grad_(), randn(3, 4)
    features[1] = 0
    make(features @ weight).apply(randn(3))[::2].square().sum().backward()
    assert weight.grad.isfinite().all()
