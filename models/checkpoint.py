"""An agent as one safetensors file."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from safetensors import safe_open
from safetensors.torch import load_file, save_file

from .config import ARMSConfig
from .spaces import Spaces

if TYPE_CHECKING:
    from .agent import ARMS

Agent = TypeVar("Agent", bound="ARMS")


def save(agent: ARMS, path: str | Path) -> None:
    header = {
        "version": 1,
        "config": asdict(agent.config),
        "spaces": asdict(agent.spaces),
        "seed": agent.seed,
    }
    save_file(
        {name: t.cpu() for name, t in agent.state_dict().items()}, path, {"hebbgraph": json.dumps(header)}
    )


def load(kind: type[Agent], path: str | Path, **parts: Any) -> Agent:
    with safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["hebbgraph"])
    agent = kind(Spaces(**header["spaces"]), ARMSConfig(**header["config"]), seed=header["seed"], **parts)
    agent.load_state_dict(load_file(path))
    return agent
