"""No move passes a wall, none stops short of one, and none leaves the robot stuck.

The oracles know nothing of the layouts' walls. Each gives the least distance between a straight move and
solid matter, from shapely or, for capsules, from dense samples.
"""

import math

import numpy as np
import pytest
import shapely
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import affinity

from hebbgraph.envs import Maze, load_maze
from hebbgraph.envs.areas import RasterLayout, RegionLayout
from hebbgraph.envs.generators import capsule_maze, lattice_maze, one_way_maze, polygon_maze
from hebbgraph.envs.rooms import obstacle_room, two_rooms

PIXELS = np.random.default_rng(1).random((14, 17)) > 0.25
FENCES = np.array(
    [[[2, 2], [8, 2]], [[5, 0], [5, 6]], [[1, 9], [9, 4]], [[1, 9], [9, 4.5]], [[2, 4], [3, 5]]]
)


def room_from(solid):
    return lambda a, b: solid.distance(shapely.LineString([a, b]) if (a != b).any() else shapely.Point(a))


def region(layout):
    return layout, room_from(layout.region.envelope.buffer(99).difference(layout.region))


def raster(radius, resolution=1.0, pose=(0, 0, 0)):
    y, x = np.nonzero(~np.pad(PIXELS, 1))
    solid = affinity.scale(
        shapely.union_all(shapely.box(x - 1, y - 1, x, y)), resolution, resolution, origin=(0, 0)
    )
    solid = affinity.translate(affinity.rotate(solid, pose[2], (0, 0), use_radians=True), *pose[:2])
    return RasterLayout(PIXELS, radius, resolution=resolution, pose=pose), room_from(solid)


def fenced(radius):
    box = shapely.box(0, 0, 10, 10)
    solid = shapely.MultiLineString([*FENCES, box.exterior.coords])
    return RegionLayout(box, radius, fences=FENCES.astype(float), cell=0.1), room_from(solid)


def mouse(folder, radius):
    lines, half = (folder / "mouse.txt").read_text().splitlines()[::-1], 1 / 30
    reach = {"o": (half, half), "|": (half, 0.5), "-": (0.5, half)}
    boxes = [
        shapely.box(*np.subtract((x / 2, y / 2), reach[mark]), *np.add((x / 2, y / 2), reach[mark]))
        for y, line in enumerate(lines)
        for x, mark in enumerate(line[::2])
        if mark in reach
    ]
    return load_maze(folder / "mouse.txt", radius=radius).layout, room_from(shapely.union_all(boxes))


def capsules(dim, half_width):
    layout = capsule_maze(dim, 9, half_width)
    tails, heads = layout.skeleton.nodes[layout.skeleton.hallways.T]

    def room(a, b):
        offsets = np.linspace(a, b, 2 + int(math.dist(a, b) * 40))[:, None] - tails
        along = (np.einsum("pci,ci->pc", offsets, heads - tails) / 36).clip(0, 1)
        return half_width - np.linalg.norm(offsets - along[..., None] * (heads - tails), axis=2).min(1).max()

    return layout, room


CASES = {
    "lattice": lambda _: region(lattice_maze()),
    "triangle": lambda _: region(polygon_maze(3)),
    "obstacles": lambda _: region(obstacle_room()),
    "two rooms": lambda _: region(two_rooms()),
    "raster": lambda _: raster(0),
    "raster, disc": lambda _: raster(0.3),
    "raster, turned and far": lambda _: raster(0.035, 0.05, (5e4, -7e3, 0.7)),
    "fences": lambda _: fenced(0),
    "fences, disc": lambda _: fenced(0.4),
    "micromouse": lambda folder: mouse(folder, 0),
    "micromouse, disc": lambda folder: mouse(folder, 0.25),
    "capsules 2D": lambda _: capsules(2, 1.5),
    "capsules 3D, narrow": lambda _: capsules(3, 0.4),
    "capsules 6D, overlapping": lambda _: capsules(6, 3.5),
}


@pytest.fixture(scope="module", params=CASES)
def case(request, folder):
    layout, room = CASES[request.param](folder)
    return layout, room, Maze(layout).problems(12, seed=0)


def awkward_move(kind, size, here, last, layout, rng):
    """At random, along an axis, at a corner, along a wall, into the last wall again, or nearly so."""
    lines = layout.outline() if layout.dim == 2 else layout.skeleton.nodes[layout.skeleton.hallways]
    tail, head = lines[np.linalg.norm(lines[:, 0] - here, axis=1).argsort()[rng.integers(4)]]
    if kind == 0:
        return tail - here
    noise, axis = rng.normal(size=layout.dim), np.eye(layout.dim)[rng.integers(layout.dim)]
    way = (noise, axis * rng.choice((-1, 1)), tail - here, head - tail, last, last + 1e-6 * noise)[kind - 1]
    return size * np.ptp(layout.bounds, axis=0).max() * way / (np.linalg.norm(way) or 1)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**32),
    moves=st.lists(
        st.tuples(st.integers(0, 6), st.sampled_from([0.02, 0.1, 0.7, 1e-5, 1e-9, 0])),
        min_size=30,
        max_size=30,
    ),
)
def test_a_move_ends_at_the_first_wall_and_can_be_undone(case, seed, moves):
    layout, room, problems = case
    rng, env, move = np.random.default_rng(seed), Maze(layout, jump=True), np.ones(layout.dim)
    near = 1e-5 * np.ptp(layout.bounds, axis=0).max()
    env.put(problems[seed % len(problems)].start)
    for kind, size in moves:
        here = np.array(env.position)
        move = awkward_move(kind, size, here, move, layout, rng)
        there = env.step(move)[0]
        assert room(here, there) > layout.radius
        assert layout.fits(env.position)
        if not np.allclose(there, here + move, rtol=0, atol=1e-9):
            assert room(there, there) < layout.radius + near
            share = (there - here) @ move / (move @ move)
            assert there == pytest.approx(here + share * move, abs=1e-9, rel=0)  # no sliding
        assert (
            layout.clearance(env.position, (0.9 * (here - there)).tolist()) == 1
            or math.dist(here, there) < near
        )


def awkward_moves(positions, last, layout, rng):
    kinds, sizes = (
        rng.integers(7, size=len(last)),
        rng.choice([0.02, 0.1, 0.7, 1e-5, 1e-7, 1e-9, 0], len(last)),
    )
    return np.array(
        [awkward_move(*each, layout, rng) for each in zip(kinds, sizes, positions, last, strict=True)]
    )


@pytest.mark.parametrize("step", [None, 0.02, 0.1])  # a jump, or a share of the width
def test_the_rule_for_many_bodies_is_the_rule_for_one(case, step):
    layout, _, problems = case
    width, rng = np.ptp(layout.bounds, axis=0).max(), np.random.default_rng(0)
    env = Maze(layout, jump=True) if step is None else Maze(layout, step * width)
    envs, moves = env.vectorised(len(problems)), np.ones((len(problems), layout.dim))
    envs.put([problem.start for problem in problems])
    misses = []
    for _ in range(40):
        before = envs.positions
        moves = awkward_moves(before, moves, layout, rng)
        actions = moves if step is None else moves / env.step_length
        for here, action, there in zip(before, actions, envs.step(actions)[0], strict=True):
            env.put(here)
            misses.append(math.dist(env.step(action)[0], there) / width)
    assert max(misses) < 1e-8


@pytest.mark.filterwarnings("ignore:this world lies so far")
@pytest.mark.parametrize("jump", [True, False])
def test_no_body_passes_a_wall_or_sticks_to_it_in_float32(case, jump):
    layout, room, problems = case
    width, rng = np.ptp(layout.bounds, axis=0).max(), np.random.default_rng(1)
    envs = Maze(layout, width / 50, jump=jump).vectorised(len(problems), dtype=torch.float32)
    envs.put([problem.start for problem in problems])

    def exact():
        return np.add(envs.get_state()["positions"], envs.get_state()["origin"])

    moves, after = np.ones((len(problems), layout.dim)), exact()
    for _ in range(25):
        before, moves = after, awkward_moves(after, moves, layout, rng)
        if not jump:
            moves /= np.maximum(1, np.linalg.norm(moves, axis=1, keepdims=True) / envs.step_length)
        envs.step(moves if jump else moves / envs.step_length)
        for here, move, there in zip(before, moves, after := exact(), strict=True):
            assert room(here, there) > layout.radius
            assert (
                math.dist(there, here + move) < 1e-6 * width
                or room(there, there) < layout.radius + 1e-5 * width
            )
    left = np.zeros(len(problems), bool)
    for move in 1e-3 * rng.normal(size=(40, *moves.shape)):
        envs.step(move * (width if jump else 50))
        left |= np.linalg.norm(exact() - after, axis=1) > 1e-4 * width
    assert left.all()


def test_rounding_cannot_creep_through_a_slanted_wall():
    room = affinity.rotate(shapely.box(-10, -10, 10, 10), 20)
    envs = Maze(RegionLayout(room, cell=0.5), jump=True).vectorised(64, dtype=torch.float32)
    along = np.array([math.cos(math.radians(20)), math.sin(math.radians(20))])
    envs.put([0, 0])
    envs.step(np.tile([20 * along[1], -20 * along[0]], (64, 1)) + np.linspace(-15, 15, 64)[:, None] * along)
    for _ in range(500):
        seen = envs.step(np.geomspace(5e-7, 5e-6, 64)[:, None] * along)[0]
    assert shapely.contains_xy(room, seen).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_gate_stops_many_bodies_from_one_side_only(dtype):
    layout = one_way_maze()
    ends = layout.skeleton.nodes[layout.skeleton.hallways[-1]]
    envs = Maze(layout).vectorised(2, dtype=dtype)
    envs.put(ends)
    for _ in range(12):
        seen = envs.step((ends[::-1] - ends) / 6)[0]
    assert seen == pytest.approx(np.array([ends[1], ends.mean(0)]), abs=1e-3)


def test_a_robot_that_keeps_pushing_at_walls_can_still_leave(case):
    layout, room, problems = case
    rng, env = np.random.default_rng(0), Maze(layout, jump=True)
    width = np.ptp(layout.bounds, axis=0).max()
    for problem in problems:
        env.put(problem.start)
        heading = rng.normal(size=layout.dim)
        for _ in range(60):  # this works it into a corner
            here = env.step(width * (heading + 0.3 * rng.normal(size=layout.dim)))[0]
        assert room(here, here) > layout.radius
        moves = 1e-3 * width * rng.normal(size=(400, layout.dim))
        assert any(layout.clearance(env.position, move) == 1 for move in moves.tolist())


def test_is_free_agrees_with_the_oracle_and_ignores_the_radius(case):
    layout, room, _ = case
    points = (
        layout.start
        + np.random.default_rng(0).normal(size=(300, layout.dim)) * np.ptp(layout.bounds, axis=0) / 8
    )
    points = points[((points > layout.bounds[0]) & (points < layout.bounds[1])).all(axis=1)]
    if isinstance(layout, RasterLayout):  # the oracle's solid is only a frame around a turned map
        points = points[shapely.contains_xy(shapely.multipoints(layout.outline()[:, 0]).convex_hull, points)]
    rooms = np.array([room(point, point) for point in points])
    assert np.array_equal(layout.is_free(points), rooms > 0)
    assert [layout.fits(point) for point in points.tolist()] == (rooms > layout.radius).tolist()


def test_trips_begin_and_end_where_the_robot_fits(case):
    layout, room, problems = case
    assert all(room(end, end) > layout.radius for problem in problems for end in problem[:2])


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith(("raster", "fences", "two"))])
def test_the_robot_can_make_every_move_of_the_reference_grid(folder, name):
    layout, room = CASES[name](folder)
    grid = layout.grid
    cells = np.argwhere(grid.passable)
    beside_a_wall = ~np.all([grid.holds(cells + way) for way in ((1, 0), (0, 1), (-1, 0), (0, -1))], axis=0)
    tried = 0
    for cell in np.random.default_rng(0).permutation(cells[beside_a_wall])[:200]:
        for way in np.array([(1, 0), (0, 1), (1, 1), (1, -1)]):
            if grid.holds(cell + way * [(1, 1), (1, 0), (0, 1)]).all():
                a, b = grid.centres([cell, cell + way])
                assert room(a, b) > layout.radius
                assert layout.clearance(a.tolist(), (b - a).tolist()) == 1
                tried += 1
    assert tried > 20


@pytest.mark.parametrize("radius", [0.3, 0.5, 0.72, 1.2, 1.6])
def test_a_raster_is_inflated_by_exactly_the_radius(radius):
    free = np.random.default_rng(2).random((20, 24)) > 0.04
    y, x = np.nonzero(~np.pad(free, 1))
    centres = shapely.points(np.argwhere(np.ones((24, 20))) + 0.5)
    expected = shapely.distance(shapely.union_all(shapely.box(x - 1, y - 1, x, y)), centres) > radius
    assert np.array_equal(RasterLayout(free, radius).grid.passable.ravel(), expected)


def test_a_point_cannot_slip_between_pixels_that_touch_at_a_corner():
    env = load_maze(np.eye(2, dtype=bool), start=(0.5, 0.5))
    assert [env.step([1, 1])[0] for _ in range(5)][-1] == pytest.approx([1, 1], abs=1e-5)
    assert max(env.position) < 1


@pytest.mark.parametrize("layout", [lattice_maze(), capsule_maze(2), capsule_maze(3)])
def test_a_robot_stopped_at_a_wall_can_run_along_it(layout):
    env, rng = Maze(layout, jump=True), np.random.default_rng(0)
    for tail, head in layout.skeleton.nodes[layout.skeleton.hallways]:
        along, push = (head - tail) / 6, rng.normal(size=layout.dim)
        push -= (push @ along) * along
        env.put((tail + head) / 2)
        stop = env.step(5 * push / np.linalg.norm(push))[0]
        assert math.dist(stop, (tail + head) / 2) == pytest.approx(1.5, abs=1e-4)
        assert env.step(along)[0] == pytest.approx(stop + along)
