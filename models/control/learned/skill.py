"""How well a learned controller knows its body, judged by predictions made before each step."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import compress
from statistics import fmean

SURPRISE = 0.15  # the error, as a share of a typical step, below which a prediction is good
POOR = 0.45  # the error above which failed moves say little about the world
WINDOW = 100  # steps between two judgements of the trend
PRACTICE = 1000  # the most steps of practice
STILL = 0.2  # an effect under this share of the typical one may be a wall's doing, and tests no model
SMOOTHING = 0.05  # the weight of one step in a moving average


@dataclass
class Skill:
    """Errors are moving averages of misses over moving averages of effects: predicting nothing scores 1."""

    met: bool = False  # whether it has been put to the test in the present body
    steps: int = 0  # taken in that body
    ready: bool = False
    miss: float = 1.0
    size: float = 1.0
    window: list[float] = field(default_factory=list)  # the misses since the last judgement
    total: float = 0.0  # the sum of their effects
    earlier: float = 1.0  # the error over the window before
    least: float = 1.0  # the lowest such error, which is about what noise alone causes
    worst: float = 0.0  # the highest such error since the agent was last told to doubt its failures
    loss: float | None = None

    @property
    def error(self) -> float:
        return self.miss / max(self.size, 1e-9)

    @property
    def sure(self) -> bool:
        return self.error < SURPRISE

    @property
    def lapsed(self) -> bool:
        """Whether it has been good, but was poor over the last window."""
        return self.earlier > max(POOR, 3 * self.least)

    @property
    def tolerance(self) -> float:
        """The error of one step that counts as a surprise. Noise raises it."""
        return max(SURPRISE, 3.5 * self.least)

    @property
    def reach(self) -> float:
        """Moves are kept short, down to half their length, while the controller is poor."""
        return max(0.5, min(1.0, 1.0 + POOR - self.earlier))

    def meet(self, miss: float, size: float, trained: bool) -> None:
        """Start afresh in a body, with no practice if its first steps were well predicted."""
        self.ready = trained and miss < 1.5 * SURPRISE * size
        self.miss, self.size = (miss, size) if self.ready else (1.0, 1.0)
        self.met, self.steps = True, 0
        self.earlier = self.least = self.error
        self.window, self.total, self.worst = [], 0.0, 0.0

    def note(self, misses: list[float], sizes: list[float]) -> bool:
        """Count some predictions' errors and their effects. Say whether a poor model has become good."""
        count, miss, size = len(misses), fmean(misses), fmean(sizes)
        if not math.isfinite(miss + size):
            return False
        rate = 1 - (1 - SMOOTHING) ** min(count, WINDOW // 4)
        self.steps += count
        self.miss += rate * (miss - self.miss)
        self.size += rate * (size - self.size)
        moved = [each > STILL * self.size for each in sizes]
        self.window += compress(misses, moved)
        self.total += sum(compress(sizes, moved))
        if not self.ready and self.sure:
            self.ready, self.earlier, self.window, self.total = True, self.error, [], 0.0
        self.least = min(self.least, self.earlier)
        self.ready |= self.steps >= PRACTICE
        return len(self.window) >= WINDOW and self._judge()

    def _judge(self) -> bool:
        """Go by the window's better misses: collisions spoil some steps, but a poor model spoils most."""
        before, typical = self.earlier, sorted(self.window)[len(self.window) // 3]
        error = self.earlier = typical * len(self.window) / self.total if self.total else before
        self.window, self.total = [], 0.0
        if not self.ready:
            self.ready = 0.9 * before < error < POOR
            return False
        improved = self.worst > POOR and error < self.worst / 3
        self.worst = error if improved else max(self.worst, min(before, error))
        return improved

    def note_loss(self, loss: float | None, updates: int) -> None:
        rate = 1 - (1 - SMOOTHING) ** updates
        if loss is not None:
            self.loss = loss if self.loss is None else self.loss + rate * (loss - self.loss)
