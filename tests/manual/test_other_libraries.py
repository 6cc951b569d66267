"""Each cell of the table in other-libraries.md runs, and gives what our call in its row gives."""

import re

import numpy as np
import pypose
import pytest
import roma
import torch
from common import F64, close, motors, randn
from kornia import geometry as kornia
from pages import ROOT
from scipy.spatial import transform as scipy

import torchrga as rga

pytestmark = pytest.mark.skipif(not hasattr(scipy, "RigidTransform"), reason="needs SciPy 1.16")
TEXT = (ROOT / "docs/other-libraries.md").read_text(encoding="utf-8")
HEADER, _, *ROWS = (line.split("|")[1:-1] for line in re.findall(r"^\|.*", TEXT, re.M))
CELLS = [
    (peer.strip(), *(re.search("`(.*?)`", x)[1] for x in (row[0], cell)))
    for row in ROWS
    for peer, cell in zip(HEADER[1:], row[1:])
    if "`" in cell
]
POSES = {
    "torchrga": rga.Motor.from_matrix,
    "SciPy": lambda m: scipy.RigidTransform.from_matrix(m.numpy()),
    "RoMa": roma.Rigid.from_homogeneous,
    "PyPose": pypose.mat2SE3,
    "Kornia": kornia.Se3.from_matrix,
}
MODULES = {"torchrga": rga, "SciPy": scipy, "RoMa": roma, "PyPose": pypose, "Kornia": kornia}


def evaluate(library, expression):
    torch.manual_seed(0)
    a, b = motors(2, 1)
    p, v = randn(20, 3), 0.5 * randn(1, 3)
    names = {"m": a.as_matrix(), "x": randn(1, 3), "v": v, "twist": 0.5 * randn(1, 6)}
    names |= {"p": p, "q": a.apply(p), "c": randn(1, 3, 2), "r": randn(1, 3, 3)}
    names |= {"K": torch.tensor([[500, 0, 320], [0, 500, 240], [0, 0, 1]], dtype=F64)}
    names["uv"] = rga.to_pixels(names["K"], a.apply(p) + torch.tensor([0, 0, 20]))
    if library == "SciPy":
        names = {key: x.numpy() for key, x in names.items()}
    names |= {"a": POSES[library](a.as_matrix()), "b": POSES[library](b.as_matrix())}
    scope = vars(MODULES[library]) | {"swap": lambda x: x.roll(3, -1)}
    return eval(expression, scope | names)


def plain(x):
    """A pose or a rotation as its matrix, and anything else as its numbers."""
    if isinstance(x, pypose.LieTensor) and x.shape[-1] in (3, 6):
        return x.tensor().squeeze()
    for name in ("as_matrix", "to_homogeneous", "matrix"):
        if hasattr(x, name):
            x = getattr(x, name)()
            break
    x = getattr(x, "data", x) if type(x).__name__ == "Vector3" else x
    return torch.as_tensor(np.array(x) if isinstance(x, np.ndarray) else x).detach().squeeze()


@pytest.mark.parametrize(("peer", "ours", "theirs"), CELLS)
def test_a_cell_equals_our_call(peer, ours, theirs):
    found, expected = plain(evaluate("torchrga", ours)), plain(evaluate(peer, theirs))
    if found.shape == (4, 4):  # a peer may give the rotation alone, or the first three rows
        found = found[: expected.shape[0], : expected.shape[1]]
    close(found.double(), expected, 1e-6)


def test_the_whole_table_is_read():
    assert len(ROWS) > 15 and {cell[0] for cell in CELLS} == set(POSES) - {"torchrga"}
