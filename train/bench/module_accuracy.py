"""How close the band cells' kernel is to a Gaussian, and what cross-talk does in a wide world."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from hebbgraph import BandCells, ExactFields, HaRKAverage, VertexMemory, hark_read, hark_write

from .suite import Figures

SIGMA = 1.0
SPANS = {"0 to 4σ": (0, 4), "50 to 100σ": (50, 100)}
ENCODERS = ("Ours, σ 0.1 to 10", "The same, random", "Ours, one σ", "torchhd, one σ")
TILE = 5.0  # in σ: the side of the square that one vertex's memory holds


def torchhd_encoder(dim: int, n_cells: int, frequencies: Tensor | None = None) -> Callable[[Tensor], Tensor]:
    """torchhd's encoder for a Gaussian of width SIGMA, or with the given frequencies."""
    from torchhd.embeddings import FractionalPower

    bandwidth = math.sqrt(2) / SIGMA if frequencies is None else math.tau
    encoder = FractionalPower(dim, n_cells, "gaussian", bandwidth, vsa="FHRR")
    if frequencies is not None:
        encoder.weight.copy_(frequencies)
    return lambda points: encoder(points).as_subclass(Tensor)


def _rms(error: Tensor) -> float:
    return error.square().mean().sqrt().item()


def kernel_trial(seed: int, dim: int, n_cells: int) -> Figures:
    """For each span, the RMS error of each of ENCODERS, at evenly spread lengths in random directions."""
    ours = (
        BandCells(dim, n_cells, seed=seed),
        BandCells(dim, n_cells, seed=seed, sampling="random"),
        BandCells(dim, n_cells, (SIGMA, SIGMA), seed),
    )
    theirs, figures = torchhd_encoder(dim, n_cells), {}
    for name, (near, far) in SPANS.items():
        lengths = torch.linspace(near, far, 500)
        delta = torch.nn.functional.normalize(torch.randn(len(lengths), dim)) * (SIGMA * lengths).unsqueeze(1)
        kernels = [*(cells.kernel(delta, SIGMA) for cells in ours), theirs(delta).real.mean(1)]
        figures[name] = [_rms(kernel - (-lengths.square()).exp()) for kernel in kernels]
    return figures


def average_trial(seed: int, width: int) -> Figures:
    """Values of ±1, one for each σ² of a square so many σ wide, against exact sums and kernel regression."""
    cells, load = BandCells(2, seed=seed), width**2
    points, queries = (SIGMA * width * torch.rand(count, 2) for count in (load, 500))
    values = torch.randn(load, 1).sign()
    kernel = (-(torch.cdist(queries.double(), points.double()) / SIGMA).square().clamp(max=80)).exp().float()
    exact, average = kernel @ values / kernel.sum(1, keepdim=True), HaRKAverage(cells, 1)
    average.write(points, values)
    with warnings.catch_warnings(record=True, action="always") as caught:
        one = average(queries, SIGMA)

    marks = SIGMA * torch.arange(TILE / 2, width, TILE)
    count, sums = len(marks) ** 2, []
    tiles = ExactFields(2, count)
    tiles.place(torch.arange(count), torch.cartesian_prod(marks, marks), SIGMA * TILE)
    owners, around = tiles.nearest(points, 1)[0][:, 0], tiles.nearest(queries, 9)[0]
    for weights in (values, None):
        memory = VertexMemory(cells, count)
        memory.reserve(count)
        memory.write(owners, points, weights)
        sums.append(memory(around, torch.ones(around.shape), queries.unsqueeze(1), SIGMA))
    return {
        "predicted": cells.cross_talk(SIGMA, load, SIGMA * width),
        "measured": _rms(
            hark_read(cells, hark_write(cells, points, values), queries, SIGMA) - kernel @ values
        ),
        "one": _rms(one - exact),
        "tiled": _rms(sums[0] / sums[1].clamp(min=0.1) - exact),
        "warned": bool(caught),
    }
