"""Train a small point-cloud network to estimate the pose of an object before a camera.

On several processes: torchrun --standalone --nproc-per-node 2 pose_network.py
"""

import argparse
import os

import matplotlib.pyplot as plt
import torch
from torch import nn
from tqdm import trange

import torchrga as rga

# The object is a bent wire, in millimetres. It lies about 800 mm before the camera.
CORNERS = torch.tensor([[-75.0, -40, 0], [75, -40, 0], [75, 45, 0], [75, 45, 60], [30, 45, 60]])
AHEAD, SPREAD = torch.tensor([0, 0, 800.0]), torch.tensor([60, 40, 80.0])
INTRINSICS = [[570, 0, 320], [0, 570, 240], [0, 0, 1]]


def wire(t):
    """The object's points at ``t`` from 0 to 4."""
    piece = t.long().clamp_max(3)
    return CORNERS[piece].lerp(CORNERS[piece + 1], (t - piece)[..., None])


MODEL = wire(torch.linspace(0, 4, 201))


def sample(count, device):
    """Clouds of 48 points with 1 mm of noise, and their poses, all in the camera's frame."""
    position = AHEAD + SPREAD * torch.randn(count, 3)
    poses = rga.Motor.from_quaternion(torch.randn(count, 4), position, order="xyzw")
    clouds = poses[:, None].apply(wire((torch.arange(48) + torch.rand(count, 48)) / 12))
    return (clouds + torch.randn_like(clouds)).to(device), poses.to(device)


class Network(nn.Module):
    def __init__(self, poses):
        super().__init__()
        self.each = nn.Sequential(nn.Linear(3, 64), nn.ReLU(), nn.Linear(64, 128))
        self.whole = nn.Sequential(nn.Linear(128, 256), nn.GELU(), nn.Linear(256, 256), nn.GELU())
        self.head = rga.nn.MotorHead.for_data(256 + 3, poses, MODEL)

    def forward(self, clouds):
        """The head sees the cloud's shape, and where its middle lies."""
        middle, scale = clouds.mean(-2), self.head.scale
        shape = self.whole(self.each((clouds - middle[..., None, :]) * (2 / scale)).max(-2).values)
        return self.head(torch.cat([shape, (middle - self.head.offset) / scale], -1))


def train(model, steps, device, quiet):
    optimiser, points = torch.optim.Adam(model.parameters()), MODEL.to(device)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=steps)
    for _ in trange(steps, desc="training", disable=quiet):
        clouds, poses = sample(64, device)
        optimiser.zero_grad()
        rga.losses.point_loss(model(clouds), poses, points).backward()
        optimiser.step()
        schedule.step()


def report(network, device, picture):
    clouds, truth = sample(1000, device)
    with torch.no_grad():
        estimates, truth = network(clouds).cpu(), truth.cpu()
    angle, gap = rga.losses.pose_error(estimates, truth, at=MODEL.mean(0))
    print(f"error: {angle.rad2deg().median():.2f} degrees, {gap.median():.2f} mm (unseen poses)")
    errors = {
        "ADD (mm)": rga.losses.point_loss(estimates, truth, MODEL, reduction="none"),
        "ADD-S (mm)": rga.losses.point_loss(
            estimates, truth, MODEL, nearest=True, reduction="none"
        ),
        "MSSD (mm)": rga.losses.point_error(estimates, truth, MODEL),
        "MSPD (pixels)": rga.losses.point_error(estimates, truth, MODEL, intrinsics=INTRINSICS),
    }
    print("medians:", ", ".join(f"{name} {x.median():.2f}" for name, x in errors.items()))

    figure, axes = plt.subplots(2, 4, figsize=(11, 5.2), layout="constrained")
    for ax in axes[:, 3]:
        ax.remove()
    styles = {"truth": (truth, "silver", 5), "estimate": (estimates, "crimson", 1.5)}
    for index, ax in enumerate(axes[:, :3].flat):
        for label, (poses, color, width) in styles.items():
            pixels = rga.to_pixels(INTRINSICS, poses[index].apply(CORNERS))
            ax.plot(*pixels.T, color=color, linewidth=width, label=label)
        ax.set_title(f"MSPD {errors['MSPD (pixels)'][index]:.1f} pixels")
        ax.set_aspect("equal", "datalim")
        ax.invert_yaxis()
    axes[0, 0].legend()
    recall = figure.add_subplot(axes[0, 0].get_gridspec()[:, 3])
    for name, x in errors.items():
        recall.plot(x.sort().values, torch.linspace(0, 100, len(x)), label=name)
    limit = errors["MSSD (mm)"].quantile(0.98)
    recall.set(xlabel="error", ylabel="unseen poses within that error (%)", xlim=(0, limit))
    recall.legend()
    figure.savefig(picture)
    print("saved", picture)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2500)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--picture", default="pose_network.png")
    args = parser.parse_args()
    rank, device = int(os.environ.get("RANK", 0)), torch.device(args.device)
    distributed = "RANK" in os.environ
    if distributed and device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    torch.manual_seed(rank)  # each process draws data of its own

    network = Network(sample(1000, "cpu")[1]).to(device)
    model: nn.Module = network
    if distributed:
        torch.distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
        model = nn.parallel.DistributedDataParallel(network)
    train(model, args.steps, device, quiet=rank > 0)
    if rank == 0:
        report(network, device, args.picture)
    if distributed:
        torch.distributed.destroy_process_group()


if __name__ == "__main__":
    main()
