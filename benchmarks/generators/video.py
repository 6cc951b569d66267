"""Tracks from real video with depth: a model castle that turns by 17.5° before a still scene.

The 30 frames are ``mbt-depth/castel`` of Inria's ViSP-images, which Debian ships as
``visp-images-data``. Corners are followed by OpenCV's Lucas–Kanade tracker, and each takes the
depth of its nearest pixel in whole millimetres, as from a consumer camera.
"""

import functools
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from .measurements import Joint

FOLDER = Path("/usr/share/visp-images-data/ViSP-images/mbt-depth/castel")
# The focal length and the principal point of the two cameras, from the data set's own files.
COLOUR = 615.1675, np.array([312.189, 243.437])
DEPTH = 476.0536, np.array([311.485, 246.283])
DEPTH_UNIT = 0.000125  # metres
STILL = 4  # the castle does not move in the first frames


def _lift(pixels, depth, camera):
    return np.concatenate([(pixels - camera[1]) / camera[0], np.ones_like(depth)], -1) * depth


@functools.cache
def frames():
    """The images, and the depth camera's clouds in the colour camera's coordinates."""
    to_colour, images, clouds = np.linalg.inv(np.loadtxt(FOLDER / "depth_M_color.txt")), [], []
    for index in range(30):
        images.append(
            cv2.imread(str(FOLDER / f"castel/image_{index:04}.pgm"), cv2.IMREAD_GRAYSCALE)
        )
        depth = np.fromfile(FOLDER / f"castel/depth_image_{index:04}.bin", np.uint16)[4:]
        pixels = np.stack(np.meshgrid(np.arange(640), np.arange(480)), -1).reshape(-1, 2)
        cloud = _lift(pixels, DEPTH_UNIT * depth[:, None], DEPTH)[depth > 0]
        clouds.append(cloud @ to_colour[:3, :3].T + to_colour[:3, 3])
    return images, clouds


@functools.cache
def _depth_image(index):
    """The depth in the colour camera. Each point covers 2 × 2 pixels, and the nearest one wins."""
    cloud, image = frames()[1][index], np.full((482, 642), np.inf)
    u, v = np.floor(cloud[:, :2] / cloud[:, 2:] * COLOUR[0] + COLOUR[1]).astype(int).T
    inside = (u >= 0) & (u < 640) & (v >= 0) & (v < 480)
    for du, dv in np.ndindex(2, 2):
        np.minimum.at(image, (v[inside] + dv, u[inside] + du), cloud[inside, 2])
    return np.where(np.isfinite(image), image.round(3), np.nan)[:480, :640]


def track(order):
    """Tracks ``(T, N, 3)`` through the frames in this order. Nothing is filtered."""
    images = frames()[0]
    has_depth = np.isfinite(_depth_image(order[0])).astype(np.uint8)
    corners = cv2.goodFeaturesToTrack(images[order[0]], 1000, 0.002, 6, mask=has_depth)
    is_alive, tracks = np.ones(len(corners), bool), []
    for before, index in zip([order[0], *order], order):
        corners, found, _ = cv2.calcOpticalFlowPyrLK(images[before], images[index], corners, None)
        pixels = corners[:, 0].round().astype(int)
        is_alive &= (found[:, 0] > 0) & ((pixels >= 0) & (pixels < (640, 480))).all(1)
        u, v = (pixels * is_alive[:, None]).T
        depth = np.where(is_alive, _depth_image(index)[v, u], np.nan)
        tracks.append(_lift(pixels, depth[:, None], COLOUR))
    return np.stack(tracks)


def castle_points():
    """A sample of the castle in the first frame."""
    points = frames()[1][0][::20]
    return points[(points[:, 2] < 0.3) & (points[:, 0] > -0.08)]


@functools.cache
def castle_poses():
    """The castle's rotation and shift in each frame, by point-to-plane ICP. It uses no track."""
    clouds = frames()[1]
    points, turn, shift = castle_points(), Rotation.identity(), np.zeros(3)
    poses = [(turn, shift)]
    for cloud in clouds[1:]:
        tree = KDTree(cloud[::2])
        for _ in range(6):
            moved = turn.apply(points) + shift
            distances, index = tree.query(moved, 20)
            moved, patches = (x[distances[:, 0] < 0.002] for x in (moved, tree.data[index]))
            away = patches - patches.mean(1, keepdims=True)
            normals = np.linalg.eigh(away.transpose(0, 2, 1) @ away)[1][..., 0]
            heights = ((patches.mean(1) - moved) * normals).sum(1)
            step = np.linalg.lstsq(np.c_[np.cross(moved, normals), normals], heights, rcond=None)[0]
            change = Rotation.from_rotvec(step[:3])
            turn, shift = change * turn, change.apply(shift) + step[3:]
        poses.append((turn, shift))
    return poses


def castle_axis(frame=-1):
    """The direction and a point of the axis between the first frame and this one."""
    turn, shift = castle_poses()[frame]
    direction = turn.as_rotvec() / turn.magnitude()
    return direction, np.linalg.lstsq(np.eye(3) - turn.as_matrix(), shift, rcond=1e-6)[0]


def _thin(rng, tracks, dying):
    """150 of the tracks, of which two in three may end near the middle."""
    tracks = tracks[:, rng.permutation(tracks.shape[1])[:150]]
    ends = np.where(rng.random(150) < 2 / 3 * dying, rng.uniform(0.4, 0.6, 150), 1) * len(tracks)
    return np.where((np.arange(len(tracks))[:, None] < ends)[..., None], tracks, np.nan)


def castle(rng):
    """10 to 30 of the frames, forwards or backwards."""
    order = np.linspace(0, 29, rng.integers(10, 31)).round().astype(int)[:: rng.choice([1, -1])]
    return Joint(_thin(rng, track(order.tolist()), rng.random() < 0.5), "revolute", *castle_axis())


def still(rng):
    """10 to 40 frames, drawn from those before the castle moves."""
    order = rng.integers(STILL, size=rng.integers(10, 41))
    return Joint(_thin(rng, track(order.tolist()), rng.random() < 0.5), "fixed")


@functools.cache
def _errors():
    """The errors ``(30, N, 3)`` of whole tracks, against the castle's motion or against rest."""
    tracks = track(list(range(30)))
    back = np.stack(
        [turn.inv().apply(x - shift) for x, (turn, shift) in zip(tracks, castle_poses())]
    )
    both = np.stack([tracks, back])[:, :, np.isfinite(tracks).all((0, 2))]
    both -= np.median(both, 1, keepdims=True)
    return np.where((both**2).sum((1, 3)).argmin(0)[:, None], both[1], both[0])


def room(rng):
    """The still scene at four times the size, with the errors of tracks on the moving castle.

    Those errors drift, and are scaled to a median of 4 mm. A tenth of the tracks lie on an edge,
    and take the depth of its other side in a quarter of the frames. That puts the 99th percentile
    near 130 mm.
    """
    tracks = still(rng).tracks[:30]
    middle, errors = np.nanmedian(tracks, 0), _errors()
    errors = errors[np.linspace(0, 29, len(tracks)).astype(int)][
        :, rng.permutation(errors.shape[1])[:150]
    ]
    errors = errors * 0.004 / np.median(np.linalg.norm(errors, axis=-1))
    is_across = (rng.random(150) < 0.1) & (rng.random(tracks.shape[:2]) < 0.25)
    rays = middle / np.linalg.norm(middle, axis=-1, keepdims=True)
    errors += (is_across * rng.normal(0, 0.15, 150))[..., None] * rays
    return Joint(np.where(np.isfinite(tracks), 4 * middle + errors, np.nan), "fixed")


def moved(scene, kind, count):
    """One half of a scene, with ``count`` tracks, turns by 20° or slides by 0.2 of the depth."""

    def make(rng):
        tracks = scene(rng).tracks
        middle, (across, direction) = (
            np.nanmedian(tracks, 0),
            Rotation.random(2, rng).apply([1, 0, 0]),
        )
        half = np.argsort(middle @ across)[:75]
        point, progress = middle[half[-1]], np.linspace(0, 1, len(tracks))[:, None, None]
        part, lost = np.split(rng.permutation(half), [count])
        tracks[:, lost] = np.nan
        if kind == "prismatic":
            tracks[:, part] += 0.2 * np.median(middle[:, 2]) * progress * direction
            return Joint(tracks, kind, direction)
        direction = np.cross(across, direction) / np.linalg.norm(np.cross(across, direction))
        turns = Rotation.from_rotvec(np.radians(20) * progress[:, 0] * direction).as_matrix()
        tracks[:, part] = (tracks[:, part] - point) @ turns.transpose(0, 2, 1) + point
        return Joint(tracks, kind, direction, point)

    return make


FAMILIES = {"the castle turns": castle}
for name, scene in {"still frames": still, "a noisy room": room}.items():
    FAMILIES[name] = scene
    for label, kind in {"turn": "revolute", "slide": "prismatic"}.items():
        FAMILIES[f"{name}, half of the tracks {label}"] = moved(scene, kind, 75)
    FAMILIES[f"{name}, ten tracks turn"] = moved(scene, "revolute", 10)
