"""One-shot Hebbian binding, and the dictionary that a sum of binds makes."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ._base import Store, check_count, check_finite, check_width


def _dual(key: Tensor, name: str) -> Tensor:
    """``key* / |key|²``, the row vector that gives 1 on its own key."""
    energy = key.abs().square().sum(-1, keepdim=True)
    if not torch.compiler.is_compiling() and (energy == 0).any():
        raise ValueError(f"{name} holds a zero vector, to which nothing can be bound")
    return key.conj() / energy


def bind(key: Tensor, value: Tensor) -> Tensor:
    """The matrix ``value key* / |key|²``, which maps the key to the value.

    Shapes:
        key: ``(..., N)``; value: ``(..., M)``; result: ``(..., M, N)``.
    """
    return value.unsqueeze(-1) * _dual(key, "key").unsqueeze(-2)


def recall(matrix: Tensor, query: Tensor) -> Tensor:
    """Apply a bind, or a sum of binds, to a query.

    Shapes:
        matrix: ``(..., M, N)``; query: ``(..., N)``; result: ``(..., M)``.
    """
    check_width("query", query, matrix.shape[-1])
    dtype = torch.promote_types(matrix.dtype, query.dtype)
    return (query.to(dtype).unsqueeze(-2) @ matrix.to(dtype).mT).squeeze(-2)


class Binding(nn.Module):
    """The module form of :func:`bind`."""

    def forward(self, key: Tensor, value: Tensor) -> Tensor:
        return bind(key, value)


class HebbianMemory(Store):
    """A dictionary held as one matrix, the sum of the binds of its keys to their values."""

    weight: Tensor

    def __init__(self, key_dim: int, value_dim: int) -> None:
        super().__init__()
        check_count("key_dim", key_dim)
        check_count("value_dim", value_dim)
        self.key_dim, self.value_dim = key_dim, value_dim
        # Real pairs, since dtype casts mangle a complex buffer and safetensors refuses complex128.
        self.register_buffer("weight", torch.zeros(value_dim, key_dim, 2))

    @property
    def matrix(self) -> Tensor:
        """The complex ``(value_dim, key_dim)`` sum of binds."""
        return torch.view_as_complex(self.weight)

    def write(self, keys: Tensor, values: Tensor) -> None:
        """Add the bind of each ``(..., key_dim)`` key to its ``(..., value_dim)`` value."""
        for name, tensor, width in (("keys", keys, self.key_dim), ("values", values, self.value_dim)):
            check_width(name, tensor, width)
            check_finite(name, tensor)
        duals = _dual(keys.detach(), "keys").reshape(-1, self.key_dim).to(self.matrix.dtype)
        rows = values.detach().reshape(-1, self.value_dim).to(self.matrix.dtype)
        self.weight = self.weight + torch.view_as_real(rows.T @ duals)

    def erase(self, keys: Tensor, values: Tensor) -> None:
        """Undo the same write."""
        self.write(keys, -values)

    def forward(self, queries: Tensor) -> Tensor:
        return recall(self.matrix, queries)
