"""True shortest paths for a disc among straight walls, by a visibility graph.

The walls are widened by the disc's radius, which leaves the region that its centre can be in. A shortest path
there is a taut string: it bends only at corners that jut into the region, and leaves each along a tangent.
What a corner sees is found by following its cones of tangents from triangle to triangle of a mesh.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import shapely
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import dijkstra

from .collision import Walls
from .mesh import Mesh, cross

MARGIN = 1e-6  # added to the radius, as a share of the map's width: it parts walls that only touch
ARC_PIECES = 8  # chords in a quarter turn round a corner; with 8 they cut in by 0.5% of the radius
_CONES = 20_000  # followed at once; more takes fewer passes and more memory
_DISTANCES = 2**22  # held at once, between trips and corners


class VisibilityGraph:
    """The tangents between the corners of a layout, for a disc of a radius.

    ``is_free`` tells which of ``(n, 2)`` points are not inside a wall.
    """

    def __init__(self, walls: Walls, radius: float, is_free: Callable[[np.ndarray], np.ndarray]) -> None:
        corners = walls.solid.reshape(-1, 2)
        self._centre, self._scale = (corners.min(0) + corners.max(0)) / 2, walls.width
        self._gates = self._local(walls.gates)
        polygons = _room_for_centre((walls.solid - self._centre) / self._scale, radius / self._scale)
        within = shapely.get_coordinates(shapely.point_on_surface(polygons))
        self._mesh = mesh = Mesh(polygons[is_free(within * self._scale + self._centre)])
        ring = mesh.points[: len(mesh.after)]
        self._arriving, self._leaving = ring - ring[mesh.before], ring[mesh.after] - ring
        jutting = np.flatnonzero(cross(self._arriving, self._leaving) < 0)
        self._places, self._node = ring[jutting], np.full(len(mesh.points), -1)
        self._node[jutting] = np.arange(len(jutting))
        tails, heads = np.hstack([self._tangents(), [jutting, mesh.after[jutting]]])
        tails, heads = self._node[np.array([tails, heads])[:, self._node[heads] >= 0]]
        pairs = np.sort(np.append(tails * len(jutting) + heads, heads * len(jutting) + tails))
        tails, heads = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], max(len(jutting), 1))
        self._graph = self._edges(tails, heads, self._places[tails], self._places[heads], len(jutting))

    def _local(self, points: np.ndarray) -> np.ndarray:
        return (points - self._centre) / self._scale @ (1, 1j)

    def _edges(
        self, rows: np.ndarray, nodes: np.ndarray, a: np.ndarray, b: np.ndarray, size: int
    ) -> csr_array:
        """The lengths of the straight moves from ``a`` to ``b`` that no gate stops, as a sparse matrix."""
        open_ = np.ones(len(a), bool)
        for tail, head in self._gates:
            crosses = (cross(head - tail, a - tail) > 0) & (cross(head - tail, b - tail) <= 0)
            open_ &= ~(crosses & (cross(b - a, tail - a) * cross(b - a, head - a) <= 0))
        indices = rows[open_].astype(np.int32), nodes[open_].astype(np.int32)
        return csr_array((np.abs(b - a)[open_], indices), shape=(size, len(self._places)))

    def _tangents(self) -> np.ndarray:
        """``(2, n)`` pairs of jutting corners that see each other along a line which cuts into neither."""
        mesh = self._mesh
        slots = np.flatnonzero(mesh.inside & (self._node[mesh.apex] >= 0))
        eyes = mesh.apex[slots]
        pairs = [np.array([eyes, mesh.left[slots]]), np.array([eyes, mesh.right[slots]])]
        first, last = (mesh.points[ends[slots]] - mesh.points[eyes] for ends in (mesh.left, mesh.right))
        ahead, behind = self._leaving[eyes], self._arriving[eyes]
        for low, high in ((ahead, behind), (-ahead, -behind)):  # the two cones of tangents
            starts_within = _between(low, first, last)
            overlap = np.flatnonzero(starts_within | _between(first, low, high))
            low = np.where(starts_within, low, first)
            high = np.where(_between(high, first, last), high, last)
            for part in np.array_split(overlap, 1 + len(overlap) // _CONES):
                cones, seen = self._look(mesh.points[eyes[part]], slots[part], low[part], high[part])
                pairs.append(np.array([eyes[part][cones], seen]))
        tails, heads = np.hstack(pairs)
        tails, heads = tails[self._node[heads] >= 0], heads[self._node[heads] >= 0]
        lines = mesh.points[heads] - mesh.points[tails]
        tangent = cross(lines, self._arriving[heads]) * cross(lines, self._leaving[heads]) <= 0
        return np.array([tails[tangent], heads[tangent]])

    def _look(self, eyes: np.ndarray, sides: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """``(2, n)`` pairs of a cone and a jutting corner in sight within it.

        Cone i spreads from ``eyes[i]``, anticlockwise from the direction ``low[i]`` to ``high[i]``, out
        through the side ``sides[i]``. In each triangle that it enters, the far corner may split it in two.
        """
        mesh, cones, found = self._mesh, np.arange(len(eyes)), [np.zeros((2, 0), int)]
        while len(cones):
            slots = mesh.across[sides]
            cones, slots, low, high = (each[slots >= 0] for each in (cones, slots, low, high))
            apex = mesh.apex[slots]
            ray = mesh.points[apex] - eyes[cones]
            right, left = cross(low, ray) > 0, cross(ray, high) > 0  # some of the cone passes on that side
            seen = right & left & (self._node[apex] >= 0)
            found.append(np.array([cones[seen], apex[seen]]))
            first = slots - slots % 3
            sides = np.append((first + (slots + 1) % 3)[right], (first + (slots + 2) % 3)[left])
            low, high = (
                np.append(low[right], np.where(right, ray, low)[left]),
                np.append(np.where(left, ray, high)[right], high[left]),
            )
            cones = np.append(cones[right], cones[left])
        return np.hstack(found)

    def _sight(self, points: np.ndarray, outward: bool) -> csr_array:
        """The length of the straight move from each point to each corner in its sight, or back."""
        mesh, local = self._mesh, self._local(points)
        triangles, eyes = mesh.locate(local)
        slots, eyes = (3 * triangles[:, None] + np.arange(3)).ravel(), eyes.repeat(3)
        far = self._look(
            eyes, slots, mesh.points[mesh.left[slots]] - eyes, mesh.points[mesh.right[slots]] - eyes
        )
        cones, corners = np.hstack([far, [np.arange(len(slots)), mesh.apex[slots]]])
        rows, nodes = cones[self._node[corners] >= 0] // 3, self._node[corners][self._node[corners] >= 0]
        ends = local[rows], self._places[nodes]
        return self._edges(rows, nodes, *(ends if outward else ends[::-1]), len(points))

    def round_corners(self, starts: np.ndarray, goals: np.ndarray) -> np.ndarray:
        """The length of the shortest path by way of a corner, for ``(n, 2)`` starts and goals."""
        size, lengths = len(self._places), np.full(len(starts), np.inf)
        for trips in np.array_split(
            np.arange(len(starts)), 1 + len(starts) * (size + len(starts)) // _DISTANCES
        ):
            if size and len(trips):
                graph = vstack([self._graph, self._sight(starts[trips], True)], format="csr")
                graph.resize(graph.shape[0], graph.shape[0])  # each start is a node with no way in
                reached = dijkstra(graph, indices=size + np.arange(len(trips)))
                last = self._sight(goals[trips], False).tocoo()
                np.minimum.at(lengths, trips[last.row], reached[last.row, last.col] + last.data)
        return self._scale * lengths


def _between(ray: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Whether a direction lies in the cone, under half a turn, anticlockwise from ``low`` to ``high``."""
    return (cross(low, ray) >= 0) & (cross(ray, high) >= 0)


def _room_for_centre(segments: np.ndarray, radius: float) -> np.ndarray:
    """The polygons, within the walls' bounding box, that are more than ``radius`` from every wall."""
    lines = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(segments)))
    corners = {"quad_segs": ARC_PIECES} if radius > MARGIN else {"cap_style": "square", "join_style": "mitre"}
    # Widening all the lines as one shape would take time as the square of their number.
    solid = shapely.union_all(shapely.buffer(lines, radius + MARGIN, **corners))
    room = shapely.get_parts(shapely.box(*segments.min(axis=(0, 1)), *segments.max(axis=(0, 1))) - solid)
    return shapely.simplify(room[shapely.area(room) > 100 * MARGIN**2], MARGIN / 4)
