"""Prior knowledge of which places can be reached, as it sizes new fields."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hebbgraph import BandCells, HaRKMemory

from .segraph import LARGEST, SMALLEST, Segraph

Reachable = Callable[[Any], Any]  # (n, dim) array of world points -> (n,) values from 0 to 1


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
        if reachable is not None:
            self._cells = BandCells(segraph.dim, 512 if segraph.dim <= 2 else 1024, (SMALLEST, LARGEST))

    def openness(self, samples: Tensor, points: Tensor, sigmas: list[float]) -> Tensor:
        """The believed share of reachable space around each point, at each scale.

        Reachability at the samples goes into one HaRK memory beside a count of them (the paper's
        R and C), and their ratio is read back.

        Shapes:
            samples: ``(S, dim)``; points: ``(P, dim)``; result: ``(len(sigmas), P)``.
        """
        body = self.segraph.body
        if self._reachable is None or body is None:
            return points.new_ones(len(sigmas), len(points))
        world = samples.cpu().double().numpy() * body.scale + body.origin
        truth = _checked(self._reachable(world), len(samples)).to(samples)
        memory = HaRKMemory(self._cells.to(samples.device), 2)
        memory.write(samples, torch.stack([truth, torch.ones_like(truth)], -1))
        read = torch.stack([memory(points, min(max(sigma, SMALLEST), LARGEST)) for sigma in sigmas])
        share = (read[..., 0] / read[..., 1].clamp(min=1e-3)).clamp(0, 1).to(points)
        return 1 - share if self.kind == "misled" else share


def _checked(answer: Any, count: int) -> Tensor:
    try:
        values = torch.as_tensor(answer).detach().double()
        if values.shape == (count,) and ((values >= 0) & (values <= 1)).all():
            return values
    except (TypeError, ValueError, RuntimeError):
        pass
    raise ValueError(f"reachable must return {count} values from 0 to 1, one for each point")
