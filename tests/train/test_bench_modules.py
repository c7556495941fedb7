import io

import pytest
import torch
from rich.console import Console

from hebbgraph import WavePathfinder
from hebbgraph.train.bench import module_speed, modules, race, recall
from hebbgraph.train.bench.suite import Options


def test_every_row_is_measured_and_reported(monkeypatch):
    pytest.importorskip("torchhd")
    monkeypatch.setattr(race, "LEAST_SECONDS", 0)
    monkeypatch.setattr(race, "RUNS", 1)
    torch.manual_seed(0)
    options, console = Options(quick=True), Console(file=io.StringIO(), width=200)
    results = {each.name: [each.run(seed=0, **each.params)] for each in modules.conditions(options)}
    tables = list(modules.report(results, options))
    console.print(*tables)
    assert sum(table.row_count for table in tables) == len(results) + 1  # a kernel has two distances
    ours, _, _, theirs = results["Kernel error, 2D, N = 1,024"][0]["0 to 4σ"]
    assert ours < 2e-4
    assert theirs < 0.06  # so torchhd is set to the same Gaussian
    assert torch.get_num_threads() == 1


def test_a_wrong_answer_stops_the_race(monkeypatch):
    monkeypatch.setattr(WavePathfinder, "hops", lambda self, graph, starts: torch.zeros(256, 16))
    with pytest.raises(AssertionError, match="differ"):
        module_speed.hops_trial(0, "grid", 16)


def test_peak_memory_counts_what_is_held_at_once():
    def work():
        for _ in range(5):
            (torch.zeros(250_000) + 1).view(-1).add_(1)

    assert race.peak_megabytes(work) == pytest.approx(2, abs=0.1)


def test_each_query_repeats_a_key_and_its_answer_followed_that_key():
    for tokens, places, answers in zip(*recall.episodes(5, torch.Generator().manual_seed(0)), strict=True):
        pairs = dict(tokens[: 2 * recall.PAIRS].view(-1, 2).tolist())
        assert len(pairs) == len(places.unique()) == recall.PAIRS
        assert places.min() >= 2 * recall.PAIRS
        assert [pairs[key] for key in tokens[places].tolist()] == answers.tolist()
