"""Finds whatever in a database can reach files, programs or the network, and disarms it."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path

from psycopg import sql

from kndb_harness.catalog.mentions import Graph, Node
from kndb_harness.catalog.model import Relation, Routine
from kndb_harness.servers.cluster import Connection

#: Raised by a routine that was disarmed.
DISARMED = "KF000"
#: Takes every wrapper's handler away, so that no foreign table can be read or written.
NO_HANDLERS = "UPDATE pg_catalog.pg_foreign_data_wrapper SET fdwhandler = 0 WHERE fdwhandler <> 0"

_OUTWARD_SQL = re.compile(
    r"""\b(pg_read_file|pg_read_binary_file|pg_ls_\w+|pg_stat_file|pg_file_\w+|lo_import|lo_export|dblink\w*)\s*\(
      | \bCOPY\b[^;]*?\b(TO|FROM)\s*(PROGRAM\b|E?['%$])
      | \b(CREATE|ALTER)\s+(SUBSCRIPTION|SYSTEM|TABLESPACE|SERVER|FOREIGN\s+DATA)\b | \bLOAD\s+'""",
    re.IGNORECASE | re.VERBOSE,
)
#: A statement that is put together piece by piece does not show where it copies to.
_BUILT_COPY = re.compile(r"""(['$])\s*COPY(\s|\(|\1)""", re.IGNORECASE)
#: What a library must import to open a connection, start a program or open a file by name.
_OUTWARD_SYMBOLS = re.compile(
    rb"\0(PQconnect\w*|curl_\w+|getaddrinfo|pg_getaddrinfo_all|connect|popen|system|exec[lv]\w*|posix_spawnp?"
    rb"|OpenPipeStream|AllocateFile|OpenTransientFile|PathNameOpenFile|fopen(64)?)\0"
)
_STUB = """
    UPDATE pg_proc SET prolang = (SELECT oid FROM pg_language WHERE lanname = 'plpgsql'), probin = NULL,
        prosqlbody = NULL, prosrc = %s WHERE oid = %s
"""


def reaches_out(code: str) -> bool:
    return bool(_OUTWARD_SQL.search(code) or (_BUILT_COPY.search(code) and "execute" in code.lower()))


@functools.cache
def _imports_outward(library: Path) -> bool:
    return _OUTWARD_SYMBOLS.search(library.read_bytes()) is not None


def _why(routine: Routine, libraries: Sequence[Path]) -> str:
    """Why the routine must not run. Empty if it may."""
    if routine.sandboxed:
        return "it uses files, programs or other servers" if reaches_out(routine.code) else ""
    if routine.language not in ("c", "internal"):
        return f"it is written in {routine.language}, which is not a trusted language"
    if not routine.extension:
        # An internal function may be the constructor of a range type, or an alias for anything at all.
        harmless = routine.language == "internal" and "range_constructor" in routine.code
        return "" if harmless else "it is C code from no extension"
    if not routine.library:
        return "it is an alias of a function that uses files" if reaches_out(f"{routine.code}(") else ""
    stem = Path(routine.library).name.removesuffix(".so")
    files = (folder / f"{stem}{suffix}" for folder in libraries for suffix in (".so", ".dylib"))
    outward = any(path.is_file() and _imports_outward(path) for path in files)
    return f"the library of {routine.extension} can open files, programs or connections" if outward else ""


def leading_out(graph: Graph, libraries: Sequence[Path]) -> dict[Node, str]:
    """Each thing that is to be left alone, and why. `libraries` are the folders that C code is in."""
    catalog = graph.catalog
    why: dict[Node, str] = {r: "it is a foreign table" for r in catalog.relations.values() if r.kind == "f"}
    for relation in catalog.relations.values():
        if reaches_out(relation.code):
            why[relation] = "an expression on it uses files or programs"
    why |= {routine: reason for routine in catalog.routines.values() if (reason := _why(routine, libraries))}
    queue = list(why)
    for node in queue:
        parents: list[str] = []  # a write to one of these is carried on to it
        if isinstance(node, Relation):
            parents = [*(ref.parent for ref in node.references if ref.acts), *node.parents]
        for other in (*graph.users[node], *(catalog.relations[name] for name in parents)):
            if other not in why:
                why[other] = f"it leads to {node.name}"
                queue.append(other)
    return why


def disarm(admin: Connection, graph: Graph, libraries: Sequence[Path]) -> dict[Node, str]:
    """The routines at the root of it get a body that only raises, in case dynamic SQL finds a way to them."""
    catalog, why = graph.catalog, leading_out(graph, libraries)
    for routine in catalog.routines.values():
        if reason := _why(routine, libraries):
            _stub(admin, routine, reason)
    admin.execute(NO_HANDLERS)
    hooks = admin.execute("SELECT evtname, evtfoid FROM pg_event_trigger").fetchall()
    for name, function in hooks:
        if catalog.routines.get(function) in why:
            admin.execute(sql.SQL("ALTER EVENT TRIGGER {} DISABLE").format(sql.Identifier(name)))
    return why


def _stub(admin: Connection, routine: Routine, reason: str) -> None:
    """Gives it a body that raises. Not if it serves a type or an access method, as no statement names it."""
    types = [part.type for part in (*routine.arguments, routine.result)]
    if not any(
        kind.is_pseudo and (kind.base in ("internal", "cstring") or kind.base.endswith("_handler"))
        for kind in types
    ):
        message = sql.quote(f"kndb-fuzz does not run {routine.name}: {reason}")
        admin.execute(
            _STUB, [f"BEGIN RAISE SQLSTATE '{DISARMED}' USING MESSAGE = {message}; END", routine.oid]
        )
