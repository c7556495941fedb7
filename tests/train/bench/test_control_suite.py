import pytest

from hebbgraph.models import ARMSConfig
from hebbgraph.train.bench import control
from hebbgraph.train.bench.suite import Options


def trial(*scores):
    return {"scores": [dict(zip(("steps", "return", "seconds"), score, strict=True)) for score in scores]}


def rows(table):
    return [list(row) for row in zip(*(column.cells for column in table.columns), strict=True)]


def test_the_report_judges_by_the_median_and_compares_like_with_like(tmp_path):
    results = {
        "Pendulum": [
            trial((1000, -900, 1), (2000, -170, 4), (3000, -150, 6)),
            trial((1000, -900, 1), (2000, -400, 4), (3000, -190, 8)),
            trial((1000, -175, 2), (2000, -170, 5), (3000, -200, 7)),
        ],
        "Pendulum, SAC": [trial((1000, -1200, 10), (2000, -900, 20))],
        "Pendulum, no values": [trial((3000, -300, 5))],
        "teleport": [{"steps": 40_000, "success": 0.9}],
    }
    tasks, against, ablation = map(rows, control.report(results, Options(tmp_path)))
    assert tasks[0] == ["Pendulum", "3,000", "return", "-190.0", "-200.0", "3", "-180", "NO", "7"]
    assert tasks[1][-2:] == ["yes", "-"]
    assert [row[-2:] for row in against] == [["(2,000, 2,000, never)", "4"], ["never", "over 20"]]
    assert ablation == [["Pendulum", "3,000", "1", "-150.0 (6)", "-300.0 (5)", "-"]]


def test_trials_score_each_mark():
    figures = control.control_trial(0, "Pendulum-v1", [20, 60], 1, ARMSConfig(), horizon=3)
    assert [score["steps"] for score in figures["scores"]] == [20, 60]
    pytest.importorskip("stable_baselines3")
    scores = control.sac_trial(0, "Pendulum-v1", 20, 40, 1, 0.0)["scores"]
    assert [score["steps"] for score in scores] == [20, 40]
    assert scores[0]["return"] < -100
