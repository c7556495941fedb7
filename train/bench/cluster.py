"""Run trials on Dask workers."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from distributed import Client, LocalCluster

from .runner import Outcomes, attempt
from .suite import Trial

PATIENCE = 5  # seconds for which the scheduler may be silent
LOOPBACK = "127.0.0.1"


@contextmanager
def connect(workers: int | None, scheduler: str | None, dashboard: int | None = None) -> Iterator[Client]:
    """A client of the ``scheduler``, or else of new local ``workers``, which end with the block."""
    with ExitStack() as stack:
        target = scheduler or stack.enter_context(_local_cluster(workers, dashboard))
        try:
            client = Client(target, timeout=PATIENCE if scheduler else 60, set_as_default=False)
        except (OSError, TimeoutError) as error:
            raise ConnectionError(f"no Dask scheduler answers at {scheduler}") from error
        yield stack.enter_context(client)


def _local_cluster(workers: int | None, dashboard: int | None) -> LocalCluster:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=LOOPBACK,
        dashboard_address=None if dashboard is None else f"{LOOPBACK}:{dashboard}",
        silence_logs=logging.ERROR,
    )


def run_on(client: Client, trials: Sequence[Trial], tell: Callable[[str], None]) -> Outcomes:
    """The trials as they end."""
    from distributed import as_completed

    futures = {client.submit(attempt, t, pure=False, priority=-i): t for i, t in enumerate(trials)}
    for future in as_completed(futures, loop=client.loop):
        yield futures[future], future.result()
