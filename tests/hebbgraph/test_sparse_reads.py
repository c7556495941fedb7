"""The reads that take a list of vertices for each point, against Gaussians in closed form."""

import math

import pytest
import torch
from torch.testing import assert_close

import hebbgraph as hg

CLOSE = {"atol": 2e-3, "rtol": 0, "check_dtype": False}
both = pytest.mark.parametrize(
    "make",
    [lambda count: hg.PlaceFields(hg.BandCells(2, 1024), count), lambda count: hg.ExactFields(2, count)],
    ids=["hark", "exact"],
)


def uniform(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed))


def distances(points, centres):
    return (points.double().unsqueeze(-2) - centres.double()).norm(dim=-1)


@both
@pytest.mark.parametrize(("count", "rows"), [(3, 40), (1100, 1003)], ids=["few", "chunked"])
def test_nearest_and_holding_agree_with_a_dense_search(make, count, rows):
    side = math.sqrt(rows)
    centres, radii, points = (
        side * uniform(rows, 2),
        0.5 + uniform(rows, seed=1),
        side * uniform(count, 2, seed=2),
    )
    fields = make(2000)
    fields.put(torch.arange(rows), centres, radii, rows)
    fields.remove(list(range(0, rows, 3)))
    apart = distances(points, centres)
    apart[:, ::3] = math.inf
    vertices, found = fields.nearest(points, 5)
    assert_close((found, vertices), tuple(apart.topk(5, largest=False)), check_dtype=False)
    gaussians = (-(apart / radii).square()).exp()
    assert_close(fields.read(vertices, points), gaussians.gather(1, vertices), **CLOSE)
    vertices, activations = fields.holding(points, 6)
    assert_close(activations, gaussians.topk(6).values, **CLOSE)
    assert_close(activations, gaussians.gather(1, vertices), **CLOSE)


@both
def test_a_point_on_a_centre_ranks_it_first_far_from_the_origin(make):
    fields, centres = make(200), 1000 + 0.01 * torch.arange(400.0).view(200, 2)
    fields.put(torch.arange(200), centres, torch.ones(200), 200)
    vertices, found = fields.nearest(centres, 1)
    assert vertices.view(-1).tolist() == list(range(200))
    assert not found.any()


@both
def test_empty_rows_are_far_and_silent(make):
    fields, point = make(3), torch.zeros(1, 2, requires_grad=True)
    assert fields.holding(point)[0].shape == fields.nearest(point, 2)[1].shape == (1, 0)
    fields.place(1, torch.tensor([0.0, 1.0]), 1.0)
    assert fields.nearest(point, 9)[1].tolist() == [[1, math.inf, math.inf]]
    activations = fields.holding(point)[1]
    assert_close(activations, torch.tensor([[1 / math.e, 0, 0]]), **CLOSE)
    assert_close(torch.autograd.grad(activations.sum(), point)[0], torch.tensor([[0, 2 / math.e]]), **CLOSE)


@both
def test_holding_sums_a_fields_lobes(make):
    fields = make(9)
    fields.place([7, 7, 2], torch.tensor([[1.0, 0.0], [-1.0, 0.0], [0.0, 0.8]]), 1.0)
    vertices, activations = fields.holding(torch.zeros(1, 2), 2)
    assert vertices.tolist() == [[7, 2]]
    assert_close(activations, torch.tensor([[2 / math.e, math.exp(-0.64)]]), **CLOSE)


@both
def test_put_is_place_and_centres_widen_only_for_float64(make):
    placed, put, vertices = make(50), make(50), torch.tensor([30, 2])
    for dtype in (torch.float32, torch.float64):
        centres, radii = uniform(2, 2).to(dtype) / 3, 1 + uniform(2)
        placed.place(vertices, centres, radii)
        put.put(vertices, centres, radii, 31)
        assert_close(put.state_dict(), placed.state_dict(), atol=0, rtol=0)
        assert_close(put.centres[vertices], centres, atol=0, rtol=0)


def test_the_recall_of_fields_is_their_weighted_sum():
    fields, centres, radii = hg.PlaceFields(hg.BandCells(2), 6), 2 * uniform(6, 2), 0.7 + uniform(6, seed=1)
    fields.place(torch.arange(6), centres, radii)
    vertices, activity, points = torch.tensor([[0, 5, 2], [1, 1, 4]]), uniform(2, 3), uniform(2, 2, seed=3)
    read = (fields.recall(vertices, activity) * fields.cells.half_keys(points).conj()).real.sum(1)
    gaussians = (-(distances(points, centres) / radii).square()).exp()
    assert_close(read, (gaussians.gather(1, vertices) * activity).sum(1), **CLOSE)


@pytest.mark.parametrize("sigma", [0.5, 2.0, torch.tensor([0.6, 1.5])], ids=str)
def test_a_vertex_memory_reads_only_its_active_rows_at_any_width(sigma):
    memory, owners = hg.VertexMemory(hg.BandCells(2), 100), torch.tensor([0, 0, 40, 7, 7, 7, 3])
    points, weights, queries = 2 * uniform(7, 2), uniform(7, seed=1) - 0.3, 2 * uniform(2, 5, 2, seed=2)
    memory.reserve(41)
    memory.write(owners, points, weights)
    memory.clear(torch.tensor([3]))
    vertices, activity = torch.tensor([[0, 7, 3], [40, 1, 0]]), torch.tensor([[1, 0.5, 1], [2.0, 1, 0]])
    shares = ((vertices[..., None] == owners) * activity[..., None]).sum(1) * weights * (owners != 3)
    kernel = (-(distances(queries, points) / torch.as_tensor(sigma).view(-1, 1, 1)).square()).exp()
    expected, cells = (kernel * shares[:, None]).sum(2), memory.cells
    assert_close(memory(vertices, activity, queries, sigma), expected, **CLOSE)
    by_hand = (memory.recall(vertices, activity) * cells.half_gain(sigma))[:, None] * cells.half_keys(
        queries
    ).conj()
    assert_close(by_hand.real.sum(2), expected, **CLOSE)
    memory.clear()
    assert not memory(vertices, activity, queries, sigma).any()


def test_a_cached_gain_follows_the_frequencies():
    cells, other = hg.BandCells(2, 64), hg.BandCells(2, 64, (0.5, 2.0))
    with torch.inference_mode():
        gain = cells.half_gain(1.0)
    assert cells.half_gain(1.0) is gain
    assert not gain.is_inference()
    cells.load_state_dict(other.state_dict())
    assert torch.equal(cells.half_gain(1.0), other.half_gain(1.0))
    with torch.inference_mode():
        served = hg.BandCells(2, 64)
        served.half_gain(1.0)
        served.load_state_dict(other.state_dict())
        assert torch.equal(served.half_gain(1.0), other.half_gain(1.0))
    assert cells.double().half_gain(1.0).dtype == torch.float64
