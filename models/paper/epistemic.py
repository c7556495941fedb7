"""The paper's search: goals by epistemic score, extension on arrival, refinement under stress."""

from __future__ import annotations

from torch import Tensor

from hebbgraph.fields import RIM

from ..body.vectors import Point
from ..segraph.growth import Search
from ..segraph.trip import Aim, Move, Purpose, Trip
from .mutation import Mutation
from .threshold import carrying

STRESS = {"variance": 0.5, "failures": 0.18}  # c, for each kind of stress
BRAKE = 0.8  # the share of c that is gone at the vertex cap
EXTEND_AT = frozenset(8**power for power in range(8))  # the visits at which a vertex is extended


class EpistemicSearch(Search):
    """Try the largest, least tried edge next."""

    @property
    def mutation(self) -> Mutation:
        return Mutation(self)

    def scores(self) -> Tensor:
        """Each slot's measure over its attempts and pathing failures. A ghost edge scores 0."""
        segraph = self.segraph
        tried = (segraph.successes + segraph.failures).add_(segraph.snubs).add_(1)
        return segraph.measure().div_(tried).mul_(carrying(segraph.edges()))

    def choose(self, trip: Trip, here: Point) -> Aim | None:
        """The edge of highest score. Fields come in few sizes, so ties are common, and the nearest wins."""
        segraph, graph = self.segraph, self.segraph.graph
        scores = self.scores()
        if not len(scores) or not (best := scores.max().item()):
            if trip.vertex is not None:  # deletion has left no edge to try
                self.extend(trip, trip.vertex)
            return None
        tied = (scores >= 0.999 * best).nonzero().view(-1)
        distances = (segraph.fields.centres - segraph.tensor(here)).square_().sum(1)
        slot = int(tied[int(distances.index_select(0, graph.src.index_select(0, tied)).argmin())])
        return Aim(Purpose.EDGE, int(graph.src[slot]), head=int(graph.dst[slot]))

    def no_path(self, aim: Aim) -> None:
        """Count against the goal edge, so that the agent does not fixate on it."""
        slot = None if aim.head is None else self.segraph.graph.slot(aim.vertex, aim.head)
        if slot is not None:
            self.segraph.snubs[slot].add_(1)

    def settle(self, trip: Trip, here: Point) -> int:
        vertex = super().settle(trip, here)
        self.mutation.link_overlapping([vertex])
        return vertex

    def visited(self, trip: Trip, vertex: int, visits: int) -> None:
        """Extend again, ever more rarely: at the cap, new fields may be deleted before they are reached."""
        if visits in EXTEND_AT:
            self.extend(trip, vertex)

    def extend(self, trip: Trip, vertex: int) -> None:
        heads = list(self.segraph.graph.successors(vertex))
        self.segraph.graph.release([vertex] * len(heads), heads)  # they are ghosts no longer
        self.mutation.extend(trip, vertex)

    def crossed(self, trip: Trip, move: Move, slot: int, success: bool) -> None:
        """Link the tail to each field that the move passed through, and patch the first gap that it found."""
        segraph, tail = self.segraph, move.tail
        trail = [*move.trail[1:], move.target] if success else move.trail[1:]
        if tail is None or not trail:
            return
        rows, activations = segraph.fields.near(segraph.tensor(trail), 1.1)
        slot_of = segraph.graph.slot
        fresh = [
            row
            for row, peak in zip(rows.tolist(), activations.amax(0).tolist(), strict=True)
            if peak >= RIM and row != tail and slot_of(tail, row) is None
        ]
        if fresh:
            segraph.link([tail] * len(fresh), fresh)
        covered = (activations >= RIM).any(1).tolist()
        if not all(covered):
            self.mutation.patch(trip, trail[covered.index(False)], tail)

    def fell_short(self, trip: Trip, move: Move, here: Point) -> Move | None:
        """Refine a stressed edge: the larger of its two fields, or at a tie its head."""
        if move.tail is not None and move.head is not None and self.stress(move.tail, move.head) > 1:
            self.mutation.refine(trip, max(move.head, move.tail, key=self.segraph.radius))
        return None

    def stress(self, tail: int, head: int) -> float:
        """How much an edge stands to gain by refinement. It fades as the segraph nears its cap."""
        segraph, kind = self.segraph, self.config.stress
        slot = segraph.graph.slot(tail, head)
        if slot is None:
            return 0.0
        successes, failures = segraph.successes[slot].item(), segraph.failures[slot].item()
        strain = failures if kind == "failures" else successes * failures / (successes + failures + 1)
        return STRESS[kind] * strain * (1 - BRAKE * (segraph.n_vertices / segraph.capacity) ** 4)
