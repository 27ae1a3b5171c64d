"""Rewrites, leaves out or refuses the statements of a set-up that are about the server and not the schema."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

from pglast import ast, parse_sql
from pglast.enums import ObjectType
from pglast.parser import ParseError
from pglast.stream import RawStream

from kndb_harness.catalog.outward import NO_HANDLERS
from kndb_harness.errors import InputError
from kndb_harness.loading.databases import Databases
from kndb_harness.sql.dumps import masked
from kndb_harness.sql.script import SUPERUSER


def _starts(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern.replace(" ", r"\s+"), re.IGNORECASE | re.DOTALL)


_LEFT_OUT = {
    _starts(r"(CREATE|ALTER|DROP|COMMENT ON) SUBSCRIPTION\b"): "it would connect to another server",
    _starts(r"IMPORT FOREIGN\b"): "it would connect to another server",
    _starts(r"(CREATE|ALTER|DROP|COMMENT ON) TABLESPACE\b"): "it is about the server's files",
    _starts(r"(GRANT|REVOKE)\b.*?\bON TABLESPACE (?!TO\b|FROM\b)"): "it is about the server's files",
    _starts(r"ALTER DATABASE \S+ (SET|WITH) TABLESPACE\b"): "it is about the server's files",
}
_REWRITTEN = _starts(
    r"((CREATE|ALTER|DROP|COMMENT ON) DATABASE|(GRANT|REVOKE)\b.*?\bON DATABASE|ALTER SYSTEM|CREATE SERVER"
    r"|(CREATE|ALTER|DROP) (ROLE|USER|GROUP)|SET (SESSION |LOCAL )?NAMES)\b"
    r"|SET (SESSION |LOCAL )?(\"|(default_tablespace|transaction_timeout|client_encoding)\b)"
    r"|COPY\b(?!.*\b(FROM STDIN|TO STDOUT)\b)"
)
#: They suit only the server that a dump came from.
_NEEDLESS_SETTINGS = ("default_tablespace", "transaction_timeout")
#: Of CREATE DATABASE, with the values that are as good as ours. Ours is the same on every machine.
_LOCALE_OPTIONS = {
    "encoding": ("utf8", "utf-8", "unicode", "6"),
    "locale_provider": ("libc", "builtin"),
    **dict.fromkeys(("locale", "lc_collate", "lc_ctype", "builtin_locale"), ("c", "posix")),
    **dict.fromkeys(("icu_locale", "icu_rules"), ()),
}
_NEEDLESS_OPTIONS = ("tablespace", "location", "oid", "collation_version", "strategy")
#: Parameters that a session can set, and that are about the server's files all the same.
_FILE_PARAMETERS = re.compile(
    r"log_|debug_|.*_(libraries|tablespaces?)$|(dynamic_library|extension_control)_path"
)
_SESSION_CONTEXTS = ("user", "superuser", "backend", "superuser-backend")
_NO_SUPERUSER = (
    f"the role {SUPERUSER} is not a superuser in this set-up, but it must be one on the throw-away server, "
    "where its routines and views would have more rights than they should. Give the role another name."
)


def needs_rewriting(sql: str) -> bool:
    keywords = masked(sql)
    return any(pattern.match(keywords) for pattern in (_REWRITTEN, *_LEFT_OUT))


@dataclass
class Rewriter:
    databases: Databases
    left_out: dict[str, str]
    fixed_settings: Collection[str]  # those that testing needs
    reconnect: Callable[[], str]  # moves psql to the current database
    _plain_superuser: str = ""  # where the set-up creates our superuser as an ordinary role

    def rewritten(self, sql: str, where: str) -> str:
        """What psql is to run in the place of a statement whose variables have been put in."""
        node = _parsed(sql, where)
        for pattern, why in _LEFT_OUT.items():
            if found := pattern.match(masked(sql)):
                self.left_out[f"{' '.join(found[0].split()[:2])} in {where}"] = why
                return ""
        for rewrite in (self._about_databases, self._about_superuser):
            if (new := rewrite(node, where)) is not None:
                return new
        return self._about_server(node, sql, where)

    def note_encoding(self, encoding: str, where: str) -> None:
        """The text has been decoded already, and psql is given it as UTF-8."""
        if encoding.lower() not in (*_LOCALE_OPTIONS["encoding"], "sql_ascii"):
            self.left_out[f"the client encoding {encoding} in {where}"] = "the file is read as Unicode"

    def finish(self) -> None:
        if self._plain_superuser:
            raise InputError(f"{self._plain_superuser}: {_NO_SUPERUSER}")

    def _about_databases(self, node: ast.Node, where: str) -> str | None:
        match node:
            case ast.CreatedbStmt():
                return self._create_database(node, where)
            case ast.DropdbStmt():
                return self._drop_database(node, where)
            case ast.RenameStmt(renameType=ObjectType.OBJECT_DATABASE, subname=str(old), newname=str(new)):
                database = self.databases.named(old, where)
                if (other := self.databases.find(new, where)) and other.name == new:
                    raise InputError(f"{where}: {other} exists already, by {other.where}. Drop it first.")
                database.name = new
                return ""
            case ast.CommentStmt(objtype=ObjectType.OBJECT_DATABASE) | ast.AlterDatabaseRefreshCollStmt():
                return ""
        return self._with_actual_names(node, where)

    def _with_actual_names(self, node: ast.Node, where: str) -> str | None:
        """None if the statement names no database."""

        def actual(name: str | None) -> str:
            assert name is not None
            return self.databases.named(name, where).actual

        match node:
            case ast.AlterDatabaseStmt() | ast.AlterDatabaseSetStmt():
                node.dbname = actual(node.dbname)
            case ast.AlterOwnerStmt(objectType=ObjectType.OBJECT_DATABASE, object=ast.String() as name):
                name.sval = actual(name.sval)
            case ast.AlterRoleSetStmt(database=str()):
                node.database = actual(node.database)
            case ast.GrantStmt(objtype=ObjectType.OBJECT_DATABASE):
                for name in node.objects or ():
                    name.sval = actual(name.sval)
            case _:
                return None
        return _printed(node)

    def _create_database(self, node: ast.CreatedbStmt, where: str) -> str:
        kept = []
        for option in node.options or ():
            value = _value(option.arg)
            if option.defname in _LOCALE_OPTIONS:
                if value and value.lower() not in _LOCALE_OPTIONS[option.defname]:
                    self.left_out[f"{option.defname.upper()} {value} in {where}"] = (
                        "ours is UTF8 with the C locale, where text may sort and change case otherwise"
                    )
            elif option.defname not in _NEEDLESS_OPTIONS:
                if option.defname == "template" and (template := self.databases.find(value, where)):
                    option.arg = ast.String(sval=template.actual)
                kept.append(option)
        assert node.dbname is not None
        node.dbname, node.options = self.databases.create(node.dbname, where).actual, tuple(kept) or None
        return _printed(node)

    def _drop_database(self, node: ast.DropdbStmt, where: str) -> str:
        assert node.dbname is not None
        if not (database := self.databases.find(node.dbname, where)):
            return ""  # it was there before the set-up, and is not here
        node.dbname = database.actual
        if self.databases.forget(database):
            return self.reconnect() + _printed(node)
        return _printed(node)

    def _about_superuser(self, node: ast.Node, where: str) -> str | None:
        """Ours is there already. No attribute but SUPERUSER changes what it may do inside a database."""
        match node:
            case ast.CreateRoleStmt(role=name) if name == SUPERUSER:
                options = {option.defname: option.arg for option in node.options or ()}
                if options.keys() & {"rolemembers", "adminmembers", "addroleto"}:
                    raise InputError(f"{where}: the role {SUPERUSER} exists. Write its memberships as GRANT.")
                if "superuser" not in options or not options["superuser"].boolval:
                    self._plain_superuser = where  # pg_dumpall makes it one in the next statement
                return ""
            case ast.AlterRoleStmt(role=ast.RoleSpec(rolename=name)) if name == SUPERUSER:
                options = {option.defname: option.arg for option in node.options or ()}
                if "superuser" in options:
                    self._plain_superuser = "" if options["superuser"].boolval else where
                return None if "rolemembers" in options else ""
            case ast.DropRoleStmt(roles=tuple(roles)):
                node.roles = tuple(role for role in roles if role.rolename != SUPERUSER)
                return _printed(node) if node.roles else ""
            case ast.RenameStmt(renameType=ObjectType.OBJECT_ROLE) if SUPERUSER in (
                node.subname,
                node.newname,
            ):
                raise InputError(
                    f"{where}: {SUPERUSER} is the throw-away server's superuser, and keeps that name. Create "
                    "the role under the name that it is to have."
                )
        return None

    def _about_server(self, node: ast.Node, sql: str, where: str) -> str:
        match node:
            case ast.VariableSetStmt(name=str(name)) if name.lower() == "client_encoding":
                for constant in node.args or ():
                    self.note_encoding(_value(constant.val), where)
                return ""
            case ast.VariableSetStmt(name=str(name)) if name.lower() in _NEEDLESS_SETTINGS:
                return ""
            case ast.AlterSystemStmt(setstmt=ast.VariableSetStmt(name=str(name))):
                if not self._is_for_sessions(name.lower()):
                    self.left_out[f"ALTER SYSTEM in {where}"] = "it is about the server, and not its sessions"
                    return ""
            case ast.CopyStmt(is_from=True, is_program=True):
                raise InputError(
                    f"{where}: COPY FROM PROGRAM is not run here, and the table would lack its rows. Save "
                    "the program's output in a file, and load that with \\copy."
                )
            case ast.CopyStmt(is_from=False, filename=str()):
                self.left_out[f"COPY TO in {where}"] = "it would run a program or write a file"
                node.filename, node.is_program = None, False
                return _printed(node) if node.query else ""  # a query may write rows as well
            case ast.CreateForeignServerStmt():
                return self._without_handlers(sql)
        return sql

    def _is_for_sessions(self, parameter: str) -> bool:
        if parameter in self.fixed_settings or _FILE_PARAMETERS.match(parameter):
            return False
        if "." in parameter:
            return True
        with self.databases.admin() as admin:
            query = "SELECT FROM pg_settings WHERE lower(name) = %s AND context = ANY (%s)"
            return bool(admin.execute(query, [parameter, list(_SESSION_CONTEXTS)]).fetchall())

    def _without_handlers(self, sql: str) -> str:
        """psql's role may lack the right to take them away, and we cannot see what it has not committed."""
        unlocked = "SELECT oid FROM pg_catalog.pg_foreign_data_wrapper FOR UPDATE SKIP LOCKED"
        with self.databases.admin(self.databases.current.actual) as admin:
            admin.execute(f"{NO_HANDLERS} AND oid IN ({unlocked})")
        any_left = "EXISTS (SELECT FROM pg_catalog.pg_foreign_data_wrapper WHERE fdwhandler <> 0)"
        return f"{sql}\n; DO $$ BEGIN IF {any_left} THEN {NO_HANDLERS}; END IF; END $$"


def _parsed(sql: str, where: str) -> ast.Node:
    try:
        statements = parse_sql(sql)
    except ParseError as error:
        raise InputError(f"{where}: {str(error.args[0])[:400]}") from None
    if len(statements) != 1:
        raise InputError(f"{where}: a variable adds a statement to this one. Write each out in the file.")
    node = statements[0].stmt
    assert node is not None
    return node


def _printed(node: ast.Node) -> str:
    return str(RawStream()(node))


def _value(node: ast.Node | None) -> str:
    """An option's, as text. It is empty for DEFAULT."""
    if isinstance(node, ast.Integer):
        return str(node.ival)
    return node.sval or "" if isinstance(node, ast.String) else ""
