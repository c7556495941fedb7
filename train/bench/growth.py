"""Time and memory while one agent's segraph grows. It runs as a script, for a process of its own."""

from __future__ import annotations

import json
import math
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import torch

from hebbgraph.models import ARMS, ARMSConfig
from hebbgraph.train import learn

from .mazes import make_world
from .suite import Figures

VERTICES_PER_NODE = 4  # fewer than a maze takes, so that it is still being explored at the end
STEPS_PER_VERTEX = 200  # beyond which growth has stalled


def grow(seed: int, sizes: Sequence[int]) -> list[Figures]:
    """At each size: the CPU time of a step since the segraph was half as large, and the memory."""
    torch.set_num_threads(1)
    side = math.ceil(math.sqrt(max(sizes) / VERTICES_PER_NODE))
    env = make_world({"name": "5x5", "side": side}, seed)
    config = ARMSConfig(max_vertices=2 * max(sizes))  # near its cap, an agent holds back
    learn(ARMS.for_env(env, config, seed=seed + 1), env, 300)  # warms up
    agent = ARMS.for_env(env, config, seed=seed)
    marks, stages = {}, []
    for size in sorted({*sizes, *(size // 2 for size in sizes)}):
        while agent.segraph.n_vertices < size:
            if agent.steps > STEPS_PER_VERTEX * size:
                raise RuntimeError(f"only {agent.segraph.n_vertices} vertices after {agent.steps} steps")
            learn(agent, env, 100)
        marks[size] = time.process_time(), agent.steps
        if size in sizes:
            seconds, steps = (now - then for now, then in zip(marks[size], marks[size // 2], strict=True))
            state = sum(tensor.nbytes for tensor in agent.state_dict().values())
            stage = {"vertices": size, "steps": agent.steps, "step_seconds": seconds / steps}
            stages.append(stage | {"state_bytes": state, "peak_bytes": peak_bytes()})
    return stages


def peak_bytes() -> int:
    """This process's largest resident size so far."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


if __name__ == "__main__":
    print(json.dumps(grow(int(sys.argv[1]), [int(size) for size in sys.argv[2:]])))
