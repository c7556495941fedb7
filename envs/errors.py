"""The error and the warning that map readers raise."""

from __future__ import annotations


class MapError(ValueError):
    """A map that is missing, broken or ambiguous. Its one line names the file, the place and the cause."""

    def __init__(self, path: object, cause: str, line: int | None = None) -> None:
        super().__init__(path, cause, line)
        self.path, self.cause, self.line = path, cause, line

    def __str__(self) -> str:
        message = f"{self.path}{'' if self.line is None else f', line {self.line}'}: {self.cause}"
        return "".join(char if char.isprintable() else repr(char)[1:-1] for char in message)


class MapWarning(UserWarning):
    """A map or a scenario file that was read, but perhaps not as its user would expect."""
