"""Write a file so that a crash or a full disk leaves its last version."""

from __future__ import annotations

import os
import secrets
import shutil
from pathlib import Path

PARTIAL = ".{name}.{mark}.partial"  # a kill during a write leaves one of these beside the file


def write_atomically(path: str | Path, content: bytes) -> None:
    """Write beside the file, wait for the disk, and rename. Missing folders are made."""
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():  # a pipe or a device must not be renamed over
            target.write_bytes(content)
        else:
            _replace(target, content)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _replace(target: Path, content: bytes) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(PARTIAL.format(name=target.name, mark=secrets.token_hex(4)))
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
