"""Run trials on Dask workers."""

from __future__ import annotations

import gc
import logging
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib.util import find_spec

import dask
from distributed import Client, Future, KilledWorker, LocalCluster

from hebbgraph.train._extras import MissingExtraError

from .runner import Failure, Outcomes, attempt
from .store import Record, identity
from .suite import Trial

LOOPBACK = "127.0.0.1"
PATIENCE = 5  # seconds for which a user's scheduler may be silent
LOCAL_PATIENCE = 60  # our own shares its cores with the workers
POLL = 0.1  # seconds between looks at the running trials


class SchedulerError(ConnectionError):
    """The scheduler is not there, or no longer."""


@contextmanager
def connect(workers: int | None, scheduler: str | None, dashboard: int | None = None) -> Iterator[Client]:
    """A client of the ``scheduler``, or else of new local ``workers``, which end with the block."""
    with ExitStack() as stack:
        stack.enter_context(_silenced("distributed.client", "distributed.batched", "tornado.application"))
        target = scheduler or stack.enter_context(_local_cluster(workers, dashboard))
        try:
            client = Client(target, timeout=PATIENCE if scheduler else LOCAL_PATIENCE, set_as_default=False)
        except OSError as error:
            raise SchedulerError(f"no Dask scheduler answers at {scheduler or LOOPBACK}") from error
        except ValueError as error:
            raise ValueError(f"{scheduler!r} is not an address such as tcp://127.0.0.1:8786") from error
        try:
            yield client
        finally:
            with suppress(OSError):
                client.close(timeout=1)


@contextmanager
def _local_cluster(workers: int | None, dashboard: int | None) -> Iterator[LocalCluster]:
    if dashboard and find_spec("bokeh") is None:
        raise MissingExtraError("--dashboard needs bokeh: pip install 'dask[diagnostics]'")
    # Dask opens its HTTP ports even with no dashboard, so leave them nothing to serve.
    routes = [] if dashboard else [f"distributed.{node}.http.routes" for node in ("scheduler", "worker")]
    gc.collect()  # Dask gives its loop's thread ten seconds to start, and a finaliser run there may take them
    with (
        dask.config.set({name: [] for name in routes}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=0,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:{dashboard or 0}",
            scheduler_kwargs={"dashboard": bool(dashboard)},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


@contextmanager
def _silenced(*names: str) -> Iterator[None]:
    """Hold back the tracebacks that Dask logs for a lost scheduler, which we report in one line."""
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def run_on(client: Client, trials: Sequence[Trial], tell: Callable[[str], None]) -> Outcomes:
    """Start the trials in order, and yield each as it ends.

    A worker is handed one trial at a time. Dask blames a worker's death on all that it had been
    handed, so a queue there would let one trial that crashes take others with it.
    """
    address, patience = client.scheduler.address, PATIENCE if client.cluster is None else LOCAL_PATIENCE
    waiting, running, deserted = deque(trials), dict[Future, Trial](), False
    try:
        while waiting or running:
            for future in [future for future in running if future.done()]:
                if (outcome := _outcome(future, running[future], patience)) is not None:
                    yield running.pop(future), outcome
            workers = _workers(client, patience)
            if not workers and not deserted:
                tell(f"waiting for a worker to join {address}")
            deserted = not workers
            if waiting and len(running) < len(workers):
                busy = client.sync(client.scheduler.processing, callback_timeout=patience)
                trial = waiting.popleft()
                running[_submit(client, trial, min(workers, key=lambda w: len(busy.get(w, ()))))] = trial
            time.sleep(POLL)
    except (OSError, CancelledError) as error:
        raise SchedulerError(
            f"the Dask scheduler at {address} has stopped answering; the finished trials are saved"
        ) from error


def _workers(client: Client, patience: float) -> list[str]:
    if client.status != "running":
        raise ConnectionError(client.status)
    return list(client.sync(client.scheduler.ncores, callback_timeout=patience))


def _submit(client: Client, trial: Trial, worker: str) -> Future:
    """Only bytes and a lambda pass through the scheduler, so it need not import torch or hebbgraph."""
    return client.submit(
        lambda job: pickle.dumps(pickle.loads(job)()),
        pickle.dumps(partial(attempt, trial)),
        pure=False,
        workers=[worker],
        allow_other_workers=True,
    )


def _outcome(future: Future, trial: Trial, patience: float) -> Record | Failure | None:
    """None if the result did not come: if it was lost with its worker, Dask runs the trial again."""
    try:
        outcome = pickle.loads(future.result(timeout=patience))
    except TimeoutError:
        return None
    except KilledWorker:
        return Failure("every worker that ran it died")
    except (ImportError, AttributeError) as error:
        return Failure(f"its worker needs the same hebbgraph installed as here: {error}")
    if isinstance(outcome, Failure):
        return outcome
    theirs, ours = outcome["versions"], identity(trial)["versions"]
    unequal = [
        f"{name} {theirs.get(name)}, not {ours[name]}" for name in ours if theirs.get(name) != ours[name]
    ]
    return Failure(f"its worker has {'; '.join(unequal)}") if unequal else outcome
