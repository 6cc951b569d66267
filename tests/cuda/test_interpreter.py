"""TORCHRGA_KERNEL=triton with Triton's interpreter runs the GPU's kernels on CPU tensors."""

import os
import subprocess
import sys

PROGRAM = """
import warnings, torch, torchrga as rga
from torchrga.kernel import triton_launch

warnings.filterwarnings("error", ".*Triton")
torch.manual_seed(0)
layer, twist = rga.nn.Rotation(angle=0.5), torch.randn(300, 6, requires_grad=True)

def step():
    loss = layer(rga.Motor.exp(twist).log()[:, :3]).sin().sum()
    return loss, *torch.autograd.grad(loss, [twist, *layer.parameters()])

torch.testing.assert_close(step(), rga.kernel.disabled()(step)(), rtol=1e-3, atol=1e-3)
assert len(triton_launch._checked) == 6
"""


def test_a_step_in_the_interpreter():
    settings = {"TORCHRGA_KERNEL": "triton", "TRITON_INTERPRET": "1"}
    subprocess.run([sys.executable, "-c", PROGRAM], check=True, env=os.environ | settings)
