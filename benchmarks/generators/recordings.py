"""Recordings of joints, and the ways in which real ones are spoilt."""

import math

import torch

from torchrga import Line, Motor

from .values import F64, motors, randn

AXIS = Line.from_point_direction([0.3, -0.2, 0.1], [0.6, 0, 0.8], dtype=F64)
CENTER = torch.tensor([0.3, -0.2, 0.1], dtype=F64)


def wander(frames, count=3):
    """Smooth series ``(frames, count)`` of size about 1, which begin at 0."""
    time = torch.linspace(0, 1, frames, dtype=F64)[:, None, None]
    rates, phases = 3 + 12 * torch.rand(count, 4), 7 * torch.rand(count, 4)
    series = (rates * time + phases).sin().sum(-1) / 2
    return series - series[0]


def path(frames, turn=0.5, shift=0.5):
    return Motor.from_rotvec(turn * wander(frames), shift * wander(frames))


def motion(kind, frames, travel=1.0):
    q = travel * torch.linspace(0, math.pi, frames, dtype=F64).sin().flip(0)
    if kind == "ball":
        there = Motor.translation(CENTER)
        return there @ Motor.from_rotvec(0.5 * travel * wander(frames)) @ there.inverse()
    if kind == "free":
        return path(frames)
    turn, slide = {"fixed": (0, 0), "prismatic": (0, 0.4), "revolute": (1, 0), "screw": (4, 0.3)}[
        kind
    ]
    return Motor.screw(AXIS, turn * q, slide * q)


def recording(kind, frames=100, base=4, moving=4, noise=1e-3, travel=1.0, carried=True):
    """The base's markers come first."""
    still = (0.2 * randn(base, 3) - 0.3).expand(frames, base, 3)
    part = motion(kind, frames, travel)[:, None].apply(0.12 * randn(moving, 3) + 0.6)
    tracks = torch.cat([still, part], 1)
    if carried:
        tracks = path(frames, 0.3, 0.2)[:, None].apply(tracks)
    return tracks + noise * torch.randn_like(tracks)


def strays(frames, count):
    return randn(count, 3) + 0.3 * wander(frames, 3 * count).view(frames, count, 3)


def third_part(frames, count):
    return (motors() @ path(frames))[:, None].apply(0.2 * randn(count, 3))


def with_gaps(tracks, share):
    """The first frame stays whole, since answers are in its coordinates."""
    is_gap = torch.rand(tracks.shape[:2]) < share
    is_gap[0] = False
    return tracks.masked_fill(is_gap[..., None], math.nan)
