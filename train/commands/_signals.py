"""Let Ctrl-C and SIGTERM stop a run only where it can be saved."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

INSIST = 1.0  # seconds; `timeout` and `make` pass one signal on twice, which is not the user insisting


class Stop:
    """Notes the first signal. A second, later one ends the process at once, for an env that hangs."""

    def __init__(self) -> None:
        self.signal: int | None = None
        self._since, self._prompt = 0.0, False
        self._before: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._before = {kind: signal.signal(kind, self._hear) for kind in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *error: object) -> None:
        for kind, handler in self._before.items():
            signal.signal(kind, handler)

    @contextmanager
    def promptly(self) -> Iterator[None]:
        """A signal ends this block with ``KeyboardInterrupt``. It is for long work that changes nothing."""
        self._prompt = True
        try:
            if self.signal is not None:
                raise KeyboardInterrupt
            yield
        finally:
            self._prompt = False

    def _hear(self, kind: int, frame: object) -> None:
        if self.signal is None:
            self.signal, self._since = kind, time.monotonic()
            if self._prompt:
                raise KeyboardInterrupt
        elif time.monotonic() - self._since > INSIST:
            signal.signal(kind, signal.SIG_DFL)
            signal.raise_signal(kind)
