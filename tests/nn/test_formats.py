"""What earlier releases stored still opens, and means the same. Files in formats/ never change."""

import copy
from pathlib import Path

import pytest
import torch
from common import lines
from torch.utils._pytree import tree_leaves

from torchrga import Line, Motor, Plane, Point, nn

FRESH = {
    "Rotation": lambda: nn.Rotation(angle=torch.zeros(2)),
    "Joint": lambda: nn.Joint(travel=torch.zeros(2), kind="screw"),
    "RigidMotion": nn.RigidMotion,
    "Chain": lambda: nn.Chain(lines(3)),
    "RotationHead": lambda: nn.RotationHead(3),
    "MotorHead": lambda: nn.MotorHead(3),
}


@pytest.fixture(params=["1.pt", "2.pt", "3.pt", "4.pt"])
def stored(request):
    return torch.load(Path(__file__).parents[1] / "formats" / request.param, weights_only=True)


@pytest.mark.parametrize("name", nn.__all__)
def test_a_stored_layer_gives_its_stored_output(stored, name):
    if name == "Joint" and "Joint" not in stored["states"]:
        assert "parents" not in stored["states"]["Chain"]
        pytest.skip("format 1 has no Joint")
    layer = FRESH[name]().double()
    layer.load_state_dict(stored["states"][name])
    outputs = layer(stored["input"]), stored["outputs"][name]
    torch.testing.assert_close(*map(tree_leaves, outputs), rtol=1e-12, atol=1e-12)
    layer(1000 * stored["input"] + 5000)
    assert torch.equal(layer.center, stored["states"][name]["center"])


def test_a_head_from_before_format_4_has_no_offset():
    state = torch.load(Path(__file__).parents[1] / "formats/3.pt")["states"]["MotorHead"]
    head = nn.MotorHead(3, offset=[0, 0, 800])
    head.load_state_dict(state)
    assert not head.offset.any() and "offset" not in state


def test_the_kind_of_a_joint_in_format_2_is_still_checked():
    state = torch.load(Path(__file__).parents[1] / "formats/2.pt")["states"]["Joint"]
    with pytest.raises(RuntimeError, match="kind is 'screw' in the state"):
        nn.Joint(travel=torch.zeros(2)).load_state_dict(state)
    assert "kind" in state


def test_stored_values_keep_their_kinds_and_numbers(stored):
    assert {type(x): x.tensor.tolist() for x in stored["values"]} == {
        Point: [1, 2, 3, 4],
        Line: [1, 0, 0, 0, 2, 3],
        Plane: [0, 0, 1, 5],
        Motor: [0, 0, 0, 1, 1, 2, 3, 0],
    }


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: nn.Chain(lines(3), parents=[-1, 0, 0]),
            r"0\.parents is \[-1, 0, 1\] in the state",
        ),
        (lambda: nn.Chain(lines(3), prismatic=[0, 1, 0]), r"prismatic=\[False, False, False\]"),
        (lambda: nn.Joint(travel=torch.zeros(2)), "kind='screw'"),
    ],
)
@pytest.mark.parametrize("strict", [True, False])
def test_the_state_of_another_mechanism_is_refused_and_changes_nothing(make, message, strict):
    model = torch.nn.Sequential(make())
    state = torch.nn.Sequential(FRESH[type(model[0]).__name__]()).state_dict()
    before, keys = copy.deepcopy(model.state_dict()), list(state)
    with pytest.raises(RuntimeError, match=message):
        model.load_state_dict(state, strict)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert list(state) == keys
