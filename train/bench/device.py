"""Every module and a short run on a device, against the same on the CPU; and the device's throughput."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import torch
from rich.console import RenderableType

from hebbgraph.envs import WORLDS
from hebbgraph.models import ARMS
from hebbgraph.train import evaluate, learn

from .rates import WARM_UP, curve_table, curve_trial
from .scenarios import SCENARIOS
from .suite import Condition, Figures, Options, Results
from .tables import table

TOLERANCE = 1e-3  # of a difference from the CPU, as a share of the result's largest entry or of 1
LEAST_REACH = 0.9
BODIES, TICKS, TRIPS = 32, 250, 20  # of the short run, in a 3x3 maze
CURVE = "throughput"


def difference(there: torch.Tensor, here: torch.Tensor) -> float:
    """The largest difference between two results, on the scale of ``TOLERANCE``."""
    there = there.detach().cpu()
    if there.shape != here.shape or not torch.equal(there.isfinite(), finite := here.isfinite()):
        return math.inf
    there, here = (part.detach()[finite].to(torch.complex128) for part in (there, here))
    return float((there - here).abs().max() / here.abs().max().clamp(min=1)) if len(here) else 0.0


def module_trial(seed: int, device: str, scenario: str) -> Figures:
    there, here = (SCENARIOS[scenario](torch.device(where))() for where in (device, "cpu"))
    if strays := {result.device.type for result in there} - {torch.device(device).type}:
        raise RuntimeError(f"a result is on {strays.pop()}")
    return _passed(max(difference(*pair) for pair in zip(there, here, strict=True)))


def run_trial(seed: int, device: str, controller: str, ticks: int) -> Figures:
    """Learn on the device; then its frozen policy must act there as it does on the CPU.

    Rounding soon sends two runs different ways, so the learning itself is judged by its reach.
    """
    env: Any = gym.make_vec(WORLDS["5x5"], BODIES, side=3, maze_seed=seed, device=device)
    agent = learn(ARMS.for_env(env, seed=seed, controller=controller, device=device), env, BODIES * ticks)
    reach = evaluate(agent, env, TRIPS, seed).reach
    if ticks >= TICKS and reach < LEAST_REACH:
        raise RuntimeError(f"the reach is {reach:.2f}, and should be {LEAST_REACH} or more")
    there, here = agent.freeze(), copy.deepcopy(agent).cpu().freeze()
    seen = env.observation()
    goals, state, gaps = seen.flip(0), there.initial_state(BODIES), []
    for _ in range(10):
        expected = here(seen.cpu(), goals.cpu(), {name: part.cpu() for name, part in state.items()})[0]
        actions, state = there(seen, goals, state)
        gaps.append((actions.cpu() - expected).abs().amax(1))
        seen = env.step(actions)[0]
    return _passed(float(torch.cat(gaps).quantile(0.9))) | {"reach": reach}  # a tie may break either way


def _passed(gap: float) -> Figures:
    if not gap <= TOLERANCE:
        raise RuntimeError(f"it differs from the CPU by {gap:.2g}, and may by {TOLERANCE}")
    return {"difference": gap}


def conditions(options: Options) -> list[Condition]:
    on, ticks = {"device": options.device}, WARM_UP + 20 if options.quick else TICKS
    chosen = [Condition(name, module_trial, on | {"scenario": name}, 1) for name in SCENARIOS]
    for controller in ("pid", "learned"):
        params = on | {"controller": controller, "ticks": ticks}
        chosen.append(Condition(f"agent, {controller}", run_trial, params, 1))
    curve = {
        "bodies": (1, 16) if options.quick else (1, 64, 1024),
        "ticks": WARM_UP if options.quick else 120,
    }
    return [*chosen, Condition(CURVE, curve_trial, on | curve, 1)]


def report(results: Results, options: Options) -> Iterator[RenderableType]:
    rows = table(f"On {options.device}, against the CPU", "Check", "Passed", "Difference", "Reach")
    rows.caption = f"One seed. A difference may be {TOLERANCE} of the largest entry."
    for name, trials in results.items():
        if name != CURVE and trials:
            reach = trials[0].get("reach")
            rows.add_row(
                name, "yes", f"{trials[0]['difference']:.1e}", "-" if reach is None else f"{reach:.2f}"
            )
        elif name != CURVE:
            rows.add_row(name, "NO", "-", "-")
    yield rows
    if results.get(CURVE):
        yield curve_table(results[CURVE])
