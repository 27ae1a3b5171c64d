"""The rarer objects that an ordinary role can make, tie to a table, and change afterwards."""

from kndb_fuzz.generator.case import Case, Client
from kndb_fuzz.generator.grammar import Sentence, other, slot
from kndb_harness.sql.quoting import identifier

_REUSE_RATE = 0.85
_SORTS = ("enum", "range", "dictionary", "search configuration", "collation", "operator", "publication")
_AT_ONCE = (1, 2, 3)  # statements of one family


def _own(s: Sentence, sort: str, *templates: str) -> str:
    """Like `Sentence.made`, for an object that is in a schema."""
    known = s.case.objects[sort, s.actor.role]
    if known and not s.case.chance(1 - _REUSE_RATE):
        return s.case.pick(known)
    name = s.case.own_name(s.actor, sort[0])
    Sentence(s.case, s.actor, s.table).emit(s.case.pick(templates).replace("@", name))
    known.append(name)
    return name


@slot
def enum(s: Sentence) -> str:
    return _own(s, "enum", "CREATE TYPE @ AS ENUM ('a', 'b', 'x', 'y')")


@slot
def range_type(s: Sentence) -> str:
    return _own(s, "range", "CREATE TYPE @ AS RANGE (SUBTYPE = {timestamptz|int|text})")


@slot
def dictionary(s: Sentence) -> str:
    """With no list of stop words, as that is a file."""
    return _own(s, "dictionary", "CREATE TEXT SEARCH DICTIONARY @ (TEMPLATE = simple)")


@slot
def configuration(s: Sentence) -> str:
    return _own(s, "search configuration", "CREATE TEXT SEARCH CONFIGURATION @ (COPY = simple)")


@slot
def collation(s: Sentence) -> str:
    return _own(s, "collation", 'CREATE COLLATION @ FROM "C"')


@slot
def text_column(s: Sentence) -> str:
    fields = s.case.table.fields
    return s.case.pick([name for name in fields if fields[name].base in ("text", "varchar")] or list(fields))


@slot
def extension(s: Sentence) -> str:
    name = s.case.favourite("extension", s.case.world.extensions, 1)
    s.case.emit(s.actor, f"CREATE EXTENSION IF NOT EXISTS {name}")
    return name


@slot
def statistics(s: Sentence) -> str:
    return _own(s, f"statistics on {s.table}", "CREATE STATISTICS @ ON ({function}({anchor})) FROM {table}")


@slot
def operator(s: Sentence) -> str:
    known = s.case.objects["operator", s.actor.role]
    if not known:
        known.append(s.case.own_name(s.actor, "o").rpartition("o")[0] + "===")
        s.emit(f"CREATE OPERATOR {known[0]} (LEFTARG = text, RIGHTARG = text, FUNCTION = {{texteq|textne}})")
    return known[0]


@slot
def publication(s: Sentence) -> str:
    return s.made(
        "publication", s.actor.role, "CREATE PUBLICATION @", "CREATE PUBLICATION @ FOR TABLE {table}"
    )


@slot
def new_in_schema(s: Sentence) -> str:
    return s.case.own_name(s.actor, "n")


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
    if case.can_create(actor):
        families += (_TYPES, _TYPES, _TEXT, _PLANNING, _LABELS)
    if privileges.makes_schemas:
        families += (_PUBLISHING, _DEFAULT_RIGHTS)
        families += [("ALTER EXTENSION {extension} UPDATE",)] * bool(case.world.extensions)
    # It also takes the role out of policies. For an owner it drops the table, of which nothing is promised.
    if not any(table.may(actor.role, "OWN") for table in privileges.tables):
        families.append((f"DROP OWNED BY {identifier(actor.role)} {{|CASCADE}}",))
    return families


def rare_object(case: Case, actor: Client) -> None:
    """A few statements of one family, about the script's table if the role owns it, or one of its own."""
    if case.privileges(actor).trusted or case.privileges(actor).only_calls:
        return
    family = case.favourite(f"rare_objects of {actor.role}", _families(case, actor))
    sentence = Sentence(case, actor, case.table.name)
    if "{table}" in "".join(family) and not case.table.may(actor.role, "OWN"):
        sentence.table = other(sentence)
    for _ in range(min(case.pick(_AT_ONCE), len(family))):
        sentence.emit(template := case.pick(family))
        if template.startswith("DROP"):  # with CASCADE, there is no telling what is left
            for sort in _SORTS:
                case.objects[sort, actor.role].clear()
