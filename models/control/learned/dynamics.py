"""A small network that predicts what one step does to the body, where no wall is in the way."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import glu, linear

from hebbgraph import BandCells

from ...body.frame import Body
from .replay import Sizes

WIDTH = 32  # gated units in each of the two hidden layers
CELLS = 64  # band cells for each axis of the state
SMOOTHNESS = 6.0  # the distance, in units, over which the body's behaviour is expected to change
LOCAL = 0.1  # scales the part that depends on the place, and so the speed at which it is learnt
EXCUSED = 0.9  # the share of a shortfall that training puts down to a wall
SLIGHT = 0.3  # a predicted step whose square is under this, in typical steps, is seldom stopped by one


class Dynamics(nn.Module):
    """From a cause to its effect, both laid out as in :class:`Replay`.

    Two layers of gated units see all but the state. A linear read-out of them is the body's
    behaviour everywhere, and a second read-out, whose weights are a linear function of band cells
    at the state, is what is different here.
    """

    centre: Tensor
    gain: Tensor  # 0 for an input that is ignored
    spread: Tensor  # 0 for an output that is ignored
    carry: Tensor  # the linear effect of the step before, which the network need not learn

    def __init__(self, sizes: Sizes, seed: int) -> None:
        super().__init__()
        self.sizes, generator, aspects = sizes, torch.Generator().manual_seed(seed), sizes.state + 2

        def weights(rows: int, columns: int, size: float) -> nn.Parameter:
            return nn.Parameter(torch.randn(rows, columns, generator=generator) * size / math.sqrt(columns))

        self.cells = BandCells(sizes.state, CELLS * sizes.state, (SMOOTHNESS, SMOOTHNESS))
        # One width is all that is needed, so the frequencies follow its spectrum, and need no gain.
        self.cells.frequencies.normal_(0, 1 / (math.sqrt(2) * math.pi * SMOOTHNESS), generator=generator)
        self.first = weights(2 * WIDTH, sizes.cause - sizes.state, 1.0)
        self.first_bias, self.second_bias = weights(1, 2 * WIDTH, 4.0), weights(1, 2 * WIDTH, 4.0)
        self.second, self.last = weights(2 * WIDTH, WIDTH, 1.0), weights(sizes.sensed, WIDTH, 0.1)
        self.aspects = weights(aspects, WIDTH, 1.0)  # the few sums of hidden units that a place may act on
        self.place = weights(sizes.sensed * aspects, self.cells.n_cells, 0.01)
        self.register_buffer("centre", torch.zeros(sizes.cause, dtype=torch.float64))
        self.register_buffer("gain", torch.ones(sizes.cause, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(sizes.sensed, dtype=torch.float64))
        self.register_buffer("carry", torch.zeros(sizes.sensed, sizes.cause, dtype=torch.float64))

    def forward(self, causes: Tensor) -> Tensor:
        """``(n, cause) -> (n, sensed)``, in the world's units."""
        return linear(causes, self.carry) + self.spread * self._standard(causes)

    def _standard(self, causes: Tensor) -> Tensor:
        where, rest = ((causes - self.centre) * self.gain).tensor_split([self.sizes.state], 1)
        hidden = glu(linear(rest.to(self.first.dtype), self.first, self.first_bias), 1)
        hidden = hidden + glu(linear(hidden, self.second, self.second_bias), 1)
        local = linear(self.cells.features(where), self.place).view(len(causes), self.sizes.sensed, -1)
        return linear(hidden, self.last) + LOCAL * (local * linear(hidden, self.aspects).unsqueeze(1)).sum(2)

    def misses(self, rows: Tensor, excused: float = EXCUSED) -> tuple[Tensor, Tensor]:
        """For each row of a replay, the size of the prediction's error and of the effect itself.

        A wall cuts a step short but seldom turns it, so most of a shortfall along the predicted
        direction is excused. The network then learns the body, and leaves the walls to the segraph.
        """
        causes, effects = rows.tensor_split([self.sizes.cause], 1)
        predicted, used = self._standard(causes), self.spread > 0
        actual = ((effects - linear(causes, self.carry)) / self.spread.where(used, math.inf)).to(predicted)
        predicted = predicted * used
        moved, other = (predicted - actual).tensor_split([self.sizes.state], 1)
        step = predicted[:, : self.sizes.state].detach()
        shortfall = (moved * step).sum(1, keepdim=True) / (step.square().sum(1, keepdim=True) + SLIGHT)
        errors = torch.cat([moved - excused * shortfall.clamp(0, 1) * step, other], 1)
        return errors.norm(dim=1), actual.norm(dim=1)

    @torch.no_grad()
    def standardise(self, rows: Tensor, body: Body) -> None:
        """Take the units of the inputs and outputs from rows of a replay."""
        sizes, rows = self.sizes, rows.cpu().double()
        dim, echo = sizes.state, slice(sizes.sensed, sizes.sensed + sizes.echo)
        causes, effects = rows.tensor_split([sizes.cause], 1)
        if not rows.square().sum().isfinite():
            return
        scale, carry = torch.tensor(body.scale, dtype=torch.float64), torch.zeros(self.carry.shape).double()
        centre, size = causes.mean(0), causes.std(0, correction=0)
        centre[:dim], size[:dim] = torch.tensor(body.origin, dtype=torch.float64), scale
        gain = 1 / size.where(size > 1e-14 * centre.abs(), 1.0)  # a constant varies by rounding alone
        if body.inertia or body.drifts:
            before = torch.tensor(body.carry) / scale, torch.tensor(body.echo).double()
            carry[:dim, echo] = scale.unsqueeze(1) * torch.cat(before, 1)
        else:
            gain[echo] = 0
        spread = (effects - linear(causes, carry)).abs().mean(0)
        if not body.drifts:  # every direction counts alike
            spread[:dim] = scale * (spread[:dim] / scale).mean()
        spread = spread.where(spread > 0, 1 / gain[: sizes.sensed])
        copies = dim + _copies(effects[:, :dim] / scale, effects[:, dim:])
        gain[copies], spread[copies] = 0, 0
        for buffer, value in zip(self.buffers(recurse=False), (centre, gain, spread, carry), strict=True):
            buffer.copy_(value)


def _copies(states: Tensor, observations: Tensor) -> Tensor:
    """The columns of the observations' changes that merely repeat the state's."""
    fitted = states @ torch.linalg.pinv(states) @ observations
    return ((observations - fitted).norm(dim=0) < 1e-3 * observations.norm(dim=0)).nonzero().squeeze(1)
