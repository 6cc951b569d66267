import json
import math
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
import trimesh
from generators import scenes
from spy import kernel_calls

import torchrga as rga

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs an example in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(name, *args):
        monkeypatch.setattr(sys, "argv", [name, *map(str, args)])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        plt.close("all")
        assert plt.imread(f"{name}.png").std() > 0
        return capsys.readouterr().out

    return run


def numbers(text, label):
    line = text.split(label)[1].splitlines()[0]
    return [float(number) for number in re.findall(r"-?\d[\d.]*(?:e[-+]?\d+)?", line)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "limits"),
    [
        ("learn_hinge", [0.3, 2]),
        ("hinge_from_pixels", [1]),
        ("hinge_from_pixels --scene door", [1]),
        ("joint_from_scans", [2, 2]),
        ("pose_network --steps 1200", [10, 2]),  # a guess is 130 degrees off
        ("camera_pose", [0.5, 0.05]),
        ("calibrate_robot --rounds 10", [0.2]),
    ],
)
def test_an_example_finds_the_truth(run, command, limits):
    errors = numbers(run(*command.split()), "error:")
    assert all(errors[i] < limit for i, limit in enumerate(limits)), errors


@pytest.mark.slow
def test_the_pose_network_trains_under_torchrun(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launcher = "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1"
    launcher += f" --master-port {port}"
    command = [sys.executable, *launcher.split(), EXAMPLES / "pose_network.py", "--steps", "600"]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True, timeout=300)
    assert printed.count("error:") == 1 and numbers(printed, "error:")[0] < 45


@pytest.mark.parametrize(
    "name", ["door/door_a", "door/door_b", "door/door_c", "rotary_table/table"]
)
def test_learn_hinge_reaches_the_optimum_of_real_hinges(run, data, name):
    answer = json.loads((data / "axes.json").read_text())[name]
    (rms,) = numbers(run("learn_hinge", data / f"{name}.npy"), "rms:")
    assert rms == pytest.approx(answer["rms"], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["door/door_a", "door/door_b", "door/door_c"])
def test_learn_hinge_reaches_it_compiled_too(run, data, name):
    torch.compiler.reset()
    answer = json.loads((data / "axes.json").read_text())[name]
    with kernel_calls() as calls:
        (rms,) = numbers(run("learn_hinge", data / f"{name}.npy", "--compile"), "rms:")
    assert rms == pytest.approx(answer["rms"], rel=0.01)
    assert ("compiled backward" in calls) == rga.kernel.available()


@pytest.mark.slow
def test_learn_hinge_finds_the_wheels_direction_across_its_gaps(run, data):
    answer = json.loads((data / "axes.json").read_text())["wheel/wheel"]
    direction = numbers(run("learn_hinge", data / "wheel/wheel.npy"), "learned axis:")[:3]
    assert np.linalg.norm(np.cross(direction, answer["direction"])) < math.radians(0.3)


@pytest.mark.slow
def test_hinge_from_pixels_reads_a_file_of_a_real_doors_motion(run, data, tmp_path):
    poses = torch.from_numpy(np.load(data / "door/door_b_poses.npy"))[::8]
    motors = rga.Motor.from_quaternion(poses[:, 3:], poses[:, :3], order="xyzw")
    points = motors[:, None].apply(0.1 * torch.randn(30, 3)).numpy()
    pixels = (points[..., :2] / points[..., 2:] * [500, 520] + [300, 200]).round()
    pixels[:, 0] = pixels[3] = pixels[20:, 1:9] = np.nan  # a track and a frame are empty
    np.save(tmp_path / "mine.npy", pixels)
    printed = run("hinge_from_pixels", tmp_path / "mine.npy", "--intrinsics", 500, 520, 300, 200)
    answer = json.loads((data / "axes.json").read_text())["door/door_b"]
    direction = numbers(printed, "learned axis:")[:3]
    assert np.linalg.norm(np.cross(direction, answer["direction"])) < math.radians(1)


@pytest.mark.slow
def test_the_real_robot_is_calibrated_and_reaches_its_targets(run, data):
    printed = run("calibrate_robot", data / "ur10/ur10.npz")
    after, before = numbers(printed, "error:")
    assert before == 0.988 and after <= 0.51
    assert numbers(printed, "inverse kinematics:")[0] < 1e-3


@pytest.mark.parametrize("name", ["learn_hinge", "calibrate_robot", "hinge_from_pixels"])
@pytest.mark.parametrize(
    "write",
    [
        lambda path: None,
        lambda path: path.mkdir(),
        lambda path: path.write_text(""),
        lambda path: path.write_text("1, 2, 3"),
        lambda path: np.save(path, np.zeros((5, 3))),
        lambda path: np.save(path, np.array([{}])),
        lambda path: np.save(path, np.full((5, 2, 3), np.nan)),
        lambda path: np.save(path, np.full((5, 2, 3), np.inf)),
        lambda path: (np.savez(path, q=np.zeros(3)), Path(f"{path}.npz").rename(path)),
    ],
)
def test_a_wrong_file_gets_one_line(run, tmp_path, name, write):
    write(path := tmp_path / "mine.npy")
    with pytest.raises(SystemExit, match=r"mine\.npy: .+\Z"):
        run(name, path, *["--intrinsics", 1, 1, 0, 0] * (name == "hinge_from_pixels"))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["npy", "ply"])
def test_joint_from_scans_reads_two_files(run, tmp_path, suffix):
    pair = scenes.scans("laptop", True, seed=1)
    paths = [tmp_path / f"{name}.{suffix}" for name in ("before", "after")]
    for path, scan in zip(paths, (pair.before, pair.after)):
        points = (scan - pair.middle).numpy()
        np.save(path, points) if suffix == "npy" else trimesh.PointCloud(points).export(path)
    printed = run("joint_from_scans", *paths)
    assert "revolute" in printed
    assert numbers(printed, "angle:")[0] == pytest.approx(math.degrees(abs(pair.travel)), abs=2)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("mine.ply", None),
        ("mine.ply", ""),
        ("mine.ply", "ply\nformat ascii 1.0\nelement vertex 99\nproperty float x\nend_header\n1"),
        ("mine.txt", "1 2 3"),
        ("mine.npy", "1 2 3"),
        ("mine.npy", np.zeros((50, 2))),
        ("mine.npy", np.zeros((0, 3))),
        ("mine.npy", np.full((50, 3), np.inf)),
    ],
)
def test_a_wrong_scan_gets_one_line(run, tmp_path, name, content):
    np.save(good := tmp_path / "good.npy", np.random.default_rng(0).random((99, 3)))
    if isinstance(content, str):
        (tmp_path / name).write_text(content)
    elif content is not None:
        np.save(tmp_path / name, content)
    with pytest.raises(SystemExit, match=rf"{name}: .+\Z"):
        run("joint_from_scans", good, tmp_path / name)
