"""The built-in controller: a PID whose gains come from the agent's probing moves."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..body.frame import Body, Constants, action_reach, rest_action
from ..body.rows import Rows
from ..body.signals import Move, Sight
from ..body.spaces import Spaces
from .batch import MOVE_LIMIT, FixedLaw


class PIDController(FixedLaw):
    """A PID that tunes itself."""

    needs_body = True

    def tune(self, spaces: Spaces, body: Body) -> None:
        super().tune(spaces, body)
        reach = torch.tensor(action_reach(spaces), dtype=torch.float64, device="cpu")
        push = torch.tensor(body.push, dtype=torch.float64, device="cpu") * reach
        self.law = Constants()
        self.law.keep(inverse=torch.linalg.pinv(push).T, push=push.T, reach=reach, rest=rest_action(spaces))

    def blank(self, bodies: int) -> Rows:
        zeros = self.frame.scale.new_zeros
        return {"target": zeros(bodies, self.frame.dim)} | {
            n: zeros(bodies) for n in ("tolerance", "bar", "age")
        }

    def judge(self, rows: Rows, sight: Sight) -> tuple[Rows, Tensor, Tensor]:
        distance = vector_norm(self.frame.difference(rows["target"], sight.point), dim=1)
        arrived = distance <= rows["tolerance"]
        gave_up = ((distance > rows["bar"]) | (rows["age"] >= MOVE_LIMIT)) & (distance > self.body.precision)
        return rows, arrived, gave_up & ~arrived

    def steer(self, rows: Rows, sight: Sight, move: Move) -> tuple[Rows, Tensor]:
        law, error = self.law, self.frame.difference(move.target, sight.point)
        share = error @ law.inverse
        excess = vector_norm(share, dim=1).clamp(min=1)
        bar = vector_norm(error, dim=1) * (1 - (0.9 if self.body.noise < 0.01 else 0.1) / excess)
        age = rows["age"] if move.begun is None else rows["age"].masked_fill(move.begun, 0)
        after = {
            "target": move.target.clone(),
            "tolerance": move.tolerance.clone(),
            "bar": bar,
            "age": age + 1,
        }
        return after, torch.addcmul(law.rest, share / excess[:, None], law.reach)
