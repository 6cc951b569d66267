"""Finding the depth camera from its two clouds."""

import pytest
import torch
from common import F64, close, motors, randn
from generators.scenes import scans

from torchrga.scans.camera import _is_a_view, _where_rays_meet, eye_of
from torchrga.scans.depth_image import depth_image

ZERO = torch.zeros(3, dtype=F64)


def find(before, after, origin=ZERO):
    return eye_of(before, after, origin)


@pytest.fixture(scope="module")
def view():
    """Shuffled, with the eye at 0 and the thing's size as the unit."""
    pair = scans("cabinet", True, seed=3, count=20_000)
    clouds = ((x[~x.isnan().any(1)] - pair.eye) / pair.size for x in pair[:2])
    return [x[torch.randperm(len(x))] for x in clouds]


def test_the_rays_meet_in_the_eye_in_any_frame(view):
    frame = motors()
    close(find(*(frame.apply(x) for x in view)), frame.apply(ZERO), 1e-6)


def rounded_frame(levels):
    """Nearest points of two such frames often differ along a row, and not along a ray."""
    steps = torch.linspace(-0.5, 0.5, 200, dtype=F64)
    rays = torch.cartesian_prod(steps, steps, torch.ones(1, dtype=F64))
    depth = 1 / (1 + 0.8 * rays[:, 1:2]) + 0.001 * randn(len(rays), 1)
    return (depth.mul(levels).round() / levels * rays)[torch.randperm(len(rays))[:6000]] + 1


def test_rounded_depths_of_a_few_pixels_give_the_eye():
    close(find(rounded_frame(400), rounded_frame(400)), ZERO + 1, 1e-3)


@pytest.mark.slow
def test_coarsely_rounded_depths_give_no_wrong_eye():
    for _ in range(3):
        eye = _where_rays_meet(rounded_frame(100), rounded_frame(100))
        assert eye is None or (eye - 1).norm() < 1e-3


@pytest.mark.slow
def test_without_rays_the_origin_is_the_eye_only_if_the_changes_say_so(view):
    before, after = (x + 0.003 * torch.randn_like(x) for x in view)
    assert torch.equal(find(before, after), ZERO)
    middle = before.median(0).values
    aside = torch.linalg.cross(middle, ZERO + 1) / 3
    for wrong in (aside, -aside, middle, 2.5 * middle):
        assert find(before, after, wrong) is None


def test_a_whole_scan_has_no_eye():
    pair = scans("chest", False, seed=0, count=10_000)
    assert find(pair.before, pair.after, pair.middle + 3 * pair.size) is None


def test_a_depth_image_tells_the_open_from_the_hidden_and_the_unseen(view):
    points = view[0]
    image = depth_image(points, points, ZERO)
    index, clearance = image.look(points)
    assert torch.equal(index, torch.arange(len(points)))
    close(clearance, 0 * clearance, 1e-9)
    close(image.look(1.1 * points)[1], -0.1 * points.norm(dim=1), 1e-9)
    assert image.look(-points)[1].isnan().all()


def test_an_eye_cannot_see_behind_itself():
    dome = torch.nn.functional.normalize(randn(5000, 3), dim=1)
    assert _is_a_view(dome[dome[:, 2] > 0.5]) and not _is_a_view(dome[dome[:, 2] > 0])


def test_an_eye_sees_one_surface_on_each_ray():
    ball = torch.nn.functional.normalize(randn(5000, 3), dim=1) + torch.tensor([0, 0, 5])
    assert _is_a_view(ball[ball[:, 2] < 4.7]) and not _is_a_view(ball)
