"""The results that earlier releases stored still open whole. Files in formats/ never change."""

import dataclasses
from pathlib import Path

import pytest
import torch
from common import raw

import torchrga as rga

CALLS = {
    "AxisFit": lambda tracks: rga.fit_axis(tracks[:, 4:]),
    "MotorFit": lambda tracks: rga.fit_motor((tracks[0, 4:], tracks[-1, 4:])),
    "JointFit": rga.fit_joint,
}


@pytest.fixture(scope="module", params=["2-fits.pt", "3-fits.pt", "4-fits.pt"])
def stored(request):
    """The tracks of a door, its three fits, and the fields of each as plain lists."""
    return torch.load(Path(__file__).parents[1] / "formats" / request.param, weights_only=True)


def plain(field):
    if isinstance(field, dict):
        return {key: value.tolist() for key, value in field.items()}
    return field if isinstance(field, str) else raw(field).tolist()


@pytest.mark.parametrize("name", CALLS)
def test_a_stored_fit_keeps_its_fields_and_their_order(stored, name):
    fit, expected = stored["fits"][name], stored["fields"][name]
    assert type(fit) is getattr(rga, name)
    assert [field.name for field in dataclasses.fields(fit)][: len(expected)] == list(expected)
    assert {key: plain(getattr(fit, key)) for key in expected} == expected
    assert name != "MotorFit" or fit.scale.tolist() == 1
    assert repr(fit.detach()).startswith(name)


@pytest.mark.parametrize("name", CALLS)
def test_the_same_call_gives_the_stored_answer(stored, name):
    fit, before = CALLS[name](stored["tracks"]), stored["fits"][name]
    answer = "motor" if name == "MotorFit" else "axis"
    for key in (answer, "rms", "determined"):
        torch.testing.assert_close(raw(getattr(fit, key)), raw(getattr(before, key)))
