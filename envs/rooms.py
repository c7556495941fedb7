"""Random worlds with no corridors."""

from __future__ import annotations

import numpy as np
import shapely
from shapely import affinity

from .areas import RegionLayout

_CELL = 0.15


def obstacle_room(seed: int = 0, obstacles: int = 14) -> RegionLayout:
    """A room as large as the 5x5 maze, with slabs at random places and angles. They may overlap."""
    if obstacles < 0:
        raise ValueError(f"obstacles must not be negative, not {obstacles}")
    rng, side = np.random.default_rng(seed), 27.0
    room = shapely.box(0, 0, side, side)
    for x, y, length, width, angle in rng.uniform((0, 0, 3, 0.5, 0), (side, side, 9, 3, 180), (obstacles, 5)):
        slab = shapely.box(x - length / 2, y - width / 2, x + length / 2, y + width / 2)
        room = room.difference(affinity.rotate(slab, angle))
    if room.is_empty:
        raise ValueError(f"{obstacles} obstacles leave no free space")
    return RegionLayout(max(shapely.get_parts(room), key=shapely.area), cell=_CELL)


def two_rooms(seed: int = 0, gap: float = 0.3) -> RegionLayout:
    """Two rooms of 12 by 12. The wall between them is 0.5 thick, with one gap at a random place."""
    if not 0.05 <= gap <= 10:
        raise ValueError(f"gap must be from 0.05 to 10, not {gap}")
    side, wall = 12.0, 0.5
    sill = np.random.default_rng(seed).uniform(1, side - 1 - gap)
    region = shapely.union_all(
        [
            shapely.box(0, 0, side, side),
            shapely.box(side, sill, side + wall, sill + gap),
            shapely.box(side + wall, 0, 2 * side + wall, side),
        ]
    )
    return RegionLayout(region, start=(side / 2, side / 2), cell=min(_CELL, gap / 3))
