"""Random mazes: the paper's lattices and polygons, and trees of capsules."""

from __future__ import annotations

import math
from itertools import combinations

import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay, KDTree

from .capsules import CapsuleLayout
from .layout import Skeleton
from .walls import PolygonLayout

SPACING = 6.0
HALF_WIDTH = 1.5


def _spanning_tree(edges: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    size = edges.max() + 1
    weights = csr_array((1 + rng.random(len(edges)), edges.T.astype(np.int32)), shape=(size, size))
    return np.column_stack(minimum_spanning_tree(weights).nonzero())


def hallway_region(skeleton: Skeleton, half_width: float = HALF_WIDTH) -> shapely.Geometry:
    """The union of a skeleton's hallways."""
    lines = shapely.linestrings(skeleton.nodes[skeleton.hallways])
    return shapely.union_all(shapely.buffer(lines, half_width, quad_segs=4)).simplify(1e-9)


def lattice_skeleton(side: int, rng: np.random.Generator, loops: int = 0) -> Skeleton:
    """A random spanning tree of a square lattice, and after it ``loops`` further hallways."""
    nodes = SPACING * np.indices((side, side)).reshape(2, -1).T
    edges = np.array(sorted(KDTree(nodes).query_pairs(1.01 * SPACING)))
    tree = _spanning_tree(edges, rng)
    spare = [edge for edge in edges.tolist() if edge not in np.sort(tree).tolist()]
    return Skeleton(nodes, np.vstack([tree, *rng.permutation(spare)[:loops]]))


def lattice_maze(seed: int = 0, side: int = 5, loops: int = 0) -> PolygonLayout:
    """The paper's 5x5 maze."""
    skeleton = lattice_skeleton(side, np.random.default_rng(seed), loops)
    return PolygonLayout(hallway_region(skeleton), skeleton)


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


def polygon_maze(corners: int, seed: int = 0, nodes: int = 25) -> PolygonLayout:
    """The paper's maze inside a regular polygon."""
    rng = np.random.default_rng(seed)
    angles = math.pi / 2 + math.tau * np.arange(corners) / corners
    shape = shapely.Polygon(np.column_stack([np.cos(angles), np.sin(angles)]))
    while True:
        points = _relaxed_points(shape, nodes, rng)
        tree = _spanning_tree(_gabriel_edges(points), rng)
        mean_length = np.linalg.norm(points[tree[:, 0]] - points[tree[:, 1]], axis=1).mean()
        skeleton = Skeleton(points * SPACING / mean_length, tree)
        if not _hallways_touch(skeleton):
            return PolygonLayout(hallway_region(skeleton), skeleton)


def capsule_maze(
    dim: int = 3, nodes: int = 25, half_width: float = HALF_WIDTH, seed: int = 0
) -> CapsuleLayout:
    """A random tree on a lattice, randomly rotated. Half of its growth continues the newest branch."""
    if dim < 1 or nodes < 2:
        raise ValueError(f"a capsule maze needs dim >= 1 and nodes >= 2, not {dim} and {nodes}")
    rng = np.random.default_rng(seed)
    side = max(3, math.ceil(nodes ** (1 / dim) - 1e-9))
    cells, hallways = [(0,) * dim], []
    while len(cells) < nodes:
        parent = int(rng.integers(len(cells))) if rng.random() < 0.5 else len(cells) - 1
        axis, stride = rng.integers(dim), int(rng.choice((-1, 1)))
        cell = tuple(value + stride * int(index == axis) for index, value in enumerate(cells[parent]))
        if 0 <= cell[axis] < side and cell not in cells:
            hallways.append((parent, len(cells)))
            cells.append(cell)
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0] * rng.choice((-1, 1), dim)
    return CapsuleLayout(Skeleton(SPACING * np.array(cells) @ turn, np.array(hallways)), half_width)
