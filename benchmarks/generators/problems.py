"""Random fitting problems with known answers, in batches."""

import torch

import torchrga as rga
from torchrga import Line, Motor, Plane

from .values import F64, motors, randn, raw

INTRINSICS = torch.tensor([[800.0, 2, 320], [0, 760, 240], [0, 0, 1]], dtype=F64)


def check_slice(function, *inputs):
    """check_gradients along one random change of each input, since every step costs a whole fit."""
    changes, mix = [torch.randn_like(raw(x), dtype=F64) for x in inputs], randn(1000)

    def sliced(steps):
        moved = [raw(x) + step * change for x, step, change in zip(inputs, steps, changes)]
        outputs = function(*(y if raw(x) is x else type(x)(y) for x, y in zip(inputs, moved)))
        flat = torch.cat([raw(y).flatten() for y in outputs])
        return flat @ mix[: len(flat)]

    rga.testing.check_gradients(sliced, torch.zeros(len(inputs)))


def element(kind, p, d, noise=0.0):
    """An element through p, or near it. A line runs along d, and a plane has d as its normal."""
    p, d = p + noise * torch.randn_like(p), d + noise * torch.randn_like(d)
    make = {"line": Line.from_point_direction, "plane": Plane.from_point_normal}
    return p if kind == "point" else make[kind](p, d)


def unit(x):
    return x / x.norm(dim=-1, keepdim=True)


def pair(kinds, truth, count, noise=0.0, wrong=0):
    """Sources and targets that ``truth`` ``(B,)`` brings together, but for the first ``wrong``."""
    shape = *truth.shape, count
    p, d = randn(*shape, 3), unit(randn(*shape, 3))
    e = unit(torch.linalg.cross(d, randn(*shape, 3))) if set(kinds) == {"line", "plane"} else d
    q = truth[..., None].apply(p)
    e = truth[..., None].apply(rga.Point.from_direction(e)).xyz * randn(*shape, 1).sign()
    q[..., :wrong, :] += 2 * randn(*truth.shape, wrong, 3)
    e[..., :wrong, :] = randn(*truth.shape, wrong, 3)
    return element(kinds[0], p, d), element(kinds[1], q, e, noise)


def hinge(kind, batch, frames, markers, sweep=1.5, noise=0.0, wrong=0.0):
    """Tracks, their axes ``(B,)`` and angles ``(B, T)``, and the mask of the outliers."""
    axis = Line.from_point_direction(randn(batch, 3), randn(batch, 3))
    angle = torch.linspace(0, sweep, frames, dtype=F64).expand(batch, -1)
    turn = Motor.rotation(axis[:, None, None], angle[..., None])
    order = torch.rand(batch, frames * markers).argsort(-1)
    bad = (order < int(wrong * frames * markers)).view(batch, frames, markers)
    sizes = noise + bad[..., None] * 2.0
    if kind == "pose":
        shake = Motor.exp(sizes * randn(batch, frames, 1, 6))
        return (turn @ motors(batch, 1, 1) @ shake)[..., 0], axis, angle, bad[..., 0]
    p = turn.apply(randn(batch, 1, markers, 3))
    d = turn.apply(rga.Point.from_direction(unit(randn(batch, 1, markers, 3)))).xyz
    return element(kind, p, d, sizes), axis, angle, bad


def project(camera, xyz):
    image = camera.apply(xyz) @ INTRINSICS.mT
    return image[..., :2] / image[..., 2:]


def scene(batch, points, lines, noise=0.0, planar=False, wrong=0.0):
    """Keyword arguments for fit_camera, and the true motors ``(B,)``."""
    tilt = Motor.exp(randn(batch, 6).clamp(-1.5, 1.5) * torch.tensor([0.5, 0.5, 2, 0.2, 0.2, 0.2]))
    view, world = Motor.translation([0, 0, 6], dtype=F64) @ tilt, motors(batch)
    size = torch.tensor([1.0, 1.0, 0.0 if planar else 1.0])
    xyz = (3 * torch.rand(batch, points, 3, dtype=F64) - 1.5) * size
    ends = (3 * torch.rand(batch, lines, 2, 3, dtype=F64) - 1.5) * size
    seen = ends + 0.2 * torch.rand(batch, lines, 2, 1) * (ends.flip(2) - ends)
    pixels, image_ends = project(view[:, None], xyz), project(view[:, None, None], seen)
    for x in (pixels, image_ends):
        x += noise * torch.randn_like(x)
        spoilt = x[:, : int(wrong * x.shape[1])]
        spoilt.copy_(500 * torch.rand_like(spoilt))
    data = {"points": (world[:, None].apply(xyz), pixels)} if points else {}
    data |= {"lines": (world[:, None, None].apply(ends), image_ends)} if lines else {}
    return data, view @ world.inverse()


def drifting(shape, correlation, dim):
    """Normal noise in which each step along ``dim`` keeps this much of the last."""
    noise = randn(*shape).movedim(dim, 0)
    for t in range(1, len(noise)):
        noise[t] = correlation * noise[t - 1] + (1 - correlation**2) ** 0.5 * noise[t]
    return noise.movedim(0, dim)
