"""TORCHRGA_KERNEL=triton with Triton's interpreter runs the GPU's kernels on CPU tensors."""

from probes import run_python

PROGRAM = """
import warnings, torch, torchrga as rga
from torchrga.kernel import triton_launch

warnings.filterwarnings("error", ".*Triton")
torch.manual_seed(0)
layer, twist = rga.nn.Rotation(angle=0.5), torch.randn(300, 6, requires_grad=True)
weights, index = torch.rand(300, 2), torch.randint(3, (300, 2))

def step():
    joints = rga.Motor.accumulate(rga.Motor.exp(twist[:3]), [2, -1, 1])
    points = layer(rga.Motor.exp(twist).log()[:, :3])
    loss = rga.skin(joints, weights, points, index=index, method="dual").sin().sum()
    return loss, *torch.autograd.grad(loss, [twist, *layer.parameters()])

torch.testing.assert_close(step(), rga.kernel.disabled()(step)(), rtol=1e-3, atol=1e-3)
assert len(triton_launch._checked) == 12
"""


def test_a_step_in_the_interpreter():
    run_python(PROGRAM, TORCHRGA_KERNEL="triton", TRITON_INTERPRET="1")
