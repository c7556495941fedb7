"""Finished trials on disk, one JSON file each, named by all that the figures depend on."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import tempfile
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import hebbgraph
from hebbgraph.models.storage.files import write_atomically
from hebbgraph.train._extras import EXTRAS

from .suite import Trial

LIBRARIES = ("torch", "numpy", "scipy", "gymnasium", "shapely")

Record = dict[str, Any]
"""A trial's identity, with its ``figures``, its ``cpu_seconds`` and the digest of its ``source``."""


def plain(value: Any) -> Any:
    """``value`` as JSON holds it. Bytes stand as their digest."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, bytes):
        return f"sha256:{hashlib.sha256(value).hexdigest()}"
    if hasattr(value, "tolist"):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"a trial's params and figures must be plain data, not {type(value).__name__}")


@cache
def _version(distribution: str) -> str | None:
    """The release, without a build's label such as ``+cpu``."""
    try:
        return metadata.version(distribution).partition("+")[0]
    except metadata.PackageNotFoundError:
        return None


def identity(trial: Trial) -> Record:
    """What must be equal for a saved trial to stand in for this one."""
    condition = trial.condition
    libraries = [*LIBRARIES, *(EXTRAS[module].distribution for module in condition.needs)]
    return {
        "run": f"{condition.run.__module__}.{condition.run.__qualname__}",
        "params": plain(condition.params),
        "seed": trial.seed,
        "versions": {"hebbgraph": hebbgraph.__version__} | {name: _version(name) for name in libraries},
    }


def key(trial: Trial) -> str:
    """A file name for the trial's identity."""
    digest = hashlib.sha256(json.dumps(identity(trial), sort_keys=True).encode()).hexdigest()
    return f"{trial.condition.run.__name__}-{digest[:20]}"


def _source_digest() -> str:
    root = Path(__file__).parents[2]
    files = [*Path(hebbgraph.__file__).parent.glob("*.py")]
    files += [file for folder in ("models", "envs", "train") for file in (root / folder).rglob("*.py")]
    return hashlib.sha256(b"".join(sorted(file.read_bytes() for file in files))).hexdigest()[:12]


SOURCE = _source_digest()
"""Tells apart edits of one version, as in a checkout."""


class Store:
    """The ``trials`` folder of an output directory."""

    def __init__(self, out: Path) -> None:
        self.folder = out / "trials"

    def prepare(self) -> None:
        """Make the folder, and find out before any work is done whether it can be written."""
        self.folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=self.folder).close()

    def load(self, trial: Trial) -> Record | None:
        """The trial's record, or None if it is missing or damaged."""
        try:
            record = json.loads(self._path(trial).read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        return record if isinstance(record, dict) and isinstance(record.get("figures"), dict) else None

    def save(self, trial: Trial, record: Record) -> None:
        """Write the whole record or nothing."""
        text = json.dumps({"condition": trial.condition.name, **record})
        write_atomically(self._path(trial), f"{text}\n".encode())

    def _path(self, trial: Trial) -> Path:
        return self.folder / f"{key(trial)}.json"
