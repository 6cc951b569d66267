"""Hypothesis strategies for numbers, elements and motors."""

import math

import torch
from common import F64, HARD_ANGLES
from hypothesis import strategies as st

from torchrga import Line, Motor, Plane, Point

numbers = st.floats(-5, 5).map(lambda x: round(x, 6))
angles = st.sampled_from([*HARD_ANGLES, -math.pi, 1e-4]) | st.floats(-10, 10)
vectors = st.tuples(numbers, numbers, numbers).map(lambda x: torch.tensor(x, dtype=F64))
directions = vectors.filter(lambda x: x.norm() > 1e-3)
any_point = st.builds(lambda x, w: Point([*x.tolist(), w], dtype=F64), vectors, numbers)
any_line = st.builds(Line.from_point_direction, vectors, directions)
any_plane = st.builds(Plane.from_point_normal, vectors, directions)
any_element = vectors | any_point | any_line | any_plane
any_motor = st.builds(Motor.screw, any_line, angles, numbers)
