"""Model-predictive control by sampling, for B bodies with S plans each. It knows nothing of the model.

A plan is L actions of m components, each between -1 and 1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Dynamics = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From states ``(B, S, n)`` and actions ``(B, S, m)`` to the next states and a record ``(B, S, r)``."""

Cost = Callable[[Tensor, Tensor, Tensor], Tensor]
"""From the last states ``(B, S, n)``, the records ``(B, S, T, r)`` and the plans to ``(B, S)`` costs."""


def rollout(dynamics: Dynamics, start: Tensor, plans: Tensor, hold: int = 1) -> tuple[Tensor, Tensor]:
    """The last states and the records of ``(B, S, L, m)`` plans from ``(B, n)`` states.

    Each action lasts ``hold`` steps, so there are ``T = L * hold`` records.
    """
    states, records = start[:, None].expand(-1, plans.shape[1], -1), []
    for actions in plans.unbind(2):
        for _ in range(hold):
            states, record = dynamics(states, actions)
            records.append(record)
    return states, torch.stack(records, 2)


def optimise(
    dynamics: Dynamics,
    cost: Cost,
    start: Tensor,
    plans: Tensor,
    nudges: Sequence[Tensor] = (),
    elite: int = 1,
    hold: int = 1,
) -> tuple[Tensor, Tensor]:
    """Each body's cheapest plan ``(B, L, m)`` and its records ``(B, T, r)``, by rounds of sampling.

    The first round tries ``plans``. Each ``(S, L, m)`` tensor of ``nudges`` makes one more, in which it is
    added alternately to the best plan and to the mean of the ``elite`` best. A NaN cost is the highest.
    """
    for nudge in (*nudges, None):
        last, records = rollout(dynamics, start, plans, hold)
        costs = cost(last, records, plans)
        costs = costs.masked_fill(costs.isnan(), torch.inf)
        if nudge is not None:
            best = _pick(plans, costs.topk(elite, largest=False)[1])
            centres = torch.stack([best[:, 0], best.mean(1)], 1).repeat(1, nudge.shape[0] // 2, 1, 1)
            plans = (centres + nudge).clamp(-1, 1)
    winner = costs.argmin(1, keepdim=True)
    return _pick(plans, winner)[:, 0], _pick(records, winner)[:, 0]


def _pick(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(1, index[..., None, None].expand(-1, -1, *values.shape[2:]))
