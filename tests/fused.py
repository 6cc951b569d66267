"""Every fused operation, with random inputs in random layouts. Both kernels' tests use these."""

import torch
from common import F64, close, randn

from torchrga import Motor
from torchrga.kernel import composites, operations
from torchrga.kernel.operation import Operation


def _collect(item):
    if isinstance(item, Operation):
        return [item]
    if isinstance(item, (dict, tuple)):
        parts = item.values() if isinstance(item, dict) else item
        return [operation for part in parts for operation in _collect(part)]
    return []


_PUBLIC = {name: x for name, x in vars(operations).items() if name.isupper() and name[0] != "_"}
FUSED = {
    found.name: found
    for found in _collect((_PUBLIC, composites.REDUCED))
    if found.traversal != "statistic"
}
TANGENTS = {found.tangent.name: found.tangent for found in FUSED.values() if found.tangent}


def scramble(rng, x):
    """The tensor contiguous, sliced or transposed, or its first row expanded."""
    layout = rng.choice(["plain", "plain", "sliced", "transposed", "expanded"])
    if layout == "sliced":
        big = x.new_zeros([2 * n + 1 for n in x.shape])
        return big[tuple(slice(1, None, 2) for _ in x.shape)].copy_(x)
    if layout == "transposed":
        back = tuple(reversed(range(x.dim())))
        return x.permute(back).contiguous().permute(back)
    if layout == "expanded" and x.dim() > 2:
        return x[:1].expand(x.shape)
    return x


def scrambled(rng, shape, dtype):
    return scramble(rng, randn(*shape, dtype=dtype))


def sample(name, batch, size):
    """Random numbers, but for inputs on which the operation would be ill-conditioned."""
    if name == "m":
        return Motor.random(batch, dtype=F64).as_matrix()[..., : size[0], : size[1]].clone()
    if name == "row" and size == (12,):
        return torch.nn.functional.pad(sample("scatter", batch, (10,)), (0, 2))
    if name == "scatter":
        q = randn(*batch, 4)
        rows, columns = torch.triu_indices(4, 4)
        return (q[..., None] * q[..., None, :] + 0.01 * torch.eye(4))[..., rows, columns]
    if name == "definite":
        root = randn(*batch, *size)
        return root @ root.mT / size[0] + torch.eye(size[0])
    if name == "view":  # the points are well in front of it
        return 0.1 * randn(*batch, 12) + 5 * torch.eye(12)[-1]
    if name == "triangle":  # with the next two inputs, P3P puts it in front of the camera
        return torch.eye(3) + 0.03 * randn(*batch, 3, 3)
    if name == "bearings":
        return torch.nn.functional.normalize(0.5 + sample("triangle", batch, size), dim=-1)
    if name == "root":
        return 0.2 + 0.2 * torch.rand(batch, dtype=F64)
    if name in ("scale", "square"):
        return 0.5 + torch.rand((*batch, *size), dtype=F64)
    if name == "eps":
        return 1e-7 * (0.5 + torch.rand(*batch, 2, dtype=F64))
    if name in ("motor", "other"):
        return Motor.random(batch, dtype=F64).tensor + 0.05 * randn(*batch, 8)
    return randn(*batch, *size)


def random_inputs(rng, operation, dtype, lengths=(1, 5, 16, 17, 33, 150, 1100)):
    batch = [rng.choice([1, 2, 3, 4, 8]) for _ in range(rng.randrange(3))]
    batch += [rng.choice(lengths)] * (rng.random() < 0.9)
    shared = rng.random() < 0.5
    tensors, last = [], list(operation.inputs)[-1].removeprefix("tangent of ")
    for index, (name, size) in enumerate(operation.inputs.items()):
        own = [n if rng.random() < 0.7 else 1 for n in batch][rng.choice([0, 0, 0, 1, 9]) :]
        if own and shared and not name.endswith(last):
            own[-1] = 1
        tensor = scramble(rng, sample(name, tuple(own), size).to(dtype))
        differentiable = operation.differentiable[index] and rng.random() < 0.8
        tensors.append(tensor.requires_grad_(differentiable))
    return tuple(tensors)


def near(actual, expected, tolerance=None):
    tolerance = tolerance or (1e-12 if actual.dtype == F64 else 3e-5)
    size = 1 + expected.abs().max()
    close(actual / size, expected / size, tolerance)


def outputs(result):
    return result if isinstance(result, tuple) else (result,)


def compare(rng, operation, inputs, forward, backward):
    """Assert that a kernel's two functions give what autograd does on the formula in float64."""
    before = [x.detach().clone() for x in inputs]
    exact = tuple(x.detach().double().requires_grad_(x.requires_grad) for x in inputs)
    actual, expected = outputs(forward(inputs)), outputs(operation.definition(*exact))
    # A fault is a rounding error over the tolerance of a matrix's bottom row, which is 4e-3.
    tolerance = 1e-4 if operation in operations.MATRIX_FAULT.values() else None
    for a, b in zip(actual, expected, strict=True):
        near(a, b, tolerance)
    if any(x.requires_grad for x in inputs):
        upstream = tuple(scrambled(rng, y.shape, y.dtype) for y in actual)
        found = backward(inputs, upstream, tuple(x.requires_grad for x in inputs))
        total = sum((y * dy.double()).sum() for y, dy in zip(expected, upstream))
        (total + sum(0 * x.sum() for x in exact)).backward()  # a linear tangent ignores its primal
        for gradient, x in zip(found, exact, strict=True):
            assert (gradient is None) == (x.grad is None)
            if gradient is not None:
                near(gradient, x.grad)
    assert all(torch.equal(a, b) for a, b in zip(inputs, before))


def model_inputs(rng, operation, dtype, counts=(1, 5, 16, 127, 129, 1100)):
    """Random inputs of an operation that reduces over a model's points."""
    batch = rng.choice([(), (3,), (2, 5), (150,)])
    tensors = []
    for (name, size), on in zip(operation.inputs.items(), operation.differentiable):
        own = [n if rng.random() < 0.7 else 1 for n in batch][rng.choice([0, 0, 1]) :]
        x = randn(*own, *(rng.choice(counts) if n < 0 else n for n in size))
        if name in ("a", "b"):  # the model is then well in front of a camera
            x = 2 * (Motor.translation([0, 0, 20], dtype=F64) @ Motor(x)).tensor
        if name == "symmetry":
            x = Motor.from_rotvec(x[..., :3], x[..., 3:6]).tensor
        if name == "intrinsics":
            x = 0.05 * x + torch.eye(3)
        tensors.append(scramble(rng, x.to(dtype)).requires_grad_(on and rng.random() < 0.8))
    return tuple(tensors)
