"""Maps as people save them give the same maze. Broken ones give one line with the place and the cause."""

import re
import textwrap
import tracemalloc

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from hebbgraph.envs import MapError, load_maze, load_scenarios

TEXTS = ["mouse.txt", "mouse.maze", "grid.map", "ros.yaml", "plain.txt", "commented.txt"]
FUZZ = settings(max_examples=150, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module", autouse=True)
def coarse_reference_grid():
    """The grid is most of what wall segments cost to load, and has no part in reading them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hebbgraph.envs.areas.REFERENCE_CELLS", 2000)
        yield


def tabbed(text, width):
    """As an editor does that turns spaces into tabs."""
    stops = re.compile(f".{{1,{width}}}")
    return stops.sub(lambda stop: re.sub("  +$", "\t", stop[0]) if len(stop[0]) == width else stop[0], text)


SAVED = {
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16, big end first": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "UTF-16, unmarked": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: ("# Zürich\n" + text).encode("cp1252"),
    "trailing spaces": lambda text: text.replace("\n", "  \t\n"),
    "no last line end": str.rstrip,
    "blank lines": lambda text: "\n \n" + text.replace("\n", "\n\n"),
    "title": lambda text: "Finale 2024, Zürich\n" + text,
    "underlined title": lambda text: "Map of the lab\n--------------\n\n" + text,
    "indented": lambda text: textwrap.indent(text, "  "),
    "tabs": lambda text: text.replace(" ", "\t") if "|" not in text else tabbed(text, 4),
    "tabs of 8": lambda text: tabbed(text, 8),
    "unbreakable spaces": lambda text: text.replace(" ", "\xa0"),
    "upper case": lambda text: text.upper().replace("ROS.PGM", "ros.pgm"),
    "lower case": str.lower,
}


@pytest.mark.parametrize("name", TEXTS)
def test_a_file_however_saved_gives_the_same_maze(folder, write, texts, name):
    clean = load_maze(folder / name).fingerprint
    assert [
        way for way, save in SAVED.items() if load_maze(write(save(texts[name]))).fingerprint != clean
    ] == []


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("mouse.txt", "|   |       |   |", "|   |       |", "line 4: this line has 13 characters"),
        ("mouse.txt", "|   |       |   |", "|   |       |   |   |", "line 4: this line has 21 characters"),
        ("mouse.txt", "|   |       |   |", " |   |       |   |", "line 4: this line is indented differently"),
        ("mouse.txt", "|   |       |   |", "|    |      |   |", "line 4: expected ' S '.* column 6"),
        ("mouse.txt", "|   |       |   |\n", "", r"line 4: expected '\|'.* column 1, not 'o'"),
        ("mouse.txt", "o   o---o   o", "o   o-- o   o", "line 3: expected '---'.* column 6"),
        ("mouse.txt", "o---o---o---o---o\n|  ", "|  ", "line 1: a maze begins with a line of posts"),
        ("mouse.txt", " |\no---o---o---o---o\n", " |\n", "line 6: .*without its bottom wall"),
        ("mouse.txt", "| S             |\no---o---o---o---o\n", "", "line 5: .*cut short"),
        ("mouse.txt", "G", "S", "line 6: a second start"),
        ("grid.map", "height 5", "height 6", "line 9: the header gives a height of 6, but 5 rows"),
        ("grid.map", "height 5", "height 3", "line 8: the header gives a height of 3, but 5 rows"),
        ("grid.map", "width 9", "width 8", "line 5: the header gives a width of 8, but this row has 9"),
        ("grid.map", "width 9", "width nine", "line 3: the width must be a number"),
        ("grid.map", "width 9", "height 5", "line 3: the height is given twice"),
        ("grid.map", "width 9\n", "", "line 3: the header gives no width"),
        ("grid.map", "width 9", "width 99999999", "line 4: 99999999 by 5 cells is past the limit"),
        ("grid.map", "octile", "hex", "line 1: the type must be octile"),
        ("grid.map", "map\n", "", "line 4: expected type, height, width or map"),
        ("grid.map", "@@..@", "@@.x@", "line 8: 'x' in column 4"),
        ("grid.map", ".", "T", "no free space"),
        ("ros.yaml", "ros.pgm", "gone.pgm", "line 1: image .*gone.pgm: no such file"),
        ("ros.yaml", "ros.pgm", "grid.map", "line 1: image .*grid.map: not a readable PNG"),
        (
            "ros.yaml",
            "ros.pgm",
            "!!python/object/apply:os.getcwd []",
            "line 1: image must be one plain value",
        ),
        ("ros.yaml", "ros.pgm", r'"\UFFFFFFFF"', "broken YAML"),
        ("ros.yaml", "ros.pgm", r'"a\nb\0"', r"line 1: image .*a\\nb"),
        ("ros.yaml", "0.5", "0", "line 2: resolution must be positive"),
        ("ros.yaml", "0.5", "0,5", "line 2: .*decimals with a point"),
        ("ros.yaml", "0.5", ".nan", "line 2: resolution must be a number"),
        ("ros.yaml", "0.5", "0.01", "no free space for a robot of radius 0.1"),
        ("ros.yaml", "-1.0", "1e14", "beyond float precision"),
        ("ros.yaml", ", 0.0]", "]", "line 3: origin must be three numbers"),
        ("ros.yaml", ", 0.0]", "", "line 4: broken YAML"),
        ("ros.yaml", "negate: 0", "negate: 2", "line 4: negate must be 0, 1"),
        ("ros.yaml", "negate: 0\n", "", "needs the key negate"),
        ("ros.yaml", "negate: 0", "negate: 0\nNEGATE: 1", "line 5: 'negate' is given twice"),
        ("ros.yaml", "negate: 0", "negate: 0\nmode: fancy", "line 5: mode must be trinary"),
        ("ros.yaml", "image", "mode raw\nimage", "line 2: broken YAML"),
        ("ros.yaml", "0.65", "65", "line 5: occupied_thresh must be from 0 to 1"),
        ("ros.yaml", "0.196", "0.7", "line 6: free_thresh must be from 0 to occupied_thresh"),
        ("plain.txt", "600\n5", "600\n6", "line 3: the header gives 6 walls, but 5 follow"),
        ("plain.txt", "600\n5", "600\n4", "line 3: the header gives 4 walls, but 5 follow"),
        ("plain.txt", "0 100 0 0", "0 100 0", "line 11: a wall is 4 numbers"),
        ("plain.txt", "100 70", "100 nan", "line 12: every value must be a number"),
        (
            "plain.txt",
            "\n20 20",
            "\n95 20",
            r"the start \(95, 20\) is within the robot's radius, 8, of a wall",
        ),
        ("commented.txt", "\n5\n", "\n4\n", "line 2: the header gives 4 walls, but 5 follow"),
    ],
)
def test_a_broken_map_is_refused_with_its_place_and_cause(write, texts, name, old, new, message):
    assert old in texts[name]
    path = write(texts[name].replace(old, new))
    with pytest.raises(MapError, match=f"^{re.escape(str(path))}[:,] .*{message}"):
        load_maze(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("Dear diary", "not a known kind of map"),
        (b"PK\3\4\0\0 an archive", "neither text nor a picture"),
        ("o---o".encode("utf-16")[:-1], "broken UTF-16"),
        (b"P5 9 5 255 \xfe\xfe", "broken or cut short"),
        (b"P5 9 5 255 " + b"\xcd" * 45, r"pixel \(0, 0\) is neither black nor white; if this is a ROS map"),
        (b"P5 9 5 255 " + bytes(45), "no free space"),
        (b"P5 9000 9000 255 ", "9000 by 9000 cells is past the limit"),
        (b"P5 99999 99999 255 ", "past the limit"),
        ("type octile\nheight 9000\nwidth 9000\nmap\n", "past the limit"),
        ("o---" * 513 + "o", "past the limit"),
        ("image: " + "[" * 600, "nested too deeply"),
        ("image: " + "x" * 70000, "at most 65,536 characters"),
        ("9999999999\n1 1\n0\n2 2\n0 0 5 5", "gives 9999999999 walls, but 1 follow"),
    ],
    ids=lambda value: repr(value[:12]),
)
def test_what_is_no_map_or_too_large_is_refused_before_it_takes_memory(write, content, message):
    path = write(content)
    Image.init()
    tracemalloc.start()
    try:
        with pytest.raises(MapError, match=message):
            load_maze(path)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_a_missing_file_a_folder_and_a_huge_file_are_refused(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(2**28 + 1)
    for name, message in (("gone", "no such file"), (".", "a folder"), ("huge", "the limit is")):
        with pytest.raises(MapError, match=message):
            load_maze(tmp_path / name)


def test_yaml_aliases_are_never_expanded(folder, write, texts):
    laughs = "".join(f"a{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}, *a{n}]}}\n" for n in range(50))
    maze = load_maze(write(texts["ros.yaml"] + "a0: &a0 {x: 1}\n" + laughs))
    assert maze.fingerprint == load_maze(folder / "ros.yaml").fingerprint


@pytest.mark.parametrize(
    ("name", "option", "message"),
    [
        ("grid.map", {"start": (2.5, 0.5)}, r"the start \(2.5, 0.5\) is in a wall"),
        ("grid.map", {"start": (-1, 0.5)}, "off the map"),
        ("grid.map", {"start": (3, 0.5)}, "is on a wall"),
        ("grid.map", {"start": (1, 2, 3)}, "the start must be 2 finite numbers"),
        ("grid.map", {"start": (np.nan, 1)}, "the start must be 2 finite numbers"),
        ("grid.map", {"radius": 40}, "no free space for a robot of radius 40"),
        ("grid.map", {"radius": -1}, "radius must be"),
        ("grid.map", {"step": 0}, "step must be"),
        ("mouse.txt", {"start": (1, 1.5)}, "in a wall"),
        ("mouse.txt", {"radius": 0.5}, "cannot pass between posts"),
        ("plain.txt", {"radius": 60}, "no free space for a robot"),
    ],
)
def test_a_bad_override_is_refused(folder, name, option, message):
    with pytest.raises(MapError, match=f"{name}: .*{message}"):
        load_maze(folder / name, **option)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.ones((3, 3), int), "must be boolean"),
        (np.ones(3, bool), "two axes"),
        (np.zeros((3, 3), bool), "no free space"),
        (np.broadcast_to(True, (10**5, 10**5)), "past the limit"),
        (shapely.LineString([(0, 0), (1, 1)]), "not a LineString"),
        (shapely.Polygon(), "no free space"),
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "Self-intersection"),
    ],
)
def test_a_bad_array_or_polygon_is_refused(source, message):
    with pytest.raises(MapError, match=message):
        load_maze(source)


def test_a_raster_of_noise_is_refused_before_its_walls_are_built():
    with pytest.raises(MapError, match="pieces of wall"):
        load_maze(np.random.default_rng(0).integers(2, size=(2400, 2400), dtype=bool))


WORDS = [
    *b"0 -1 .5 1e15 1e-300 1e999 99999 nan # : [ ] { & * ! ' o | --- S @ map version".split(),
    b"\n",
    b"\t",
    b" ",
]
EDITS = st.lists(
    st.tuples(st.integers(0, 10**4), st.integers(0, 4), st.sampled_from(WORDS) | st.binary(max_size=3)),
    min_size=1,
    max_size=3,
)


def edited(data, edits):
    for place, cut, insert in edits:
        place %= len(data) + 1
        data = data[:place] + insert + data[place + cut :]
    return data


def outcome(load, path):
    """What was loaded, or None after an error of one line that names the file."""
    try:
        return load(path)
    except MapError as error:
        message = str(error)
    assert message.startswith(str(path))
    assert message.isprintable()
    return None


def check_maze_or_error(path):
    if maze := outcome(load_maze, path):
        seen = [maze.reset()[0], *(maze.step(action)[0] for action in [(1, 0.3)] * 20 + [(-0.2, -1)] * 20)]
        assert maze.is_free(seen).all()


@FUZZ
@given(data=st.binary() | st.lists(st.sampled_from(WORDS)).map(b" ".join))
def test_any_bytes_give_a_maze_or_a_map_error(write, data):
    check_maze_or_error(write(data))


@pytest.mark.parametrize("name", [*TEXTS, "ros.pgm", "plan.png"])
@FUZZ
@given(edits=EDITS)
def test_any_edit_of_a_map_gives_a_maze_or_a_map_error(folder, write, name, edits):
    check_maze_or_error(write(edited((folder / name).read_bytes(), edits)))


@FUZZ
@given(edits=EDITS)
def test_any_edit_of_a_scenario_gives_problems_or_a_map_error(plan, write, edits):
    maze = load_maze(plan)
    path = write(edited(b"version 1\n0\tgrid.map\t9\t5\t0\t0\t3\t0\t6.41421356\n", edits))
    for problem in outcome(lambda path: load_scenarios(path, maze), path) or ():
        assert maze.is_free(problem[:2]).all()
