"""The learned controller beside the built-in one, and what the learning is worth."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import NamedTuple, cast

from rich.console import RenderableType
from rich.table import Table

from hebbgraph.envs import Maze
from hebbgraph.models import ARMS, ARMSConfig, LearnedController
from hebbgraph.train import evaluate, learn

from . import speed
from .goals import goal_trial
from .mazes import has_mastered, make_world
from .mountaincar import EpisodeLog, standing
from .suite import Condition, Figures, Options, Results
from .tables import NOTHING, cell, column, median, quartiles, steps_until, table, verdict

POINT_MAZE, CAR = "PointMaze_Medium-v3", "mountaincar-1"
RATE = "step rate, learned controller"
SEEDS, PAIRS = 5, 100
FUTILE_PAIRS = 20  # for the untrained network, whose trips all run to their limit
SCHOOLING, EVERY, PATIENCE = 6000, 250, 12_000  # steps: in the first maze; between scores; in the second


class Row(NamedTuple):
    """A world, and the target after so many steps. None means the built-in controller's figure."""

    steps: int
    figure: str
    target: float | None


ROWS = {
    "5x5": Row(3000, "reach", 0.99),
    "twisted": Row(10_000, "reach", 0.99),
    "drifting": Row(30_000, "reach", 0.95),
    "unicycle": Row(50_000, "reach", 0.95),
    POINT_MAZE: Row(50_000, "success", 0.95),
    CAR: Row(100_000, "return", None),
}


def reach_trial(
    seed: int, world: str, steps: int, pairs: int, controller: str, config: ARMSConfig
) -> Figures:
    """``controller`` may also be ``"untrained"``: the same network, with no updates."""
    env = make_world({"name": world}, seed)
    part = LearnedController.for_env(env, seed=seed, updates=0) if controller == "untrained" else controller
    agent = learn(ARMS.for_env(env, config, seed=seed, controller=part), env, steps)
    score = evaluate(agent, env, pairs, seed)
    return {"steps": steps, "reach": score.reach, "spl": score.spl, "vertices": agent.segraph.n_vertices}


def car_trial(seed: int, steps: int, controller: str, config: ARMSConfig) -> Figures:
    env = EpisodeLog(1)
    learn(ARMS.for_env(env, config, seed=seed, controller=controller), env, steps)
    last = standing(env.figures())
    return {"steps": steps, "return": last.median_return, "goal_rate": last.goal_rate}


def reuse_trial(seed: int, schooling: int, every: int, limit: int, pairs: int, config: ARMSConfig) -> Figures:
    """The steps in which a fresh controller, and one trained among other walls, master a drifting maze."""
    school = make_world({"name": "drifting"}, seed)
    veteran = learn(ARMS.for_env(school, config, seed=seed, controller="learned"), school, schooling)
    figures: Figures = {}
    for name, controller in (("fresh", "learned"), ("reused", copy.deepcopy(veteran.controller))):
        env = make_world({"name": "drifting", "twist_seed": seed}, seed + 1000)
        agent, figures[name] = ARMS.for_env(env, config, seed=seed + 1000, controller=controller), None
        while figures[name] is None and agent.steps < limit:
            if has_mastered(learn(agent, env, every), cast(Maze, env.unwrapped), pairs):
                figures[name] = agent.steps
    return figures


def conditions(options: Options) -> list[Condition]:
    quick, config = options.quick, {"config": ARMSConfig()}
    seeds, pairs, chosen = 1 if quick else SEEDS, 1 if quick else PAIRS, []
    for world, row in ROWS.items():
        for controller in ("learned", "pid", *(["untrained"] if world == "twisted" else [])):
            name, params = f"{world}, {controller}", {"steps": 150 if quick else row.steps, **config}
            params["controller"] = controller
            if world == POINT_MAZE:
                params |= {"world": f"gymnasium_robotics:{world}", "episodes": 1 if quick else 50}
                chosen.append(Condition(name, goal_trial, params, seeds, ("gymnasium_robotics",)))
            elif world == CAR:
                chosen.append(Condition(name, car_trial, params, seeds))
            else:
                trips = min(pairs, FUTILE_PAIRS) if controller == "untrained" else pairs
                chosen.append(Condition(name, reach_trial, params | {"world": world, "pairs": trips}, seeds))
    lengths = (100, 50, 50) if quick else (SCHOOLING, EVERY, PATIENCE)
    params = dict(zip(("schooling", "every", "limit"), lengths, strict=True)) | {"pairs": pairs, **config}
    rate = [condition for condition in speed.conditions(options) if condition.name == RATE]
    return [*chosen, Condition("reuse", reuse_trial, params, seeds), *rate]


def report(results: Results, options: Options) -> Iterator[RenderableType]:
    yield _worlds(results, options)
    rows = table("What the learning is worth", "Measure", "Seeds", "Figure", "Against", "Met")
    untrained, trained = (column(results.get(f"twisted, {c}", []), "reach") for c in ("untrained", "learned"))
    if untrained:
        met = None if options.quick else max(untrained) < 0.5
        cells = quartiles(untrained), f"trained: {quartiles(trained)}", verdict(met)
        rows.add_row(f"Untrained reach, twisted, {FUTILE_PAIRS} trips", str(len(untrained)), *cells)
    if trials := results.get("reuse"):
        fresh, reused = column(trials, "fresh"), column(trials, "reused")
        slow, fast = (
            median([PATIENCE + 1 if x is None else x for x in steps]) or 0 for steps in (fresh, reused)
        )
        cells = (
            steps_until(reused),
            f"fresh: {steps_until(fresh)}",
            verdict(None if options.quick else fast < slow),
        )
        rows.add_row("Steps to master a new drifting maze, reused", str(len(trials)), *cells)
    if trials := results.get(RATE):
        ratios = [figures["arms"] / figures["ppo"] for figures in trials]
        met = None if options.quick else (median(ratios) or 0) >= 0.5
        cells = quartiles(ratios, ".2f"), "at least 0.5", verdict(met)
        rows.add_row("Step rate while training, over PPO's", str(len(trials)), *cells)
    yield rows


def _worlds(results: Results, options: Options) -> Table:
    rows = table(
        "The learned controller",
        *("World", "Steps", "Figure", "Learned", "Seeds", "Worst seed", "Built-in", "Seeds", "Target", "Met"),
        caption="(Q1, median, Q3). The learned controller starts from random weights, and every step counts.",
    )
    for world, row in ROWS.items():
        trials = [results.get(f"{world}, {controller}", []) for controller in ("learned", "pid")]
        if not any(trials):
            continue
        learned, built_in = (column(each, row.figure) for each in trials)
        style, ours = ".1f" if world == CAR else ".3f", median(learned)
        target = row.target or median(built_in)
        met = None if options.quick or ours is None or target is None else ours >= target
        rows.add_row(
            *(world, f"{(trials[0] or trials[1])[0]['steps']:,}", row.figure),
            *(
                quartiles(learned, style),
                str(len(learned)),
                cell(min(learned), style) if learned else NOTHING,
            ),
            *(quartiles(built_in, style), str(len(built_in)), cell(target, style), verdict(met)),
        )
    return rows
