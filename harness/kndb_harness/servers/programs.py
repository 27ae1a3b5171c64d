"""Runs other programs to their end, such as the compiler and pg_dump."""

import functools
import os
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kndb_harness.errors import SetupError

BUILD_SECONDS = 600


def run_program(command: Sequence[str | Path], **options: Any) -> subprocess.CompletedProcess[str]:
    """It is given no input, and its output is kept as text. `options` are those of `subprocess.run`."""
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", **options)


def run_tool(command: Sequence[str | Path], seconds: float = BUILD_SECONDS) -> str:
    """Its output. Any failure is a SetupError."""
    try:
        done = run_program(command, timeout=seconds)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SetupError(f"{command[0]} failed: {error}") from None
    if done.returncode:
        lines = done.stderr.splitlines() or [f"exit code {done.returncode}"]
        raise SetupError(f"{command[0]} failed: {next((x for x in lines if 'error' in x), lines[0])[:240]}")
    return done.stdout


@functools.cache
def compiler_takes(compiler: tuple[str, ...], flag: str) -> bool:
    try:
        run_tool([*compiler, "-Werror", flag, "-fsyntax-only", "-xc", os.devnull])
    except SetupError:
        return False
    return True
