"""The search that chose the settings of PPO+: random draws, of which the best go on to other levels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from random import Random
from typing import Any

import numpy as np
from rich.console import RenderableType

from hebbgraph.train.baselines.settings import PPOPlusSettings

from .mountaincar import ppo_plus_trial, standing
from .suite import Condition, Figures, Options, Results
from .tables import table

CHOICES: dict[str, tuple[Any, ...]] = {
    "span": (None, 2.0, 4.0, 8.0),
    "hold": (10, 20, 30),
    "persist": (True, True, False),
    "bonus": (0.001, 0.003, 0.01, 0.03),
    "learning_rate": (3e-4, 1e-3, 3e-3),
    "gamma": (0.95, 0.98, 0.995),
    "rollout": (128, 256, 512),
    "log_std": (0.0, -0.5, -1.0),
}
FIRST_SEED = 1000  # the benchmark's own seeds are not searched on


def draw(number: int) -> PPOPlusSettings:
    """The candidate with this number."""
    rng = Random(number)
    return PPOPlusSettings(
        **{name: values[int(len(values) * rng.random())] for name, values in CHOICES.items()}
    )


DRAWS = {str(number): draw(number) for number in range(15)}
CANDIDATES = DRAWS | {  # the best draws aimed anywhere in the space, with little noise, so try more like them
    "3a": replace(draw(3), bonus=0.003, gamma=0.98, log_std=-1.5),
    "3b": replace(draw(3), hold=10, gamma=0.98, rollout=256),
}
ROUNDS = (  # the level, the steps and the candidates
    (1, 80_000, [*DRAWS, "3a", "3b"]),
    (0, 30_000, ["3", "3a", "3b", "10"]),
    (2, 100_000, ["3", "3a", "3b"]),
    (3, 100_000, ["3", "3a", "3b"]),
)


def search_trial(seed: int, level: int, steps: int, settings: PPOPlusSettings) -> Figures:
    earned, rate = standing(ppo_plus_trial(FIRST_SEED + seed, level, steps, settings))
    return {"steps": steps, "return": earned, "goal_rate": rate}


def _entries() -> dict[str, tuple[int, int, str]]:
    return {
        f"level {level}, {steps} steps, candidate {name}": (level, steps, name)
        for level, steps, names in ROUNDS
        for name in names
    }


def conditions(options: Options) -> list[Condition]:
    chosen = []
    for name, (level, steps, candidate) in _entries().items():
        params = {
            "level": level,
            "steps": 2000 if options.quick else steps,
            "settings": CANDIDATES[candidate],
        }
        chosen.append(Condition(name, search_trial, params, 1, ("stable_baselines3",)))
    return chosen


def report(results: Results, options: Options) -> Iterator[RenderableType]:
    rows = table(
        "Settings of PPO+", "Level", "Steps", "Candidate", *CHOICES, "Seeds", "Return", "Goal rate", "Score"
    )
    rows.caption = "The score is the return plus 100 times the goal rate, since standing still returns 0."
    for name, (level, _, candidate) in _entries().items():
        if trials := results.get(name):
            earned, rate = np.median([(each["return"], each["goal_rate"]) for each in trials], axis=0)
            settings = [str(getattr(CANDIDATES[candidate], field)) for field in CHOICES]
            scores = f"{earned:.1f}", f"{rate:.2f}", f"{earned + 100 * rate:.0f}"
            rows.add_row(
                str(level), f"{trials[0]['steps']:,}", candidate, *settings, str(len(trials)), *scores
            )
    yield rows
