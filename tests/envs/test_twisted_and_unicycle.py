import cmath
import math

import gymnasium as gym
import numpy as np
import pytest

from hebbgraph.envs.generators import capsule_maze, lattice_maze
from hebbgraph.envs.twisted import TwistedMaze, twisted_maze
from hebbgraph.envs.unicycle import Unicycle, unicycle_maze


def turn_at(maze, place, action=0.6 + 0.3j):
    """The complex number by which the maze multiplies an action."""
    maze.put(place)
    seen = maze.step([action.real, action.imag])[0]
    return complex(*(seen - place)) / action


@pytest.mark.parametrize("seed", range(4))
def test_a_twist_turns_every_action_by_one_angle_of_a_right_angle_or_more(seed):
    maze = twisted_maze(maze_seed=seed)
    turn = turn_at(maze, [0, 0])
    assert abs(turn) == pytest.approx(0.5)
    assert turn.real <= 0
    assert turn_at(maze, [18, 12], -0.2 + 0.9j) == pytest.approx(turn)


@pytest.mark.parametrize("seed", range(4))
def test_a_drifting_twist_goes_once_round_in_24_units(seed):
    maze = twisted_maze(drifting=True, maze_seed=seed)
    slopes = [cmath.phase(turn_at(maze, node) / turn_at(maze, [6, 6])) / 6 for node in ([12, 6], [6, 12])]
    assert math.tau / math.hypot(*slopes) == pytest.approx(24)


def test_the_twist_can_be_kept_while_the_walls_change():
    first, second = twisted_maze(True, 1), twisted_maze(True, 2, twist_seed=1)
    assert turn_at(first, [12, 6]) == pytest.approx(turn_at(second, [12, 6]))
    assert len({first.fingerprint, second.fingerprint, twisted_maze(True, 2).fingerprint}) == 3


def test_a_unicycle_turns_then_moves_and_never_backs():
    maze = unicycle_maze()
    maze.reset(seed=0)
    maze.heading = 1.0
    seen = maze.step([0.8, -0.4])[0]
    facing = [math.cos(0.8), math.sin(0.8)]
    assert seen["observation"] == pytest.approx([*(0.4 * np.array(facing)), *facing])
    after = maze.step([-1.0, 3.0])[0]
    assert after["achieved_goal"] == pytest.approx(seen["achieved_goal"])
    assert after["observation"][2:] == pytest.approx([math.cos(1.3), math.sin(1.3)])


def test_a_unicycle_stops_at_a_wall_but_can_still_turn():
    env = gym.make("hebbgraph/Unicycle-v0")
    env.reset(seed=0)
    env.unwrapped.heading = math.pi
    for _ in range(6):
        seen = env.step([1.0, 0.0])[0]
    assert seen["achieved_goal"] == pytest.approx([-1.5, 0], abs=1e-4)
    assert env.step([0.0, 1.0])[0]["observation"][3] == pytest.approx(-math.sin(0.5))


def test_the_heading_is_part_of_the_state():
    maze, twin = unicycle_maze(), unicycle_maze()
    maze.reset(seed=3)
    twin.set_state(state := maze.get_state())
    assert twin.step([1, 1])[0]["observation"].tolist() == maze.step([1, 1])[0]["observation"].tolist()
    with pytest.raises(ValueError, match="heading"):
        twin.set_state(state | {"heading": math.nan})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: TwistedMaze(capsule_maze(3), 1.0), "two-dimensional"),
        (lambda: TwistedMaze(lattice_maze(), math.nan), "finite"),
        (lambda: Unicycle(capsule_maze(3)), "two-dimensional"),
        (lambda: unicycle_maze(jump=True), "jump"),
    ],
)
def test_impossible_worlds_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
