"""What every module with state shares: buffers that grow, and casts that lose nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn


class Store(nn.Module):
    """A module whose buffers named in ``_growing`` gain rows as they are needed.

    A ``state_dict`` loads whatever the two sizes are. Half precision is refused, because it can
    hold neither a phase nor a count. Buffers named in ``_precise`` keep their dtype through a cast.
    """

    _growing: ClassVar[dict[str, float]] = {}  # buffer name -> the value of an unused row
    _precise: ClassVar[tuple[str, ...]] = ()

    def _reserve(self, names: Sequence[str], rows: int, limit: int | None = None) -> None:
        """Make the named buffers at least ``rows`` long, with slack so that growth is amortised."""
        held = getattr(self, names[0]).shape[0]
        if rows <= held:
            return
        rows = max(rows, held + held // 4 + 16)
        extra = (rows if limit is None else min(rows, limit)) - held
        with torch.inference_mode(False):  # or the buffers could never be written outside that mode
            for name in names:
                old = getattr(self, name)
                blank = old.new_full((extra, *old.shape[1:]), self._growing[name])
                setattr(self, name, torch.cat([old, blank]))

    def _misfit(self, saved: dict[str, Tensor]) -> str | None:
        """Why the saved growing buffers cannot be loaded, if their shapes do not already show it."""
        return None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        found = {name: state_dict.get(prefix + name) for name in self._growing}
        saved = {name: rows for name, rows in found.items() if isinstance(rows, Tensor) and rows.dim()}
        if len(saved) == len(found) and (reason := self._misfit(saved)):
            args[-1].append(f"{prefix or type(self).__name__}: {reason}")  # torch raises these together
            return
        with torch.inference_mode(False):
            for name, rows in saved.items():
                if rows.shape[1:] == (mine := getattr(self, name)).shape[1:]:
                    setattr(self, name, mine.new_empty(rows.shape))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if (dtype := fn(torch.zeros(1, dtype=torch.float32)).dtype) not in (torch.float32, torch.float64):
            raise TypeError(
                f"{type(self).__name__} needs float32 or float64, not {dtype}; autocast is safe to use"
            )
        before = dict(self.named_buffers(recurse=False))
        super()._apply(fn, recurse)
        for name, old in before.items():
            new = getattr(self, name)
            if new.dtype != old.dtype and (name in self._precise or not old.is_floating_point()):
                setattr(self, name, old.to(new.device))
        return self
