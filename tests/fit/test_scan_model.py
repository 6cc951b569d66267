"""One test for each rule of the scans' model, on scenes that are small enough to reason about."""

import dataclasses
import math
from typing import NamedTuple

import pytest
import torch
from common import F64
from generators.scenes import sample, view
from generators.things import box, line, vector

from torchrga import Motor, fit_joint_from_scans
from torchrga.fit import tensors
from torchrga.scans import (
    change,
    icp,
    matching,
    priors,
    proposals,
    refinement,
    score,
    search,
    surface,
    verdict,
)
from torchrga.scans.joints import Joints, join

pytestmark = pytest.mark.slow

EYE = vector(0.3, -1, 0.8)
ROOM = [box(-3, 3, -3, 0.5, -0.1, 0), box(-3, 3, 0.5, 0.6, 0, 3)]
BODY, LID = box(-0.2, 0.2, -0.15, 0.15, 0, 0.15), box(-0.2, 0.2, -0.15, 0.15, 0.15, 0.16)
PIVOT, ALONG = (0, 0.15, 0.15), (-1, 0, 0)


def hinge(angle, pivot=PIVOT, direction=ALONG, thickness=0.01):
    direction = vector(*direction)[None] / vector(*direction).norm()
    no, angle = torch.zeros(1, 1, dtype=torch.bool), vector(angle)[None]
    return Joints(direction, vector(*pivot)[None], angle, no, no, vector(thickness)[None])


def slide(*shift):
    return proposals.slides(vector(*shift)[None], vector(*PIVOT)[None])


def opened(angle, part=LID):
    return part.moved(Motor.rotation(line(PIVOT, ALONG), angle))


def seen(*solids):
    points = view([*ROOM, *solids], EYE, vector(0, 0, 0.15), 0.4, 10_000, 0.0005)
    return points[points.isfinite().all(1)]


def sheet(corner, first, second, count=1500):
    sides = torch.stack([vector(*first), vector(*second)])
    return vector(*corner) + torch.rand(count, 2, dtype=F64) @ sides


class Compared(NamedTuple):
    before: change.Scan
    after: change.Scan

    def probes(self, count=matching.MANY_POINTS):
        return matching.probes(self.before, self.after, count)


def compared(before, after, eye=None):
    return Compared(*change.compare(before, after, eye))


def plate_that_slides(height=0):
    base, plate = sheet((0, 0, 0), (1, 0, 0), (0, 1, 0)), ((0.3, 0, 0), (0, 0, 0.3))
    return compared(*(torch.cat([base, sheet((0, y, height), *plate)]) for y in (0.2, 0.6)))


def inside(scan, solid, margin=0.004):
    local = solid.pose.inverse().apply(scan.surface.points)
    return (local.abs() < solid.half + margin).all(1)


def scored(scans, joint):
    return score.evaluate(joint, scans.probes())


def matched_share(scans, joint):
    probes = scans.probes()
    matched = sum(matching.match(joint, x, None).support @ x.areas for x in probes)
    return matched / sum(x.areas.sum() for x in probes)


def accepts(scans, joint):
    is_whole = matching.is_whole(joint, scans.probes())
    return verdict.beats_chance(joint, scored(scans, joint), scans.probes(), is_whole)


@pytest.fixture(scope="module")
def in_a_view():
    torch.manual_seed(0)
    return compared(seen(BODY, opened(0.2)), seen(BODY, opened(1.2)), EYE)


@pytest.fixture(scope="module")
def whole():
    torch.manual_seed(0)
    return compared(*(sample([BODY, opened(angle)], 8000) for angle in (0.4, 1.4)))


# Which points have changed


def test_isolated_outliers_are_no_change():
    before, after = (sheet((0, 0, 0), (1, 0, 0), (0, 1, 0), 5000) for _ in range(2))
    before[:50, 2] += 0.02
    assert not change.compare(before, after, None)[0].is_changed.any()


def test_noise_that_neighbours_share_is_no_change():
    before, after = (sheet((0, 0, 0), (1, 0, 0), (0, 1, 0), 5000) for _ in range(2))
    before[:, 2] += 0.001 * torch.randn(5000) + 0.007 * (12 * before[:, 0]).sin()
    after[:, 2] += 0.001 * torch.randn(5000)
    assert change.compare(before, after, None)[0].is_changed.double().mean() < 0.005


def test_flying_pixels_are_no_change():
    before, after = seen(BODY), seen(BODY)
    some = (before[:, 2] > 0.2).nonzero()[::70, 0]
    before[some] = before[some].lerp(EYE, 0.3)
    assert change.compare(before, after, EYE)[0].is_changed.sum() < len(some) / 4


def test_rays_detect_a_bar_that_moves_by_less_than_the_reach_of_a_match():
    bars = (box(x, x + 0.022, -0.1, -0.09, 0.15, 0.45) for x in (0, 0.014))
    clouds = [seen(BODY, bar) for bar in bars]
    assert change.compare(*clouds, EYE)[0].is_seen_through.sum() > 10


def test_a_coarse_view_fits_its_normals_to_fewer_neighbours():
    points = seen(BODY)[::2]
    with_eye, without = (surface.surfaces(points, points, eye)[0] for eye in (EYE, None))
    assert (~with_eye.is_flat).sum() < 0.9 * (~without.is_flat).sum()


def test_noisy_scans_are_thinned_until_their_normals_are_reliable():
    points = sheet((0, 0, 0), (1, 0, 0), (0, 1, 0), 25_000) + 0.005 * torch.randn(25_000, 3)
    assert surface.surfaces(points, points, None)[0].normals[:, 2].abs().median() > 0.97


def test_a_far_wall_does_not_take_the_points_of_a_near_object():
    steps = torch.linspace(-0.5, 0.5, 300, dtype=F64)
    rays = torch.cartesian_prod(steps, steps, torch.ones(1, dtype=F64))
    eye = vector(0, 0, -1)
    points = eye + rays * torch.where(rays[:, :1] < 0, 1.0, 5.0)
    thinned = surface.surfaces(points, points, eye)[0].points
    assert (thinned[:, 2] < 1).double().mean() > 0.4


def test_a_stray_point_stands_for_no_more_area_than_its_neighbours():
    points = sheet((0, 0, 0), (1, 0, 0), (0, 1, 0))
    points[0, 2] = 1
    spacing = surface.surfaces(points, points, None)[0].spacing
    assert spacing.max() < 3 * spacing.median()


def test_random_shifts_of_the_rays_smooth_an_outline(in_a_view):
    image, generator = in_a_view.before.image, torch.Generator().manual_seed(0)
    edge = vector(0.197, 0, 0.19).expand(200, 3)  # within a pixel of the lid's outline
    assert len(image.look(edge)[1].unique()) == 1 < len(image.look(edge, generator)[1].unique())


# The weight of each point


def test_a_sparse_region_does_not_outweigh_a_dense_one():
    base = sheet((0, 0, 0), (1, 0, 0), (0, 1, 0), 5000)
    dense, sparse = (sheet((0, y, 0.1), (1, 0, 0), (0, 0, 0.4), n) for y, n in ((0, 2000), (1, 60)))
    before = compared(torch.cat([base, dense, sparse]), base).before
    is_sparse = before.surface.points[:, 1] > 0.5
    assert before.evidence[is_sparse].sum() < before.evidence[~is_sparse].sum() / 4


def test_shadows_count_less_than_the_part(in_a_view):
    before, after = in_a_view.before, in_a_view.after
    shadow = before.novelty[before.is_changed & inside(before, ROOM[1])].median()
    uncovered = after.novelty[after.is_changed & inside(after, BODY)].median()
    part = after.novelty[after.is_seen_through].median()
    assert 5 * shadow < before.novelty[~before.is_changed].min() < uncovered < part


def test_occluded_changes_need_less_explanation(in_a_view):
    after = in_a_view.after
    share = after.evidence / (after.novelty * after.surface.spacing**2)
    assert share[after.is_changed & inside(after, BODY)].median() < 0.5
    assert share[inside(after, opened(1.2)) & after.is_seen_through].max() > 0.7


def test_changes_far_from_the_base_count_less():
    far = box(0.25, 0.4, -0.5, -0.4, 0.45, 0.55)
    after = compared(seen(BODY, opened(0.2)), seen(BODY, opened(1.2), far), EYE).after
    share = after.evidence / after.surface.spacing**2
    assert share[inside(after, far)].median() < 0.6 * share[inside(after, opened(1.2))].median()


def test_without_a_camera_changes_in_the_planes_of_the_base_count_less():
    before = compared(seen(BODY, opened(0.2)), seen(BODY, opened(1.2))).before
    assert before.novelty[before.is_changed & inside(before, ROOM[1])].median() < change.UNCHANGED


# The likelihood


def test_a_point_must_face_as_its_match_does():
    probe = plate_that_slides().probes()[0]
    sideways = dataclasses.replace(probe, normals=0 * probe.normals + vector(*ALONG))
    upright, turned = (matching.match(slide(0, 0.4, 0), x, 0).fit.mean() for x in (probe, sideways))
    assert turned < upright / 2


def test_a_point_beyond_the_outline_does_not_match():
    scans = plate_that_slides()
    right, shifted = (scored(scans, slide(x, 0.4, 0)).explained for x in (0, 0.03))
    assert shifted < 0.96 * right


def test_refined_joints_are_matched_more_strictly(whole):
    probe = whole.probes()[0]
    strict, loose = (matching.match(hinge(1.02), probe, slack).fit.mean() for slack in (None, 0))
    assert strict < 0.9 * loose


def test_a_face_that_turns_away_is_matched_with_the_opposite_face(in_a_view):
    thin, thick = (scored(in_a_view, hinge(1.0, thickness=x)).explained for x in (0, 0.01))
    assert thick > 2 * thin


def test_free_space_violations_count_against_a_joint():
    plate = box(-0.2, 0, -0.1, -0.09, 0.15, 0.3)
    moved = plate.moved(Motor.translation(vector(0.1, 0, 0)))
    scans = compared(seen(BODY, plate), seen(BODY, moved), EYE)
    shifted = slide(0.05, 0, 0)
    assert scored(scans, shifted).explained < 0.5 * matched_share(scans, shifted)


def test_a_second_moving_object_adds_no_violations():
    other = box(0.22, 0.4, -0.3, -0.15, 0, 0.3)
    scans = compared(seen(BODY, opened(0.2), other), seen(BODY, opened(1.2)), EYE)
    assert scored(scans, hinge(1.0)).explained > 0.7 * matched_share(scans, hinge(1.0))


def test_a_better_fit_outweighs_the_prior_sooner_in_a_whole_scan_than_in_a_view():
    tilted_and_aligned = vector(0.7, 0.5), vector(0, 0.9)
    assert score.log_posterior(*tilted_and_aligned, is_whole=True).argmax() == 0
    assert score.log_posterior(*tilted_and_aligned, is_whole=False).argmax() == 1


def test_a_small_part_counts_as_fewer_observations():
    large, small = (score.log_posterior(vector(x, x / 2), vector(0, 0), False) for x in (0.8, 0.2))
    assert small[0] - small[1] == pytest.approx(float(large[0] - large[1]) / 2)


# The prior


def prior_ratio(scans, joint, reference):
    """Of two joints that are given the same matches, so that only their priors differ."""
    sides = [(x, matching.match(hinge(1.0), x, None)) for x in scans.probes()]
    own, other = (
        priors.log_prior(x, sides, priors.Part.of(x, sides), 0) for x in (joint, reference)
    )
    return math.exp(own - other)


LESS_LIKELY = {
    "an axis far from the part": (hinge(0.3, pivot=(0, 0.6, -0.4)), hinge(1.0), 0.1),
    "a long travel": (hinge(2.8), hinge(1.0), 0.85),
    "a rotation that looks like a slide": (hinge(0.04), hinge(0.06), 0.01),
    "a half turn": (hinge(3.14), hinge(2.9), 0.5),
    "a slide by a thickness": (slide(0, 0, 0.02), slide(0, 0, 0.1), 0.5),
    "an axis along one plane only": (slide(0.1, 0.05, 0), slide(0.11, 0, 0), 0.8),
    "an axis along no plane": (slide(0.1, 0.05, 0.03), slide(0.1, 0.06, 0), 0.8),
}


@pytest.mark.parametrize("name", LESS_LIKELY)
def test_the_prior_is_lower_for(name, whole):
    joint, reference, most = LESS_LIKELY[name]
    assert prior_ratio(whole, joint, reference) < most


def test_the_prior_is_lower_for_an_axis_outside_the_plane_of_the_part(whole):
    probe = whole.probes()[0]
    matches = matching.match(hinge(1.0), probe, None)
    within, below = (hinge(1.0, pivot=(0, 0.15, z)) for z in (0.15, 0.08))
    assert priors._off_the_plane(within, probe, matches, 0) < 0.05
    assert priors._off_the_plane(below, probe, matches, 0) > 0.35


def test_an_axis_is_less_likely_in_front_of_a_visible_face_than_behind_it(in_a_view):
    probe = in_a_view.probes()[0]
    matches = matching.match(hinge(1.0), probe, None)
    above, below = (hinge(1.0, pivot=(0, 0.15, 0.16 + z)) for z in (0.025, -0.025))
    in_front, behind = (priors._off_the_plane(x, probe, matches, 0) for x in (above, below))
    assert in_front > 0.5 + 0.7 * behind and prior_ratio(in_a_view, above, below) < 0.8


def test_an_axis_touches_a_part_whose_nearest_points_hardly_move():
    before, after = (sample([BODY, opened(angle)], 3000) for angle in (1.0, 1.2))
    scans = compared(*(x + 0.001 * torch.randn_like(x) for x in (before, after)))
    sides = [(x, matching.match(hinge(0.2), x, None)) for x in scans.probes()]
    assert priors._contact(hinge(0.2), sides, priors.Part.of(hinge(0.2), sides)) > 0.9


def test_the_prior_is_lower_for_a_part_that_explains_almost_nothing():
    scans = plate_that_slides()
    sides = [(x, matching.match(slide(0, 0.4, 0), x, None)) for x in scans.probes()]
    faint = [(x, y._replace(support=y.support / 100)) for x, y in sides]
    parts = (priors.Part.of(slide(0, 0.4, 0), x) for x in (sides, faint))
    usual, small = (priors.log_prior(slide(0, 0.4, 0), sides, x, 0) for x in parts)
    assert small < usual - 1


# The verdict


def test_the_true_joint_is_accepted(in_a_view, whole):
    assert accepts(in_a_view, hinge(1.0)) and accepts(whole, hinge(1.0))


def test_a_joint_that_matches_little_is_refused(whole):
    assert not accepts(whole, hinge(0.5))


def test_a_joint_must_explain_more_than_unrelated_scans_would():
    base, plate = sheet((0, 0, 0), (1, 0, 0), (0, 1, 0)), ((0.3, 0, 0), (0, 0, 0.3))
    small, large = sheet((0, 0.6, 0), *plate, 300), sheet((0, 0, 0), (0, 1, 0), (0, 0, 1), 3300)
    scans = compared(
        torch.cat([base, sheet((0, 0.2, 0), *plate, 300)]), torch.cat([base, small, large])
    )
    assert not accepts(scans, slide(0, 0.4, 0))


def test_a_part_that_floats_is_refused():
    assert accepts(plate_that_slides(), slide(0, 0.4, 0))
    assert not accepts(plate_that_slides(height=0.3), slide(0, 0.4, 0))


def test_a_closed_lid_is_no_slide_onto_the_face_below():
    front, top = ((1, 0, 0), (0, 0, -0.5)), ((1, 0, 0), (0, 1, 0))
    base = torch.cat([sheet((0, y, 0), *front) for y in (0, 1)])
    lid = sheet((0, 1, 0), (1, 0, 0), (0, 0.7, 0.7))
    after = torch.cat([base, sheet((0, 0, 0), *top), lid])
    fit = fit_joint_from_scans(torch.cat([base, sheet((0, 0, 0.05), *top)]), after)
    assert fit.kind == "revolute" or not fit.determined


def test_a_thin_part_may_close_without_a_trace():
    base = sheet((0, 0, 0), (1, 0, 0), (0, 1, 0))
    scans = compared(torch.cat([base, sheet((0, 0, 0), (1, 0, 0), (0, 0, 1))]), base)
    assert accepts(scans, hinge(math.pi / 2, pivot=(0, 0, 0)))


def test_an_object_that_is_taken_away_is_no_slide_onto_its_own_shadow():
    stand, plate = box(-0.15, 0.15, 0, 0.1, 0, 0.25), box(-0.1, 0.14, -0.08, -0.078, 0.005, 0.27)
    scans = compared(seen(stand, plate), seen(stand), EYE)
    assert not accepts(scans, slide(-0.02, 0.08, -0.03))


COMPETITORS = {  # with the amount by which the log-prior is lower
    "a nearly equal angle": (hinge(1.05), 0.1, False),
    "another angle": (hinge(0.3), 0.3, True),
    "another angle that scores lower": (hinge(0.3), 0.5, False),
    "another position": (hinge(1.0, pivot=(0, 0.15, 0.25)), 0.3, True),
    "another direction": (hinge(1.0, direction=(-1, 0.3, 0)), 0.3, True),
    "another kind": (slide(-1, 0, 0), 0.3, True),
}


@pytest.mark.parametrize("name", COMPETITORS)
def test_a_distinct_hypothesis_competes(name, whole):
    other, deficit, competes = COMPETITORS[name]
    finalists = scored(whole, join(hinge(1.0), other))
    finalists = finalists._replace(explained=vector(0.7, 0.7), log_prior=vector(0, -deficit))
    best = tensors.select(finalists, torch.tensor([0]))
    assert verdict.beats_the_others(best, finalists, True) != competes


def test_the_uncertainty_has_a_floor_and_includes_an_unknown_thickness(in_a_view, whole):
    def deviations(scans):
        joint = hinge(1.0)
        size = float(scored(scans, joint).part.size)
        variances = verdict.covariance_of(joint, scans.probes(), size, scans is whole).diagonal()
        return variances[:3].sum().sqrt(), variances[3:].sum().sqrt()

    direction, position = deviations(whole)
    assert direction > whole.before.surface.spacing.median() / 0.6
    assert position < 0.005 and deviations(in_a_view)[1] > 0.1 * 0.14  # the lid's rms size


def test_the_outline_of_a_flat_part_fixes_the_axis_even_if_no_point_lies_beyond_it():
    steps = torch.linspace(0, 1, 40, dtype=F64)
    lid, axis = torch.cartesian_prod(steps, steps + 0.3, steps[:1]), line((0, 0, 0), (1, 0, 0))
    scans = compared(*(torch.cat([lid, Motor.rotation(axis, q).apply(lid)]) for q in (0.5, 1.5)))
    joint = hinge(1.0, (0.5, 0, 0), (1, 0, 0))
    assert not any(matching.match(joint, x, 0).beyond.any() for x in scans.probes())
    assert verdict.covariance_of(joint, scans.probes(), 0.4, True).trace().sqrt() < 0.05


# The search


def proposed(scans, truth, within=0.01):
    """The number of hypotheses that move the changed points nearly as the true joint does."""
    found = proposals.propose(scans.before, scans.after)
    points = scans.probes(20)[0].points
    moved, expected = (Motor(x.motors())[:, None].apply(points) for x in (found, truth))
    return int(((moved - expected).norm(dim=-1).amax(1) < within).sum())


def test_a_thin_lid_is_proposed_from_points_that_do_not_correspond():
    base, top = sheet((0, 0, 0), (1, 0, 0), (0, 1, 0)), sheet((0, 0, 0), (1, 0, 0), (0, 1, 0))
    axis = line((0, 0, 0), (1, 0, 0))
    scans = compared(*(torch.cat([base, Motor.rotation(axis, q).apply(top)]) for q in (0.5, 1.5)))
    assert proposed(scans, hinge(1.0, (0, 0, 0), (1, 0, 0))) > 800


@pytest.mark.parametrize("sign", [1, -1], ids=["closes", "opens"])
def test_a_lid_that_shows_no_change_while_it_is_closed_is_proposed(sign):
    base = sheet((0, 0, 0), (1, 0, 0), (0, 1, 0))
    clouds = torch.cat([base, sheet((0, 0, 0), (1, 0, 0), (0, 0.5, 0.5))]), base
    scans = compared(*clouds[::sign])
    closed = scans[::sign][1]
    closed.novelty[1:] = 0
    closed.surface.normals[0] = vector(1, 0, 0)  # no other family can use this one point
    assert proposed(scans, hinge(sign * math.pi / 4, pivot=(0, 0, 0))) > 50


def test_a_lid_that_shows_its_other_face_is_proposed(in_a_view):
    assert proposed(in_a_view, hinge(1.0), within=0.03) > 600


def test_a_slide_along_a_normal_of_the_base_is_proposed_without_correspondences():
    wall, plate = sheet((0, 0, 0), (1, 0, 0), (0, 0, 1)), ((0.3, 0, 0), (0, 0, 0.3))
    scans = compared(*(torch.cat([wall, sheet((0, y, 0), *plate)]) for y in (0.2, 0.6)))
    assert proposed(scans, slide(0, 0.4, 0)) > 2000


def above_a_floor(joint, part):
    floor, moved = (
        sheet((-1, -1, -1), (2, 0, 0), (0, 2, 0), 6000),
        Motor(joint.motors()).apply(part),
    )
    return compared(torch.cat([floor, part]), torch.cat([floor, moved]))


def test_a_hinge_is_proposed_from_faces_that_are_oblique_to_its_axis():
    truth = hinge(1.0, (0, 0, 0), (1, 2, 2))
    scans = above_a_floor(truth, sheet((0.3, 0, 0), (0.1, 0, 0), (0, 0.1, 0), 300))
    assert proposed(scans, truth, within=0.03) > 10


def test_a_door_is_proposed_whose_axis_lies_outside_its_plane():
    truth = hinge(1.0, (0, 0, 0), (1, 0, 1))
    scans = above_a_floor(truth, sheet((0.2, 0.2, 0), (0.4, 0, 0.4), (0, 0.05, 0), 300))
    assert proposed(scans, truth, within=0.03) > 300


def test_a_hinge_about_a_normal_of_the_base_is_proposed_from_points_at_one_height():
    truth = hinge(1.0, (0, 0, 0), (0, 0, 1))
    scans = above_a_floor(truth, sheet((0.2, 0, 0), (0.4, 0, 0.4), (0, 0.05, 0), 300))
    assert proposed(scans, truth, within=0.03) > 300


def test_an_oblique_slide_is_proposed():
    truth = slide(0.3, 0.2, 0.3)
    scans = above_a_floor(truth, sheet((0, 0, 0), (0.1, 0, 0), (0, 0, 0.1), 300))
    assert proposed(scans, truth, within=0.03) > 100


def test_of_similar_hypotheses_only_the_best_goes_on(whole):
    found = scored(whole, join(hinge(1.02), hinge(1.0), hinge(0.3)))
    assert search._distinct(found, whole.probes(24)[0])[0].travel[:, 0].tolist() == [1.0, 0.3]


def test_slides_go_on_even_if_all_hinges_score_higher():
    found = join(*(hinge(x) for x in (1, 2, 3, 4)), slide(1, 0, 0))
    assert search._best(found, vector(4, 3, 2, 1, 0), 3).is_slide[:, 0].tolist() == [0, 0, 0, 1]


def test_icp_converges_from_beyond_the_tolerance_of_a_match():
    found = icp.iterate(slide(0, 0.37, 0), plate_that_slides().probes(), icp.SLACKS)[-1]
    assert found.travel.item() == pytest.approx(0.4, abs=0.001)


def test_a_plate_that_slides_within_its_plane_gets_its_true_distance():
    base, plate = sheet((0, 0, 0), (1, 0, 0), (0, 1, 0)), ((0.5, 0, 0), (0, 0, 0.4))
    scans = compared(*(torch.cat([base, sheet((x, 0.5, 0), *plate)]) for x in (0.1, 0.18)))
    end_onto_end = scored(scans, slide(0.5, 0, 0))
    assert refinement.refine([end_onto_end], *scans).travel.item() == pytest.approx(0.08, abs=0.03)


def test_the_last_icp_finds_the_right_face_of_a_thin_wall():
    lid = box(-0.2, 0.2, -0.15, 0.15, 0.15, 0.17)
    scans = compared(*(sample([BODY, opened(angle, lid)], 16_000) for angle in (0.4, 1.4)))
    exchanged = scored(scans, hinge(1.0, pivot=(0, 0.13, 0.16)))
    assert refinement.refine([exchanged], *scans).radii(vector(*PIVOT)[None]) < 0.002


def test_a_part_that_is_partly_hidden_is_not_whole(whole):
    before, after = (sample([BODY, opened(angle)], 8000) for angle in (0.4, 1.4))
    assert matching.is_whole(hinge(1.0), whole.probes())
    assert not matching.is_whole(hinge(1.0), compared(before, after[after[:, 2] < 0.3]).probes())
