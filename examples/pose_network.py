"""Train a small point-cloud network to estimate an object's pose, in any orientation.

On several processes: torchrun --standalone --nproc-per-node 2 pose_network.py
"""

import argparse
import os

import matplotlib.pyplot as plt
import torch
from torch import nn
from tqdm import trange

import torchrga as rga

CORNERS = torch.tensor([[-1, -0.5, 0], [1, -0.5, 0], [1, 0.6, 0], [1, 0.6, 0.8], [0.4, 0.6, 0.8]])


def wire(t):
    """The object is a bent wire. These are its points at ``t`` from 0 to 4."""
    piece = t.long().clamp_max(3)
    return CORNERS[piece].lerp(CORNERS[piece + 1], (t - piece)[..., None])


def sample(count, device):
    """Noisy clouds of 48 points, and their poses."""
    poses = rga.Motor.random(count)
    clouds = poses[:, None].apply(wire((torch.arange(48) + torch.rand(count, 48)) / 12))
    return (clouds + 0.02 * torch.randn_like(clouds)).to(device), poses.to(device)


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.each = nn.Sequential(nn.Linear(3, 64), nn.ReLU(), nn.Linear(64, 128))
        self.whole = nn.Sequential(nn.Linear(128, 256), nn.GELU(), nn.Linear(256, 256), nn.GELU())
        self.head = rga.nn.MotorHead(256)

    def forward(self, clouds):
        middle = clouds.mean(-2)
        features = self.each(clouds - middle[..., None, :]).max(-2).values
        return rga.Motor.translation(middle) @ self.head(self.whole(features))


def train(model, steps, device, quiet):
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, total_steps=steps)
    for _ in trange(steps, desc="training", disable=quiet):
        clouds, poses = sample(64, device)
        optimiser.zero_grad()
        rga.losses.pose_loss(model(clouds), poses).backward()
        optimiser.step()
        schedule.step()


def report(network, device, picture):
    clouds, poses = sample(1000, device)
    with torch.no_grad():
        guesses = network(clouds)
    angle, gap = rga.losses.pose_error(guesses, poses)
    degrees = angle.rad2deg().cpu()
    print(
        f"error: {degrees.median():.2f} degrees, {gap.median():.3f} units (medians, unseen poses)"
    )

    figure = plt.figure(figsize=(10, 4.2), layout="constrained")
    space, spread = figure.add_subplot(121, projection="3d"), figure.add_subplot(122)
    outline = guesses[0].to("cpu").apply(CORNERS)
    rga.plot.draw(clouds[0], ax=space, markersize=7, label="an unseen cloud")
    rga.plot.draw(outline, ax=space, linestyle="-", label="the object in the estimated pose")
    rga.plot.draw(guesses[0], ax=space)
    space.legend(loc="upper left")
    spread.hist(degrees, 50)
    spread.set(xlabel="error (degrees)", ylabel="unseen poses")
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

    network = Network().to(device)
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
