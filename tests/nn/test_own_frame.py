"""A layer that is given no center and no scale finds them, and no call's result changes by that."""

import contextlib
import copy
import itertools
import pickle

import numpy as np
import pytest
import torch
from common import F64, close, lines, motors, randn
from torch import func
from torch.nn.utils import parametrize
from torch.utils.checkpoint import checkpoint

import torchrga as rga
from torchrga import Line, Plane, Point, losses, nn

FAR = torch.tensor([4000.0, -500, 1200], dtype=F64)
GIVEN = {
    "Rotation": lambda **frame: nn.Rotation(lines(), 0.7, **frame),
    "Rotations": lambda **frame: nn.Rotation(lines(2, 1), 0.7, **frame),
    "hinge": lambda **frame: nn.Joint(lines(), 0.7, **frame),
    "hinges": lambda **frame: nn.Joint(lines(2, 1), angle=0.7, **frame),
    "frozen hinge": lambda **frame: nn.Joint(lines(), 0.7, learn_axis=False, **frame),
    "slide": lambda **frame: nn.Joint(lines(), distance=30, kind="prismatic", **frame),
    "screw": lambda **frame: nn.Joint(lines(), [[0.7], [0]], kind="screw", **frame),
    "RigidMotion": lambda **frame: nn.RigidMotion(motors(2, 1), **frame),
}
DRAWN = {
    "drawn Rotation": lambda: nn.Rotation(angle=0.7, dtype=F64),
    "drawn Joint": lambda: nn.Joint(travel=0.7, dtype=F64),
    "identity": lambda: nn.RigidMotion(dtype=F64),
}
EVERY = GIVEN | DRAWN
every_layer = pytest.mark.parametrize("name", DRAWN | dict.fromkeys(["hinge", "RigidMotion"]))


def cloud(count=20):
    return FAR + 100 * randn(count, 3)


def has_moved(layer):
    return bool(layer.center.any() or layer.scale != 1)


def step(layer, call, x):
    y = call(x.clone().requires_grad_())
    (y / 1000).sin().sum().backward()
    return y, *layer.state_dict().values(), *(p.grad for p in layer.parameters())


def descend(layer, residual, steps):
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        residual().square().mean().backward()
        optimiser.step()
        schedule.step()


@pytest.mark.parametrize("kind", [nn.Rotation, nn.Joint, nn.RigidMotion])
def test_default_layers_converge_in_any_unit_and_at_any_origin(kind):
    errors = []
    for size, far in itertools.product([0.01, 0.1, 1, 30, 1000], [0, 3, 10, 100]):
        x = size * (torch.randn(30, 3) / 3**0.5 + far * lines(dtype=torch.float32).direction)
        axis = Line.from_point_direction(x.mean(0) + size * torch.randn(3), torch.randn(3))
        y, layer = rga.rotate(x, axis, 0.8), kind()
        descend(layer, lambda: layer(x) - y, 500)  # noqa: B023
        errors.append((layer(x) - y).norm(dim=-1).max() / size)
    assert sum(error < 0.01 for error in errors) >= 19


@pytest.mark.parametrize("door", "abc")
@pytest.mark.parametrize("is_known", [False, True], ids=["learned angles", "known angles"])
def test_a_default_joint_finds_a_real_door_in_millimetres(data, door, is_known):
    tracks = 1000 * torch.from_numpy(np.load(data / f"door/door_{door}.npy")).float()
    fit = rga.fit_axis(tracks)
    angle = (fit.angle - fit.angle[0])[:, None] if is_known else None
    layer = nn.Joint(travel=torch.zeros(len(tracks), 1), shape=(10, 1, 1))
    layer.travel = torch.nn.Parameter(torch.zeros(10, len(tracks), 1))
    descend(layer, lambda: layer(fit.reference, angle=angle) - tracks, 1000)
    tilt, gap = losses.axis_error(layer.axis, fit.axis, at=tracks.mean((0, 1)))
    assert ((tilt < 0.02) & (gap < 30)).sum() >= 9


def test_a_default_chain_calibrates_the_real_robot_with_adam(data):
    robot = {
        key: torch.from_numpy(x).double() for key, x in np.load(data / "ur10/ur10.npz").items()
    }
    arm = nn.Chain(Line.from_point_direction(robot["axis_point"], robot["axis_direction"]))
    arm.tool, used = nn.RigidMotion(center=robot["tip"], scale=arm.scale), slice(0, None, 5)

    def residual(rows):
        return arm(robot["q"][rows])[:, -1].apply(arm.tool(robot["tip"])) - robot["position"][rows]

    optimiser = torch.optim.Adam(arm.parameters(), lr=1e-4)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 1000)
    for _ in range(1000):
        optimiser.zero_grad()
        residual(used).square().mean().backward()
        optimiser.step()
        schedule.step()
    assert residual(torch.arange(len(robot["q"])) % 5 != 0).square().sum(-1).mean().sqrt() < 0.505


def test_a_chain_takes_its_frame_from_its_hinges_and_moves_as_before():
    axes = Line.from_point_direction(FAR + 500 * randn(6, 3), randn(6, 3))
    found, plain = (nn.Chain(axes, prismatic=[0] * 5 + [1], **x) for x in ({}, {"scale": 1}))
    assert (found.center - FAR).norm() < 1000 and 300 < found.scale < 3000
    assert not has_moved(plain) and not has_moved(nn.Chain(lines(6)))
    q = randn(4, 6)
    close(found(q), plain(q), 1e-9)


@pytest.mark.parametrize("name", GIVEN)
def test_a_given_motion_stays_the_same(name):
    layer, x = GIVEN[name](), cloud()
    with torch.no_grad():
        before = layer(x), layer.motor()
    assert not has_moved(layer)
    parameters = list(layer.parameters())
    close(layer(x), before[0], 1e-10)
    close(layer.motor(), before[1], 1e-10)
    close(layer.center, x.mean(0))
    assert all(a is b for a, b in zip(parameters, layer.parameters(), strict=True))


@every_layer
def test_the_frame_is_found_once_and_again_after_a_reset(name):
    layer, x = EVERY[name](), cloud()
    layer(x)
    state = copy.deepcopy(layer.state_dict())
    layer(x / 50)
    torch.testing.assert_close(layer.state_dict(), state, rtol=0, atol=0)
    layer.reset_parameters()
    assert not has_moved(layer)
    layer(x / 50)
    close(layer.center, x.mean(0) / 50)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: Point(torch.cat([-2 * x, torch.full_like(x[:, :1], -2)], -1)),
        lambda x: Line.from_point_direction(x, randn(len(x), 3)),
        lambda x: Plane.from_point_normal(x, randn(len(x), 3)),
        lambda x: x.tolist(),
        lambda x: torch.cat([x, x[:2] * torch.tensor([[torch.nan], [torch.inf]])]).numpy(),
    ],
)
def test_every_kind_of_input_gives_its_place_and_size(make):
    layer = nn.Rotation()
    layer(make(cloud(200)))
    assert (layer.center - FAR).norm() < 50 and 200 < layer.scale < 500


@pytest.mark.parametrize(
    "make",
    [lambda: randn(50, 3), lambda: torch.rand(50, 3), lambda: FAR, lambda: FAR.expand(7, 3) / 3],
)
def test_unit_data_and_a_single_point_keep_the_frame_for_good(make):
    layer = nn.Rotation()
    layer(make()), layer(cloud())
    assert not has_moved(layer)


def load_a_state(layer):
    layer.load_state_dict(layer.state_dict())


def call_with_other_parameters(layer):
    others = {key: x.detach().clone().requires_grad_() for key, x in layer.named_parameters()}
    func.functional_call(layer, others, cloud())


USES = {
    "load": load_a_state,
    "motor": lambda layer: layer.motor(),
    "travel": lambda layer: torch.no_grad()(layer)(cloud(), 0.3),
    "the gradient of axis": lambda layer: layer.axis.tensor.sum().backward(),
    "a living graph of angle": lambda layer: layer.angle,
    "functional_call": call_with_other_parameters,
    "vmap": lambda layer: func.vmap(layer)(cloud()),
    "grad": lambda layer: func.grad(lambda x: layer(x).sum())(cloud()),
    "a shared parameter": lambda layer: setattr(nn.Joint(), "twist", layer.twist),
    "a frozen travel": lambda layer: layer.travel.requires_grad_(False),
    "a parametrization": lambda layer: parametrize.register_parametrization(
        layer, "travel", torch.nn.Tanh()
    ),
}


@pytest.mark.parametrize("use", USES)
def test_a_use_that_depends_on_the_frame_keeps_it(use):
    layer = GIVEN["hinge"]()
    _kept = USES[use](layer)
    layer(cloud())
    assert not has_moved(layer)


def fail(layer):
    for x in (motors(), randn(5, 2)):
        with pytest.raises((TypeError, ValueError)):
            layer(x)
    return layer


@pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")
@pytest.mark.parametrize(
    "use",
    [
        lambda layer: (repr(layer), str(layer.axis), layer.angle.item(), layer)[-1],
        lambda layer: (torch.inference_mode()(layer)(cloud()), layer)[-1],
        lambda layer: (torch.jit.trace(layer, cloud(), check_trace=False), layer)[-1],
        lambda layer: (layer.load_state_dict({}, strict=False), layer)[-1],
        lambda layer: layer.float().double(),
        lambda layer: pickle.loads(pickle.dumps(layer)),
        copy.deepcopy,
        fail,
    ],
)
def test_any_other_use_leaves_the_frame_to_be_found(use):
    layer, x = use(GIVEN["hinge"]()), cloud()
    assert not has_moved(layer)
    layer(x)
    close(layer.center, x.mean(0))


@pytest.mark.parametrize("frame", [{"center": 0}, {"scale": 1}])
@pytest.mark.parametrize("name", GIVEN)
def test_a_given_frame_stays(name, frame):
    layer = GIVEN[name](**frame)
    layer(cloud())
    assert not has_moved(layer)


def test_a_pose_with_a_frozen_translation_still_rotates_about_the_origin():
    layer = nn.RigidMotion()
    layer.translation.requires_grad_(False)
    layer(cloud())
    assert not has_moved(layer)


def compiled(function, backend="aot_eager"):
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, backend=backend)


def checkpointed(layer, is_reentrant=False):
    return lambda x: checkpoint(layer, x, use_reentrant=is_reentrant)


def slow(*arguments):
    return pytest.param(*arguments, marks=pytest.mark.slow)


def check_first_call(name, wrap):
    layer, x = EVERY[name](), cloud()
    twin = copy.deepcopy(layer)
    call = wrap(twin)
    for points in (x, x + 100):
        for a, b in zip(step(twin, call, points), step(layer, layer, points), strict=True):
            close(a.double(), b, 1e-9)
    assert has_moved(twin)


@every_layer
@pytest.mark.parametrize(
    "wrap",
    [
        checkpointed,
        lambda layer: checkpointed(layer, is_reentrant=True),
        slow(compiled),
        slow(lambda layer: compiled(checkpointed(layer))),
    ],
)
def test_a_first_call_in_any_mode_equals_the_eager_one(name, wrap):
    check_first_call(name, wrap)


@pytest.mark.slow
def test_inductor_reads_the_parameters_after_they_have_changed():
    check_first_call("hinge", lambda layer: compiled(layer, "inductor"))


@pytest.mark.slow
def test_a_compiled_layer_is_compiled_once_more_and_then_without_the_operator():
    graphs = []
    layer = nn.Joint(dtype=F64)
    call = compiled(lambda x: layer(x, angle=0.3), lambda graph, _: graphs.append(graph) or graph)
    for _ in range(4):
        call(cloud())
    assert ["settle" in graph.code for graph in graphs] == [True, False] and has_moved(layer)


@pytest.mark.slow
@pytest.mark.parametrize("strict", [False, True])
def test_export_keeps_the_frame(strict):
    layer, x = DRAWN["drawn Joint"](), cloud()
    program = torch.export.export(layer, (x,), strict=strict)
    assert "torchrga" not in program.graph_module.code and not has_moved(layer)
    close(program.module()(x), torch.no_grad()(layer)(x))


@pytest.mark.parametrize(
    ("kind", "amount"),
    [("revolute", "angle"), ("screw", "angle"), ("screw", "distance"), ("prismatic", "distance")],
)
@pytest.mark.parametrize("is_drawn", [False, True])
def test_a_joint_starts_at_a_given_angle_or_distance(kind, amount, is_drawn):
    axis, x = None if is_drawn else lines(), cloud()
    is_refused = (kind, amount, is_drawn) == ("screw", "distance", False)
    with (
        pytest.raises(ValueError, match="without pitch") if is_refused else contextlib.nullcontext()
    ):
        options = {"kind": kind, amount: [[0.5], [-2]], "dtype": F64}
        for layer in (nn.Joint(axis, **options), nn.Joint.for_data(x, axis, **options)):
            for _ in range(2):
                layer(x)
                close(getattr(layer, amount), [[0.5], [-2]])
                layer.reset_parameters()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"travel": 1, "angle": 1}, "at most one"),
        ({"distance": 1}, "revolute joint has no distance"),
        ({"angle": torch.nan}, "angle is not finite"),
        ({"angle": 1, "learn_travel": False}, r"layer\(x, angle=\.\.\.\)"),
    ],
)
def test_a_wrong_amount_is_refused_by_the_constructor(options, message):
    with pytest.raises(ValueError, match=message):
        nn.Joint(**options)


def test_a_hinge_that_has_hardly_moved_stays_a_hinge():
    x = cloud()
    axis = Line.from_point_direction(FAR + 600, [0, 0.1, 1])
    for angle in (0, 0.087):
        assert nn.Joint.for_data(x, axis, angle=angle).simplify().kind == "revolute"


@pytest.mark.parametrize("name", ["door_a", "door_b", "door_c", "drawer"])
def test_simplify_tells_five_degrees_of_a_real_door_from_a_real_drawer(data, name):
    tracks = 1000 * torch.from_numpy(np.load(data / f"door/{name}.npy")).float()
    if name == "drawer":
        layer = nn.Joint(travel=torch.zeros(len(tracks), 1))
        descend(layer, lambda: layer(tracks[0]) - tracks, 1000)
    else:
        layer = nn.Joint(rga.fit_axis(tracks).axis, angle=0.087)
        layer(tracks[0])
    assert layer.simplify().kind == ("prismatic" if name == "drawer" else "revolute")
