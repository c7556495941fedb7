"""The agent's speed and memory: against the number of bodies, and against the number of vertices."""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Iterator, Sequence

from rich.console import RenderableType

from hebbgraph.models import ARMS, ARMSConfig
from hebbgraph.train import learn

from .clock import Stopwatch
from .rates import BODIES, WARM_UP, compiled_trial, curve_table, curve_trial, maze_for
from .suite import Condition, Figures, Options, Results
from .tables import cell, column, median, quartiles, table, verdict

CURVE, COMPILED, GROWTH = "throughput", "compiled", "growth"
RATES = {  # the config, the controller and the bodies
    "step rate, paper preset": (ARMSConfig.paper(), None, 1),
    "step rate, learned controller": (ARMSConfig(), "learned", 1),
    "step rate, learned controller, 64 bodies": (ARMSConfig(), "learned", 64),
}
SIZES = (1400, 20_000)  # the first ends near 2,000 vertices
MOST_GIGABYTES, MOST_SLOWING = 2, 2  # of the process, and of a tick with ten times the vertices
MEGABYTE = 1e6


def rate_trial(
    seed: int, config: ARMSConfig, controller: str | None, bodies: int, steps: int, device: str
) -> Figures:
    """Env steps a second while learning the 5x5 maze from nothing."""
    env = maze_for(bodies, seed, device)
    warm, agent = (
        ARMS.for_env(env, config, seed=seed, controller=controller, device=device) for _ in range(2)
    )
    learn(warm, env, WARM_UP * bodies)
    watch = Stopwatch(device)
    return {"rate": learn(agent, env, steps).steps / watch.seconds, "steps": agent.steps}


def growth_trial(seed: int, bodies: int, device: str, sizes: Sequence[int]) -> Figures:
    """Grow segraphs in a fresh process, whose peak memory owes nothing to other trials."""
    task = json.dumps({"seed": seed, "bodies": bodies, "device": device, "sizes": sizes})
    child = subprocess.run(
        [sys.executable, "-m", f"{__package__}.growth", task], capture_output=True, text=True
    )
    if child.returncode:
        raise RuntimeError(child.stderr.strip().rpartition("\n")[2] or f"status {child.returncode}")
    return {"bodies": bodies, "stages": json.loads(child.stdout)}


def conditions(options: Options) -> list[Condition]:
    quick, on = options.quick, {"device": options.device}
    seeds = 1 if quick else 3
    curve = {"bodies": (1, 16), "ticks": WARM_UP} if quick else {"bodies": BODIES, "ticks": 300}
    growth = {"bodies": 16, "sizes": (20, 200)} if quick else {"bodies": 1024, "sizes": SIZES}
    chosen = [Condition(CURVE, curve_trial, curve | on, seeds)]
    for name, (config, controller, bodies) in RATES.items():
        steps = max(300, 80 * bodies) if quick else max(3000, 200 * bodies)
        params = {"config": config, "controller": controller, "bodies": bodies, "steps": steps}
        chosen.append(Condition(name, rate_trial, params | on, 1))
    if not quick:  # compiling takes a minute
        chosen.append(Condition(COMPILED, compiled_trial, {"bodies": BODIES[-1], "ticks": 300} | on, 1))
    return [*chosen, Condition(GROWTH, growth_trial, growth | on, 1)]


def report(results: Results, options: Options) -> Iterator[RenderableType]:
    if results.get(CURVE):
        yield curve_table(results[CURVE])
    if trials := results.get(COMPILED):
        rows = table(
            "The frozen policy under torch.compile", "Bodies", "Seeds", "As it is, actions/s", "Compiled"
        )
        figures = (quartiles(column(trials, name), ",.0f") for name in ("plain", "compiled"))
        rows.add_row(f"{trials[0]['bodies']:,}", str(len(trials)), *figures)
        yield rows
    rates = table("Other agents while they learn", "Agent", "Steps", "Seeds", "Steps/s")
    rates.caption = "From nothing, in the 5x5 maze."
    for name in RATES:
        if trials := results.get(name):
            figure = quartiles(column(trials, "rate"), ",.0f")
            rates.add_row(name.partition(", ")[2], f"{trials[0]['steps']:,}", str(len(trials)), figure)
    if rates.row_count:
        yield rates
    if trials := results.get(GROWTH):
        yield _growth(trials)


def _growth(trials: Sequence[Figures]) -> RenderableType:
    rows = table(
        f"Large segraphs, with {trials[0]['bodies']:,} bodies",
        *("Vertices", "Seeds", "Ticks", "ms a tick", "Over the last row", f"≤ {MOST_SLOWING}"),
        *("Frozen, actions/s", "State, MB", "Peak of the process, MB", f"≤ {MOST_GIGABYTES} GB"),
        caption="Each row is a maze of its own, in which the bodies start scattered. "
        "It is timed while the segraph still grows.",
    )
    last = None
    for stages in zip(*column(trials, "stages"), strict=True):
        stage = {name: median(column(stages, name)) or 0.0 for name in stages[0]}
        slowing = last and stage["tick_seconds"] / last
        last = stage["tick_seconds"]
        rows.add_row(
            *(f"{stage['vertices']:,.0f}", str(len(trials)), f"{stage['ticks']:,.0f}", f"{1e3 * last:.1f}"),
            *(cell(slowing, ".2f"), verdict(slowing <= MOST_SLOWING if slowing else None)),
            *(f"{stage['frozen']:,.0f}", f"{stage['state_bytes'] / MEGABYTE:.1f}"),
            *(f"{stage['peak_bytes'] / MEGABYTE:,.0f}", verdict(stage["peak_bytes"] <= MOST_GIGABYTES * 1e9)),
        )
    return rows
