import math
import sys

import pytest
import torch
from common import close, motors
from generators.scenes import errors, scans

import torchrga as rga


@pytest.fixture(scope="module")
def laptop():
    return scans("laptop", True, seed=1)


@pytest.mark.slow
def test_a_laptop_in_a_depth_view(laptop):
    given = laptop.before.clone()
    fit = rga.fit_joint_from_scans(laptop.before, laptop.after.numpy())
    assert max(errors(fit, laptop)) < 3 and fit.determined
    assert fit.angle.item() == pytest.approx(abs(laptop.travel), abs=0.03)
    close(fit.motor.as_matrix(), rga.Motor.rotation(fit.axis, fit.angle).as_matrix(), 1e-6)
    assert fit.rms_by_kind["fixed"] > 5 * fit.rms
    assert torch.equal(given.nan_to_num(), laptop.before.nan_to_num())

    assert (fit.part[laptop.before.isnan().any(1)] == -1).all()
    lid = laptop.before[fit.part == 1]
    assert len(lid) > 100 and ((lid - laptop.middle).norm(dim=1) < laptop.size).all()


def test_identical_scans_are_fixed(laptop):
    fit = rga.fit_joint_from_scans(laptop.before, laptop.before)
    assert fit.kind == "fixed" and fit.determined and fit.angle == 0
    assert fit.axis.tensor.isnan().all() and not (fit.part == 1).any()
    assert not rga.fit_joint_from_scans(laptop.before, laptop.before, kind="revolute").determined


@pytest.mark.parametrize("is_view", [False, True])
def test_two_scans_of_a_thing_at_rest_are_fixed(is_view):
    pair = scans("cabinet", is_view, seed=0, count=5000, still=True)
    assert rga.fit_joint_from_scans(pair.before, pair.after).kind == "fixed"


@pytest.mark.slow
@pytest.mark.parametrize("is_view", [False, True])
@pytest.mark.parametrize(("name", "other"), [("laptop", "bin"), ("cabinet", "tap")])
@pytest.mark.exhaustive
def test_scans_of_different_things_are_not_determined(name, other, is_view):
    pair = scans(name, is_view, seed=0, count=5000, other=other)
    fit = rga.fit_joint_from_scans(pair.before, pair.after)
    assert not fit.determined
    assert ("No hinge or slide" if is_view else "Too little of the two scans") in fit.explain()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_scans_in_different_frames_are_not_determined(laptop):
    turn = rga.Line.from_point_direction(laptop.middle, [1, 2, 3])
    for after in (rga.rotate(laptop.after, turn, 0.4), motors().apply(laptop.after)):
        assert not rga.fit_joint_from_scans(laptop.before, after).determined


@pytest.mark.slow
def test_a_forced_kind_that_is_wrong_is_not_determined(laptop):
    for kind in ("fixed", "prismatic"):
        fit = rga.fit_joint_from_scans(laptop.before, laptop.after, kind=kind)
        assert fit.kind == kind and not fit.determined


@pytest.mark.parametrize(
    "cloud", [torch.ones(99, 3), torch.arange(99.0)[:, None].expand(99, 3)], ids=["point", "line"]
)
@pytest.mark.slow
def test_clouds_without_a_surface_give_no_joint(cloud):
    assert not rga.fit_joint_from_scans(cloud, cloud + torch.tensor([50, 0, 0])).determined


@pytest.mark.parametrize(
    ("after", "message"),
    [
        (torch.zeros(0, 3), "after holds 0 points"),
        (torch.full((99, 3), math.nan), "after holds 0 points"),
        (torch.full((99, 3), math.inf), "is infinite"),
        (torch.zeros(9, 11, 3), "reshape"),
    ],
)
def test_bad_scans_are_named(after, message):
    with pytest.raises(ValueError, match=message):
        rga.fit_joint_from_scans(torch.randn(99, 3), after)


def test_without_scipy_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy.spatial", None)
    with pytest.raises(ImportError, match="pip install scipy"):
        rga.fit_joint_from_scans(torch.randn(99, 3), torch.randn(99, 3))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), [("bin", 101), ("chest", 10)])
@pytest.mark.exhaustive
def test_a_thick_lid_that_shows_its_other_face(name, seed):
    pair = scans(name, True, seed)
    fit = rga.fit_joint_from_scans(pair.before, pair.after)
    assert max(errors(fit, pair)) < 3 and fit.determined
    assert rga.losses.axis_error(fit.axis, pair.axis, at=fit.center)[1] < 3 * fit.position_std
    assert fit.position_std < 0.1 * pair.size  # beyond that, a fit counts as far off


@pytest.mark.slow
def test_views_whose_camera_cannot_be_found(laptop):
    noise = 0.003 * laptop.size
    before, after = (x + noise * torch.randn_like(x) for x in (laptop.before, laptop.after))
    assert max(errors(rga.fit_joint_from_scans(before, after), laptop)) < 3


@pytest.mark.slow
def test_pixels_that_are_smeared_behind_an_outline_are_no_motion():
    pair = scans("chest", True, seed=1, still=True)
    fit = rga.fit_joint_from_scans(pair.before, pair.after)
    assert fit.kind == "fixed" and fit.determined


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "other", "seed", "count"),
    [
        ("cabinet", "laptop", 10, None),
        ("laptop", "drawer", 4, None),
        ("bin", "laptop", 22, 8000),
        ("drawer", "chest", 21, 8000),
    ],
)
@pytest.mark.exhaustive
def test_a_face_that_fits_another_thing_or_its_shadow_is_not_determined(name, other, seed, count):
    pair = scans(name, True, seed, count, other=other)
    assert not rga.fit_joint_from_scans(pair.before, pair.after).determined


@pytest.mark.slow
@pytest.mark.parametrize(("name", "is_view"), [("laptop", True), ("cabinet", False)])
@pytest.mark.exhaustive
def test_a_tilted_axis_is_not_drawn_square(name, is_view):
    pair = scans(name, is_view, seed=502 if is_view else 501, tilted=True)
    assert max(errors(rga.fit_joint_from_scans(pair.before, pair.after), pair)) < 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [211, 219])
@pytest.mark.exhaustive
def test_a_laptop_whose_shut_lid_shows_no_change(seed):
    pair = scans("laptop", True, seed)
    fit = rga.fit_joint_from_scans(pair.before, pair.after)
    assert max(errors(fit, pair)) < 3
    assert fit.angle.item() == pytest.approx(abs(pair.travel), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed", "still"), [("cabinet", 2, True), ("chest", 1, False)])
@pytest.mark.exhaustive
def test_frames_that_differ_by_a_few_degrees_are_not_determined(name, seed, still):
    pair = scans(name, False, seed, count=8000, still=still)
    turn = rga.Line.from_point_direction(pair.middle, [1, 2, 3])
    after = rga.rotate(pair.after, turn, 4, degrees=True)
    assert not rga.fit_joint_from_scans(pair.before, after).determined


def test_zeros_for_missing_pixels_are_dropped():
    pair = scans("cabinet", True, seed=0, count=5000, still=True)
    before, after = ((x - pair.eye).nan_to_num(0) for x in (pair.before, pair.after))
    fit = rga.fit_joint_from_scans(before, after)
    assert fit.kind == "fixed" and fit.determined
    assert (fit.part[pair.before.isnan().any(1)] == -1).all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), [("cabinet", 413), ("chest", 300)])
@pytest.mark.exhaustive
def test_a_lid_that_vanishes_edge_on(name, seed):
    pair = scans(name, True, seed)
    assert max(errors(rga.fit_joint_from_scans(pair.before, pair.after), pair)) < 3


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_lid_that_hides_all_of_the_base_that_it_touches():
    pair = scans("bin", True, seed=418)
    assert max(errors(rga.fit_joint_from_scans(pair.before, pair.after), pair)) < 3


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), [("laptop", 422), ("tap", 495), ("drawer", 468)])
@pytest.mark.exhaustive
def test_coarse_pixels_do_not_tilt_an_axis(name, seed):
    pair = scans(name, True, seed)
    fit = rga.fit_joint_from_scans(pair.before, pair.after)
    assert len(pair.before) < 3000 and max(errors(fit, pair)) < 3
    assert ("Too few" in fit.explain()) == (name == "tap")  # its spout covers about 40 pixels


def lid(angle, count):
    base, top = torch.rand(2, count // 2, 3) * torch.tensor([0.35, 0.25, 0])
    return torch.cat([base, rga.rotate(top, rga.Line([1, 0, 0, 0, 0, 0]), angle)])


@pytest.mark.slow
def test_a_large_scan_is_sampled_and_every_point_is_labelled(capsys):
    before, after = lid(0.6, 1_200_000), lid(1.9, 1_200_000)
    fit = rga.fit_joint_from_scans(before, after, progress=True)
    assert fit.determined and fit.angle.item() == pytest.approx(1.3, abs=0.01)
    assert not (fit.part[:600_000] == 1).any() and (fit.part[600_000:] == 1).double().mean() > 0.95
    assert "evolution" in capsys.readouterr().err


def test_too_many_points_are_refused_at_once():
    with pytest.raises(ValueError, match="limit is 50,000,000"):
        rga.fit_joint_from_scans(torch.ones(3).expand(10**10, 3), torch.randn(99, 3))


@pytest.mark.slow
def test_rms_and_part_describe_the_joint_that_is_returned():
    before, after = (lid(angle, 6000).double() for angle in (0.6, 1.9))
    fit = rga.fit_joint_from_scans(before + 1e-4 * torch.randn_like(before), after)
    moved = fit.motor.apply(before[fit.part == 1])
    heights = moved @ torch.tensor([0, -math.sin(1.9), math.cos(1.9)], dtype=torch.float64)
    assert len(moved) > 2500 and heights.abs().max() < 1e-4
    assert 0.9e-4 < fit.rms < 4e-4  # the noise, and the gaps between the second scan's points


@pytest.mark.slow
@pytest.mark.parametrize("seed", [9001, 9003])
@pytest.mark.exhaustive
def test_a_laptop_that_opens_almost_flat_is_a_hinge(seed):
    pair = scans("laptop", False, seed, count=8000, degrees=(5, 170))
    assert max(errors(rga.fit_joint_from_scans(pair.before, pair.after), pair)) < 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cabinet", "drawer"])
@pytest.mark.exhaustive
def test_the_prior_does_not_align_a_tilted_axis_that_whole_scans_show_clearly(name):
    pair = scans(name, False, seed={"cabinet": 3003, "drawer": 3000}[name], tilted=True)
    assert max(errors(rga.fit_joint_from_scans(pair.before, pair.after), pair)) < 3


@pytest.mark.slow
def test_a_small_lid_in_a_room_is_no_sure_fixed_scene():
    def room(angle):
        walls = torch.rand(30_000, 3) * torch.tensor([4, 4, 2.5])
        walls[torch.arange(30_000), torch.randint(3, (30_000,))] = 0
        small = lid(angle, 150)[75:] + torch.tensor([2, 2, 0.5])
        return torch.cat([walls, small]) + 0.002 * torch.randn(30_075, 3)

    fit = rga.fit_joint_from_scans(room(0.0), room(1.2))
    assert not fit.determined or (fit.kind == "revolute" and abs(fit.angle - 1.2) < 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "is_view", "seed", "tilted"),
    [
        ("sliding window", True, 9105, False),  # its bars are a pixel wide, and it seems fixed
        ("drawer", True, 9102, False),  # its front fits a flap
        ("tap", True, 9133, False),  # its spout fits another axis
        ("chest", False, 9101, True),  # the prior draws its axis square
        pytest.param("chest", True, 9109, True, marks=pytest.mark.exhaustive),
    ],
)
def test_a_misleading_scan_is_right_or_not_determined(name, is_view, seed, tilted):
    pair = scans(name, is_view, seed, tilted=tilted)
    fit = rga.fit_joint_from_scans(pair.before, pair.after)
    assert not fit.determined or max(errors(fit, pair)) < 3


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_stated_error_holds_for_a_real_castle_that_turns_little():
    pytest.importorskip("cv2")
    from generators import video

    if not video.FOLDER.exists():
        pytest.skip("Debian's package visp-images-data is not installed")
    clouds = video.frames()[1]
    fit = rga.fit_joint_from_scans(clouds[0], clouds[15])
    truth = rga.Line.from_point_direction(*video.castle_axis(15)[::-1])
    error = rga.losses.axis_error(fit.axis, truth, at=fit.center)[0]
    assert fit.determined and 0.2 < error / fit.direction_std < 2
