import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import hebbgraph as hg
from hebbgraph.testing import seeded, tensors

CELLS = hg.BandCells(2)
RAY = torch.linspace(0, 4, 81)[:, None] * torch.tensor([0.6, -0.8])


def noise(*shape, dtype=torch.float64, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def holding(points, values, sigma=None, cells=CELLS):
    memory = hg.HaRKMemory(cells, values.shape[-1])
    memory.write(points, values, sigma)
    return memory


def gaussians(queries, points, sigma):
    return (-((queries[:, None] - points) / sigma).square().sum(-1)).exp()


@pytest.mark.parametrize("side", ["storage", "retrieval"])
@seeded(15)
@given(
    st.sampled_from([torch.float32, torch.complex64]).flatmap(lambda d: tensors((5, 3), d)), st.floats(0.3, 3)
)
def test_a_sigma_on_one_side_spreads_values_as_gaussians(side, values, sigma):
    points, queries = sigma * noise(5, 2), sigma * noise(20, 2, seed=1)
    on_write, on_read = (sigma, None) if side == "storage" else (None, sigma)
    read = holding(points, values, on_write)(queries, on_read)
    expected = gaussians(queries, points, sigma).to(values.dtype) @ values
    assert_close(read, expected, atol=1e-3 * values.abs().max().item(), rtol=0)


@pytest.mark.parametrize("sigma", [0.3, 2.0])
def test_a_sigma_on_both_sides_is_a_laplacian_of_gaussian(sigma):
    read = holding(torch.zeros(2), torch.ones(1), sigma)(sigma * RAY, sigma)[:, 0]
    half_squares = RAY.square().sum(-1) / 2
    assert_close(read, (1 - half_squares) * (-half_squares).exp(), atol=1e-3, rtol=0)
    assert read.min() == pytest.approx(-math.exp(-2), abs=1e-3)


def test_no_sigma_is_plain_bind_and_recall():
    points, values, queries = noise(4, 2), noise(4, 3, dtype=torch.complex64), noise(6, 2, seed=1)
    expected = hg.recall(hg.bind(CELLS(points), values).sum(0), CELLS(queries))
    assert_close(holding(points, values)(queries), expected.to(torch.complex64))


@seeded(20)
@given(tensors((2,), torch.float64, decades=6))
def test_recall_depends_on_displacement_alone(offset):
    points, values, queries = noise(4, 2), noise(4, 3), noise(6, 2, seed=1)
    assert_close(
        holding(points + offset, values)(queries + offset, 1.0), holding(points, values)(queries, 1.0)
    )


def test_each_point_and_each_axis_may_have_its_own_sigma():
    points, values, queries = noise(3, 2), noise(3, 1), noise(7, 2, seed=1)
    close = {"atol": 2e-3, "rtol": 0, "check_dtype": False}
    each = torch.tensor([[0.5, 2.0], [1.0, 1.0], [1.5, 0.7]])
    assert_close(holding(points, values, each)(queries), gaussians(queries, points, each) @ values, **close)
    assert_close(
        holding(points, values, each[:, 0])(queries),
        gaussians(queries, points, each[:, :1]) @ values,
        **close,
    )
    memory, widths = holding(points, values), torch.linspace(0.5, 2, 7)
    assert_close(memory(queries, (0.5, 2.0)), gaussians(queries, points, each[0]) @ values, **close)
    assert_close(memory(queries, widths), gaussians(queries, points, widths[:, None, None]) @ values, **close)
    assert_close(memory(queries[0], widths[:, None, None])[3, 0, 0], memory(queries[0], widths[3]))


def test_erasing_undoes_writing():
    points, values = noise(6, 2), noise(6, 2)
    memory = holding(points, values, 1.0)
    memory.erase(points[2:], values[2:], 1.0)
    assert_close(memory(RAY), holding(points[:2], values[:2], 1.0)(RAY))


@pytest.mark.parametrize(
    "sigmas", [(None, None), (1.0, None), (None, torch.rand(3, 5) + 0.5), (torch.rand(3, 4) + 0.5, 1.0)]
)
def test_fast_weights_equal_one_memory_for_each_sample(sigmas):
    points, values, queries = noise(3, 4, 2), noise(3, 4, 2, dtype=torch.complex64), noise(3, 5, 2, seed=1)
    fast = hg.hark_read(CELLS, hg.hark_write(CELLS, points, values, sigmas[0]), queries, sigmas[1])
    for sample in range(3):
        on_write, on_read = (each[sample] if isinstance(each, torch.Tensor) else each for each in sigmas)
        assert_close(
            fast[sample], holding(points[sample], values[sample], on_write)(queries[sample], on_read)
        )


@pytest.mark.parametrize("kept", [1 << 25, 0], ids=["kept", "recomputed"])
@pytest.mark.parametrize("sigma", [1.0, torch.linspace(0.5, 2, 50)], ids=["one sigma", "many"])
def test_chunks_change_neither_results_nor_gradients(monkeypatch, kept, sigma):
    def run():
        points = noise(50, 2).requires_grad_()
        memory = holding(points, noise(50, 3), sigma, hg.BandCells(2, 64).double())
        with torch.no_grad():
            plain = memory(points + 1, sigma)
        return plain, torch.autograd.grad(memory(points + 1, sigma).square().sum(), points)

    whole = run()
    monkeypatch.setattr("hebbgraph._ops.CPU_CHUNK", 1)
    monkeypatch.setattr("hebbgraph._ops.MOST_KEPT", kept)
    monkeypatch.setattr("hebbgraph.hark._WRITE_CHUNK", 1)
    assert_close(run(), whole)


@seeded(15)
@given(
    st.sampled_from([torch.float64, torch.complex128]).flatmap(lambda d: tensors((5, 3), d, 1)),
    st.floats(0.3, 3),
)
def test_the_matrix_is_the_sum_of_binds(values, sigma):
    cells, points = hg.BandCells(2, 32, dtype=torch.float64), noise(5, 2)
    memory, keys = holding(points[:3], values[:3], cells=cells), cells(points)
    memory.write(points[3:], values[3:], sigma)
    binds = hg.bind(keys, values)
    assert_close(memory.matrix, binds[:3].sum(0) + binds[3:].sum(0) * 32 * cells.gain(sigma))
    assert_close(hg.recall(memory.matrix, keys), memory(points).to(keys.dtype))


def test_a_scalar_memory_reads_many_points_with_the_gaussians_gradient():
    points, values, queries = noise(4, 2), noise(4, 1), noise(40, 2, seed=1).requires_grad_()
    reads = holding(points, values)(queries, 1.0), gaussians(queries, points, 1.0) @ values
    assert_close(*reads, atol=1e-4, rtol=0, check_dtype=False)
    assert_close(*(torch.autograd.grad(read.sum(), queries) for read in reads), atol=1e-3, rtol=0)
