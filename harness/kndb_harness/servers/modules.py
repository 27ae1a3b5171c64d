"""Builds one of our own C files as a module for the server."""

import hashlib
from pathlib import Path

from kndb_harness.files.paths import cached
from kndb_harness.servers.build import compiler_for
from kndb_harness.servers.instrumenting import HERE, STRICT, run_tool
from kndb_harness.servers.postgres import Postgres


def module_from(source: Path, postgres: Postgres) -> Path:
    """It may include the headers beside this file. Raises SetupError if it cannot be built."""
    compiler, name = compiler_for(postgres), f"kndb_{source.stem}.so"
    texts = [path.read_text() for path in (source, *sorted(HERE.glob("*.h")))]

    def fill(entry: Path) -> None:
        flags = ["-shared", "-D_GNU_SOURCE", "-fno-strict-aliasing", "-isystem", str(postgres.headers)]
        run_tool([*compiler, *STRICT, *flags, "-I", HERE, source, "-o", entry / name])

    key = hashlib.sha256(repr((compiler, postgres.headers, postgres.version, texts)).encode()).hexdigest()
    return cached(f"plugin-{key[:20]}", fill) / name
