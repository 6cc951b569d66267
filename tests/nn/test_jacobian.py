import pytest
import torch
from common import close, lines, randn

from torchrga import Point, nn


@pytest.mark.parametrize("link", [-1, 0, 2, 4])
@pytest.mark.parametrize("prismatic", [None, [0, 1, 0, 1, 0, 0]])
def test_the_jacobian_is_autograds(route, link, prismatic):
    parents = [3, 0, 0, -1, -1, 1]
    chain = nn.Chain(lines(6), parents=parents, prismatic=prismatic, center=[1, 2, 3], scale=2)
    q, at = randn(4, 6), randn(3)

    def pose(q):
        return chain(q)[link].as_matrix()

    for row, found in zip(q, chain.jacobian(q, link=link, at=at), strict=True):
        derivatives = torch.autograd.functional.jacobian(pose, row).movedim(-1, 0)
        spin = derivatives[:, :3, :3] @ pose(row)[:3, :3].mT
        close(found[:3].mT, spin[:, [2, 0, 1], [1, 2, 0]])
        close(found[3:].mT, (derivatives @ Point.from_xyz(at).tensor)[:, :3])


def test_robots_poses_and_points_broadcast():
    axes, q, at = lines(2, 1, 3), randn(5, 3), randn(7, 1, 1, 3)
    found = nn.Chain(axes).jacobian(q, at=at)
    assert found.shape == (7, 2, 5, 6, 3)
    close(found[6, 1, 4], nn.Chain(axes[1, 0]).jacobian(q[4], at=at[6, 0, 0]))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"link": 3}, IndexError, "there are 3 joints"),
        ({"link": "hand"}, TypeError, "joint's index"),
        ({"at": randn(4, 3)}, ValueError, "does not broadcast"),
    ],
)
def test_bad_input_names_its_cause(options, error, message):
    with pytest.raises(error, match=message):
        nn.Chain(lines(3)).jacobian(randn(5, 3), **options)
