"""Names that the subject's code looks up without a schema, so that an actor's object may take them."""

import re
from collections.abc import Sequence

from kndb_fuzz.generator.table import Field, Table
from kndb_fuzz.generator.world import BareType, Lookalike
from kndb_fuzz.survey import typical
from kndb_fuzz.survey.settings import words_in
from kndb_fuzz.survey.tables import Tables
from kndb_harness.catalog.mentions import Graph, mentions
from kndb_harness.catalog.model import Routine, Type
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import identifier, unquoted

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
#: Code that has one of these before a name asks whether there is such a table.
_LOOKUPS = ("to_regclass", "relname", "tablename", "table_name")
_MAX_ANSWERS, _MAX_TYPES, _VARIANTS = 12, 8, 6


def tables_in(admin: Connection, graph: Graph, code: Sequence[Routine], tables: Tables) -> list[Table]:
    bare = sorted({name for routine in code for name in mentions(routine.code).bare})
    found = [
        tables[r.name] for name in bare for r in graph.relations_named(name) if r.columns and r.kind != "f"
    ]
    for name in _asked_for(code):
        if not graph.relations_named(name):
            found.append(Table(identifier(name), {"n": Field("n", "int", ("1",))}))
    cells = {"S": graph.catalog.role_names, "B": ("t", "f"), "N": ("1", "0")}
    for name, columns in admin.execute(_SYSTEM_TABLES, [bare]).fetchall():
        fields = {n: Field(n, kind, cells.get(category, (None,))) for n, kind, category in columns}
        found.append(Table(name, fields, daring=0))
    return found


def _asked_for(code: Sequence[Routine]) -> list[str]:
    """Tables whose mere presence may sway the code: those that it looks up, and temporary ones."""
    names = [name for routine in code for name in re.findall(r"(?i)\bpg_temp\.(\w+)", routine.code)]
    for routine in code:
        names += (name for word in _LOOKUPS for name in mentions(routine.code).near.get(word, ()))
    return [name for name in dict.fromkeys(names) if name.isidentifier()]


def can_be_shadowed(name: str, code: str) -> bool:
    """The grammar itself gives such a word as `integer` its schema, unless it is in quotes."""
    return identifier(name) == name or f'"{name}"' in code


def types_in(admin: Connection, code: Sequence[Routine], fallback: Table) -> list[BareType]:
    """Only those of routines that find temporary types first, if there are any such routines."""
    exposed = [routine for routine in code if not routine.puts_temporary_last] or code
    text = "\n".join(routine.code for routine in exposed)
    names = [name for name in sorted(mentions(text).bare) if can_be_shadowed(name, text)]
    found = []
    for name, original, category in admin.execute(_TYPES, [names]).fetchall():
        if name == "record":
            found.append(BareType(name, fallback.name))
        elif category != "C" or re.search(_AS_A_TYPE.format(re.escape(name)), text, re.IGNORECASE):
            found.append(BareType(name, original, _COARSER_TYPES.get(category)))
    return found


def functions_in(admin: Connection, code: Sequence[Routine], tables: Sequence[Table]) -> list[Lookalike]:
    """Each name as often as any other, however many signatures it has."""
    said = [mentions(routine.code) for routine in code]
    names = sorted({name for text in said for name in text.calls & text.bare})
    words = [cell for text in said for cell in words_in(text)][:_MAX_ANSWERS]
    found: dict[str, dict[str, Lookalike]] = {}
    for name, arguments, result, base, category in admin.execute(_FUNCTIONS, [names]).fetchall():
        answer = _answer(result, Type(base, category), words)
        for variant in _variants(arguments, tables, is_first=name not in found):
            signature = f"{name}({', '.join(variant)})"
            found.setdefault(name, {})[signature] = Lookalike(signature, answer)
    return [one for variants in found.values() for one in (list(variants.values()) * _VARIANTS)[:_VARIANTS]]


def _answer(result: str, kind: Type, words: Sequence[str]) -> Field:
    """What a look-alike of a function with this result may return."""
    if kind.base == "void":
        return Field("", result, ("",))
    others = {"N": ["0"], "S": words}.get(kind.category, [])
    cells = (*typical.ordinary(kind)[:3], *others, None)
    return Field("", "text" if kind.base.startswith("any") else result, cells)


def _variants(arguments: list[str], tables: Sequence[Table], *, is_first: bool) -> list[list[str]]:
    """Argument lists for a look-alike. One with a column's very type beats a built-in that needs a cast."""
    types = list(dict.fromkeys(field.plain_type for table in tables for field in table.fields.values()))
    if vague := [argument for argument in arguments if argument.strip('"').startswith("any")]:
        exact = [*types, *(table.name for table in tables[:3])][:_MAX_TYPES]
        return [[kind if argument in vague else argument for argument in arguments] for kind in exact]
    variants = []
    if "character varying" in types and "text" in arguments:
        variants.append(["character varying" if argument == "text" else argument for argument in arguments])
    if is_first or {*types, "text", "integer", "boolean"}.issuperset(arguments):
        variants.append(arguments)
    return variants


def operators_in(code: Sequence[Routine], tables: Sequence[Table]) -> list[tuple[str, str]]:
    """Each operator of a routine, for text and for the type of each column that the routine names."""
    fields = [field for table in tables for field in table.fields.values()]
    found: list[tuple[str, str]] = []
    for said in (mentions(routine.code) for routine in code):
        types = [field.plain_type for field in fields if unquoted(field.name) in said.names]
        found += ((operator, kind) for kind in (*types, "text") for operator in sorted(said.operators))
    return list(dict.fromkeys(found))
