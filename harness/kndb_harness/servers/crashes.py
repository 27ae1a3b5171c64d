"""What a server's log says of a backend that died: its signal, the lines around that, and its stack."""

import functools
import re
import signal
from collections.abc import Collection, Sequence
from pathlib import Path

from kndb_harness.errors import SetupError
from kndb_harness.servers.programs import run_tool
from kndb_harness.sites import Crash, Site

DEATH = re.compile(r"\(PID (\d+)\) (?:was terminated by signal (\d+)|exited with exit code (?!1\b))")
_FRAME = re.compile(r"kndb-frame (\d+) ([0-9a-f]+) (\S+) (.+)")
_PLACE = re.compile(r"(?:.*/source/|.*/)?(.+):(\d+)")  # builds are made in a folder called source
_LINES_BEFORE, _LINES_AFTER = 4, 3
_MOST_FRAMES = 16
_LONGEST_LINE = 500
_SECONDS = 60


def crash_in(log: str, extensions: Collection[Path]) -> Crash | None:
    """The first death in this part of a log. `extensions` are the folders of the enforcer's libraries."""
    frames = [found for line in log.splitlines() if (found := _FRAME.fullmatch(line))]
    lines = [line[:_LONGEST_LINE] for line in log.splitlines() if not _FRAME.fullmatch(line)]
    at, death = next(((at, found) for at, x in enumerate(lines) if (found := DEATH.search(x))), (0, None))
    if death is None:
        return None
    own = [line for line in lines[:at] if f"[{death[1]}]" in line or not line[:1].isdigit()]
    said = (*own[-_LINES_BEFORE:], *lines[at : at + _LINES_AFTER])
    stack: list[Site] = []
    culprit = None
    for _, offset, symbol, library in (frame.groups() for frame in frames if frame[1] == death[1]):
        path = Path(library)
        is_extension = path.parent in extensions
        sites = _sites(path, offset) if is_extension else ()
        sites = sites or (Site(path.name, 0, symbol.strip("?")),)
        culprit = culprit or (sites[0] if is_extension else None)
        stack += sites
    return Crash(_signal_name(death[2]), said, tuple(stack[:_MOST_FRAMES]), culprit)


def _signal_name(number: str | None) -> str:
    known = {str(found.value): found.name for found in signal.Signals}
    return known.get(number, f"signal {number}") if number else ""


@functools.lru_cache(maxsize=1024)
def _sites(library: Path, offset: str) -> Sequence[Site]:
    """Several where calls were inlined. A library that has no line numbers gives only the function."""
    command = ["addr2line", "--functions", "--inlines", f"--exe={library}", f"0x{offset}"]
    try:
        lines = run_tool(command, _SECONDS).splitlines()
    except SetupError:  # as where it is not installed
        return ()
    return [
        Site(found[1], int(found[2]), function)
        if (found := _PLACE.match(place)) and int(found[2])
        else Site(library.name, 0, function)
        for function, place in zip(lines[::2], lines[1::2], strict=False)
        if function != "??"
    ]
