"""The paper's routes: fewest hops over the edges whose affordance passes a self-regulating threshold."""

from __future__ import annotations

from dataclasses import dataclass, replace
from random import Random
from typing import TypeVar

from torch import Tensor

from hebbgraph import WavePathfinder
from hebbgraph.graph import Edges

from ..segraph.routing import Routing
from ..segraph.segraph import Segraph
from ..segraph.trip import Purpose, Trip

HOPE, DOUBT = 0.07, 0.4  # the pseudo-counts of success and of failure (ñ_s, ñ_f)
RATE = 0.2  # how fast the threshold's two step sizes adapt (β)
RISE, FALL = 0.13, 0.75  # the share of its gap that each of them aims to close (λ⁺, λ⁻)
MEMORY = 0.01  # the weight of the newest level in the running average

Count = TypeVar("Count", Tensor, float)


@dataclass
class Threshold:
    """The paper's Λ, and the running average that eval mode starts from."""

    level: float = 0.0  # τ
    before: float = 0.0  # τ₀, the level before the present run of pathing failures
    rise: float = 0.0  # Δ⁺
    fall: float = 0.01  # Δ⁻
    failures: int = 0  # κ
    average: float = 0.0

    def nudge(self, amount: float, rng: Random) -> None:
        self.level = max(0.0, self.level + rng.uniform(0, 2) * amount)


def carrying(edges: Edges) -> Tensor:
    """1 for each open edge and 0 for each shut one. Arithmetic on these costs far less than masking."""
    return edges.cost.reciprocal().sign_()


def _reliability(successes: Count, failures: Count) -> Count:
    return (successes + HOPE) / (successes + failures + (HOPE + DOUBT))


class ThresholdRouting(Routing):
    """A failed move raises the threshold, and a failure to find a path lowers it."""

    def __init__(self, segraph: Segraph, planner: WavePathfinder) -> None:
        super().__init__(segraph, planner)
        self.state: Threshold = Threshold()
        self._trial = Threshold()

    def _threshold(self, trip: Trip) -> Threshold:
        return self.state if trip.learning else self._trial

    def affordance(self) -> Tensor:
        """Estimated reliability times measure, for each slot."""
        segraph = self.segraph
        return segraph.measure().mul_(_reliability(segraph.successes, segraph.failures))

    def _affordance_of(self, slot: int) -> float:
        segraph, graph = self.segraph, self.segraph.graph
        radii = segraph.radius(int(graph.src[slot])) * segraph.radius(int(graph.dst[slot]))
        return radii**segraph.dim * _reliability(
            segraph.successes[slot].item(), segraph.failures[slot].item()
        )

    def reset(self, trip: Trip) -> None:
        self._trial = replace(self.state, level=self.state.average, failures=0)

    def edges(self, trip: Trip, purpose: Purpose | None = None) -> Edges:
        edges = self.segraph.edges()
        usable = self.affordance().ge_(self._threshold(trip).level).mul_(carrying(edges))
        return edges._replace(cost=usable.reciprocal_())

    def path_found(self, trip: Trip) -> None:
        threshold = self._threshold(trip)
        threshold.average += MEMORY * (threshold.level - threshold.average)
        if threshold.failures:
            threshold.fall += RATE * (FALL * (threshold.before - threshold.level) - threshold.fall)
            threshold.failures = 0

    def crossed(self, trip: Trip, slot: int, success: bool, rng: Random) -> None:
        if not success:
            threshold = self._threshold(trip)
            margin = max(0.0, self._affordance_of(slot) - threshold.level)
            threshold.rise += RATE * (RISE * margin - threshold.rise)
            threshold.nudge(threshold.rise, rng)

    def give_way(self, trip: Trip, rng: Random) -> bool:
        """A frozen agent cannot refine an edge that has failed, so it tries all the others first."""
        threshold = self._threshold(trip)
        opened = bool(trip.inhibited) or threshold.level > 0
        if trip.learning or not threshold.level:
            trip.inhibited.clear()
        if not threshold.failures:
            threshold.before = threshold.level
        threshold.failures += 1
        affordance = self.affordance().mul_(carrying(self.segraph.edges()))
        shut = affordance.clone().lt_(threshold.level).mul_(affordance)
        threshold.level = shut.max().item() if len(shut) else 0.0
        threshold.nudge(-threshold.failures * threshold.fall, rng)
        return opened
