"""The normalised read against exact kernel regression, and the cross-talk formula against measurement."""

import warnings

import pytest
import torch
from torch.testing import assert_close

import hebbgraph as hg

CELLS = hg.BandCells(2)


def world(width, load, seed=0, queries=300):
    generator = torch.Generator().manual_seed(seed)
    points, queries = (width * torch.rand(count, 2, generator=generator) for count in (load, queries))
    kernel = (-torch.cdist(queries.double(), points.double()).square()).exp().float()
    return points, torch.randn(load, 1, generator=generator).sign(), queries, kernel


def rms(error):
    return error.square().mean().sqrt().item()


def test_in_a_narrow_world_it_is_kernel_regression_and_says_nothing():
    points, values, queries, kernel = world(10, 300)
    average = hg.HaRKAverage(CELLS, 1)
    average.write(points[:100], values[:100])
    average.write(points[100:], values[100:])
    with warnings.catch_warnings(action="error"):
        assert rms(average(queries, 1.0) - kernel @ values / kernel.sum(1, keepdim=True)) < 0.005
        assert average(torch.tensor([-4.0, 7.0]), 1.0).abs() < 0.5
    assert_close(average.density(queries, 1.0), kernel.sum(1), atol=0.05, rtol=0)
    average.clear()
    assert not average(queries, 1.0).any()


def test_a_wide_world_is_warned_of_and_served_by_a_memory_for_each_tile():
    points, values, queries, kernel = world(100, 10_000)
    exact, average = (kernel @ values)[:, 0] / kernel.sum(1), hg.HaRKAverage(CELLS, 1)
    average.write(points, values)
    with pytest.warns(RuntimeWarning, match="cross-talk"):
        assert rms(average(queries, 1.0)[:, 0] - exact) > 0.3
    tiles, sums = hg.ExactFields(2, 400), []
    tiles.place(torch.arange(400), 5 * torch.cartesian_prod(*[torch.arange(20.0)] * 2) + 2.5, 5.0)
    for weights in (values[:, 0], None):
        memory = hg.VertexMemory(CELLS, 400)
        memory.reserve(400)
        memory.write(tiles.nearest(points, 1)[0][:, 0], points, weights)
        sums.append(memory(tiles.nearest(queries, 9)[0], torch.ones(300, 9), queries[:, None], 1.0)[:, 0])
    assert rms(sums[0] / sums[1] - exact) < 0.02


@pytest.mark.parametrize(
    ("n_cells", "width", "load"), [(512, 15, 300), (512, 3000, 30), (2048, 40, 100), (2048, 3000, 300)]
)
def test_cross_talk_is_as_predicted(n_cells, width, load):
    cells, errors = hg.BandCells(2, n_cells), []
    for seed in range(6):
        points, values, queries, kernel = world(width, load, seed)
        errors.append(
            hg.hark_read(cells, hg.hark_write(cells, points, values), queries, 1.0) - kernel @ values
        )
    measured = rms(torch.cat(errors))
    assert measured == pytest.approx(cells.cross_talk(1.0, load, width), rel=0.15)
    if width > 1000:
        assert measured == pytest.approx(cells.cross_talk(1.0, load), rel=0.15)
        assert measured == pytest.approx(
            (load * 9.7 / (2 * n_cells)) ** 0.5, rel=0.15
        )  # the manual's formula
