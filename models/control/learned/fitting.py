"""Gradient steps on a model of the body, with all of the optimiser's state in buffers."""

from __future__ import annotations

import math
import warnings

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from .dynamics import Dynamics

RATE = 0.01  # Adam's first learning rate; it falls to a tenth of that as updates mount up
LASSO = 0.025  # the pull toward a body that is the same everywhere


class Fitter(nn.Module):
    """Adam on a model's misses. It travels in a ``state_dict``, which ``torch.optim.Adam`` does not."""

    moments: Tensor
    updates: Tensor

    def __init__(self, model: Dynamics) -> None:
        super().__init__()
        self.register_buffer("moments", torch.zeros(2, sum(weight.numel() for weight in model.parameters())))
        self.register_buffer("updates", torch.zeros((), dtype=torch.long))

    def step(self, model: Dynamics, rows: Tensor, rate: float | None = None) -> float | None:
        """Make one update and return its loss, or warn and return None if that is not finite."""
        weights, count = list(model.parameters()), int(self.updates)
        if not all(weight.requires_grad for weight in weights):  # frozen by its owner
            return None
        with torch.enable_grad():
            misses, _ = model.misses(rows)
            loss = nn.functional.smooth_l1_loss(misses, torch.zeros_like(misses), beta=0.1)
            penalty = LASSO * model.place.norm() * model.aspects.square().sum(1).mean().sqrt()
            gradient = torch.cat([g.flatten() for g in torch.autograd.grad(loss + penalty, weights)])
        value, length = loss.item(), gradient.norm().item()
        if not math.isfinite(value + length):
            warnings.warn("the controller's loss is not finite, so the update is skipped", RuntimeWarning, 2)
            return None
        with torch.no_grad():
            change, (mean, square) = torch.zeros_like(gradient), self.moments
            adam(
                [change],
                [gradient / max(1.0, length)],
                [mean],
                [square],
                [],
                [torch.tensor(float(count))],
                foreach=False,
                amsgrad=False,
                beta1=0.8,
                beta2=0.99,
                lr=RATE * max(0.1, (1 + count / 300) ** -0.6) if rate is None else rate,
                weight_decay=0.0,
                eps=1e-8,
                maximize=False,
            )
            for weight, part in zip(weights, change.split([w.numel() for w in weights]), strict=True):
                weight.add_(part.view_as(weight))
        self.updates += 1
        return value
