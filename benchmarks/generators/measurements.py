"""The real recordings of joints, each with an answer that torchrga did not compute."""

import json
from typing import NamedTuple

import numpy as np


class Joint(NamedTuple):
    tracks: np.ndarray  # (T, N, 3)
    kind: str
    direction: np.ndarray | None = None
    point: np.ndarray | None = None  # on a hinge's axis, or a ball's centre
    noise: float = 0.0  # the rms that the answer leaves


def line(tracks):
    """A slide, by the principal axis of the displacements."""
    away = (tracks - tracks.mean(0)).reshape(-1, 3)
    _, values, axes = np.linalg.svd(away, full_matrices=False)
    return Joint(tracks, "prismatic", axes[0], noise=np.hypot(*values[1:]) / len(away) ** 0.5)


def circle(tracks):
    """The hinge of one marker, by its plane and an algebraic circle in that plane."""
    middle = tracks[:, 0].mean(0)
    away = tracks[:, 0] - middle
    axes = np.linalg.svd(away, full_matrices=False)[2]
    flat, height = away @ axes[:2].T, away @ axes[2]
    rows = np.c_[2 * flat, np.ones(len(flat))]
    center = np.linalg.lstsq(rows, (flat**2).sum(1), rcond=None)[0][:2]
    noise = np.hypot(np.linalg.norm(flat - center, axis=1).std(), height.std())
    return Joint(tracks, "revolute", axes[2], middle + center @ axes[:2], noise)


def joints(folder):
    """For each kind of recording, its Joints."""

    def load(name):
        return np.load(folder / f"{name}.npy").astype(np.float64)

    def hinge(name):
        answer = json.loads((folder / "axes.json").read_text())[name]
        direction, point = np.array(answer["direction"]), np.array(answer["point"])
        return Joint(load(name), "revolute", direction, point, answer["rms"])

    handles = np.load(folder / "door/handles.npz")
    paths = {name: handles[name].astype(np.float64) for name in handles}
    doors, drawer = [hinge(f"door/door_{x}") for x in "abc"], line(load("door/drawer"))
    wheel = hinge("wheel/wheel")
    return {
        "doors": doors,
        "drawer": [drawer],
        "beside a wall": [with_a_wall(x) for x in (*doors, drawer)],
        "handles": [line(x) if "drawer" in name else circle(x) for name, x in paths.items()],
        "hip": [Joint(load("hip/hip"), "ball", None, np.array([604.6, 510.7, 894.9]), 4.13)],
        "wheel": [wheel._replace(tracks=wheel.tracks[::4])],
        "stages": [hinge("rotary_table/table"), line(load("rotary_table/slide"))],
    }


def with_a_wall(joint):
    """Five generated markers at rest come first, with a third of the recording's noise."""
    rng = np.random.default_rng(0)
    wall = joint.tracks.mean((0, 1)) + 0.4 * rng.normal(size=(5, 3))
    wall = wall + joint.noise / 3 * rng.normal(size=(len(joint.tracks), 5, 3))
    return joint._replace(tracks=np.concatenate([wall, joint.tracks], 1))


def verdict(fit, joint):
    """Whether a JointFit or an AxisFit is "right" and determined, "wrong" and so, or "refused".

    An answer is wrong if its kind is, or if it is off by more than five stated deviations and also
    by more than 3°, or 3% of the motion's extent.
    """
    if not fit.determined:
        return "refused"
    if getattr(fit, "kind", "revolute") != joint.kind:
        return "wrong"
    turned = shifted = 0.0
    if joint.direction is not None:
        sine = np.linalg.norm(np.cross(fit.axis.direction.double().numpy(), joint.direction))
        turned = np.arcsin(min(sine, 1))
    if joint.point is not None:
        if hasattr(fit, "center"):
            offset = fit.center.double().numpy() - joint.point
        else:
            direction, moment = np.split(fit.axis.tensor.double().numpy(), 2)
            foot = np.cross(direction, moment)
            middle = np.nanmean(joint.tracks, (0, 1))
            offset = foot + direction * (direction @ (middle - foot)) - joint.point
        if joint.direction is not None:
            offset = np.cross(offset, joint.direction)
        extent = np.nanmax(np.linalg.norm(joint.tracks - np.nanmean(joint.tracks, (0, 1)), axis=-1))
        shifted = np.linalg.norm(offset) * (np.linalg.norm(offset) > 0.03 * 2 * extent)
    is_turned = turned > max(np.radians(3), 5 * float(fit.direction_std))
    return "wrong" if is_turned or shifted > 5 * float(fit.position_std) else "right"
