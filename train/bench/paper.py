"""The paper's experiments, with its Table 1 beside ours.

``python -m hebbgraph.train.bench.paper FILE`` makes the maze tables and curves again from the
``paper-trials.json`` that a report writes.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rich.console import Console, RenderableType

from hebbgraph.models import ARMSConfig

from . import mountaincar
from .paper_report import DEFAULT_BUDGETS, FIRST_RADII, MARKS, PRIORS, TABLE_1, draw, tables
from .paper_trials import CAPSULES, paper_trial
from .suite import Condition, Options, Results

TRIPS = 100  # in a score that goes into a table; a point on a curve has a quarter as many
LOOKS = [(step, TRIPS if step in MARKS else TRIPS // 4) for step in range(10_000, MARKS[-1] + 1, 10_000)]
QUICK_LOOKS = [(2500, 3), (5000, 10)]
JUMPING = {"step": 0.5, "n_cells": 1024}  # a jump has no length for the agent to measure


def conditions(options: Options) -> list[Condition]:
    def condition(name: str, maze: str, config: ARMSConfig, **more: Any) -> Condition:
        params = {"maze": maze, "config": config, "looks": LOOKS, "jump": maze in CAPSULES} | more
        if options.quick:
            return Condition(name, paper_trial, params | {"looks": QUICK_LOOKS}, seeds=1)
        return Condition(name, paper_trial, params, seeds=16 if params["jump"] else 8)

    chosen = []
    for maze in TABLE_1:
        changes = {"stress": "failures", **JUMPING} if maze in CAPSULES else {}
        chosen += [condition(f"{maze}, {p}", maze, ARMSConfig.paper(prior=p, **changes)) for p in PRIORS]
    chosen += [condition(f"first radius {r}", "5x5", ARMSConfig.paper(first_radius=r)) for r in FIRST_RADII]
    chosen += [
        condition(f"{maze} by stress, {prior}", maze, ARMSConfig.paper(prior=prior, **JUMPING))
        for maze in CAPSULES
        for prior in PRIORS
    ]
    chosen += [
        condition(f"{maze}, default", maze, ARMSConfig(), looks=[(budget, TRIPS)], jump=False)
        for maze, budget in DEFAULT_BUDGETS.items()
    ]
    return chosen + mountaincar.conditions(options)


def report(results: Results, options: Options) -> Iterator[RenderableType]:
    cars = {each.name for each in mountaincar.conditions(options)}
    if mazes := {name: trials for name, trials in results.items() if trials and name not in cars}:
        save(mazes, options.out / "paper-trials.json")
        yield from tables(mazes)
        if draw(mazes, options.out / "paper.png"):
            yield "The curves are in paper.png, and each trial's figures in paper-trials.json."
    yield from mountaincar.report({name: results.get(name, []) for name in cars}, options)


def save(results: Results, path: Path) -> None:
    """Write the results as JSON, one trial to a line."""
    blocks = (
        f"{json.dumps(name)}: [\n  " + ",\n  ".join(map(json.dumps, trials)) + "\n]"
        for name, trials in results.items()
    )
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n", encoding="utf-8")


def main(arguments: list[str]) -> None:
    """Print the tables of a saved file, and draw ``paper.png`` beside it."""
    if len(arguments) != 1:
        sys.exit("give the path of one paper-trials.json")
    path = Path(arguments[0])
    try:
        results = json.loads(path.read_bytes())
        made = list(tables(results))
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        sys.exit(f"{path} cannot be read as this suite's trials: {type(error).__name__}: {error}")
    Console(width=240, highlight=False, markup=False).print(*made)
    draw(results, path.with_name("paper.png"))


if __name__ == "__main__":
    main(sys.argv[1:])
