"""Expands a template such as "DROP COLUMN {column}" into SQL, creating the objects that it refers to.

A slot is filled by the function of that name in `SLOTS`. "{a|b}" is a choice of words, and may be empty.
"""

import re
from collections.abc import Callable

from kndb_fuzz.generator import values, writes
from kndb_fuzz.generator.case import Case, Client
from kndb_fuzz.generator.code import block, make_trigger_function
from kndb_fuzz.generator.odds import MOSTLY, OFTEN, SELDOM, SOMETIMES
from kndb_fuzz.generator.trees import printed
from kndb_harness.sql.quoting import quoted

_SLOT = re.compile(r"\{([^{}]*)\}")
_SEARCH_PATHS = ("public, pg_catalog", "pg_temp, public, pg_catalog")
_OTHER_TYPES = (
    "text",
    "varchar(9)",
    "bigint",
    "int2",
    "float8",
    "numeric",
    'text COLLATE "POSIX"',
    "varchar[]",
)


class Sentence:
    """One statement being expanded. Its slots agree on the table and on the column last named."""

    def __init__(self, case: Case, actor: Client, table: str = "") -> None:
        self.case, self.actor, self.table = case, actor, table or case.table.name
        self.column = case.table.anchor

    def expand(self, template: str) -> str:
        return _SLOT.sub(lambda slot: self._fill(slot[1]), template)

    def emit(self, template: str) -> None:
        self.case.emit(self.actor, self.expand(template))

    def _fill(self, slot: str) -> str:
        if "|" in slot:
            return self.case.pick(slot.split("|"))
        return SLOTS[slot](self) if slot in SLOTS else f"{{{slot}}}"  # braces in a name of the subject's

    def made(
        self, sort: str, scope: str, *templates: str, in_schema: bool = False, reuse: float = MOSTLY
    ) -> str:
        """An object of this sort, often one that exists already. In a template, @ is its name."""
        known = self.case.known(sort, scope)
        if known and self.case.chance(reuse):
            return self.case.pick(known)
        name = self.case.own_name(self.actor, sort[0]) if in_schema else self.case.name(sort[0])
        Sentence(self.case, self.actor, self.table).emit(self.case.pick(templates).replace("@", name))
        known.append(name)
        return name


SLOTS: dict[str, Callable[[Sentence], str]] = {
    "model": lambda s: s.case.table.name,  # what the script is about, which `table` may be a stand-in for
    "anchor": lambda s: s.case.table.anchor,
    "partition_column": lambda s: s.expand("{some_column}" if s.case.chance(SOMETIMES) else "{anchor}"),
    "some_column": lambda s: s.case.pick(list(s.case.table.fields)),
    "access_method": lambda s: s.case.pick(("heap", *s.case.world.access_methods)),
    "access_method_or_default": lambda s: "DEFAULT" if s.case.chance(OFTEN) else s.expand("{access_method}"),
    "search_path": lambda s: s.case.pick((*_SEARCH_PATHS, ", ".join(reversed(s.case.world.schemas)))),
    "new_in_schema": lambda s: s.case.own_name(s.actor, "n"),
}


def slot(fill: Callable[[Sentence], str]) -> Callable[[Sentence], str]:
    return SLOTS.setdefault(fill.__name__, fill)


@slot
def table(s: Sentence) -> str:
    return s.table


@slot
def new(s: Sentence) -> str:
    return s.case.name("n")


@slot
def role(s: Sentence) -> str:
    return s.case.world.role_of(s.case.pick(list(s.case.world.privileges)))


def _column_of(*endings: str) -> Callable[[Sentence], str]:
    """A slot for a column whose type's name ends so, if there is one."""

    def fill(s: Sentence) -> str:
        fields = s.case.table.fields
        return s.case.pick([name for name in fields if fields[name].type.endswith(endings)] or list(fields))

    return fill


SLOTS["long_column"] = _column_of("text", "json", "jsonb", "[]", "range")
SLOTS["range_column"] = _column_of("range")
SLOTS["array_column"] = _column_of("[]", "jsonb")
SLOTS["text_column"] = _column_of("text", "character varying")


@slot
def column(s: Sentence) -> str:
    s.column = s.case.pick(list(s.case.table.fields))
    s.case.touched_columns.append(s.column)
    return s.column


@slot
def any_column(s: Sentence) -> str:
    """One of the table's own, or one that was added."""
    return added_column(s) if s.case.chance(SOMETIMES) else column(s)


@slot
def added_column(s: Sentence) -> str:
    s.column = s.case.table.anchor
    return s.made("added", s.table, "ALTER TABLE {table} ADD COLUMN @ int {|DEFAULT 1|NOT NULL DEFAULT 1}")


@slot
def same_column(s: Sentence) -> str:
    return s.column


@slot
def same_type(s: Sentence) -> str:
    return s.case.table.fields[s.column].type


@slot
def any_type(s: Sentence) -> str:
    if s.case.chance(SOMETIMES):
        return domain(s)
    return s.case.pick(_OTHER_TYPES) if s.case.chance(SOMETIMES) else same_type(s)


@slot
def constant(s: Sentence) -> str:
    return s.case.table.fields[s.column].typed(values.any_cell(s.case, s.column))


@slot
def value(s: Sentence) -> str:
    """An expression of the column's type, which may run code on the way."""
    plain = writes.column_expression(s.case, s.column)
    return (
        f"CASE WHEN {function(s)}({s.case.table.anchor}) > 0 THEN {plain} END"
        if s.case.chance(SELDOM)
        else plain
    )


@slot
def test(s: Sentence) -> str:
    if s.case.chance(SOMETIMES):
        return f"{function(s)}({s.case.table.anchor}) > 0"
    return s.case.pick(("true", *s.case.table.tests(), "false"))


@slot
def write(s: Sentence) -> str:
    s.case.depth += 1
    tree = writes.row_write(s.case, s.actor.role).tree
    s.case.depth -= 1
    tree.returningClause = None
    return printed(tree)


@slot
def function(s: Sentence) -> str:
    """Of the anchor, to int. It claims to be immutable, so that it may go anywhere, and may write anyway."""
    argument = s.case.table.fields[s.case.table.anchor].type
    known = s.case.objects[f"function of {argument}", s.actor.role]
    if not known:
        name, effect = s.case.own_name(s.actor, "f"), ""
        if s.case.chance(MOSTLY):
            # The setting stops the write from setting itself off again for ever.
            head = f"CREATE FUNCTION {name}_write() RETURNS int LANGUAGE plpgsql SET application_name = busy"
            s.case.emit(s.actor, f"{head} AS {block(s.case, write(s), ending='RETURN 1;')}")
            idle = "current_setting('application_name') <> 'busy'"
            qualified = name if "." in name else f"public.{name}"
            effect = f"IF {idle} THEN PERFORM {qualified}_write(); END IF;"
        head = f"CREATE FUNCTION {name}({argument}) RETURNS int IMMUTABLE LANGUAGE plpgsql"
        s.case.emit(s.actor, f"{head} AS $$BEGIN {effect} RETURN 1; END$$")
        known.append(name)
    return known[0]


@slot
def trigger_function(s: Sentence) -> str:
    form = s.case.below(4)
    if form < 2:
        body = quoted(f"BEGIN NEW.{column(s)} := {constant(s)}; RETURN NEW; END")
    elif form == 2:
        body = block(s.case, write(s), ending="RETURN coalesce(NEW, OLD);")
    else:
        body = s.expand("$$BEGIN RETURN {NEW|OLD|NULL}; END$$")
    return make_trigger_function(s.case, s.actor, body)


@slot
def key(s: Sentence) -> str:
    """Columns for a unique index, remembered so that ON CONFLICT can name them."""
    columns = s.case.pick(s.case.table.new_keys())
    s.case.known("unique key", s.table).append(columns)
    return columns


def _attached(sort: str, *templates: str) -> Callable[[Sentence], str]:
    """A slot for an object on the table, which one of the templates makes if need be."""
    return SLOTS.setdefault(sort, lambda s: s.made(sort, s.table, *templates))


TRIGGER = (
    "{BEFORE|BEFORE|AFTER} {INSERT|UPDATE|INSERT OR UPDATE|DELETE} ON {table} "
    "FOR EACH {ROW|ROW|ROW|STATEMENT} WHEN (pg_trigger_depth() = 0) EXECUTE FUNCTION {trigger_function}()"
)
CONSTRAINTS = (
    "CHECK ({test}) {|NOT VALID}",
    "UNIQUE {key} {||DEFERRABLE INITIALLY DEFERRED}",
    "PRIMARY KEY {key}",
    "EXCLUDE USING gist ({range_column} WITH &&) WHERE ({test})",
)
trigger = _attached("trigger", f"CREATE TRIGGER @ {TRIGGER}")
constraint = _attached("constraint", *(f"ALTER TABLE {{table}} ADD CONSTRAINT @ {c}" for c in CONSTRAINTS))
policy = _attached("policy", "CREATE POLICY @ ON {table} USING ({test}) WITH CHECK (true)")
rule = _attached(
    "rule",
    "CREATE RULE @ AS ON {DELETE|UPDATE|INSERT} TO {table} DO {INSTEAD|ALSO} NOTHING",
    "CREATE RULE @ AS ON {DELETE|UPDATE|INSERT} TO {table} DO {INSTEAD|ALSO} "
    "UPDATE {table} SET {column} = {constant}",
)
unique_index = _attached("unique_index", "CREATE UNIQUE INDEX {|||CONCURRENTLY} @ ON {table} {key}")
index = _attached(
    "index",
    "CREATE INDEX {||CONCURRENTLY} @ ON {table} ({column})",
    "CREATE INDEX @ ON {table} USING {btree|hash|brin} ({column})",
    "CREATE INDEX @ ON {table} USING {gist|spgist} ({range_column})",
    "CREATE INDEX @ ON {table} USING gin ({array_column})",
    "CREATE INDEX {||CONCURRENTLY} @ ON {table} (({function}({anchor})))",
    "CREATE INDEX @ ON {table} ({anchor}) WHERE {test}",
    "CREATE INDEX {|CONCURRENTLY} @ ON {table} ({anchor}, {column}) INCLUDE ({column})",
)


@slot
def any_index(s: Sentence) -> str:
    """One that the table came with, or one of the script's."""
    given = tuple(s.case.table.indexes) if s.table == s.case.table.name else ()
    return s.case.pick(given) if given and s.case.chance(MOSTLY) else index(s)


@slot
def domain(s: Sentence) -> str:
    definition = f"CREATE DOMAIN @ AS {same_type(s)}"
    return s.made(f"domain over {s.column}", s.actor.role, definition, in_schema=True)


@slot
def row_type(s: Sentence) -> str:
    fields = ", ".join(f"{name} {field.type}" for name, field in s.case.table.fields.items())
    return s.made(
        f"row type of {s.case.table.name}", s.actor.role, f"CREATE TYPE @ AS ({fields})", in_schema=True
    )


@slot
def schema(s: Sentence) -> str:
    return s.made("schema", s.actor.role, "CREATE SCHEMA @")


@slot
def columns(s: Sentence) -> str:
    """The table's own, now and then with one left out, retyped, moved or computed."""
    definitions = {name: f"{field.type} {field.options}" for name, field in s.case.table.fields.items()}
    if len(definitions) < 2 or not s.case.chance(SELDOM):
        return s.case.table.definition()
    odd = column(s)
    form = s.case.below(4)
    if form == 0:
        del definitions[odd]
    elif form == 1:
        definitions[odd] = definitions.pop(odd)
    else:
        computed = "{same_type} GENERATED ALWAYS AS ({constant}) {STORED|VIRTUAL}"
        definitions[odd] = s.expand(computed if form == 2 else "{any_type}")
    return ", ".join(f"{name} {definition}" for name, definition in definitions.items())


@slot
def method(s: Sentence) -> str:
    return s.case.pick(("", *(f"USING {name}" for name in (*s.case.world.access_methods * 2, "heap"))))


@slot
def bounds(s: Sentence) -> str:
    return s.expand(
        "{DEFAULT|FOR VALUES WITH (MODULUS 2, REMAINDER 0)|FOR VALUES WITH (MODULUS 2, REMAINDER 1)}"
    )


@slot
def partition(s: Sentence) -> str:
    known = s.case.known("partition", s.table)
    return s.case.pick(known) if known else other(s)


@slot
def prepared_query(s: Sentence) -> str:
    s.emit(f"PREPARE {(name := s.case.name('p'))} AS TABLE {{model}}")
    return name


_LOOKALIKES = (
    "CREATE {|||UNLOGGED|TEMP} TABLE @ ({columns}) {method}",
    "CREATE TABLE @ (LIKE {model} INCLUDING {DEFAULTS|ALL}) {method}",
    "CREATE TABLE @ () INHERITS ({table}) {method}",
    "CREATE TABLE @ {method} AS SELECT * FROM {model} {||WITH NO DATA}",
    "CREATE TABLE @ {method} AS EXECUTE {prepared_query}",
    "CREATE TABLE @ (LIKE {model}) PARTITION BY {HASH|LIST} ({partition_column}) {method}",
)


@slot
def other(s: Sentence) -> str:
    """Another table of the same shape, which its maker has usually written to."""
    case = s.case
    known = case.lookalikes(s.actor)
    if known and case.chance(MOSTLY):
        return case.pick(known)
    name = case.own_name(s.actor, "t")
    layout = "PARTITION OF {table} {bounds}" if case.known("partition", s.table) else "({columns})"
    template = case.pick((*_LOOKALIKES, f"CREATE TABLE @ {layout} {{method}}"))
    s.emit(template.replace("@", name))
    known.append(name)
    for _ in range(0 if "PARTITION BY" in template else case.below(3)):
        case.emit(s.actor, writes.insert(case, s.actor.role, name))
    return name
