"""Binding as a sequence layer: each position writes to a Hebbian matrix, and then reads from it."""

from __future__ import annotations

import functools

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, pad

from ._base import Device
from ._checks import check_count, check_tensor, check_width, common_batch
from ._ops import narrowed, precise
from .binding import scaled_keys

CHUNK = 32  # positions that meet in one dense product: longer chunks mean more arithmetic and fewer steps
REMEMBER = 5.0  # a new layer's logit of decay: it keeps 99.3% at each position
RELUCTANCE = -3.0  # and of its rate, 0.05: at 0.5 early tokens are overwritten before it can learn from them


def causal_recall(
    queries: Tensor,
    keys: Tensor,
    values: Tensor,
    rate: Tensor | None = None,
    decay: Tensor | None = None,
    matrix: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """For each position t in turn: decay the matrix, write to it, and recall that position's query.

    ::

        matrix = decay[t] * matrix
        matrix += bind(keys[t], values[t])                                      # with no rate
        matrix += rate[t] * bind(keys[t], values[t] - recall(matrix, keys[t]))  # the delta rule
        out[t] = recall(matrix, queries[t])

    At a rate of 1, writing a key again replaces its value. A zero key writes nothing, and a decay of 0
    starts afresh. It is computed in chunks, in time and memory linear in T, and in at least float32.
    Returns the reads and the last matrix, from which a later call can carry on.

    Shapes:
        queries, keys: ``(..., T, N)``; values and reads: ``(..., T, M)``; rate, decay: ``(..., T)``;
        matrix: ``(..., M, N)``. All may be real or complex.

    Example:
        >>> keys, values = torch.eye(2)[[0, 1, 0]], torch.tensor([[1.0], [2.0], [7.0]])
        >>> causal_recall(keys, keys, values)[0].flatten()
        tensor([1., 2., 8.])
        >>> causal_recall(keys, keys, values, rate=torch.ones(3))[0].flatten()
        tensor([1., 2., 7.])
    """
    batch, dtype = _checked(queries, keys, values, rate, decay, matrix)
    length, given = keys.shape[-2], queries
    if matrix is None:
        state = keys.new_zeros(keys.shape[-1], values.shape[-1], dtype=dtype)
    else:
        state = matrix.mT.to(dtype)
    state = state.expand(*batch, -1, -1)
    if not length:
        return narrowed(values.to(dtype).expand(*batch, -1, -1), given), state.mT

    # With k = scale * unit, bind(k, v) is v / (scale |unit|²) times the conjugate of unit.
    units, scales, energies = scaled_keys(keys.to(dtype))
    rates = None if rate is None else rate.to(dtype).unsqueeze(-1) / energies
    values = values.to(dtype) * (1 / (energies * scales) if rates is None else rates / scales)
    size = min(CHUNK, length)

    def chunked(rows: Tensor, fill: float = 0.0) -> Tensor:
        rows = rows.expand(*batch, length, -1)
        rows = pad(rows, (0, 0, 0, -length % size), value=fill) if length % size else rows
        return rows.unflatten(-2, (-1, size))

    with precise(keys):
        reads, state = _scan(
            chunked(queries.to(dtype)),
            chunked(units),
            chunked(values),
            None if rates is None else chunked(rates),
            None if decay is None else chunked(decay.to(dtype).unsqueeze(-1), 1.0),
            state,
        )
    return narrowed(reads.flatten(-3, -2)[..., :length, :], given), state.mT


def _scan(
    queries: Tensor, keys: Tensor, values: Tensor, rates: Tensor | None, decays: Tensor | None, state: Tensor
) -> tuple[Tensor, Tensor]:
    """The recurrence over ``(..., chunks, C, width)`` tensors, for a transposed ``(..., N, M)`` matrix.

    Within a chunk that starts from the matrix S, position t writes ``uₜ keyₜ*``. Under the delta rule
    ``uₜ = valueₜ - rateₜ (S keyₜ + Σ_{s<t} (keyₛ* · keyₜ) uₛ)``, a triangular system whose solution is
    linear in S. So only S is carried from chunk to chunk, and all else is done for every chunk at once.
    """
    size, duals = keys.shape[-2], keys.mH
    attention, writers, kept = queries @ duals, duals, None
    if decays is None:
        attention = attention.tril()
    else:
        later = torch.ones(size, size, dtype=torch.bool, device=keys.device).tril(-1)
        fading = decays.where(later, 1).cumprod(-2).tril()  # [t, s]: what is left at t of the write at s
        kept = decays.cumprod(-2)  # the same for the matrix that the chunk starts from
        attention, writers, queries = attention * fading, duals * fading[..., -1:, :], queries * kept
    if rates is None:
        steps = (writers @ values).unbind(-3)
    else:
        readers = keys * rates
        overlaps = readers @ duals
        if kept is not None:
            overlaps, readers = overlaps * fading, readers * kept
        identity = torch.eye(size, dtype=keys.dtype, device=keys.device)
        inverse = torch.linalg.solve_triangular(overlaps, identity, upper=False, unitriangular=True)
        parts = [each.unbind(-3) for each in (inverse, values, readers, writers)]
    starts, written, factors = [], [], None if kept is None else kept[..., -1:, :].unbind(-3)
    for index in range(keys.shape[-3]):
        starts.append(state)
        if rates is None:
            step = steps[index]
        else:
            solver, wanted, reader, writer = (part[index] for part in parts)
            written.append(solver @ (wanted - reader @ state))
            step = writer @ written[-1]
        state = (state if factors is None else state * factors[index]) + step
    reads = attention @ (torch.stack(written, -3) if written else values)
    return reads + queries @ torch.stack(starts, -3), state


def _checked(
    queries: Tensor,
    keys: Tensor,
    values: Tensor,
    rate: Tensor | None,
    decay: Tensor | None,
    matrix: Tensor | None,
) -> tuple[tuple[int, ...], torch.dtype]:
    """The batch shape and the dtype to compute in."""
    rows = {"queries": queries, "keys": keys, "values": values}
    for name, tensor in rows.items():
        check_tensor(name, tensor, "T", "M" if name == "values" else "N")
    check_width("queries", queries, keys.shape[-1])
    shapes, dtypes = (
        {name: each.shape[:-1] for name, each in rows.items()},
        [each.dtype for each in rows.values()],
    )
    for name, gate in (("rate", rate), ("decay", decay)):
        if gate is not None:
            check_tensor(name, gate, "T")
            shapes[name] = gate.shape
            dtypes.append(gate.dtype)
    for name, shape in shapes.items():
        if shape[-1] != keys.shape[-2]:
            raise ValueError(f"{name} has {shape[-1]} positions, and keys {keys.shape[-2]}")
    batches = {name: shape[:-1] for name, shape in shapes.items()}
    if matrix is not None:
        check_tensor("matrix", matrix, "M", "N")
        if matrix.shape[-2:] != (wanted := (values.shape[-1], keys.shape[-1])):
            raise ValueError(
                f"matrix must have shape (..., {wanted[0]}, {wanted[1]}), not {tuple(matrix.shape)}"
            )
        batches["matrix"] = matrix.shape[:-2]
        dtypes.append(matrix.dtype)
    return common_batch(**batches), functools.reduce(torch.promote_types, dtypes, torch.float32)


class HebbianLayer(nn.Module):
    """A causal sequence layer, in place of self-attention, whose memory is one Hebbian matrix for each head.

    Queries, keys and values are linear in the last ``context`` inputs, through a depthwise convolution,
    so that a value can be bound to the token before it. Queries and keys are cut to unit length and go
    to :func:`causal_recall`. Each head's read is normalised, and the heads are mixed.

    Args:
        width: The size of an input and of an output.
        heads: How many matrices share the width.
        delta: Write by the delta rule, at a learnt rate. Otherwise writes add.
        decay: Learn how much to forget at each position.
        context: The length of the convolution.

    Example:
        >>> layer, x = HebbianLayer(8, heads=2), torch.randn(3, 10, 8)
        >>> _, state = layer(x[:, :9])
        >>> torch.allclose(layer(x[:, 9:], state)[0], layer(x)[0][:, 9:], atol=1e-5)
        True
    """

    def __init__(
        self,
        width: int,
        heads: int = 1,
        *,
        delta: bool = True,
        decay: bool = False,
        context: int = 4,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        for name, count in (("width", width), ("heads", heads), ("context", context)):
            check_count(name, count)
        if width % heads:
            raise ValueError(f"width must be a multiple of heads, not {width} with {heads}")
        self.width, self.heads, self.context = width, heads, context
        linear = functools.partial(nn.Linear, width, device=device, dtype=dtype)
        self.project, self.mix = linear(3 * width, bias=False), linear(width, bias=False)
        self.rate, self.decay = linear(heads) if delta else None, linear(heads) if decay else None
        self.taps = nn.Parameter(torch.empty(context, 3 * width, device=device, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw the convolution's taps, as ``nn.Conv1d`` would. The linear maps reset themselves."""
        nn.init.uniform_(self.taps, -(self.context**-0.5), self.context**-0.5)

    def forward(
        self, x: Tensor, state: Tensor | None = None, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The outputs, and the state from which the sequence can carry on.

        ``mask`` is True at real positions. The others, wherever they are, change nothing and give 0.

        Shapes:
            x and outputs: ``(B, T, width)``; mask: ``(B, T)``; state: ``(B, heads, d + context - 1, d)``
            for ``d = width / heads``, which is each head's matrix above its share of the last inputs.
        """
        size, lag = self.width // self.heads, self.context - 1
        state = self._checked(x, state, mask)
        if mask is not None:  # move the real positions to the front, so that the convolution skips the rest
            order = (~mask).byte().argsort(dim=1, stable=True).unsqueeze(2)
            real = mask.gather(1, order.squeeze(2)).unsqueeze(2)
            x = x.gather(1, order.expand_as(x)).where(real, 0)
        inputs = torch.cat([state[:, :, size:].transpose(1, 2).flatten(2).to(x.dtype), x], 1)
        projected, length = self.project(inputs), x.shape[1]
        mixed = projected[:, lag:] * self.taps[lag]
        for tap in range(lag):
            mixed = mixed + projected[:, tap : tap + length] * self.taps[tap]
        rate = None if self.rate is None else (self.rate(x) + RELUCTANCE).sigmoid().mT
        decay = None if self.decay is None else (self.decay(x).to(state.dtype) + REMEMBER).sigmoid().mT
        recent = inputs[:, length:]
        if mask is not None:
            mixed, decay = mixed.where(real, 0), None if decay is None else decay.where(real.mT, 1)
            last = real.sum(1, keepdim=True) + torch.arange(lag, device=x.device).unsqueeze(1)
            recent = inputs.gather(1, last.expand(-1, -1, self.width))
        queries, keys, values = (
            mixed.to(state.dtype).unflatten(2, (3, self.heads, size)).permute(2, 0, 3, 1, 4)
        )
        reads, matrix = self._recall(queries, keys, values, rate, decay, state[:, :, :size])
        reads = reads * (reads.square().mean(-1, keepdim=True) + 1e-5).rsqrt()
        out = self.mix(reads.transpose(1, 2).flatten(2).to(x.dtype))
        if mask is not None:
            out = torch.zeros_like(out).scatter(1, order.expand_as(out), out.where(real, 0))
        return out, torch.cat(
            [matrix, recent.unflatten(2, (self.heads, size)).transpose(1, 2).to(matrix.dtype)], 2
        )

    def extra_repr(self) -> str:
        return f"width={self.width}, heads={self.heads}, context={self.context}"

    def _recall(
        self, queries: Tensor, keys: Tensor, values: Tensor, *rest: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        return causal_recall(normalize(queries, dim=-1), normalize(keys, dim=-1), values, *rest)

    def _checked(self, x: Tensor, state: Tensor | None, mask: Tensor | None) -> Tensor:
        """The state to start from, in at least float32."""
        check_width("x", x, self.width)
        if x.dim() != 3:
            raise ValueError(f"x must have shape (B, T, {self.width}), not {tuple(x.shape)}")
        if mask is not None and (mask.dtype != torch.bool or mask.shape != x.shape[:2]):
            raise ValueError(f"mask must be boolean of shape {tuple(x.shape[:2])}, True at real positions")
        size, dtype = self.width // self.heads, torch.promote_types(x.dtype, torch.float32)
        shape = (x.shape[0], self.heads, size + self.context - 1, size)
        if state is not None and state.shape != shape:
            raise ValueError(f"state must have shape {shape}, not {tuple(state.shape)}")
        return x.new_zeros(shape, dtype=dtype) if state is None else state.to(dtype)
