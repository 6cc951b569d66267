"""Fused kernels, generated from the formulas: C++ on the CPU, and Triton on CUDA."""

from .backends import available
from .route import disabled

__all__ = ["available", "disabled"]
