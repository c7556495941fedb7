"""The state of a memory that is a running sum of binds."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ._base import Store


class BindSum(Store):
    """A sum that is real until something complex is added to it.

    ``weight`` stacks the real part and, once there is one, the imaginary part, because dtype casts
    mangle a complex buffer and safetensors refuses complex128. It never joins an autograd graph, so
    that the module can always be copied and saved. Gradients reach the writes through ``_tape``, a
    tensor of zeros that the first backward pass through it drops.
    """

    _growing: ClassVar[dict[str, float]] = {"weight": 0.0}
    weight: Tensor

    def __init__(self, empty: Tensor) -> None:
        super().__init__()
        self.register_buffer("weight", empty.unsqueeze(0))
        self._tape: Tensor | None = None

    def clear(self) -> None:
        """Forget everything that was written."""
        self._commit(torch.zeros_like(self.weight[0]))
        self._tape = None

    def _held(self) -> Tensor:
        weight = self.weight
        return weight[0] if weight.shape[0] == 1 else torch.complex(weight[0], weight[1])

    def _total(self) -> Tensor:
        return self._held() if self._tape is None else self._held() + self._tape

    def _commit(self, total: Tensor) -> None:
        with torch.inference_mode(False):  # or no later read could be differentiated
            self.weight = torch.stack([total.real, total.imag] if total.is_complex() else [total])

    def _add(self, change: Tensor) -> None:
        change = change.to(self.weight.dtype.to_complex() if change.is_complex() else self.weight.dtype)
        total = self._held() + change.detach()
        if not total.isfinite().all():  # also the one check that compiled code does not skip
            raise ValueError(f"the write holds NaN, or its values would overflow {self.weight.dtype}")
        self._commit(total)
        if change.requires_grad:
            zeros = change - change.detach()
            self._tape = zeros if self._tape is None else self._tape + zeros
            owner = weakref.ref(self)
            self._tape.register_hook(lambda _: setattr(owner(), "_tape", None) if owner() else None)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_tape": None}

    def _misfit(self, saved: dict[str, Tensor]) -> str | None:
        return (
            None if len(saved["weight"]) in (1, 2) else "weight must have a real and at most one other part"
        )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        self._tape = None
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._tape = None
        return super()._apply(fn, recurse)
