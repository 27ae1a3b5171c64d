"""The library that every server loads by LD_PRELOAD: backtrace.c for crashes, and handover.c for races."""

import contextlib
import functools
import hashlib
import os
import re
import shlex
from collections.abc import Iterator
from pathlib import Path

from kndb_harness.errors import SetupError
from kndb_harness.files.paths import cached
from kndb_harness.servers.programs import run_tool

_SOURCES = [Path(__file__).with_name(name) for name in ("backtrace.c", "handover.c")]
_FLAGS = ("-O1", "-shared", "-fPIC", "-Wall", "-Wextra", "-Werror")
_BUILD_SECONDS = 60


@functools.cache
def preload_environment() -> dict[str, str]:
    """The environment in which a server loads the library. Empty where that cannot be built."""

    def fill(entry: Path) -> None:
        compiler = shlex.split(os.environ.get("CC") or "cc")
        run_tool([*compiler, *_FLAGS, *_SOURCES, "-o", entry / "preload.so"], _BUILD_SECONDS)

    digest = hashlib.sha256(b"".join(source.read_bytes() for source in _SOURCES)).hexdigest()
    try:
        library = cached(f"preload-{digest[:20]}", fill)
    except (OSError, ValueError, SetupError):
        return {}
    if re.search(r"[\s:]", str(library)):  # LD_PRELOAD has no quoting
        return {}
    return {"LD_PRELOAD": f"{os.environ.get('LD_PRELOAD', '')} {library}/preload.so".strip()}


@contextlib.contextmanager
def handing_over(cluster_folder: Path, milliseconds: int) -> Iterator[None]:
    """Meanwhile, a process of the cluster that wakes another gives it this much of a head start."""
    link = cluster_folder / "handover"
    if milliseconds:
        link.symlink_to(str(milliseconds))
    try:
        yield
    finally:
        link.unlink(missing_ok=True)
