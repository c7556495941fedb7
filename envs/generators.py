"""Random mazes: the paper's lattices and polygons, and trees of capsules."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations, pairwise

import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay, KDTree

from .capsules import CapsuleLayout
from .layout import Layout, Point, Skeleton
from .walls import PolygonLayout

SPACING = 6.0
HALF_WIDTH = 1.5
NODES = 25


def _spanning_tree(edges: np.ndarray, rng: np.random.Generator, keep: Sequence[int] = ()) -> np.ndarray:
    """A random spanning tree of sorted ``edges``, which includes the edge ``keep``."""
    size, weights = edges.max() + 1, 1 + rng.random(len(edges))
    if len(keep):
        weights[(edges == sorted(keep)).all(axis=1)] = 0.5
    graph = csr_array((weights, edges.T.astype(np.int32)), shape=(size, size))
    return np.column_stack(minimum_spanning_tree(graph).nonzero())


def hallway_region(skeleton: Skeleton) -> shapely.Geometry:
    """The union of a skeleton's hallways."""
    lines = shapely.linestrings(skeleton.nodes[skeleton.hallways])
    return shapely.union_all(shapely.buffer(lines, HALF_WIDTH, quad_segs=4)).simplify(1e-9)


def lattice_skeleton(
    side: int, rng: np.random.Generator, loops: int = 0, keep: Sequence[int] = ()
) -> Skeleton:
    """A random spanning tree of a square lattice, and after it ``loops`` further hallways."""
    if side < 2 or not 0 <= loops <= (side - 1) ** 2:
        raise ValueError(f"a lattice needs side >= 2 and 0 to (side - 1)² loops, not {side} and {loops}")
    nodes = SPACING * np.indices((side, side)).reshape(2, -1).T
    edges = np.array(sorted(KDTree(nodes).query_pairs(1.01 * SPACING)))
    tree = _spanning_tree(edges, rng, keep)
    taken = set(map(tuple, np.sort(tree).tolist()))
    spare = [edge for edge in edges.tolist() if tuple(edge) not in taken]
    return Skeleton(nodes, np.vstack([tree, *rng.permutation(spare)[:loops]]))


def lattice_maze(seed: int = 0, side: int = 5, loops: int = 0, keep: Sequence[int] = ()) -> PolygonLayout:
    """The paper's 5x5 maze. ``keep`` names two neighbouring nodes that must be joined."""
    skeleton = lattice_skeleton(side, np.random.default_rng(seed), loops, keep)
    return PolygonLayout(hallway_region(skeleton), skeleton, HALF_WIDTH)


def one_way_maze(seed: int = 0, side: int = 5) -> PolygonLayout:
    """A lattice maze whose best possible short cut is open, but in one direction only."""
    rng = np.random.default_rng(seed)
    lattice = lattice_skeleton(side, rng, loops=(side - 1) ** 2)
    nodes, (tree, spare) = lattice.nodes, np.split(lattice.hallways, [side * side - 1])
    detours = Skeleton(nodes, tree).distances(spare[:, 0])[np.arange(len(spare)), spare[:, 1]]
    passage = rng.permutation(spare[detours.argmax()])
    skeleton = Skeleton(nodes, np.vstack([tree, passage]), one_way=(len(tree),))
    middle, (dx, dy) = nodes[passage].mean(0), (nodes[passage[1]] - nodes[passage[0]]) / SPACING
    across = HALF_WIDTH * np.array([dy, -dx])
    gate = np.array([[middle - across, middle + across]])
    return PolygonLayout(hallway_region(skeleton), skeleton, HALF_WIDTH, gates=gate)


def _relaxed_points(shape: shapely.Polygon, count: int, rng: np.random.Generator) -> np.ndarray:
    """Points spread evenly over a shape by Lloyd's algorithm."""
    samples = rng.uniform(-1, 1, (400 * count, 2))
    samples = samples[shapely.contains_xy(shape, samples)]
    points = samples[:count].copy()
    for _ in range(40):
        owner = KDTree(points).query(samples)[1]
        points = np.array([samples[owner == index].mean(0) for index in range(count)])
    return points


def _gabriel_edges(points: np.ndarray) -> np.ndarray:
    """The Delaunay edges whose diametral circle holds no other point."""
    pairs = {pair for corners in Delaunay(points).simplices for pair in combinations(sorted(corners), 2)}
    edges = np.array(sorted(pairs))
    tails, heads = points[edges.T]
    nearest = KDTree(points).query((tails + heads) / 2)[0]
    return edges[nearest >= np.linalg.norm(heads - tails, axis=1) / 2 - 1e-9]


def _hallways_touch(skeleton: Skeleton) -> bool:
    lines = shapely.linestrings(skeleton.nodes[skeleton.hallways])
    return any(
        not set(skeleton.hallways[a]) & set(skeleton.hallways[b])
        and lines[a].distance(lines[b]) <= 2 * HALF_WIDTH
        for a, b in combinations(range(len(lines)), 2)
    )


def polygon_maze(corners: int, seed: int = 0) -> PolygonLayout:
    """The paper's maze inside a regular polygon."""
    rng = np.random.default_rng(seed)
    angles = math.pi / 2 + math.tau * np.arange(corners) / corners
    shape = shapely.Polygon(np.column_stack([np.cos(angles), np.sin(angles)]))
    while True:
        points = _relaxed_points(shape, NODES, rng)
        tree = _spanning_tree(_gabriel_edges(points), rng)
        mean_length = np.linalg.norm(points[tree[:, 0]] - points[tree[:, 1]], axis=1).mean()
        skeleton = Skeleton(points * SPACING / mean_length, tree)
        if not _hallways_touch(skeleton):
            return PolygonLayout(hallway_region(skeleton), skeleton, HALF_WIDTH)


def _lattice_side(dim: int, nodes: int) -> int:
    return max(3, math.ceil(nodes ** (1 / dim) - 1e-9))


def _grow_tree(cells: list[tuple[int, ...]], nodes: int, rng: np.random.Generator) -> Skeleton:
    """Grow a chain of lattice cells into a tree. Half of the growth continues the newest branch."""
    dim, hallways = len(cells[0]), list(pairwise(range(len(cells))))
    side = _lattice_side(dim, nodes)
    while len(cells) < nodes:
        parent = int(rng.integers(len(cells))) if rng.random() < 0.5 else len(cells) - 1
        axis, stride = rng.integers(dim), int(rng.choice((-1, 1)))
        cell = tuple(value + stride * int(index == axis) for index, value in enumerate(cells[parent]))
        if 0 <= cell[axis] < side and cell not in cells:
            hallways.append((parent, len(cells)))
            cells.append(cell)
    return Skeleton(SPACING * np.array(cells), np.array(hallways))


def _tree_and_rotation(dim: int, nodes: int, seed: int) -> tuple[Skeleton, np.ndarray]:
    if dim < 1 or nodes < 2:
        raise ValueError(f"a capsule maze needs dim >= 1 and nodes >= 2, not {dim} and {nodes}")
    rng = np.random.default_rng(seed)
    tree = _grow_tree([(0,) * dim], nodes, rng)
    return tree, np.linalg.qr(rng.normal(size=(dim, dim)))[0] * rng.choice((-1, 1), dim)


def capsule_maze(
    dim: int = 3, nodes: int = NODES, half_width: float = HALF_WIDTH, seed: int = 0
) -> CapsuleLayout:
    """A random tree on a lattice, randomly rotated."""
    tree, turn = _tree_and_rotation(dim, nodes, seed)
    return CapsuleLayout(Skeleton(tree.nodes @ turn, tree.hallways), half_width)


class NextLattice:
    """The lattice maze of the next seed. If that lacks the robot's hallway, it has it in place of another."""

    def __init__(self, seed: int, side: int, loops: int) -> None:
        self._first, self._recipe = lattice_maze(seed, side, loops), (seed + 1, side, loops)
        self.bounds = self._first.bounds

    def around(self, position: Point) -> Layout:
        skeleton = self._first.skeleton
        hallway = skeleton.hallways[skeleton.gaps(np.array(position)).argmin()]
        return lattice_maze(*self._recipe).around(position) or lattice_maze(*self._recipe, keep=hallway)


class NextCapsules:
    """A new tree on the same rotated lattice, grown from the hallway that the robot is in."""

    def __init__(self, dim: int, nodes: int, half_width: float, seed: int) -> None:
        self._tree, self._turn = _tree_and_rotation(dim, nodes, seed)
        self._half_width, self._seed = half_width, seed
        axes = SPACING * (_lattice_side(dim, nodes) - 1) * self._turn
        self.bounds = np.stack([axes.clip(max=0).sum(0) - half_width, axes.clip(min=0).sum(0) + half_width])

    def around(self, position: Point) -> Layout:
        old = self._tree
        ends = old.nodes[old.hallways[old.gaps(self._turn @ position).argmin()]]
        trunk = [tuple(round(value / SPACING) for value in end) for end in ends]
        tree = _grow_tree(trunk, len(old.nodes), np.random.default_rng([self._seed, 1]))
        return CapsuleLayout(Skeleton(tree.nodes @ self._turn, tree.hallways), self._half_width)
