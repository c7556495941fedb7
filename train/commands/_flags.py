"""Read a command's flags with tyro."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr
from typing import Any, TypeVar

import tyro

T = TypeVar("T")


def parse(
    options: Callable[..., T], command: str, argv: Sequence[str], default: Any = tyro.MISSING_NONPROP
) -> T:
    """Fill a dataclass from ``argv``. A usage error is a ``ValueError`` of one line."""
    complaint = io.StringIO()
    try:
        with redirect_stderr(complaint):
            return tyro.cli(
                options,
                prog=f"hebbgraph {command}",
                args=argv,
                default=default,
                config=(tyro.conf.FlagCreatePairsOff,),
            )
    except SystemExit as stop:
        if not stop.code:
            raise
        raise ValueError(f"{_unboxed(complaint.getvalue())} (see hebbgraph {command} --help)") from None


def _unboxed(box: str) -> str:
    """The causes in one of tyro's error boxes, without its frame, its colours and its help."""
    inside = "\n".join(re.sub(r"\x1b\[[\d;]*m", "", box).strip().splitlines()[1:])
    parts = [" ".join(re.sub("[│╰╯]", " ", part).split()) for part in re.split("─{3,}", inside)]
    causes = [part.rstrip(".") for part in parts if part and "helptext" not in part]
    return "; ".join(causes) or " ".join(box.split())
