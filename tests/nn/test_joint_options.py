"""A Joint's given angles and distances, its drawn batches, and its simpler kinds."""

import math

import pytest
import torch
from common import F64, close, lines, randn

import torchrga as rga
from torchrga import Line, Motor, nn

FRAME = {"center": [1.0, -2.0, 0.5], "scale": 1.5, "dtype": F64}
KINDS = ["revolute", "prismatic", "screw"]


def train(layer, before, after, steps=400):
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        (layer(before) - after).square().mean().backward()
        optimiser.step()
        schedule.step()
    return layer


def test_a_given_angle_is_in_radians_and_a_distance_in_the_datas_units(route):
    axis, amount, x = lines(), randn(5), randn(5, 3)
    close(nn.Joint(axis, **FRAME)(x, angle=amount), rga.rotate(x, axis, amount))
    close(nn.Joint(axis, **FRAME).motor(angle=math.pi / 2), Motor.rotation(axis, math.pi / 2))
    slide = nn.Joint(axis, kind="prismatic", **FRAME)
    close(slide(x, distance=amount), x + amount[:, None] * axis.direction)
    screw = nn.Joint(travel=0.8, kind="screw", **FRAME)
    close(screw.motor(angle=screw.angle), screw.motor())
    close(screw.motor(distance=screw.distance), screw.motor())


@pytest.mark.parametrize(
    ("kind", "amounts", "message"),
    [
        ("screw", {"travel": 1, "angle": 1}, "at most one.*got travel and angle"),
        ("screw", {"angle": 0, "distance": 0}, "got angle and distance"),
        ("revolute", {"distance": 1}, "revolute joint has no distance"),
        ("prismatic", {"angle": 1}, "prismatic joint has no angle"),
    ],
)
def test_a_wrong_amount_is_named(kind, amounts, message):
    layer = nn.Joint(kind=kind)
    for call in (layer.motor, lambda **amounts: layer([0, 0, 0], **amounts)):
        with pytest.raises(ValueError, match=message):
            call(**amounts)


def test_the_kind_is_read_only():
    layer = nn.Joint(kind="screw")
    with pytest.raises(AttributeError):
        layer.kind = "revolute"
    assert layer.kind == "screw"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("numbers", [[0.1] * 6, [0] * 6, [1, 2, 3, -1, -2, -3], [1, 0, 0, 0, 0, 0]])
def test_any_six_numbers_are_a_joint_with_a_gradient(route, kind, numbers):
    layer = nn.Joint(travel=0.3, kind=kind, dtype=F64)
    layer.twist.data = torch.tensor(numbers, dtype=F64)
    layer.motor().validate(), layer.axis.validate()
    (gradient,) = torch.autograd.grad(layer(randn(30, 3)).sin().sum(), layer.twist)
    assert gradient.isfinite().all() and gradient.any()


@pytest.mark.parametrize(("kind", "amount"), [(nn.Joint, "travel"), (nn.Rotation, "angle")])
def test_shape_draws_independent_starts(kind, amount):
    points = randn(30, 3)
    layer = kind.for_data(points, shape=(4, 1))
    assert layer(points).shape == (4, 30, 3) and getattr(layer, amount).shape == (4, 1)
    drawn = layer.axis.tensor.detach()
    assert len(drawn.unique(dim=0)) == 4
    layer.reset_parameters()
    assert layer.axis.shape == (4, 1) and not torch.equal(layer.axis.tensor, drawn)
    assert kind(shape=3).axis.shape == (3,)
    assert kind(shape=(2, 1), center=torch.zeros(5, 3)).axis.shape == (2, 5)
    assert getattr(kind(None, torch.zeros(7, 1), shape=(2, 1, 1)), amount).shape == (7, 1)


@pytest.mark.parametrize("kind", [nn.Joint, nn.Rotation])
@pytest.mark.parametrize(
    ("arguments", "shape", "error", "message"),
    [
        ((), 2.5, TypeError, "whole number"),
        ((), "3", TypeError, "whole number"),
        ((), (2, -1), ValueError, "negative"),
        ((lines(),), 3, ValueError, "not both"),
        ((None, [0, 0]), 3, ValueError, "does not broadcast"),
    ],
)
def test_a_wrong_shape_is_named(kind, arguments, shape, error, message):
    with pytest.raises(error, match=message):
        kind(*arguments, shape=shape)


@pytest.mark.parametrize("kind", ["revolute", "screw"])
def test_a_joint_that_learned_a_drawer_simplifies_to_the_slide(kind):
    before = randn(50, 3)
    after = before + torch.tensor([0, 0, 2.0])
    layer = train(nn.Joint.for_data(before, kind=kind), before, after)
    state = torch.get_rng_state()
    slide = layer.simplify()
    assert (layer.kind, slide.kind) == (kind, "prismatic")
    close(slide.axis.direction * slide.distance, [0, 0, 2], 1e-3)
    close(slide(before), after, 1e-3)
    assert torch.equal(state, torch.get_rng_state())


def screws(angles, distances):
    """A batch of screws about one line, each in two frames: at half its motion, and at all."""
    axis = Line.from_point_direction([1, 2, 0], [0, 0, 1], dtype=F64)
    twists = Motor.screw(axis, angles, distances).log()[:, None]
    travel = twists.norm(dim=-1) * torch.tensor([0.5, 1])
    layer = nn.Joint(travel=travel, kind="screw", shape=(len(angles), 1), dtype=F64)
    layer.twist.data = twists
    return layer


@pytest.mark.parametrize(
    ("angles", "distances", "kind"),
    [
        ([1.0], [0.019], "revolute"),
        ([1.0], [0.021], "screw"),
        ([0.099], [1.0], "prismatic"),
        ([0.101], [1.0], "screw"),
        ([1.0, 0.001], [0.01, 1.0], "revolute"),
        ([1.0, 0.001, 1.0], [0.01, 1.0, 1.0], "screw"),
    ],
)
def test_simplify_takes_the_simplest_kind_that_serves_the_whole_batch(angles, distances, kind):
    layer = screws(angles, distances)
    simple = layer.simplify()
    assert simple.kind == kind
    angle, gap = rga.losses.pose_error(simple.motor(), layer.motor())
    assert angle.max() <= 0.1 and gap.max() <= 0.02
    assert layer.simplify(max_angle=0, max_distance=0).kind == "screw"


@pytest.mark.parametrize("kind", KINDS)
def test_simplify_keeps_the_frame_and_shares_nothing(kind):
    layer = nn.Joint(lines(), 1.0, kind=kind, learn_axis=False, **FRAME).float()
    simple = layer.simplify()
    close(simple.motor(), layer.motor())
    assert simple.twist.dtype == torch.float32 and not simple.twist.requires_grad
    assert simple.travel.requires_grad and torch.equal(simple.center, layer.center)
    places = [{x.data_ptr() for x in (*y.parameters(), *y.buffers())} for y in (layer, simple)]
    assert not set.intersection(*places)
    simple.reset_parameters()
    close(simple.motor(), layer.motor())
    assert nn.Joint(lines(), kind=kind).simplify().motor().validate().shape == ()
    with pytest.raises(ValueError, match="max_angle must be 0 or more"):
        layer.simplify(max_angle=math.nan)


def test_a_link_may_be_a_tensor_of_one_number():
    arm, q = nn.Chain(lines(3)), randn(5, 3)
    close(arm.jacobian(q, link=torch.tensor([1])), arm.jacobian(q, link=1))
    with pytest.raises(TypeError, match="link must be a joint's index"):
        arm.jacobian(q, link=torch.tensor([0, 1]))
