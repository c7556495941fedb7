"""Prior knowledge of which places can be reached, as it sizes new fields."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from hebbgraph import BandCells, hark_read, hark_write

from .export import to_states
from .segraph import LARGEST, SMALLEST, Segraph

Reachable = Callable[[Any], Any]  # (n, dim) NumPy array of states -> (n,) values from 0 to 1

FEWEST_SAMPLES = 1e-3  # a smaller weighted count of samples is cross-talk, and must not be divided by


class Prior:
    """The naive agent takes every place to be reachable; the misled one believes the truth inverted."""

    def __init__(self, kind: str, segraph: Segraph, reachable: Reachable | None) -> None:
        if kind != "naive" and reachable is None:
            raise ValueError(
                f"prior={kind!r} needs reachable=, a function from (n, dim) points to (n,) values"
            )
        if kind == "naive" and reachable is not None:
            raise ValueError("reachable= is only used with prior='astute' or prior='misled'")
        self.kind, self.segraph, self._reachable = kind, segraph, reachable
        self._cells: BandCells | None = None

    def openness(self, samples: Tensor, points: Tensor, sigmas: Sequence[float] | Tensor) -> Tensor:
        """The believed share of reachable space around each point, at each scale, for n places at once.

        Each place has a HaRK memory of the reachability at its samples, beside a count of them (the
        paper's R and C). The belief is their ratio. The user's function is called once, on the host.

        Shapes:
            samples: ``(n, S, k)``; points: ``(n, P, k)``; sigmas: ``(Z,)`` or ``(n, Z)``;
            result: ``(n, Z, P)``.
        """
        widths = torch.as_tensor(sigmas, dtype=points.dtype).to(points.device).expand(len(points), -1)
        if self._reachable is None or not len(points):
            return points.new_ones(*widths.shape, points.shape[1])
        states = to_states(self.segraph, samples.flatten(0, 1))
        truth = _checked(self._reachable(states), samples.shape[:2].numel())
        truth = truth.to(samples).view(samples.shape[:2])
        # Measured from a place's first sample, points are small and never cross the seam of an axis.
        difference, origins = self.segraph.frame.difference, samples[:, :1]
        cells, values = self._band_cells(samples), torch.stack([truth, torch.ones_like(truth)], -1)
        memories = hark_write(cells, difference(samples, origins), values)
        queries = difference(points, origins)[:, None].expand(-1, widths.shape[1], -1, -1)
        read = hark_read(cells, memories[:, None], queries, widths.clamp(SMALLEST, LARGEST)[..., None])
        share = (read[..., 0] / read[..., 1].clamp(min=FEWEST_SAMPLES)).clamp(0, 1).to(points)
        return 1 - share if self.kind == "misled" else share

    def _band_cells(self, like: Tensor) -> BandCells:
        dim = like.shape[-1]
        if self._cells is None or self._cells.dim != dim:
            self._cells = BandCells(dim, 512 if dim <= 2 else 1024, (SMALLEST, LARGEST))
        if self._cells.frequencies.device != like.device:
            self._cells.to(like.device)
        return self._cells


def _checked(answer: Any, count: int) -> Tensor:
    try:
        values = torch.as_tensor(answer).detach().double()
        if values.shape == (count,) and ((values >= 0) & (values <= 1)).all():
            return values
    except (TypeError, ValueError, RuntimeError):
        pass
    raise ValueError(f"reachable must return {count} values from 0 to 1, one for each point")
