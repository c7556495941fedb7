"""Time and memory while one agent's segraph grows. It runs as a script, for a process of its own."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch

from hebbgraph.envs import WORLDS
from hebbgraph.models import ARMS, ARMSConfig
from hebbgraph.train import learn

from .clock import Stopwatch
from .rates import frozen_rate
from .suite import Figures

VERTICES_PER_NODE = 3  # fewer than a maze takes, so that it is still being explored at the end
TICKS_PER_VERTEX = 50  # beyond which growth has stalled


def grow(seed: int, bodies: int, device: str, sizes: Sequence[int]) -> list[Figures]:
    """At each size: the time of a tick since the segraph was half as large, the frozen rate, the memory."""
    torch.set_num_threads(1)
    side = math.ceil(math.sqrt(max(sizes) / VERTICES_PER_NODE))
    env = gym.make_vec(WORLDS["5x5"], bodies, side=side, maze_seed=seed, device=device)
    config = ARMSConfig(max_vertices=2 * max(sizes))  # near its cap, an agent holds back
    learn(ARMS.for_env(env, config, seed=seed + 1, device=device), env, 60 * bodies)  # warms up
    agent, watch = ARMS.for_env(env, config, seed=seed, device=device), Stopwatch(device)
    marks, stages = {}, []
    for size in sorted({*sizes, *(size // 2 for size in sizes)}):
        before = agent.steps
        while agent.segraph.n_vertices < size or agent.steps == before:
            if agent.steps > TICKS_PER_VERTEX * size * bodies:
                raise RuntimeError(f"only {agent.segraph.n_vertices} vertices after {agent.steps} steps")
            learn(agent, env, 10 * bodies)
        marks[size] = np.array([watch.seconds, agent.steps / bodies])
        if size in sizes:
            seconds, ticks = marks[size] - marks[size // 2]
            state = sum(tensor.nbytes for tensor in agent.state_dict().values())
            stage = {"vertices": size, "ticks": agent.steps // bodies, "tick_seconds": seconds / ticks}
            stage |= {"state_bytes": state, "frozen": frozen_rate(agent, env, bodies, seed, ticks=30)}
            stages.append(stage | {"peak_bytes": peak_bytes()})
    return stages


def peak_bytes() -> int:
    """This process's largest resident size so far."""
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


if __name__ == "__main__":
    print(json.dumps(grow(**json.loads(sys.argv[1]))))
