"""The kernel against autograd on the formulas."""

import math
import random
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from common import F64, close, lines, motors, randn, threads
from fused import FUSED, compare, near, random_inputs, scrambled

import torchrga as rga
from torchrga.formulas import p3p
from torchrga.kernel import composites, dispatch, operations
from torchrga.kernel.backends import cpp
from torchrga.kernel.generate import program, trace

pytestmark = pytest.mark.skipif(not rga.kernel.available(), reason="the kernel was not compiled")


@pytest.fixture(params=["baseline", "avx2", "avx512"])
def instructions(request):
    if not cpp.use(request.param):
        pytest.skip(f"this processor has no {request.param}")
    yield
    cpp.use("best")


def test_the_table_of_programs_is_what_the_formulas_give():
    assert trace.table() == program.TABLE.read_text(), "run `make programs`"


@pytest.mark.parametrize("name", FUSED)
def test_random_shapes_and_strides(instructions, dtype, name):
    rng, operation = random.Random(name), FUSED[name]
    forward = partial(cpp.forward, operation)
    backward = partial(cpp.backward, operation)
    for _ in range(8):
        compare(rng, operation, random_inputs(rng, operation, dtype), forward, backward)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FUSED if FUSED[name].tangent])
def test_tangent_programs_equal_forward_mode_on_the_formulas(instructions, dtype, name):
    """Their backward passes are the second derivatives. A missing tangent stands for zeros."""
    rng, operation = random.Random(name), FUSED[name]

    def by_forward_mode(*duals):
        primals, tangents = zip(*map(torch.broadcast_tensors, duals[::2], duals[1::2]))
        dense = tuple(x.contiguous() for x in primals)
        return torch.func.jvp(operation.definition, dense, tangents)[1]

    reference = SimpleNamespace(definition=by_forward_mode)
    for _ in range(5):
        duals = list(random_inputs(rng, operation.tangent, dtype, lengths=(1, 17, 33, 150)))
        missing = [i for i in range(1, len(duals), 2) if rng.random() < 0.3]
        for i in missing:
            duals[i] = torch.zeros_like(duals[i - 1])

        def call(function, duals, *rest, missing=missing, tangent=operation.tangent):
            given = tuple(None if i in missing else x for i, x in enumerate(duals))
            return function(tangent, given, *rest)

        compare(rng, reference, duals, partial(call, cpp.forward), partial(call, cpp.backward))


@pytest.mark.parametrize("batch", [(), (1,), (5,), (3, 8), (2, 1, 700)])
def test_random_trees(route, dtype, batch):
    rng = random.Random(len(batch))
    for joints in (1, 2, 3, 6, 8):
        order = rng.sample(range(joints), joints)
        parent = {joint: rng.choice([-1, *order[:i]]) for i, joint in enumerate(order)}
        links = tuple(link for link in parent.items() if link[1] >= 0)
        x, upstream = (scrambled(rng, (*batch, joints, 8), dtype) for _ in range(2))
        exact = x.double().requires_grad_()
        world = list(operations.UNITIZE.definition(exact).unbind(-2))
        for joint, above in links:
            world[joint] = operations.COMPOSE.definition(world[above], world[joint])
        expected = torch.stack(world, -2)
        parents = tuple(parent[joint] for joint in range(joints))
        found = dispatch.run(composites.ACCUMULATE, x.requires_grad_(), torch.tensor(parents))
        near(found, expected)
        gradient = torch.autograd.grad(expected, exact, upstream.double())
        near(*torch.autograd.grad(found, x, upstream), *gradient)


@pytest.mark.parametrize(
    "parents", [[-1, 0], [-1, 0, 3], [-1, -2, 0], [-1, 2, 1], [0, 0, 1], [[-1, 0, 1]], [-1.0, 0, 1]]
)
def test_the_kernel_declines_a_tree_that_does_not_fit(parents):
    assert cpp.forward(composites.ACCUMULATE, (randn(3, 8), torch.tensor(parents))) is None


def test_a_loss_at_its_target_has_no_gradient_at_all(instructions, dtype):
    for loss, x in [(rga.losses.pose_loss, motors(99)), (rga.losses.axis_loss, lines(99))]:
        x = x.to(dtype)
        guess = type(x)(x.tensor.clone().requires_grad_())
        value = loss(guess, x, center=[1, 2, 3], scale=0.7)
        assert value == 0 and not torch.autograd.grad(value, guess.tensor)[0].any()


def test_the_arctangent_in_every_octant(instructions, dtype):
    turn = torch.linspace(-math.pi, math.pi, 4001, dtype=F64)[1:-1]
    turn = torch.cat([turn, torch.logspace(-20, 0, 99, dtype=F64)])
    numbers = torch.zeros(len(turn), 8, dtype=dtype)
    numbers[:, 6], numbers[:, 7] = turn.cos() - 1, turn.sin()
    frame = torch.zeros(3, dtype=dtype), torch.ones((), dtype=dtype)
    _, angle = cpp.forward(operations.ROTATION_HEAD, (numbers, *frame))
    expected = torch.atan2(numbers[:, 7].double(), (numbers[:, 6] + 1).double())
    torch.testing.assert_close(angle.double(), expected, atol=0, rtol=3 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (2, 8), (1, 5000), (700, 17)])
def test_the_steps_of_a_registration(instructions, dtype, shape):
    rng = random.Random(shape[0])
    for _ in range(6):
        points = [scrambled(rng, (*shape, 3), dtype) for _ in range(2)]
        weights, motion = scrambled(rng, (*shape, 1), F64), scrambled(rng, (shape[0], 1, 15), F64)
        shares = weights.relu() / shape[1]
        others = {operations.MOMENTS: [shares], operations.POINT_SUMS: [shares, motion]}
        for operation, rest in others.items():
            inputs = *points, *rest
            near(cpp.forward(operation, inputs), operation.formula(*inputs))
    assert cpp.forward(operations.MOMENTS, (*points, weights.float())) is None
    assert cpp.forward(operations.MOMENTS, (*points, weights.repeat(1, 2, 1))) is None


@pytest.mark.parametrize("size", [0, 1e-200, 1, 1e200])
@pytest.mark.parametrize("spectrum", [[-3, 0.1, 1, 2], [0, 0, 0, 1], [-1, -1, 1, 1], [1, 1, 1, 1]])
def test_eigenvectors_also_of_equal_eigenvalues(instructions, spectrum, size):
    spectrum, basis = torch.tensor(spectrum, dtype=F64), torch.linalg.qr(randn(601, 4, 4)).Q
    matrix = basis * spectrum @ basis.mT
    matrix = (matrix + matrix.mT) / 2 * (size > 0)
    found = cpp.forward(operations.EIGENSYSTEM, (size * matrix.view(-1, 1, 16),)).view(-1, 5, 4)
    values, vectors = found[:, :1] / (size or 1), found[:, 1:]
    close(values, spectrum.expand_as(values) * (size > 0), 1e-14)
    close(vectors.mT * values @ vectors, matrix, 1e-14)
    close(vectors @ vectors.mT, torch.eye(4).expand_as(matrix), 1e-14)


def test_p3p_gives_nan_for_a_triangle_behind_the_camera(instructions):
    inputs = randn(500, 3, 3), randn(500, 3, 3), torch.rand(500, dtype=F64)
    actual, expected = cpp.forward(operations.P3P_MOTOR, inputs), p3p.motor(*inputs)
    is_behind = (p3p._depths(*inputs) < 0).any(-1)
    assert 0 < is_behind.sum() < len(is_behind)
    assert actual[is_behind].isnan().all() and expected[is_behind].isnan().all()
    near(actual[~is_behind], expected[~is_behind])


def turned(axes, points, dtype=torch.float32):
    """The output and all gradients of one rotation, on inputs that depend on the shapes alone."""
    torch.manual_seed(1)
    inputs = [torch.randn(shape) for shape in ((*axes, 6), axes, (*points, 3))]
    line, angle, x = inputs = [x.to(dtype).requires_grad_() for x in inputs]
    y = rga.rotate(x, rga.Line(line), angle)
    return y, *torch.autograd.grad(y, inputs, (torch.rand(y.shape) + 0.5).to(dtype))


@pytest.mark.parametrize(
    "shapes",
    [((), (200_003,)), ((50, 1), (50, 4001)), ((50, 1), (4001,)), ((70_001,), (3, 70_001))],
)
def test_results_do_not_depend_on_the_number_of_threads(shapes):
    with threads(1):
        expected = turned(*shapes)
    for count in (2, 3, 7):
        with threads(count):
            assert all(torch.equal(a, b) for a, b in zip(turned(*shapes), expected))
    with rga.kernel.disabled():
        for a, b in zip(expected, turned(*shapes, F64)):
            near(a, b)


@pytest.mark.parametrize("action", ["xyz", "point", "line", "plane"])
def test_a_result_written_past_the_cache_equals_its_rows(instructions, dtype, action):
    def both(motor, x, upstream):
        y = dispatch.run(action, motor, x.requires_grad_())
        return y, *torch.autograd.grad(y, x, upstream)

    action = FUSED[action]
    _, (width,) = action.inputs.values()
    length = 2**22 // (width * dtype.itemsize) | 1  # 24 MiB in all, and rows that are not aligned
    inputs = randn(6, 1, 8, dtype=dtype), *torch.randn(2, 6, length, width, dtype=dtype)
    rows = zip(*(both(*row) for row in zip(*(x.detach() for x in inputs))))
    assert all(torch.equal(a, torch.stack(b)) for a, b in zip(both(*inputs), rows))


@pytest.mark.slow
def test_float32_gradients_over_ten_million_points_are_right_to_1e_5():
    with rga.kernel.disabled():
        expected = turned((), (10**7,), F64)[1:3]
    for a, b in zip(turned((), (10**7,))[1:3], expected):
        assert (a - b).norm() <= 1e-5 * b.norm()


def test_sine_and_cosine_of_any_angle(instructions, dtype):
    sizes = torch.logspace(-20, 30, 4001, dtype=dtype)
    angle = torch.cat([sizes, -sizes, torch.arange(-4000, 4000, dtype=dtype) * math.pi / 4])
    angle = torch.cat([angle, torch.tensor([0, math.nan, math.inf, -math.inf], dtype=dtype)])
    q = rga.Motor.rotation(rga.Line([1, 0, 0, 0, 0, 0], dtype=dtype), angle).tensor.double()
    half, eps = angle.double() / 2, torch.finfo(dtype).eps
    for actual, expected in [(q[:, 0], half.sin()), (q[:, 3], half.cos())]:
        torch.testing.assert_close(actual, expected, atol=2 * eps, rtol=0, equal_nan=True)
    torch.testing.assert_close(q[:1000, 0], half[:1000].sin(), atol=0, rtol=2 * eps)


@pytest.mark.parametrize(
    "x",
    [
        torch.ones(5, 4),
        torch.ones(4, 3),
        torch.ones(()),
        torch.ones(5, 3, dtype=F64),
        torch.ones(5, 3, dtype=torch.int32),
        torch.ones(5, 3, device="meta"),
        torch.ones(5, 3).to_sparse(),
        torch.ones([1] * 20 + [3]),
        torch.ones(5, 3, dtype=torch.complex64).conj().imag,
        [1.0, 2.0, 3.0],
    ],
)
def test_the_kernel_declines_what_it_cannot_read(x):
    assert cpp.forward(operations.XYZ, (torch.ones(5, 8), x)) is None


def test_disabled_nests_and_is_undone_after_an_error():
    def is_fused():
        return "Fused" in type(rga.nn.Rotation()(torch.ones(3)).grad_fn).__name__

    with pytest.raises(KeyError), rga.kernel.disabled():
        with rga.kernel.disabled():
            pass
        assert not is_fused()
        raise KeyError
    assert is_fused()


def test_an_input_changed_before_the_backward_pass_is_noticed():
    x = torch.randn(5, 3)
    y = rga.nn.Rotation()(x)
    x += 1
    with pytest.raises(RuntimeError, match="inplace"):
        y.sum().backward()


def test_center_and_scale_get_gradients_when_asked():
    def turn(center, scale):
        return torch.func.functional_call(layer, {"center": center, "scale": scale}, x)

    layer, x = rga.nn.Rotation(rga.Line(randn(6)), 1.0), randn(4, 3)
    rga.testing.check_gradients(turn, randn(3), torch.tensor(2.0))
