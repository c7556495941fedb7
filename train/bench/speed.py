"""The agent's speed and memory: against PPO in the same trial, and against itself when smaller."""

from __future__ import annotations

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence

import gymnasium as gym
from rich.console import RenderableType

from hebbgraph.models import ARMS, ARMSConfig
from hebbgraph.train import learn

from .mazes import make_world
from .suite import Condition, Figures, Options, Results
from .tables import cell, column, median, quartiles, table, verdict

ROLLOUT = 2048  # PPO learns in whole rollouts
RATES = {  # the config, the controller, and the least ratio to PPO's step rate
    "step rate, default": (ARMSConfig(), None, 3.0),
    "step rate, learned controller": (ARMSConfig(), "learned", 0.5),
    "step rate, paper": (ARMSConfig.paper(), None, None),
}
GROWTH = "growth"
SIZES = (200, 2000, 5000, 10_000, 20_000)
MEGABYTE = 1e6


def rate_trial(seed: int, config: ARMSConfig, controller: str | None, steps: int) -> Figures:
    """Env steps per CPU second while learning the 5x5 maze from nothing, for ARMS and for default PPO."""
    from stable_baselines3 import PPO

    def arms(env: gym.Env) -> Callable[[int], object]:
        agent = ARMS.for_env(env, config, seed=seed, controller=controller)
        return lambda count: learn(agent, env, count)

    def ppo(env: gym.Env) -> Callable[[int], object]:
        return PPO("MlpPolicy", env, n_steps=ROLLOUT, seed=seed, device="cpu").learn

    rates = {}
    for build in (arms, ppo):
        warm_up, train = (build(make_world({"name": "5x5"}, seed)) for _ in range(2))
        warm_up(ROLLOUT)
        began = time.process_time()
        train(steps)
        rates[build.__name__] = steps / (time.process_time() - began)
    return rates


def growth_trial(seed: int, sizes: Sequence[int]) -> Figures:
    """Grow a segraph in a fresh process, whose peak memory owes nothing to other trials."""
    command = [sys.executable, "-m", f"{__package__}.growth", *map(str, (seed, *sizes))]
    child = subprocess.run(command, capture_output=True, text=True)
    if child.returncode:
        raise RuntimeError(child.stderr.strip().rpartition("\n")[2] or f"status {child.returncode}")
    return {"stages": json.loads(child.stdout)}


def conditions(options: Options) -> list[Condition]:
    steps, seeds = (ROLLOUT, 1) if options.quick else (5 * ROLLOUT, 3)
    rates = [
        Condition(
            name,
            rate_trial,
            {"config": config, "controller": own, "steps": steps},
            seeds,
            ("stable_baselines3",),
        )
        for name, (config, own, _) in RATES.items()
    ]
    return [*rates, Condition(GROWTH, growth_trial, {"sizes": (40, 400) if options.quick else SIZES}, seeds)]


def report(results: Results, options: Options) -> Iterator[RenderableType]:
    rows = table("Speed and memory", "Work", "Seeds", "Figure", "Target", "Met", "Medians")
    rows.caption = "(Q1, median, Q3) over seeds, in CPU time on one thread."
    for name, (_, _, least) in RATES.items():
        if trials := results.get(name):
            ratios = [figures["arms"] / figures["ppo"] for figures in trials]
            arms, ppo = (cell(median(column(trials, side)), ",.0f") for side in ("arms", "ppo"))
            goal = (f"≥ {least}", verdict((median(ratios) or 0) >= least)) if least else ("-", verdict(None))
            figure = quartiles(ratios, ".2f")
            rows.add_row(f"{name}, over PPO's", str(len(trials)), figure, *goal, f"{arms} and {ppo} steps/s")
    runs = [{stage["vertices"]: stage for stage in figures["stages"]} for figures in results.get(GROWTH, [])]
    for work, values, most in _growth_rows(runs) if runs else ():
        met = verdict((median(values) or 0) <= most)
        rows.add_row(work, str(len(runs)), quartiles(values, ".2f"), f"≤ {most}", met, "")
    yield rows
    if runs:
        yield _stages(runs)


def _growth_rows(runs: Sequence[dict[int, Figures]]) -> Iterator[tuple[str, list[float], int]]:
    """Each row's name, its figure in each run, and the most that is allowed."""

    def ratios(figure: str, size: int) -> list[float]:
        return [run[size][figure] / run[size // 10][figure] for run in runs]

    largest = max(runs[0])
    for size in runs[0]:
        if size // 10 in runs[0]:
            yield f"time per step, {size:,} vertices over {size // 10:,}", ratios("step_seconds", size), 2
    yield (
        f"peak GB of the process at {largest:,} vertices",
        [run[largest]["peak_bytes"] / 1e9 for run in runs],
        1,
    )
    # Storage grows in steps, so linear growth need not show as a ratio of exactly 1.
    per_vertex = [ratio / 10 for ratio in ratios("state_bytes", largest)]
    yield f"state per vertex, {largest:,} vertices over {largest // 10:,}", per_vertex, 2


def _stages(runs: Sequence[dict[int, Figures]]) -> RenderableType:
    rows = table(
        "Growth in one large maze", "Vertices", "Steps", "µs a step", "State, MB", "Peak of the process, MB"
    )
    rows.caption = "Medians. The time is that of the steps since the segraph was half as large."
    for size in runs[0]:
        steps, seconds, state, peak = (
            median([run[size][name] for run in runs]) or 0
            for name in ("steps", "step_seconds", "state_bytes", "peak_bytes")
        )
        rows.add_row(
            f"{size:,}",
            f"{steps:,.0f}",
            f"{1e6 * seconds:.0f}",
            f"{state / MEGABYTE:.1f}",
            f"{peak / MEGABYTE:.0f}",
        )
    return rows
