"""What the neural modules compute."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle
from numpy.typing import ArrayLike

from hebbgraph import BandCells, ExactFields, GraphMemory, PlaceFields, WavePathfinder
from hebbgraph.fields import RIM

from ._canvas import BLACK, BLUE, GREY, ORANGE, VERMILION, entitle
from ._worlds import project

PIXELS = 81  # across the picture of a field


@torch.no_grad()
def place_field(
    ax: Axes,
    fields: PlaceFields | ExactFields,
    vertex: int,
    *,
    dims: Sequence[int] = (0, 1),
    title: str | None = None,
) -> None:
    """A vertex's activation on a slice through its centre, with its rim and the ball that it stands for."""
    if not 0 <= vertex < len(fields.radii) or not (radius := fields.radii[vertex].item()):
        raise ValueError(f"vertex {vertex} has no field")
    centre, span = fields.centres[vertex].cpu().numpy(), np.linspace(-2, 2, PIXELS) * radius
    middle, directions = project(centre, dims), project(np.eye(fields.dim), dims).T
    rows = (centre + np.stack([span, np.full_like(span, y)], 1) @ directions for y in span)
    activation = np.stack([fields(torch.tensor(row).to(fields.centres))[:, vertex].cpu() for row in rows])
    x, y = middle[0] + span, middle[1] + span
    image = ax.pcolormesh(x, y, activation, cmap="cividis", vmin=0, vmax=1)
    ax.contour(x, y, activation, [RIM], colors="white", linewidths=3)
    ax.add_patch(Circle(tuple(middle), radius, fill=False, color=BLACK, ls="--", zorder=3))
    ax.set(aspect="equal", xlabel=f"axis {dims[0]} (input units)", ylabel=f"axis {dims[1]} (input units)")
    ax.figure.colorbar(image, ax=ax, label="activation (white: 1/e; dashed: the radius)")
    entitle(ax, title)


@torch.no_grad()
def kernel(ax: Axes, cells: BandCells, sigma: float, *, title: str | None = None) -> None:
    """The cells' kernel along the first axis, against the Gaussian ``exp(-(Δ/σ)²)``."""
    distances = np.linspace(-4, 4, 241) * sigma
    deltas = torch.tensor(np.outer(distances, np.eye(cells.dim)[0])).to(cells.frequencies)
    ax.plot(distances, np.exp(-((distances / sigma) ** 2)), color=ORANGE, lw=4, label="Gaussian")
    ax.plot(distances, cells.kernel(deltas, sigma).cpu(), color=BLUE, label=f"{cells.n_cells} band cells")
    ax.set(xlabel="displacement (input units)", ylabel=f"similarity at σ = {sigma:g}")
    ax.legend(frameon=False)
    entitle(ax, title)


@torch.no_grad()
def waves(
    ax: Axes,
    graph: GraphMemory,
    positions: ArrayLike | torch.Tensor,
    start: int,
    goal: int,
    *,
    dims: Sequence[int] = (0, 1),
    title: str | None = None,
) -> None:
    """The wave from the start and the wave back from the goal, at the hop when they first meet.

    ``positions`` is ``(n, dim)``, a row for each vertex. With no path, each wave is drawn in full.
    """
    places = np.asarray(positions.detach().cpu() if isinstance(positions, torch.Tensor) else positions, float)
    edges, finder = graph.edges(), WavePathfinder()
    open_ = edges.cost.isfinite()
    src, dst = edges.src[open_], edges.dst[open_]
    needed = max(start, goal, *src.tolist(), *dst.tolist()) + 1
    if places.ndim != 2 or len(places) < needed:
        raise ValueError(f"positions must have shape (n, dim) with n at least {needed}, not {places.shape}")
    places = project(places, dims)
    hops = edges._replace(src=src, dst=dst, cost=torch.ones_like(edges.cost[open_]), size=len(places))
    outward = finder.arrivals(hops, start).cpu().numpy()
    homeward = finder.arrivals(hops._replace(src=dst, dst=src), goal).cpu().numpy()
    length = min(outward[goal], 2 * len(places))
    ahead, behind = outward <= np.ceil(length / 2), homeward <= np.floor(length / 2)

    lines = places[torch.stack([src, dst], 1).cpu().numpy()]
    ax.add_collection(LineCollection(list(lines), colors=GREY, linewidths=0.8, zorder=1))
    for reached, times, colour, marker, label in (
        (ahead, outward, BLUE, "o", "wave from the start"),
        (behind, homeward, ORANGE, "s", "wave from the goal"),
    ):
        sizes = 10 + 30 * times[reached] / max(times[reached].max(), 1)
        ax.scatter(places[reached, 0], places[reached, 1], s=sizes, color=colour, marker=marker, label=label)
    met = places[ahead & behind]
    ax.scatter(met[:, 0], met[:, 1], s=90, color=BLACK, marker="D", label="midpoints")
    ax.plot(*places[start], "o", color="white", ms=9, mec=BLACK, label="start")
    ax.plot(*places[goal], "*", color=VERMILION, ms=16, mec=BLACK, label="goal")
    ax.set(aspect="equal", xlabel=f"axis {dims[0]} (input units)", ylabel=f"axis {dims[1]} (input units)")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    entitle(ax, title)
