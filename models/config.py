"""The rules and sizes that an agent is built with."""

from __future__ import annotations

import math
import sys
import warnings
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args, get_origin, get_type_hints

RULES = {  # the rules that each search runs
    "frontier": {"routing": "cost", "waypoints": "centre", "rewards": "routes"},
    "epistemic": {"routing": "threshold", "waypoints": "uniform", "rewards": "vertices"},
}


@dataclass(frozen=True, kw_only=True)
class ARMSConfig:
    """``ARMSConfig()`` is the default agent, and ``ARMSConfig.paper()`` the paper's.

    ``search`` picks one of the two loops, and each has its own ``routing``, ``waypoints`` and ``rewards``.
    Mixing those is deprecated: the agent runs the loop's own, and warns. The other fields serve both loops,
    but for ``stress``. Lengths are in the world's own units.
    """

    search: Literal["frontier", "epistemic"] = "frontier"
    """The loop: ours, which probes gaps with any number of bodies, or the paper's, with one body."""
    routing: Literal["cost", "threshold"] = "cost"
    """Follows from search. Routes of least length and risk, or of fewest hops over a threshold (τ)."""
    waypoints: Literal["centre", "uniform"] = "centre"
    """Follows from search. Aim at a field's centre, or at a uniform draw from the field."""
    stress: Literal["variance", "failures"] = "variance"
    """What makes the paper's loop refine an edge: mixed outcomes, or the count of failures alone."""
    rewards: Literal["routes", "vertices"] = "routes"
    """Follows from search. Value whole routes by their reward, or each vertex by its reward per step."""
    prior: Literal["naive", "astute", "misled"] = "naive"
    """What sizes new fields: nothing, the function given as reachable=, or that function inverted."""
    fields: Literal["hark", "exact"] = "hark"
    """Place fields on band cells, or the closed-form Gaussians that they approximate, as an oracle."""
    planner: Literal["waves", "scipy"] = "waves"
    """Routes by waves over the graph memory, or by scipy's Dijkstra on the host, as an oracle."""
    first_radius: float | None = None
    """The first field's radius (σ). By default it is the ground that three steps cover."""
    step: float | None = None
    """The length that counts as a step, which sets the size of fields. By default the agent measures it."""
    max_vertices: int = 20_000
    """The vertex cap, which bounds memory. At it, a new vertex takes the place of a less useful one."""
    n_cells: int | None = None
    """The even number of band cells (N). More give less cross-talk. By default 1,024 to 4,096."""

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
        preset: dict[str, Any] = {"search": "epistemic", **RULES["epistemic"], "max_vertices": 750}
        return cls(**preset | changes)


def warn_of_mixed_rules(config: ARMSConfig) -> None:
    """Say which of a config's rules its search does not run, at the user's line that builds the agent."""
    run = {name: rule for name, rule in RULES[config.search].items() if getattr(config, name) != rule}
    if not run:
        return
    asked = ", ".join(f"{name}={getattr(config, name)!r}" for name in run)
    instead = ", ".join(f"{name}={rule!r}" for name, rule in run.items())
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("hebbgraph."):
        frame, level = frame.f_back, level + 1
    warnings.warn(
        f"{asked} with search={config.search!r} is deprecated, and the agent runs {instead}: "
        "start from ARMSConfig() or ARMSConfig.paper(), and leave those rules as they are",
        DeprecationWarning,
        stacklevel=level,
    )


def _check_number(name: str, value: object, whole: bool) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, int if whole else int | float)
        or not 0 < value < math.inf
    ):
        raise ValueError(f"{name} must be a positive {'integer' if whole else 'number'}, not {value!r}")
