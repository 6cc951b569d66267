"""A robust pose is not determined if chance explains its consensus, or another motion ties."""

import math

import numpy as np
import pytest
import torch
from common import F64, close, motors, randn

import torchrga as rga
from torchrga import Motor, Plane, fit_camera, fit_motor
from torchrga.fit.robust import is_significant
from torchrga.losses import pose_error

K = torch.tensor([[700.0, 0, 320], [0, 700, 240], [0, 0, 1]], dtype=F64)
AHEAD = Motor.translation([0, 0, 8], dtype=F64)


def pixels(points):
    image = points @ K.mT
    return image[..., :2] / image[..., 2:]


@pytest.mark.parametrize(("n", "k", "s"), [(5, 4, 3), (100, 12, 3), (4138, 60, 3), (30, 20, 7)])
def test_the_limit_is_one_false_alarm(n, k, s):
    log_count = math.log((n - s) * math.comb(n, k) * math.comb(k, s))
    chance = math.exp(-log_count / (k - s)) * torch.tensor([0.999, 1.001], dtype=F64)
    found = is_significant(torch.tensor(k), torch.tensor(n), s, chance)
    assert found.tolist() == [True, False]


@pytest.mark.parametrize("scale", [False, True])
def test_two_independent_clouds_are_not_determined(scale):
    assert not fit_motor(tuple(randn(2, 3, 1000, 3)), threshold=0.3, scale=scale).determined.any()


@pytest.mark.parametrize("threshold", [0.05, 0.1, 0.2])
def test_the_room_is_determined_and_its_shuffled_matches_are_not(data, threshold):
    room = np.load(data / "room/matches.npz")
    source, target = room["source"], room["target"]
    shuffled = np.random.default_rng(0).permutation(target)
    fit = fit_motor((source, np.stack([target, shuffled])), threshold=threshold)
    assert fit.determined.tolist() == [True, False]
    assert pose_error(fit.motor[0], Motor.from_matrix(room["pose"]))[0] < 0.05


@pytest.mark.parametrize("count", [4, 5])
def test_a_few_random_pixels_are_not_determined(count):
    seen = torch.rand(40, count, 2, dtype=F64) * torch.tensor([640, 480])
    assert not fit_camera(K, points=(randn(40, count, 3), seen), threshold=4).determined.any()


def test_a_near_square_marker_is_determined():
    corners = 0.1 * torch.tensor([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]], dtype=F64)
    seen = pixels(Motor.from_rotvec([0.6, 0.2, 0], [0, 0, 0.5]).apply(corners)) + 0.3 * randn(4, 2)
    assert fit_camera(K, points=(corners, seen), threshold=4).determined


def test_points_that_share_three_planes_are_no_mismatches_of_each_other():
    normals = torch.eye(3, dtype=F64).repeat(8, 1)
    points = (0.5 + torch.rand(24, 3, dtype=F64)) * (1 - normals) + 1e-3 * randn(24, 3)
    points[:4] += normals[:4]
    walls = Plane.from_point_normal([0, 0, 0], normals)
    fit = fit_motor((points, walls), threshold=0.01, init=Motor.identity())
    assert fit.determined and fit.inliers.tolist() == [False] * 4 + [True] * 20


def two_motions(kind, counts, batch=8):
    """A fit of data in which the first points move by one motor, and the rest by another."""
    both = AHEAD @ motors(batch, 2)
    points = randn(batch, sum(counts), 3)
    moved = both[:, [0] * counts[0] + [1] * counts[1]].apply(points) + 0.003 * randn(*points.shape)
    if kind == "camera":
        return both, lambda **more: fit_camera(
            K, points=(points, pixels(moved)), threshold=2, **more
        )
    if kind == "lines":
        moved = rga.Line.from_point_direction(moved, randn(*points.shape))
    return both, lambda **more: fit_motor((points, moved), threshold=0.05, **more)


def is_near(fit, truth):
    return (pose_error(fit.motor, truth)[0] < 0.01) & fit.determined


@pytest.mark.parametrize("kind", ["points", "camera"])
def test_without_a_search_the_consensus_beside_the_guess_wins(kind):
    both, fit = two_motions(kind, (80, 120))
    assert is_near(fit(init=both[:, 0], search=False), both[:, 0]).all()
    assert is_near(fit(init=both[:, 0]), both[:, 1]).all()
    assert is_near(fit(), both[:, 1]).all()


@pytest.mark.parametrize("kind", ["points", "camera"])
def test_without_a_search_a_guess_beyond_the_threshold_still_serves(kind):
    both, fit = two_motions(kind, (150, 50))
    rough = both[:, 0] @ Motor.exp(0.1 * randn(8, 6))
    assert is_near(fit(init=rough, search=False), both[:, 0]).all()


@pytest.mark.parametrize("kind", ["points", "camera", "lines"])
def test_two_motions_with_equally_many_inliers_need_a_guess(kind):
    both, fit = two_motions(kind, (100, 100), batch=2 if kind == "lines" else 8)
    assert not fit().determined.any()
    for index in range(2):
        assert is_near(fit(init=both[:, index]), both[:, index]).all()


def test_a_huge_threshold_keeps_everything():
    points = randn(20, 3)
    fit = fit_motor((points, points + 1 + 0.01 * randn(20, 3)), threshold=1e200)
    assert fit.determined and fit.inliers.all()
    tracks = rga.rotate(points[:4], rga.Line([0, 0, 1, 0, 0, 0]), torch.linspace(0, 1, 20)[:, None])
    close(rga.fit_axis(tracks, threshold=1e200).axis.direction, [0, 0, 1], 1e-6)


def test_fit_joint_of_matrices_names_from_matrix():
    with pytest.raises(ValueError, match=r"Motor\.from_matrix"):
        rga.fit_joint(motors(20).as_matrix())
