"""Read a map's bytes, and decode text however it was saved."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from .errors import MapError

MAX_BYTES = 256 * 2**20
MAX_TEXT_BYTES = 64 * 2**20
MAX_LINES = 1_000_000
MAX_SIDE = 16_384  # of a raster
MAX_PIXELS = 50_000_000

NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_bytes(path: Path) -> bytes:
    """A regular file's content."""
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise MapError(path, "this is a folder, not a file" if path.is_dir() else "not a regular file")
        if size > MAX_BYTES:
            raise MapError(path, f"the file has {size:,} bytes, and the limit is {MAX_BYTES:,}")
        return path.read_bytes()
    except MapError:
        raise
    except (OSError, ValueError) as error:
        raise MapError(path, (getattr(error, "strerror", None) or str(error)).lower()) from error


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:200]  # UTF-16 with no mark: every other byte of plain text is zero
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros):
            return encoding
    return "utf-8"


def decode(data: bytes, path: Path) -> list[str]:
    """The lines of a text file, without their ends."""
    if len(data) > MAX_TEXT_BYTES:
        raise MapError(
            path, f"the file has {len(data):,} bytes, and the limit for text is {MAX_TEXT_BYTES:,}"
        )
    try:
        text = data.decode(encoding := _encoding(data))
    except UnicodeError as error:
        if encoding != "utf-8":
            raise MapError(path, f"broken {encoding.upper()} text") from error
        # Every format is ASCII but for titles, comments and file names, so a wrong guess misreads no wall.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise MapError(path, "this is neither text nor a picture in a known format")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " ")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MAX_LINES:
        raise MapError(path, f"the file has more than {MAX_LINES:,} lines")
    if not text.strip():
        raise MapError(path, "the file is empty")
    return text.split("\n")


def filled(lines: list[str]) -> list[tuple[int, str]]:
    """The lines that are not blank, each after its number."""
    return [(number, line) for number, line in enumerate(lines, 1) if line.strip()]


def quote(text: str) -> str:
    """A piece of a file, fit for a one-line message."""
    return repr(text if len(text) <= 30 else text[:27] + "...")


def number_in(word: str, what: str, path: Path, line: int) -> float:
    """A decimal number of a sane size."""
    if not NUMBER.fullmatch(word):
        hint = "; write decimals with a point" if re.fullmatch(r"[-+]?\d+,\d+", word) else ""
        raise MapError(path, f"{what} must be a number, not {quote(word)}{hint}", line)
    if abs(value := float(word)) > 1e15:
        raise MapError(path, f"{what} is too large: {quote(word)}", line)
    return value


def count_in(word: str, what: str, path: Path, line: int) -> int:
    """A whole number that is not negative."""
    value = number_in(word, what, path, line)
    if value < 0 or not value.is_integer():
        raise MapError(path, f"{what} must be a whole number, 0 or more, not {quote(word)}", line)
    return int(value)


def check_size(width: int, height: int, path: object, line: int | None = None) -> None:
    """Refuse a raster that is past the limits."""
    if max(width, height) > MAX_SIDE or width * height > MAX_PIXELS:
        limits = f"{MAX_SIDE:,} a side and {MAX_PIXELS:,} in all"
        raise MapError(path, f"{width} by {height} cells is past the limit of {limits}", line)
