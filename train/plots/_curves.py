"""Learning curves."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ._canvas import PALETTE, entitle, plain

DASHES = "-", "--", "-.", ":"


def curves(
    ax: Axes,
    steps: ArrayLike,
    values: ArrayLike,
    *,
    label: str | None = None,
    ylabel: str | None = None,
    title: str | None = None,
) -> None:
    """The median of some trials, in a band between their quartiles. Each call takes the next colour.

    Shapes:
        steps: ``(P,)``; values: ``(trials, P)``, or ``(P,)`` for one trial. NaN marks a missing value.
    """
    x, trials = np.asarray(steps, float), np.atleast_2d(np.asarray(values, float))
    if x.ndim != 1 or trials.shape[1:] != x.shape:
        raise ValueError(f"values must have shape (trials, {x.size}), like steps, not {trials.shape}")
    known = np.isfinite(trials).any(0)
    x, trials = x[known], trials[:, known]
    low, median, high = np.nanquantile(trials, [0.25, 0.5, 0.75], axis=0).reshape(3, -1)
    turn = len(ax.lines)
    colour, marker = PALETTE[turn % len(PALETTE)], "o" if len(x) <= 30 else ""
    ax.plot(
        x, median, color=colour, ls=DASHES[turn % len(DASHES)], marker=marker, ms=3, label=plain(label or "")
    )
    if len(trials) > 1:
        ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.set_xlabel("env steps")
    ax.grid(alpha=0.25)
    entitle(ax, title)
    if ylabel is not None:
        ax.set_ylabel(plain(ylabel))
    if label:
        ax.legend(frameon=False)
