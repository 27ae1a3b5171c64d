"""Reads the catalog, and what some roles may do with it, on PostgreSQL 15 and later."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping

import psycopg
from psycopg.rows import dict_row

from kndb_harness.catalog.model import (
    OWN_SCHEMA,
    WRITE_RIGHTS,
    Catalog,
    Column,
    Reference,
    Relation,
    Role,
    Routine,
    Trigger,
    Type,
)
from kndb_harness.servers.cluster import Connection

#: For a superuser's connection that reads the catalog. With this path, every name is printed with its schema.
READING_OPTIONS = (
    "-c search_path=pg_catalog -c DateStyle=ISO -c IntervalStyle=postgres -c extra_float_digits=1"
    " -c bytea_output=hex -c default_transaction_read_only=off -c statement_timeout=0"
    " -c default_transaction_isolation=read\\ committed -c idle_session_timeout=0"
    " -c standard_conforming_strings=on -c max_parallel_workers_per_gather=0"
)
USER_SCHEMAS = f"""
    (SELECT oid FROM pg_namespace WHERE nspname !~ '^pg_'
        AND nspname NOT IN ('information_schema', '{OWN_SCHEMA}'))
"""
_MAX_BOUNDS = 100
_RELATIONS = f"""
    SELECT oid, oid::regclass::text AS name, relkind::text, pg_get_userbyid(relowner)::text, relrowsecurity,
           CASE WHEN relispartition THEN pg_get_partition_constraintdef(oid) END
    FROM pg_class WHERE relkind IN ('r', 'p', 'v', 'm', 'f') AND relnamespace IN {USER_SCHEMAS} ORDER BY oid
"""
_TYPES = """
    SELECT oid, typname::text, typtype::text, typcategory::text, typbasetype, typelem,
           CASE WHEN typtype = 'e' THEN
               ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder) END,
           CASE WHEN typtype = 'd' THEN
               (SELECT string_agg(pg_get_constraintdef(oid), '; ') FROM pg_constraint
                   WHERE contypid = t.oid) END
    FROM pg_type t
"""
_COLUMNS = """
    SELECT attrelid, quote_ident(attname), format_type(atttypid, atttypmod), atttypid, attnum,
           attnotnull OR typnotnull, coalesce(pg_get_expr(adbin, adrelid), typdefault, ''),
           attgenerated <> '', attidentity::text
    FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
         LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE attrelid = ANY (%s::oid[]) AND attnum > 0 AND NOT attisdropped ORDER BY attrelid, attnum
"""
_INDEXES = """
    SELECT indrelid, indisprimary, indisunique AND indpred IS NULL AND indexprs IS NULL,
           (indkey::int2[])[:indnkeyatts - 1],
           CASE WHEN indpred IS NOT NULL OR indexprs IS NOT NULL THEN pg_get_indexdef(indexrelid) END,
           CASE WHEN indisunique THEN indexrelid::regclass::text END
    FROM pg_index WHERE indrelid = ANY (%s::oid[]) ORDER BY indisprimary DESC, indexrelid
"""
_CONSTRAINTS = """
    SELECT conrelid, quote_ident(conname), contype::text, conkey, confrelid, confkey,
           confdeltype IN ('c', 'n', 'd') OR confupdtype IN ('c', 'n', 'd'), pg_get_expr(conbin, conrelid)
    FROM pg_constraint k WHERE conrelid = ANY (%s::oid[]) AND contype IN ('c', 'f', 'p', 'u', 'x')
      AND NOT EXISTS (SELECT FROM pg_constraint WHERE oid = k.conparentid AND conrelid = k.conrelid)
    ORDER BY oid
"""
_TRIGGERS = """
    SELECT tgrelid, quote_ident(tgname), tgfoid, pg_get_triggerdef(oid)
    FROM pg_trigger WHERE tgrelid = ANY (%s::oid[]) AND NOT tgisinternal ORDER BY oid
"""
_RULES = """
    SELECT ev_class, quote_ident(rulename), pg_get_ruledef(oid) FROM pg_rewrite
        WHERE ev_class = ANY (%s::oid[]) ORDER BY oid
"""
_POLICIES = """
    SELECT polrelid, quote_ident(polname), pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid)
    FROM pg_policy WHERE polrelid = ANY (%s::oid[]) ORDER BY oid
"""
# A role has the rights of every role that it may become.
_SELVES = "WITH selves AS (SELECT oid AS self FROM pg_roles WHERE pg_has_role(%(role)s, oid, 'MEMBER'))"
_RIGHTS = f"""{_SELVES}
    SELECT c.oid, wanted, bool_or(has_table_privilege(self, c.oid, wanted)), bool_or(relowner = self)
    FROM pg_class c, selves, unnest(%(rights)s::text[]) AS wanted
    WHERE c.oid = ANY (%(oids)s::oid[]) AND has_schema_privilege(self, relnamespace, 'USAGE')
      AND (relkind IN ('r', 'p', 'f') OR wanted IN ('SELECT', 'TRIGGER', 'MAINTAIN')
           OR relkind = 'v' AND wanted <> 'TRUNCATE')
      AND CASE WHEN wanted IN ('SELECT', 'INSERT', 'UPDATE')
          THEN has_any_column_privilege(self, c.oid, wanted)
               ELSE has_table_privilege(self, c.oid, wanted) END
    GROUP BY 1, 2
"""
_DROPPABLE = f"""{_SELVES}
    SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE c.oid = ANY (%(oids)s::oid[]) AND EXISTS (SELECT FROM selves WHERE self IN (relowner, nspowner))
"""
_COLUMN_RIGHTS = f"""{_SELVES}
    SELECT DISTINCT attnum, quote_ident(attname) FROM pg_attribute, selves
    WHERE attrelid = %(oid)s AND attnum > 0 AND NOT attisdropped
      AND has_column_privilege(self, attrelid, attnum, %(right)s) ORDER BY attnum
"""
_ROLE = f"""{_SELVES}, sequences AS MATERIALIZED (
        SELECT seqrelid AS id, seqrelid::regclass::text AS name FROM pg_sequence
            JOIN pg_class c ON c.oid = seqrelid
        WHERE relnamespace IN {USER_SCHEMAS})
    SELECT ARRAY(SELECT pg_get_userbyid(self)::text FROM selves
                 WHERE pg_get_userbyid(self) NOT IN (%(role)s, 'pg_database_owner') ORDER BY self),
           ARRAY(SELECT pg_get_userbyid(self)::text FROM selves
                 WHERE NOT pg_has_role(%(role)s, self, 'USAGE') ORDER BY self),
           ARRAY(SELECT quote_ident(nspname) FROM pg_namespace
                 WHERE oid IN {USER_SCHEMAS} AND has_schema_privilege(%(role)s, oid, 'CREATE')
                 ORDER BY nspname <> 'public', oid),
           has_database_privilege(%(role)s, current_database(), 'CREATE'),
           has_database_privilege(%(role)s, current_database(), 'TEMPORARY'),
           ARRAY(SELECT DISTINCT parname FROM pg_parameter_acl, selves
               WHERE has_parameter_privilege(self, parname, 'SET')),
           ARRAY(SELECT DISTINCT name FROM sequences, selves
               WHERE has_sequence_privilege(self, id, 'USAGE, UPDATE')),
           ARRAY(SELECT DISTINCT name FROM sequences, selves WHERE has_sequence_privilege(self, id, 'UPDATE'))
"""
#: Its columns are named for the fields of a Routine.
_ROUTINES = f"""
    SELECT p.oid, pronamespace::regnamespace::text || '.' || quote_ident(proname) AS name,
           p.oid::regprocedure::text AS signature, prokind = 'p' AS is_procedure, lanname::text AS language,
           lanpltrusted AS sandboxed, provariadic <> 0 AS variadic, prosecdef AS is_definer,
           json_build_array('', format_type(prorettype, NULL), prorettype::int8) AS result,
           CASE WHEN prosqlbody IS NULL THEN prosrc ELSE pg_get_function_sqlbody(p.oid) END
               || coalesce('; SET ' || array_to_string(proconfig, '; SET '), '') AS code,
           pg_get_userbyid(proowner)::text AS owner, coalesce(extname::text, '') AS extension,
           coalesce(probin, '') AS library,
           (SELECT substr(item, 13) FROM unnest(proconfig) item WHERE item ^@ 'search_path=') AS search_path,
           ARRAY(SELECT role FROM unnest(%s::text[]) AS role WHERE EXISTS (
               SELECT FROM pg_roles r WHERE pg_has_role(role, r.oid, 'MEMBER')
                 AND has_function_privilege(r.oid, p.oid, 'EXECUTE')
                     AND has_schema_privilege(r.oid, pronamespace, 'USAGE'))) AS callers,
           (SELECT json_agg(json_build_array(coalesce(name, ''), format_type(type, NULL), type::int8)
               ORDER BY n)
            FROM unnest(coalesce(proallargtypes, proargtypes::oid[]), proargnames, proargmodes)
                 WITH ORDINALITY AS a (type, name, mode, n)
            WHERE mode IS NULL OR mode IN ('i', 'b', 'v') OR (mode = 'o' AND prokind = 'p')) AS arguments
    FROM pg_proc p JOIN pg_language l ON l.oid = prolang
         LEFT JOIN pg_depend ON (classid, objid, deptype) = ('pg_proc'::regclass, p.oid, 'e')
         LEFT JOIN pg_extension e ON e.oid = refobjid
    WHERE prokind IN ('f', 'p') AND (pronamespace IN {USER_SCHEMAS} OR p.oid >= 16384 AND pronamespace = 11)
    ORDER BY p.oid
"""


def read_catalog(admin: Connection, roles: Mapping[str, str]) -> Catalog:
    """`admin` has READING_OPTIONS. `roles` gives each actor's role, and rights are listed by actor."""
    type_of = _types(admin)
    relations = _relations(admin, type_of)
    for actor, role in roles.items():
        _add_rights(admin, relations, actor, role)
    return Catalog(
        {relation.name: relation for relation in relations.values()},
        {routine.oid: routine for routine in _routines(admin, roles, type_of)},
        {actor: _role(admin, role) for actor, role in roles.items()},
    )


def _routines(
    admin: Connection, roles: Mapping[str, str], type_of: Callable[[int], Type]
) -> Iterator[Routine]:
    for row in admin.cursor(row_factory=dict_row).execute(_ROUTINES, [list(roles.values())]):
        parts = (row["result"], *(row["arguments"] or ()))
        result, *arguments = (Column(name, sql_type, type_of(oid)) for name, sql_type, oid in parts)
        callers = frozenset(actor for actor, role in roles.items() if role in row["callers"])
        row.update(result=result, arguments=tuple(arguments), callers=callers)
        yield Routine(**row)


def _role(admin: Connection, role: str) -> Role:
    (row,) = admin.execute(_ROLE, {"role": role})
    return Role._make(tuple(value) if isinstance(value, list) else value for value in (role, *row))


def _types(admin: Connection) -> Callable[[int], Type]:
    rows = {oid: rest for oid, *rest in admin.execute(_TYPES)}

    @functools.cache
    def type_of(oid: int) -> Type:
        name, kind, category, under, element, labels, checks = rows[oid]
        if kind == "d":
            inner = type_of(under)
            return inner._replace(checks=f"{inner.checks}; {checks or ''}")
        inside = type_of(element) if category == "A" and element else None
        return Type(
            "enum" if kind == "e" else name, category, tuple(labels or ()), inside, is_pseudo=kind == "p"
        )

    return type_of


def _relations(admin: Connection, type_of: Callable[[int], Type]) -> dict[int, Relation]:
    found: dict[int, Relation] = {}
    bounds: dict[str, str | None] = {}  # of partitions
    for oid, name, kind, owner, secured, bound in admin.execute(_RELATIONS):
        bounds[name] = bound
        found[oid] = Relation(
            oid, name, kind, owner, secured, checks=[bound] if bound else [], code=bound or ""
        )
    for oid, name, sql_type, kind, *details in admin.execute(_COLUMNS, [list(found)]):
        column = found[oid].columns[name] = Column(name, sql_type, type_of(kind), *details)
        default = column.default and f"{name} {column.default}"
        _add_code(found[oid], default, column.type.checks.replace("VALUE", name))
    _add_constraints(admin, found)
    _add_hooks(admin, found)
    for child, parent in admin.execute("SELECT inhrelid, inhparent FROM pg_inherits ORDER BY inhrelid"):
        if child in found and parent in found:
            found[child].parents.append(found[parent].name)
            found[parent].children.append(found[child].name)
    for table in found.values():
        parts = [bounds[child] for child in table.children]
        if table.kind == "p" and 0 < len(parts) <= _MAX_BOUNDS and all(parts):  # a row must fit one of them
            table.checks.append(" OR ".join(f"({part})" for part in parts))
    return found


def _add_constraints(admin: Connection, found: dict[int, Relation]) -> None:
    """Indexes, keys, checks and foreign keys."""

    def names(oid: int, numbers: list[int]) -> tuple[str, ...]:
        by_number = {column.number: column.name for column in found[oid].columns.values()}
        return tuple(by_number[number] for number in numbers)

    for oid, primary, plain_key, numbers, definition, name in admin.execute(_INDEXES, [list(found)]):
        if plain_key:
            found[oid].keys.append(names(oid, numbers))
            if primary:
                found[oid].primary = names(oid, numbers)
        _attach(found[oid], "index", name if definition else None, definition)
    for oid, name, kind, ours, parent, theirs, acts, expression in admin.execute(_CONSTRAINTS, [list(found)]):
        _attach(found[oid], "constraint", name, expression)
        if kind == "c":
            found[oid].checks.append(expression)
        elif kind == "f" and parent in found:
            reference = Reference(names(oid, ours), found[parent].name, names(parent, theirs), acts)
            found[oid].references.append(reference)


def _add_hooks(admin: Connection, found: dict[int, Relation]) -> None:
    """Triggers, rules and policies."""
    for oid, name, function, definition in admin.execute(_TRIGGERS, [list(found)]):
        found[oid].triggers.append(Trigger(name, function, definition))
        _attach(found[oid], "trigger", name, definition)
    for oid, name, definition in admin.execute(_RULES, [list(found)]):
        _attach(found[oid], "rule", None if name == '"_RETURN"' else name, definition)
    for oid, name, using, check in admin.execute(_POLICIES, [list(found)]):
        found[oid].policies.append((name, using or check or "true"))
        _attach(found[oid], "policy", name, using, check)


def _attach(relation: Relation, sort: str, name: str | None, *code: str | None) -> None:
    relation.attached.setdefault(sort, []).extend([name] if name else [])
    _add_code(relation, *code)


def _add_code(relation: Relation, *code: str | None) -> None:
    relation.code += "".join(f";\n{text}" for text in code if text)


def _add_rights(admin: Connection, relations: dict[int, Relation], actor: str, role: str) -> None:
    rights = ["SELECT", "INSERT", "UPDATE", "DELETE", "TRUNCATE", "TRIGGER"]
    if admin.info.server_version >= 170000:
        rights.append("MAINTAIN")
    wanted = {"role": role, "rights": rights, "oids": list(relations)}
    for oid, right, whole, owns in admin.execute(_RIGHTS, wanted).fetchall():
        relation = relations[oid]
        if relation.kind == "v" and right in WRITE_RIGHTS and not _is_updatable(admin, oid):
            continue
        held = {right, *(("OWN", "MAINTAIN") if owns else ())}
        relation.rights[actor] = relation.rights.get(actor, frozenset()) | held
        if not whole:
            columns = admin.execute(_COLUMN_RIGHTS, {"role": role, "oid": oid, "right": right})
            relation.column_rights[actor, right] = tuple(name for _, name in columns)
    for (oid,) in admin.execute(_DROPPABLE, wanted).fetchall():
        relations[oid].rights[actor] = relations[oid].rights.get(actor, frozenset()) | {"DROP"}


def _is_updatable(admin: Connection, view: int) -> bool:
    """A view of a foreign table asks the wrapper, which may have no handler to answer."""
    with contextlib.suppress(psycopg.DatabaseError), admin.transaction():
        return bool(admin.execute("SELECT pg_relation_is_updatable(%s::oid, true)", [view]).fetchall()[0][0])
    return False
