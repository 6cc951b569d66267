"""The modes of PyTorch, each as a function that takes a function of tensors through it."""

import torch
from common import F64
from operations import Operation
from torch import func
from torch.autograd import forward_ad
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten
from torch.utils.checkpoint import checkpoint


def flattened(name, count, angle=None, dtype=F64, device="cpu"):
    """The operation as a function of tensors, its parameters among them, and such tensors."""
    op = Operation(name, dtype, angle)
    tensors, tree = tree_flatten((dict(op.module.named_parameters()), op.inputs(count)))
    op.module.to(device)

    def function(*tensors):
        return tuple(tree_leaves(func.functional_call(op.module, *tree_unflatten(tensors, tree))))

    return function, tuple(x.detach().to(device) for x in tensors)


def loss_of(function):
    return lambda *tensors: sum(y.sin().sum() for y in function(*tensors))


def leaves(tensors):
    return [x.clone().requires_grad_() for x in tensors]


def directions(tensors):
    return tuple(torch.randn(x.shape, dtype=x.dtype).to(x.device) for x in tensors)


def every(tensors):
    return tuple(range(len(tensors)))


def backward(function, tensors, **options):
    tensors = [x if x.requires_grad else x.clone().requires_grad_() for x in tensors]
    loss = loss_of(function)(*tensors)
    return loss, *torch.autograd.grad(loss, tensors, materialize_grads=True, **options)


def grad(function, tensors):
    return func.grad(loss_of(function), every(tensors))(*tensors)


def vjp(function, tensors):
    outputs, pull_back = func.vjp(function, *tensors)
    return pull_back(directions(outputs))


def vmap(function, tensors):
    stacked = [torch.stack([x, x], -1) for x in tensors]
    return backward(func.vmap(function, -1), stacked)


def jacrev(function, tensors):
    def two_numbers(*tensors):
        return sum(torch.stack([y.sin().sum(), y.cos().sum()]) for y in function(*tensors))

    return func.jacrev(two_numbers, every(tensors))(*tensors)


def batched_gradients(function, tensors):
    tensors = leaves(tensors)
    total = loss_of(function)(*tensors)
    seeds = total.new_tensor([1.0, -2.0])
    found = torch.autograd.grad(total, tensors, seeds, is_grads_batched=True, allow_unused=True)
    return [x for x in found if x is not None]


def checkpointed_vmap(function, tensors):
    mapped = func.vmap(function)
    return backward(
        lambda *x: checkpoint(mapped, *x, use_reentrant=False), [x[None] for x in tensors]
    )


def jvp(function, tensors):
    return func.jvp(function, tensors, directions(tensors))


def dual_tensors(function, tensors):
    with forward_ad.dual_level():
        outputs = function(*map(forward_ad.make_dual, tensors, directions(tensors)))
        return [tuple(forward_ad.unpack_dual(y)) for y in outputs]


def penalty(function, tensors):
    tensors = leaves(tensors)
    _, *gradients = backward(function, tensors, create_graph=True)
    total = sum(x.square().sum() for x in gradients)
    return torch.autograd.grad(total, tensors, materialize_grads=True)


def forward_over_reverse(function, tensors):
    return jvp(func.grad(loss_of(function), every(tensors)), tensors)


def dual_tensors_over_backward(function, tensors):
    return dual_tensors(lambda *duals: backward(function, duals), tuple(leaves(tensors)))


def reverse_over_forward(function, tensors):
    along = directions(tensors)
    return backward(lambda *tensors: tree_leaves(func.jvp(function, tensors, along)), tensors)


def compile_fullgraph(function, tensors):
    torch.compiler.reset()
    return backward(torch.compile(function, fullgraph=True, backend="aot_eager"), tensors)


# For each mode, the kernels that must run for an operation. Forward mode has them only for an
# operation with a tangent.
REVERSE = ["forward", "backward"]
TANGENT = ["forward", "tangent forward"]
SECOND = [*REVERSE, "tangent forward", "tangent backward"]
MODES = {
    grad: REVERSE,
    vjp: REVERSE,
    vmap: REVERSE,
    jacrev: REVERSE,
    batched_gradients: REVERSE,
    checkpointed_vmap: REVERSE,
    jvp: TANGENT,
    dual_tensors: TANGENT,
    penalty: SECOND,
    forward_over_reverse: SECOND,
    dual_tensors_over_backward: SECOND,
    reverse_over_forward: SECOND,
    compile_fullgraph: ["compiled forward", "compiled backward"],
}
FORWARD_MODES = [
    *(jvp, dual_tensors, forward_over_reverse, dual_tensors_over_backward, reverse_over_forward)
]
EAGER_MODES = [mode for mode in MODES if mode is not compile_fullgraph]
