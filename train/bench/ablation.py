"""What each rule of the default agent earns: the agent with one rule switched off at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

from rich.console import RenderableType

from hebbgraph.models import ARMS, ARMSConfig
from hebbgraph.models.search.frontier import FrontierSearch, Tuning

from .mazes import MASTERY, World, hastened, make_world, score_learning
from .suite import Condition, Figures, Options, Results
from .tables import NOTHING, cell, column, median, steps_until, table

VARIANTS: dict[str, dict[str, Any]] = {  # changes to the search's Tuning
    "default": {},
    "bumps block every heading alike": {"facing": 0.0},
    "bumps cast almost no shadow": {"shadow": 30.0},
    "no links but to close loops": {"detour": 1e-9},
    "no taste for open space": {"onward": 0.0},
    "no vertex after a near miss": {"retreat": 1e9},
    "no doubt": {"surprise": 1e9},
}


class Setting(NamedTuple):
    world: World
    budget: int
    every: int  # steps between checkpoints


SETTINGS = {
    "5x5": Setting({"name": "5x5"}, 5000, 250),
    "narrow": Setting({"name": "capsules", "dim": 2, "half_width": 0.4}, 15_000, 1000),
    "swap": Setting({"name": "5x5", "swap_at": 5000}, 10_000, 500),
}


def ablation_trial(
    seed: int, world: World, config: ARMSConfig, tuning: Tuning, budget: int, every: int, pairs: int
) -> Figures:
    env = make_world(world, seed)
    agent = ARMS.for_env(env, config, seed=seed)
    cast(FrontierSearch, agent._search).tuning = tuning
    return score_learning(agent, env, [budget], pairs, every)


def conditions(options: Options) -> list[Condition]:
    chosen = []
    for name, setting in SETTINGS.items():
        params = setting._asdict() | {"pairs": 100}
        if options.quick:
            params |= {"world": hastened(setting.world), "budget": 600, "every": 300, "pairs": 2}
        for variant, changes in VARIANTS.items():
            own = params | {"config": ARMSConfig(), "tuning": Tuning(**changes)}
            chosen.append(Condition(f"{name}, {variant}", ablation_trial, own, 1 if options.quick else 8))
    return chosen


def report(results: Results, options: Options) -> Iterator[RenderableType]:
    worlds = [name for name in SETTINGS if any(results.get(f"{name}, {variant}") for variant in VARIANTS)]
    speed = table(f"Steps until reach ≥ {MASTERY}", "Variant", *worlds)
    speed.caption = "(Q1, median, Q3) of the first such checkpoint, from step 0; in [], the seeds."
    final = table(
        "Scores at the budget", "Variant", *worlds, caption="Median reach / worst reach / median SPL."
    )
    for variant in VARIANTS:
        cells = [results.get(f"{name}, {variant}", []) for name in worlds]
        if any(cells):
            speed.add_row(variant, *(_speed(trials) if trials else NOTHING for trials in cells))
            final.add_row(variant, *(_final(trials) if trials else NOTHING for trials in cells))
    yield speed
    yield final


def _speed(trials: list[Figures]) -> str:
    return f"{steps_until(column(trials, 'mastered'))} [{len(trials)}]"


def _final(trials: list[Figures]) -> str:
    scores = [figures["scores"][-1] for figures in trials]
    reach = column(scores, "reach")
    return " / ".join(map(cell, (median(reach), min(reach), median(column(scores, "spl")))))
