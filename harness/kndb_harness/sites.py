"""Places in an enforcer's code or the server's, and a crash as a list of them."""

from typing import NamedTuple


class Site(NamedTuple):
    """A place in C, or in a PL/pgSQL function. What is unknown is empty, or line 0."""

    file: str
    line: int
    function: str

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.line else self.file
        return " in ".join(filter(None, (place, self.function)))


class Crash(NamedTuple):
    signal: str  # such as SIGSEGV; empty if the backend exited
    log: tuple[str, ...]
    frames: tuple[Site, ...] = ()  # the innermost first
    culprit: Site | None = None  # the innermost that is in an extension
