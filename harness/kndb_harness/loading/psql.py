"""Runs psql on a script that can pause, tell us the values of some words, and run what we give it back.

Only psql knows what its variables hold and which branch of an \\if it is in. So a line that needs our
decision is replaced by a pause, and the decision is made when psql gets there.
"""

import contextlib
import subprocess
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from subprocess import PIPE
from typing import Any

LOAD_SECONDS = 1800
#: psql is given these with the first character as an escape, so that a line which it echoes has none of them.
_BEGIN, _NEXT, _END = "\x1fkndb-begin", "\x1fkndb-next", "\x1fkndb-end"

#: Takes the number of a pause and the values of its words, and gives the file that psql is to run there.
Resume = Callable[[int, list[str]], Path]


def argument(text: str) -> str:
    """The text as one argument of a psql command."""
    escaped = text.replace("\\", "\\\\").replace("'", "''").replace("\n", "\\n").replace("\x1f", "\\037")
    return f"'{escaped}'"


def pause(number: int, words: Sequence[str]) -> str:
    """psql commands, on one line, after which SQL may follow. `words` are arguments as psql reads them."""
    fields = f" {argument(_NEXT)} ".join([str(number), *words])
    # Only a \prompt that has a text, even an empty one, makes psql flush what it has echoed.
    return rf"\echo {argument(_BEGIN)} {fields} {argument(_END)} \prompt '' kndb_reply \i :kndb_reply \\ "


def run_psql(program: Path, script: Path, resume: Resume, log: Path, **options: Any) -> int:
    """Gives psql's exit code, and writes its errors to `log`. Raises TimeoutError after LOAD_SECONDS."""
    command = [str(program), "-X", "-q", "-v", "ON_ERROR_STOP=1", "-o", "/dev/null", "-f", str(script)]
    with (
        log.open("wb") as errors,
        subprocess.Popen(command, stdin=PIPE, stdout=PIPE, stderr=errors, **options) as process,
    ):
        timer = threading.Timer(LOAD_SECONDS, process.kill)
        timer.start()
        try:
            _serve(process, resume)
            code = process.wait()
            if timer.finished.is_set():
                raise TimeoutError
            return code
        finally:
            timer.cancel()
            process.kill()


def _serve(process: subprocess.Popen[bytes], resume: Resume) -> None:
    assert process.stdin and process.stdout
    message = ""
    for raw in process.stdout:
        line = raw.decode(errors="replace")
        if message or line.startswith(_BEGIN):  # a value may have several lines
            message += line
        if message.endswith(f" {_END}\n"):
            fields = message.removeprefix(f"{_BEGIN} ").removesuffix(f" {_END}\n")
            number, *values = fields.split(f" {_NEXT} ")
            message = ""
            reply = resume(int(number), values)
            with contextlib.suppress(BrokenPipeError):  # its exit code says why
                process.stdin.write(bytes(reply) + b"\n")
                process.stdin.flush()
