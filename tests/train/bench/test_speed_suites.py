import math

import numpy as np
import pytest
import torch

from hebbgraph.train.bench import device, speed
from hebbgraph.train.bench.suite import Options


def test_growth_is_measured_in_a_process_of_its_own():
    ballast = np.ones(125_000_000)  # a gigabyte, which the child's peak must not include
    figures = speed.growth_trial(0, 16, "cpu", (20, 80))
    small, large = figures["stages"]
    assert large["state_bytes"] > small["state_bytes"]
    assert 5e7 < large["peak_bytes"] < ballast.nbytes
    large["tick_seconds"] = 3 * small["tick_seconds"]
    shown = {
        column.header: list(column.cells)
        for column in next(speed.report({"growth": [figures]}, Options())).columns
    }
    assert (shown["Over the last row"], shown["≤ 2"], shown["≤ 2 GB"]) == (
        ["-", "3.00"],
        ["-", "NO"],
        ["yes", "yes"],
    )


def test_the_curve_has_both_rates_for_each_number_of_bodies(bench, saved):
    status, out, _ = bench("speed", "--quick", "--only", "throughput")
    figures = saved()["throughput", 0]
    assert (status, figures["bodies"]) == (0, [1, 16])
    for name in ("learning", "frozen"):
        assert f"| {figures[name][1] / figures[name][0]:.1f} " in out


def test_a_device_that_errs_fails_its_check(bench, monkeypatch):
    assert bench("device", "--quick", "--only", "binding|pid")[0] == 0
    draws = iter([1.0, 1.01])
    monkeypatch.setitem(device.SCENARIOS, "graph", lambda where: lambda: [torch.tensor([next(draws)])])
    status, out, log = bench("device", "--only", "graph|binding")
    assert status == 1
    assert "| NO " in out
    assert "differs from the CPU by 0.0099" in log


@pytest.mark.parametrize("there", [[1.0, math.nan], [1.0, math.inf], [1.0]])
def test_a_result_of_another_form_differs_without_bound(there):
    assert device.difference(torch.tensor(there), torch.ones(2)) == math.inf
