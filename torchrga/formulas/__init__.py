"""The formulas that define every operation, on plain tensors, in torch alone and without checks.

Inputs share a dtype and a device, and their batch shapes broadcast. No formula reads a tensor's
values on the host.
"""
