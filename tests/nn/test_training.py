"""The layers under what people do to modules: hooks, casts, checkpoints, trainers."""

import contextlib
import copy

import pytest
import torch
from common import F64, close, lines, motors, planes, randn
from torch.nn.utils import parametrizations, parametrize
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import torchrga as rga
from torchrga import Line, Motor, Point, losses, nn, plot

every_head = pytest.mark.parametrize("make", [nn.MotorHead, nn.RotationHead])
every_half = pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])


def flat(result):
    return torch.cat([x.flatten() for x in tree_leaves(result)])


class LowRank(torch.nn.Module):
    def __init__(self, base):
        super().__init__()
        self.base = base
        self.down = torch.nn.Parameter(torch.randn(base.in_features, 1))
        self.up = torch.nn.Parameter(torch.randn(1, base.out_features))

    def forward(self, x):
        return self.base(x) + x @ self.down @ self.up


@every_head
@pytest.mark.filterwarnings("ignore:.*(deprecated|quantiz)")
@pytest.mark.parametrize("change", ["hook", "spectral_norm", "low rank", "quantize"])
def test_a_heads_linear_layer_acts_as_any_other(make, change):
    head, x = make(16).eval(), torch.randn(5, 16)
    before = flat(head(x))
    if change == "hook":
        head.linear.register_forward_hook(lambda module, args, y: y + 1)
    elif change == "spectral_norm":
        torch.nn.utils.spectral_norm(head.linear)
    elif change == "low rank":
        head.linear = LowRank(head.linear)
    else:
        quantization = pytest.importorskip("torch.ao.quantization")
        head = quantization.quantize_dynamic(head, {torch.nn.Linear})
    decoder = make(1)
    decoder.linear = torch.nn.Identity()
    close(flat(head(x)), flat(decoder(head.linear(x))))
    assert not torch.equal(flat(head(x)), before)


@every_head
@every_half
def test_a_wrapped_head_in_half_precision_computes_in_float32(make, half):
    head, x = make(16), torch.randn(5, 16)
    head.linear = LowRank(head.linear)
    close(flat(head.to(half)(x)), flat(copy.deepcopy(head).float()(x)))


@every_head
def test_under_autocast_a_head_is_one_float32_product(make):
    head, x = make(1024), torch.randn(7, 1024)
    with torch.autocast("cpu", torch.bfloat16), FlopCounterMode(display=False) as counter:
        lowered = flat(head(x))
    close(lowered, flat(head(x)), 2e-6)
    assert counter.get_total_flops() == 2 * 7 * head.linear.weight.numel()


@every_half
@pytest.mark.parametrize("far", [4007.0, 70000.0])
def test_center_and_scale_keep_float32(route, half, far):
    frame = {"center": [far, 0, 0], "scale": 1.001}
    axis = Line.from_point_direction([far, 0, 0], [0, 0, 1])
    for layer in (nn.Rotation(axis, 1.0, **frame).to(half), nn.Joint(axis, 1, dtype=half, **frame)):
        layer.reset_parameters()
        assert {x.dtype for x in layer.parameters()} == {half}
        assert torch.equal(layer.scale, torch.tensor(1.001))
        close(layer(torch.tensor([far + 1, 0, 0])), [far + 0.5403, 0.8415, 0], 2e-2)
        close(layer(layer.center)[0], far, 1e-6)
        assert layer.double().center.dtype == F64


@pytest.mark.skipif(not rga.kernel.available(), reason="the kernel was not compiled")
def test_the_kernel_runs_under_a_default_device():
    with torch.device("cpu"):
        assert "Fused" in type(nn.Rotation()(torch.ones(3)).grad_fn).__name__


ROUTES = [contextlib.nullcontext, rga.kernel.disabled, lambda: FlopCounterMode(display=False)]


@pytest.mark.parametrize("first", ROUTES)
@pytest.mark.parametrize("second", ROUTES)
def test_checkpointing_across_routes(first, second):
    layers = nn.Joint(travel=1), nn.Rotation(angle=1), nn.RigidMotion(), nn.MotorHead(3)
    model, x = torch.nn.Sequential(*layers).double(), randn(40, 3)

    def loss(x):
        return model(x).apply(x).sin().sum()

    with first():
        y = checkpoint(loss, x, use_reentrant=False)
    with second():
        y.backward()
    found = [parameter.grad for parameter in model.parameters()]
    close(flat(found), flat(torch.autograd.grad(loss(x), list(model.parameters()))))


@pytest.mark.parametrize("count", [4, 400])
@pytest.mark.parametrize("twice", [False, True])
def test_what_no_gradient_needs_may_change_in_place(route, count, twice):
    fixed, frozen = motors(), nn.Rotation(lines(), 1.0).requires_grad_(False)
    steps = [
        (3, fixed.apply),
        (3, frozen),
        (6, lambda y: fixed.apply(Line(y)).tensor),
    ]
    for width, step in steps:
        x, found = randn(count, width).requires_grad_(), []
        for add in (torch.Tensor.add_, torch.add):
            y = x * 1
            (gradient,) = torch.autograd.grad(add(y, step(y)).square().sum(), x, create_graph=twice)
            found.append(torch.autograd.grad(gradient.sin().sum(), x)[0] if twice else gradient)
        close(*found)


class Doubled(torch.nn.Module):
    def forward(self, x):
        return 2 * x

    def right_inverse(self, x):
        return x / 2


@pytest.mark.parametrize("make", [Doubled, torch.nn.Tanh])
def test_reset_under_a_parametrization(make):
    layer = parametrize.register_parametrization(nn.Rotation(angle=0.5), "angle", make())
    before = layer.angle.item()
    layer.parametrizations.angle.original.data += 1
    layer.reset_parameters()
    assert layer.angle == before


def test_reset_draws_a_parametrized_head_anew():
    head = nn.MotorHead(50)
    parametrizations.weight_norm(head.linear).parametrizations.weight.original0.data *= 100
    head.reset_parameters()
    assert head.linear.weight.abs().max() <= 50**-0.5


def test_a_chain_from_meta_tensors_has_nothing_to_reset_to():
    chain = nn.Chain(lines(3).to("meta")).to_empty(device="cpu")
    with pytest.raises(RuntimeError, match=r"meta tensors.*state_dict"):
        chain.reset_parameters()


class NoWideningInPassing(TorchFunctionMode):
    """Refuses what Apple's MPS refuses: to change the device and reach float64 in one step."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if function is torch.Tensor.to and args[0].dtype != F64 == result.dtype:
            given = [*args[1:], *(kwargs or {}).values()]
            assert not any(isinstance(x, (str, torch.device)) for x in given)
        return result


def test_constructors_and_pictures_move_first_and_then_widen():
    axis, center = lines(2, dtype=torch.float32), torch.zeros(3)
    with NoWideningInPassing():
        nn.Rotation(axis, center[0], center=center), nn.Chain(axis), nn.Joint(axis)
        nn.RigidMotion.for_data(center, motors(dtype=torch.float32)), plot.draw(axis)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("precision", ["32-true", "64-true"])
@pytest.mark.parametrize("make", [motors, lines, planes, lambda n: Point.from_xyz(randn(n, 3))])
def test_lightning_trains_on_batches_of_values(make, precision, tmp_path):
    lightning = pytest.importorskip("lightning")
    values, truth = make(12).to(torch.float32), Motor.translation([1.0, 0, 0])

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = nn.RigidMotion()

        def training_step(self, batch):
            assert type(batch) is type(values) and batch.dtype == self.layer.center.dtype
            move = Motor.__matmul__ if make is motors else Motor.apply
            error = move(self.layer.motor(), batch).tensor - move(truth, batch).tensor
            self.log("loss", error.square().mean(), on_epoch=True)
            return error.square().mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.05)

    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_checkpointing"], False)
    options = {"accelerator": "cpu", "default_root_dir": tmp_path, "precision": precision}
    model = Model()
    lightning.Trainer(max_epochs=6, **options, **quiet).fit(
        model, torch.utils.data.DataLoader(list(values), batch_size=4)
    )
    assert losses.pose_error(model.layer.motor(), truth)[1] < 0.5
