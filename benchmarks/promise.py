"""Sweeps each fit from well-posed to degenerate, and counts the answers that are sure and wrong.

An answer is wrong if it is off by more than five of its stated deviations. A setting is well-posed
if 19 in 20 of its answers are within 0.05 radians, and 5% of the size or distance, of the truth.
"""

import math
import sys

import torch
from generators.problems import INTRINSICS, drifting, element, project, unit
from generators.values import F64, motors, randn
from timing import row, table

import torchrga as rga
from torchrga import Line, Motor, Point

DRAWS = 100
Z = Line([0, 0, 1, 0, 0, 0], dtype=F64)


def spoil(x, share, size):
    return torch.where(torch.rand(*x.shape[:-1], 1) < share, size * torch.randn_like(x) + x, x)


def motion(angle, pitch, second):
    """A screw about z. Its second half is about a parallel axis at the distance ``second``."""
    middle = angle[len(angle) // 2]
    other = Line.from_point_direction([0, second, 0], [0, 0, 1], dtype=F64)
    first = Motor.screw(Z, angle.minimum(middle), pitch * angle)
    return Motor.rotation(other, (angle - middle).clamp_min(0)) @ first


def axis(kind="point", frames=30, markers=4, arc=1.0, noise=0.003, drift=0.0, distance=2.0, **more):
    """For each draw: the errors, their stated deviations, and whether it is determined."""
    scale, origin = more.get("unit", 1), more.get("origin", 0)
    world = Motor.translation(origin * unit(randn(DRAWS, 1, 1, 3))) @ motors(DRAWS, 1, 1)
    markers = 1 if kind == "pose" else markers
    angle = torch.linspace(0, arc, frames, dtype=F64)
    rest = int(frames * more.get("rests", 0))
    angle = torch.cat([angle[:1].expand(rest), angle])[:, None]
    flat = torch.tensor([1, more.get("flatness", 1), 1])
    body = randn(DRAWS, 1, markers, 3) * flat + torch.tensor([distance, 0, 0])
    direction = unit(randn(DRAWS, 1, markers, 3) * torch.tensor([1, 1, more.get("flatness", 1)]))
    turn, shape = (
        motion(angle, more.get("pitch", 0), more.get("second", 0)),
        (DRAWS, len(angle), markers, 3),
    )
    p = turn.apply(body) + noise * drifting(shape, drift, 1)
    tilt = Motor.from_rotvec(noise * drifting(shape, drift, 1))
    p = spoil(p, more.get("outliers", 0), 1.0)
    if kind == "pose":
        tracks = (world @ Motor.translation(scale * p) @ tilt @ turn)[..., 0]
    else:
        direction = (tilt @ turn).apply_direction(direction)
        tracks = world.apply(element(kind, scale * p, direction))
    numbers = getattr(tracks, "tensor", tracks)
    numbers[torch.rand(numbers.shape[:-1]) < more.get("gaps", 0)] = math.nan
    if copies := more.get("repeats", 0):
        tracks = tracks[:, torch.arange(len(angle)).repeat_interleave(copies)]
    fit = rga.fit_axis(tracks)
    middle = world.apply(scale * turn.apply(body)).mean((1, 2))
    turned, shifted = rga.losses.axis_error(fit.axis, world[:, 0, 0].apply(Z), at=middle)
    if kind in ("line", "plane"):  # their position is stated beside their own centre
        shifted = rga.distance(fit.axis, world[:, 0, 0].apply(Z))
    size = scale * max(distance, 1)
    return (turned, shifted / size), (fit.direction_std, fit.position_std / size), fit.determined


def pose(kind="point", count=20, noise=0.01, flatness=1.0, thinness=1.0, distance=6.0, **more):
    scale, origin = more.get("unit", 1), more.get("origin", 0)
    frame = Motor.translation(origin * unit(randn(DRAWS, 1, 3))) @ motors(DRAWS, 1)
    body = (2 * torch.rand(DRAWS, count, 3) - 1) * torch.tensor([1, thinness, flatness], dtype=F64)
    if "drift" in more:  # the points then lie in the order of a path
        body = body.take_along_dim(body[..., :1].argsort(1), 1)
    tilt = Motor.from_rotvec(torch.tensor([0.5, 0.5, 2]) * randn(DRAWS, 1, 3).clamp(-2, 2))
    truth = Motor.translation([0, 0, scale * distance], dtype=F64) @ tilt @ frame.inverse()
    source = frame.apply(scale * body)
    target, outliers = truth.apply(source), more.get("outliers", 0)
    if kind == "camera":
        target, size = project(truth, source), 100
    else:
        size = scale
    drift = more.get("drift", 0)
    errors = randn(*target.shape).cumsum(1) if drift == 1 else drifting(target.shape, drift, 1)
    target = spoil(target + size * noise * errors, outliers, size)
    wrong = more.get("mismatches", 0)
    target[:, :wrong] = target[:, count - wrong :].clone()
    if more.get("mirrored"):
        source = frame.apply(scale * body * torch.tensor([1, 1, -1]))
    target[torch.rand(DRAWS, count) < more.get("gaps", 0)] = math.nan
    index = torch.arange(count).repeat_interleave(more.get("repeats", 1))
    options = {"robust": "outliers" in more}
    if more.get("threshold"):
        options["threshold"] = 4 * noise * (100 if kind == "camera" else scale)
    if kind == "camera":
        fit = rga.fit_camera(INTRINSICS, points=(source[:, index], target[:, index]), **options)
    else:
        target = element(kind, target, randn(DRAWS, count, 3))
        fit = rga.fit_motor((source[:, index], target[:, index]), **options)
    center = source.mean(1)
    turned, shifted = rga.losses.pose_error(fit.motor, truth[:, 0], at=center)
    # A twist (ω, v) moves the point x by ω × x + v.
    arm, whole = truth[:, 0].apply(Point.from_xyz(center)).xyz, torch.eye(3, dtype=F64)
    jacobian = torch.cat(
        [torch.linalg.cross(whole[None], arm[:, None]), whole.expand(DRAWS, 3, 3)], 1
    )
    variances = fit.covariance[:, :3, :3], jacobian.mT @ fit.covariance @ jacobian
    turn_std, shift_std = (x.diagonal(0, 1, 2).sum(-1).sqrt() for x in variances)
    size = scale * (distance if kind == "camera" else 1)
    return (turned, shifted / size), (turn_std, shift_std / size), fit.determined


def vary(name, values, **fixed):
    return [fixed | {name: value} for value in values]


NOISES = [1e-6, 1e-3, 0.01, 0.03, 0.1, 0.3, 1]
ARCS = [6, 1, 0.3, 0.1, 0.05, 0.02, 0.005, 0]
COMMON = {
    "noise": vary("noise", NOISES),
    "gaps": vary("gaps", [0.2, 0.5, 0.7, 0.85]),
    "outliers": vary("outliers", [0, 0.1, 0.3, 0.4, 0.6]),
    "repeats": vary("repeats", [2, 10]) + vary("repeats", [10], outliers=0.2),
    "origin and unit": vary("origin", [1e3, 5e6]) + vary("unit", [1e-3, 1e3]),
}
AXIS = COMMON | {
    "arc": vary("arc", ARCS) + vary("arc", ARCS, markers=1),
    "few": vary("frames", [2, 3, 4, 6]) + vary("frames", [4, 5, 8], markers=1),
    "drift": vary("drift", [0.5, 0.9, 0.98], frames=100) + vary("drift", [0.9, 0.98], markers=1),
    "distance": [{"distance": d, "arc": min(1, 3 / d)} for d in (0.01, 10, 30, 100, 1000)],
    "flatness": vary("flatness", [0.1, 0.01, 0], arc=0.3) + vary("markers", [1], flatness=0),
    "rests": vary("rests", [1, 5]) + vary("rests", [1, 5], outliers=0.1),
}
POSE = COMMON | {
    "few": vary("count", [3, 4, 5, 6, 8, 12]) + vary("count", [6, 8, 12], outliers=0),
    "flatness": vary("flatness", [0.1, 0]) + vary("thinness", [0.1, 0.03, 0.01, 0], flatness=0),
}
POINTS = POSE | {"threshold": vary("outliers", [0.5, 0.85, 1], count=150, threshold=True)}
FAR = [3, 20, 50, 100, 300]
CAMERA = POINTS | {
    "distance": vary("distance", FAR) + vary("distance", FAR, flatness=0),
    "a far marker": vary("distance", FAR, flatness=0, count=4),
}
SWEEPS = {
    **{f"`fit_axis`, {kind}s": (axis, kind, AXIS) for kind in ("point", "line", "plane", "pose")},
    "`fit_motor`, points": (pose, "point", POINTS),
    "`fit_motor`, onto lines": (pose, "line", POSE),
    "`fit_motor`, onto planes": (pose, "plane", POSE),
    "`fit_camera`": (pose, "camera", CAMERA),
}
# These data are not clean, so a fit may refuse them. It must not be sure and wrong.
MISMATCHES = [{"mismatches": k, "count": n} for k, n in ((1, 10), (1, 20), (3, 20), (5, 100))]
WRONG_HINGE = vary("pitch", [0.03, 0.1, 0.3, 1], frames=60) + vary("second", [0.3, 1, 3], frames=60)
MIRRORED = vary("flatness", [1, 0.3, 0.1], mirrored=True, noise=0.003)
DRIFT = vary("drift", [0.5, 0.9, 0.98, 1], count=100) + vary(
    "drift", [1], thinness=0.1, flatness=0.1, count=100, noise=0.001
)
FAULTS = {
    "a few mismatches": [(pose, kind, MISMATCHES) for kind in ("point", "line", "plane", "camera")],
    "a wrong model": [(axis, kind, WRONG_HINGE) for kind in ("point", "line", "plane", "pose")]
    + [(pose, kind, MIRRORED) for kind in ("point", "camera")],
    "errors that drift": [(pose, kind, DRIFT) for kind in ("point", "line", "plane", "camera")],
}


def family(function, kind, settings):
    """The counts of draws, the sure and wrong, the well-posed, those refused, and the sure."""
    counts = torch.zeros(5)
    for setting in settings:
        errors, stated, determined = function(kind, **setting)
        errors, stated = torch.stack(errors), torch.stack(stated)
        wrong = (determined & (errors > 5 * stated).any(0)).sum()
        is_well_posed = (errors < 0.05).all(0).double().mean() >= 0.95
        refused = (~determined).sum() * is_well_posed
        counts += torch.tensor([DRAWS, wrong, DRAWS * is_well_posed, refused, determined.sum()])
        if "-v" in sys.argv and (wrong > 1 or refused > 5):
            print(
                "   ", kind, setting, f"wrong {wrong}, refused {refused}, sure {determined.sum()}"
            )
    return counts


if __name__ == "__main__":
    torch.manual_seed(0)
    table(
        "Data that the model does not explain", "family", "problems", "determined", "sure and wrong"
    )
    for name, parts in FAULTS.items():
        draws, wrong, _, _, sure = sum(family(*part) for part in parts)
        row(name, f"{draws:,.0f}", f"{sure / draws:.1%}", f"{wrong / draws:.2%}")
    columns = "problems", "sure and wrong", "in its worst family", "well-posed and refused"
    table("The promise", "fit", *columns)
    for name, (function, kind, families) in SWEEPS.items():
        found = {key: family(function, kind, settings) for key, settings in families.items()}
        worst = max(found, key=lambda key: found[key][1] / found[key][0])
        draws, wrong, well_posed, refused, _ = sum(found.values())
        most = f"{found[worst][1] / found[worst][0]:.2%} ({worst})"
        row(name, f"{draws:,.0f}", f"{wrong / draws:.2%}", most, f"{refused / well_posed:.1%}")
