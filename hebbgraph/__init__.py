"""Hebbian binding, graph memory, band cells and wave pathfinding as PyTorch modules."""

from pathlib import Path as _Path

from .band_cells import BandCells
from .binding import Binding, HebbianMemory, bind, recall
from .dijkstra import ScipyPathfinder
from .fields import ExactFields, PlaceFields
from .frequencies import frequency_range
from .graph import GraphMemory
from .hark import HaRKMemory
from .waves import WavePathfinder

__version__ = "0.1.0"
__all__ = [
    "BandCells",
    "Binding",
    "ExactFields",
    "GraphMemory",
    "HaRKMemory",
    "HebbianMemory",
    "PlaceFields",
    "ScipyPathfinder",
    "WavePathfinder",
    "bind",
    "frequency_range",
    "recall",
]

# In a checkout, models/, envs/ and train/ lie beside this folder; installed, they lie inside it.
# Python started in a checkout finds this folder first, so let it look one level up as well.
_here = _Path(__file__).parent
if not (_here / "models").is_dir():
    __path__.append(str(_here.parent))
