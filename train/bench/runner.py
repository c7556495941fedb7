"""Run trials, each from the same state wherever and whenever it runs."""

from __future__ import annotations

import os
import random
import threading
import traceback
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from .store import SOURCE, Record, identity, plain
from .suite import Trial


class Failure(NamedTuple):
    """Why a trial has no figures."""

    cause: str
    trace: str = ""


Outcomes = Generator[tuple[Trial, Record | Failure], None, None]


_turn = threading.Lock()  # a worker's threads share the global generators and the CPU clock


def attempt(trial: Trial) -> Record | Failure:
    """Run a trial on one thread, with the global generators seeded for the libraries that use them.

    A trial must not rely on Python's own ``random``, from which a Dask worker draws at any moment.
    """
    with _turn:
        threads, began = torch.get_num_threads(), _cpu_seconds()
        torch.set_num_threads(1)
        for seed_generator in (random.seed, np.random.seed, torch.manual_seed):
            seed_generator(trial.seed)
        try:
            figures = plain(dict(trial.condition.run(seed=trial.seed, **trial.condition.params)))
        except (Exception, SystemExit) as error:
            return Failure(f"{type(error).__name__}: {error}", traceback.format_exc())
        finally:
            torch.set_num_threads(threads)
        seconds = round(_cpu_seconds() - began, 2)
    return identity(trial) | {"source": SOURCE, "cpu_seconds": seconds, "figures": figures}


def _cpu_seconds() -> float:
    """Of this process and its finished children."""
    return sum(os.times()[:4])


def run_here(trials: Sequence[Trial]) -> Outcomes:
    """Each trial in turn, in this process."""
    for trial in trials:
        yield trial, attempt(trial)
