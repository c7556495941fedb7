import math

import pytest
import torch
from torch.testing import assert_close

import hebbgraph as hg

both = pytest.mark.parametrize(
    "make",
    [lambda count: hg.PlaceFields(hg.BandCells(2), count), lambda count: hg.ExactFields(2, count)],
    ids=["hark", "exact"],
)
CLOSE = {"atol": 2e-3, "rtol": 0, "check_dtype": False}


def uniform(*shape, seed=0):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def in_radii(points, centres, radii):
    return ((points[:, None] - centres) / radii).norm(dim=-1)


def gaussians(points, centres, radii):
    return (-in_radii(points, centres, radii).square()).exp()


@pytest.mark.parametrize(("dim", "rim"), [(1, 0.002), (2, 0.002), (3, 0.02), (4, 0.06)])
def test_fields_are_balls_but_for_a_thin_rim(dim, rim):
    centres, radii, points = (
        4 * uniform(30, dim),
        0.3 + 2 * uniform(30, seed=1),
        4 * uniform(2000, dim, seed=2),
    )
    fields = hg.PlaceFields(hg.BandCells(dim), 30)
    fields.place(torch.arange(30), centres, radii)
    distances = in_radii(points, centres, radii[:, None])
    assert (distances < 1).sum() > 2000
    assert ((distances - 1).abs() < rim)[fields.contains(points) != (distances <= 1)].all()


def test_far_fields_stay_silent_in_a_world_hundreds_of_radii_wide():
    cells, centres = hg.BandCells(2, 256), 500 * uniform(1000, 2)
    points = torch.cat([500 * uniform(1000, 2, seed=1), centres + 2 * uniform(1000, 2, seed=2) - 1])
    fields = hg.PlaceFields(cells, 1000)
    fields.place(torch.arange(1000), centres, 1.0)
    distances = torch.cdist(points, centres)
    assert ((distances - 1).abs() < 0.05)[fields.contains(points) != (distances <= 1)].all()
    ungated = cells.features(points) @ fields.weight.T
    assert (ungated[distances > 10] > 1 / math.e).sum() > 100  # what the gate holds back


def test_the_weights_decide_and_not_the_stored_centres():
    fields, centres = hg.PlaceFields(hg.BandCells(2), 20), 10 * uniform(20, 2)
    fields.place(torch.arange(20), centres, 1.0)
    assert fields.contains(centres).diagonal().all()
    fields.weight.copy_(fields.weight.roll(100, 1))
    assert not fields.contains(centres).diagonal().any()


@both
def test_unequal_axes_and_several_lobes(make):
    fields, points = make(4), 10 * uniform(400, 2) - 2
    centres = torch.tensor([[0.0, 0.0], [5.0, 1.0], [1.0, 5.0], [4.0, 4.0], [6.0, 6.0]])
    radii = torch.tensor([[2.0, 0.5], [1.0, 1.0], [1.0, 1.0], [0.7, 0.7], [0.5, 1.5]])
    fields.place(0, centres[0], (2.0, 0.5))
    fields.place([1, 1], centres[1:3], 1.0)
    fields.place(3, centres[3], 0.7)
    fields.add([3], centres[4:], radii[4:])
    expected = (
        torch.zeros(400, 4)
        .double()
        .index_add(1, torch.tensor([0, 1, 1, 3, 3]), gaussians(points, centres, radii))
    )
    assert_close(fields(points), expected, **CLOSE)
    vertices, activations = fields.near(points)
    assert vertices.tolist() == [0, 1, 3]
    assert_close(activations, expected[:, vertices], **CLOSE)

    fields.place(1, centres[0], 1.0)
    fields.place([3], centres[:1], radii[:1])
    fields.remove(0)
    expected = gaussians(points, centres[:1], torch.stack([radii[1], radii[0]]))
    assert_close(fields(points)[:, [1, 3]], expected, **CLOSE)
    assert not fields(points)[:, [0, 2]].any()


@both
def test_near_lists_the_close_vertices_of_one_point(make):
    fields = make(100)
    fields.place([7, 2, 90], torch.tensor([[1.0, 0.0], [0.0, 1.4], [2.0, 0.0]]), 1.0)
    vertices, activations = fields.near(torch.zeros(1, 2), within=1.5)
    assert vertices.tolist() == [2, 7]
    assert_close(activations, torch.tensor([[-1.96, -1.0]]).exp(), **CLOSE)
    assert not make(3).contains(torch.zeros(2)).any()


@both
def test_far_from_the_origin_even_after_a_cast_to_float32(make):
    fields, points = make(1), 2 * uniform(50, 2)
    fields.place(0, torch.full((2,), 1e6 + 0.03, dtype=torch.float64), 1.0)
    assert_close(fields.float()(points + 1e6 + 0.03), gaussians(points, torch.zeros(1, 2), 1), **CLOSE)


@pytest.mark.parametrize("radii", [1.0, (0.5, 2.0)], ids=["balls", "lobes"])
def test_a_hundred_thousand_placings_and_removals_leave_no_trace(radii):
    fields, visitors = hg.PlaceFields(hg.BandCells(2, 32), 201), torch.arange(1, 201)
    fields.place(0, torch.ones(2), radii)
    fields.place(visitors, uniform(200, 2), radii)
    fields.remove(visitors)
    before = {name: tensor.clone() for name, tensor in fields.state_dict().items()}
    for cycle in range(500):
        fields.place(visitors, 100 * uniform(200, 2, seed=cycle), radii)
        fields.remove(visitors)
    assert_close(dict(fields.state_dict()), before, atol=0, rtol=0)
    assert fields(torch.ones(2)).nonzero().tolist() == [[0]]


def test_the_matrix_is_the_sum_of_binds():
    cells, centres, radii = hg.BandCells(2, 32, dtype=torch.float64), uniform(4, 2), 1 + uniform(4, seed=1)
    fields, vertices = hg.PlaceFields(cells, 40), torch.tensor([3, 0, 5, 3])
    fields.place(vertices[:3], centres[:3], radii[:3])
    fields.add(vertices[3:], centres[3:], radii[3:])
    binds = hg.bind(cells(centres), torch.eye(40)[vertices]) * 32 * cells.gain(radii)[:, None]
    assert_close(fields.matrix, binds.sum(0))
    assert_close(hg.recall(fields.matrix, cells(centres)).real, fields(centres))
