"""Composes each motor of a tree with all its ancestors."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from .._torch_internals import is_recorded

Product = Callable[[Tensor, Tensor], Tensor]
Links = tuple[tuple[int, int], ...]  # (joint, parent), each parent before its children


def accumulate(compose: Product, parents: tuple[int, ...], motors: Tensor) -> Tensor:
    """Motors ``(..., J, 8)`` from local to world, in log₂(depth) products. −1 is the base.

    This is Sklansky's parallel prefix. Before round k, a motor spans its ancestors up to a depth
    that is a multiple of 2ᵏ. In that round, those with bit k in their depth take on the span above.
    """
    eager = not (torch.compiler.is_compiling() or is_recorded())
    rounds = (_cached_rounds if eager else _rounds)(parents, motors.device)
    for joints, ancestors in rounds:
        products = compose(motors.index_select(-2, ancestors), motors.index_select(-2, joints))
        motors = motors.index_copy(-2, joints, products)
    return motors if rounds else motors.clone()


def _rounds(parents: tuple[int, ...], device: torch.device) -> list[tuple[Tensor, Tensor]]:
    """For each round, the joints that it changes, and the ancestor that each is composed with."""
    paths = []  # from the root to each joint
    for joint in range(len(parents)):
        path = [joint]
        while parents[path[0]] >= 0:
            path.insert(0, parents[path[0]])
        paths.append(path)
    rounds = []
    span = 1
    while span < max([len(path) for path in paths]):
        chosen = [path for path in paths if (len(path) - 1) & span]
        joints = [path[-1] for path in chosen]
        ancestors = [path[(len(path) - 1) // span * span - 1] for path in chosen]
        rounds.append((torch.tensor(joints, device=device), torch.tensor(ancestors, device=device)))
        span *= 2
    return rounds


# Copying the indices to a GPU would make every step wait for it.
_cached_rounds = functools.lru_cache(maxsize=64)(torch.inference_mode(False)(_rounds))
