"""The steps that a body has taken, kept for a controller to learn from."""

from __future__ import annotations

import math
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hebbgraph._base import Store

from ...body.spaces import Spaces
from ...body.vectors import Matrix, Point, minus
from ...storage.memo import pack, unpack
from ..protocol import Transition

WIDEST = 64  # an observation of more numbers than this is taken for an image, and ignored


class Sizes(NamedTuple):
    """How many numbers a state, the rest of an observation, and an action have."""

    state: int
    seen: int
    action: int

    @classmethod
    def of(cls, spaces: Spaces) -> Sizes:
        seen = math.prod(spaces.observation_shape) if spaces.observation_shape else 0
        return cls(spaces.state_dim, seen if seen <= WIDEST else 0, len(spaces.action_low))

    @property
    def sensed(self) -> int:
        """A state and an observation, end to end."""
        return self.state + self.seen

    @property
    def echo(self) -> int:
        """The step before: how the state changed, and the action."""
        return self.state + self.action

    @property
    def cause(self) -> int:
        """All that the next step may depend on: what is sensed, the echo and the action."""
        return self.sensed + self.echo + self.action

    def sense(self, state: Tensor, observation: Tensor) -> list[float]:
        return state.tolist() + observation.flatten().tolist() if self.seen else state.tolist()


class Replay(Store):
    """Each row is a cause, then its effect: the change in what was sensed. Both are in the world's units.

    New rows wait in ``pending`` until :meth:`flush`. Past ``capacity`` the oldest are overwritten.
    """

    _growing: ClassVar[dict[str, float]] = {"rows": 0.0}
    rows: Tensor

    def __init__(self, sizes: Sizes, capacity: int) -> None:
        super().__init__()
        self.sizes, self.capacity = sizes, capacity
        self.register_buffer("rows", torch.zeros(0, sizes.cause + sizes.sensed, dtype=torch.float64))
        self.written = 0
        self.pending: Matrix = []
        self.echo = [0.0] * sizes.echo

    def __len__(self) -> int:
        return min(self.written, self.capacity)

    def get_extra_state(self) -> Tensor:
        return pack([self.written, self.pending, self.echo])

    def set_extra_state(self, state: Tensor) -> None:
        self.written, self.pending, self.echo = unpack(state)

    def add(self, step: Transition) -> None:
        before, action = self.sizes.sense(step.state, step.observation), step.action.flatten().tolist()
        effect = minus(self.sizes.sense(step.next_state, step.next_observation), before)
        self.pending.append(before + self.echo + action + effect)
        self.echo[:] = effect[: self.sizes.state] + action
        if step.last:
            self.interrupt()

    def interrupt(self) -> None:
        """The next step does not follow from the last."""
        self.echo = [0.0] * self.sizes.echo

    def flush(self) -> Tensor:
        """Store the pending rows, and return them."""
        rows = torch.tensor(self.pending, dtype=torch.float64).view(-1, self.rows.shape[1]).to(self.rows)
        self.written, self.pending = self.written + len(rows), []
        self._reserve(["rows"], len(self), self.capacity)
        kept = rows[-self.capacity :]
        self.rows.index_copy_(0, self._slots(torch.arange(self.written - len(kept), self.written)), kept)
        return rows

    def latest(self, count: int) -> Tensor:
        """Up to ``count`` of the newest rows, oldest first."""
        serials = torch.arange(self.written - min(count, len(self)), self.written)
        return self.rows.index_select(0, self._slots(serials))

    def sample(self, count: int, rng: np.random.Generator, recency: float = 0.0) -> Tensor:
        """Random rows. A share ``recency`` have log-uniform ages, so the last few steps are among them."""
        recent, draws = np.split(rng.random(count), [round(recency * count)])
        ages = np.concatenate([len(self) ** recent - 1, len(self) * draws]).astype(np.int64)
        return self.rows.index_select(0, self._slots(torch.from_numpy(self.written - 1 - ages)))

    def revisits(self, count: int, scale: Point) -> bool:
        """Whether most of the newest rows lie within one ``scale`` of rows five times as old, or more."""
        places = self.latest(len(self))[:, : self.sizes.state].cpu()
        places = (places - places[-1]) / torch.tensor(scale, dtype=places.dtype)
        old = places[: -5 * count]
        return len(old) > 0 and torch.cdist(places[-count:], old).amin(1).median().item() < 1

    def keep(self, count: int) -> None:
        """Forget all but the newest rows."""
        self.rows = self.latest(count)
        self.written = len(self.rows)

    def _slots(self, serials: Tensor) -> Tensor:
        return (serials % self.capacity).to(self.rows.device)
