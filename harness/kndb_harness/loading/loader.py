"""Loads psql and pg_dump files into a throw-away server, and says where one went wrong."""

import dataclasses
import itertools
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

from kndb_harness.errors import InputError
from kndb_harness.files.paths import scratch_root
from kndb_harness.files.textfile import MAX_SETUP_BYTES, read_text
from kndb_harness.loading.adapting import Adapter, Kind, Pause, pause_for
from kndb_harness.loading.connecting import QUIET, Login, connect_command, next_login
from kndb_harness.loading.databases import Databases
from kndb_harness.loading.psql import LOAD_SECONDS, argument, pause, run_psql
from kndb_harness.loading.statements import Rewriter, needs_rewriting
from kndb_harness.running.server import Server
from kndb_harness.running.shared import settle_settings
from kndb_harness.sql.dumps import masked, pieces, variables
from kndb_harness.sql.quoting import identifier, unquoted

_MAX_INCLUDE_DEPTH = 20
_MAX_VARIABLE_DEPTH = 10
#: Makes the rows that are built with random() the same on every server.
_SEED = 0.5
_UNCOMMITTED = "SELECT FROM pg_stat_activity WHERE state ~ '^idle in transaction' AND backend_xid IS NOT NULL"
_BEFORE_DATABASE_NAME = re.compile(r"\bDATABASE\s+(IF\s+EXISTS\s+)?$", re.IGNORECASE)
_SOCKET = re.compile(r'connection to server on socket ".*?" failed: (FATAL: +)?')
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


@dataclasses.dataclass(frozen=True)
class _Source:
    path: Path
    text: str
    within: tuple[Path, ...]  # the files that include it


class Loader:
    def __init__(self, server: Server, folder: Path) -> None:
        """`folder` is where psql is taken to have been started."""
        self._server, self._folder = server, folder
        self.texts: list[str] = []
        self.left_out: dict[str, str] = {}
        self._databases = Databases(server, self.left_out)
        fixed_settings = server.cluster.settings.keys() - {"timezone"}
        self._rewriter = Rewriter(self._databases, self.left_out, fixed_settings, self._reconnect)
        #: For each file that psql is given, the user's file that it is a copy of, or the line it stands for.
        self._origins: dict[str, _Source | str] = {}
        self._pauses: list[tuple[Pause, _Source]] = []
        self._login = Login()
        self._reseeds = itertools.count(2)

    def load(self, paths: Sequence[Path]) -> None:
        """Each in a session of its own, as a dump leaves its settings changed."""
        self._databases.note_tables()
        with tempfile.TemporaryDirectory(prefix="kndb-fuzz-", dir=scratch_root()) as scratch:
            self._scratch = Path(scratch)
            self._generated = self._scratch / "generated"
            for number, path in enumerate(paths, 1):
                self._run(path)
                self._databases.end_file(is_last=number == len(paths))
        self._rewriter.finish()
        self.database = self._databases.settle()
        with self._databases.admin() as admin:
            settle_settings(admin)

    def _run(self, path: Path) -> None:
        source = self._read(path, ())
        self._start = self._databases.start()
        self._databases.enter(self._start, f"{path}, line 1", by_connect=False)
        self._login = Login()
        ending = self._pause(Pause(Kind.END, str(path)), source)
        script = self._write(f"{_seeding(_SEED)}{self._including(source)}\n{ending}", str(path))
        environment = self._server.environment() | {
            "PGDATABASE": self._start.actual,
            "PGCLIENTENCODING": "UTF8",
            "LC_ALL": "C",
            "PGOPTIONS": QUIET,
        }
        psql, log = self._server.postgres.program("psql"), self._scratch / "errors"
        try:
            code = run_psql(psql, script, self._resume, log, cwd=self._folder, env=environment)
        except TimeoutError:
            raise InputError(f"{path}: took more than {LOAD_SECONDS} s to load.") from None
        except InputError as refusal:  # an error that psql went past came first
            raise self._logged_error(log) or refusal from None
        # psql goes past some errors, and past all if the file tells it to. Any could leave a guard out.
        if error := self._logged_error(log):
            raise error
        if code:
            raise InputError(
                f"{path}: psql could not load it: {log.read_text(errors='replace').strip()[-400:]}"
            )

    def _read(self, path: Path, within: tuple[Path, ...]) -> _Source:
        _refuse_archive(path)
        self.texts.append(read_text(path, max_bytes=MAX_SETUP_BYTES))
        return _Source(path, self.texts[-1], within)

    def _write(self, text: str, origin: _Source | str) -> Path:
        file = self._scratch / f"{len(self._origins)}.sql"
        self._origins[str(file)] = origin
        file.write_text(text, encoding="utf-8")
        return file

    def _adapter(self, source: _Source) -> Adapter:
        return Adapter(lambda wanted: self._pause(wanted, source), self._generated)

    def _including(self, source: _Source) -> str:
        """The psql command that runs a copy of the file."""
        text = self._adapter(source).adapted(source.text, lambda line: f"{source.path}, line {line}")
        return f"\\i {argument(str(self._write(text, source)))}"

    def _pause(self, wanted: Pause, source: _Source) -> str:
        self._pauses.append((wanted, source))
        return pause(len(self._pauses) - 1, wanted.words)

    def _resume(self, number: int, values: list[str]) -> Path:
        paused, source = self._pauses[number]
        where, reply = paused.where, ""
        match paused.kind:
            case Kind.STATEMENT:
                reply = self._rewriter.rewritten(_expanded(paused, values), where)
            case Kind.VARIABLES:
                reply = self._check_variables(paused, values, source)
            case Kind.GENERATED:
                reply = self._run_generated(where, source)
            case Kind.CONNECT:
                reply = self._connect(values, where)
            case Kind.INCLUDE | Kind.INCLUDE_BESIDE:
                reply = self._including(self._included(paused, values, source))
            case Kind.ENCODING:
                for encoding in values:
                    self._rewriter.note_encoding(encoding, where)
            case Kind.QUIT:
                self.left_out[f"what follows {where}"] = "psql quits the file there"
            case Kind.END:
                self._end_session(f"{where}: ends")
        return self._write(f"\\set ON_ERROR_STOP on\n{reply}", where)

    def _check_variables(self, paused: Pause, values: list[str], source: _Source) -> str:
        """psql reads a variable's value as it reads the file, commands and further variables included."""
        sql = _with_values(paused.sql, values)
        if sql == paused.sql:
            return ""
        hides_command = any("\\" in masked(value) for value in values)
        if hides_command or _any_needs_rewriting(sql):
            raise InputError(
                f"{paused.where}: a variable here holds a psql command, or a statement about the server. "
                "Write that out in the file."
            )
        if not any(variables(value) for value in values):
            return ""
        if paused.depth > _MAX_VARIABLE_DEPTH:
            raise InputError(f"{paused.where}: a variable here refers to itself. Give it a plain value.")
        again = pause_for(Kind.VARIABLES, paused.where, sql)
        return self._pause(dataclasses.replace(again, depth=paused.depth + 1), source)

    def _run_generated(self, where: str, source: _Source) -> str:
        """What \\gexec would have run, each statement as if the file had it there."""
        if not self._generated.exists():  # the query gave no result
            return ""
        cells = self._generated.read_bytes().decode(errors="replace").split("\0")
        self._generated.unlink()
        lines = []
        for sql in filter(None, cells):
            if _any_needs_rewriting(sql):
                lines.append(self._adapter(source).adapted(f"{sql}\n;", lambda _: where))
            else:
                lines.append(f"\\set kndb_generated {argument(sql)}\nSELECT :'kndb_generated' \\gexec")
        return "\n".join(lines)

    def _included(self, paused: Pause, values: list[str], source: _Source) -> _Source:
        if len(values) != 1:
            raise InputError(f"{paused.where}: \\i and \\ir take the name of one file.")
        name = values[0].strip('"')
        places = [source.path.parent / name]
        if paused.kind is Kind.INCLUDE:
            places.insert(0, self._folder / name)
        if not (found := next((place for place in places if place.is_file()), None)):
            raise InputError(f"{paused.where}: there is no file {places[0]} to include.")
        within = (*source.within, source.path.resolve())
        if found.resolve() in within or len(within) > _MAX_INCLUDE_DEPTH:
            raise InputError(f"{paused.where}: {found} includes itself.")
        return self._read(found, within)

    def _connect(self, arguments: list[str], where: str) -> str:
        self._end_session(f"{where}: connects anew")
        login = next_login(self._login, arguments, where)
        if login.database is not None:
            self._databases.enter(self._databases.named(login.database, where), where, by_connect=True)
        elif self._login.database is not None:  # back to the one that the file started in
            self._databases.enter(self._start, where, by_connect=False)
        self._login = login
        return self._reconnect()

    def _reconnect(self) -> str:
        # With the same seed, a second session would draw the keys that the first has used.
        seed = _SEED / next(self._reseeds) if self._databases.any_filled else _SEED
        return connect_command(self._login, self._databases.current.actual) + _seeding(seed)

    def _end_session(self, event: str) -> None:
        with self._databases.admin() as admin:
            if admin.execute(_UNCOMMITTED).fetchall():
                raise InputError(f"{event} inside a transaction, so its work would be lost. Add COMMIT.")
            if admin.execute("SELECT FROM pg_prepared_xacts").fetchall():
                raise InputError(f"{event} with a prepared transaction. Add COMMIT PREPARED.")
        self._databases.note_tables()

    def _logged_error(self, log: Path) -> InputError | None:
        """The first in psql's log, at the line of the user's file."""
        error = _ERROR.search(log.read_text(errors="replace"))
        if not error or error["file"] not in self._origins:
            return None
        origin = self._origins[error["file"]]
        if isinstance(origin, _Source):
            origin = f"{origin.path}, line {_line(origin.text, int(error['line']), error['rest'])}"
        message = f"{origin}: {_SOCKET.sub('', error['message'])[:400]}"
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
        with self._databases.admin() as admin:
            known = {name for (name,) in admin.execute("SELECT rolname FROM pg_roles")}
        known |= {"public", "current_user", "session_user", "current_role", first}
        return [first, *(name for name in named if name not in known)][:30]


def _seeding(seed: float) -> str:
    """With AUTOCOMMIT on meanwhile, so that it begins no transaction that the file does not know of."""
    return (
        "\\set kndb_autocommit :AUTOCOMMIT\n\\set AUTOCOMMIT on\n"
        f"SELECT pg_catalog.setseed({seed});\n\\set AUTOCOMMIT :kndb_autocommit\n"
    )


def _any_needs_rewriting(sql: str) -> bool:
    return any(needs_rewriting(sql[start:end]) for start, end, _ in pieces(sql))


def _with_values(sql: str, values: Sequence[str]) -> str:
    for span, value in reversed(list(zip(variables(sql), values, strict=True))):
        sql = sql[: span.start] + value + sql[span.stop :]
    return sql


def _expanded(paused: Pause, values: list[str]) -> str:
    """The statement with its variables put in. psql gives back one that is not set as it was written."""
    known = []
    for span, word, value in zip(variables(paused.sql), paused.words, values, strict=True):
        if value == word and _BEFORE_DATABASE_NAME.search(masked(paused.sql), 0, span.start):
            value = identifier(word.replace('"', ""))  # one name is as good as another
        elif value == word:
            raise InputError(
                f"{paused.where}: the psql variable {word} is not set. Give it a value with \\set."
            )
        known.append(value)
    return _with_values(paused.sql, known)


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
        if start < counted:  # a statement with a psql command inside it
            continue
        line, counted = line + text.count("\n", counted, start), start
        if line > last:
            break
        first = line
    if in_data := re.search(r"^CONTEXT: +COPY .*?, line (\d+)", details, re.MULTILINE):
        return first + int(in_data[1])
    within = re.search(r"^LINE (\d+):", details, re.MULTILINE)
    return min(last, first + int(within[1]) - 1) if within and "QUERY:" not in details else first
