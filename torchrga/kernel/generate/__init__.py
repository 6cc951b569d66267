"""Makes kernels from the formulas. Read it in order: trace, program, derive, cpp, triton_source.

All but ``trace`` use the standard library alone, so that building needs no torch.
"""
