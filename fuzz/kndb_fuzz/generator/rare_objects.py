"""The rarer objects that an ordinary role can make, tie to a table, and change afterwards."""

from collections.abc import Callable

from kndb_fuzz.generator.case import Case, Client
from kndb_fuzz.generator.grammar import SLOTS, Sentence, other, slot
from kndb_fuzz.generator.odds import NEARLY_ALWAYS

_AT_ONCE = (1, 2, 3)  # statements of one family
_PUBLICATIONS = ("CREATE PUBLICATION @", "CREATE PUBLICATION @ FOR TABLE {table}")
#: By slot, how to make such an object in a schema.
_OBJECTS = {
    "enum": "CREATE TYPE @ AS ENUM ('a', 'b', 'x', 'y')",
    "range_type": "CREATE TYPE @ AS RANGE (SUBTYPE = {timestamptz|int|text})",
    "dictionary": "CREATE TEXT SEARCH DICTIONARY @ (TEMPLATE = simple)",  # stop words would be a file
    "configuration": "CREATE TEXT SEARCH CONFIGURATION @ (COPY = simple)",
    "collation": 'CREATE COLLATION @ FROM "C"',
    "statistics": "CREATE STATISTICS @ ON ({function}({anchor})) FROM {table}",
}


def _object(sort: str) -> Callable[[Sentence], str]:
    return lambda s: s.made(sort, s.actor.role, _OBJECTS[sort], in_schema=True, reuse=NEARLY_ALWAYS)


SLOTS.update({sort: _object(sort) for sort in _OBJECTS})
SLOTS["publication"] = lambda s: s.made("publication", s.actor.role, *_PUBLICATIONS)


@slot
def extension(s: Sentence) -> str:
    name = s.case.favourite("extension", s.case.world.extensions, 1)
    s.case.emit(s.actor, f"CREATE EXTENSION IF NOT EXISTS {name}")
    return name


@slot
def operator(s: Sentence) -> str:
    known = s.case.objects["operator", s.actor.role]
    if not known:
        known.append(s.case.own_name(s.actor, "o").rpartition("o")[0] + "===")
        s.emit(f"CREATE OPERATOR {known[0]} (LEFTARG = text, RIGHTARG = text, FUNCTION = {{texteq|textne}})")
    return known[0]


_TYPES = (
    "ALTER TABLE {table} ADD COLUMN {new} {enum} {|DEFAULT 'a'}",
    "ALTER TABLE {table} ALTER {column} TYPE {enum} USING {same_column}::text::{enum}",
    "ALTER TABLE {table} ADD CHECK ('a'::{enum} < 'b') {|NOT VALID}",
    "ALTER TYPE {enum} ADD VALUE IF NOT EXISTS {'z'|'w'} {|BEFORE 'a'}",
    "ALTER TYPE {enum} RENAME VALUE {'a'|'x'} TO {'c'|'d'}",
    "DROP TYPE {enum} CASCADE",
    "ALTER TABLE {table} ADD COLUMN {new} {range_type} {|DEFAULT 'empty'}",
    "ALTER TABLE {table} ALTER {range_column} TYPE {range_type} USING NULL",
    "DROP TYPE {range_type} CASCADE",
)
_TEXT = (
    "CREATE INDEX ON {table} USING {gin|gist} (to_tsvector('{configuration}', {text_column}::text))",
    "ALTER TEXT SEARCH CONFIGURATION {configuration} ALTER MAPPING FOR asciiword WITH {dictionary}",
    "ALTER TEXT SEARCH DICTIONARY {dictionary} (ACCEPT = {false|true})",
    "DROP TEXT SEARCH DICTIONARY {dictionary} CASCADE",
    "CREATE INDEX ON {table} (({text_column}::text) COLLATE {collation})",
    "ALTER COLLATION {collation} REFRESH VERSION",
    "CREATE {|DEFAULT} CONVERSION {new_in_schema} FOR 'LATIN1' TO 'UTF8' FROM iso8859_1_to_utf8",
)
_PLANNING = (
    "ALTER STATISTICS {statistics} SET STATISTICS {0|1|1000}",
    "ANALYZE {table}",
    "CREATE INDEX ON {table} ({anchor}) WHERE {text_column}::text OPERATOR({operator}) 'a'",
    "ALTER OPERATOR {operator} (text, text) SET ({RESTRICT = eqsel|JOIN = eqjoinsel|RESTRICT = NONE})",
)
#: With no subscriber, a publication still decides which updates and deletes a table takes.
_PUBLISHING = (
    "ALTER PUBLICATION {publication} {ADD|SET|SET|DROP} TABLE {table}",
    "ALTER PUBLICATION {publication} SET TABLE {table} ({column})",
    "ALTER PUBLICATION {publication} SET TABLE {table} WHERE ({anchor} IS NOT NULL)",
    "ALTER PUBLICATION {publication} SET (publish = {'insert'|'update, delete'})",
)
#: Only within a schema of the script's own, so that they go with it when the database is reset.
_DEFAULT_RIGHTS = (
    "ALTER DEFAULT PRIVILEGES IN SCHEMA {schema} GRANT {ALL|INSERT|TRIGGER} ON TABLES TO PUBLIC",
    "CREATE TABLE {schema}.{new} (LIKE {model}) {method}",
)
#: They leave work for the commit, and make PREPARE TRANSACTION fail after the writes are done.
_SIGNALS = ("LISTEN c", "NOTIFY c", "UNLISTEN *")
#: An extension that provides labels decides for itself who may set one, and may keep a table's rules there.
_LABELS = (
    "SECURITY LABEL ON TABLE {table} IS {NULL|NULL|'l'}",
    "SECURITY LABEL ON COLUMN {table}.{column} IS 'l'",
)


def _families(case: Case, actor: Client) -> list[tuple[str, ...]]:
    privileges = case.privileges(actor)
    families: list[tuple[str, ...]] = [_SIGNALS]
    if case.privileges(actor).can_create:
        families += (_TYPES, _TYPES, _TEXT, _PLANNING, _LABELS)
    if privileges.makes_schemas:
        families += (_PUBLISHING, _DEFAULT_RIGHTS)
    if privileges.makes_schemas and case.world.extensions:
        families.append(("ALTER EXTENSION {extension} UPDATE",))
    # It also takes the role out of policies. For an owner it drops the table, of which nothing is promised.
    if not any(table.may(actor.role, "OWN") for table in privileges.tables):
        families.append((f"DROP OWNED BY {case.world.role_of(actor.role)} {{|CASCADE}}",))
    return families


def rare_object(case: Case, actor: Client) -> None:
    """A few statements of one family, about the script's table if the role owns it, or one of its own."""
    if case.privileges(actor).trusted or case.privileges(actor).only_calls:
        return
    family = case.favourite(f"rare_objects of {actor.role}", _families(case, actor))
    sentence = Sentence(case, actor)
    if "{table}" in "".join(family) and not case.table.may(actor.role, "OWN"):
        sentence.table = other(sentence)
    for _ in range(min(case.pick(_AT_ONCE), len(family))):
        sentence.emit(template := case.pick(family))
        if template.startswith("DROP"):  # with CASCADE, there is no telling what is left
            for sort in (*_OBJECTS, "operator", "publication"):
                case.objects[sort, actor.role].clear()
