import io
import json
import math

import numpy as np
import pytest
import torch
from common import F64, close, randn
from generators.problems import check_slice
from generators.recordings import (
    AXIS,
    CENTER,
    motion,
    path,
    recording,
    strays,
    third_part,
    with_gaps,
)

import torchrga as rga
from torchrga import Line, Motor

KINDS = ["fixed", "prismatic", "revolute", "screw", "ball", "free"]


def load(data, name):
    return torch.from_numpy(np.load(data / f"{name}.npy")).double()


def reference(data, name):
    entries = json.loads((data / "axes.json").read_text())
    entry = next(value for key, value in entries.items() if name in key)
    return Line.from_point_direction(entry["point"], entry["direction"], dtype=F64), entry["rms"]


def errors(fit, axis):
    turned, shifted = rga.losses.axis_error(fit.axis, axis, at=fit.center)
    return math.degrees(turned), float(shifted)


@pytest.mark.slow
def test_real_handles_are_told_apart(data):
    runs = np.load(data / "door/handles.npz")
    found = {name: rga.fit_joint(runs[name]).kind for name in runs}
    assert found == {name: "prismatic" if "drawer" in name else "revolute" for name in runs}
    assert list(found.values()).count("revolute") == 17


@pytest.mark.slow
@pytest.mark.parametrize("name", ["door_a", "door_b", "door_c", "drawer"])
def test_real_furniture_from_tracks_and_poses(data, name):
    numbers = load(data, f"door/{name}_poses")
    poses = Motor.from_quaternion(numbers[:, 3:], numbers[:, :3], order="xyzw")
    tracks = load(data, f"door/{name}")
    for fit in (rga.fit_joint(poses), rga.fit_joint(tracks)):
        assert fit.kind == ("prismatic" if name == "drawer" else "revolute")
        assert fit.determined and (fit.part == 1).all()
    if name != "drawer":
        axis, rms = reference(data, name)
        assert max(errors(fit, axis)) < 1e-3 and fit.rms == pytest.approx(rms, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("rotary_table/table", "revolute"),
        ("rotary_table/slide", "prismatic"),
        ("wheel/wheel", "revolute"),
    ],
)
def test_real_machines(data, name, kind):
    fit = rga.fit_joint(load(data, name), robust="wheel" in name)
    assert fit.kind == kind and fit.determined and (fit.part == 1).all()
    if kind == "revolute":
        axis, rms = reference(data, name.split("/")[1])
        assert max(errors(fit, axis)) < 0.02 and fit.rms == pytest.approx(rms, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
def test_a_real_hip_is_a_ball(data, robust):
    fit = rga.fit_joint(load(data, "hip/hip"), robust=robust)
    assert fit.kind == "ball" and fit.determined
    assert fit.part.tolist() == [0, 0, 0, 0, 1, 1, 1]
    assert (fit.center - torch.tensor([604.6, 510.7, 894.9])).norm() < 2
    assert fit.axis.tensor.isnan().all()
    assert fit.rms == pytest.approx(4.13, rel=0.02)
    assert fit.rms_by_kind["revolute"] == pytest.approx(49.3, rel=0.02)


@pytest.mark.parametrize("noise", [0, 5e-4])
@pytest.mark.parametrize("is_spoilt", [False, True])
@pytest.mark.parametrize("name", ["door_a", "door_b", "door_c"])
def test_a_real_door_that_is_carried_about(data, name, is_spoilt, noise):
    door = load(data, f"door/{name}")
    frames, middle = len(door), door.mean((0, 1))
    wall = middle + 0.4 * randn(5, 3) + noise * randn(frames, 5, 3)
    there = Motor.translation(middle)
    tracks = (there @ path(frames, 0.1, 0.1) @ there.inverse())[:, None].apply(
        torch.cat([wall, door], 1)
    )
    labels = torch.tensor([0] * 5 + [1] * 4)
    if is_spoilt:
        order = torch.randperm(12)
        tracks = with_gaps(torch.cat([tracks, middle + strays(frames, 3)], 1)[:, order], 0.2)
        labels = torch.cat([labels, torch.full((3,), -1)])[order]
    fit = rga.fit_joint(tracks)
    assert fit.kind == "revolute" and fit.determined
    assert fit.part.tolist() == labels.tolist()
    turned, shifted = errors(fit, reference(data, name)[0])
    assert (turned < 0.5 and shifted < 5e-3) if noise or is_spoilt else max(turned, shifted) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("base", "moving"), [(0, 3), (3, 3), (8, 5)])
@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("kind", KINDS[1:])
def test_each_kind_is_found(kind, noise, base, moving):
    tracks = recording(kind, base=base, moving=moving, noise=noise, carried=base > 0)
    fit = rga.fit_joint(tracks, base=torch.arange(base + moving) < base)
    assert fit.kind == kind and fit.determined
    assert fit.part.tolist() == [0] * base + [1] * moving
    assert rga.fit_joint(tracks).kind == kind
    if kind in ("revolute", "screw"):
        turned, shifted = rga.losses.axis_error(fit.axis, AXIS, at=fit.center)
        assert turned < 5 * fit.direction_std + 1e-9 and shifted < 5 * fit.position_std + 1e-9
    if kind == "ball":
        assert (fit.center - CENTER).norm() < 5 * fit.position_std + 1e-9
    if not base and not noise:
        close(fit.motor[:, None].apply(tracks[0]), tracks, 1e-8)
        if kind not in ("ball", "free"):
            close(Motor.screw(fit.axis, fit.angle, fit.distance).as_matrix(), fit.motor.as_matrix())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("noise", [0, 2e-3])
def test_each_kind_from_poses(kind, noise):
    jitter = Motor.from_rotvec(noise * randn(80, 3), noise * randn(80, 3))
    fit = rga.fit_joint(motion(kind, 80) @ Motor.random(dtype=F64) @ jitter)
    assert fit.kind == kind and fit.determined and fit.angle.shape == (80,)


@pytest.mark.parametrize("markers", [1, 2, 3, 12])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_body_at_rest_is_fixed(markers, noise):
    fit = rga.fit_joint(recording("fixed", base=0, moving=markers, noise=noise, carried=False))
    assert fit.kind == "fixed" and fit.determined and fit.center.isnan().all()


@pytest.mark.slow
@pytest.mark.parametrize("moving", [1, 2])
@pytest.mark.parametrize(("base", "carried"), [(0, False), (2, False), (5, False), (5, True)])
@pytest.mark.parametrize("kind", ["prismatic", "revolute"])
def test_one_marker_or_two_are_enough(kind, base, carried, moving):
    fit = rga.fit_joint(recording(kind, base=base, moving=moving, carried=carried, noise=2e-4))
    assert fit.kind == kind and fit.determined
    assert fit.part.tolist() == [0] * base + [1] * moving


def test_a_knee_with_some_play_is_a_hinge():
    play = Motor.translation(CENTER) @ path(200, 0.015, 0) @ Motor.translation(-CENTER)
    tracks = (motion("revolute", 200) @ play)[:, None].apply(0.1 * randn(4, 3) + 0.6)
    fit = rga.fit_joint(tracks + 2e-4 * torch.randn_like(tracks))
    assert fit.rms_by_kind["revolute"] > 5 * fit.rms_by_kind["ball"]
    assert fit.kind == "revolute" and fit.determined


def test_a_third_part_does_not_bend_the_answer():
    tracks = recording("revolute", base=5, moving=4)
    third = third_part(100, 6) + 1e-3 * randn(100, 6, 3)
    alone, fit = rga.fit_joint(tracks), rga.fit_joint(torch.cat([tracks, third], 1))
    assert fit.part.tolist() == [0] * 5 + [1] * 4 + [-1] * 6
    close(fit.axis.tensor, alone.axis.tensor, 1e-7)


def test_a_small_part_among_many_tracks():
    fit = rga.fit_joint(recording("revolute", frames=30, base=580, moving=20))
    assert fit.kind == "revolute" and fit.part.tolist() == [0] * 580 + [1] * 20


def test_a_door_that_opens_by_three_degrees():
    fit = rga.fit_joint(recording("revolute", travel=0.05, noise=5e-5, base=6, moving=6))
    assert fit.kind == "revolute" and fit.determined and errors(fit, AXIS)[0] < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["prismatic", "revolute", "screw", "ball"])
def test_wrong_observations_are_left_out(kind):
    tracks = recording(kind, base=6, moving=6)
    is_wrong = torch.rand(100, 12, 1) < 0.1
    is_wrong[0] = False
    fit = rga.fit_joint(tracks + 0.3 * is_wrong * torch.randn_like(tracks), robust=True)
    assert fit.kind == kind and fit.determined and fit.part.tolist() == [0] * 6 + [1] * 6
    assert fit.rms < 1.5 * rga.fit_joint(tracks).rms


def test_a_forced_kind_that_is_wrong_is_not_determined():
    tracks = recording("ball")
    fit = rga.fit_joint(tracks, kind="revolute")
    assert fit.kind == "revolute" and not fit.determined
    assert fit.rms > 10 * fit.rms_by_kind["ball"]
    assert not rga.fit_joint(recording("prismatic"), kind="revolute").determined


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(50, 8), (1, 5), (3, 1), (2, 1), (1, 1)])
def test_noise_and_too_little_are_no_sure_joint(shape):
    fit = rga.fit_joint(randn(*shape, 3))
    assert not fit.determined or fit.kind == "fixed"


@pytest.mark.slow
def test_the_stated_errors_are_those_of_many_draws():
    clean = recording("revolute", frames=40, noise=0)
    fits = [rga.fit_joint(clean + 1e-3 * torch.randn_like(clean)) for _ in range(30)]
    made = [torch.stack(rga.losses.axis_error(x.axis, AXIS, at=x.center)) for x in fits]
    stated = [torch.stack([x.direction_std, x.position_std]) for x in fits]
    ratio = (torch.stack(made).square().mean(0) / torch.stack(stated).square().mean(0)).sqrt()
    assert ((ratio > 0.6) & (ratio < 1.5)).all(), ratio


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["prismatic", "revolute", "screw", "ball"])
def test_the_joint_is_differentiable(kind):
    tracks = with_gaps(recording(kind, frames=24, base=5, moving=5), 0.1)

    def joint(x, weights):
        fit = rga.fit_joint(x, weights=weights)
        assert fit.kind == kind
        return fit.center if kind == "ball" else fit.axis.tensor, fit.rms

    check_slice(joint, tracks, 1 + torch.rand(24, 10, dtype=F64))


def test_units_origins_and_dtypes():
    tracks = recording("revolute")
    plain, far = rga.fit_joint(tracks), rga.fit_joint(1000 * tracks.numpy() + 5e6)
    close((far.center - 5e6) / 1000, plain.center, 1e-6)
    single = rga.fit_joint(rga.Point.from_xyz(tracks.float()))
    assert single.rms.dtype == single.motor.dtype == torch.float32
    close(single.angle.double(), plain.angle, 1e-4)


def test_a_result_prints_converts_and_is_saved():
    fit = rga.fit_joint(recording("screw"))
    assert all(word in str(fit) for word in ("screw", "4 base, 4 moving", "distance", "by kind"))
    assert fit.to(torch.float32).rms_by_kind["ball"].dtype == torch.float32
    file = io.BytesIO()
    torch.save(fit.detach(), file)
    file.seek(0)
    assert str(torch.load(file)) == str(fit)


@pytest.mark.parametrize(
    ("tracks", "options", "error", "words"),
    [
        (torch.zeros(0, 4, 3), {}, ValueError, "at least one frame"),
        (torch.zeros(9, 3), {}, ValueError, r"tracks\[:, None\]"),
        (torch.full((9, 4, 3), math.inf), {}, ValueError, "infinite"),
        (torch.full((9, 4, 3), math.nan), {}, ValueError, "no data"),
        (Line(torch.ones(9, 4, 6)), {}, TypeError, "points or a Motor"),
        (torch.ones(9, 4, 3), {"kind": "hinge"}, ValueError, '"revolute"'),
        (torch.ones(9, 4, 3), {"base": [0, 1]}, TypeError, "mask"),
        (torch.ones(9, 4, 3), {"base": [True]}, ValueError, r"\(4,\)"),
        (torch.ones(9, 4, 3), {"base": [True] * 4}, ValueError, "none to move"),
        (torch.ones(9, 4, 3), {"weights": -1}, ValueError, "negative"),
        (torch.ones(9, 4, 3), {"weights": torch.ones(2, 9, 4)}, ValueError, "broadcast"),
        (Motor.identity(9), {"base": [True]}, TypeError, "poses have none"),
    ],
)
def test_bad_input(tracks, options, error, words):
    with pytest.raises(error, match=words):
        rga.fit_joint(tracks, **options)
