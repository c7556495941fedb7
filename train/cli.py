"""The ``hebbgraph`` command."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib import import_module

COMMANDS = {
    "explore": "learn a world, and save the agent, a summary and pictures",
    "navigate": "walk a saved agent from a start to a goal",
    "train-controller": "fit a controller to a saved run's executions",
    "bench": "run benchmark suites",
}


def main(argv: Sequence[str] | None = None) -> int:
    name, *rest = sys.argv[1:] if argv is None else argv
    return import_module(f".commands.{name.replace('-', '_')}", __package__).main(rest)
