"""``hebbgraph navigate``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from tyro.conf import Positional, arg

from hebbgraph.envs import Maze
from hebbgraph.models import ARMS
from hebbgraph.train import plots
from hebbgraph.train._bookmark import NOTE as BOOKMARK
from hebbgraph.train._driver import check_spaces
from hebbgraph.train.evaluation import Walk, walk

from ._flags import parse
from ._folder import ROUTE, checkpoint_in
from ._run import open_run

NO_ROUTE = 1  # the exit status


@dataclass(frozen=True)
class Navigate:
    """Walk a saved agent to a goal, print the length and draw the route. With no route, exit with 1."""

    run: Annotated[Positional[Path], arg(metavar="DIR")]
    """A run's folder, or a checkpoint."""
    start: Annotated[tuple[float, ...], arg(metavar="X Y")]
    """One number for each axis, as in the run's pictures."""
    goal: Annotated[tuple[float, ...], arg(metavar="X Y")]
    """The same."""
    world: Annotated[str | None, arg(metavar="WORLD")] = None
    """The run's world, if its map has moved or the checkpoint does not name it."""
    out: Annotated[Path | None, arg(metavar="FILE")] = None
    """The picture. By default route.png beside the checkpoint."""
    device: str = "cpu"
    """The torch device of the agent."""


def main(argv: Sequence[str]) -> int:
    flags = parse(Navigate, "navigate", argv)
    agent, env = open_run(flags.run, flags.world, flags.device)
    for name, point in (("start", flags.start), ("goal", flags.goal)):
        if len(point) != agent.spaces.state_dim or not math.isfinite(sum(point)):
            raise ValueError(f"--{name} must be {agent.spaces.state_dim} finite numbers, not {list(point)}")
    start, goal = np.array(flags.start), np.array(flags.goal)
    agent.eval()
    if env is not None and isinstance(env.unwrapped, Maze):
        check_spaces(agent, env)
        trip, verdict = _walk(agent, env.unwrapped, start, goal)
    else:
        trip, verdict = _plan(agent, start, goal)
    print(verdict, flush=True)
    picture = flags.out or checkpoint_in(flags.run).with_name(ROUTE)
    with plots.figure(picture, panel=(8.0, 7.0)) as (ax,):
        plots.segraph(ax, agent, env, title=verdict)
        plots.route(ax, trip.trail, goal=goal)
    print(f"  {picture}")
    return 0 if trip.arrived else NO_ROUTE


def _walk(agent: ARMS, maze: Maze, start: np.ndarray, goal: np.ndarray) -> tuple[Walk, str]:
    """Walk in the maze as it was when the run was saved, which a swap may have changed."""
    note = agent.notes.get(BOOKMARK)
    maze.reset(seed=0)
    if note and note["world"] == maze.fingerprint:
        maze.set_state(note["state"])
    maze.swap = None
    here, there = ((point - maze.offset) / maze.unit for point in (start, goal))
    maze.layout.standing_place(here, "the start")
    nowhere = Walk(start[None], False)
    if not maze.is_free(goal[None])[0]:
        return nowhere, "no route: the goal is in a wall or off the map"
    distance = math.dist(here, there)
    if distance > maze.step_length / 2:
        if (plan := agent.plan(start, goal)) is None:
            return nowhere, "no route: the agent knows no way from the start to the goal"
        distance = Walk(plan.waypoints.cpu().numpy() / maze.unit, True).length
    trip = walk(agent, maze, here, there, maze.patience * (int(10 * distance / maze.step_length) + 400))
    trip, steps = Walk(maze.seen(trip.trail), trip.arrived), len(trip.trail) - 1
    if not trip.arrived:
        return trip, f"no route: after {steps} steps the agent had not found a way to the goal"
    return trip, f"arrived: length {trip.length:.6g} in {steps} steps"


def _plan(agent: ARMS, start: np.ndarray, goal: np.ndarray) -> tuple[Walk, str]:
    """Only a maze lets an agent be put down anywhere, so elsewhere the route is planned and not walked."""
    if (plan := agent.plan(start, goal)) is None:
        return Walk(start[None], False), "no route: the agent knows no way from the start to the goal"
    trip = Walk(plan.waypoints.cpu().numpy(), True)
    return trip, f"planned, not walked: length {trip.length:.6g}, reliability {plan.reliability:.3g}"
