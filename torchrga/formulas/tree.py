"""Composes each motor of a tree with all its ancestors."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from .._private import is_recorded
from .vectors import identity

Product = Callable[[Tensor, Tensor], Tensor]
Links = tuple[tuple[int, int], ...]  # (joint, parent), each parent before its children


def accumulate(compose: Product, parents: tuple[int, ...], motors: Tensor) -> Tensor:
    """Motors ``(..., J, 8)`` from local to world, in log₂(depth) products. −1 is the base.

    After each round a motor spans twice as many joints, up to an ancestor that is twice as far.
    """
    eager = not (torch.compiler.is_compiling() or is_recorded())
    rounds = (_cached_rounds if eager else _rounds)(parents, motors.device)
    base = identity(8, motors)[3].expand_as(motors[..., :1, :])
    motors = torch.cat([motors, base], -2)
    for ancestors in rounds:
        motors = compose(motors.index_select(-2, ancestors), motors)
    return motors[..., :-1, :].clone(memory_format=torch.contiguous_format)


def _rounds(parents: tuple[int, ...], device: torch.device) -> list[Tensor]:
    """Each joint's ancestor in each round. The base comes last, and is its own."""
    base = len(parents)
    ancestors = [base if parent < 0 else parent for parent in (*parents, -1)]
    rounds = []
    while min(ancestors) < base:
        rounds.append(torch.tensor(ancestors, device=device))
        ancestors = [ancestors[ancestor] for ancestor in ancestors]
    return rounds


# Copying the indices to a GPU would make every step wait for it.
_cached_rounds = functools.lru_cache(maxsize=64)(torch.inference_mode(False)(_rounds))
