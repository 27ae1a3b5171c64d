"""The table access method's callbacks, and which of them a backend of a tracing build has entered."""

import functools
import mmap
import re
from pathlib import Path

from kndb_harness.errors import SetupError
from kndb_harness.servers.postgres import Postgres


@functools.cache
def callback_names(postgres: Postgres) -> tuple[str, ...]:
    """In the order of TableAmRoutine in the server's own header."""
    header = postgres.headers / "access" / "tableam.h"
    code = re.sub(r"/\*.*?\*/", "", header.read_text(encoding="utf-8"), flags=re.DOTALL)
    routine = re.search(r"typedef struct TableAmRoutine\b(.*?)\}\s*TableAmRoutine;", code, re.DOTALL)
    if not routine:
        raise SetupError(f"{header} does not define TableAmRoutine.")
    return tuple(re.findall(r"\(\s*\*\s*(\w+)\s*\)\s*\(", routine[1]))


class Trace:
    """The backend sets one byte for each callback in a file that we both map: DATA/EXTENSION_trace/PID."""

    def __init__(self, data: Path, pid: int, names: tuple[str, ...]) -> None:
        self._data, self._pid = data, pid
        self._names = names
        self._path: Path | None = None
        self._map: mmap.mmap | None = None

    def take(self) -> tuple[str, ...]:
        """The callbacks entered since the last call."""
        if self._map is None:
            if (path := self._file()) is None:
                return ()
            with path.open("r+b") as file:
                self._map = mmap.mmap(file.fileno(), 0)
        flags = self._map[:]
        self._map[:] = bytes(len(flags))
        return _named(flags, self._names)

    def close(self) -> None:
        if self._map is not None:
            self._map.close()
        if path := self._file():
            path.unlink(missing_ok=True)

    def _file(self) -> Path | None:
        """A backend makes it only as it enters its first callback, so it may be looked for at every step."""
        if self._path is None and (folder := next(self._data.glob("*_trace"), None)):
            self._path = folder / str(self._pid)
        return self._path if self._path and self._path.exists() else None


@functools.lru_cache(maxsize=1024)
def _named(flags: bytes, names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name, flag in zip(names, flags, strict=False) if flag)
