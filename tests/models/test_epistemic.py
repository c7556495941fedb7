import math
from itertools import combinations
from random import Random
from unittest.mock import Mock

import gymnasium as gym
import numpy as np
import pytest
import torch

from hebbgraph import WavePathfinder
from hebbgraph.envs import WORLDS
from hebbgraph.models import ARMS, ARMSConfig
from hebbgraph.models.arms import Loop
from hebbgraph.models.body.frame import Body
from hebbgraph.models.paper.epistemic import EpistemicSearch
from hebbgraph.models.paper.threshold import ThresholdRouting
from hebbgraph.models.segraph.priors import Prior
from hebbgraph.models.segraph.pruning import delete
from hebbgraph.models.segraph.rewards import VertexRewards
from hebbgraph.models.segraph.segraph import SMALLEST, Segraph
from hebbgraph.models.segraph.trip import Aim, Move, Purpose, Trip
from hebbgraph.train import evaluate, learn


def build(centres, radii, seed=0, visited=None, **changes):
    """A search over linked fields, all visited unless told."""
    config, dim = ARMSConfig.paper(**changes), len(centres[0])
    segraph = Segraph(dim, config, 0)
    segraph.body = Body([0.0] * dim, [1.0] * dim)
    routing = ThresholdRouting(segraph, WavePathfinder())
    search = EpistemicSearch(routing, config, Prior("naive", segraph, None), Random(seed))
    vertices = segraph.add_all(centres, radii)
    for vertex in vertices if visited is None else visited:
        segraph.visit(vertex, 0)
    search.mutation.link_overlapping(vertices)
    return search


def balls(segraph):
    alive = segraph.fields.radii > 0
    return segraph.fields.centres[alive].numpy(), segraph.fields.radii[alive].numpy()


def covered(segraph, radius):
    """The share of a ball about the origin that lies in some field."""
    points = np.random.default_rng(0).uniform(-radius, radius, (5000, segraph.dim))
    points = points[np.linalg.norm(points, axis=1) <= radius]
    centres, radii = balls(segraph)
    return (np.linalg.norm(points[:, None] - centres, axis=2) <= radii).any(1).mean()


def goal(search, here=(0.0, 0.0)):
    aim = search.choose(Trip(learning=True), list(here))
    return aim.vertex, aim.head


def attempt(search, successes, failures):
    for outcome in [True] * successes + [False] * failures:
        search.segraph.record(0, 1, outcome)


def fail(search):
    search.fell_short(Trip(learning=True, vertex=0), Move(Purpose.EDGE, [1.0, 0.0], 0.1, 0, 1), [0.5, 0.0])


ROW = [[0.0, 0.0], [1.5, 0.0], [3.0, 0.0]]


def test_the_goal_is_the_largest_edge_until_it_has_been_tried():
    search = build(ROW, [1.0, 1.0, 0.8])
    chosen = []
    for _ in range(4):
        chosen.append(goal(search))
        search.segraph.record(*chosen[-1], success=len(chosen) % 2)
    assert chosen == [(0, 1), (1, 0), (1, 2), (2, 1)]


def test_the_nearest_of_equal_edges_is_the_goal():
    assert goal(build(ROW, [1.0] * 3), here=(4.0, 0.0)) == (2, 1)


def test_a_pathing_failure_moves_the_goal_on_without_counting_as_an_attempt():
    search = build(ROW, [1.0, 1.0, 0.8])
    search.no_path(Aim(Purpose.EDGE, 0, head=1))
    assert goal(search) == (1, 0)
    assert not search.segraph.failures.any()


def test_ghost_edges_are_neither_goals_nor_routes_until_their_tail_is_visited():
    search, trip = build(ROW, [0.6, 1.0, 1.0], visited=[0]), Trip(learning=True)
    assert search.scores().count_nonzero() == 1
    assert goal(search, here=(3.0, 0.0)) == (0, 1)
    assert search.routing.find(trip, 0, 2) is None
    search.segraph.visit(1, 0)
    search.extend(trip, 1)
    assert search.routing.find(trip, 0, 2) == [1, 2]


@pytest.mark.parametrize("dim", [2, 3, 4])
@pytest.mark.parametrize("seed", range(3))
def test_extension_covers_a_larger_ball_and_links_exactly_the_overlaps(dim, seed):
    search = build([[0.0] * dim], [1.0], seed, fields="exact")
    search.extend(Trip(learning=True), 0)
    assert covered(search.segraph, 1.5) > 0.75
    centres, radii = balls(search.segraph)
    for a, b in combinations(range(len(radii)), 2):
        overlap = math.dist(centres[a], centres[b]) < radii[a] + radii[b]
        assert (search.segraph.graph.slot(a, b) is not None) == overlap
        assert (search.segraph.graph.slot(b, a) is not None) == overlap


@pytest.mark.parametrize(("radius", "largest"), [(0.2, 0.2 * 2**0.5), (0.9, 1.0), (1.0, 1.0), (4.0, 8**0.5)])
def test_extension_draws_radii_toward_one_unit(radius, largest):
    search = build([[0.0, 0.0]], [radius])
    search.extend(Trip(learning=True), 0)
    assert balls(search.segraph)[1][1:].max() == pytest.approx(largest, rel=1e-5)


def test_redundant_fields_are_not_added():
    search = build([[0.0, 0.0]], [1.0])
    for _ in range(30):
        search.extend(Trip(learning=True), 0)
    centres, radii = balls(search.segraph)
    assert len(radii) <= 11  # a ring of radius 1.25 has room for ten that are 0.78 apart
    for a, b in combinations(range(1, len(radii)), 2):
        assert math.dist(centres[a], centres[b]) >= min(radii[a], radii[b])


@pytest.mark.parametrize("dim", [2, 3, 4])
@pytest.mark.parametrize("seed", range(3))
def test_refinement_replaces_a_field_by_smaller_ones_that_cover_it(dim, seed):
    search, trip = build([[0.0] * dim], [1.5], seed, fields="exact"), Trip(learning=True, vertex=0)
    search.mutation.refine(trip, 0)
    centres, radii = balls(search.segraph)
    assert not centres[0].any()
    assert radii == pytest.approx(np.ones(len(radii)))
    assert covered(search.segraph, 1.5) > 0.75
    assert trip.vertex is None
    assert not search.segraph.visits.any()


def test_the_smallest_field_is_not_refined():
    search = build([[0.0, 0.0]], [SMALLEST])
    search.mutation.refine(Trip(learning=True), 0)
    assert balls(search.segraph)[1].tolist() == [SMALLEST]


@pytest.mark.parametrize(
    ("kind", "successes", "failures", "refined"),
    [
        ("variance", 0, 50, False),
        ("variance", 50, 1, False),
        ("variance", 4, 4, False),
        ("variance", 5, 5, True),
        ("failures", 50, 5, False),
        ("failures", 0, 6, True),
    ],
)
def test_stress_refines_the_larger_field_of_an_edge(kind, successes, failures, refined):
    search = build(ROW[:2], [1.5, 0.9], stress=kind)
    attempt(search, successes, failures)
    fail(search)
    radii = balls(search.segraph)[1].tolist()
    assert 0.9 in radii
    assert (1.5 not in radii) == refined


def test_refinement_slows_at_the_cap():
    roomy, full = build(ROW, [1.0] * 3), build(ROW, [1.0] * 3, max_vertices=3)
    for search in roomy, full:
        attempt(search, 5, 5)
    assert full.stress(0, 1) == pytest.approx(roomy.stress(0, 1) / 5)


def test_a_move_links_its_tail_to_the_fields_that_it_passed_through():
    search = build([[0.0, 0.0], [3.0, 0.5], [3.0, 2.5], [6.0, 0.0]], [1.0] * 4)
    move = Move(Purpose.EDGE, [6.0, 0.0], 0.1, 0, 3, trail=[[x, 0.0] for x in (0.0, 0.5, 2.5, 3.0, 3.5)])
    search.crossed(Trip(learning=True), move, 0, success=False)
    assert list(search.segraph.graph.successors(0)) == [1]
    assert not search.segraph.graph.predecessors(0)


@pytest.mark.parametrize(("far", "cap", "patched"), [(3.0, 9, True), (1.9, 9, False), (3.0, 2, False)])
def test_a_gap_that_a_move_passes_through_gets_a_field_while_there_is_room(far, cap, patched):
    search = build([[0.0, 0.0], [far, 0.0]], [1.0, 1.0], max_vertices=cap)
    move = Move(Purpose.EDGE, [far, 0.0], 0.1, 0, 1, trail=[[0.0, 0.0], [0.7, 0.0], [1.4, 0.0]])
    search.crossed(Trip(learning=True), move, 0, success=True)
    centres, radii = balls(search.segraph)
    assert search.segraph.n_vertices == 2 + patched
    if patched:
        assert centres[2].tolist() == pytest.approx([1.4, 0.0])
        assert radii[2] < 1
        assert 0 in search.segraph.graph.predecessors(2)


def test_at_the_cap_the_least_used_vertices_go_and_those_in_use_stay():
    far = [[100.0 + 1.5 * i, 0.0] for i in range(14)]
    search = build([[0.0, 0.0], *far], [1.0] * 15, max_vertices=15)
    search.segraph.transits[1:4] = 20
    search.extend(Trip(learning=True, vertex=0, route=[4]), 0)
    centres = balls(search.segraph)[0].tolist()
    assert len(centres) == 15
    assert sum(x < 50 for x, _ in centres) > 4
    assert all(centre in centres for centre in [[0.0, 0.0], *far[:4]])


@pytest.mark.parametrize("cap", [2, 3, 20])
def test_a_run_keeps_trying_edges_under_any_cap(cap, monkeypatch):
    env = gym.make(WORLDS["5x5"])
    agent = learn(ARMS.for_env(env, ARMSConfig.paper(max_vertices=cap), seed=0), env, 400)
    monkeypatch.setattr(agent.segraph, "record", attempts := Mock(wraps=agent.segraph.record))
    assert learn(agent, env, 200).segraph.n_vertices == cap
    assert attempts.call_count > 10  # counted here, since a deleted edge takes its own counts with it


def test_the_preset_learns_a_small_maze_and_resumes_exactly():
    env = gym.make(WORLDS["5x5"], side=3)
    agent = learn(ARMS.for_env(env, ARMSConfig.paper(), seed=0), env, 100)
    assert evaluate(agent, env, pairs=5).reliability < 0.5
    learn(agent, env, 10_000)
    assert evaluate(agent, env, pairs=20).reliability > 0.7
    twin = ARMS.for_env(env, ARMSConfig.paper(), seed=0)
    twin.load_state_dict(agent.state_dict())
    observation = env.unwrapped.observation()
    for _ in range(200):
        action = agent(observation)
        assert torch.equal(action, twin(observation))
        observation = env.step(action.numpy())[0]
        agent.observe(observation)
        twin.observe(observation)


def test_a_vertex_whose_new_neighbours_were_deleted_is_extended_again_but_ever_more_rarely():
    search, trip, grew = build([[0.0, 0.0]], [1.0], visited=[]), Trip(learning=True), []
    for _ in range(100):
        visits = search.segraph.visit(0, 0)
        search.visited(trip, 0, visits)
        if others := search.segraph.fields.radii.nonzero().view(-1).tolist()[1:]:
            grew.append(visits)
            delete(search.segraph, trip, *others)
    assert grew == [1, 8, 64]


@pytest.mark.parametrize(("visited", "holder"), [([0], 0), ([0, 1], 1), ([], 1)])
def test_an_agent_in_two_fields_takes_a_visited_one_before_a_nearer_one(visited, holder):
    search, trip = build(ROW[:2], [1.0, 1.0], visited=visited), Trip(learning=True)
    Loop(search, VertexRewards(search), search.segraph.body, 0.1).next_move(trip, [0.9, 0.0], Random(0))
    assert trip.vertex == holder
