"""The registered worlds as Gymnasium envs, and the Maze class."""

import copy
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from hebbgraph.envs import WORLDS, Maze, load_maze
from hebbgraph.envs.generators import capsule_maze, lattice_maze
from hebbgraph.envs.rendering import FREE, ROBOT, SOLID

MAZES = [name for name in WORLDS if not name.startswith("mountaincar")]
FILES = ["mouse.txt", "grid.map", "ros.yaml", "plain.txt", "plan.png"]


def make(name, **options):
    return gym.make(WORLDS[name], **options).unwrapped


def run(env, steps, seed=0):
    actions = np.random.default_rng(seed).uniform(-1, 1, (steps // 10, *env.action_space.shape))
    return [env.step(action) for action in np.repeat(actions, 10, axis=0).astype(np.float32)]


@pytest.mark.parametrize("name", WORLDS)
def test_a_world_passes_check_env(name):
    check_env(make(name))


@pytest.mark.parametrize("name", FILES)
def test_a_map_passes_check_env(folder, name):
    check_env(load_maze(folder / name), skip_render_check=True)


@pytest.mark.parametrize("name", WORLDS)
def test_twins_with_one_seed_run_alike(name):
    envs = [make(name, **({"noise": 0.2} if name in MAZES else {})) for _ in range(3)]
    first, twin, other = ([env.reset(seed=s), *run(env, 200)] for env, s in zip(envs, (1, 1, 2), strict=True))
    assert data_equivalence(first, twin, exact=True)
    assert not data_equivalence(first, other, exact=True)
    assert all(envs[0].observation_space.contains(result[0]) for result in first)


@pytest.mark.parametrize(
    ("name", "swap_at"),
    [(name, 0) for name in MAZES] + [(n, t) for n in ("5x5", "capsules") for t in (250, 350)],
)
def test_a_state_carries_a_run_on_exactly(name, swap_at):
    env, other = (make(name, noise=0.2, **({"swap_at": swap_at} if swap_at else {})) for _ in range(2))
    env.reset(seed=3)
    run(env, 300)
    other.set_state(json.loads(json.dumps(env.get_state())))
    copies = [other, copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    expected = run(env, 300, seed=1)
    for twin in copies:
        assert data_equivalence(run(twin, 300, seed=1), expected, exact=True)
        assert np.array_equal(twin.layout.outline(), env.layout.outline())


@pytest.mark.parametrize(
    "change",
    [{"position": [3, 3]}, {"position": [0]}, {"swapped_at": [0, 0]}, {"random": {}}, {"steps_taken": None}],
)
def test_a_foreign_state_is_refused_and_changes_nothing(change):
    env = make("5x5")
    foreign = env.get_state() | change
    run(env, 20)
    before = env.get_state()
    with pytest.raises(ValueError, match="not a state of this maze"):
        env.set_state(foreign)
    assert env.get_state() == before


def test_fingerprints_tell_worlds_and_options_apart(folder):
    options = [{"step": 0.4}, {"jump": True}, {"noise": 0.1}, {"unit": 1e-9}, {"unit": 2e-9}, {"offset": 1}]
    options += [{"swap_at": 5}, {"swap_at": 6}, {"maze_seed": 2}, {"start": (6, 6)}]
    mazes = [make(name) for name in MAZES] + [make("5x5", **option) for option in options]
    mazes += [make("capsules", half_width=0.4), make("two-rooms", maze_seed=1), make("one-way", maze_seed=1)]
    mazes += [
        load_maze(folder / "grid.map", **option) for option in ({}, {"radius": 0.1}, {"start": (8.5, 1)})
    ]
    assert len({maze.fingerprint for maze in mazes}) == len(mazes)


def test_a_fingerprint_outlasts_a_run_and_a_swap():
    env = make("capsules", swap_at=5)
    before = env.fingerprint
    run(env, 20)
    assert env.fingerprint == before


def test_fingerprints_are_those_that_saved_runs_hold(folder):
    found = [make(name).fingerprint for name in ("5x5", "capsules", "two-rooms")]
    found += [load_maze(folder / name).fingerprint for name in ("mouse.txt", "ros.yaml", "plain.txt")]
    pinned = ["164d354bcf66", "efa9114997da", "9ea61ca896a6", "b22cb675a251", "34a1b10bbbdc", "f3322ef4fa84"]
    assert [fingerprint[:12] for fingerprint in found] == pinned


@pytest.mark.parametrize(("name", "options"), [("5x5", {}), ("capsules", {}), ("capsules", {"dim": 2})])
def test_a_swap_comes_on_its_step_wherever_the_agent_is(name, options):
    env = make(name, swap_at=3, **options)
    old, still = env.layout, np.zeros(env.layout.dim)
    for start in old.skeleton.nodes[old.skeleton.hallways].mean(axis=1) + 0.7:
        env.reset(options={"start": start})
        env.step(still), env.step(still)
        assert env.layout is old
        assert np.array_equal(env.step(still)[0], start)
        new = env.layout.skeleton
        assert env.is_free([start])[0]
        assert (len(new.nodes), len(new.hallways)) == (25, 24)
        assert np.isfinite(new.distances([0])).all()
        assert (~old.is_free(new.nodes[new.hallways].mean(axis=1))).sum() >= 3
        assert (env.layout.bounds[0] >= env.observation_space.low).all()
        assert (env.layout.bounds[1] <= env.observation_space.high).all()


def test_the_first_lattice_swaps_to_the_second():
    env = make("5x5", swap_at=1)
    env.step([0, 0])
    assert np.array_equal(env.layout.outline(), make("5x5-2").layout.outline())


def test_a_fixed_layout_waits_until_the_agent_fits():
    old, new = lattice_maze(0), lattice_maze(1)
    middles = old.skeleton.nodes[old.skeleton.hallways].mean(axis=1)
    env = Maze(old, swap=(1, new))
    env.put(middles[~new.is_free(middles)][0])
    env.step([0, 0])
    assert env.layout is old
    env.put([0, 0])
    env.step([0, 0])
    assert env.layout is new


@pytest.mark.parametrize(
    ("action", "options", "moved"),
    [
        ([0.6, 0], {}, [0.3, 0]),
        ([1, 1], {}, [0.125**0.5] * 2),
        ([-7, 0], {"step": 0.25}, [-0.25, 0]),
        ([3, 4], {"jump": True}, [3, 4]),
        ([40, 0], {"jump": True}, [15, 0]),
        ([30, 15], {"jump": True}, [15, 7.5]),
    ],
)
def test_how_far_an_action_moves(action, options, moved):
    env = load_maze(np.ones((30, 30), bool), start=(15, 15), **options)
    assert env.step(action)[0] - 15 == pytest.approx(moved, abs=1e-4)


def test_a_built_in_world_resets_to_a_chosen_start():
    env = make("5x5", start=(6, 12))
    run(env, 20)
    assert env.reset()[0].tolist() == [6, 12]


@pytest.mark.parametrize("name", FILES)
def test_a_pickled_map_runs_alike(folder, name):
    env = load_maze(folder / name)
    twin = pickle.loads(pickle.dumps(env))
    assert data_equivalence(run(twin, 100), run(env, 100), exact=True)
    assert (twin.fingerprint, twin.problems(1, 0)[0].distance) == (
        env.fingerprint,
        env.problems(1, 0)[0].distance,
    )


def test_noise_has_its_stated_size():
    env = load_maze(np.ones((99, 99), bool), step=0.5, noise=0.2)
    env.reset(seed=0)
    moves = np.diff([env.step([0, 0])[0] for _ in range(2000)], axis=0)
    assert moves.std(axis=0) == pytest.approx([0.1, 0.1], rel=0.06)


def test_units_change_only_what_is_seen():
    plain, scaled = make("5x5"), make("5x5", unit=(1000, 13), offset=1e6)
    seen = np.array([result[0] for result in run(scaled, 300)])
    assert np.allclose((seen - 1e6) / (1000, 13), [result[0] for result in run(plain, 300)])
    assert scaled.is_free(seen).all()


@pytest.mark.parametrize("name", ["5x5", "obstacles", "capsules", *FILES])
def test_is_free_takes_any_batch_of_points(folder, name):
    env = make(name) if name in WORLDS else load_maze(folder / name)
    start = env.layout.start
    points = [start, start + 1e3, start - 1e300, start * np.nan, start + np.inf]
    assert env.is_free(points).tolist() == [True, False, False, False, False]
    assert env.is_free(np.empty((0, len(start)))).shape == (0,)
    with pytest.raises(ValueError, match="shape"):
        env.is_free(start)


@pytest.mark.parametrize("action", [[np.nan, 0], [np.inf, 0], [1], [[1, 0]], 0.5])
def test_a_bad_action_is_refused(action):
    env = make("5x5")
    with pytest.raises(ValueError, match="action"):
        env.step(action)
    assert (env.position, env.steps_taken) == ([0, 0], 0)


@pytest.mark.parametrize(
    "option",
    [
        {"start": (3, 3)},
        {"step": 0},
        {"noise": -1},
        {"unit": 0},
        {"unit": (1, 2, 3)},
        {"offset": np.nan},
        {"render_mode": "ansi"},
        {"swap": (5, capsule_maze(3))},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        Maze(lattice_maze(), **option)


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_render_shows_the_agent_move_in_any_dimension(dim):
    env = make("capsules", dim=dim, nodes=4, render_mode="rgb_array")
    before = env.render()
    env.put(env.layout.skeleton.nodes[-1])
    after = env.render()
    assert (before.dtype, before.shape[2], max(before.shape)) == (np.uint8, 3, 512)
    assert (before == ROBOT).all(axis=2).sum() > 30
    assert not np.array_equal(before, after)


@pytest.mark.parametrize(("name", "start"), [("grid.map", (8.5, 0.5)), ("ros.yaml", (3.25, 4.25))])
def test_render_shows_a_map_the_way_up_that_its_file_does(folder, plan, name, start):
    picture = load_maze(folder / name, start=start, render_mode="rgb_array").render()
    rows, columns = (8 + (np.indices(plan.shape) + 0.5) * 496 / 9).astype(int)
    expected = np.where(plan[..., None], FREE, SOLID)
    expected[0, 8] = ROBOT
    assert np.array_equal(picture[rows, columns], expected)
