"""Turns an empty database into a target's: the extension, the table `fact`, the sources and the grants."""

import re
import shlex
from pathlib import Path

import psycopg
from pglast import ast, parse_sql

from kndb_harness.errors import InputError
from kndb_harness.files.textfile import MAX_SETUP_BYTES, read_text
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.sqltext import statements_in
from kndb_subjects.kndb.roles import ATTACKERS
from kndb_subjects.kndb.targets import Target

SQL_FOLDER = Path(__file__).with_name("sql")
COLUMN_DEFINITIONS = {
    "entity_id": "int NOT NULL",
    "attribute": "text NOT NULL",
    "value": "text",
    "sources": "text[]",
    "valid_time": "tstzrange",
    "sys_time": "tstzrange DEFAULT tstzrange(now(), 'infinity')",
    "ep_kind": "epistemic.epistemic_kind NOT NULL",
    "ep_specificity": "int2 NOT NULL DEFAULT 0",
    "ep_confidence": "real NOT NULL DEFAULT 1.0",
}
COLUMNS = tuple(COLUMN_DEFINITIONS)
COLUMNS_SQL = ", ".join(f"{name} {definition}" for name, definition in COLUMN_DEFINITIONS.items())

_ABOUT_FACT = re.compile(
    r"""\b(ON|TO|TABLE|ONLY|EXISTS|INTO|FROM|UPDATE)\s+("?public"?\.)?"?fact\b|\bepistemic\b""", re.IGNORECASE
)
_ROLES = ", ".join(ATTACKERS)
_TABLE_GRANTS = f"""
    ALTER TABLE public.fact OWNER TO kndb_owner;
    GRANT SELECT, INSERT, UPDATE, DELETE ON public.fact TO {_ROLES};
    GRANT MAINTAIN ON public.fact TO kndb_operator;
"""
_SOURCES_AND_GRANTS = f"""
    INSERT INTO epistemic.source_registry (source_id, source_type)
        VALUES ('s1', 'test'), ('s2', 'test'), ('s3', 'test') ON CONFLICT DO NOTHING;
    GRANT CREATE, USAGE ON SCHEMA public TO {_ROLES};
    GRANT USAGE ON SCHEMA epistemic TO {_ROLES}, registrar;
    GRANT SELECT, INSERT, UPDATE, DELETE, TRUNCATE
        ON epistemic.source_registry, epistemic.slot_kind TO registrar;
    GRANT SET ON PARAMETER session_replication_role TO registrar;
"""
#: What writers need from an enforcer that does its look-ups and its logging as the caller.
CALLER_GRANTS = f"""
    GRANT SELECT ON epistemic.source_registry, epistemic.slot_kind TO {_ROLES};
    GRANT INSERT ON epistemic.evicted_fact TO {_ROLES};
    GRANT USAGE ON ALL SEQUENCES IN SCHEMA epistemic TO {_ROLES};
"""
_OPEN_GRANTS = f"GRANT ALL ON ALL TABLES IN SCHEMA epistemic TO {_ROLES}; {CALLER_GRANTS}"


def table_sql(target: Target) -> str:
    method = "epistemic" if target.uses_access_method else "heap"
    return f"CREATE TABLE public.fact ({COLUMNS_SQL}) USING {method}; {_TABLE_GRANTS}"


def enforcer_file(target: Target) -> Path | None:
    return SQL_FOLDER / "trigger.sql" if target.name == "trigger" else target.sql_file


def install(connection: Connection, target: Target) -> None:
    path = enforcer_file(target)
    if path and not target.extension_dir:
        _check_it_is_about_fact(path)
    statements = list(statements_in(read_text(path), path)) if path else []
    if path and not statements:
        raise InputError(f"{path}: there is no SQL in this file.")
    # A target's file may bring its own schema or table; whatever it leaves out, we supply.
    trees = [parse_sql(statement.sql)[0].stmt for statement in statements]
    if not any(map(_creates_schema, trees)):
        _set_up(connection, "CREATE EXTENSION epistemic", "CREATE EXTENSION epistemic")
        if not target.uses_access_method:  # or the faults of our paper build would be laid to this target
            connection.execute(
                "ALTER EXTENSION epistemic DROP ACCESS METHOD epistemic; DROP ACCESS METHOD epistemic"
            )
    own_table = any(map(_creates_table, trees))
    if not own_table:
        _set_up(connection, table_sql(target), "Creating the table fact")
    for statement in statements:
        _run(connection, statement.sql, f"{path}, line {statement.line}", statement.copy_data)
    connection.execute("RESET SESSION AUTHORIZATION; RESET ALL")
    grants = _TABLE_GRANTS + _SOURCES_AND_GRANTS if own_table else _SOURCES_AND_GRANTS
    _set_up(connection, grants, "Registering s1, s2 and s3")
    _grant_what_it_offers(connection, target)


def _grant_what_it_offers(connection: Connection, target: Target) -> None:
    """The rights that depend on the target: on its optional functions, and on its own tables."""
    if has_function(connection, "entitle"):
        _set_up(connection, "SELECT epistemic.entitle('kndb_sensor', 'MEASURED')", "Entitling kndb_sensor")
    if delegates_entitlement(connection):
        connection.execute(
            "GRANT EXECUTE ON FUNCTION epistemic.entitle, epistemic.revoke_entitlement TO registrar"
        )
    if has_function(connection, "set_tie_break"):
        connection.execute("GRANT EXECUTE ON FUNCTION epistemic.set_tie_break TO registrar")
    if target.name in ("paper", "heap"):
        connection.execute(CALLER_GRANTS if target.name == "paper" else _OPEN_GRANTS)


def _check_it_is_about_fact(path: Path) -> None:
    """Or every attack would land on our own bare table, and be laid to a schema that never had one."""
    code = re.sub(r"(?s)--[^\n]*|/\*.*?\*/", "", read_text(path, max_bytes=MAX_SETUP_BYTES))
    if code.strip() and not _ABOUT_FACT.search(code):
        raise InputError(
            f"{path}: does nothing to KNDB's table `fact`, which is all that --target-sql tests. "
            f"To test a schema of your own, write a contract: kndb-fuzz init {shlex.quote(str(path))}, "
            "then kndb-fuzz run --contract contract.toml. See docs/contracts.md."
        )


def _creates_schema(tree: ast.Node | None) -> bool:
    if isinstance(tree, ast.CreateSchemaStmt):
        return tree.schemaname == "epistemic" and not tree.if_not_exists
    if isinstance(tree, ast.CreateEnumStmt | ast.CreateDomainStmt):
        name = tree.typeName if isinstance(tree, ast.CreateEnumStmt) else tree.domainname
        return bool(name and name[-1].sval == "epistemic_kind")
    return isinstance(tree, ast.CreateExtensionStmt) and tree.extname == "epistemic"


def _creates_table(tree: ast.Node | None) -> bool:
    return isinstance(tree, ast.CreateStmt) and tree.relation is not None and tree.relation.relname == "fact"


def delegates_entitlement(connection: Connection) -> bool:
    """Whether the registrar may change entitlements, which takes a way to put them back."""
    return has_function(connection, "entitle") and has_function(connection, "revoke_entitlement")


def has_function(connection: Connection, name: str) -> bool:
    found = connection.execute("SELECT to_regproc('epistemic.' || %s) IS NOT NULL", [name]).fetchone()
    return found == (True,)


def _set_up(connection: Connection, sql: str, what: str) -> None:
    _run(connection, sql, f"{what} failed on this target")


def _run(connection: Connection, sql: str, blame: str, copy_data: str | bytes | None = None) -> None:
    try:
        if copy_data is None:
            connection.execute(sql)
        else:
            with connection.cursor().copy(sql) as copy:
                copy.write(copy_data)
    except psycopg.Error as error:
        raise InputError(f"{blame}: {error.diag.message_primary or error}") from None
