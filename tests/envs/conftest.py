"""Small maps in every format. All but the micromouse and segment ones show the same plan."""

import numpy as np
import pytest
from PIL import Image

PLAN = [
    "..@......",
    "..@.@@@@.",
    "....@..@.",
    "@@..@@@@.",
    "......@..",
]
TEXTS = {
    "mouse.txt": """\
o---o---o---o---o
|       |     G |
o   o---o   o---o
|   |       |   |
o   o   o---o---o
| S             |
o---o---o---o---o
""",
    "mouse.maze": """\
+---+---+---+
|   .   .   |
+ . +---+ . +
|       | G |
+   +   +   +
|   | S     |
+---+---+---+
""",
    "grid.map": "type octile\nheight 5\nwidth 9\nmap\n" + "\n".join(PLAN) + "\n",
    "ros.yaml": """\
image: ros.pgm
resolution: 0.5
origin: [-1.0, 2.0, 0.0]
negate: 0
occupied_thresh: 0.65
free_thresh: 0.196
""",
    "plain.txt": "0\n600\n5\n20 20\n0\n180 20\n180 20\n"
    "0 0 200 0\n200 0 200 100\n200 100 0 100\n0 100 0 0\n100 0 100 70\n",
    "commented.txt": "# walls\n5\n# start\n20 20\n# heading\n0\n# exit\n180 20\n\n"
    "0 0 200 0\n200 0 200 100\n200 100 0 100\n0 100 0 0\n# inner\n100 0 100 70\n",
}


@pytest.fixture(scope="session")
def plan():
    """True where the plan is free, top row first."""
    return np.array([list(row) for row in PLAN]) == "."


@pytest.fixture(scope="session")
def texts():
    return dict(TEXTS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, plan):
    """A folder with each sample under its name, and the plan as ros.pgm and plan.png."""
    folder = tmp_path_factory.mktemp("maps")
    for name, text in TEXTS.items():
        (folder / name).write_text(text)
    (folder / "ros.pgm").write_bytes(b"P5\n# a comment\n9 5\n255\n" + (254 * plan).astype(np.uint8).tobytes())
    Image.fromarray(plan).save(folder / "plan.png")
    return folder


@pytest.fixture(scope="module")
def write(folder):
    """Save text or bytes beside the samples, and return the path."""

    def write(content, name="written"):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return folder / name

    return write
