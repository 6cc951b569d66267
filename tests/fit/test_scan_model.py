"""One test for each rule of the scans' model, on scenes that are small enough to reason about."""

import dataclasses
import math

import pytest
import torch
from common import F64
from generators.scenes import sample, view
from generators.things import box, line, vector

from torchrga import Motor
from torchrga.fit.scans import change, matching, priors, proposals, surface, verdict
from torchrga.fit.scans.joints import Joints, join
from torchrga.fit.scans.search import POINTS, Search
from torchrga.fit.solver import batches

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


def searching(before, after, eye=None):
    return Search(*change.compare(before, after, eye), torch.Generator().manual_seed(0))


def plate_that_slides(height=0):
    base, plate = sheet((0, 0, 0), (1, 0, 0), (0, 1, 0)), ((0.3, 0, 0), (0, 0, 0.3))
    return searching(*(torch.cat([base, sheet((0, y, height), *plate)]) for y in (0.2, 0.6)))


def inside(scan, solid, margin=0.004):
    local = solid.pose.inverse().apply(scan.surface.points)
    return (local.abs() < solid.half + margin).all(1)


def scored(search, joint):
    return search.score(joint, search.probes(POINTS))


def accepts(search, joint):
    return verdict.explains_the_changes(joint, scored(search, joint), search.probes(POINTS))


@pytest.fixture(scope="module")
def in_a_view():
    torch.manual_seed(0)
    return searching(seen(BODY, opened(0.2)), seen(BODY, opened(1.2)), EYE)


@pytest.fixture(scope="module")
def whole():
    torch.manual_seed(0)
    return searching(*(sample([BODY, opened(angle)], 8000) for angle in (0.4, 1.4)))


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


# The weight of each point


def test_shadows_count_less_than_the_part(in_a_view):
    before, after = in_a_view.before, in_a_view.after
    shadow = before.novelty[before.is_changed & inside(before, ROOM[1])].median()
    uncovered = after.novelty[after.is_changed & inside(after, BODY)].median()
    part = after.novelty[after.is_seen_through].median()
    assert 5 * shadow < before.novelty[~before.is_changed].min() < uncovered < part


def test_occluded_changes_need_less_explanation(in_a_view):
    after = in_a_view.after
    share = after.evidence / (after.novelty * after.surface.spacing**2)
    assert share[after.is_changed & inside(after, BODY)].median() < 0.3


def test_changes_far_from_the_base_count_less():
    far = box(0.25, 0.4, -0.5, -0.4, 0.45, 0.55)
    after = searching(seen(BODY, opened(0.2)), seen(BODY, opened(1.2), far), EYE).after
    share = after.evidence / after.surface.spacing**2
    assert share[inside(after, far)].median() < 0.6 * share[inside(after, opened(1.2))].median()


def test_without_a_camera_changes_in_the_planes_of_the_base_count_less():
    before = searching(seen(BODY, opened(0.2)), seen(BODY, opened(1.2))).before
    assert before.novelty[before.is_changed & inside(before, ROOM[1])].median() < change.UNCHANGED


# The likelihood


def test_a_point_must_face_as_its_match_does():
    probe = plate_that_slides().probes(POINTS)[0]
    sideways = dataclasses.replace(probe, normals=0 * probe.normals + vector(*ALONG))
    upright, turned = (matching.match(slide(0, 0.4, 0), x, 0).fit.mean() for x in (probe, sideways))
    assert turned < upright / 2


def test_a_point_beyond_the_outline_does_not_match():
    search = plate_that_slides()
    right, shifted = (scored(search, slide(x, 0.4, 0)).explained for x in (0, 0.03))
    assert shifted < 0.96 * right


def test_refined_joints_are_matched_more_strictly(whole):
    probe = whole.probes(POINTS)[0]
    strict, loose = (matching.match(hinge(1.02), probe, slack).fit.mean() for slack in (None, 0))
    assert strict < 0.9 * loose


def test_a_face_that_turns_away_is_matched_with_the_opposite_face(in_a_view):
    thin, thick = (scored(in_a_view, hinge(1.0, thickness=x)).explained for x in (0, 0.01))
    assert thick > 2 * thin


def test_free_space_violations_count_against_a_joint():
    plate = box(-0.2, 0, -0.1, -0.09, 0.15, 0.3)
    moved = plate.moved(Motor.translation(vector(0.1, 0, 0)))
    search = searching(seen(BODY, plate), seen(BODY, moved), EYE)
    shifted, probes = slide(0.05, 0, 0), search.probes(POINTS)
    matched = sum(matching.match(shifted, x, None).support @ x.areas for x in probes)
    assert scored(search, shifted).explained < 0.5 * matched / sum(x.total for x in probes)


def test_a_second_moving_object_adds_no_violations():
    other = box(0.22, 0.4, -0.3, -0.15, 0, 0.3)
    search = searching(seen(BODY, opened(0.2), other), seen(BODY, opened(1.2)), EYE)
    probes = search.probes(POINTS)
    matched = sum(matching.match(hinge(1.0), x, None).support @ x.areas for x in probes)
    assert scored(search, hinge(1.0)).explained > 0.7 * matched / sum(x.total for x in probes)


def test_in_a_whole_scan_the_last_unexplained_points_count_most(whole):
    found = scored(whole, hinge(1.0))
    assert found.score_of_any_direction > found.explained.log() + 0.3


# The prior


def prior_ratio(search, joint, reference):
    """Of two joints that are given the same matches, so that only their priors differ."""
    sides = [(x, matching.match(hinge(1.0), x, None)) for x in search.probes(POINTS)]
    weights = batches.share(torch.cat([x.areas * y.support for x, y in sides], 1))

    def log_prior(x):
        prior = priors.log_prior(x, sides, priors.Part.of(x, sides, weights), 0, search.size)
        return float(prior.of_any_direction + prior.of_alignment)

    return math.exp(log_prior(joint) - log_prior(reference))


LESS_LIKELY = {
    "an axis far from the part": (hinge(0.3, pivot=(0, 0.6, -0.4)), hinge(1.0), 0.1),
    "a long travel": (hinge(2.8), hinge(1.0), 0.85),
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
    probe = whole.probes(POINTS)[0]
    matches = matching.match(hinge(1.0), probe, None)
    within, below = (hinge(1.0, pivot=(0, 0.15, z)) for z in (0.15, 0.08))
    assert priors._in_the_plane(within, probe, matches, 0) > 0.95
    assert priors._in_the_plane(below, probe, matches, 0) < 0.8


def test_an_axis_is_less_likely_in_front_of_a_visible_face_than_behind_it(in_a_view):
    probe = in_a_view.probes(POINTS)[0]
    matches = matching.match(hinge(1.0), probe, None)
    above, below = (hinge(1.0, pivot=(0, 0.15, 0.16 + z)) for z in (0.025, -0.025))
    in_front, behind = (priors._in_the_plane(x, probe, matches, 0) for x in (above, below))
    assert in_front < 0.7 * behind


def test_an_axis_touches_a_part_whose_nearest_points_hardly_move():
    before, after = (sample([BODY, opened(angle)], 3000) for angle in (1.0, 1.2))
    search = searching(*(x + 0.001 * torch.randn_like(x) for x in (before, after)))
    assert scored(search, hinge(0.2)).contact > 0.9


# The verdict


def test_the_true_joint_is_accepted(in_a_view, whole):
    assert accepts(in_a_view, hinge(1.0)) and accepts(whole, hinge(1.0))


def test_a_joint_that_matches_little_is_refused(whole):
    assert not accepts(whole, hinge(0.5))


def test_a_part_that_floats_is_refused():
    assert accepts(plate_that_slides(), slide(0, 0.4, 0))
    assert not accepts(plate_that_slides(height=0.3), slide(0, 0.4, 0))


def test_a_closed_lid_is_no_slide_onto_the_face_below():
    front, top = ((1, 0, 0), (0, 0, -0.5)), ((1, 0, 0), (0, 1, 0))
    base = torch.cat([sheet((0, y, 0), *front) for y in (0, 1)])
    lid = sheet((0, 1, 0), (1, 0, 0), (0, 0.7, 0.7))
    after = torch.cat([base, sheet((0, 0, 0), *top), lid])
    search = searching(torch.cat([base, sheet((0, 0, 0.05), *top)]), after)
    assert not accepts(search, slide(0, 0, -0.05))


def test_a_thin_part_may_close_without_a_trace():
    base = sheet((0, 0, 0), (1, 0, 0), (0, 1, 0))
    search = searching(torch.cat([base, sheet((0, 0, 0), (1, 0, 0), (0, 0, 1))]), base)
    assert accepts(search, hinge(math.pi / 2, pivot=(0, 0, 0)))


def test_a_match_with_a_shadow_explains_nothing():
    plate = box(-0.15, 0.15, 0.2, 0.21, 0, 0.3)
    search = searching(seen(plate), seen(), EYE)
    assert verdict._shares_of(slide(-0.06, 0.3, 0), search.probes(POINTS))[0] < 0.05


COMPETITORS = {
    "a nearly equal angle": (hinge(1.05), 0.9, False),
    "another angle": (hinge(0.3), 0.9, True),
    "another angle that scores lower": (hinge(0.3), 0.8, False),
    "another position": (hinge(1.0, pivot=(0, 0.15, 0.25)), 0.9, True),
    "another direction": (hinge(1.0, direction=(-1, 0.3, 0)), 0.8, True),
    "another kind": (slide(-0.1, 0, 0), 0.8, True),
    "another kind that scores lower": (slide(-0.1, 0, 0), 0.6, False),
}


@pytest.mark.parametrize("name", COMPETITORS)
def test_a_distinct_hypothesis_competes(name, whole):
    other, ratio, competes = COMPETITORS[name]
    finalists = scored(whole, join(hinge(1.0), other))._replace(score=vector(1, ratio).log())
    best = batches.select(finalists, torch.tensor([0]))
    assert verdict.has_a_competitor(finalists, best) == competes


def test_the_uncertainty_has_a_floor_and_includes_an_unknown_thickness(in_a_view, whole):
    def deviations(search):
        joint = hinge(1.0)
        size = float(scored(search, joint).part.size)
        variances = verdict.covariance_of(joint, search.probes(POINTS), size).diagonal()
        return variances[:3].sum().sqrt(), variances[3:].sum().sqrt()

    direction, position = deviations(whole)
    assert direction > whole.before.surface.spacing.median() / 0.6
    assert position < 0.005 and deviations(in_a_view)[1] > 0.1 * 0.14  # the lid's rms size


# The search


def proposed(search, truth):
    """The number of hypotheses that move the changed points nearly as the true joint does."""
    found = proposals.propose(search.before, search.after, 2000, search.generator)
    points = search.probes(20)[0].points
    moved, expected = (Motor(x.motors())[:, None].apply(points) for x in (found, truth))
    return int(((moved - expected).norm(dim=-1).amax(1) < 0.01).sum())


def test_a_thin_lid_is_proposed_from_points_that_do_not_correspond():
    base, top = sheet((0, 0, 0), (1, 0, 0), (0, 1, 0)), sheet((0, 0, 0), (1, 0, 0), (0, 1, 0))
    axis = line((0, 0, 0), (1, 0, 0))
    search = searching(*(torch.cat([base, Motor.rotation(axis, q).apply(top)]) for q in (0.5, 1.5)))
    assert proposed(search, hinge(1.0, (0, 0, 0), (1, 0, 0))) > 400


def test_a_lid_that_closes_without_a_trace_is_proposed():
    base = sheet((0, 0, 0), (1, 0, 0), (0, 1, 0))
    search = searching(torch.cat([base, sheet((0, 0, 0), (1, 0, 0), (0, 0.5, 0.5))]), base)
    search.after = search.after._replace(novelty=torch.eye(len(search.after.novelty))[0].double())
    search.after.surface.normals[0] = vector(1, 0, 0)  # no other family can use this one point
    assert proposed(search, hinge(math.pi / 4, pivot=(0, 0, 0))) > 50


def test_a_slide_along_a_normal_of_the_base_is_proposed_without_correspondences():
    wall, plate = sheet((0, 0, 0), (1, 0, 0), (0, 0, 1)), ((0.3, 0, 0), (0, 0, 0.3))
    search = searching(*(torch.cat([wall, sheet((0, y, 0), *plate)]) for y in (0.2, 0.6)))
    assert proposed(search, slide(0, 0.4, 0)) > 1000


def test_a_plate_that_slides_within_its_plane_gets_its_true_distance():
    base, plate = sheet((0, 0, 0), (1, 0, 0), (0, 1, 0)), ((0.5, 0, 0), (0, 0, 0.4))
    search = searching(*(torch.cat([base, sheet((x, 0.5, 0), *plate)]) for x in (0.1, 0.18)))
    end_onto_end = slide(0.5, 0, 0)
    assert search.refine(end_onto_end, end_onto_end).travel.item() == pytest.approx(0.08, abs=0.03)


def test_the_last_icp_finds_the_right_face_of_a_thin_wall():
    lid = box(-0.2, 0.2, -0.15, 0.15, 0.15, 0.17)
    search = searching(*(sample([BODY, opened(angle, lid)], 16_000) for angle in (0.4, 1.4)))
    exchanged = hinge(1.0, pivot=(0, 0.13, 0.16))
    assert search.polish(exchanged).radii(vector(*PIVOT)[None]) < 0.002


def test_the_last_icp_is_left_out_if_the_part_is_partly_hidden():
    before, after = (sample([BODY, opened(angle)], 8000) for angle in (0.4, 1.4))
    joint = hinge(1.0)
    assert searching(before, after[after[:, 2] < 0.3]).polish(joint) is joint
