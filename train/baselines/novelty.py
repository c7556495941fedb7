"""Random network distillation: a state is novel while a predictor fails to match a random net there."""

from __future__ import annotations

import numpy as np
import torch
from stable_baselines3.common.running_mean_std import RunningMeanStd
from torch import Tensor, nn

WIDTH, FEATURES = 64, 32
EPOCHS, BATCH = 4, 64


def _network(dim: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(dim, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU(), nn.Linear(WIDTH, FEATURES)
    )


class Novelty:
    """The predictor's error on whitened states, over the running deviation of that error."""

    def __init__(self, dim: int) -> None:
        self.target, self.predictor = _network(dim).requires_grad_(False), _network(dim)
        self.optimiser = torch.optim.Adam(self.predictor.parameters(), lr=1e-3)
        self.states, self.errors = RunningMeanStd(1e-8, (dim,)), RunningMeanStd(1e-8)

    def visit(self, states: np.ndarray) -> np.ndarray:
        """The bonus for each of ``(n, dim)`` states, which then become more familiar."""
        self.states.update(states)
        whitened = (states - self.states.mean) / np.sqrt(self.states.var + 1e-12)
        inputs = torch.as_tensor(whitened, dtype=torch.float32).clamp(-5, 5)
        with torch.no_grad():
            errors = self._error(inputs).numpy()
        self.errors.update(errors)
        for _ in range(EPOCHS):
            for batch in inputs[torch.randperm(len(inputs))].split(BATCH):
                self.optimiser.zero_grad()
                self._error(batch).mean().backward()
                self.optimiser.step()
        return errors / np.sqrt(self.errors.var + 1e-12)

    def _error(self, inputs: Tensor) -> Tensor:
        return (self.predictor(inputs) - self.target(inputs)).square().mean(1)
