"""What every module shares: storage that grows, and checks that name the argument."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

Indices = Tensor | Sequence[int] | int


class Store(nn.Module):
    """A module whose buffers named in ``growing`` gain rows as they are needed.

    A ``state_dict`` loads whatever the two sizes are. Half precision is refused, because it can
    hold neither a phase nor a count.
    """

    growing: ClassVar[dict[str, float]] = {}  # buffer name -> the value of an unused row

    def _reserve(self, names: Sequence[str], rows: int, limit: int | None = None) -> None:
        """Make the named buffers at least ``rows`` long, with slack so that growth is amortised."""
        held = len(getattr(self, names[0]))
        if rows <= held:
            return
        rows = max(rows, held + held // 4 + 16)
        extra = (rows if limit is None else min(rows, limit)) - held
        for name in names:
            old = getattr(self, name)
            setattr(self, name, torch.cat([old, old.new_full((extra, *old.shape[1:]), self.growing[name])]))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        for name in self.growing:
            saved, mine = state_dict.get(prefix + name), getattr(self, name)
            if isinstance(saved, Tensor) and saved.shape[1:] == mine.shape[1:]:
                setattr(self, name, mine.new_empty(saved.shape))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if fn(torch.zeros(1)).dtype in (torch.float16, torch.bfloat16):
            raise TypeError(
                f"{type(self).__name__} needs float32 or float64; use autocast for half precision"
            )
        return super()._apply(fn, recurse)


def check_width(name: str, tensor: Tensor, width: int) -> None:
    if tensor.dim() == 0 or tensor.shape[-1] != width:
        raise ValueError(f"{name} must have shape (..., {width}), not {tuple(tensor.shape)}")


def check_finite(name: str, tensor: Tensor) -> None:
    if not tensor.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity")


def check_count(name: str, count: int) -> None:
    if isinstance(count, bool) or not hasattr(count, "__index__") or count < 1:
        raise ValueError(f"{name} must be a positive integer, not {count!r}")


def vertex_list(name: str, vertices: Indices, capacity: int) -> list[int]:
    """Flatten vertex indices to a list, refusing any outside the capacity."""
    listed: Any = vertices
    if isinstance(vertices, int):
        listed = [vertices]
    elif not isinstance(vertices, list):
        listed = torch.as_tensor(vertices).flatten().tolist()
    for vertex in listed:
        if type(vertex) is not int or not 0 <= vertex < capacity:
            raise ValueError(f"{name} must hold integers from 0 to {capacity - 1}, not {vertex!r}")
    return listed
