"""Loads psql and pg_dump files into a throw-away server, and says where one went wrong."""

import re
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from kndb_harness.errors import InputError
from kndb_harness.files.paths import scratch_root
from kndb_harness.files.textfile import MAX_SETUP_BYTES, read_text
from kndb_harness.servers.server import Server
from kndb_harness.sql.dumps import adapted, pieces
from kndb_harness.sql.quoting import identifier, unquoted

_LOAD_SECONDS = 1800
_MAX_INCLUDE_DEPTH = 20
_ERROR = re.compile(
    r"^psql:(?P<file>.+?\.sql):(?P<line>\d+): (?:ERROR|FATAL|error): +(?P<message>.*)(?P<rest>(?s:.*))",
    re.MULTILINE,
)
_MISSING_ROLE = re.compile(r'role "(.*)" does not exist')
_MISSING_EXTENSION = re.compile(
    r'extension "([\w-]+)" is not available|could not (?:open extension control file|load library) '
    r'"[^"]*/([\w-]+)\.\w+"'
)
_NAME = r"""(?:"(?:[^"\n]|"")+"|[\w$]+)"""
_ROLE_USED = re.compile(
    rf"^(?:ALTER .* OWNER TO|GRANT .* ON .* TO|CREATE POLICY .*? TO) ({_NAME})", re.MULTILINE
)


class MissingExtensionError(InputError):
    def __init__(self, message: str, extension: str = "") -> None:
        super().__init__(message)
        self.extension = extension


def missing_extension(output: str) -> str | None:
    return (found[1] or found[2]) if (found := _MISSING_EXTENSION.search(output)) else None


class Loader:
    def __init__(self, server: Server, folder: Path) -> None:
        """`folder` is where psql is taken to have been started."""
        self._server, self._folder = server, folder
        self.texts: list[str] = []
        self.left_out: dict[str, str] = {}
        self._origins: dict[str, tuple[Path, str]] = {}

    def load(self, paths: Sequence[Path]) -> None:
        """Each in a session of its own, as a dump leaves its settings changed."""
        with tempfile.TemporaryDirectory(prefix="kndb-fuzz-", dir=scratch_root()) as scratch:
            self._scratch = Path(scratch)
            for path in paths:
                self._run(self._adapt(path, ()))

    def _adapt(self, path: Path, within: tuple[Path, ...]) -> Path:
        def include(name: str, beside: bool, where: str) -> Path:
            places = [path.parent / name] if beside else [self._folder / name, path.parent / name]
            if not (found := next((place for place in places if place.is_file()), None)):
                raise InputError(f"{where}: there is no file {places[0]} to include.")
            if found.resolve() in within or len(within) > _MAX_INCLUDE_DEPTH:
                raise InputError(f"{where}: {found} includes itself.")
            return self._adapt(found, (*within, path.resolve()))

        _refuse_archive(path)
        text = read_text(path, max_bytes=MAX_SETUP_BYTES)
        self.texts.append(text)
        copy = self._scratch / f"{len(self.texts)}.sql"
        self._origins[str(copy)] = path, text
        copy.write_text(adapted(text, path, include, self.left_out), encoding="utf-8")
        return copy

    def _run(self, copy: Path) -> None:
        # The seed makes rows that are built with random() the same on every server.
        options = [
            "-X",
            "-q",
            "-v",
            "ON_ERROR_STOP=1",
            "-o",
            "/dev/null",
            "-c",
            "SELECT setseed(0.5)",
            "-f",
            str(copy),
        ]
        environment = self._server.environment() | {
            "PGCLIENTENCODING": "UTF8",
            "LC_ALL": "C",
            "PGOPTIONS": "-c client_min_messages=warning",
        }
        ending = "DO $$ BEGIN IF now() <> statement_timestamp() THEN RAISE 'OPEN TRANSACTION'; END IF; END $$"
        try:
            done = subprocess.run(
                [str(self._server.postgres.program("psql")), *options, "-c", ending],
                cwd=self._folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                timeout=_LOAD_SECONDS,
            )
        except subprocess.TimeoutExpired:
            raise InputError(
                f"{self._origins[str(copy)][0]}: took more than {_LOAD_SECONDS} s to load."
            ) from None
        if done.returncode:
            raise self._error(done.stderr, self._origins[str(copy)][0])

    def _error(self, output: str, top: Path) -> InputError:
        if not (error := _ERROR.search(output)) or error["file"] not in self._origins:
            if "OPEN TRANSACTION" in output:
                return InputError(f"{top}: ends inside a transaction, so its work would be lost. Add COMMIT.")
            return InputError(f"{top}: psql could not load it: {output.strip()[-400:]}")
        path, text = self._origins[error["file"]]
        message = f"{path}, line {_line(text, int(error['line']), error['rest'])}: {error['message'][:400]}"
        if extension := missing_extension(error["message"]):
            return MissingExtensionError(message, extension)
        if role := _MISSING_ROLE.search(error["message"]):
            creations = " ".join(f"CREATE ROLE {identifier(name)};" for name in self._missing_roles(role[1]))
            return InputError(
                f"{message}. pg_dump leaves roles out. Load the output of pg_dumpall --roles-only before "
                "this file, "
                f"or a file that says: {creations}"
            )
        detail = re.search(r"^DETAIL: +(.*)", error["rest"], re.MULTILINE)
        return InputError(message + (f". {detail[1][:300]}" if detail else ""))

    def _missing_roles(self, first: str) -> list[str]:
        written = (name for text in self.texts for name in _ROLE_USED.findall(text))
        named = dict.fromkeys(unquoted(name) if name.startswith('"') else name.lower() for name in written)
        with self._server.connect() as admin:
            known = {name for (name,) in admin.execute("SELECT rolname FROM pg_roles")}
        known |= {"public", "current_user", "session_user", "current_role", first}
        return [first, *(name for name in named if name not in known)][:30]


def _refuse_archive(path: Path) -> None:
    if path.is_file():
        with path.open("rb") as file:
            if file.read(5).startswith((b"PGDMP", b"\x1f\x8b")):
                raise InputError(
                    f"{path}: is an archive, and not SQL. Unpack it with pg_restore -f or gunzip."
                )


def _line(text: str, last: int, details: str) -> int:
    """psql names the line on which a statement ends. The server may say where in it the fault is."""
    first, line, counted = last, 1, 0
    for start, _, _ in pieces(text):
        line, counted = line + text.count("\n", counted, start), start
        if line > last:
            break
        first = line
    if in_data := re.search(r"^CONTEXT: +COPY .*?, line (\d+)", details, re.MULTILINE):
        return first + int(in_data[1])
    within = re.search(r"^LINE (\d+):", details, re.MULTILINE)
    return min(last, first + int(within[1]) - 1) if within and "QUERY:" not in details else first
