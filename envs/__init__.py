"""Gymnasium worlds. Importing this package registers them as ``hebbgraph/...-v0``."""

from .errors import MapError
from .maps import load_maze
from .maze import Maze
from .movingai import load_scenarios
from .worlds import WORLDS

__all__ = ["WORLDS", "MapError", "Maze", "load_maze", "load_scenarios"]
