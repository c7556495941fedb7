"""Writes the version 2 files of this folder. Once a release has read that version, never run it again."""

import json
from pathlib import Path

import gymnasium as gym

import hebbgraph.envs  # noqa: F401
from hebbgraph.models import ARMS, ARMSConfig
from hebbgraph.train import learn

MAZE = "hebbgraph/Maze-v0", {"side": 2}
RUNS = {  # the world, the config, the bodies and the steps
    "v2-maze": (MAZE, ARMSConfig(n_cells=256), 4, 1200),
    "v2-paper": (MAZE, ARMSConfig.paper(fields="exact"), 1, 301),
    "v2-pendulum": (("Pendulum-v1", {}), ARMSConfig(n_cells=256), 1, 301),
}

if __name__ == "__main__":
    folder, lines = Path(__file__).parent, []
    for name, ((world, options), config, bodies, steps) in RUNS.items():
        env = gym.make(world, **options) if bodies == 1 else gym.make_vec(world, bodies, **options)
        agent = learn(ARMS.for_env(env, config, seed=3), env, steps)
        agent.save(folder / f"{name}.safetensors")
        data = agent.segraph.arrays()
        expected = {"world": world, "options": options, "steps": agent.steps}
        expected |= {"vertices": len(data["radii"]), "edges": len(data["edges"])}
        expected |= {key: float(data[key].sum()) for key in ("centres", "visits", "successes", "failures")}
        lines.append(f"  {json.dumps(name)}: {json.dumps(expected)}")
    (folder / "v2.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
