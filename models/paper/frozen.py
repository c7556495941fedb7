"""What a frozen agent knows of a segraph that the paper's rules grew."""

from __future__ import annotations

import math

from ..segraph.growth import Routes
from ..segraph.segraph import Segraph
from .goals import reward_leads
from .rules import Rules
from .scores import affordance


def frozen_routes(segraph: Segraph, rules: Rules, level: float) -> Routes:
    edges, worth = segraph.edges(), affordance(segraph, rules)
    edges = edges._replace(cost=edges.cost * (level / worth.clamp(min=1e-9)).clamp(min=1) ** 2)
    leads = reward_leads(segraph)
    if not len(leads) or leads.max() <= 0:
        return Routes(edges)
    return Routes(edges, edges.cost, leads.new_zeros(()).where(leads == leads.max(), math.inf))
