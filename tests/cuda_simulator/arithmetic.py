"""PTX's arithmetic on NumPy arrays with one entry for each thread, by NVIDIA's PTX ISA manual."""

import ctypes
import operator

import numpy as np

from .ptx import TYPES

# An instruction with any other modifier is refused. That includes the approximate ones.
MODIFIERS = {*TYPES, "rn", "rni", "ftz", "lo", "hi", "wide", "l", "r", "wrap", "cc"}

_fma = ctypes.CDLL("libm.so.6").fma
_fma.argtypes, _fma.restype = [ctypes.c_double] * 3, ctypes.c_double


def fma(a, b, c):
    if a.dtype == np.float32:  # the product of two floats is exact in a double
        return (a.astype("f8") * b + c).astype("f4")
    return np.frompyfunc(_fma, 3, 1)(a, b, c).astype("f8")


def divide(a, b):
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


SAME_TYPE = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "mad": lambda a, b, c: a * b + c,
    "div": divide,
    "rem": np.fmod,
    "rcp": np.reciprocal,
    "neg": operator.neg,
    "abs": np.abs,
    "max": np.fmax,
    "min": np.fmin,
    "sqrt": np.sqrt,
    "fma": fma,
    "copysign": lambda sign, size: np.copysign(size, sign),
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
}


def flush(x):
    """The modifier ``ftz`` replaces subnormal floats by zeros."""
    return np.where(np.abs(x) < 2.0**-126, x * 0, x) if x.dtype == np.float32 else x


def compare(name, a, b):
    unordered = (a != a) | (b != b)
    if name in ("nan", "num"):
        return unordered == (name == "nan")
    holds = getattr(operator, name[:2])(a, b)
    return holds | unordered if name.endswith("u") else holds & ~unordered


def convert(x, dtype):
    if x.dtype.kind == "f" and dtype.kind != "f":
        limits = np.iinfo(dtype)
        x = np.clip(np.nan_to_num(x.astype(np.longdouble)), limits.min, limits.max)
    return x.astype(dtype)


def doubled(dtype):
    return np.dtype(f"{dtype.kind}{2 * dtype.itemsize}")


def high_product(a, b):
    return (a.astype(object) * b.astype(object) >> 8 * a.itemsize).astype(a.dtype)


def shift(opcode, x, count):
    """NumPy, like PTX, gives zero or the sign for a count beyond the width."""
    count = np.minimum(count, 8 * x.itemsize).astype(x.dtype)
    return x << count if opcode == "shl" else x >> count


def funnel_shift(direction, low, high, count):
    both, count = high.astype("u8") << 32 | low, count % 32
    return (both << count >> 32 if direction == "l" else both >> count).astype("u4")


def bit_field(x, start, length):
    width = 8 * x.itemsize
    return shift("shr", shift("shl", x, width - start - length), width - length)


def leading_zeros(x):
    return np.array([8 * x.itemsize - number.bit_length() for number in x.tolist()], "u4")
