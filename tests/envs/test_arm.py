"""The arm's joint space, against the arm itself in its plane."""

import math
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
import shapely
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from hebbgraph.envs import WORLDS


def make(**options):
    return gym.make(WORLDS["arm"], **options).unwrapped


def room(maze, angles):
    """The distance from the arm to the nearest disc."""
    elbow = np.exp(1j * angles[:, 0])
    joints = np.column_stack([0 * elbow, elbow, elbow + np.exp(1j * angles.sum(1))])
    arms, discs = shapely.linestrings(np.stack([joints.real, joints.imag], -1)), maze.layout.discs
    return (shapely.distance(arms[:, None], shapely.points(discs[:, :2])) - discs[:, 2]).min(1)


@pytest.mark.parametrize(("seed", "obstacles"), [(0, 3), (1, 1), (2, 4), (3, 6)])
def test_angles_are_free_where_the_arm_touches_nothing(seed, obstacles):
    maze = make(maze_seed=seed, obstacles=obstacles)
    angles = np.random.default_rng(0).uniform(-7, 7, (20_000, 2))
    free, rooms = maze.is_free(angles), room(maze, angles)
    assert rooms[free].min() > 0
    assert rooms[~free].max() < 0.03
    assert np.abs(maze.layout.outline()).max() <= math.pi
    assert np.abs(room(maze, maze.layout.outline()[:, 0])).max() < 0.03


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_bodies_cross_both_seams_and_never_an_obstacle(dtype):
    maze, rng = make(step=0.3), np.random.default_rng(0)
    envs = maze.vectorised(16, dtype=dtype)
    envs.put([problem.start for problem in maze.problems(16, 0)])
    trail = np.array([envs.step(action)[0] for action in rng.uniform(-1, 1, (12, 16, 2)).repeat(10, 0)])
    moves = maze.difference(trail[1:], trail[:-1])
    assert all(envs.observation_space.contains(seen) for seen in trail)
    assert (np.abs(np.diff(trail, axis=0)) > 5).sum((0, 1)).min() > 5
    assert np.linalg.norm(moves, axis=2).max() < 0.3001
    assert room(maze, np.linspace(trail[:-1], trail[:-1] + moves, 6).reshape(-1, 2)).min() > 0


def test_the_shortest_path_is_that_of_a_fine_grid_on_the_torus():
    maze, side = make(), 150
    cells = np.indices((side, side)).reshape(2, -1).T
    angles = (cells + 0.5) * math.tau / side - math.pi
    free, edges = room(maze, angles) > 0.01, []
    for move in product(range(-3, 4), repeat=2):
        if math.gcd(*move) == 1:
            heads = (cells + move) % side @ (side, 1)
            tails = np.flatnonzero(free & free[heads])
            edges.append([np.full(len(tails), math.hypot(*move) * math.tau / side), tails, heads[tails]])
    lengths, *pairs = np.hstack(edges)
    starts, goals = np.random.default_rng(0).choice(np.flatnonzero(free & maze.is_free(angles)), (2, 25))
    graph = csr_array((lengths, np.array(pairs, np.int32)), (side**2,) * 2)
    expected = dijkstra(graph, indices=starts)[range(25), goals]
    found = maze.shortest(angles[starts], angles[goals])
    assert found == pytest.approx(expected, rel=0.025)
    assert (found < np.linalg.norm(angles[starts] - angles[goals], axis=1) - 0.1).sum() >= 3


def test_differences_distances_and_goals_take_the_short_way_round():
    maze = make(unit=2.0, episodic=True)
    assert maze.periods == (2 * math.tau,) * 2
    assert maze.difference([0.1, -3.1], [0, 3.1]) == pytest.approx([0.1, math.tau - 6.2])
    assert maze.shortest([0, -3.1], [0, 3.1 + math.tau]) == pytest.approx(math.tau - 6.2)
    maze.reset(options={"start": (0, 3.03), "goal": (0, -3.13)})
    seen, reward, terminated, _, _ = maze.step([0, 1])
    assert reward == terminated == maze.compute_reward(seen["achieved_goal"], seen["desired_goal"]) == 1
    plain = gym.make(WORLDS["5x5"]).unwrapped
    assert plain.periods == (None, None)
    assert plain.difference(torch.tensor([20.0, 0]), torch.ones(2)).tolist() == [19, -1]


@pytest.mark.parametrize("option", [{"obstacles": 0}, {"obstacles": 7}, {"jump": True}, {"step": 4}])
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        make(**option)


def test_the_picture_shows_the_arm_beside_its_joint_space():
    maze = make(render_mode="rgb_array")
    before = maze.render()
    maze.put((0, 3))
    changed = (before != maze.render()).any(axis=2)
    assert changed.shape == (512, 1024)
    assert min(changed[:, :512].sum(), changed[:, 512:].sum()) > 50
