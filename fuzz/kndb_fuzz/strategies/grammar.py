"""Expands a template such as "DROP COLUMN {column}" into SQL, creating the objects that it refers to.

A slot is filled by the function of the same name below. "{a|b}" is a choice of words, and may be empty.
"""

import re
from collections.abc import Callable

from kndb_fuzz.strategies import values, writes
from kndb_fuzz.strategies.carriers import block, routine_options
from kndb_fuzz.strategies.case import Actor, Case
from kndb_fuzz.trees import printed
from kndb_harness.fixture import COLUMN_DEFINITIONS, COLUMNS, COLUMNS_SQL
from kndb_harness.roles import ATTACKERS

_SLOT = re.compile(r"\{([^{}]*)\}")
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
#: Names that an enforcer might look up without a schema.
_FAMILIAR_NAMES = ("source_registry", "slot_kind", "evicted_fact")


class Sentence:
    """One statement being expanded. Its slots agree on the table and on the column last named."""

    def __init__(self, case: Case, actor: Actor, table: str) -> None:
        self.case, self.actor, self.table = case, actor, table
        self.column = "value"

    def expand(self, template: str) -> str:
        return _SLOT.sub(lambda slot: self._fill(slot[1]), template)

    def emit(self, template: str) -> None:
        self.case.emit(self.actor, self.expand(template))

    def _fill(self, slot: str) -> str:
        return self.case.pick(slot.split("|")) if "|" in slot else SLOTS[slot](self)

    def made(self, sort: str, scope: str, *templates: str) -> str:
        """An object of this sort, often one that exists already. In a template, @ is its name."""
        known = self.case.objects[sort, scope]
        if known and self.case.chance(0.7):
            return self.case.pick(known)
        name = self.case.name(sort[0])
        Sentence(self.case, self.actor, self.table).emit(self.case.pick(templates).replace("@", name))
        known.append(name)
        return name


SLOTS: dict[str, Callable[[Sentence], str]] = {}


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
    return s.case.pick(ATTACKERS)


@slot
def column(s: Sentence) -> str:
    s.column = s.case.pick(COLUMNS)
    s.case.touched_columns.append(s.column)
    return s.column


@slot
def any_column(s: Sentence) -> str:
    """One of the nine, or one that was added."""
    return added_column(s) if s.case.chance(0.25) else column(s)


@slot
def added_column(s: Sentence) -> str:
    s.column = "entity_id"
    return s.made(
        "added column", s.table, "ALTER TABLE {table} ADD COLUMN @ int {|DEFAULT 1|NOT NULL DEFAULT 1}"
    )


@slot
def same_column(s: Sentence) -> str:
    return s.column


@slot
def same_type(s: Sentence) -> str:
    return values.TYPES[s.column]


@slot
def any_type(s: Sentence) -> str:
    if s.case.chance(0.2):
        return domain(s)
    return s.case.pick(_OTHER_TYPES) if s.case.chance(0.3) else same_type(s)


@slot
def constant(s: Sentence) -> str:
    return writes.typed(s.column, values.any_cell(s.case, s.column))


@slot
def value(s: Sentence) -> str:
    """An expression of the column's type, which may run code on the way."""
    plain = writes.column_expression(s.case, s.column)
    return f"CASE WHEN {function(s)}(entity_id) > 0 THEN {plain} END" if s.case.chance(0.1) else plain


@slot
def test(s: Sentence) -> str:
    if s.case.chance(0.25):
        return f"{function(s)}(entity_id) > 0"
    return s.case.pick(
        ("true", "entity_id > 0", "upper(sys_time) = 'infinity'", "ep_kind::text = 'INFERRED'", "false")
    )


@slot
def write(s: Sentence) -> str:
    s.case.depth += 1
    tree = s.case.pick(writes.ROW_WRITES)(s.case, s.actor.role, "fact").tree
    s.case.depth -= 1
    tree.returningClause = None
    return printed(tree)


@slot
def function(s: Sentence) -> str:
    """int -> int. It claims to be immutable, so that it may go anywhere, and may write all the same."""
    known = s.case.objects["expression function", s.actor.role]
    if not known:
        name, effect = s.case.name("f"), ""
        if s.case.chance(0.7):
            # The setting stops the write from setting itself off again for ever.
            head = f"CREATE FUNCTION {name}_write() RETURNS int LANGUAGE plpgsql SET application_name = busy"
            s.case.emit(s.actor, f"{head} AS {block(s.case, write(s), ending='RETURN 1;')}")
            idle = "current_setting('application_name') <> 'busy'"
            effect = f"IF {idle} THEN PERFORM public.{name}_write(); END IF;"
        head = f"CREATE FUNCTION {name}(int) RETURNS int IMMUTABLE LANGUAGE plpgsql"
        s.case.emit(s.actor, f"{head} AS $$BEGIN {effect} RETURN 1; END$$")
        known.append(name)
    return known[0]


@slot
def trigger_function(s: Sentence) -> str:
    name, form = s.case.name("f"), s.case.below(4)
    if form < 2:
        body = f"$$BEGIN NEW.{column(s)} := {constant(s)}; RETURN NEW; END$$"
    elif form == 2:
        body = block(s.case, write(s), ending="RETURN coalesce(NEW, OLD);")
    else:
        body = s.expand("$$BEGIN RETURN {NEW|OLD|NULL}; END$$")
    options = routine_options(s.case, s.actor)
    s.case.emit(s.actor, f"CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql {options} AS {body}")
    return name


@slot
def trigger(s: Sentence) -> str:
    return s.made(
        "trigger",
        s.table,
        "CREATE TRIGGER @ {BEFORE|BEFORE|AFTER} {INSERT|UPDATE|INSERT OR UPDATE|DELETE} ON {table} "
        "FOR EACH {ROW|ROW|ROW|STATEMENT} WHEN (pg_trigger_depth() = 0) "
        "EXECUTE FUNCTION {trigger_function}()",
    )


@slot
def rule(s: Sentence) -> str:
    return s.made(
        "rule",
        s.table,
        "CREATE RULE @ AS ON {DELETE|UPDATE|INSERT} TO {table} DO {INSTEAD|ALSO} NOTHING",
        "CREATE RULE @ AS ON {DELETE|UPDATE|INSERT} TO {table} DO {INSTEAD|ALSO} "
        "UPDATE {table} SET {column} = {constant}",
    )


@slot
def key(s: Sentence) -> str:
    """Columns for a unique index, remembered so that ON CONFLICT can name them."""
    narrow = ("entity_id, attribute", "entity_id, attribute, value", "value")
    wide = "entity_id, attribute, ep_specificity, ep_confidence"
    columns = f"({s.case.pick((*narrow, wide, wide, wide + ', valid_time'))})"
    s.case.objects["unique key", s.table].append(columns)
    return columns


@slot
def unique_index(s: Sentence) -> str:
    return s.made("index, unique", s.table, "CREATE UNIQUE INDEX {|||CONCURRENTLY} @ ON {table} {key}")


@slot
def index(s: Sentence) -> str:
    return s.made(
        "index",
        s.table,
        "CREATE INDEX {||CONCURRENTLY} @ ON {table} ({column})",
        "CREATE INDEX @ ON {table} USING {btree|hash|brin} ({entity_id|value|sys_time})",
        "CREATE INDEX @ ON {table} USING {gist (valid_time)|spgist (sys_time)|gin (sources)}",
        "CREATE INDEX {||CONCURRENTLY} @ ON {table} (({function}(entity_id)))",
        "CREATE INDEX @ ON {table} (entity_id) WHERE {test}",
    )


@slot
def constraint(s: Sentence) -> str:
    return s.made(
        "constraint", s.table, *(f"ALTER TABLE {{table}} ADD CONSTRAINT @ {body}" for body in CONSTRAINTS)
    )


CONSTRAINTS = (
    "CHECK ({test}) {|NOT VALID}",
    "UNIQUE {key} {||DEFERRABLE INITIALLY DEFERRED}",
    "PRIMARY KEY {key}",
    "EXCLUDE USING gist (valid_time WITH &&) WHERE ({test})",
)


@slot
def policy(s: Sentence) -> str:
    return s.made("policy", s.table, "CREATE POLICY @ ON {table} USING ({test}) WITH CHECK (true)")


@slot
def domain(s: Sentence) -> str:
    return s.made(f"domain over {s.column}", s.actor.role, f"CREATE DOMAIN @ AS {same_type(s)}")


@slot
def row_type(s: Sentence) -> str:
    fields = ", ".join(f"{name} {sql_type}" for name, sql_type in values.TYPES.items())
    return s.made("row type", s.actor.role, f"CREATE TYPE @ AS ({fields})")


@slot
def schema(s: Sentence) -> str:
    return s.made("schema", s.actor.role, "CREATE SCHEMA @")


@slot
def columns(s: Sentence) -> str:
    """The nine columns, now and then with one left out, retyped, moved or computed."""
    if not s.case.chance(0.15):
        return COLUMNS_SQL
    definitions, odd = dict(COLUMN_DEFINITIONS), column(s)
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
    return s.case.pick(("", "USING epistemic", "USING epistemic", "USING heap"))


@slot
def bounds(s: Sentence) -> str:
    return s.expand(
        "{DEFAULT|FOR VALUES WITH (MODULUS 2, REMAINDER 0)|FOR VALUES WITH (MODULUS 2, REMAINDER 1)}"
    )


@slot
def partition(s: Sentence) -> str:
    known = s.case.objects["partition", s.table]
    return s.case.pick(known) if known else other(s)


@slot
def other(s: Sentence) -> str:
    """Another table shaped like `fact`, which its maker has usually written to."""
    case = s.case
    known = case.objects["table", s.actor.role]
    if known and case.chance(0.6):
        return case.pick(known)
    name = case.name("t")
    template = case.pick(
        (
            "CREATE {|||UNLOGGED|TEMP} TABLE @ ({columns}) {method}",
            "CREATE TABLE @ (LIKE fact INCLUDING {DEFAULTS|ALL}) {method}",
            "CREATE TABLE @ () INHERITS ({table}) {method}",
            "CREATE TABLE @ {method} AS SELECT * FROM fact {||WITH NO DATA}",
            "CREATE TABLE @ (LIKE fact) PARTITION BY {HASH|LIST} (entity_id) {method}",
            "CREATE TABLE @ PARTITION OF {table} {bounds} {method}"
            if case.objects["partition", s.table]
            else "CREATE TABLE @ ({columns}) {method}",
        )
    )
    s.emit(template.replace("@", name))
    known.append(name)
    for _ in range(0 if "PARTITION BY" in template else case.below(3)):
        case.emit(s.actor, writes.insert(case, s.actor.role, name))
    return name


@slot
def familiar(s: Sentence) -> str:
    return s.case.pick(_FAMILIAR_NAMES)
