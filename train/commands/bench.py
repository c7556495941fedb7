"""``hebbgraph bench``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tyro
from rich.console import Console

from hebbgraph.train._extras import require
from hebbgraph.train.bench.runner import Outcomes, run_here
from hebbgraph.train.bench.session import Session
from hebbgraph.train.bench.suite import SUITES, Options, Trial

from ._flags import parse


@dataclass(frozen=True)
class Bench:
    """Run benchmark suites and print their tables. Each trial is saved; a rerun does what is missing."""

    suites: Annotated[
        tyro.conf.Positional[tuple[str, ...]],
        tyro.conf.arg(metavar="SUITE", help=f"Any of {', '.join(SUITES)}."),
    ] = ("learning",)
    seeds: Annotated[int | None, tyro.conf.arg(metavar="N")] = None
    """Trials for each condition, in place of the suite's own number."""
    workers: Annotated[int | None, tyro.conf.arg(metavar="N")] = None
    """Start a local Dask cluster of this many processes."""
    scheduler: Annotated[str | None, tyro.conf.arg(metavar="ADDRESS")] = None
    """Join the Dask scheduler at this address."""
    dashboard: Annotated[int | None, tyro.conf.arg(metavar="PORT")] = None
    """Serve the local cluster's dashboard on this loopback port."""
    out: Path = Options.out
    """The directory for trials, tables and plots."""
    quick: bool = False
    """Run every condition briefly. The figures then say little about the targets."""
    maps: tuple[Path, ...] = ()
    """Map files, or directories of them, to add to the learning suite."""
    only: Annotated[str, tyro.conf.arg(metavar="REGEX")] = ""
    """Keep only the conditions whose names hold a match."""
    list: bool = False
    """Name the conditions, with how many of their trials are saved, and run none."""
    report: bool = False
    """Print the tables of the saved trials, and run none."""
    fresh: bool = False
    """Run saved trials again."""

    def __post_init__(self) -> None:
        for name in ("seeds", "workers"):
            if (count := getattr(self, name)) is not None and count < 1:
                raise ValueError(f"--{name} must be at least 1, not {count}")
        if self.workers and self.scheduler is not None:
            raise ValueError("give --workers or --scheduler, not both")
        if self.scheduler == "":
            raise ValueError("--scheduler needs an address, such as tcp://127.0.0.1:8786")
        if self.dashboard is not None and not (self.workers and 0 < self.dashboard < 65536):
            raise ValueError("--dashboard takes a port from 1 to 65535, and goes with --workers")
        if self.maps and "learning" not in (self.suites or Bench.suites):
            raise ValueError("--maps goes with the learning suite")
        if self.list + self.report + self.fresh > 1:
            raise ValueError("give only one of --list, --report and --fresh")


def main(argv: Sequence[str]) -> int:
    """The status is 1 if a trial failed."""
    flags = parse(Bench, "bench", argv)
    options = Options(flags.out, flags.quick, flags.maps)
    session = Session(flags.suites or Bench.suites, options, flags.seeds, flags.only)
    if flags.list:
        _list(session)
        return 0
    log, failures = Console(stderr=True, highlight=False), []
    if flags.report:
        if len(session.missing()) == len(session.trials()):
            raise ValueError(f"{flags.out} holds no trial of these conditions and this version")
    elif trials := session.trials() if flags.fresh else session.missing():
        for trial in trials:
            require(repr(trial.condition.name), *trial.condition.needs)
        session.store.prepare()
        failures = session.collect(_outcomes(trials, flags, log), len(trials), log)
    for name, conditions in session.conditions.items():
        if conditions:
            session.report(name)
    for trial, failure in failures:
        log.out(f"hebbgraph bench: {trial} failed: {failure.cause}")
    return 1 if failures else 0


def _list(session: Session) -> None:
    for name, conditions in session.conditions.items():
        for condition in conditions:
            seeds = range(session.seeds or condition.seeds)
            saved = sum(session.store.load(Trial(condition, seed)) is not None for seed in seeds)
            print(f"{name}: {condition.name} ({saved} of {len(seeds)} saved)")


def _outcomes(trials: Sequence[Trial], flags: Bench, log: Console) -> Outcomes:
    if not (flags.workers or flags.scheduler):
        yield from run_here(trials)
        return
    require("--workers" if flags.workers else "--scheduler", "distributed")
    from hebbgraph.train.bench.cluster import connect, run_on

    with connect(flags.workers, flags.scheduler, flags.dashboard) as client:
        if flags.dashboard:
            log.out(f"the dashboard is at {client.dashboard_link}")
        yield from run_on(client, trials, log.out)
