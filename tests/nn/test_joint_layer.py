import json
import math

import numpy as np
import pytest
import torch
from common import F64, KINDS, close, elements, lines, randn
from scipy import linalg

import torchrga as rga
from torchrga import Motor, nn

FRAME = {"center": [10.0, -20.0, 5.0], "scale": 7.0, "dtype": F64}
every_kind = pytest.mark.parametrize("kind", ["revolute", "prismatic", "screw"])


def test_a_screw_is_the_matrix_exponential_of_its_unit_twist(route):
    layer = nn.Joint(travel=2.5, kind="screw", **FRAME)
    (x, y, z), u = (layer.twist / layer.twist.norm()).detach().numpy().reshape(2, 3)
    generator = np.array([[0, -z, y, u[0]], [z, 0, -x, u[1]], [-y, x, 0, u[2]], [0, 0, 0, 0]])
    frame = np.diag([7.0, 7, 7, 1])
    frame[:3, 3] = FRAME["center"]
    close(layer.motor().as_matrix(), frame @ linalg.expm(2.5 * generator) @ np.linalg.inv(frame))


@every_kind
@pytest.mark.parametrize("element", KINDS)
def test_it_moves_by_its_axis_angle_and_distance(route, kind, element):
    layer = nn.Joint(travel=3 * randn(5, 4, 1), kind=kind, center=randn(4, 1, 3), scale=7.0)
    assert layer.twist.shape == (4, 1, 6) and len(layer.twist[:, 0, 5].unique()) == 4
    x = elements(element, 40)
    close(layer(x), Motor.screw(layer.axis.validate(), layer.angle, layer.distance).apply(x))
    close(layer(x, 0.3), layer.motor(0.3).apply(x))
    assert (layer.angle == 0).all() == (kind == "prismatic")
    assert (layer.distance == 0).all() == (kind == "revolute")


@every_kind
def test_a_given_axis_is_kept_and_travel_counts_turn_and_path(kind):
    axis = lines(6)
    layer = nn.Joint(axis, 1.5, kind=kind, **FRAME)
    close(layer.twist.norm(dim=-1), 0.25)
    if kind == "prismatic":
        close(layer.axis, rga.Line.from_point_direction(layer.center, axis.direction))
        close(layer.distance, 1.5 * 7)
    else:
        close(layer.axis, axis)
        close(torch.hypot(layer.angle, layer.angle * rga.distance(layer.center, axis) / 7), 1.5)


@pytest.mark.slow
@every_kind
@pytest.mark.parametrize("travel", [0.0, 0.7])
@pytest.mark.parametrize("slides", [False, True])
def test_derivatives_at_rest_and_at_a_pure_slide(route, kind, travel, slides):
    layer = nn.Joint(travel=travel, kind=kind, **FRAME)
    layer.twist.data[:3] *= not slides
    rga.testing.check_gradients(layer, randn(2, 3))
    if slides:
        close(layer.distance, 7 * travel)
        close(rga.distance(layer.center, layer.axis), 0)
        total = layer.axis.tensor.sum() + layer.angle + layer.distance
        assert torch.autograd.grad(total, layer.twist)[0].isfinite().all()


def test_frozen_parameters_and_reset():
    layer = nn.Joint(travel=0.5, learn_travel=False)
    assert [x.requires_grad for x in layer.parameters()] == [True, False]
    before = layer.twist.clone()
    layer.travel.data += 1
    layer.reset_parameters()
    assert layer.travel == 0.5 and not torch.equal(layer.twist, before)


@pytest.mark.parametrize("name", ["door_a", "door_b", "door_c"])
def test_adam_alone_finds_real_doors(data, name):
    tracks = torch.from_numpy(np.load(data / f"door/{name}.npy")).float()
    frame = nn.Joint.for_data(tracks)
    center, scale = frame.center.expand(5, 1, 1, 3), frame.scale
    layer = nn.Joint(travel=torch.zeros(5, len(tracks), 1), center=center, scale=scale)
    change = torch.zeros(5, 1, 4, 3, requires_grad=True)
    optimiser = torch.optim.Adam([*layer.parameters(), change], 0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 300)
    for _ in range(300):
        optimiser.zero_grad()
        squares = (layer(tracks[0] + scale * change) - tracks).square().sum(-1).mean((1, 2))
        (squares.sum() / scale**2).backward()
        optimiser.step()
        schedule.step()
    least = json.loads((data / "axes.json").read_text())[f"door/{name}"]["rms"]
    assert squares.sqrt().max() < 1.01 * least


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: nn.Joint(kind="ball"), ValueError, "kind must be"),
        (lambda: nn.Joint(travel=math.nan), ValueError, "travel is not finite"),
        (lambda: nn.Joint([0, 0, 1]), TypeError, "must be a Line"),
        (lambda: nn.Joint(lines(3), randn(4)), ValueError, "does not broadcast"),
        (lambda: nn.Joint()(randn(8, 5, 3), randn(8)), ValueError, r"travel\[:, None\]"),
    ],
)
def test_bad_input_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
