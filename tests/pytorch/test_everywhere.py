"""Every operation through every part of PyTorch, against its eager result or its formulas."""

import copy
import io
import pickle

import modes
import pytest
import torch
from common import F64, HARD_ANGLES, close, raw
from modes import EAGER_MODES, FORWARD_MODES, MODES
from operations import FUNCTIONS, LAYERS, Operation
from spy import kernel_calls
from torch import func
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten
from torch.utils.checkpoint import checkpoint

import torchrga as rga
from torchrga.kernel import composites, operations
from torchrga.kernel.operation import BY_NAME

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")
needs_kernel = pytest.mark.skipif(not rga.kernel.available(), reason="the kernel was not compiled")
CHECKS = {}


def check(dtype):
    return lambda function: CHECKS.update({function.__name__: (function, dtype)})


def same(actual, expected, tolerance=None):
    (actual, tree), (expected, expected_tree) = tree_flatten(actual), tree_flatten(expected)
    assert tree == expected_tree
    for a, b in zip(actual, expected):
        assert a.dtype == b.dtype
        close(a, b, tolerance or (1e-9 if a.dtype == F64 else 2e-4))


def total(outputs):
    return sum(x.sin().sum() for x in tree_leaves(outputs))


def with_gradients(call, module, inputs):
    """The outputs, and the gradients of their total by plain autograd."""
    inputs = tree_map(lambda x: x.detach().requires_grad_(), inputs)
    outputs = call(*inputs)
    leaves = [*tree_leaves(inputs), *module.parameters()]
    return outputs, torch.autograd.grad(total(outputs), leaves, materialize_grads=True)


def same_with_gradients(call, op, *batches):
    for inputs in batches:
        same(with_gradients(call, op.module, inputs), with_gradients(op.module, op.module, inputs))


class OnTensors(torch.nn.Module):
    """For the routes that know no pytrees: values are made and unwrapped inside."""

    def __init__(self, op):
        super().__init__()
        self.module, self.tree = op.module, tree_flatten(op.inputs())[1]

    def forward(self, *tensors):
        return tuple(tree_leaves(self.module(*tree_unflatten(tensors, self.tree))))


class OnTuple(torch.nn.Sequential):
    """torch 2.9 cannot export a dynamic shape through ``*inputs``."""

    def forward(self, inputs):
        return self[0](*inputs)


def along_a_line(op):
    """The operation as a function of two numbers that move all its inputs and parameters."""
    start = dict(op.module.named_parameters()), op.inputs(2)
    a, b = (tree_map(torch.randn_like, start) for _ in range(2))

    def function(t):
        moved = tree_map(lambda x, a, b: x.detach() + t[0] * a + t[1] * b, start, a, b)
        return torch.stack([total(x) for x in tree_leaves(func.functional_call(op.module, *moved))])

    return function, torch.zeros(2, dtype=F64)


@check(F64)
def finite_differences(op):
    if "c" in op.letters:
        rga.testing.check_gradients(*along_a_line(op), rtol=1e-3)
    else:
        rga.testing.check_gradients(op.module, *op.inputs(1))


@check(F64)
def vmap(op):
    inputs = op.inputs()
    groups = tree_map(lambda x: x[:, None], inputs)
    same(tree_map(lambda x: x[:, 0], func.vmap(op.module)(*groups)), op.module(*inputs))


@check(F64)
def jacobians_and_hessian(op):
    function, at = along_a_line(op)
    expected = torch.autograd.functional.jacobian(function, at)
    same(func.jacrev(function)(at), expected)
    same(func.jacfwd(function)(at), expected)
    same(torch.autograd.functional.jacobian(function, at, vectorize=True), expected)
    expected = torch.autograd.functional.hessian(lambda t: function(t).sum(), at)
    same(func.hessian(function)(at).sum(0), expected)


@check(F64)
def per_sample_gradients(op):
    def loss(parameters, sample):
        return total(func.functional_call(op.module, parameters, sample))

    samples = tree_map(lambda x: x[:, None], op.inputs(3))
    each = func.vmap(func.grad(loss, (0, 1)), (None, 0))(
        dict(op.module.named_parameters()), samples
    )
    _, expected = with_gradients(op.module, op.module, tree_map(lambda x: x[1], samples))
    same(tuple(x[1] for x in tree_leaves(each[::-1])), expected)


@check(F64)
def checkpointing(op):
    same_with_gradients(lambda *x: checkpoint(op.module, *x, use_reentrant=False), op, op.inputs())


@check(torch.float32)
def compile_fullgraph(op):
    torch.compiler.reset()
    # Inductor takes up to a minute for a layer, so it gets one example of each class.
    backend = "inductor" if op.name in rga.nn.__all__ else "aot_eager"
    compiled = torch.compile(op.module, fullgraph=True, backend=backend)
    same_with_gradients(compiled, op, op.inputs(), op.inputs())


@check(torch.float32)
def export_with_a_dynamic_batch(op):
    inputs, shapes, batch = op.inputs(), torch.export.ShapesCollection(), torch.export.Dim("batch")
    for x in tree_leaves(inputs):
        shapes[x] = {0: batch}
    program = torch.export.export(OnTuple(op.module), (inputs,), dynamic_shapes=shapes)
    for inputs in (op.inputs(3), op.inputs(40)):
        same(program.module()(inputs), op.module(*inputs))


@check(torch.float32)
def traces(op):
    module, first = OnTensors(op), tuple(tree_leaves(op.inputs()))
    graphs = [(make_fx(module)(*first), 5)]
    if hasattr(torch.jit, "trace"):  # torch 2.16 has dropped it
        graphs.append((torch.jit.trace(module, first), 7))
    for traced, count in graphs:
        inputs = tree_leaves(op.inputs(count))
        same(traced(*inputs), module(*inputs))


@check(torch.float32)
def autocast(op):
    inputs = op.inputs()
    for module in (op.module, rga.kernel.disabled()(op.module.forward)):
        with torch.autocast("cpu", torch.bfloat16):
            lowered = module(*inputs)
        same(lowered, module(*inputs), 2e-6)


@check(torch.float32)
def half_precision(op):
    for half in (torch.float16, torch.bfloat16):
        module, inputs = copy.deepcopy(op.module).to(half), [x.to(half) for x in op.inputs()]
        actual, gradients = with_gradients(module, module, inputs)
        assert all(x.dtype == half for x in gradients)
        expected = module.float()(*(x.to(torch.float32) for x in inputs))
        same(actual, tree_map(lambda x, half=half: x.to(half), expected), 4 * torch.finfo(half).eps)


@check(torch.float32)
def inference_mode(op):
    with torch.inference_mode():
        inputs = op.inputs()
        outputs = op.module(*inputs)
    same(outputs, op.module(*tree_map(torch.clone, inputs)))


def runs_on(device, op, backward=True):
    inputs = op.inputs()
    shapes = [x.shape for x in tree_leaves(op.module(*inputs))]
    state = dict(op.module.state_dict())

    def run():
        there = tree_map(lambda x: torch.empty(x.shape, device=device), (state, inputs))
        leaves = [x.requires_grad_(backward) for x in tree_leaves(there)]
        outputs = tree_leaves(func.functional_call(op.module, *there))
        assert [x.shape for x in outputs] == shapes
        if backward:
            outputs += torch.autograd.grad(total(outputs), leaves, materialize_grads=True)
        assert all(x.device.type == device for x in outputs)

    return run


@check(torch.float32)
def meta_device(op):
    runs_on("meta", op)()


class WithoutDriver(torch.overrides.TorchFunctionMode):
    """A few methods ask for the CUDA driver even on fake tensors. Those run as on meta."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, kwargs or {}
        if name not in ("__getitem__", "contiguous", "to") or not args[0].is_cuda:
            return function(*args, **kwargs)
        tensors, device = [x for x in tree_leaves(args) if torch.is_tensor(x)], args[0].device
        assert all(x.device == device for x in tensors) and kwargs.pop("device", device) == device
        for x in tensors:
            x.fake_device = torch.device("meta")
        result = function(*args, **kwargs)
        for x in [*tensors, result]:
            x.fake_device = device
        return result


@check(torch.float32)
def fake_cuda(op):
    run = runs_on("cuda", op, backward=False)  # autograd would start a real CUDA thread
    with FakeTensorMode(), WithoutDriver():
        run()


@check(F64)
def copies_of_the_result(op):
    with torch.no_grad():
        result, file = op.module(*op.inputs()), io.BytesIO()
    torch.save(result, file)
    same(torch.load(io.BytesIO(file.getvalue()), weights_only=True), result)
    same(pickle.loads(pickle.dumps(result)), result)
    same(copy.deepcopy(result), result)


@check(F64)
def an_output_changed_in_place(op):
    def changed(*inputs):
        return tree_map(lambda x: x.mul_(2), op.module(*inputs))

    def doubled(*inputs):
        return tree_map(lambda x: x * 2, op.module(*inputs))

    inputs = op.inputs()
    before = copy.deepcopy((inputs, dict(op.module.state_dict())))
    for route in (changed, rga.kernel.disabled()(changed)):
        same(with_gradients(route, op.module, inputs), with_gradients(doubled, op.module, inputs))
    same((inputs, dict(op.module.state_dict())), before)


FROM_MATRIX, FROM_RIGID_MATRIX = operations.FROM_MATRIX[4, 4], operations.FROM_RIGID_MATRIX[4, 4]


def assert_route(mode, eager, calls):
    # The checks of a matrix's values run in eager mode alone.
    for operation in eager["forward"] - set(operations.MATRIX_FAULT.values()):
        if mode in FORWARD_MODES and operation.traversal == "tree":
            operation = BY_NAME[operation.program]
        elif operation is FROM_MATRIX and any(FROM_RIGID_MATRIX in x for x in calls.values()):
            operation = FROM_RIGID_MATRIX  # it gives NaN where the mode cannot raise
        if operation.gathers and "tangent forward" in MODES[mode]:
            # Its derivatives beyond the first are a plain gather's, and those of its program.
            if operation.differentiable[0]:
                assert composites.GATHER[operation.inputs["table"][1]] in calls["forward"]
                assert (
                    BY_NAME[operation.program].tangent in calls["forward"] or mode is modes.penalty
                )
            continue
        elif mode in FORWARD_MODES and not operation.tangent:
            continue
        for kernel in MODES[mode]:
            if kernel.startswith("tangent"):
                assert not operation.tangent or operation.tangent in calls[kernel.split()[1]]
            elif "forward" in kernel or any(operation.differentiable):
                assert operation in calls[kernel], f"{operation.name} has left the {kernel} kernel"


def check_mode(mode, name, count, angle=None):
    function, tensors = modes.flattened(name, count, angle)
    with kernel_calls() as eager:
        function(*tensors)
    torch.manual_seed(1)
    with kernel_calls() as calls:
        actual = tree_leaves(mode(function, tensors))
    assert_route(mode, eager, calls)
    torch.manual_seed(1)
    reference = modes.backward if mode is modes.compile_fullgraph else mode
    with rga.kernel.disabled(), kernel_calls() as calls:
        expected = tree_leaves(reference(function, tensors))
    assert not calls
    for a, b in zip(actual, expected, strict=True):
        assert (a is None) == (b is None)
        if a is not None:
            size = 1 + b.abs().max()
            close(a / size, b / size, 1e-9)


@needs_kernel
@pytest.mark.parametrize("name", [*FUNCTIONS, *LAYERS])
@pytest.mark.parametrize("mode", EAGER_MODES)
def test_each_mode_runs_the_kernels_and_equals_the_formulas(mode, name):
    check_mode(mode, name, 40)


@needs_kernel
@pytest.mark.slow
@pytest.mark.parametrize("name", [*FUNCTIONS, *LAYERS])
@pytest.mark.parametrize("mode", EAGER_MODES)
def test_each_mode_at_singular_angles(mode, name):
    for angle in HARD_ANGLES:
        check_mode(mode, name, 3, angle)


@needs_kernel
@pytest.mark.slow
@pytest.mark.parametrize("name", [*FUNCTIONS, *LAYERS])
@pytest.mark.exhaustive
def test_a_compiled_graph_runs_the_kernels_also_at_singular_angles(name):
    check_mode(modes.compile_fullgraph, name, 400, HARD_ANGLES)


SLOW = "compile_fullgraph", "finite_differences", "export_with_a_dynamic_batch", "traces"


def case(part, name):
    is_long = part == "compile_fullgraph" and name in ("MotorHead", "RotationHead", "Chain")
    marks = [pytest.mark.slow] * (part in SLOW) + [pytest.mark.exhaustive] * is_long
    return pytest.param(part, name, marks=marks)


@pytest.mark.parametrize(
    ("part", "name"), [case(part, name) for part in CHECKS for name in [*FUNCTIONS, *LAYERS]]
)
def test_everything_works_everywhere(part, name):
    if (part, name) == ("an_output_changed_in_place", "parts"):
        pytest.skip("these are views of the input, as a slice of a tensor is")
    function, dtype = CHECKS[part]
    function(Operation(name, dtype))


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYERS)
def test_layers_run_in_onnxruntime(name, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    op, batch = Operation(name, torch.float32), torch.export.Dim("batch")
    module, inputs = OnTuple(OnTensors(op)).eval(), tuple(map(raw, op.inputs()))
    shapes = (tuple({0: batch} for _ in inputs),)
    path = tmp_path / "layer.onnx"
    torch.onnx.export(module, (inputs,), path, dynamo=True, dynamic_shapes=shapes)
    runtime, inputs = onnxruntime.InferenceSession(path), tree_leaves(op.inputs(9))
    feed = {port.name: x.numpy() for port, x in zip(runtime.get_inputs(), inputs)}
    same(tuple(map(torch.from_numpy, runtime.run(None, feed))), module(inputs))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this exporter needs the tracer")
@pytest.mark.parametrize("name", ["MotorHead", "Chain's Jacobian", "as_matrix", "skin", "nearest"])
def test_the_older_onnx_exporter_works_too(name):
    onnxruntime = pytest.importorskip("onnxruntime")
    op, file = Operation(name, torch.float32), io.BytesIO()
    module = OnTensors(op).eval()
    torch.onnx.export(module, tuple(tree_leaves(op.inputs())), file, dynamo=False)
    runtime, inputs = onnxruntime.InferenceSession(file.getvalue()), tree_leaves(op.inputs())
    feed = {port.name: x.numpy() for port, x in zip(runtime.get_inputs(), inputs, strict=True)}
    same(tuple(map(torch.from_numpy, runtime.run(None, feed))), module(*inputs))


@pytest.mark.parametrize("name", LAYERS)
def test_layers_survive_copying_and_loading(name):
    op = Operation(name, F64)
    with torch.device("meta"):
        hollow = Operation(name, F64).module
    hollow.to_empty(device="cpu").load_state_dict(op.module.state_dict())
    copies = [hollow, copy.deepcopy(op.module), pickle.loads(pickle.dumps(op.module))]
    inputs = op.inputs()
    for module in copies:
        same(module(*inputs), op.module(*inputs))
