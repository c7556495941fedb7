"""The segraph as plain data, in the world's own coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor


def arrays(segraph: Any) -> dict[str, np.ndarray]:
    """Copies of the V vertices and the E directed edges, with no gaps where some were deleted.

    Returns:
        ``centres`` ``(V, dim)``.
        ``radii`` ``(V,)``: along the longest axis of each field.
        ``semi_axes`` ``(V, dim)``: along every axis. Where axes differ in scale, a field is an ellipsoid.
        ``visits`` ``(V,)``.
        ``vertices`` ``(V,)``: each row's index in the segraph's own modules.
        ``edges`` ``(E, 2)``: the rows of each tail and head.
        ``successes``, ``failures`` and ``reliability`` ``(E,)``.
    """
    body, graph, radii = segraph.body, segraph.graph, _array(segraph.fields.radii)
    origin, scale = (0.0, np.ones(segraph.dim)) if body is None else (body.origin, np.array(body.scale))
    vertices, slots = np.flatnonzero(radii), np.flatnonzero(np.isfinite(_array(graph.cost)))
    ends = np.stack([_array(graph.src)[slots], _array(graph.dst)[slots]], axis=1)
    semi_axes = radii[vertices, None] * scale
    return {
        "centres": _array(segraph.fields.centres)[vertices] * scale + origin,
        "radii": semi_axes.max(1),
        "semi_axes": semi_axes,
        "visits": _array(segraph.visits)[vertices].astype(np.int64),
        "vertices": vertices,
        "edges": np.searchsorted(vertices, ends),
        "successes": _array(segraph.successes)[slots].round().astype(np.int64),
        "failures": _array(segraph.failures)[slots].round().astype(np.int64),
        "reliability": _array(segraph.reliability())[slots].astype(np.float64),
    }


def node_link(segraph: Any) -> dict[str, Any]:
    """The same as JSON data that ``networkx.node_link_graph`` opens. A node's id is its row in the arrays."""
    data = arrays(segraph)
    tails, heads = data["edges"].T
    nodes = {"id": np.arange(len(data["radii"])), "centre": data["centres"], "radius": data["radii"]}
    nodes |= {name: data[name] for name in ("semi_axes", "visits")}
    edges = {"source": tails, "target": heads}
    edges["length"] = np.linalg.norm(data["centres"][heads] - data["centres"][tails], axis=1)
    edges |= {name: data[name] for name in ("successes", "failures", "reliability")}
    return {"directed": True, "multigraph": False, "graph": {}, "nodes": _rows(nodes), "edges": _rows(edges)}


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _rows(columns: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    listed = [column.tolist() for column in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*listed, strict=True)]
