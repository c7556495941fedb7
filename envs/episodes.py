"""The trips and the step limit of a maze's episodic form."""

from __future__ import annotations

import numpy as np

from .layout import Layout

SLACK, SPARE = 5, 40  # a trip may take SLACK times its route's steps, and SPARE steps more
_REDRAWS = 20


def step_limit(distance: float, step: float, patience: int) -> int:
    """The most steps allowed for a route of this length."""
    return patience * (int(SLACK * distance / step) + SPARE)


def draw_trips(layout: Layout, count: int, rng: np.random.Generator, apart: float) -> np.ndarray:
    """``(2, count, dim)`` starts and goals, more than ``apart`` from each other unless the world is tiny."""
    trips = layout.places(2 * count, rng).reshape(2, count, layout.dim)
    for _ in range(_REDRAWS):
        close = np.linalg.norm(layout.difference(*trips), axis=1) <= apart
        if not close.any():
            break
        trips[1, close] = layout.places(int(close.sum()), rng)
    return trips
