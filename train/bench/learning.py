"""The learning targets: one default config in every maze, beside the paper's preset."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from rich.console import RenderableType

from hebbgraph.envs import load_maze
from hebbgraph.models import ARMSConfig

from .mazes import MASTERY, World, hastened, maze_trial
from .suite import Condition, Figures, Options, Results
from .tables import NOTHING, cell, column, median, quartiles, steps_until, table, verdict

PAPER_SEEDS = 3  # the paper's preset is slower, and slow to score while it fails
QUICK_STEPS = 600
MAP_SUFFIXES = (".txt", ".maze", ".map", ".yaml", ".yml")


class Target(NamedTuple):
    """What the median seed, or else ``every`` seed, must score after some steps."""

    steps: int
    reach: float = MASTERY
    spl: float = 0.0
    every: bool = False

    def __str__(self) -> str:
        spl = f", SPL ≥ {self.spl:.2f}" if self.spl else ""
        return f"{'every seed' if self.every else 'reach'} ≥ {self.reach:.2f}{spl}"

    def met(self, scores: Sequence[Figures]) -> bool:
        reach, spl = column(scores, "reach"), column(scores, "spl")
        judged = min(reach) if self.every else median(reach) or 0
        return judged >= self.reach and (median(spl) or 0) >= self.spl


@dataclass(frozen=True)
class Row:
    """A world and its targets."""

    world: World
    targets: Sequence[Target]
    config: Mapping[str, Any] = field(default_factory=dict)  # changes to both presets
    params: Mapping[str, int] = field(default_factory=dict)  # more arguments of the trial


def _row(name: str, *targets: Target, **arguments: Any) -> Row:
    return Row({"name": name, **arguments}, targets)


PLANAR = Target(3000, spl=0.9), Target(10_000, every=True)
ROWS = {
    "2D 5x5": _row("5x5", *PLANAR),
    "2D triangle": _row("triangle", *PLANAR),
    "2D pentagon": _row("pentagon", *PLANAR),
    "3D": _row("capsules", Target(10_000), dim=3),
    "4D": _row("capsules", Target(20_000), dim=4),
    "6D": _row("capsules", Target(200_000, reach=0.9), dim=6),
    "256 nodes": _row("5x5", Target(40_000), side=16),
    "corridors 0.8 wide": _row("capsules", Target(15_000), dim=2, half_width=0.4),
    "first radius 0.3": Row({"name": "5x5"}, [Target(15_000)], config={"first_radius": 0.3}),
    "first radius 7.5": Row({"name": "5x5"}, [Target(15_000)], config={"first_radius": 7.5}),
    "swap at 5000": _row("5x5", Target(10_000), swap_at=5000),
    "action noise 0.2": _row("5x5", Target(5000, reach=0.97), noise=0.2),
    "unit 1000 and origin 1e10": _row("5x5", Target(5000), unit=1000.0, offset=1e10),
    "unit 0.001": _row("5x5", Target(5000), unit=0.001),
    "axes 13 to 1": _row("5x5", Target(5000), unit=(13.0, 1.0)),
    "loops": _row("loops", Target(10_000)),
    "obstacles": _row("obstacles", Target(10_000)),
    "one-way": _row("one-way", Target(10_000)),
    "two-rooms": _row("two-rooms", Target(30_000)),
    "half the vertices of step 3000": Row({"name": "5x5"}, [Target(10_000)], params={"half_of": 3000}),
    "half the vertices of step 10000": Row({"name": "5x5"}, [Target(10_000)], params={"half_of": 10_000}),
}
MAP_TARGET, MAP_CHECKPOINTS = Target(30_000, spl=0.85), {"every": 2000, "until": 400_000}


def find_maps(paths: Sequence[Path]) -> dict[str, Path]:
    """The given files and the maps under the given directories, by short and distinct names."""
    files: dict[Path, None] = {}
    for path in paths:
        found = [path]
        if path.is_dir():
            found = sorted(f for f in path.rglob("*") if f.suffix.lower() in MAP_SUFFIXES and f.is_file())
        if not found:
            raise ValueError(f"{path} holds no map ({', '.join(MAP_SUFFIXES)})")
        files |= dict.fromkeys(file.resolve() for file in found)
    names = [f"{file.parent.name}/{file.name}" for file in files]
    return {
        name if names.count(name) == 1 else str(file): file for name, file in zip(names, files, strict=True)
    }


def conditions(options: Options) -> list[Condition]:
    maps = {
        f"map {name}": Row(pickle.dumps(load_maze(path)), [MAP_TARGET], params=MAP_CHECKPOINTS)
        for name, path in find_maps(options.maps).items()
    }
    chosen = []
    for name, row in (ROWS | maps).items():
        params: dict[str, Any] = {
            "world": row.world,
            "budgets": [each.steps for each in row.targets],
            "pairs": 100,
            **row.params,
        }
        if options.quick:
            params |= {"budgets": [QUICK_STEPS], "pairs": 2} | dict.fromkeys(row.params, QUICK_STEPS // 2)
            params["world"] = hastened(row.world)
        for preset, make, seeds in (("default", ARMSConfig, 8), ("paper", ARMSConfig.paper, PAPER_SEEDS)):
            own = params | {"config": make(**row.config)}
            chosen.append(Condition(f"{name}, {preset}", maze_trial, own, 1 if options.quick else seeds))
    return chosen


def report(results: Results, options: Options) -> Iterator[RenderableType]:
    rows = table(
        "Learning",
        *("World", "Steps", "Target", "Met", "Seeds", "Reach", "Worst seed", "SPL", "Vertices"),
        *("Paper preset's reach", "Its seeds"),
        caption="(Q1, median, Q3) over seeds. Each seed has a generated maze of its own.",
    )
    firsts = table("Steps to master a map", "Map", "Default", "Paper preset")
    firsts.caption = f"The first checkpoint with reach ≥ {MASTERY}."
    for name in dict.fromkeys(name.rpartition(", ")[0] for name, trials in results.items() if trials):
        ours, papers = (results.get(f"{name}, {preset}", []) for preset in ("default", "paper"))
        targets = ROWS[name].targets if name in ROWS else [MAP_TARGET]
        for index, target in enumerate([None] if options.quick else targets):
            rows.add_row(
                name, *_cells(target, *([t["scores"][index] for t in each] for each in (ours, papers)))
            )
        if name not in ROWS:
            firsts.add_row(
                name, *(steps_until(column(t, "mastered")) if t else NOTHING for t in (ours, papers))
            )
    yield rows
    if firsts.row_count:
        yield firsts


def _cells(target: Target | None, ours: Sequence[Figures], papers: Sequence[Figures]) -> list[str]:
    reach = column(ours, "reach")
    return [
        f"{(ours or papers)[0]['steps']:,}",
        str(target or NOTHING),
        verdict(target.met(ours) if target and ours else None),
        str(len(ours)),
        quartiles(reach),
        cell(min(reach, default=None)),
        quartiles(column(ours, "spl")),
        cell(median(column(ours, "vertices")), ",.0f"),
        quartiles(column(papers, "reach")),
        str(len(papers)),
    ]
