"""The neural modules against torchhd and scipy: speed, accuracy and memory, as ratios in one run."""

from __future__ import annotations

import itertools
import math
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from rich.console import RenderableType
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from hebbgraph import BandCells, GraphMemory, HaRKMemory, WavePathfinder

from .suite import Condition, Figures, Options, Results
from .tables import cell, column, table, verdict

SIGMA = 1.0
RUNS = 3  # timed runs of each side after one to warm up; the fastest counts
LEAST_SECONDS = 0.05  # quicker work is repeated until a run takes this long


class Contest(NamedTuple):
    """The same work done both ways, and how far apart two answers are allowed to be."""

    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    gap: Callable[[Any, Any], float]
    tolerance: float = 0.0


def _seconds(work: Callable[[], Any], clock: Callable[[], float]) -> float:
    start, repeats = clock(), 0
    while (spent := clock() - start) < LEAST_SECONDS or not repeats:
        work()
        repeats += 1
    return spent / repeats


class _Tensors(TorchDispatchMode):
    """Follows how many bytes are held by the tensors that are made under it."""

    def __init__(self) -> None:
        super().__init__()
        self.held: WeakKeyDictionary[torch.UntypedStorage, int] = WeakKeyDictionary()
        self.peak = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        if not any(returned.alias_info for returned in op._schema.returns):
            for tensor in result if isinstance(result, tuple) else [result]:
                if isinstance(tensor, Tensor):
                    self.held[tensor.untyped_storage()] = tensor.untyped_storage().nbytes()
            self.peak = max(self.peak, sum(self.held.values()))
        return result


def _peak_megabytes(work: Callable[[], Any]) -> float:
    """The most that the work holds at once, its result included: in tensors, or if none, in arrays."""
    with _Tensors() as tensors:
        work()
    if tensors.peak:
        return tensors.peak / 1e6
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def _race(contest: Contest) -> Figures:
    """One thread is timed in CPU seconds, which other load hardly changes; two need the wall clock."""
    gap = contest.gap(contest.ours(), contest.theirs())
    if not gap <= contest.tolerance:
        raise AssertionError(f"the two sides' answers differ by {gap:g}")
    figures: Figures = {"gap": gap, "our_mb": _peak_megabytes(contest.ours)}
    figures["their_mb"] = _peak_megabytes(contest.theirs)
    before = torch.get_num_threads()
    try:
        for threads, clock in ((2, time.perf_counter), (1, time.process_time)):
            torch.set_num_threads(threads)
            runs = [[_seconds(side, clock) for side in contest[:2]] for _ in range(RUNS)]
            figures[f"ours_{threads}"], figures[f"theirs_{threads}"] = np.min(runs, axis=0).tolist()
    finally:
        torch.set_num_threads(before)
    return figures


def _torchhd(n_cells: int, cells: BandCells | None = None) -> Callable[[Tensor], Tensor]:
    """torchhd's encoder for a Gaussian of width SIGMA, or with the frequencies of ``cells``."""
    from torchhd.embeddings import FractionalPower

    bandwidth = math.sqrt(2) / SIGMA if cells is None else math.tau
    encoder = FractionalPower(2, n_cells, "gaussian", bandwidth, vsa="FHRR")
    if cells is not None:
        encoder.weight.copy_(torch.cat([cells.frequencies, -cells.frequencies]))
    return lambda points: encoder(points).as_subclass(Tensor)


def _largest_gap(ours: Tensor, theirs: Tensor) -> float:
    return max((a - b).abs().max().item() for a, b in zip(ours.split(64), theirs.split(64), strict=True))


def encode_trial(seed: int, points: int, n_cells: int) -> Figures:
    cells, where = BandCells(2, n_cells, seed=seed), torch.randn(points, 2)
    encoder = _torchhd(n_cells, cells)
    return _race(Contest(lambda: cells(where), lambda: encoder(where), _largest_gap, 1e-3))


def read_trial(seed: int, points: int, n_cells: int) -> Figures:
    """torchhd is given our frequencies and a memory with the gain already in it, so the answers agree."""
    cells, where = BandCells(2, n_cells, seed=seed), torch.randn(points, 2)
    memory, encoder = HaRKMemory(cells, 1), _torchhd(n_cells, cells)
    stored, values = torch.randn(16, 2), torch.randn(16, 1)
    memory.write(stored, values)
    bundle = ((values * encoder(stored)).sum(0) * cells.gain(SIGMA)).conj_physical()
    sides = (lambda: memory(where, SIGMA)[:, 0], lambda: (encoder(where) @ bundle).real)
    return _race(Contest(*sides, _largest_gap, 1e-3))


def kernel_trial(seed: int, n_cells: int) -> Figures:
    """The RMS error of each side's kernel, at lengths spread evenly from 0 to 4σ in random directions."""
    lengths = torch.linspace(0, 4 * SIGMA, 2000)
    delta = torch.nn.functional.normalize(torch.randn(len(lengths), 2)) * lengths.unsqueeze(1)
    kernels = BandCells(2, n_cells, seed=seed).kernel(delta, SIGMA), _torchhd(n_cells)(delta).real.mean(1)
    ours, theirs = ((kernel - (-((lengths / SIGMA) ** 2)).exp()).square().mean().sqrt() for kernel in kernels)
    return {"our_error": ours.item(), "their_error": theirs.item()}


def million_trial(seed: int, points: int, n_cells: int) -> Figures:
    memory, where = HaRKMemory(BandCells(2, n_cells, seed=seed), 1), torch.randn(points, 2)
    memory.write(where[:16], torch.randn(16, 1))
    return {"our_mb": _peak_megabytes(lambda: memory(where, SIGMA))}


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
    return _race(Contest(*sides, lambda ours, theirs: float((ours.numpy() != theirs).sum())))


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

    figures = _race(Contest(ours, theirs, lambda a, b: float(np.not_equal(a, b).sum())))
    return {name: x / len(pairs) if name[:-1] in ("ours_", "theirs_") else x for name, x in figures.items()}


def _rows(options: Options) -> list[tuple[Condition, float | None]]:
    """Each condition, and the least speed-up that is its target, if it has one."""
    points, n_cells, sizes = (256, 1024, [100]) if options.quick else (4096, 16384, [1000, 10_000])
    many, hd = (10_000 if options.quick else 1_000_000), ("torchhd",)
    keys, what = {"points": points, "n_cells": n_cells}, f"{points:,} points, N = {n_cells:,}"
    rows: list[tuple[Condition, float | None]] = [
        (Condition(f"Encode {what}", encode_trial, keys, 1, hd), 2),
        (Condition(f"Read {what}", read_trial, keys, 1, hd), 4),
        (Condition("Kernel error, N = 1,024", kernel_trial, {"n_cells": 1024}, 8, hd), None),
        (
            Condition(
                f"Read {many:,} points, N = 4,096", million_trial, {"points": many, "n_cells": 4096}, 1
            ),
            None,
        ),
    ]
    for work, trial, target, counts in (
        ("Hops from 256 sources", hops_trial, 2, sizes),
        ("One path", path_trial, 1 / 15, sizes[:1]),
    ):
        for kind, size in itertools.product(("random", "grid", "maze"), counts):
            rows.append(
                (Condition(f"{work}, {kind} of {size:,}", trial, {"kind": kind, "size": size}, 1), target)
            )
    return rows


def conditions(options: Options) -> list[Condition]:
    return [condition for condition, _ in _rows(options)]


def report(results: Results, options: Options) -> Iterator[RenderableType]:
    speeds = table(
        "Modules against torchhd (encode, read) and scipy (hops, paths)",
        *("Work", "Ours, ms", "Theirs, ms", "Speed-up", "Target", "Met", "Two threads", "Our MB", "Their MB"),
        caption="Both sides gave the same answers. One thread unless stated. MB is peak memory.",
    )
    notes = []
    for condition, target in _rows(options):
        if not (trials := results.get(condition.name)):
            continue
        got = {name: float(np.median(column(trials, name))) for name in trials[0]}
        if condition.run is kernel_trial:
            ratio = got["their_error"] / got["our_error"]
            notes.append(
                f"{condition.name}: {got['our_error']:.2g} against torchhd's {got['their_error']:.2g}, "
                f"{ratio:.0f}× smaller (median of {len(trials)} seeds). "
                f"Target of 100× met: {verdict(ratio >= 100)}."
            )
        elif target is None:
            notes.append(
                f"{condition.name}: {got['our_mb']:.0f} MB. Under 1 GB: {verdict(got['our_mb'] < 1000)}."
            )
        else:
            one, two = (got[f"theirs_{threads}"] / got[f"ours_{threads}"] for threads in (1, 2))
            speeds.add_row(
                condition.name,
                *(cell(got[side] * 1e3, ",.2f") for side in ("ours_1", "theirs_1")),
                *(
                    _ratio(one),
                    _ratio(target),
                    verdict(None if options.quick else one >= target),
                    _ratio(two),
                ),
                *(cell(got[side], ".1f") for side in ("our_mb", "their_mb")),
            )
    yield speeds
    yield from notes


def _ratio(speed_up: float) -> str:
    return f"{speed_up:.1f}×" if speed_up >= 1 else f"{1 / speed_up:.1f}× slower"
