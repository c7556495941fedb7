"""Fit a 2D signal with one small network twice: on raw coordinates, and on band cells."""

import torch
from torch import Tensor, nn

import hebbgraph as hg


def signal(points: Tensor) -> Tensor:
    """Rings that tighten outward, crossed by a ripple."""
    x, y = points.split(1, dim=-1)
    return torch.sin(12 * (x**2 + y**2)) + 0.5 * torch.sin(9 * x - 5 * y)


def fit(train: Tensor, test: Tensor, targets: Tensor, steps: int) -> Tensor:
    """Train the network on encoded points, and return what it predicts for the test points."""
    network = nn.Sequential(
        nn.Linear(train.shape[1], 64), nn.GELU(), nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 1)
    )
    optimiser = torch.optim.Adam(network.parameters(), lr=3e-3)
    for _ in range(steps):
        batch = torch.randint(len(train), (128,))
        optimiser.zero_grad()
        nn.functional.mse_loss(network(train[batch]), targets[batch]).backward()
        optimiser.step()
    return network(test).detach()


def main(steps: int = 500) -> dict[str, float]:
    """The mean squared error of each encoding on points that the network has not seen."""
    torch.manual_seed(0)
    train, test = 2 * torch.rand(2, 2000, 2) - 1
    cells = hg.BandCells(dim=2, n_cells=256, sigma_range=(0.2, 0.2))
    return {
        name: (fit(encode(train), encode(test), signal(train), steps) - signal(test)).square().mean().item()
        for name, encode in (("raw coordinates", nn.Identity()), ("band cells", cells.features))
    }


if __name__ == "__main__":
    for encoding, error in main().items():
        print(f"{encoding}: test error {error:.4f}")
