"""Probing actions, and the fit of the steps that they caused."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .frame import STEPS_PER_UNIT, Body, action_reach, rest_action
from .noise import Noise
from .rows import RowStore
from .signals import Steps
from .spaces import Spaces
from .vectors import Point


class Calibration(nn.Module):
    """Random actions, each mostly undone by the next, and the steps that they caused."""

    def __init__(
        self, spaces: Spaces, seed: int, step: float | None, periods: Sequence[float | None] | None
    ) -> None:
        super().__init__()
        self.spaces, self.step, self.periods = spaces, step, periods and list(periods)
        self.noise, self.log = Noise(seed), RowStore()

    def start(self, bodies: int) -> None:
        device, dim, actuators = self.noise.anchor.device, self.spaces.state_dim, len(self.spaces.action_low)
        self.log.rows = {
            "share": torch.zeros(bodies, actuators, device=device),
            "last": torch.full((bodies, dim + actuators), torch.nan, device=device),
            "table": torch.zeros(0, 2 * (dim + actuators), device=device),
        }

    def reset(self, mask: Tensor) -> None:
        self.log.rows["last"] = self.log.rows["last"].masked_fill(mask[:, None], torch.nan)

    def probe(self) -> Tensor:
        rows = self.log.rows
        share = nn.functional.normalize(self.noise.normal(*rows["share"].shape), dim=1)
        if len(rows["table"]) // len(share) % 2:
            share = 0.3 * share - 0.7 * rows["share"]
        else:
            share = share * (0.5 + 0.5 * self.noise.uniform(len(share), 1))
        rows["share"] = share
        return share.new_tensor(rest_action(self.spaces)) + share * share.new_tensor(
            action_reach(self.spaces)
        )

    def record(self, steps: Steps) -> None:
        rows = self.log.rows
        row = torch.cat([(steps.next_state - steps.state).float(), rows["share"]], 1)
        if steps.valid is not None:
            row = row.masked_fill(~steps.valid[:, None], torch.nan)
        rows["table"], rows["last"] = torch.cat([rows["table"], torch.cat([row, rows["last"]], 1)]), row

    def measured(self, states: Tensor, needs_body: bool) -> Body | None:
        dim, table = self.spaces.state_dim, self.log.rows["table"]
        if self.step is not None and not needs_body:
            return Body(states[0].tolist(), [STEPS_PER_UNIT * self.step] * dim, periods=self.periods)
        if len(table) < max(24 + 6 * max(dim, len(self.spaces.action_low)), 6 * len(states)):
            return None
        table = table.cpu().double()
        table = table[table[:, 0].isfinite()]
        if not table[:, :dim].any():
            self.start(len(states))
            return None
        with torch.device("cpu"):
            return _fit(
                table, states[0].tolist(), torch.tensor(action_reach(self.spaces)).double(), self.step
            )


def _fit(table: Tensor, origin: Point, reach: Tensor, step: float | None) -> Body:
    dim, actuators = len(origin), len(reach)
    followed = table[table.isfinite().all(1)]
    table = followed if len(followed) > len(table) / 3 else table.nan_to_num()
    moved, action, moved_before, action_before = table.split([dim, actuators, dim, actuators], 1)
    spread = moved.square().mean(0).sqrt()
    spread = spread.where(spread > 0, spread.max())
    moved, moved_before = moved / spread, moved_before / spread
    drifts, bias, inertia = actuators < dim, moved.new_zeros(dim), 0.0
    if drifts:
        weights, miss = _regress(torch.cat([action, moved_before, action_before], 1), moved)
        push, carry, echo = weights.split([actuators, dim, actuators], 1)
        scale = _drift_scale(push, carry, echo)
    else:
        weights, _ = _regress(torch.cat([action, moved_before], 1), moved)
        inertia = float(weights[:, actuators:].trace() / dim)
        inertia = min(inertia, 1.0) if inertia > 0.3 else 0.0
        push, bias, miss = _regress_with_bias(action, moved - inertia * moved_before)
        carry, echo = inertia * torch.eye(dim).double(), torch.zeros_like(push)
        scale = push.norm(dim=1) * _steps_per_unit(inertia)
    lengths = (moved * spread).norm(dim=1)
    moving = lengths > 1e-3 * lengths.max()
    if halting := bool(moving.double().mean() < 0.7):  # it often stands quite still, so it has no momentum
        inertia, carry = 0.0, torch.zeros_like(carry)
    if halting or miss.norm() > 0.45 * push.norm():
        # No linear rule holds, so go by the longest steps seen.
        longest = (lengths / action.norm(dim=1).clamp(min=0.5))[moving].quantile(0.9)
        scale = STEPS_PER_UNIT * longest / spread
    scale = scale.where(scale > 1e-6 * scale.max(), (scale * spread).max() / spread) * spread
    if step is not None or scale.max() < 1.5 * scale.min():
        scale = torch.full_like(scale, STEPS_PER_UNIT * step if step else float(scale.mean()))
    to_units = spread / scale
    return Body(
        origin=origin,
        scale=scale.tolist(),
        push=(to_units[:, None] * push / reach.clamp(min=1e-300)).tolist(),
        carry=(to_units[:, None] * carry / to_units).tolist(),
        echo=(to_units[:, None] * echo / reach.clamp(min=1e-300)).tolist(),
        bias=(to_units * bias).tolist(),
        inertia=inertia,
        noise=float((to_units * miss).norm()),
        drifts=drifts,
        linear=not (halting or bool(miss.norm() > 0.45 * push.norm())),
    )


def _regress(inputs: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """Least squares that leaves out the steps cut short by a wall: the weights and the typical miss."""
    kept = torch.ones(len(inputs), dtype=torch.bool)
    for round_ in range(8):
        weights = torch.linalg.lstsq(inputs[kept], outputs[kept], rcond=1e-6, driver="gelsd").solution
        expected = inputs @ weights
        misses = (outputs - expected).norm(dim=1)
        achieved = (outputs * expected).sum(1) / expected.square().sum(1).clamp(min=1e-12)
        kept = (
            achieved >= achieved.quantile(0.4) if round_ < 3 else misses <= 2.5 * misses[kept].median() + 1e-9
        )
    return weights.T, (outputs - expected)[kept].square().mean(0).sqrt()


def _regress_with_bias(inputs: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """As :func:`_regress`, with a constant term where one stands clear of the noise."""
    weights, miss = _regress(torch.nn.functional.pad(inputs, (0, 1), value=1.0), outputs)
    if weights[:, -1].norm() > miss.norm() + 0.02 * weights.norm():
        return weights[:, :-1], weights[:, -1], miss
    weights, miss = _regress(inputs, outputs)
    return weights, torch.zeros_like(miss), miss


def _steps_per_unit(inertia: float) -> float:
    """The ground covered from rest in three steps plus the time that momentum lasts, in first steps."""
    steps = STEPS_PER_UNIT + round(min(inertia / (1.001 - inertia), 16))
    return sum((steps - lag) * inertia**lag for lag in range(steps))


def _drift_scale(push: Tensor, carry: Tensor, echo: Tensor) -> Tensor:
    """The furthest that a six-step push moves a drifting body along each axis, within twenty steps."""
    delta = total = furthest = torch.zeros_like(push)
    for step in range(20):
        delta = carry @ delta + push * (step < 6) + echo * (0 < step <= 6)
        total = total + delta
        furthest = torch.maximum(furthest, total.abs())
    return furthest.norm(dim=1)
