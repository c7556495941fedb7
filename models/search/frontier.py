"""The default search: B bodies grow one segraph, by probing where its memories read low.

Each body is a row of a few tensors, and is always in the middle of one move. A tick sorts the bodies
whose moves have ended by what they were doing and how it went, lets each group write to the memories,
and then gives those that stand at a vertex their next move: a probe if one is worth it there, and else
the next edge down a wave. A vertex is put only where a body has stood.
"""

from __future__ import annotations

import math
from dataclasses import asdict

import torch
from torch import Tensor
from torch.linalg import vector_norm

from hebbgraph import WavePathfinder

from ..body.noise import Noise
from ..body.rows import RowStore
from ..body.signals import Move, Sight, Status, Steps
from ..segraph.growth import Routes, Search
from ..segraph.priors import Prior
from ..segraph.segraph import SMALLEST, Segraph
from ..storage.memo import pack, unpack
from .progress import Progress
from .rewards import Ledger
from .routing import NEVER, TIER, Router
from .survey import Probes, Scales, Surveyor
from .trust import Trust, tally
from .tuning import Tuning
from .vertices import Planter

# What a body's present move is for.
LOST = 0  # nothing: it is at no vertex
HOME = 1  # to its vertex's centre
EDGE = 2  # along an edge
PROBE = 3  # from its vertex to a bare point
RETREAT = 4  # off the wall that stopped a probe, to where a vertex may go
LINK = 5  # from its vertex to another, with no edge yet
APPROACH = 6  # from its vertex to its goal
MODES = 7

NO_GOAL, EN_ROUTE, ARRIVED, NO_ROUTE = (
    status.code for status in (Status.NO_GOAL, Status.EN_ROUTE, Status.ARRIVED, Status.NO_ROUTE)
)
DOUBTFUL = 10.0  # the factor by which an inhibited edge is dearer to a frozen agent, which has no other way
ANCHORS = 8  # the fields around a point that are weighed for it
OWN_WAVES = 32  # the most bodies whose own waves are sent on one tick
PRIZE_RADIUS = 0.5  # in units


class FrontierSearch(Search):
    """See the module's docstring. ``survey`` says what is worth a probe, and ``routing`` where bodies go."""

    def __init__(
        self,
        segraph: Segraph,
        waves: WavePathfinder,
        precision: float,
        prior: Prior,
        first_radius: float | None,
        seed: int,
    ) -> None:
        super().__init__(segraph, waves, precision)
        self.prior, self.first_radius, self.progress = prior, first_radius, Progress()
        self.noise, self.bodies, self.lanes = Noise(seed), RowStore(), RowStore()
        self.surveyor, self.router = Surveyor(segraph, Tuning(), seed), Router(segraph, waves)
        self.retune(Tuning())

    def retune(self, tuning: Tuning) -> None:
        self.tuning = self.surveyor.tuning = tuning
        self.trust, self.ledger = Trust(self.segraph, tuning), Ledger(self.segraph, tuning)
        self.planter = Planter(self.segraph, self.surveyor, self.prior, tuning)

    @property
    def attempts(self) -> int:
        """The moves so far along lines that should be free."""
        return self.progress.attempts

    @property
    def arrivals(self) -> int:
        """How many of those arrived."""
        return self.progress.arrivals

    def start(self, bodies: int) -> None:
        if self.bodies.rows:
            self.reset(torch.ones_like(self.bodies.rows["outdated"]))
        like, dim = self.segraph.graph.src, self.segraph.dim

        def blank(dtype: torch.dtype, *shape: int) -> Tensor:
            return like.new_zeros((bodies, *shape), dtype=dtype)

        self.bodies.rows = {
            "mode": blank(torch.long),
            "vertex": blank(torch.long),  # where it is, or where its move began
            "slot": blank(torch.long),  # the edge that it is crossing
            "head": blank(torch.long),  # the vertex that it is linking to
            "level": blank(torch.long),  # of its probe
            "bar": blank(torch.long),
            "target": blank(torch.float32, dim),
            "tolerance": blank(torch.float32),
            "claim": blank(torch.float32),  # the weight at which its target stands in its vertex's failures
            "misses": blank(torch.long, self.tuning.homes),  # 1 + each vertex that it could not get home to
            "goal": blank(torch.float32, dim),
            "status": blank(torch.long) + NO_GOAL,
            "outdated": blank(torch.bool),  # whether its own wave is
            "reward": blank(torch.float32),  # of its last step
            "earned": blank(torch.float32),  # and of its move so far
            "duration": blank(torch.float32),
        }
        self.lanes.rows = {"times": like.new_zeros((self._shared, 0), dtype=torch.float32)}
        self.progress.lost = self.progress.outdated = True
        self.progress.goals, self.progress.waved = False, -self.tuning.period

    @property
    def _shared(self) -> int:
        """How many lanes the exploring bodies share. Each body's own lane comes after those."""
        return min(len(self.bodies.rows["mode"]), self.tuning.lanes)

    def reset(self, mask: Tensor) -> None:
        rows = self.bodies.rows
        if self.segraph.n_vertices and len(who := (mask & (rows["claim"] > 0)).nonzero()[:, 0]):
            self._withdraw(who)
            self._reopen(rows["vertex"][who], rows["level"][who])
        rows["mode"].masked_fill_(mask, LOST)
        rows["status"].masked_fill_(mask, NO_GOAL)
        rows["misses"].masked_fill_(mask[:, None], 0)
        self.progress.lost = True

    def status(self) -> Tensor:
        return self.bodies.rows["status"]

    def advance(self, sight: Sight, arrived: Tensor, gave_up: Tensor, reach: float) -> Move:
        rows, progress = self.bodies.rows, self.progress
        progress.tick += 1
        if sight.goal is not None or progress.goals:
            self._heed(sight.goal)
        ended = arrived | gave_up
        if progress.lost:
            ended = ended | (rows["mode"] == LOST)
        elif not ended.any():
            return Move(rows["target"], rows["tolerance"], None)
        rows["target"] = rows["target"].clone()  # the controller may still hold the last one
        scales = self.surveyor.scales(progress.zoom * max(round(4 * reach), 1) / 4)
        if idle := self._conclude(sight.point, ended, gave_up, scales):
            self._dispatch(idle[0] if len(idle) == 1 else torch.cat(idle), scales)
        if progress.rewarded:
            rows["earned"].masked_fill_(ended, 0.0)
            rows["duration"].masked_fill_(ended, 0.0)
        return Move(rows["target"], rows["tolerance"], ended)

    # Learning from the moves that have ended

    def _conclude(self, points: Tensor, ended: Tensor, gave_up: Tensor, scales: Scales) -> list[Tensor]:
        """Let each kind of outcome write to the memories. Return the bodies that now stand at a vertex."""
        rows, progress = self.bodies.rows, self.progress
        events = torch.add(gave_up, rows["mode"], alpha=2).where(ended, 2 * MODES)
        counts = events.new_zeros(2 * MODES + 1).index_add_(0, events, torch.ones_like(events)).tolist()
        order, groups, first = events.argsort(stable=True), {}, 0
        for event, count in enumerate(counts[:-1]):
            if count:
                groups[event // 2, not event % 2], first = order[first : first + count], first + count

        def group(*kinds: tuple[int, bool]) -> Tensor | None:
            parts = [groups[kind] for kind in kinds if kind in groups]
            return None if not parts else parts[0] if len(parts) == 1 else torch.cat(parts)

        idle, upsets, progress.lost = [], 0, False
        progress.arrivals += counts[2 * HOME] + counts[2 * EDGE]
        progress.attempts += sum(counts[2 * HOME : 2 * EDGE + 2])
        if (who := group((EDGE, False), (PROBE, False), (LINK, False), (APPROACH, False))) is not None:
            self.surveyor.stopped(rows["vertex"][who], points[who])
        if (who := group((HOME, True))) is not None:
            rows["misses"].index_fill_(0, who, 0)
            idle.append(self._enter(who, rows["vertex"][who]))
        if (who := group((EDGE, True))) is not None:
            self.trust.succeeded(slots := rows["slot"][who])
            idle.append(self._enter(who, self.segraph.graph.dst[slots], slots))
        if (who := group((EDGE, False))) is not None:
            upsets = self._edge_failed(who)
            self._go_home(who)
        if (who := group((PROBE, False))) is not None:
            self._stopped(who, points[who], scales)
        if (who := group((APPROACH, True))) is not None:
            self._withdraw(who)
            rows["status"].index_fill_(0, who, ARRIVED)
            self._go_home(who)
        if (who := group((RETREAT, False), (LINK, False), (APPROACH, False))) is not None:
            rows["claim"].index_fill_(0, who, 0.0)  # it stands, as a failure
            rows["outdated"].index_fill_(0, who, True)
            self._go_home(who)
        linked, found = group((LINK, True)), group((PROBE, True), (RETREAT, True))
        if linked is not None or found is not None:
            idle += self._connect(linked, found, points, scales)
        if (who := group((HOME, False))) is not None:
            rows["misses"][who] = torch.cat([rows["vertex"][who, None] + 1, rows["misses"][who, :-1]], 1)
        if (who := group((HOME, False), (LOST, True), (LOST, False))) is not None:
            idle += self._localise(who, points[who], scales)
        if (counts[2 * EDGE] or upsets) and self.trust.changed(progress, counts[2 * EDGE], upsets):
            self.doubt()
        return idle

    def _enter(self, who: Tensor, vertices: Tensor, slots: Tensor | None = None) -> Tensor:
        """Bodies have come to vertices, perhaps by crossing edges."""
        rows = self.bodies.rows
        rows["vertex"][who] = vertices
        tally(self.segraph.visits, vertices)
        if self.progress.rewarded:
            self.ledger.visited(vertices, rows["reward"][who])
            if slots is not None:
                self.ledger.crossed(slots, rows["earned"][who], rows["duration"][who])
        return who

    def _edge_failed(self, who: Tensor) -> int:
        rows = self.bodies.rows
        self._reopen(rows["vertex"][who], torch.zeros_like(who))
        rows["outdated"].index_fill_(0, who, True)
        return self.trust.failed(rows["slot"][who])

    def _stopped(self, who: Tensor, points: Tensor, scales: Scales) -> None:
        """A probe's claim stands, as a failure. If it got far, the spot just short of the wall may be new."""
        rows, tuning = self.bodies.rows, self.tuning
        centres = self.segraph.centres(rows["vertex"][who])
        gone = self.segraph.frame.difference(points, centres)
        length = vector_norm(gone, dim=1)
        far = length - tuning.retreat > scales.sigmas[rows["level"][who]] * math.sqrt(
            -math.log(tuning.crowded)
        )
        rows["target"][who] = centres.addcmul(gone, (1 - tuning.retreat / length).where(far, 0.0)[:, None])
        rows["mode"][who] = torch.where(far, RETREAT, HOME)
        rows["claim"].index_fill_(0, who, 0.0)

    def _connect(
        self, linked: Tensor | None, found: Tensor | None, points: Tensor, scales: Scales
    ) -> list[Tensor]:
        """Give the bodies that ``found`` new places a vertex, and those and the ``linked`` ones an edge."""
        rows, parts = self.bodies.rows, [part for part in (linked, found) if part is not None]
        self._withdraw(torch.cat(parts))
        if found is not None:
            parts[-1] = self._discover(found, points[found], scales)
        if not len(who := torch.cat(parts)):
            return []
        heads = rows["head"][who]
        self.progress.outdated = True
        return [self._enter(who, heads, self.trust.connect(rows["vertex"][who], heads))]

    def _discover(self, who: Tensor, points: Tensor, scales: Scales) -> Tensor:
        """The bodies whose places deserve a vertex, which becomes their ``head``. The others go home."""
        rows, segraph, tuning = self.bodies.rows, self.segraph, self.tuning
        tails, levels = rows["vertex"][who], rows["level"][who]
        held, known = self.surveyor.crowding(tails, points, levels, scales)
        if segraph.n_vertices + len(who) > segraph.capacity:  # only new ground is worth another's place
            known, levels = held, torch.zeros_like(levels)
        radii = scales.sigmas[levels]
        new = self.planter.first_at(
            points, radii * math.sqrt(-math.log(tuning.crowded)), known < tuning.crowded
        )
        new = new.nonzero()[:, 0]
        if len(new):
            vertices = self._plant(points[new], radii[new], scales)
            new = new[: len(vertices)]
            rows["head"][who[new]] = vertices
        if len(new) < len(who):
            # A probe that has gained nothing counts as failed, or it would be made again and again.
            futile = (rows["mode"][who] == PROBE) & (self.progress.depth < tuning.levels)
            self.surveyor.failures.write(tails, points, futile.float().index_fill_(0, new, 0.0))
            self._go_home(who)
        return who[new]

    def _plant(self, points: Tensor, radii: Tensor, scales: Scales) -> Tensor:
        rows, graph, busy = self.bodies.rows, self.segraph.graph, self.bodies.rows["vertex"]
        if self.segraph.n_vertices + len(points) > self.segraph.capacity:
            crossing = graph.dst[rows["slot"]] if len(graph.dst) else busy
            heads = crossing.where(rows["mode"] == EDGE, rows["head"].where(rows["mode"] == LINK, busy))
            busy = torch.cat([busy, heads])
        self.progress.outdated = True
        return self.planter.plant(points, radii, scales, busy, self.progress)

    def _localise(self, who: Tensor, points: Tensor, scales: Scales) -> list[Tensor]:
        """Send lost bodies to the strongest field that they have not missed. With none, they make a vertex."""
        rows, segraph, tuning = self.bodies.rows, self.segraph, self.tuning
        homeless = torch.ones_like(who, dtype=torch.bool)
        if segraph.n_vertices:
            among, activations = segraph.fields.holding(points, ANCHORS)
            misses = rows["misses"][who]
            barred = (among[:, :, None] + 1 == misses[:, None]).any(2) | (segraph.prize[among] > 0)
            strongest, best = activations.masked_fill(barred | (misses[:, -1:] > 0), 0).max(1, keepdim=True)
            # Failing that, a vertex that it all but stands on is better than a second one there.
            beside = vector_norm(segraph.frame.difference(segraph.centres(among[:, 0]), points), dim=1)
            beside = (beside < max(SMALLEST, self.precision)) & (activations[:, 0] > tuning.known)
            held = strongest[:, 0] >= tuning.fringe
            rows["vertex"][who], homeless = (
                among.gather(1, best)[:, 0].where(held, among[:, 0]),
                ~held & ~beside,
            )
            self._go_home(who)
        rows["outdated"].index_fill_(0, who, True)
        self.progress.outdated = True
        if not len(lost := homeless.nonzero()[:, 0]):
            return []
        who, points = who[lost], points[lost]
        rows["mode"].index_fill_(0, who, LOST)
        rows["misses"].index_fill_(0, who, 0)
        rows["target"][who] = points
        radius = (
            self.first_radius if self.first_radius and not segraph.n_vertices else scales.zoom * tuning.sigma
        )
        new = self.planter.first_at(points, scales.zoom * tuning.sigma, homeless[lost]).nonzero()[:, 0]
        vertices = self._plant(points[new], torch.full_like(new, radius, dtype=torch.float32), scales)
        self.progress.lost = len(vertices) < len(who)  # the others find these fields on the next tick
        rows["vertex"][who := who[new[: len(vertices)]]] = vertices
        return [who] if len(who) else []

    def _withdraw(self, who: Tensor) -> None:
        """Take claims back out of the failures, since these moves did not fail."""
        rows = self.bodies.rows
        self.surveyor.failures.write(rows["vertex"][who], rows["target"][who], -rows["claim"][who])
        rows["claim"].index_fill_(0, who, 0.0)

    def _reopen(self, vertices: Tensor, levels: Tensor) -> None:
        self.segraph.level.scatter_reduce_(0, vertices, levels, "amin")
        self.progress.outdated = True

    def doubt(self) -> None:
        """Keep every vertex and edge, but forget the failures and try each edge again before it is trusted."""
        rows, segraph = self.bodies.rows, self.segraph
        self.surveyor.failures.clear()
        segraph.stops.fill_(math.inf)
        self.trust.doubt()
        segraph.level.masked_fill_(segraph.prize == 0, 0)
        rows["claim"].zero_()
        rows["outdated"].fill_(True)
        self.progress.surprise, self.progress.outdated = 0.0, True

    # Choosing the next moves

    def _heed(self, goals: Tensor | None) -> None:
        """A new goal takes effect at the body's next vertex."""
        rows, lanes = self.bodies.rows, self.lanes.rows
        self.progress.goals = goals is not None
        if goals is None:
            rows["status"].fill_(NO_GOAL)
            return
        if (missing := self._shared + len(goals) - len(lanes["times"])) > 0:
            lanes["times"] = torch.nn.functional.pad(lanes["times"], (0, 0, 0, missing), value=math.inf)
        moved = vector_norm(self.segraph.frame.difference(goals, rows["goal"]), dim=1) > self.tuning.shift
        changed = moved | (rows["status"] == NO_GOAL)
        rows["goal"] = goals.where(changed[:, None], rows["goal"])
        rows["status"].masked_fill_(changed, EN_ROUTE)
        rows["outdated"].logical_or_(changed)

    def _dispatch(self, who: Tensor, scales: Scales) -> None:
        """Give bodies that stand at a vertex a probe if it has one at their bar, and else an edge."""
        rows, segraph, progress = self.bodies.rows, self.segraph, self.progress
        vertices = rows["vertex"][who]
        wanted = segraph.level[vertices] <= rows["bar"][who]
        if progress.goals:
            wanted &= rows["status"][who] != EN_ROUTE
        if len(who) > 1:  # one body to a vertex, so that the next sees its claim
            first = torch.full_like(segraph.level, NEVER).scatter_reduce_(
                0, vertices, who.where(wanted, NEVER), "amin"
            )
            wanted = first[vertices] == who
        if not len(surveyors := who[wanted]):
            self._travel(who, vertices, scales)
            return
        probes = self._survey(rows["vertex"][surveyors], scales)
        rows["outdated"].index_fill_(0, surveyors, True)
        if len(surveyors) < len(who) or not (probes.level <= rows["bar"][surveyors]).all():
            self._travel(who, vertices, scales)
            if not len(going := (probes.level <= rows["bar"][surveyors]).nonzero()[:, 0]):
                return
            surveyors, probes = surveyors[going], Probes(*(part[going] for part in probes))
        self._probe(surveyors, probes)

    def _survey(self, vertices: Tensor, scales: Scales) -> Probes:
        progress = self.progress
        progress.surveys, progress.outdated = progress.surveys + 1, True
        return self.surveyor.survey(vertices, progress.depth, scales, self.noise, progress.surveys)

    def _probe(self, who: Tensor, probes: Probes) -> None:
        """Set out, and claim the targets: they count as failures unless the bodies get there."""
        rows, levels, level = self.bodies.rows, self.tuning.levels, probes.level
        vertices, weights = rows["vertex"][who], (level < levels).float()
        if self.progress.depth >= levels:  # past the last level each vertex probes once, in turn, for ever
            self.segraph.level[vertices] = level + (level >= levels)
        rows["mode"][who] = torch.where(probes.head < 0, PROBE, LINK)
        rows["target"][who], rows["head"][who], rows["claim"][who] = probes.target, probes.head, weights
        rows["level"][who], rows["bar"][who] = level.clamp(max=levels - 1), level
        rows["tolerance"].index_fill_(0, who, self.precision)
        self.surveyor.failures.write(vertices, probes.target, weights)

    def _go_home(self, who: Tensor) -> None:
        rows = self.bodies.rows
        rows["mode"].index_fill_(0, who, HOME)
        rows["tolerance"].index_fill_(0, who, self.precision)
        rows["target"][who] = self.segraph.centres(rows["vertex"][who])

    def _travel(self, who: Tensor, vertices: Tensor, scales: Scales) -> None:
        """Take one edge down a wave. A body that has come to its source waits, or tries for its goal."""
        rows, segraph, progress = self.bodies.rows, self.segraph, self.progress
        lanes, crowd = who % self._shared, len(rows["mode"])
        if progress.outdated and progress.tick - progress.waved >= min(self.tuning.period, crowd // 2):
            self._send_shared(scales)
        if progress.goals:
            seeking = self._seeking()[who]
            lanes = (self._shared + who).where(seeking, lanes)
            if len(due := who[seeking & rows["outdated"][who]][:OWN_WAVES]):
                self._send_own(due, scales)
        self._go_home(who)
        bars, going, onward = rows["bar"][who], torch.zeros_like(who, dtype=torch.bool), None
        if len(segraph.graph.cost):
            slots, passable, downhill = self.router.descend(
                self.lanes.rows, lanes, vertices, bars, self.noise
            )
            going = passable & torch.where(bars < 0, downhill, segraph.level[vertices] > bars)
            onward = segraph.graph.dst[slots].where(going, vertices)
            rows["mode"][who], rows["slot"][who] = going + HOME, slots
            rows["target"][who] = segraph.centres(onward)
        if progress.rewarded and onward is not None:  # a prize is not reached until the episode ends
            rows["tolerance"][who] = self.precision * (segraph.prize[onward] == 0)
            progress.outdated |= not progress.collecting
        if progress.goals:
            self._approach(who, vertices, seeking & ~going & ~rows["outdated"][who], scales)

    def _seeking(self) -> Tensor:
        """Which bodies have a goal that they have not yet reached."""
        status = self.bodies.rows["status"]
        return (status == EN_ROUTE) | (status == NO_ROUTE)

    def _approach(self, who: Tensor, vertices: Tensor, ended: Tensor, scales: Scales) -> None:
        """Bodies whose own waves have ``ended`` make for the goal if it is in range, or ask for a new wave."""
        rows, segraph = self.bodies.rows, self.segraph
        goals = rows["goal"][who]
        near = segraph.fields.read(vertices[:, None], goals)[:, 0] >= self.tuning.fringe / 2
        going = ended & near & (rows["bar"][who] < 0)
        rows["outdated"][who] |= ended
        rows["mode"][who] = rows["mode"][who].masked_fill_(going, APPROACH)
        rows["target"][who] = goals.where(going[:, None], rows["target"][who])
        rows["claim"][who] = going.float()
        self.surveyor.failures.write(vertices, goals, going.float())

    def _send_shared(self, scales: Scales) -> None:
        """New waves for the exploring bodies, from the frontier or, in a bout of collecting, from reward."""
        rows, lanes, progress, tuning = self.bodies.rows, self.lanes.rows, self.progress, self.tuning
        sources, lowest = self.router.frontier()
        if self.tuning.recheck:
            order = sources + self.noise.uniform(len(sources))
            due = order.topk(min(tuning.recheck, self.segraph.n_vertices), largest=False).indices
            self._survey(due, scales)
            sources, lowest = self.router.frontier()
        edges, shared, first = self.segraph.edges(), self._shared, 2 * TIER
        sources = sources.expand(shared, -1)
        ahead = (torch.arange(shared, device=lowest.device) >= tuning.spare).long()
        if shared > tuning.spare:
            sources = (sources - TIER * ahead[:, None]).clamp_(min=TIER)
        if shared > 1:
            sources = sources.add(self.noise.uniform(*sources.shape), alpha=tuning.handicap)
        lanes.pop("cost", None)
        if progress.collecting and not progress.goals:
            lanes["cost"], ends = self.ledger.routes(edges.cost)
            edges, sources, first = edges._replace(cost=lanes["cost"]), sources.minimum(ends), TIER
        every = torch.arange(len(rows["mode"]), device=lowest.device) % shared
        times = self.router.send(
            edges._replace(cost=edges.cost.float()), sources, first, every, rows["vertex"]
        )
        self._store(slice(shared), times)
        bars = self.router.bars(times[every, rows["vertex"]], lowest + ahead[every])
        rows["bar"] = rows["bar"].where(self._seeking(), bars) if progress.goals else bars
        progress.depth = min(max(int(rows["bar"].max()), 0) + 1, tuning.levels)
        progress.outdated, progress.waved = False, progress.tick

    def _send_own(self, who: Tensor, scales: Scales) -> None:
        """New waves for bodies with goals: from the fields that hold the goal, then from the frontier near it."""
        rows, segraph, tuning = self.bodies.rows, self.segraph, self.tuning
        goals, vertices = rows["goal"][who], rows["vertex"][who]
        distances = vector_norm(
            segraph.frame.difference(segraph.fields.centres.float(), goals[:, None]), dim=2
        )
        sources, lowest = self.router.frontier()
        sources = sources + (tuning.lure * distances).clamp(max=TIER / 2)
        among, activations = segraph.fields.holding(goals, ANCHORS)
        tried = self.surveyor.tried(
            among.flatten(), goals.repeat_interleave(among.shape[1], 0)[:, None], scales
        )
        usable = (activations >= tuning.fringe) & ~tried.view_as(among) & (segraph.prize[among] == 0)
        sources.scatter_reduce_(
            1, among, (tuning.lure * distances.gather(1, among)).where(usable, math.inf), "amin"
        )
        edges, every = segraph.edges(), torch.arange(len(who), device=who.device)
        times = self.router.send(edges._replace(cost=edges.cost.float()), sources, TIER, every, vertices)
        self._store(self._shared + who, times)
        rows["bar"][who] = bars = self.router.bars(times[every, vertices], lowest)
        rows["status"][who] = torch.where(bars < 0, EN_ROUTE, NO_ROUTE)
        rows["outdated"].index_fill_(0, who, False)

    def _store(self, lanes: Tensor | slice, times: Tensor) -> None:
        table = self.lanes.rows
        if (missing := times.shape[1] - table["times"].shape[1]) > 0:
            table["times"] = torch.nn.functional.pad(table["times"], (0, missing), value=math.inf)
        table["times"][lanes] = times

    # Rewards and endings

    def observe(self, steps: Steps) -> None:
        rows, progress = self.bodies.rows, self.progress
        crowd = len(rows["mode"])
        progress.steps += crowd
        progress.rewarded |= steps.reward is not None and not progress.goals
        if progress.rewarded:
            rows["reward"] = (
                torch.zeros_like(rows["reward"]) if steps.reward is None else steps.reward.clone()
            )
            rows["earned"].add_(rows["reward"])
            rows["duration"].add_(1)
        if not self.segraph.n_vertices:
            return
        if steps.last is not None and steps.terminated is not None:
            self._episodes_ended(steps, steps.terminated, steps.last)
        if progress.rewarded and progress.steps >= progress.bout_ends:
            self.ledger.next_bout(progress, max(self.tuning.bout, crowd * self.tuning.bout // 4))

    def _episodes_ended(self, steps: Steps, terminated: Tensor, last: Tensor) -> None:
        """An ending that pays is a prize, and any other a failure. A time limit is neither."""
        rows, progress = self.bodies.rows, self.progress
        mode, points = rows["mode"], self.segraph.frame(steps.next_state)
        rewards = torch.zeros_like(rows["reward"]) if steps.reward is None else steps.reward
        if progress.goals:  # rewards then belong to the goal, but a hazard is one for all
            near = vector_norm(self.segraph.frame.difference(points, rows["goal"]), dim=1) < self.tuning.probe
            fatal, won = terminated & (rewards <= 0) & ~near, torch.zeros_like(last)
        else:
            won = terminated & self.ledger.pays(rewards)
            fatal = terminated & ~won
        moving = mode != LOST if steps.valid is None else (mode != LOST) & steps.valid
        kinds = [won & moving & (mode >= EDGE), fatal & moving, fatal & moving & (mode == EDGE)]
        kinds = torch.stack([*kinds, last & ~terminated & moving & (mode == PROBE)])
        order, counts = (~kinds).to(torch.uint8).argsort(dim=1, stable=True), kinds.sum(1).tolist()
        winners, losers, fallen, unfinished = (row[:count] for row, count in zip(order, counts, strict=True))
        scales = self.surveyor.scales(progress.zoom)
        if len(winners):
            self._won(winners, points[winners], rewards[winners], scales)
        if len(fallen):
            self._edge_failed(fallen)
        if len(losers):
            progress.hazards = True
            rows["claim"].index_fill_(0, losers, 0.0)
            self.surveyor.failures.write(rows["vertex"][losers], points[losers])
        if len(unfinished):  # a probe that was cut short has still got somewhere
            self._reopen(rows["vertex"][unfinished], rows["level"][unfinished])
            self._withdraw(unfinished)
            mode.index_fill_(0, unfinished, RETREAT)
            self._connect(None, unfinished, points, scales)

    def _won(self, who: Tensor, points: Tensor, rewards: Tensor, scales: Scales) -> None:
        """Credit the edges that led to a prize, and make a prize of each new place where an episode ended well."""
        rows, segraph = self.bodies.rows, self.segraph
        worth = (rewards - self.ledger.mean()).clamp(min=1e-6).to(segraph.prize.dtype)
        rows["earned"][who] -= rewards
        rows["claim"].index_fill_(0, who, 0.0)  # nothing lies beyond an ending
        known = torch.zeros_like(who, dtype=torch.bool)
        if len(segraph.graph.cost):
            slots = rows["slot"][who]
            heads = segraph.graph.dst[slots]
            known = (rows["mode"][who] == EDGE) & (segraph.prize[heads] > 0)
            self.trust.succeeded(slots := slots[known])
            self.ledger.crossed(slots, rows["earned"][who[known]], rows["duration"][who[known]])
            segraph.prize[heads[known]] = segraph.prize[heads[known]].lerp(worth[known], 1 / 4)
        among, apart = segraph.fields.nearest(points, ANCHORS)
        known |= ((segraph.prize[among] > 0) & (apart < PRIZE_RADIUS)).any(1)
        if not len(new := self.planter.first_at(points, PRIZE_RADIUS, ~known).nonzero()[:, 0]):
            return
        vertices = self._plant(points[new], torch.full_like(new, PRIZE_RADIUS, dtype=torch.float32), scales)
        if not len(new := new[: len(vertices)]):
            return
        segraph.prize[vertices], segraph.level[vertices] = worth[new], torch.full_like(vertices, NEVER)
        slots = self.trust.connect(rows["vertex"][who[new]], vertices, both_ways=False)
        self.ledger.crossed(slots, rows["earned"][who[new]], rows["duration"][who[new]])

    # For other parts

    def routes(self) -> Routes:
        segraph, graph = self.segraph, self.segraph.graph
        cost = graph.cost.where(~graph.inhibited, DOUBTFUL * graph.cost).float()
        routes = Routes(segraph.edges()._replace(cost=cost), hazards=self.progress.hazards)
        routes = routes._replace(
            failures=self.surveyor.failures, stops=segraph.stops, prizes=segraph.prize > 0
        )
        if not (self.progress.rewarded and len(cost)):
            return routes
        toward_reward, ends = self.ledger.routes(cost)
        return routes._replace(toward_reward=toward_reward, rewards=ends) if ends.isfinite().any() else routes

    def adopt(self, trust: Tensor, toll: Tensor, prize: Tensor, bumps: tuple[Tensor, Tensor]) -> None:
        """Take over a segraph of release 0.1.0, whose fields, graph and counts are already in place.

        Args:
            trust, toll: For each slot of the graph. A toll is the reward lost in a crossing.
            prize: For each vertex.
            bumps: The ``(n, 2, k)`` points and directions at which probes were stopped, and the
                ``(n,)`` vertices that they had left, with -1 in an empty row.
        """
        segraph, graph, progress = self.segraph, self.segraph.graph, self.progress
        vertices = (segraph.fields.radii > 0).nonzero()[:, 0]
        self.surveyor.enrol(vertices, segraph.centres(vertices))
        rays, owners = bumps[0][bumps[1] >= 0].float(), bumps[1][bumps[1] >= 0]
        self.surveyor.failures.write(owners, rays[:, 0] + self.tuning.retreat * rays[:, 1])
        spans = segraph.frame.difference(segraph.centres(graph.dst), segraph.centres(graph.src))
        segraph.length.copy_(vector_norm(spans, dim=1))
        slots = graph.cost.isfinite().nonzero()[:, 0]
        self.trust.assign(slots, trust[slots].to(segraph.trust.dtype))
        segraph.earned.copy_(-toll)
        segraph.duration.copy_(3 * segraph.length * (toll > 0))
        segraph.prize.copy_(prize)
        segraph.level.masked_fill_(prize > 0, NEVER)
        progress.rewarded = bool(segraph.reward.any() or prize.any())

    def get_extra_state(self) -> Tensor:
        return pack({"tuning": asdict(self.tuning), "progress": asdict(self.progress)})

    def set_extra_state(self, state: Tensor) -> None:
        saved = unpack(state)
        self.progress = Progress(**saved["progress"])
        self.retune(Tuning(**saved["tuning"]))
