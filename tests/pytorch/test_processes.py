"""Workers, threads and ranks."""

import concurrent.futures
import subprocess
import sys

import pytest
import torch
from common import close, motors, threads
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor

import torchrga as rga
from torchrga import Line, losses, nn

pytestmark = pytest.mark.slow


class Clouds(torch.utils.data.Dataset):
    def __init__(self):
        self.motors, self.points = motors(4, dtype=torch.float32), torch.randn(100_000, 3)

    def __len__(self):
        return 4

    def __getitem__(self, index):
        return {"pose": self.motors[index], "cloud": self.motors[index].apply(self.points)}


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot fork")
def test_forked_workers_after_the_parent_has_used_the_kernels_threads():
    clouds = Clouds()
    with threads(2):
        expected = clouds.motors[:, None].apply(clouds.points)
        options = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 60}
        batches = list(torch.utils.data.DataLoader(clouds, 2, **options))
    close(rga.cat([batch["pose"] for batch in batches]), clouds.motors)
    close(torch.cat([batch["cloud"] for batch in batches]), expected)


def test_several_python_threads_at_once():
    layer, clouds = nn.Rotation(angle=1.0), torch.randn(16, 50_000, 3)

    def step(x):
        y = layer(x)
        return torch.cat([y[-1], *torch.autograd.grad(y, layer.line, x)])

    with threads(2), concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(step, clouds), map(step, clouds)))


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.turn, self.move = nn.Rotation(angle=[0.5]), nn.RigidMotion()
        self.pose, self.hinge = nn.MotorHead(3), nn.RotationHead(3)
        self.joint = nn.Joint(travel=[0.5])
        self.chain = nn.Chain(Line(torch.randn(3, 6)))

    def forward(self, x):
        x = self.move(self.joint(self.turn(x)))
        return self.pose(x) @ rga.Motor.rotation(*self.hinge(x)) @ self.chain(x)[:, -1]


def gradients(model, x):
    # Two forward passes, between which the ranks exchange their buffers.
    sum(losses.pose_loss(model(y), rga.Motor.translation(y)) for y in (x, -x)).backward()
    found = [parameter.grad for parameter in model.parameters()]
    return torch.cat([(x.full_tensor() if isinstance(x, DTensor) else x).flatten() for x in found])


def check_replicas(rank, is_loaded):
    """Each rank has its own seed and its own data, and the first alone may have loaded a state."""
    torch.manual_seed(rank)
    x = 1000 * (rank + 1) + 100 * torch.randn(20, 3)
    axis = Line(torch.randn(6))
    layers = torch.nn.Sequential(nn.Rotation(), nn.Joint(axis, 0.5), nn.RigidMotion())
    if is_loaded and rank == 0:
        layers.load_state_dict(layers.state_dict())
    model = torch.nn.parallel.DistributedDataParallel(layers)
    optimiser = torch.optim.Adam(model.parameters())
    for _ in range(3):
        optimiser.zero_grad()
        (model(x) - x).square().mean().backward()
        optimiser.step()
        states = [None, None]
        torch.distributed.all_gather_object(states, layers.state_dict())
        torch.testing.assert_close(*states, rtol=0, atol=0)
    assert [bool(layer.scale > 100) for layer in layers] == [not is_loaded] * 3


def rank_main(rank, folder, x, expected):
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    model = torch.nn.parallel.DistributedDataParallel(Model(), find_unused_parameters=True)
    close(gradients(model, x.chunk(2)[rank]), expected)
    sharded = fully_shard(Model(), mesh=init_device_mesh("cpu", (2,)))
    close(gradients(sharded, x.chunk(2)[rank]), expected)
    for is_loaded in (False, True):
        check_replicas(rank, is_loaded)
    torch.distributed.destroy_process_group()


def test_distributed_gradients_equal_those_of_one_process(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    x = torch.randn(8, 3)
    torch.multiprocessing.spawn(rank_main, (tmp_path, x, gradients(Model(), x)), nprocs=2)


def test_importing_brings_in_neither_matplotlib_nor_the_compiler():
    program = (
        "import sys, torchrga; torchrga.plot.draw; "
        "assert not {'matplotlib', 'torch._dynamo'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.skipif(sys.platform != "linux" or not rga.kernel.available(), reason="reads /proc")
def test_the_kernel_runs_on_torchs_own_threads():
    program = """
import os, torch, torchrga
from torchrga.kernel import backends
assert backends.cpp.share_threads(os.fsencode(torch._C.__file__))
torch.set_num_threads(3)
x = torch.ones(10**6, 3) * 2
before = os.listdir("/proc/self/task")
torchrga.nn.Rotation()(x)
assert os.listdir("/proc/self/task") == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_without_the_kernel_the_first_large_call_warns_once():
    program = """
import sys, warnings
sys.modules["torchrga.kernel._fused"] = None
import torch, torchrga
with warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("always")
    for count, expected in [(10, 0), (10**5, 1), (10**5, 1)]:
        torchrga.nn.Rotation()(torch.ones(count, 3))
        assert len(seen) == expected
assert "compiler" in str(seen[0].message)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
