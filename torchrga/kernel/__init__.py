"""Fused kernels, generated from the formulas: C++ on the CPU, and Triton on CUDA."""

from .dispatch import available, disabled

__all__ = ["available", "disabled"]
