"""``hebbgraph train-controller``."""

from __future__ import annotations

import os
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import gymnasium as gym
from tyro.conf import Positional, arg

from hebbgraph.models import ARMS
from hebbgraph.train.controller_training import STEPS, UPDATES, fit_controller, keeper_of_steps

from ._flags import parse
from ._folder import CHECKPOINT, checkpoint_in
from ._run import Run, open_run
from ._world import World

CONTROLLER = "controller.safetensors"


@dataclass(frozen=True)
class TrainController:
    """Fit a new controller to a run's steps, and save it for `explore --controller FILE`."""

    run: Annotated[Positional[Path], arg(metavar="DIR")]
    """A run's folder, or a checkpoint. The run is left as it is."""
    updates: int = UPDATES
    """Gradient updates."""
    steps: int = STEPS
    """A run with the built-in controller keeps no steps, so its agent takes this many more."""
    seed: int = 0
    """Fixes the first weights and the batches."""
    world: Annotated[str | None, arg(metavar="WORLD")] = None
    """The run's world, if its map has moved or the checkpoint does not name it."""
    out: Annotated[Path | None, arg(metavar="FILE")] = None
    """By default controller.safetensors beside the checkpoint."""
    overwrite: bool = False
    """Replace that file if it exists."""
    device: str = "cpu"
    """The torch device to train on."""


def main(argv: Sequence[str]) -> int:
    flags = parse(TrainController, "train-controller", argv)
    checkpoint = checkpoint_in(flags.run)
    out = flags.out or checkpoint.with_name(CONTROLLER)
    if out.is_dir() or out.name == CHECKPOINT or (out.exists() and out.samefile(checkpoint)):
        raise ValueError(f"--out must name a file for the controller alone, not {out}")
    if os.path.lexists(out) and not flags.overwrite:
        raise ValueError(f"{out} exists: pass --overwrite, or another --out")
    out.parent.mkdir(parents=True, exist_ok=True)
    agent, env = open_run(flags.run, flags.world, flags.device)
    saved = keeper_of_steps(agent) is not None
    if env is None and not saved:
        env = _world_of(agent, flags.world)
    fit = fit_controller(agent, env, flags.updates, flags.steps, flags.seed)
    fit.controller.save(out)
    source = "saved steps" if saved else "new steps of the run's agent"
    print(f"Fitted to {fit.steps:,} {source}; on those held out it errs by {fit.error:.1%} of a step.")
    print(f"  hebbgraph explore WORLD --controller {shlex.quote(str(out))}")
    return 0


def _world_of(agent: ARMS, name: str | None) -> gym.Env:
    if (run := Run.noted(agent.notes)) is not None:
        return run.world_again(name).make()
    if name is None:
        raise ValueError("the checkpoint holds no steps and names no world to take some in: pass --world")
    return World.named(name, {}).make()
