import gymnasium as gym
import numpy as np
import pytest
import torch
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from PIL import Image

import hebbgraph as hg
from hebbgraph.envs import load_maze
from hebbgraph.models import ARMS
from hebbgraph.train import learn, plots


@pytest.fixture
def ax():
    return Figure().subplots()


def trained(world, steps=300, **options):
    env = gym.make(world, **options)
    return learn(ARMS.for_env(env), env, steps), env


def of_kind(ax, kind):
    return [collection for collection in ax.collections if isinstance(collection, kind)]


def labelled(ax, label):
    return next(artist for artist in (*ax.collections, *ax.lines) if artist.get_label() == label)


def test_the_segraph_lies_inside_the_drawn_walls(ax):
    agent, env = trained("hebbgraph/Maze-v0", side=2, unit=10.0, offset=500.0)
    plots.segraph(ax, agent, env)
    walls, edges = (np.array(lines.get_segments()).reshape(-1, 2) for lines in of_kind(ax, LineCollection))
    centres = of_kind(ax, EllipseCollection)[0].get_offsets()
    np.testing.assert_allclose([walls.min(0), walls.max(0)], [[485, 485], [575, 575]], atol=0.1)
    assert len(centres) == agent.segraph.n_vertices
    assert env.unwrapped.is_free(np.vstack([centres, edges])).all()
    assert ax.get_aspect() == 1
    assert ax.get_xlabel() == "x (observed units)"


@pytest.mark.parametrize("dims", [(0, 1), (1, 0)])
def test_walls_are_shaded_where_they_are_and_rows_run_downward(ax, tmp_path, dims):
    (tmp_path / "l.map").write_text("type octile\nheight 2\nwidth 4\nmap\n...@\n....\n")
    env = load_maze(tmp_path / "l.map")
    plots.segraph(ax, ARMS.for_env(env), env, dims=dims)
    left, right, bottom, top = ax.images[0].get_extent()
    opacity = ax.images[0].get_array()[..., 3]
    for point, shaded in (((3.5, 0.5), True), ((3.5, 1.5), False), ((0.5, 0.5), False), ((0.5, 1.5), False)):
        x, y = (point[d] for d in dims)
        row, column = (y - bottom) / (top - bottom), (x - left) / (right - left)
        assert (opacity[int(row * len(opacity)), int(column * len(opacity))] > 0) == shaded
    assert ax.yaxis_inverted() == (dims == (0, 1))


def test_higher_dimensions_are_projected(ax):
    agent, env = trained("hebbgraph/CapsuleMaze-v0", dim=4, nodes=4)
    plots.segraph(ax, agent, env, dims=(3, 1))
    drawn = of_kind(ax, EllipseCollection)[0].get_offsets()
    assert np.allclose(drawn, agent.segraph.arrays()["centres"][:, [3, 1]])
    with pytest.raises(ValueError, match="dims must be"):
        plots.segraph(ax, agent, env, dims=(0, 4))


def test_phase_space_is_not_forced_square(ax):
    plots.segraph(ax, *trained("MountainCarContinuous-v0", 600))
    assert ax.get_aspect() == "auto"
    assert np.ptp(ax.get_ylim()) < 0.3 < np.ptp(ax.get_xlim())


def test_a_route_marks_its_start_and_its_goal(ax):
    plots.route(ax, torch.tensor([[0.0, 1, 2], [3, 4, 5]]), goal=[6, 7, 8], dims=(0, 2))
    assert ax.lines[0].get_xydata().tolist() == [[0, 2], [3, 5]]
    assert labelled(ax, "goal").get_xydata().tolist() == [[6, 8]]


def test_curves_draw_the_median_and_the_quartiles(ax):
    trials = [[n, np.nan, 10 * n] for n in (5, 1, 4, 2, 3)]
    plots.curves(ax, [10, 20, 30], trials, label="a")
    plots.curves(ax, [10], [1], label="b")
    assert ax.lines[0].get_xydata().tolist() == [[10, 3], [30, 30]]
    assert set(map(tuple, ax.collections[0].get_paths()[0].vertices)) == {
        (10, 2),
        (10, 4),
        (30, 20),
        (30, 40),
    }
    assert ax.lines[0].get_color() != ax.lines[1].get_color()
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()
    with pytest.raises(ValueError, match="values must have shape"):
        plots.curves(ax, [10, 20], trials)


def test_a_place_field_peaks_at_its_centre(ax):
    fields = hg.PlaceFields(hg.BandCells(2, 1024), 4)
    fields.place([2], torch.tensor([[3.0, -7.0]]), 0.5)
    plots.place_field(ax, fields, 2)
    assert ax.get_aspect() == 1
    rim = ax.collections[1].get_paths()[0].vertices
    assert np.linalg.norm(rim - [3, -7], axis=1) == pytest.approx(0.5, rel=0.03)
    with pytest.raises(ValueError, match="vertex 1 has no field"):
        plots.place_field(ax, fields, 1)


def test_the_kernel_lies_on_its_gaussian(ax):
    plots.kernel(ax, hg.BandCells(2, 1024), 2.0)
    gaussian, kernel = (line.get_xydata() for line in ax.lines)
    assert np.interp(2.0, *kernel.T) == pytest.approx(1 / np.e, abs=0.01)
    np.testing.assert_allclose(kernel, gaussian, atol=0.02)


@pytest.mark.parametrize(("start", "goal", "ahead", "met"), [(1, 7, [1, 2, 3, 4], [4]), (7, 1, [7, 8], [])])
def test_the_waves_meet_halfway_along_a_chain(ax, start, goal, ahead, met):
    graph = hg.GraphMemory(100)
    graph.link(torch.arange(8), torch.arange(1, 9))
    plots.waves(ax, graph, np.arange(9)[:, None], start, goal)
    assert labelled(ax, "wave from the start").get_offsets()[:, 0].tolist() == ahead
    assert labelled(ax, "midpoints").get_offsets()[:, 0].tolist() == met


def test_any_file_name_is_plain_text_in_a_saved_figure(tmp_path, recwarn):
    title = "$\\oops{$ [red] 迷路 \udcff"
    with plots.figure(tmp_path / "new" / "a.png", 1, 2) as axes:
        plots.curves(axes[1], [0, 1], [0, 1], title=title, label=title, ylabel=title)
    with Image.open(tmp_path / "new" / "a.png") as picture:
        assert picture.width > 2 * picture.height
    assert not recwarn.list
