"""A clock that counts the work queued on a device."""

from __future__ import annotations

import time

import torch


class Stopwatch:
    """Seconds since it was made: of CPU time on the CPU, and of wall time on any other device.

    An accelerator runs behind the host, so the clock is read only once the device has caught up.
    """

    def __init__(self, device: torch.device | str = "cpu") -> None:
        self.device = torch.device(device)
        self._began = self._now()

    @property
    def seconds(self) -> float:
        return self._now() - self._began

    def _now(self) -> float:
        if self.device.type == "cpu":
            return time.process_time()
        torch.zeros(1, device=self.device).item()  # waits for the stream, on every backend
        return time.perf_counter()
