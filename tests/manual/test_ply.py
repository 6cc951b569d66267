"""The example for scans reads the PLY files that other programs write."""

import runpy
import struct
from pathlib import Path

import numpy as np
import pytest

load = runpy.run_path(str(Path(__file__).parents[2] / "examples/joint_from_scans.py"))["load"]

# A unit square, and one more vertex that makes a triangle with its right side.
VERTICES = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0]], "<f4")
FACES = b"element face 2\nproperty list uchar int vertex_indices\n"
TRIANGLES = struct.pack("<B3iB3i", 3, 1, 4, 2, 3, 0, 1, 2)


@pytest.fixture
def read(tmp_path):
    def read(body, elements=b"", comment=b"", layout=b"binary_little_endian", number=b"float"):
        properties = b"".join(b"property %s %c\n" % (number, name) for name in b"xyz")
        header = b"ply\nformat %s 1.0\n%selement vertex 5\n" % (layout, comment)
        (tmp_path / "scan.ply").write_bytes(header + properties + elements + b"end_header\n" + body)
        return load(tmp_path / "scan.ply")

    return read


def test_no_faces_and_a_camera(read):
    elements = b"element face 0\nelement camera 1\nproperty float view_px\n"
    assert np.array_equal(read(VERTICES.tobytes() + bytes(4), elements), VERTICES)


def test_a_header_that_is_not_ascii_is_an_error(read):
    with pytest.raises(SystemExit, match="'ascii' codec can't decode byte 0xe9"):
        read(VERTICES.tobytes(), comment=b"comment caf\xe9\n")


def test_doubles_keep_their_digits(read):
    far = VERTICES.astype("<f8") + 1e7 + 0.1
    assert np.array_equal(read(far.tobytes(), number=b"double"), far)


def test_triangles_and_quads(read):
    faces = struct.pack("<B3iB4i", 3, 1, 4, 2, 4, 0, 1, 2, 3)
    points = read(VERTICES.tobytes() + faces, FACES)
    assert (points[:, 0] < 1).mean() == pytest.approx(2 / 3, abs=0.01)


def test_a_mesh_with_a_missing_vertex(read):
    vertices = np.where(np.arange(5)[:, None] == 4, np.nan, VERTICES).astype("<f4")
    points = read(vertices.tobytes() + TRIANGLES, FACES)
    assert points.mean(0) == pytest.approx([2 / 3, 1 / 3, 0], abs=0.01)


@pytest.mark.parametrize(
    ("body", "elements", "layout"),
    [
        (b"0 0 0\n1 0 0\n", b"", b"ascii"),
        (b"0 0 0\n" * 4 + b"1 0", b"", b"ascii"),
        (b"0 0 0\n1 0 0\n1 1 0\n0 1 0\n2 0 0\n3 0 1 2\n", FACES, b"ascii"),
        (VERTICES.tobytes()[:24], b"", b"binary_little_endian"),
    ],
)
def test_a_truncated_file_is_an_error(read, body, elements, layout):
    with pytest.raises(SystemExit, match=r"early end-of-"):
        read(body, elements, layout=layout)
