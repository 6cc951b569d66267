"""Situations in which the GPU must give the CPU's results. Each check raises if it does not."""

import copy

import torch
from torch.utils.checkpoint import checkpoint

import torchrga as rga
from torchrga import Motor, nn

TOLERANCE = 2e-4  # in float32, relative to 1 plus the largest entry


def difference(actual, expected):
    pairs = zip(actual, expected, strict=True)
    errors = torch.stack([(a.cpu() - b).abs().max() / (1 + b.abs().max()) for a, b in pairs])
    if not errors.max() < TOLERANCE:
        raise ArithmeticError(f"it differs from the CPU by {errors.max():.1e}")
    return f"within {errors.max():.0e}"


def with_gradients(function, tensors, device):
    leaves = [x.detach().to(device).requires_grad_() for x in tensors]
    result = function(*leaves)
    return result, *torch.autograd.grad(result.sin().sum(), leaves)


def beside_the_cpu(function, *tensors):
    return difference(*(with_gradients(function, tensors, device) for device in ("cuda", "cpu")))


def skin_with_tf32():
    def both_methods(motors, weights, points):
        arguments = Motor(motors), weights, points
        return rga.skin(*arguments) + rga.skin(*arguments, method="dual")

    weights = (5 * torch.randn(500, 24)).softmax(-1)
    joints = Motor.exp(0.5 * torch.randn(4, 24, 6)).tensor
    backend = torch.backends.cuda.matmul
    before, backend.fp32_precision = backend.fp32_precision, "tf32"
    try:
        return beside_the_cpu(both_methods, joints, weights, torch.randn(500, 3))
    finally:
        backend.fp32_precision = before


def a_checkpoint():
    def moved(twist, x):
        return checkpoint(lambda: Motor.exp(twist).apply(x), use_reentrant=False)

    return beside_the_cpu(moved, torch.randn(6), torch.randn(1000, 3))


def a_cuda_graph():
    def training_step(layer, x):
        loss = layer(x).sin().mean()
        loss = loss + rga.losses.axis_loss(layer.axis, layer.axis, center=[1, 2, 3])
        return loss.detach(), *torch.autograd.grad(loss, list(layer.parameters()))

    layer, x = nn.Joint(travel=0.5), torch.randn(1000, 3)
    on_gpu = copy.deepcopy(layer).cuda(), x.cuda()
    training_step(*on_gpu)  # the first call compiles the kernels, and uploads the constants
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        found = training_step(*on_gpu)
    graph.replay()
    return difference(found, training_step(layer, x))


def many_fits():
    source = torch.randn(40_000, 6, 3)
    target = Motor.random(40_000, 1).apply(source) + 0.01 * torch.randn_like(source)
    fits = [rga.fit_motor((source.to(at), target.to(at))) for at in ("cuda", "cpu")]
    return difference(*([fit.motor.as_matrix(), fit.rms] for fit in fits))


CHECKS = {
    "`skin`, with TF32 allowed": skin_with_tf32,
    "a checkpoint": a_checkpoint,
    "a CUDA graph of a step": a_cuda_graph,
    "40,000 fits in a batch": many_fits,
}
