"""The extension's guards, read from the one header that lists them."""

import functools
import re
from dataclasses import dataclass

from kndb_harness.files.paths import bundled

_ENTRY = re.compile(r'^EPISTEMIC_GUARD\(\s*(\w+),\s*(BOTH|PAPER|HARDENED),\s*"(.*)"\s*\)', re.MULTILINE)


@dataclass(frozen=True)
class Guard:
    name: str
    builds: tuple[str, ...]
    description: str


@functools.cache
def all_guards() -> tuple[Guard, ...]:
    header = (bundled("extension") / "guards.h").read_text(encoding="utf-8")
    return tuple(
        Guard(name, ("paper", "hardened") if scope == "BOTH" else (scope.lower(),), description)
        for name, scope, description in _ENTRY.findall(header)
    )


def guards_of(build: str) -> tuple[str, ...]:
    return tuple(guard.name for guard in all_guards() if build in guard.builds)
