"""The generated worlds have the shapes that the benchmarks state."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest
import shapely
from scipy.spatial.distance import pdist

from hebbgraph.envs import Maze
from hebbgraph.envs.generators import capsule_maze, lattice_maze, one_way_maze, polygon_maze
from hebbgraph.envs.rooms import obstacle_room, two_rooms

PAPER = {
    "lattice": lattice_maze,
    "triangle": lambda seed: polygon_maze(3, seed),
    "pentagon": lambda seed: polygon_maze(5, seed),
}


def graph_of(skeleton):
    graph = nx.DiGraph()
    for index, (a, b) in enumerate(skeleton.hallways.tolist()):
        length = np.linalg.norm(skeleton.nodes[a] - skeleton.nodes[b])
        graph.add_weighted_edges_from([(a, b, length)] + [(b, a, length)] * (index not in skeleton.one_way))
    return graph


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", PAPER)
def test_a_paper_maze_is_a_tree_of_25_nodes_with_hallways_3_wide(kind, seed):
    layout = PAPER[kind](seed)
    nodes, hallways = layout.skeleton.nodes, layout.skeleton.hallways
    lines = shapely.linestrings(nodes[hallways])
    graph = nx.Graph(hallways.tolist())
    assert (len(graph), nx.is_tree(graph)) == (25, True)
    assert shapely.length(lines).mean() == pytest.approx(6)
    for a, b in combinations(range(24), 2):
        assert set(hallways[a]) & set(hallways[b]) or lines[a].distance(lines[b]) > 3
    for a, b in nodes[hallways]:  # Gabriel's condition
        assert np.linalg.norm(nodes - (a + b) / 2, axis=1).min() > np.linalg.norm(a - b) / 2 - 1e-6
    points = np.random.default_rng(0).uniform(*layout.bounds, (2000, 2))
    gaps, free = (
        shapely.distance(shapely.multilinestrings(lines), shapely.points(points)),
        layout.is_free(points),
    )
    assert free[gaps < 1.45].all()
    assert not free[gaps > 1.5].any()


@pytest.mark.parametrize(("dim", "nodes"), [(1, 4), (2, 256), (3, 25), (4, 25), (6, 25)])
def test_a_capsule_maze_is_a_tree_on_a_rotated_lattice(dim, nodes):
    skeleton = capsule_maze(dim, nodes).skeleton
    graph, spans = (
        nx.Graph(skeleton.hallways.tolist()),
        np.diff(skeleton.nodes[skeleton.hallways], axis=1)[:, 0],
    )
    assert (len(graph), nx.is_tree(graph)) == (nodes, True)
    assert set(np.abs(spans @ spans.T).round(6).ravel()) <= {0, 36}
    assert pdist(skeleton.nodes).min() == pytest.approx(6)
    assert dim == 1 or np.abs(spans).max() < 5.9999


@pytest.mark.parametrize("build", [lattice_maze, one_way_maze, obstacle_room, two_rooms, PAPER["triangle"]])
def test_the_seed_alone_decides_a_world(build):
    assert np.array_equal(build(4).outline(), build(4).outline())
    assert not np.array_equal(build(4).outline(), build(5).outline())


def test_each_loop_surrounds_an_island():
    assert len(lattice_maze(0, loops=6).region.interiors) == 6


@pytest.mark.parametrize("layout", [lattice_maze(loops=6), one_way_maze(), capsule_maze(4)])
def test_trips_join_nodes_along_the_shortest_centre_line(layout):
    graph, nodes, goals = graph_of(layout.skeleton), layout.skeleton.nodes.tolist(), set()
    for start, goal, distance in Maze(layout).problems(100, seed=0, junctions=True):
        a, b = nodes.index(start.tolist()), nodes.index(goal.tolist())
        assert 0 < distance == pytest.approx(nx.shortest_path_length(graph, a, b, weight="weight"))
        goals.add(b)
    assert len(goals) == 25


@pytest.mark.parametrize("seed", range(6))
def test_the_one_way_passage_lets_the_agent_through_in_one_direction(seed):
    layout = one_way_maze(seed)
    assert nx.is_strongly_connected(graph_of(layout.skeleton))
    entry, way_out = layout.skeleton.nodes[layout.skeleton.hallways[layout.skeleton.one_way[0]]]
    env, along = Maze(layout), (way_out - entry) / 6
    for aside in np.outer([0, -1.499, 1.499], along[::-1]):
        env.put(entry + aside)
        assert [env.step(along)[0] for _ in range(12)][-1] == pytest.approx(way_out + aside)
        stopped = [env.step(-along)[0] for _ in range(12)][-1]
        assert stopped == pytest.approx((entry + way_out) / 2 + aside, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_two_rooms_are_joined_by_one_narrow_gap_that_trips_cross(seed):
    env = Maze(two_rooms(seed))
    heights = np.arange(0.0005, 12, 0.001)
    gap = heights[env.is_free(np.column_stack([np.full_like(heights, 12.25), heights]))]
    assert np.ptp(gap) == pytest.approx(0.3, abs=0.002)
    assert 5 <= sum((start[0] < 12.25) != (goal[0] < 12.25) for start, goal, _ in env.problems(24, 0)) <= 19
    env.put([11, gap.mean()])
    assert [env.step([1, 0])[0][0] for _ in range(6)][-1] == pytest.approx(14)


def test_obstacles_stand_at_odd_angles_in_an_open_room():
    layout = obstacle_room(0)
    spans = np.diff(layout.outline(), axis=1)[:, 0]
    assert len(set((np.degrees(np.arctan2(*spans.T)) % 90).round())) >= 8
    assert 0.6 < layout.region.area / 27**2 < 0.95
