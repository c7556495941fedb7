"""How rewards draw the agent, when it has been given no goal."""

from __future__ import annotations

import math
from dataclasses import dataclass
from random import Random

import torch
from torch import Tensor

from hebbgraph.fields import RIM

from ..body.vectors import Point, random_point
from .growth import Search
from .routing import cheapest
from .trip import Aim, Move, Purpose, Trip

BOUT = 300  # steps of exploring, or of staying at a rewarding place, before choosing again
CURIOSITY = 25.0  # t steps after exploring last paid, this many times √t steps may have gone on it


@dataclass
class Ledger:
    """Whether the world gives rewards, and whether exploring still pays."""

    seen: bool = False
    best: float = 0.0  # the best reward known to be on offer
    paid_at: int = 0  # the step at which exploring last paid
    vertices: int = 0  # the size of the segraph then
    explored: int = 0  # steps given to exploring since
    exploring_until: int = 0
    staying_until: int = 0


class Rewards:
    """Each vertex keeps its time-averaged reward."""

    def __init__(self, search: Search) -> None:
        self.search, self.segraph, self.state = search, search.segraph, Ledger()

    def choose(self, trip: Trip, rng: Random) -> Aim | None:
        """Where to go for reward; None to explore instead."""
        raise NotImplementedError

    def earned(self, trip: Trip, move: Move, vertex: int, slot: int | None) -> None:
        """A training move has ended at a vertex, perhaps by crossing an edge."""
        self.segraph.reward[vertex].add_(move.reward)
        self.segraph.dwell[vertex].add_(len(move.trail))

    def terminated(self, trip: Trip, move: Move, here: Point, reward: float) -> int | None:
        """The episode ended here. Return the vertex that stands for this place, if it is worth seeking."""
        holding = self.segraph.active(here, RIM)
        return max(holding, key=holding.__getitem__, default=None)

    def _averages(self) -> tuple[Tensor, float]:
        """Each vertex's reward per step, with the overall mean standing in where there is none."""
        reward, dwell = self.segraph.reward, self.segraph.dwell
        mean = reward.sum().item() / max(dwell.sum().item(), 1.0)
        return torch.where(dwell > 0, reward / dwell.clamp(min=1), mean), mean


class VertexRewards(Rewards):
    """The paper's rule: the further the best vertex stands out from the mean, the likelier it is the goal."""

    def choose(self, trip: Trip, rng: Random) -> Aim | None:
        averages, mean = self._averages()
        best, vertex = averages.max(0)
        lead, typical = best.item() - mean, (averages - mean).abs().mean().item()
        if lead <= 0 or (trip.learning and rng.random() > lead / (lead + 20 * typical)):
            return None
        field = self.segraph.centre(int(vertex)), self.segraph.radius(int(vertex))
        return Aim(Purpose.WAIT, int(vertex), point=random_point(*field, rng))


class RouteRewards(Rewards):
    """Edges learn their toll in reward, and a rewarded ending gets a prize vertex of its own.

    Routes to a prize minimise the tolls. Exploring goes on for ever, but ever more rarely.
    """

    def choose(self, trip: Trip, rng: Random) -> Aim | None:
        assert trip.vertex is not None
        prizes = self.segraph.prize
        if prizes.any():
            offer, purpose = prizes.max().item(), Purpose.PRIZE
            wanted, gainful = prizes >= 0.9 * offer, True
        else:
            averages, mean = self._averages()
            offer, purpose = averages.max().item() - mean, Purpose.WAIT
            wanted, gainful = averages >= mean + 0.9 * offer, offer + mean > 0
        if offer <= 0 or (trip.learning and self._explores(trip, offer, purpose, gainful)):
            return None
        edges = self.search.routing.edges(trip, purpose)
        vertex = cheapest(self.search.planner.arrivals(edges, trip.vertex, wanted), wanted)
        return None if vertex is None else Aim(purpose, vertex)

    def _explores(self, trip: Trip, offer: float, purpose: Purpose, gainful: bool) -> bool:
        """Bouts of exploring begin between the collections of a reward, while the budget lasts.

        A better offer renews the budget. So does new ground, while the best on offer is only to lose less.
        """
        ledger, now, vertices = self.state, self.search.now, self.segraph.n_vertices
        if offer > 1.1 * ledger.best or (not gainful and vertices > 1.01 * ledger.vertices):
            ledger.best, ledger.vertices = max(offer, ledger.best), vertices
            ledger.paid_at, ledger.explored = now, 0
        if now < ledger.exploring_until:
            return True
        free = not trip.committed if purpose is Purpose.PRIZE else now >= ledger.staying_until
        trip.committed = True
        if free and ledger.explored <= CURIOSITY * math.sqrt(now - ledger.paid_at):
            ledger.explored, ledger.exploring_until = ledger.explored + BOUT, now + BOUT
            return True
        if free:
            ledger.staying_until = now + BOUT
        return False

    def earned(self, trip: Trip, move: Move, vertex: int, slot: int | None) -> None:
        super().earned(trip, move, vertex, slot)
        if slot is not None:
            toll, crossings = self.segraph.toll[slot], self.segraph.successes[slot].item()
            toll.add_((max(0.0, -move.reward) - toll) / min(max(crossings, 1), 4))

    def terminated(self, trip: Trip, move: Move, here: Point, reward: float) -> int | None:
        """An ending is a prize if it pays more than carrying on does, or ends a steady loss."""
        segraph, mean = self.segraph, self._averages()[1]
        if reward <= max(mean, 0.0) and not mean < 0 <= reward - 1.01 * mean:
            return None
        move.reward -= reward
        worth = max(reward - mean, 1e-6)
        known = [v for v in segraph.active(here, 0.7) if segraph.prize[v].item()]
        vertex = known[0] if known else self.search.add(trip, here, 0.5)
        segraph.prize[vertex] = worth if not known else 0.7 * segraph.prize[vertex].item() + 0.3 * worth
        return vertex
