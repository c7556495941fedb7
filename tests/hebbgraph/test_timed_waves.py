"""Waves from many sources, and waves that learn, against Floyd-Warshall and sums over walks."""

import math

import pytest
import torch
from torch.testing import assert_close

import hebbgraph as hg

WAVES = hg.WavePathfinder()
finders = pytest.mark.parametrize("finder", [WAVES, hg.ScipyPathfinder()], ids=["waves", "scipy"])


@pytest.fixture(params=["every edge", "the front"])
def regime(request, monkeypatch):
    if request.param == "the front":
        monkeypatch.setattr("hebbgraph._many_waves.DENSE_ON_CPU", 0)


def drawn(seed, size=12, count=30, batch=()):
    """Edges with loops, parallels, free ones and shut ones, and starting times for three waves."""
    generator = torch.Generator().manual_seed(seed)
    src, dst = torch.randint(size, (2, count), generator=generator)
    cost = torch.randint(6, (*batch, count), generator=generator).double()
    times = torch.randint(-5, 40, (3, size), generator=generator).double()
    return hg.Edges(src, dst, cost.where(cost < 5, math.inf), size), times.where(times < 3, math.inf)


def all_pairs(edges, cost):
    table = torch.full((edges.size, edges.size), math.inf, dtype=torch.float64).fill_diagonal_(0)
    for tail, head, each in zip(edges.src, edges.dst, cost, strict=True):
        table[tail, head] = min(table[tail, head], each)
    for middle in range(edges.size):
        table = torch.minimum(table, table[:, middle, None] + table[middle])
    return table


def chain(size, cost):
    return hg.Edges(torch.arange(size - 1), torch.arange(1, size), cost, size)


@finders
@pytest.mark.parametrize("batch", [(), (3,)], ids=["one cost", "a cost for each"])
def test_cost_to_go_is_the_best_source_by_floyd_warshall(finder, batch, regime):
    for seed in range(20):
        edges, times = drawn(seed, batch=batch)
        tables = torch.stack([all_pairs(edges, cost) for cost in edges.cost.expand(3, -1)])
        assert torch.equal(finder.cost_to_go(edges, times), (tables + times[:, None]).amin(2))
        assert torch.equal(times, drawn(seed, batch=batch)[1])


def test_waves_stop_early_once_the_asked_entries_are_reached(regime):
    edges, times = chain(400, torch.ones(399)), torch.full((1, 400), math.inf)
    times[0, -1] = 0
    assert WAVES.cost_to_go(edges, times)[0, 0] == 399
    early = WAVES.cost_to_go(edges, times, until=(torch.tensor([0]), torch.tensor([380])))
    assert early[0, 380] == 19
    assert early[0, :370].isinf().all()


@finders
def test_what_would_never_end_is_refused(finder, regime):
    loop = hg.Edges(torch.tensor([0, 1]), torch.tensor([1, 0]), torch.tensor([1.0, -2.0]), 2)
    with pytest.raises(ValueError, match="negative"):
        finder.cost_to_go(loop, torch.zeros(1, 2))
    with pytest.raises(ValueError, match="times must not be NaN"):
        finder.cost_to_go(loop._replace(cost=torch.ones(2)), torch.tensor([[0, math.nan]]))
    with pytest.raises(ValueError, match="times must have shape"):
        finder.cost_to_go(loop, torch.zeros(2))


@finders
def test_times_may_be_narrower_than_the_capacity(finder):
    graph = hg.GraphMemory.from_edges([0, 1], [1, 2], capacity=1000)
    assert finder.cost_to_go(graph, torch.tensor([[math.inf, math.inf, -1]])).tolist() == [[1, 0, -1]]
