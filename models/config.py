"""The rules and sizes that an agent is built with."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args, get_origin, get_type_hints


@dataclass(frozen=True, kw_only=True)
class ARMSConfig:
    """One ARMS loop runs every choice of these rules. Lengths are in the world's own units."""

    search: Literal["frontier", "epistemic"] = "frontier"
    """How goals are chosen and the segraph grows: probe the widest gap, or the paper's score."""
    routing: Literal["cost", "threshold"] = "cost"
    """Routes of least length and risk, or of fewest hops over the affordance threshold (τ)."""
    waypoints: Literal["centre", "uniform"] = "centre"
    """Aim at a field's centre, or at a uniform draw from it."""
    stress: Literal["variance", "failures"] = "variance"
    """What makes the epistemic search refine an edge: mixed outcomes, or failures alone."""
    rewards: Literal["routes", "vertices"] = "routes"
    """Learn each edge's cost in reward, or the paper's time-averaged reward of each vertex."""
    prior: Literal["naive", "astute", "misled"] = "naive"
    """What sizes new fields: nothing, a reachability callback, or that callback inverted."""
    fields: Literal["hark", "exact"] = "hark"
    """Place fields on band cells, or closed-form balls."""
    planner: Literal["waves", "scipy"] = "waves"
    """Routes by waves over the graph memory, or by scipy's Dijkstra."""
    first_radius: float | None = None
    """The first field's radius (σ). By default it is three steps."""
    step: float | None = None
    """The length that counts as a step. By default the agent measures it."""
    max_vertices: int = 20_000
    """The vertex cap. Near it refinement slows, and at it the least useful vertex is deleted."""
    n_cells: int | None = None
    """The number of band cells (N). By default it grows with the dimension."""

    def __post_init__(self) -> None:
        hints = get_type_hints(type(self))
        for field in fields(self):
            hint, value = hints[field.name], getattr(self, field.name)
            if get_origin(hint) is Literal:
                if value not in get_args(hint):
                    raise ValueError(
                        f"{field.name} must be one of {', '.join(get_args(hint))}, not {value!r}"
                    )
            elif not (value is None and field.default is None):
                _check_number(field.name, value, whole=int in (hint, *get_args(hint)))
        if self.max_vertices < 2:
            raise ValueError(f"max_vertices must be at least 2, not {self.max_vertices}")
        if self.n_cells is not None and self.n_cells % 2:
            raise ValueError(f"n_cells must be even, not {self.n_cells}")
        if self.search == "frontier" and self.stress != "variance":
            raise ValueError("stress belongs to search='epistemic'; the frontier search refines by gaps")

    @classmethod
    def paper(cls, **changes: Any) -> ARMSConfig:
        """The paper's rules, with any ``changes``."""
        rules = {"search": "epistemic", "routing": "threshold", "waypoints": "uniform", "rewards": "vertices"}
        return cls(**{**rules, "max_vertices": 750, **changes})


def _check_number(name: str, value: object, whole: bool) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, int if whole else int | float)
        or not 0 < value < math.inf
    ):
        raise ValueError(f"{name} must be a positive {'integer' if whole else 'number'}, not {value!r}")
