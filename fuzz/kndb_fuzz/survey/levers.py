"""What the subject's code takes on trust: settings, names without a schema, and who fires its triggers."""

import re
from collections.abc import Iterable, Sequence

from kndb_fuzz.generator.table import Field, Table
from kndb_fuzz.generator.world import BareType, Lookalike, Setting, TriggerFunction
from kndb_fuzz.survey import typical
from kndb_fuzz.survey.tables import Tables
from kndb_harness.catalog.mentions import Graph, Node, mentions
from kndb_harness.catalog.model import Relation, Routine, Type
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import identifier, unquoted
from kndb_harness.watching.queries import array_text, rows_of

_SWITCHES = ("on", "true", "1", "off", "false", "0", "")
_SESSION_SETTINGS = ("session_authorization", "role", "transaction_isolation", "is_superuser")
_FUNCTIONS = """
    SELECT quote_ident(proname), ARRAY(SELECT format_type(a, NULL) FROM unnest(proargtypes::oid[]) a),
           format_type(prorettype, NULL), typname::text, typcategory::text
    FROM pg_proc p JOIN pg_type t ON t.oid = prorettype
    WHERE proname = ANY (%s) AND prokind IN ('f', 'a') AND pronargs <= 4 AND NOT proretset
      AND (typtype <> 'p' OR typname ~ '^(void|any)') AND NOT proargtypes::oid[] && '{2275,2281}'
    ORDER BY p.oid
"""
_SYSTEM_TABLES = """
    SELECT oid::regclass::text, ARRAY(SELECT ARRAY[quote_ident(attname), format_type(atttypid, NULL),
        typcategory::text]
        FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attrelid = c.oid AND attnum > 0
            AND typtype <> 'p' ORDER BY attnum)
    FROM pg_class c WHERE relname = ANY (%s) AND relnamespace = 11 AND relkind IN ('r', 'v')
"""
_TYPES = """
    SELECT quote_ident(typname), typnamespace::regnamespace || '.' || quote_ident(typname), typcategory::text
    FROM pg_type WHERE typname = ANY (%s) AND (typtype <> 'p' OR typname = 'record') ORDER BY oid
"""
#: In a cast or a declaration. Elsewhere the name of a table's row type is that of the table.
_AS_A_TYPE = r"::\s*{0}|\b(?!FROM\b|JOIN\b|TABLE\b|TRUNCATE\b)\w+\s+{0}\s*(;|:=|\[)"
#: By category, a type whose cast makes different values equal.
_COARSER_TYPES = {"S": "varchar(1)", "N": "integer", "D": "pg_catalog.date"}
_TRIGGER = re.compile(
    r" (?P<timing>BEFORE|AFTER|INSTEAD OF) (?P<events>.*?) ON .*?(?P<clauses>(?:REFERENCING .*? )?FOR EACH "
    r"\w+).* EXECUTE FUNCTION (?P<call>.*)",
    re.DOTALL,
)
_MAX_VALUES = 12
_CONVERSION = re.compile(
    r"::\s*(text|date)|\b(concat|format|to_char|\w*to_jsonb?|hstore|date_trunc|extract|current_date)\b|\|\|",
    re.IGNORECASE,
)
_FORMATS = {
    ("timestamptz", "date", "tstzrange"): Setting(
        "timezone", ("Pacific/Kiritimati", "Etc/GMT+12", "Asia/Kolkata")
    ),
    ("timestamptz", "timestamp", "date"): Setting("datestyle", ("SQL, DMY", "German")),
    ("float4", "float8"): Setting("extra_float_digits", ("-15", "0")),
    ("interval",): Setting("intervalstyle", ("sql_standard", "iso_8601")),
    ("bytea",): Setting("bytea_output", ("escape",)),
}
_SOUGHT_TABLE = re.compile(
    r"(?:\bpg_temp\.|to_regclass\s*\(\s*'(?:pg_temp\.)?|\b(?:relname|tablename|table_name)\s*=\s*')(\w+)",
    re.IGNORECASE,
)


def late_bound(nodes: Iterable[Node]) -> list[Routine]:
    """Those that look names up as they run. A policy or a view has bound them once."""
    return [node for node in nodes if isinstance(node, Routine) and node.is_late_bound]


def settings(nodes: Sequence[Node], tables: Sequence[Table], roles: Sequence[str]) -> list[Setting]:
    """Each that the code reads, with the values that it is compared with and others that may name someone."""
    names = [
        unquoted(trigger.name) for node in nodes if isinstance(node, Relation) for trigger in node.triggers
    ]
    found: dict[str, list[str]] = {}
    for said in (mentions(node.code) for node in nodes):
        for name in (*said.settings_read, *said.names & {"application_name"}):
            near = [cell for cell in said.near.get(name, ()) if len(cell) < 80 and cell.lower() != name]
            far = [cell for cell in said.literals if len(cell) < 40 and " " not in cell and cell != name][
                :_MAX_VALUES
            ]
            # It may list the triggers that are to stand aside.
            far += [array_text(names[:60])] * 8 * bool(names and said.names & {"any", "tg_name"})
            found.setdefault(name, []).extend([*near[:_MAX_VALUES] * 10, *far * 3])
    for name, values in found.items():
        words = [word for word in re.split(r"[._]", name)[1:] if word not in ("id", "current")]
        alike = (
            f
            for table in tables
            for f in table.fields.values()
            if any(word in f.name or (word in table.name and f.name == table.anchor) for word in words)
        )
        values += [cell for field in alike for cell in field.ordinary[:3] if type(cell) is str][:_MAX_VALUES]
        values += [
            *_SWITCHES,
            *_SWITCHES[:3],
            *roles,
            *names[:3],
            *[array_text(names[:60])] * bool(names),
        ]
    return [Setting(name, tuple(values)) for name, values in found.items() if name not in _SESSION_SETTINGS]


def formats(nodes: Sequence[Node], tables: Sequence[Table]) -> list[Setting]:
    """Those that decide how a value is printed or which day it is on, if the code may depend on that."""
    converts = any(
        _CONVERSION.search(node.code) for node in nodes if isinstance(node, Routine) or node.policies
    )
    bases = {field.base for table in tables for field in table.fields.values()}
    return [setting for types, setting in _FORMATS.items() if converts and bases.intersection(types)]


def bare_tables(
    admin: Connection, graph: Graph, code: Sequence[Routine], tables: Tables, roles: Sequence[str]
) -> list[Table]:
    bare = sorted({name for routine in code for name in mentions(routine.code).bare})
    found: list[Table] = [
        tables[r.name] for name in bare for r in graph.relations_named(name) if r.columns and r.kind != "f"
    ]
    # Code may take the mere presence of a table for a permission.
    sought = dict.fromkeys(name for routine in code for name in _SOUGHT_TABLE.findall(routine.code))
    found += (
        Table(identifier(name), {"n": Field("n", "int", ("1",))})
        for name in sought
        if not graph.relations_named(name)
    )
    for name, columns in admin.execute(_SYSTEM_TABLES, [bare]).fetchall():
        cells = {"S": tuple(roles), "B": ("t", "f"), "N": ("1", "0")}
        found.append(
            Table(
                name,
                {n: Field(n, kind, cells.get(category, (None,))) for n, kind, category in columns},
                daring=0,
            )
        )
    return found


def bare_types(admin: Connection, code: Sequence[Routine], fallback: Table) -> list[BareType]:
    """Only those of routines that find temporary types first, if there are any such routines."""
    exposed = [routine for routine in code if not routine.puts_temporary_last] or code
    text = "\n".join(routine.code for routine in exposed)
    # The grammar itself gives such a word as `integer` its schema, and such a word would need quotes.
    names = [name for name in sorted(mentions(text).bare) if identifier(name) == name or f'"{name}"' in text]
    found = []
    for name, original, category in admin.execute(_TYPES, [names]).fetchall():
        if name == "record":
            found.append(BareType(name, fallback.name))
        elif category != "C" or re.search(_AS_A_TYPE.format(re.escape(name)), text, re.IGNORECASE):
            found.append(BareType(name, original, _COARSER_TYPES.get(category)))
    return found


def bare_functions(admin: Connection, code: Sequence[Routine], tables: Sequence[Table]) -> list[Lookalike]:
    said = [mentions(routine.code) for routine in code]
    names = sorted({name for text in said for name in text.calls & text.bare})
    literals = tuple(cell for text in said for cell in text.literals if len(cell) < 40 and " " not in cell)[
        :_MAX_VALUES
    ]
    types = list(
        dict.fromkeys(field.type.partition("(")[0] for table in tables for field in table.fields.values())
    )
    usual = {*types, "text", "integer", "boolean"}
    found: dict[str, dict[str, Lookalike]] = {}
    for name, arguments, result, base, category in admin.execute(_FUNCTIONS, [names]).fetchall():
        vague = [argument for argument in arguments if argument.strip('"').startswith("any")]
        # One that takes a column's very type is preferred to a built-in that needs a cast, wherever it
        # stands.
        exact = (
            [*types, *(table.name for table in tables[:3])]
            if vague
            else ["character varying"] * ("character varying" in types and "text" in arguments)
        )
        variants = [[kind if a in (vague or ["text"]) else a for a in arguments] for kind in exact[:8]]
        variants += [arguments] * (not vague and (usual.issuperset(arguments) or name not in found))
        answers = (
            *typical.ordinary(Type(base, category))[:3],
            *(("0",) if category == "N" else literals * (category == "S")),
            None,
        )
        field = Field("", "text" if base.startswith("any") else result, ("",) if base == "void" else answers)
        for variant in variants:
            signature = f"{name}({', '.join(variant)})"
            found.setdefault(name, {})[signature] = Lookalike(signature, field)
    return [lookalike for variants in found.values() for lookalike in (list(variants.values()) * 6)[:6]]


def bare_operators(code: Sequence[Routine], tables: Sequence[Table]) -> list[tuple[str, str]]:
    found: list[tuple[str, str]] = []
    for said in (mentions(routine.code) for routine in code):
        named = (
            f.type.partition("(")[0]
            for table in tables
            for f in table.fields.values()
            if unquoted(f.name) in said.names
        )
        found += (
            (operator, kind)
            for kind in dict.fromkeys((*named, "text"))
            for operator in sorted(said.operators)
        )
    return list(dict.fromkeys(found))


def hooks(
    graph: Graph, role: str, routines: Sequence[Routine], tables: Tables, fallback: Table
) -> list[TriggerFunction]:
    """Each trigger function that the role may execute, as it is used or else in the plainest way."""
    usable = {routine.oid: routine for routine in routines if routine.is_trigger and role in routine.callers}
    found, used = [], dict.fromkeys(usable, 0)
    for relation in graph.catalog.relations.values():
        for trigger in relation.triggers:
            if (
                used.get(trigger.function, 3) < 3
                and relation.columns
                and (parts := _TRIGGER.search(trigger.definition))
            ):
                used[trigger.function] += 1
                events = tuple(re.findall(r"\b(?:INSERT|UPDATE|DELETE|TRUNCATE)\b", parts["events"]))
                timing = parts["timing"].replace("INSTEAD OF", "BEFORE")
                found.append(
                    TriggerFunction(parts["call"], tables[relation.name], timing, events, parts["clauses"])
                )
    return found + [
        TriggerFunction(f"{usable[oid].name}()", fallback) for oid, count in used.items() if not count
    ]


def granted(admin: Connection, names: Iterable[str]) -> list[Setting]:
    """Parameters that only a grant lets a role set, with each value that they take."""
    query = (
        "SELECT unnest(coalesce(enumvals, '{on,off}')) FROM pg_settings WHERE lower(name) = $1 AND vartype "
        "IN ('bool', 'enum')"
    )
    found = ((name, tuple(str(cell) for (cell,) in rows_of(admin, query, name))) for name in names)
    return [
        Setting(name, values + ("replica",) * 3 * ("replica" in values)) for name, values in found if values
    ]


def schema_of(name: str) -> str:
    return name.removesuffix(identifier(unquoted(name))).removesuffix(".")
