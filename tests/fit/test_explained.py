"""A joint must explain its recording, and a fit that is not determined says why."""

import copy
import math

import numpy as np
import pytest
import torch
from common import F64, close, motors, randn
from generators import corruptions, measurements
from generators.recordings import AXIS, recording, wander

import torchrga as rga
from torchrga import Line, fit_axis, fit_joint
from torchrga.fit import solve

HINGE = Line.from_point_direction([1, 0, 0], [0, 0, 1], dtype=F64)
LABELS = [0] * 4 + [1] * 4


def door(angles=None):
    """Four still and four turning markers, in 100 frames over 1.2 rad, with noise of 0.001."""
    angles = torch.linspace(0, 1.2, 100, dtype=F64) if angles is None else angles
    turning = rga.rotate(randn(4, 3), HINGE, angles[:, None])
    tracks = torch.cat([randn(4, 3).expand_as(turning), turning], 1)
    return tracks + 1e-3 * torch.randn_like(tracks)


def is_the_hinge(fit):
    if getattr(fit, "kind", "revolute") != "revolute" or not fit.determined:
        return False
    return max(rga.losses.axis_error(fit.axis, HINGE, at=0.0)) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["zeros", "sentinel"])
@pytest.mark.parametrize("seed", range(3))
def test_a_few_gross_faults_need_robust_or_are_refused(fault, seed):
    torch.manual_seed(seed)
    tracks = door()
    if fault == "zeros":
        tracks[[30, 71]] = 0
    else:
        tracks[40, 5] = 9999999
    fit = fit_joint(tracks, robust=True)
    assert is_the_hinge(fit) and fit.part.tolist() == LABELS and fit.explain() == ""
    assert is_the_hinge(fit_axis(tracks[:, 4:], robust=True))
    for plain in (fit_joint(tracks, robust=False), fit_axis(tracks[:, 4:], robust=False)):
        assert is_the_hinge(plain) or "robust=True" in plain.explain()


@pytest.mark.parametrize("robust", [False, True])
def test_noise_and_exchanged_dimensions_are_not_determined(robust):
    for tracks in (randn(50, 8, 3), door().transpose(0, 1)):
        fit = fit_joint(tracks, robust=robust)
        assert not fit.determined and "(frames, markers, 3)" in fit.explain()


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("opening", ["gradual", "sudden"])
def test_a_door_that_is_open_in_25_of_300_frames(opening, robust):
    angles = torch.zeros(300, dtype=F64)
    angles[140:165] = 1.2 * torch.linspace(0, math.pi, 25).sin() if opening == "gradual" else 1.2
    fit = fit_joint(door(angles), robust=robust)
    assert is_the_hinge(fit) and fit.part.tolist() == LABELS


def test_a_quiet_rest_does_not_make_a_real_doors_motion_an_outlier(data):
    joint = measurements.joints(data)["doors"][1]
    rest = joint.tracks[0] + 1e-4 * np.random.default_rng(0).normal(size=(900, 4, 3))
    fit = fit_axis(np.concatenate([rest, joint.tracks]), robust=True)
    assert measurements.verdict(fit, joint) == "right" and fit.inliers[900:].double().mean() > 0.95


@pytest.mark.parametrize("robust", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "step", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 3, 5, 8))]
)
def test_a_whole_body_is_no_single_joint(data, step, robust):
    fit = fit_joint(np.load(data / "hip/whole_body.npy")[::step], robust=robust)
    assert not fit.determined and "several parts move" in fit.explain()


def test_fit_axis_and_fit_joint_state_one_error(data):
    tracks = np.load(data / "door/door_a.npy")
    axis, joint = fit_axis(tracks), fit_joint(tracks)
    close(joint.direction_std / axis.direction_std, 1, 1e-4)


def test_the_stated_errors_know_that_markers_err_together():
    turn = rga.Motor.rotation(HINGE, torch.linspace(0, 2, 40, dtype=F64))
    shaken = rga.Motor.exp(1e-3 * randn(300, 40, 6)) @ turn
    fit = fit_axis(shaken[..., None].apply(randn(12, 3)))
    actual = rga.losses.axis_error(fit.axis, HINGE, at=0.0)[0]
    assert 1 / 1.3 < actual.norm() / fit.direction_std.norm() < 1.3
    # An error that all markers share must not be taken for a second hinge.
    assert fit.determined.double().mean() > 0.99


def test_a_threshold_below_the_noise_is_named():
    fit = fit_axis(door()[:, 4:], threshold=1e-6)
    assert not fit.determined and "threshold is below the noise" in fit.explain()


@pytest.mark.slow
def test_a_consensus_among_random_tracks_is_chance():
    fit = fit_axis(randn(4, 50, 8, 3), threshold=0.3)
    assert not fit.determined.any() and fit.explain().startswith("4 of 4: No more data agree")


def test_motion_that_leaves_the_hinge_is_no_outlier():
    """One marker follows a circle, and for the last third it leaves that along a smooth path."""
    tracks = door(torch.linspace(0, 2, 150, dtype=F64))[:, 4:5]
    tracks[100:, 0] += 0.5 * wander(50) + torch.linspace(0, 1, 50)[:, None]
    fit = fit_joint(tracks, robust=True)
    assert not fit.determined and "move together" in fit.explain()


def test_one_moving_marker_among_strays_is_no_fixed_scene():
    tracks = recording("revolute", base=6, moving=1, carried=False)
    stray = 0.3 * wander(100)[:, None]
    assert not fit_joint(torch.cat([tracks, stray], 1)).determined


def test_a_kind_on_the_border_is_in_doubt():
    """A hinge fits these arcs from 2 to 3.6 times as well as a slide does."""
    time = torch.linspace(-1, 1, 200, dtype=F64)
    wobble = 1e-3 * (25 * time).sin()
    fits = []
    for ratio in (2.0, 2.6, 3.6):
        bend = (ratio**2 - 1) ** 0.5 * wobble.std() * time**2 / (time**2).std()
        fits.append(fit_joint(torch.stack([time, bend, wobble], -1)[:, None]))
    assert [fit.kind for fit in fits] == ["prismatic", "prismatic", "revolute"]
    assert ["two kinds" in fit.explain() for fit in fits] == [False, True, False]


@pytest.mark.parametrize("robust", [False, True])
def test_a_quantised_still_scene_is_fixed(robust):
    scene = randn(150, 3) * 0.1 + torch.tensor([0, 0, 0.5])
    depth = (scene[:, 2] + 3e-4 * randn(4, 150)).round(decimals=3)[torch.randint(4, (30,))]
    fit = fit_joint(motors().apply(scene / scene[:, 2:] * depth[..., None]), robust=robust)
    assert fit.kind == "fixed" and fit.determined


@pytest.mark.slow
@pytest.mark.parametrize("fault", corruptions.ALL, ids=lambda fault: fault.__name__)
@pytest.mark.parametrize("source", ["beside a wall", "hip"])
def test_corrupted_real_recordings(data, source, fault):
    joint = measurements.joints(data)[source][0]
    tracks = fault(np.random.default_rng(0), joint.tracks, joint.noise)
    expected = "refused" if fault is corruptions.shuffle else "right"
    assert measurements.verdict(fit_joint(tracks), joint) == expected
    assert measurements.verdict(fit_joint(tracks, robust=False), joint) != "wrong"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "faults", "seed"),
    [
        ("handles", ("long_rests", "zeros"), 601),  # a sphere passes through the path and the zeros
        ("beside a wall", ("dying_tracks", "long_rests"), 600),  # the base is lost at rest
    ],
)
def test_a_recording_that_shows_too_little_is_not_sure_of_another_kind(data, source, faults, seed):
    faults = [getattr(corruptions, name) for name in faults]
    rng = np.random.default_rng([seed, *map(ord, source), *map(corruptions.ALL.index, faults)])
    joints = measurements.joints(data)[source]
    joint = joints[rng.integers(len(joints))]
    tracks = faults[1](rng, faults[0](rng, joint.tracks, joint.noise), joint.noise)
    assert measurements.verdict(fit_joint(tracks), joint) != "wrong"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("scene", ["still frames", "a noisy room"])
def test_tracks_from_real_video(scene, seed):
    pytest.importorskip("cv2")
    from generators import video

    if not video.FOLDER.exists():
        pytest.skip("Debian's package visp-images-data is not installed")
    for suffix in (
        "",
        ", half of the tracks turn",
        ", half of the tracks slide",
        ", ten tracks turn",
    ):
        joint = video.FAMILIES[scene + suffix](np.random.default_rng(seed))
        verdict = measurements.verdict(fit_joint(joint.tracks, robust=True), joint)
        assert verdict == "right" or (verdict == "refused" and "ten" in suffix), suffix


def test_explanations_are_printed_indexed_and_counted():
    points = randn(3, 10, 3)
    points[1] = randn(10, 1) * randn(3)
    fit = rga.fit_motor((points, points + 1))
    assert fit[0].explain() == "" and "collinear" in fit[1].explain()
    assert fit.explain() == f"1 of 3: {fit[1].explain()}"
    assert " ".join(fit[1].explain().split()) in " ".join(str(fit[1]).split())
    del vars(fit)["_causes"]  # as format 2 has it
    made = copy.deepcopy(fit)
    assert made[0].explain() == "" and "records no cause" in made[1].explain()


@pytest.mark.parametrize("shape", [(2, 200_001), (20_001, 1000)])
def test_too_large_a_recording_is_refused_before_it_is_copied(shape):
    for tracks in (torch.zeros(3).expand(*shape, 3), np.broadcast_to(np.zeros(3), (*shape, 3))):
        with pytest.raises(ValueError, match="the limits are 200,000 markers"):
            fit_joint(tracks)


@pytest.mark.parametrize("freedoms", [1, 3])
@pytest.mark.parametrize("shape", [4, 60])
def test_each_route_of_the_schur_solver_solves_the_dense_system(monkeypatch, freedoms, shape):
    frames = 12
    root, shared = randn(1, frames, freedoms, freedoms), 0.05 * randn(1, frames, freedoms, shape)
    own, right = root @ root.mT + 3 * torch.eye(freedoms), randn(1, frames, freedoms, 2)
    dense = torch.block_diag(*own[0]) - shared[0].flatten(0, 1) @ shared[0].flatten(0, 1).mT
    expected = torch.linalg.solve(dense, right[0].flatten(0, 1))
    close(solve._solve_frames(own, shared, right)[0], expected, 1e-9)
    monkeypatch.setattr(solve, "_LARGEST_FACTORISATION", 0)
    close(solve._solve_frames(own, shared, right)[0], expected, 1e-8)


def test_stretches_that_share_no_marker_are_not_determined():
    """Both halves of the part are seen together only while the moving base is hidden."""
    tracks = recording("revolute", moving=8)
    tracks[:20, 8:] = tracks[35:, 4:8] = tracks[20:35, :4] = math.nan
    fit = fit_joint(tracks, base=torch.arange(12) < 4)
    assert not fit.determined and "share no marker" in fit.explain()


@pytest.mark.slow
def test_the_stated_errors_include_those_of_the_bases_first_pose():
    """The axis is given in the first frame, whose pose is only as good as four noisy markers."""
    fits = [fit_joint(recording("revolute", frames=200)) for _ in range(12)]
    errors = torch.stack([rga.losses.axis_error(x.axis, AXIS, at=x.center)[0] for x in fits])
    ratios = errors / torch.stack([x.direction_std for x in fits])
    assert 0.5 < ratios.square().mean().sqrt() < 1.6


@pytest.mark.slow
def test_a_direction_that_is_uncertain_by_tens_of_degrees_is_not_determined(data):
    (hip,) = measurements.joints(data)["hip"]
    rng = np.random.default_rng([100, *map(ord, "hip"), 1, 2])
    tracks = corruptions.brief_motion(rng, hip.tracks, hip.noise)
    fit = fit_joint(corruptions.long_rests(rng, tracks, hip.noise), robust=True)
    assert measurements.verdict(fit, hip) != "wrong"
