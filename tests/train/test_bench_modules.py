import io

import pytest
import torch
from rich.console import Console

from hebbgraph.train.bench import modules
from hebbgraph.train.bench.suite import Options


def test_every_row_is_measured_and_reported(monkeypatch):
    pytest.importorskip("torchhd")
    monkeypatch.setattr(modules, "LEAST_SECONDS", 0)
    monkeypatch.setattr(modules, "RUNS", 1)
    torch.manual_seed(0)
    options, console = Options(quick=True), Console(file=io.StringIO(), width=200)
    results = {each.name: [each.run(seed=0, **each.params)] for each in modules.conditions(options)}
    console.print(*modules.report(results, options))
    assert all(name in console.file.getvalue() for name in results)
    kernel = results["Kernel error, N = 1,024"][0]
    assert kernel["our_error"] < 2e-4
    assert kernel["their_error"] < 0.06  # so torchhd is set to the same Gaussian
    assert torch.get_num_threads() == 1


def test_a_wrong_answer_stops_the_race(monkeypatch):
    monkeypatch.setattr(modules.WavePathfinder, "hops", lambda self, graph, starts: torch.zeros(256, 16))
    with pytest.raises(AssertionError, match="differ"):
        modules.hops_trial(0, "grid", 16)


def test_peak_memory_counts_what_is_held_at_once():
    def work():
        for _ in range(5):
            (torch.zeros(250_000) + 1).view(-1).add_(1)

    assert modules._peak_megabytes(work) == 2
