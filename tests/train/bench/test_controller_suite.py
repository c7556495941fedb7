from rich.console import Console

from hebbgraph.models import ARMSConfig
from hebbgraph.train.bench import controller
from hebbgraph.train.bench.suite import Options


def printed(results, folder):
    console = Console(width=200, record=True)
    console.print(*controller.report(results, Options(folder)))
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in console.export_text().splitlines()]
    return {row[0]: row[1:] for row in rows if row}


def test_the_report_judges_each_row_by_its_own_target(tmp_path):
    def trials(figure, *values):
        return [{"steps": 10, figure: value} for value in values]

    rows = printed(
        {
            "twisted, learned": trials("reach", 0.97),
            "drifting, learned": trials("reach", 0.97),
            "unicycle, pid": trials("reach", 0.1),
            "reuse": [{"fresh": None, "reused": 3000}],
        },
        tmp_path,
    )
    assert [rows[world][-1] for world in ("twisted", "drifting", "unicycle")] == ["NO", "yes", "-"]
    assert rows["Steps to master a new drifting maze, reused"] == ["1", "3,000", "fresh: never", "yes"]


def test_a_maze_that_is_not_mastered_in_time_is_reported_so():
    assert controller.reuse_trial(0, 60, 20, 40, 1, ARMSConfig()) == {"fresh": None, "reused": None}
