"""Each format gives the maze that its file shows."""

import io
import math

import networkx as nx
import numpy as np
import pytest
import shapely
from PIL import Image

from hebbgraph.envs import MapError, MapWarning, load_maze, load_scenarios

CENTRES = np.indices((5, 9))[::-1].reshape(2, -1).T + 0.5  # of the plan's cells, row by row
SCENARIOS = "version 1\n0\tmy maps/grid.map\t9\t5\t0\t0\t3\t0\t6.41421356\n1\tgrid.map\t9\t5\t1\t1\t1\t1\t0\n"


def as_seen(maze):
    return maze.is_free(CENTRES).reshape(5, 9)


def as_seen_in_metres(maze):
    return maze.is_free(CENTRES * (0.5, -0.5) + (-1, 4.5)).reshape(5, 9)


def encoded(image, kind, **options):
    image.save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "step", "radius", "y_down", "unit"),
    [
        ("mouse.txt", 1 / 6, 0, False, "cells"),
        ("grid.map", 0.5, 0, True, "cells"),
        ("ros.yaml", 0.1, 0.1, False, "m"),
        ("plain.txt", 4, 8, True, "world units"),
        ("plan.png", 0.5, 0, True, "pixels"),
    ],
)
def test_content_picks_the_format_and_its_defaults(folder, write, name, step, radius, y_down, unit):
    path = write((folder / name).read_bytes(), "un drôle de nom.MAP")
    maze = load_maze(str(path))
    assert (maze.step_length, maze.layout.radius, maze.layout.y_down, maze.layout.unit) == (
        step,
        radius,
        y_down,
        unit,
    )
    assert maze.fingerprint == load_maze(folder / name).fingerprint
    start = maze.problems(1, seed=0)[0].goal
    changed = load_maze(path, start=start, step=0.01, radius=0)
    assert (changed.step_length, changed.layout.radius) == (0.01, 0)
    assert np.array_equal(changed.reset()[0], start)


def test_micromouse_walls_are_a_fifteenth_thick_with_y_up(folder):
    maze = load_maze(folder / "mouse.txt")
    assert maze.position == [0.5, 0.5]
    points = {(1, 0.5): True, (1, 1.5): False, (1, 2.5): True, (2, 2.5): False, (1, 1): False, (0.5, 1): True}
    points |= {(1.033, 1.5): False, (1.034, 1.5): True, (0.967, 1.5): False, (0.966, 1.5): True}
    assert maze.is_free(list(points)).tolist() == list(points.values())


def test_micromouse_trips_keep_to_the_starts_region_and_count_cells(folder):
    trail = [(1, 2), (0, 2), (0, 1), (0, 0), (1, 0), (1, 1), (2, 1), (2, 2), (3, 2)]
    graph = nx.path_graph(trail)
    nx.add_path(graph, [(1, 0), (2, 0), (3, 0)])
    problems = load_maze(folder / "mouse.txt").problems(60, seed=0)
    for start, goal, distance in problems:
        assert distance == nx.shortest_path_length(graph, tuple(start // 1), tuple(goal // 1))
    assert np.std([problem.goal % 1 for problem in problems]) > 0.2


def test_unknown_micromouse_walls_are_closed(folder):
    maze = load_maze(folder / "mouse.maze")
    assert maze.position == [1.5, 0.5]
    assert not maze.is_free([(1, 2.5), (0.5, 2)]).any()


@pytest.mark.parametrize(("middle", "start"), [("|       |   |", [0.5, 0.5]), ("|   |       |", [1.5, 0.5])])
def test_an_unmarked_micromouse_maze_starts_low_in_its_largest_region(write, middle, start):
    assert load_maze(write(f"o---o---o---o\n{middle}\no---o---o---o")).position == start


def test_an_entrance_is_closed(write):
    maze = load_maze(write("o---o---o\n        |\no   o---o"), jump=True)
    assert maze.step([0, -1])[0] == pytest.approx([0.5, 1 / 30], abs=1e-5)
    assert maze.step([-1, 0])[0] == pytest.approx([1 / 30, 1 / 30], abs=1e-5)


def test_moving_ai_rows_run_down_and_the_edge_is_a_wall(folder, plan):
    maze = load_maze(folder / "grid.map", start=(0.5, 0.5))
    assert np.array_equal(as_seen(maze), plan)
    assert [maze.step([-1, 0])[0] for _ in range(4)][-1] == pytest.approx([0, 0.5], abs=1e-5)


def test_moving_ai_terrains(write):
    maze = load_maze(write("type octile\nwidth 7\nheight 1\nmap\n.GS@OTW"))
    assert maze.is_free(CENTRES[:7]).tolist() == [True] * 3 + [False] * 4


def test_raster_trips_have_the_length_of_octile_routes_that_cut_no_corner():
    free = np.random.default_rng(0).random((15, 12)) > 0.3
    free[3] = False
    graph = nx.grid_2d_graph(12, 15).subgraph(map(tuple, np.argwhere(free.T).tolist())).copy()
    for x, y in np.ndindex(11, 14):
        if free[y : y + 2, x : x + 2].all():
            graph.add_edges_from([((x, y), (x + 1, y + 1)), ((x + 1, y), (x, y + 1))], weight=math.sqrt(2))
    maze, regions = load_maze(free), list(nx.connected_components(graph))
    assert len(regions) > 1
    for start, goal, distance in maze.problems(80, seed=0):
        a, b, home = (tuple(point // 1) for point in (start, goal, maze.layout.start))
        assert {a, b, home} <= max(regions, key=len)
        assert distance == pytest.approx(nx.shortest_path_length(graph, a, b, weight="weight"))


def test_trips_follow_their_seed_and_the_chosen_start(folder):
    maze = load_maze(folder / "grid.map", start=(5.5, 2.5))  # a closed room of two cells
    first, again, other = (
        np.array([problem[:2] for problem in maze.problems(9, seed)]) for seed in (0, 0, 1)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert (np.abs(first - (6, 2.5)) < (1, 0.5)).all()


def test_a_single_cell_has_no_trips():
    with pytest.raises(ValueError, match="no trip"):
        load_maze(np.ones((1, 1), bool)).problems(1, seed=0)


def test_scenarios_join_cell_centres(folder, write):
    problems = load_scenarios(write(SCENARIOS), load_maze(folder / "grid.map"))
    assert [(*start, *goal, distance) for start, goal, distance in problems] == [
        (0.5, 0.5, 3.5, 0.5, pytest.approx(5 + math.sqrt(2))),
        (1.5, 1.5, 1.5, 1.5, 0),
    ]
    saved = "My problems\r\n" + SCENARIOS.upper().replace("\t", "  ").replace("\n", " \r\n\r\n")
    assert len(load_scenarios(write(saved.encode("utf-16")), load_maze(folder / "grid.map"))) == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("6.41421356", "5.82842712", "line 2: the stated length is 5.82843, but ours is 6.41421"),
        ("3\t0\t6", "2\t0\t6", r"line 2: the goal \(2, 0\) is not a free cell"),
        ("3\t0\t6", "9\t0\t6", r"line 2: the goal \(9, 0\) is not a free cell"),
        ("3\t0\t6", "5\t2\t6", "line 2: the stated length is 6.41421, but ours is inf"),
        ("9\t5\t1", "5\t9\t1", "line 3: the problem is for a map of 5 by 9, not 9 by 5"),
        ("\t1\t0\n", "\n", "line 3: a problem has 9 fields"),
        ("6.41", "6,41", "line 2: .*decimals with a point"),
        ("version 1\n", "", "line 1: .*begins with 'version 1'"),
        ("version 1", "version 2", "line 1: only version 1"),
        ("3\t0\t6.41421356", "0\t0\t0", "no problem whose goal differs"),
    ],
)
def test_scenarios_that_do_not_fit_are_refused(folder, write, old, new, message):
    with pytest.raises(MapError, match=message):
        load_scenarios(write(SCENARIOS.replace(old, new)), load_maze(folder / "grid.map"))


def test_scenarios_need_their_kind_of_map_and_room_for_the_robot(folder, write):
    with pytest.raises(MapError, match="loaded from a Moving AI map"):
        load_scenarios(write(SCENARIOS), load_maze(folder / "mouse.txt"))
    with pytest.raises(MapError, match="scenario file; the world is the"):
        load_maze(write(SCENARIOS))
    with pytest.raises(MapError, match=r"radius 0\.6 cannot"):
        load_scenarios(write("version 1\n0 m 9 9 0 0 1 0 1"), load_maze(np.ones((9, 9), bool), radius=0.6))


SHORE = "type octile\nheight 3\nwidth 4\nmap\n...T\n....\nWWWW\n"
SHORE_TRIPS = {"land": "0 0 2 0 2", "water": "0 2 3 2 3", "tree": "3 0 0 0 3", "wrong": "0 1 3 1 7"}


def shore_trips(write, *kinds):
    text = "version 1\n" + "".join(f"0 shore.map 4 3 {SHORE_TRIPS[kind]}\n" for kind in kinds)
    return load_scenarios(write(text, "shore.scen"), load_maze(write(SHORE, "shore.map")))


def test_scenarios_keep_their_usable_trips_and_count_the_rest(write):
    with pytest.warns(MapWarning) as caught:
        problems = shore_trips(write, "land", *["water"] * 5, "tree", "land", "wrong", "land")
    assert [problem.distance for problem in problems] == [2, 2, 2]
    assert [str(each.message).partition(": ")[2] for each in caught] == [
        "left out 7 of 10 trips: 5 with an end on water, which the robot cannot enter (first on line 3); "
        "1 with an end in a blocked cell (first on line 8); "
        "1 whose stated length is not that of this map's shortest route (first on line 10)"
    ]


def test_scenarios_blame_the_map_only_when_most_trips_on_land_disagree(write):
    with pytest.raises(
        MapError, match=r"line 4: .*2 of its 3 trips on land do not fit: is the file for another"
    ):
        shore_trips(write, "land", "water", "wrong", "tree")
    with pytest.raises(MapError, match="no trip that the robot can make: 2 with an end on water") as error:
        shore_trips(write, "water", "water")
    assert "another map" not in str(error.value)


def test_scenarios_leave_out_trips_that_the_robot_is_too_wide_for(write):
    text = "version 1\n0 m 9 9 0 0 1 0 1\n0 m 9 9 2 2 5 2 3"
    with pytest.warns(MapWarning, match=r"1 of 2 trips: 1 that a robot of radius 0\.6 cannot make"):
        (problem,) = load_scenarios(write(text), load_maze(np.ones((9, 9), bool), radius=0.6))
    assert problem.distance == 3


@pytest.fixture
def half_mapped(write, texts):
    """A room with an open door, in a wide grey surround, under any free_thresh."""
    grey = np.full((40, 40), 205, np.uint8)
    grey[24:36, 24:36], grey[25:35, 25:35], grey[24, 28:31], grey[3:5, 3:5] = 0, 254, 254, 254
    write(encoded(Image.fromarray(grey), "PPM"), "half.pgm")
    text = texts["ros.yaml"].replace("ros.pgm", "half.pgm").replace("-1.0, 2.0", "0, 0")
    return lambda threshold, **options: load_maze(write(text.replace("0.196", threshold)), **options)


@pytest.mark.parametrize("start", [None, (15, 5), (3, 3)])
def test_the_start_and_the_trips_keep_out_of_unmapped_grey_that_is_free(half_mapped, start):
    with pytest.warns(MapWarning, match=r"line 6: free_thresh 0\.25 makes the unmapped grey .* 0\.196"):
        maze = half_mapped("0.25", start=start)
    room = shapely.box(12.5, 2.5, 17.5, 8)
    ends = [end for problem in maze.problems(40, 0) for end in problem[:2]]
    assert shapely.contains_xy(room, [*ends, *maze.layout.places(40, np.random.default_rng(0))]).all()
    assert maze.position == list(start) if start else shapely.contains_xy(room, *maze.position)
    assert maze.is_free([(3, 3)])[0]


@pytest.mark.filterwarnings("error")
def test_blocked_grey_is_no_cause_for_a_warning(half_mapped):
    assert not half_mapped("0.196").is_free([(3, 3)])[0]


@pytest.mark.filterwarnings("ignore::hebbgraph.envs.MapWarning")
def test_a_run_that_began_in_the_grey_can_resume(half_mapped):
    maze = half_mapped("0.25")
    assert maze.fingerprint[:12] == "dc8fc0edd999"  # as release 0.1.0 gave it
    maze.set_state(maze.get_state() | {"position": [3, 3]})
    assert maze.position == [3, 3]


def test_a_ros_map_stands_on_its_origin_and_turns_by_its_yaw(folder, write, texts, plan):
    assert np.array_equal(as_seen_in_metres(load_maze(folder / "ros.yaml")), plan)
    turned = load_maze(write(texts["ros.yaml"].replace("0.0]", f"{math.pi / 2}]")))
    column, row = CENTRES.T  # columns now run north from (-1, 2), and the image's top faces west
    assert np.array_equal(turned.is_free(np.column_stack([-1 - (5 - row) / 2, 2 + column / 2])), plan.ravel())


@pytest.mark.parametrize(
    ("changes", "free_levels"),
    [
        ({}, [206, 254, 255]),
        ({"0.196": "0.25"}, [204, 205, 206, 254, 255]),
        ({"0.196": "2e-1"}, [204, 205, 206, 254, 255]),  # 204 is exactly at the threshold
        ({"0.196": "0.199"}, [205, 206, 254, 255]),
        ({"0.196": "0"}, [255]),
        ({"0.196": "0.2", "negate": "mode: raw\nnegate"}, [19, 20]),
        ({"negate: 0": "negate: 1"}, [19, 20, 49]),
        ({"negate: 0": "negate: true"}, [19, 20, 49]),
        ({"negate": "mode: scale\nnegate"}, [206, 254, 255]),
        ({"negate": "mode: raw\nnegate"}, [19]),
    ],
)
@pytest.mark.filterwarnings("ignore::hebbgraph.envs.MapWarning")
def test_ros_thresholds_and_modes(write, texts, changes, free_levels):
    levels = np.array([19, 20, 49, 50, 204, 205, 206, 254, 255])
    write(f"P2 9 5 255 {' '.join(map(str, np.tile(levels, 5)))}\n", "levels.pgm")
    text = texts["ros.yaml"].replace("ros.pgm", "levels.pgm")
    for old, new in changes.items():
        text = text.replace(old, new)
    assert levels[as_seen_in_metres(load_maze(write(text)))[0]].tolist() == free_levels


def test_ros_averages_colours_and_blocks_what_is_not_opaque(write, texts):
    colours = [(255, 255, 255, 255), (255, 255, 255, 254), (255, 120, 255, 255), (255, 255, 90, 255)]
    image = write(encoded(Image.fromarray(np.array([colours], np.uint8)), "PNG"), "colour map.png")
    maze = load_maze(write(texts["ros.yaml"].replace("ros.pgm", str(image))))
    assert maze.is_free([(-0.75 + x / 2, 2.25) for x in range(4)]).tolist() == [True, False, True, False]


def test_a_raw_ros_map_ignores_opacity(write, texts):
    write(encoded(Image.fromarray(np.array([[(0, 255), (0, 0), (255, 255)]], np.uint8)), "PNG"), "raw.png")
    maze = load_maze(write("mode: raw\n" + texts["ros.yaml"].replace("ros.pgm", "raw.png")))
    assert maze.is_free([(-0.75 + x / 2, 2.25) for x in range(3)]).tolist() == [True, True, False]


def test_the_two_segment_dialects_agree_however_they_are_wrapped(folder, write):
    maze = load_maze(folder / "plain.txt")
    for name in ("plain.txt", "commented.txt"):
        words = [
            w for line in (folder / name).read_text().splitlines() for w in line.partition("#")[0].split()
        ]
        for path in (folder / name, write(" ".join(words), "wide"), write("\n".join(words), "tall")):
            assert load_maze(path).fingerprint == maze.fingerprint
    assert [maze.step([1, 0])[0] for _ in range(30)][-1] == pytest.approx([92, 20], abs=1e-3)


def test_a_count_that_would_suit_both_dialects_is_read_by_its_lines(write, texts):
    text = texts["commented.txt"].replace("\n20 20\n", "\n20 4\n")  # 4 walls would fit the plain one
    assert load_maze(write(text), radius=1).position == [20, 4]


def test_segments_with_a_hole_in_their_boundary_are_closed(write):
    maze = load_maze(write("2\n50 50\n0\n60 60\n0 0 100 0\n0 100 100 100"), radius=0)
    assert [maze.step([1, 0])[0] for _ in range(30)][-1] == pytest.approx([100, 50], abs=1e-3)


@pytest.mark.parametrize(
    ("mode", "kind"),
    [
        ("1", "PPM"),
        ("L", "PPM"),
        ("P", "GIF"),
        ("RGB", "BMP"),
        ("RGB", "JPEG"),
        ("LA", "PNG"),
        ("CMYK", "TIFF"),
    ],
)
def test_a_picture_is_free_where_it_is_white(write, plan, mode, kind):
    image = Image.fromarray(plan).convert("L").convert(mode)
    assert np.array_equal(as_seen(load_maze(write(encoded(image, kind)))), plan)


def test_deep_clear_and_turned_pictures_are_read_as_they_look(write, plan):
    deep = Image.fromarray(np.where(plan, 60000, 5000).astype(np.uint16))
    ink = Image.fromarray(np.stack([0 * plan, 255 * ~plan], axis=-1).astype(np.uint8))
    exif = Image.Exif()
    exif[0x0112] = 3  # upside down
    turned = encoded(Image.fromarray(plan[::-1, ::-1]), "PNG", exif=exif)
    for data in (encoded(deep, "PNG"), encoded(deep, "PPM"), encoded(ink, "PNG"), turned):
        assert np.array_equal(as_seen(load_maze(write(data))), plan)


def test_an_array_is_copied_and_indexed_by_row_and_column(plan):
    maze = load_maze(array := plan.copy())
    array[:] = False
    assert np.array_equal(as_seen(maze), plan)


def test_a_polygon_keeps_its_holes_and_starts_in_its_largest_part():
    hall = shapely.box(10, 0, 30, 10).difference(shapely.box(19, 2, 21, 8))
    maze = load_maze(shapely.MultiPolygon([shapely.box(0, 0, 9, 9), hall]))
    assert maze.step_length == pytest.approx(0.3)
    assert maze.is_free([(5, 5), (9.5, 5), (20, 5), (20, 9)]).tolist() == [True, False, False, True]
    assert hall.contains(shapely.Point(maze.position))
    for start, goal, distance in maze.problems(12, seed=0):
        assert hall.contains(shapely.MultiPoint([start, goal]))
        assert distance > math.dist(start, goal) - 0.1
        if hall.contains(shapely.LineString([start, goal])):
            assert distance < 1.083 * math.dist(start, goal) + 0.3  # the most that octile moves add


def test_trips_in_a_polygon_use_a_door_too_narrow_for_the_first_grid():
    rooms = [shapely.box(0, 0, 50, 20), shapely.box(51, 0, 101, 20), shapely.box(50, 10, 51, 10.18)]
    problems = load_maze(shapely.union_all(rooms)).problems(6, seed=0)
    assert any((start[0] < 50) != (goal[0] < 50) for start, goal, _ in problems)
