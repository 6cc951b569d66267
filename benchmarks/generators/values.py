"""Random tensors and values, in float64 unless another dtype is given."""

import torch

from torchrga import Line, Motor, Plane

F64 = torch.float64


def randn(*shape, dtype=F64):
    return torch.randn(shape, dtype=dtype)


def lines(*shape, dtype=F64):
    return Line.from_point_direction(randn(*shape, 3), randn(*shape, 3)).to(dtype)


def planes(*shape, dtype=F64):
    return Plane.from_point_normal(randn(*shape, 3), randn(*shape, 3)).to(dtype)


def motors(*shape, dtype=F64):
    return Motor.random(*shape, dtype=dtype)


def raw(x):
    return getattr(x, "tensor", x)
