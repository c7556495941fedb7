"""Turn what a user asks for by name into the part itself."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from .pid import PIDController
from .spaces import Spaces


def make_controller(controller: nn.Module | str | None, spaces: Spaces, seed: int) -> Any:
    if controller is None or controller == "pid":
        return PIDController()
    if isinstance(controller, str):
        raise ValueError(f"controller must be 'pid', 'learned' or a module, not {controller!r}")
    if not isinstance(controller, nn.Module) or not all(
        hasattr(controller, name) for name in ("begin", "outcome")
    ):
        raise TypeError("controller must be an nn.Module with the methods begin, forward and outcome")
    return controller


def find_device(device: torch.device | str) -> torch.device:
    """The device, if this machine has it."""
    try:
        return torch.zeros(1).to(device).device
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"the device {str(device)!r} is not available") from None
