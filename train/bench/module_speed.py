"""Each module's speed against the library that a user would otherwise reach for."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from hebbgraph import BandCells, GraphMemory, HaRKMemory, PlaceFields, WavePathfinder, causal_recall

from .module_accuracy import SIGMA, torchhd_encoder
from .race import Contest, peak_megabytes, race
from .suite import Figures


def _torchhd(cells: BandCells) -> Callable[[Tensor], Tensor]:
    return torchhd_encoder(cells.dim, cells.n_cells, torch.cat([cells.frequencies, -cells.frequencies]))


def _largest_gap(ours: Tensor, theirs: Tensor) -> float:
    return max((a - b).abs().max().item() for a, b in zip(ours.split(64), theirs.split(64), strict=True))


def encode_trial(seed: int, points: int, n_cells: int, busy: bool = False) -> Figures:
    cells, where = BandCells(2, n_cells, seed=seed), torch.randn(points, 2)
    encoder = _torchhd(cells)
    return race(Contest(lambda: cells(where), lambda: encoder(where), _largest_gap, 1e-3), busy)


def read_trial(seed: int, points: int, n_cells: int, busy: bool = False) -> Figures:
    """torchhd is given our frequencies and a memory with the gain already in it, so the answers agree."""
    cells, where = BandCells(2, n_cells, seed=seed), torch.randn(points, 2)
    memory, encoder = HaRKMemory(cells, 1), _torchhd(cells)
    stored, values = torch.randn(16, 2), torch.randn(16, 1)
    memory.write(stored, values)
    bundle = ((values * encoder(stored)).sum(0) * cells.gain(SIGMA)).conj_physical()
    sides = (lambda: memory(where, SIGMA)[:, 0], lambda: (encoder(where) @ bundle).real)
    return race(Contest(*sides, _largest_gap, 1e-3), busy)


def million_trial(seed: int, points: int, n_cells: int) -> Figures:
    memory, where = HaRKMemory(BandCells(2, n_cells, seed=seed), 1), torch.randn(points, 2)
    memory.write(where[:16], torch.randn(16, 1))
    return {"our_mb": peak_megabytes(lambda: memory(where, SIGMA))}


def sequence_trial(seed: int, batch: int, length: int, delta: bool) -> Figures:
    """Forward and backward, against causal attention. The layers differ, so only NaNs are looked for."""
    queries, keys, values = rows = [torch.randn(batch, 1, length, 64, requires_grad=True) for _ in range(3)]
    rate = [torch.rand(batch, 1, length, requires_grad=True)] if delta else []
    pull = torch.randn_like(rows[0])

    def ours() -> tuple[Tensor, ...]:
        return torch.autograd.grad(causal_recall(queries, keys, values, *rate)[0], rows + rate, pull)

    def theirs() -> tuple[Tensor, ...]:
        return torch.autograd.grad(
            scaled_dot_product_attention(queries, keys, values, is_causal=True), rows, pull
        )

    return race(Contest(ours, theirs, lambda grads, _: float(sum(grad.isnan().sum() for grad in grads))))


def holding_trial(seed: int, count: int, n_cells: int) -> Figures:
    """Fields of radius 1, one for each unit of area. The dense side is spared its slow underflow."""
    centres, points = math.sqrt(count) * torch.rand(2, count, 2)
    fields = PlaceFields(BandCells(2, n_cells, seed=seed), count)
    fields.place(torch.arange(count), centres, 1.0)

    def dense() -> Tensor:
        return torch.cdist(points, centres).square_().clamp_(max=80).neg_().exp_()

    def gap(ours: tuple[Tensor, Tensor], theirs: Tensor) -> float:
        return _largest_gap(ours[1], theirs.topk(8).values)

    return race(Contest(lambda: fields.holding(points), dense, gap, 0.01))


def link_trial(seed: int, count: int) -> Figures:
    """Random edges with costs, ten for each vertex, some of them repeated."""
    size = count // 10
    (src, dst), cost = torch.randint(size, (2, count)), torch.rand(count)
    sides = (
        lambda: GraphMemory.from_edges(src, dst, cost, size),
        lambda: csr_array((cost.numpy(), (src.numpy(), dst.numpy())), (size, size)),
    )
    return race(Contest(*sides, lambda graph, matrix: abs(graph.n_edges - matrix.nnz)))


def _graph(kind: str, size: int) -> tuple[GraphMemory, csr_array]:
    """Four edges out of each vertex, to random ones or to its neighbours on a grid; or a random maze."""
    vertices = torch.arange(size)
    if kind == "random":
        src, dst = vertices.repeat(4), torch.randint(size, (4 * size,))
    else:
        width = math.isqrt(size)
        across, down = vertices[:-1][vertices[1:] % width > 0], vertices[:-width]
        src, dst = torch.cat([across, down]), torch.cat([across + 1, down + width])
        if kind == "maze":
            tree = minimum_spanning_tree(csr_array((1 + torch.rand(len(src)), (src, dst)), (size, size)))
            src, dst = (torch.from_numpy(ends).long() for ends in tree.nonzero())
        src, dst = torch.cat([src, dst]), torch.cat([dst, src])
    graph = GraphMemory(size)
    graph.link(src, dst)
    ends = src.int().numpy(), dst.int().numpy()
    return graph, csr_array((np.ones(len(src)), ends), (size, size)).sign()


def hops_trial(seed: int, kind: str, size: int) -> Figures:
    (graph, matrix), sources, waves = _graph(kind, size), torch.randint(size, (256,)), WavePathfinder()
    sides = (lambda: waves.hops(graph, sources), lambda: dijkstra(matrix, indices=sources.numpy()))
    return race(Contest(*sides, lambda ours, theirs: float((ours.numpy() != theirs).sum())))


def path_trial(seed: int, kind: str, size: int) -> Figures:
    """Our side removes an edge and puts it back before each search; scipy's matrix is built untimed."""
    (graph, matrix), waves = _graph(kind, size), WavePathfinder()
    pairs, edge = torch.randint(size, (20, 2)).tolist(), (int(graph.src[0]), int(graph.dst[0]))

    def ours() -> list[float]:
        lengths = []
        for start, goal in pairs:
            graph.unlink(*edge)
            graph.link(*edge)
            path = waves(graph, start, goal)
            lengths.append(math.inf if path is None else len(path) - 1)
        return lengths

    def theirs() -> list[float]:
        return [dijkstra(matrix, indices=start, return_predecessors=True)[0][goal] for start, goal in pairs]

    figures = race(Contest(ours, theirs, lambda a, b: float(np.not_equal(a, b).sum())))
    return {name: x / len(pairs) if name in ("ours", "theirs") else x for name, x in figures.items()}


def cost_trial(seed: int, size: int, count: int) -> Figures:
    """The cost to go to each of so many goals, on a grid with costs from 1 to 2."""
    graph, waves, goals = _graph("grid", size)[0], WavePathfinder(), torch.randint(size, (count,))
    graph.cost += torch.rand_like(graph.cost)
    times, backward = (
        torch.full((count, size), math.inf).scatter_(1, goals[:, None], 0),
        graph.to_scipy().T.tocsr(),
    )
    sides = (lambda: waves.cost_to_go(graph, times), lambda: dijkstra(backward, indices=goals.numpy()))
    return race(Contest(*sides, lambda ours, theirs: float(abs(ours.numpy() - theirs).max()), 1e-3))
