"""The values that the paper leaves open. One set serves every maze, and it is saved with the agent."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Rules:
    """The paper's symbols are in brackets. A unit is the body's: the ground that three steps cover."""

    # An edge's reliability. Pessimism ranks an untried edge through a wall below a proven, smaller one.
    prior_successes: float = 0.07  # pseudo-count (ñ_s)
    prior_failures: float = 0.4  # pseudo-count (ñ_f)

    # The affordance threshold
    adaptation: float = 0.2  # the weight of the newest gap in each step size; higher is less steady (β)
    rise_share: float = 0.13  # of its gap, that a rise aims to close; higher shuts good edges too (λ⁺)
    fall_share: float = 0.75  # the same for a fall; lower costs more searches for a path (λ⁻)

    # Stress (c), for each attempt. Higher refines sooner, but leaves routes with less affordance.
    variance_stress: float = 0.5
    failure_stress: float = 0.18
    brake: float = 0.8  # the share of c that is gone at the vertex cap, which lets the segraph settle
    brake_power: int = 4  # of the segraph's fullness; higher brakes later

    # Extension
    extend_base: int = 8  # a vertex is extended at its 1st, 8th, 64th... visit; lower costs more time
    shell: float = 1.25  # radii from a field's centre to new ones; further is quicker but leaves gaps
    growth: float = math.sqrt(2)  # the ratio between the three sizes that are tried
    least_openness: float = 0.35  # the believed reachable share that a field needs, unless of the last size
    candidates: int = 4  # times the dimension squared, the points tried; more cover better, at more cost

    # Refinement and redundancy
    shrink: float = 2 / 3  # a child's radius, in its parent's; smaller makes more vertices (a)
    core: float = 0.75  # a child's distance from its parent's centre, in the parent's radii
    spacing: float = 1.1  # radii from another's centre within which a new field is redundant
    coarse: float = 2.7  # a field this many times as large as a new one does not make it redundant

    # Deletion
    deletion_tries: int = 16  # vertices examined for one that the routes can do without
    deletion_hops: int = 6  # the longest way round a deleted vertex that counts

    # Goals
    tie: float = 0.999  # of the highest epistemic score, the share that counts as equal to it
    reluctance: float = 20.0  # the lead in reward, in mean deviations, that gives even odds of exploiting
    fringe: float = 0.1  # the least activation of a field from which a goal, or a frozen move, is tried
    goal_shift: float = 0.5  # units; a goal that moves less is followed without a new route

    # A frozen agent
    caution: float = 4.0  # an edge costs its reliability to minus this power; higher goes further round
    setback: float = 20.0  # the factor on a move's cost each time it fails; lower tries it more often

    # Limits that keep every step and every move finite
    decisions: int = 24  # pieces of planning in one step, after which the agent stands still
    move_limit: int = 200  # steps after which a move fails, whatever the controller says
