"""Take frozen bodies to their goals, or to reward, down the waves' cost-to-go.

A body heads for a *waypoint*, a vertex, and turns to the next as soon as it is near, which cuts corners.
Its route ends at an *anchor*, a vertex whose field holds the goal, and it makes straight for the goal
once that is close and no further round than direct. A shortcut may meet a wall. The body then finds
itself again by the fields and takes more *care*, until it goes from centre to centre as it did when it
learnt. Only a failure there counts against the edge or the anchor.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from hebbgraph import Edges, WavePathfinder

from ...body.rows import Rows
from ...body.signals import Move, Sight, Status
from ...segraph.growth import Guide, Routes
from ...segraph.segraph import Segraph
from .atlas import Atlas
from .detours import BLOCKED, DUE, NONE, READY, Detours
from .locator import Locator

PASSING = 1.0  # units from a waypoint at which a body turns to the next; more cuts closer, and bumps more
GENTLE = 0.3  # the same, where leaving the edges may end the episode or lose reward
CAREFUL = 2  # bumps after which a body stops cutting corners until it is past the place
TURNS = 2  # the waypoints that a body may pass in one step
DIRECT = 3.5  # units within which a body tries the straight line to its goal,
ROUND = 1.25, 1.5  # if the route is no longer than this many times that line, plus so many units
SHIFT = 0.5  # units by which a goal must move to count as a new one
FRINGE = 0.05  # the least response of a field that is worth trying for a goal
OUTSKIRTS = 4.0  # units beyond all fields up to which a goal still gets one try, from the nearest
MISSES = 4  # vertices that a body remembers not having reached
REFUSALS = 12  # anchors from which it remembers not having reached its goal
EAGER = 0.15  # the activation that a lost body gives up, for each unit by which a field shortens its route
SURE = 2.0  # the power of its activation by which an anchor is weighed against the cost of its route

NO_GOAL, EN_ROUTE, ARRIVED, NO_ROUTE = (
    status.code for status in (Status.NO_GOAL, Status.EN_ROUTE, Status.ARRIVED, Status.NO_ROUTE)
)


class Navigator(Guide):
    """In its state, a vertex is stored as 1 + its row, so that 0 is none."""

    heads: Tensor  # (V, D) each vertex's successors, padded with itself
    head_centres: Tensor  # (V, D, k)
    costs: Tensor  # (V, D) toward a goal; infinite for padding
    lengths: Tensor
    homes: Tensor  # (V,) whether a body may begin its route there
    reward_costs: Tensor | None  # (V, D) toward reward, if any is known
    reward_ends: Tensor  # (V,) the cost of ending at each vertex
    reward_times: Tensor  # (V,) the cost-to-go

    def __init__(self, segraph: Segraph, routes: Routes, precision: float, waves: WavePathfinder) -> None:
        super().__init__()
        vertices = (segraph.fields.radii > 0).nonzero()[:, 0]
        size, self.precision, self.hazards = len(vertices), precision, routes.hazards
        rows = torch.zeros_like(segraph.visits, dtype=torch.long)
        rows[vertices] = every = torch.arange(size, device=vertices.device)
        self.locator = locator = Locator(segraph, vertices, routes.failures)
        self.frame = locator.frame
        open_slots = (routes.edges.cost < math.inf).nonzero()[:, 0]
        tails, order = rows[routes.edges.src[open_slots]].sort(stable=True)
        slots, columns = (
            open_slots[order],
            torch.arange(len(tails), device=tails.device) - torch.searchsorted(tails, tails),
        )
        edges = Edges(tails, rows[routes.edges.dst[slots]], routes.edges.cost[slots].float(), size)
        width = int(columns.max()) + 1 if len(columns) else 1

        def table(cost: Tensor) -> Tensor:
            return cost.new_full((size, width), math.inf).index_put_((tails, columns), cost)

        heads = every[:, None].repeat(1, width).index_put_((tails, columns), edges.dst)
        self.atlas = Atlas(edges, waves)
        tables: dict[str, Tensor | None] = {
            "heads": heads,
            "head_centres": locator.centres[heads],
            "costs": table(edges.cost),
            "lengths": self._distance(locator.centres[heads], locator.centres[:, None]),
            "homes": (segraph.visits > 0)[vertices]
            & (True if routes.prizes is None else ~routes.prizes[vertices]),
            "reward_costs": None,
        }
        longest = self.atlas.far.nan_to_num(posinf=0.0).max()
        if routes.toward_reward is not None and routes.rewards is not None:
            cost, ends = routes.toward_reward[slots].float(), routes.rewards[vertices].float()
            times = waves.cost_to_go(edges._replace(cost=cost), ends[None])[0]
            tables |= {"reward_costs": table(cost), "reward_ends": ends, "reward_times": times}
            longest = longest.maximum(times.nan_to_num(posinf=0.0).max())
        for name, values in tables.items():
            self.register_buffer(name, values)
        self.detours = Detours(heads.clone(), locator.centres.clone(), self.frame, float(longest) + DIRECT)

    def _distance(self, to: Tensor, start: Tensor) -> Tensor:
        return vector_norm(self.frame.difference(to, start), dim=-1)

    def blank(self, bodies: int) -> Rows:
        index, number, dim = self.heads.new_zeros, self.costs.new_zeros, self.frame.dim
        return self.detours.blank(bodies) | {
            "begun": self.homes.new_zeros(bodies),  # whether the trip has had a step
            "goal": number(bodies, dim),  # where it was when the anchor was chosen
            "target": number(bodies, dim),
            "waypoint": index(bodies),
            "tail": index(bodies),  # the vertex on whose centre the present move began, if any
            "anchor": index(bodies),
            "direct": self.homes.new_zeros(bodies),  # whether the move is to the goal itself
            "barred": number(bodies),  # by how much failures have shortened DIRECT
            "care": index(bodies),
            "mark": number(bodies),  # the cost-to-go that it must get under to stop taking care
            "misses": index(bodies, MISSES),
            "refusals": index(bodies, REFUSALS),
        }

    def forward(
        self, rows: Rows, sight: Sight, arrived: Tensor, gave_up: Tensor, skip: bool = False
    ) -> tuple[Rows, Move, Tensor]:
        here, goal, fresh = sight.point, sight.goal, ~rows["begun"]
        rows = rows | {"begun": torch.ones_like(fresh), "target": here.where(fresh[:, None], rows["target"])}
        if goal is None and self.reward_costs is None:
            stay = Move(rows["target"], torch.zeros_like(rows["mark"]), fresh)
            return (
                rows | {"begun": rows["begun"], "waypoint": 0 * rows["waypoint"]},
                stay,
                NO_GOAL + 0 * rows["care"],
            )
        arrived, gave_up = arrived & ~fresh, gave_up & ~fresh
        if not skip or gave_up.any():
            self._blocked(rows, here, goal, gave_up)
        # A point at infinity stands for reward, so that a change of either kind is a change of goal.
        aim = torch.full_like(here, 1e9) if goal is None else goal
        changed = fresh | (self._distance(aim, rows["goal"]) > SHIFT)
        if not skip or changed.any():
            self._retarget(rows, aim, changed)
        if not skip or (rows["waypoint"] == 0).any() or (goal is not None and (rows["anchor"] == 0).any()):
            self._localise(rows, here, goal)
        if not skip or (rows["detour"] > NONE).any():
            ends, costs = (self.reward_ends, self.reward_costs) if goal is None else (None, self.costs)
            rows |= self.detours(rows, rows["waypoint"] - 1, costs, ends, rows["anchor"] - 1)
        for turn in range(TURNS):
            ahead, ended = self._pass(rows, here, goal is None, arrived & (turn == 0), skip)
            if turn == 0:
                at_end = ended
        return self._move(rows, here, goal, ahead, at_end, fresh | gave_up)

    def _times(self, vertices: Tensor, anchors: Tensor | None) -> Tensor:
        """The cost-to-go from ``(B, n)`` vertices, to each body's anchor or else to reward."""
        return self.reward_times[vertices] if anchors is None else self.atlas(vertices, anchors[:, None])

    def _blocked(self, rows: Rows, here: Tensor, goal: Tensor | None, gave_up: Tensor) -> None:
        """Learn, for this trip, from the moves that met a wall."""
        waypoint, tail, direct, centres = rows["waypoint"], rows["tail"], rows["direct"], self.locator.centres
        centred = gave_up & (tail > 0)
        broken, refused, cut = centred & ~direct & (tail != waypoint), centred & direct, gave_up & ~centred
        rows |= self.detours.bumped(rows, broken, here, centres[tail - 1], centres[waypoint - 1])
        rows["refusals"] = _remember(rows["refusals"], rows["anchor"], refused)
        rows["misses"] = _remember(rows["misses"], waypoint, cut & ~direct)
        ahead = self._times(waypoint[:, None] - 1, None if goal is None else rows["anchor"] - 1)[:, 0]
        ahead = ahead.masked_fill(direct, -1.0)
        rows["mark"] = ahead.where(rows["care"] == 0, ahead.minimum(rows["mark"])).where(cut, rows["mark"])
        rows["care"] = rows["care"] + cut
        if goal is not None:
            halved = DIRECT - self._distance(goal, here) / 2
            rows["barred"] = halved.maximum(rows["barred"]).where(gave_up & direct, rows["barred"])
        rows["anchor"] = rows["anchor"].masked_fill(refused, 0)
        rows["waypoint"], rows["tail"] = tail.where(gave_up, waypoint), tail.masked_fill(gave_up, 0)
        rows["direct"] = direct & ~gave_up

    def _retarget(self, rows: Rows, goal: Tensor, changed: Tensor) -> None:
        """Begin a route to a new goal. What was learnt of walls still holds."""
        rows["goal"] = goal.where(changed[:, None], rows["goal"])
        for name in ("waypoint", "tail"):  # a body on its way to the goal has left its last waypoint behind
            rows[name] = rows[name].masked_fill(changed & rows["direct"], 0)
        for name in ("anchor", "direct", "barred", "care"):
            rows[name] = rows[name].masked_fill(changed, 0)
        rows["refusals"] = rows["refusals"].masked_fill(changed[:, None], 0)
        rows["detour"] = rows["detour"].masked_fill(changed & (rows["detour"] > NONE), DUE)

    def _localise(self, rows: Rows, here: Tensor, goal: Tensor | None) -> None:
        """Give a waypoint to each body that has none, and an anchor to each goal."""
        bodies, anchors = here.shape[0], None
        found = self.locator(here if goal is None else torch.cat([here, goal]))
        starts, activations, outside = (part[:bodies] for part in found)
        if goal is not None:
            ends, weights = self.anchors(*(part[bodies:] for part in found))
            weights = weights.masked_fill(_among(ends, rows["refusals"]), 0.0)
            anchors = (rows["anchor"] - 1).where(rows["anchor"] > 0, _pick(ends, weights))
        totals = self._times(starts, anchors) + outside + self.locator.radii[starts]
        longer = (totals - totals.amin(1, keepdim=True)).nan_to_num(nan=0.0, posinf=1e3)
        scores = (
            activations - EAGER * (outside.clamp(min=0) + longer.clamp(max=PASSING)) - (longer >= 1e3).float()
        )
        scores = scores - 4 * (_among(starts, rows["misses"]) | ~self.homes[starts])
        rows["waypoint"] = waypoint = rows["waypoint"].where(rows["waypoint"] > 0, _pick(starts, scores) + 1)
        if goal is not None:
            # Trying anchors in the order of chance over cost makes the expected walk least.
            merits = weights**SURE / (self.atlas(waypoint[:, None] - 1, ends) + DIRECT)
            chosen = (rows["anchor"] == 0) & (merits.amax(1) > 0)
            rows["anchor"] = (_pick(ends, merits) + 1).where(chosen, rows["anchor"])
            rows["detour"] = rows["detour"].masked_fill(chosen & (rows["detour"] > NONE), DUE)

    def anchors(self, vertices: Tensor, activations: Tensor, outside: Tensor) -> tuple[Tensor, Tensor]:
        """From what the locator says of goals, their candidate anchors and how likely each is to be in sight."""
        weights = activations.clamp(min=FRINGE).where(activations.abs() >= FRINGE, 0.0)
        least = outside.amin(1, keepdim=True)
        fringed = (outside == least) & (least > 0) & (least < OUTSKIRTS)
        return vertices, weights.clamp(min=0).maximum(FRINGE * fringed) * self.homes[vertices]

    def _pass(
        self, rows: Rows, here: Tensor, rewarded: bool, arrived: Tensor, skip: bool
    ) -> tuple[Tensor, Tensor]:
        """Turn to the next waypoint where this one is near enough.

        Return the cost-to-go from the waypoint before that, and which bodies stand at the end of their routes.
        """
        vertex, care, detour = rows["waypoint"] - 1, rows["care"], rows["detour"]
        anchors, costs = (None, self.reward_costs) if rewarded else (rows["anchor"] - 1, self.costs)
        assert costs is not None
        ahead = self._times(vertex[:, None], anchors)[:, 0]
        if not rewarded:
            ahead = ahead.where(rows["anchor"] > 0, math.inf)
        distance = self._distance(self.locator.centres[vertex], here)
        standing = ~rows["direct"] & (arrived | (distance <= self.precision))
        radius = (GENTLE if rewarded or self.hazards else PASSING) * (1 - care / CAREFUL)
        near = (standing | ((distance < radius) & (detour == NONE))) & ~rows["direct"] & (ahead < math.inf)
        if skip and not near.any():
            return ahead + distance, near
        heads = self.heads[vertex]
        times = self._times(heads, anchors)
        scores = (
            self._distance(self.head_centres[vertex], here[:, None])
            + costs[vertex]
            - self.lengths[vertex]
            + times
        )
        best, column = scores.where(times < ahead[:, None], math.inf).min(1)
        last = best == math.inf if not rewarded else (best == math.inf) | (self.reward_ends[vertex] <= ahead)
        round_about = rows["wave"].gather(1, vertex[:, None])[:, 0]
        rerouted = detour >= READY
        column = round_about.where(rerouted, 0.0).long().clamp(min=0).where(rerouted, column)
        last = (rerouted & (round_about < 0)) | ((detour == NONE) & last)
        going = near & ~last & (rerouted | (detour == NONE))
        rows["waypoint"] = (heads.gather(1, column[:, None])[:, 0] + 1).where(going, vertex + 1)
        rows["tail"] = ((vertex + 1) * standing).where(going | standing, rows["tail"])
        past = going & (ahead <= rows["mark"])
        rows["care"] = care.masked_fill(past, 0)
        rows["misses"] = rows["misses"].masked_fill((past | standing)[:, None], 0)
        return ahead + distance, standing & last & (ahead < math.inf)

    def _move(
        self, rows: Rows, here: Tensor, goal: Tensor | None, route: Tensor, at_end: Tensor, restart: Tensor
    ) -> tuple[Rows, Move, Tensor]:
        """Choose among the waypoint, the goal itself and standing still."""
        vertex, routed = rows["waypoint"] - 1, route < math.inf
        target = self.locator.centres[vertex].where(routed[:, None], rows["target"])
        holding = ~routed
        status = torch.full_like(vertex, NO_GOAL)
        if goal is None:
            holding = holding | at_end | ~self.homes[vertex]  # a prize is not reached until the episode ends
        else:
            distance = self._distance(goal, here)
            route = route + self._distance(goal, self.locator.centres[rows["anchor"] - 1])
            clear = (route < ROUND[0] * distance + ROUND[1]) | ~routed | (distance < GENTLE)
            limit = (GENTLE if self.hazards else DIRECT) - rows["barred"]
            tempted = (
                clear
                & (distance < limit)
                & (rows["care"] < CAREFUL)
                & (rows["detour"] == NONE)
                & ~rows["direct"]
            )
            rows["tail"] = rows["tail"].masked_fill(tempted & ~at_end, 0)
            rows["direct"] = direct = rows["direct"] | at_end | tempted
            target, holding = goal.where(direct[:, None], target), holding | direct
            status = torch.where(direct | (routed & (rows["detour"] != BLOCKED)), EN_ROUTE, NO_ROUTE)
            status = status.masked_fill(direct & (distance <= self.precision), ARRIVED)
        target = here.where((restart & holding & ~routed & ~rows["direct"])[:, None], target)
        begun = restart | (target != rows["target"]).any(1)
        return rows | {"target": target}, Move(target, self.precision * (~holding).float(), begun), status


def _remember(ring: Tensor, entries: Tensor, mask: Tensor) -> Tensor:
    """Put an entry at the front of the masked rows, and drop their oldest."""
    return torch.cat([entries[:, None], ring[:, :-1]], 1).where(mask[:, None], ring)


def _among(vertices: Tensor, ring: Tensor) -> Tensor:
    return (vertices[:, :, None] + 1 == ring[:, None]).any(2)


def _pick(vertices: Tensor, scores: Tensor) -> Tensor:
    return vertices.gather(1, scores.argmax(1, keepdim=True))[:, 0]
