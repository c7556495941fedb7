"""The affordance threshold, which a failed move raises and a failure to find a path lowers."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from .rules import Rules


@dataclass
class Threshold:
    """The paper's Λ. Routes use only the edges whose affordance is ``level`` or more.

    Each change is scaled by ``luck``, a uniform draw from 0 to 2.
    """

    level: float = 0.0  # τ
    before: float = 0.0  # τ₀, the level before the present run of pathing failures
    rise: float = 0.0  # Δ⁺
    fall: float = 0.01  # Δ⁻
    failures: int = 0  # κ, the length of that run

    def path_found(self, rules: Rules) -> None:
        """(e): adapt the fall to how far the level had to come down."""
        if self.failures:
            self.fall += rules.adaptation * (rules.fall_share * (self.before - self.level) - self.fall)
            self.failures = 0

    def move_failed(self, affordance: float, luck: float, rules: Rules) -> None:
        """(p): rise toward the affordance of the edge that failed."""
        margin = max(0.0, affordance - self.level)
        self.rise += rules.adaptation * (rules.rise_share * margin - self.rise)
        self.level = max(0.0, self.level + luck * self.rise)

    def pathing_failed(self, affordances: Tensor, luck: float) -> None:
        """(r): fall to the best edge that is shut, and then further with each failure in a row."""
        if not self.failures:
            self.before = self.level
        self.failures += 1
        shut = affordances * (affordances < self.level)
        best = shut.max().item() if len(shut) else 0.0
        self.level = max(0.0, best - luck * self.failures * self.fall)
