"""The paper's scores of edges and vertices. An edge's are indexed by its slot in the graph memory."""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor

from ..segraph.segraph import Segraph
from .rules import Rules


class Counted(Segraph):
    """The type of a segraph that has the columns of :func:`counted`."""

    transits: Tensor  # for each vertex, the times that a successful move has left it
    last_visit: Tensor  # for each vertex, the step of its last visit, or of its making
    pathing_failures: Tensor  # for each edge, the times that it was the goal and no path led to it (n_ε)


def counted(segraph: Segraph) -> Counted:
    """Add the counts that only the paper's rules need."""
    segraph.add_column("transits", "vertex")
    segraph.add_column("last_visit", "vertex")
    segraph.add_column("pathing_failures", "edge")
    return cast(Counted, segraph)


def passable(segraph: Segraph) -> Tensor:
    """1 for each edge, and 0 for an empty slot or a ghost edge, which is one from an unvisited vertex."""
    return segraph.edges().cost.reciprocal().sign_()


def measure(segraph: Segraph) -> Tensor:
    """An edge's size: the product of its two fields' volumes, in those of a field of radius 1."""
    volumes = segraph.fields.radii.to(segraph.successes) ** segraph.dim
    return volumes.index_select(0, segraph.graph.src) * volumes.index_select(0, segraph.graph.dst)


def reliability(segraph: Segraph, rules: Rules) -> Tensor:
    """An edge's estimated chance of being crossed."""
    successes = segraph.successes + rules.prior_successes
    return successes / (successes + segraph.failures + rules.prior_failures)


def affordance(segraph: Segraph, rules: Rules) -> Tensor:
    """An edge's reliability times its measure, or 0 if it is not passable."""
    return measure(segraph).mul_(reliability(segraph, rules)).mul_(passable(segraph))


def epistemic_score(segraph: Counted) -> Tensor:
    """An edge's measure over its attempts and pathing failures, or 0 if it is not passable."""
    tried = (segraph.successes + segraph.failures).add_(segraph.pathing_failures).add_(1)
    return measure(segraph).div_(tried).mul_(passable(segraph))


def stress(segraph: Segraph, slot: int, kind: str, rules: Rules) -> float:
    """How much one edge stands to gain by refinement, which comes above 1. It fades near the vertex cap.

    The ``"variance"`` kind is highest for mixed outcomes, and ``"failures"`` counts those alone.
    """
    successes, failures = segraph.successes[slot].item(), segraph.failures[slot].item()
    if kind == "failures":
        strain = rules.failure_stress * failures
    else:
        strain = rules.variance_stress * successes * failures / (successes + failures + 1)
    return strain * (1 - rules.brake * (segraph.n_vertices / segraph.capacity) ** rules.brake_power)


def usefulness(segraph: Counted, now: int) -> Tensor:
    """A vertex's deletion score with its sign turned: the least useful vertex goes first.

    It grows with the vertex's use, its volume and its share of edges that are no ghosts, and falls
    with the steps since its last visit.
    """
    graph = segraph.graph
    held = graph.cost.isfinite().to(segraph.visits)
    real = held * (segraph.visits.index_select(0, graph.src) > 0)
    ends = torch.cat([graph.src, graph.dst])
    total, solid = (torch.zeros_like(segraph.visits).index_add(0, ends, x.repeat(2)) for x in (held, real))
    volume = segraph.fields.radii.to(total) ** segraph.dim
    used = (segraph.transits + 1) * (segraph.visits + 1) * (volume + 1)
    return solid / total.clamp(min=1) * used / ((now - segraph.last_visit).clamp(min=0).sqrt() + 1)
