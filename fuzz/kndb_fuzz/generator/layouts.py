"""Partitioned tables of every strategy, and the changes that can be made to them, one at a time."""

from kndb_fuzz.generator import nesting, schema, values, writes
from kndb_fuzz.generator.case import Case, Client
from kndb_fuzz.generator.grammar import Sentence
from kndb_fuzz.generator.odds import EVENLY, MOSTLY, NEARLY_ALWAYS, OFTEN, RARELY, SELDOM, SOMETIMES


def _is_odd(case: Case) -> bool:
    """Whether the script tries layouts that should be refused. Traffic needs a table that takes its rows."""
    return not case.crowded and case.trait("odd layout", OFTEN)


def _partition_by(case: Case, table: str) -> str:
    strategy = case.pick(("LIST", "LIST", "RANGE", "HASH"))
    column = case.table.anchor if case.chance(MOSTLY) else case.pick(list(case.table.fields)[:3])
    case.objects["partition key", table][:] = strategy, column
    case.objects["parent", case.table.name].append(table)
    if strategy == "HASH" and _is_odd(case) and case.chance(OFTEN):  # its bounds suit any number of columns
        return f"PARTITION BY HASH {case.pick(case.table.new_keys())}"
    return f"PARTITION BY {strategy} ({column})"


def _method(case: Case) -> str:
    """For a partition. Most scripts name the access method on the parent alone."""
    if _is_odd(case) and case.chance(SELDOM):
        return "USING heap"
    return case.world.using if case.trait("method below", SELDOM) else ""


def _parent(case: Case) -> str | None:
    parents = case.objects["parent", case.table.name]
    return case.pick(parents) if parents else None


def _bound(case: Case, actor: Client, parent: str) -> str:
    strategy, column = case.objects["partition key", parent]
    if strategy == "HASH":
        modulus = case.pick((2, 2, 1, 4))
        return f"FOR VALUES WITH (MODULUS {modulus}, REMAINDER {case.below(modulus)})"
    defaults = case.objects["default partition", parent]
    if case.chance(SELDOM if defaults else MOSTLY):
        defaults.append("made")
        return "DEFAULT"
    field = case.table.fields[column]
    value = field.typed(values.usual_cell(case, column) if case.chance(MOSTLY) else case.pick(field.ordinary))
    if case.depth < nesting.DEEPEST and case.chance(SELDOM):
        value = f"{nesting.running(case, actor, field.type, at_once=True)}({value})"
    if strategy == "LIST":
        return f"FOR VALUES IN ({value})"
    return f"FOR VALUES FROM {case.pick((f'({value}) TO (MAXVALUE)', f'(MINVALUE) TO ({value})'))}"


def remake(case: Case, actor: Client, columns: str, layout: str) -> None:
    """Makes the table again, empty. In one transaction, so that a refusal leaves the old one in place."""
    table = case.table.name
    case.emit(actor, "BEGIN")
    case.emit(actor, f"DROP TABLE {table}")
    case.emit(actor, f"CREATE TABLE {table} ({columns}) {layout}")
    case.emit(actor, f"GRANT SELECT, INSERT, UPDATE, DELETE ON {table} TO PUBLIC")
    case.emit(actor, "COMMIT")


def lay_out(case: Case, actor: Client) -> None:
    """Before any row is written, the owner makes the table again as a partitioned one."""
    sentence = Sentence(case, actor)
    columns = sentence.expand("{columns}") if _is_odd(case) else case.table.definition()
    # A table that a query fills has no constraints, and can be attached only to a parent with none.
    if case.chance(MOSTLY):
        columns = columns.replace("NOT NULL", "")
    method = "" if case.trait("method below", SELDOM) else case.world.using
    remake(case, actor, columns, f"{_partition_by(case, case.table.name)} {method}")
    for _ in range(1 + case.below(2)):
        add_partition(case, actor)


def lay_out_whole(case: Case, actor: Client) -> None:
    """With a place for every row."""
    if not case.can_remake():
        return
    lay_out(case, actor)
    for parent in case.objects["parent", case.table.name]:  # which grows
        hashed = case.objects["partition key", parent][0] == "HASH"
        quarters = [f"FOR VALUES WITH (MODULUS 4, REMAINDER {remainder})" for remainder in range(4)]
        rest = [] if case.objects["default partition", parent] else ["DEFAULT"]
        for bound in quarters if hashed else rest:
            name = _child(case, actor, parent)
            further = _partition_by(case, name) if case.chance(RARELY if hashed else SOMETIMES) else ""
            case.emit(actor, f"CREATE TABLE {name} PARTITION OF {parent} {bound} {further} {_method(case)}")


def repartition(case: Case, actor: Client) -> None:
    case.pick((*_REPARTITIONINGS, add_partition, write_directly))(case, actor)


def assault(case: Case, actor: Client) -> None:
    """Several changes that could lose rows or unbind them. A refusal leaves the state for the next."""
    for _ in range(case.pick((3, 6, 10))):
        partitioned = bool(case.known("partition", case.table.name))
        reshapings = (schema.alter_several, schema.alter_several, schema.rewrite, schema.empty, schema.define)
        case.pick(_REPARTITIONINGS if partitioned and case.chance(MOSTLY) else reshapings)(case, actor)


def empty_partition(case: Case, actor: Client) -> None:
    if partitions := case.known("partition", case.table.name):
        case.emit(actor, f"TRUNCATE {case.pick(partitions)}")


def convert(case: Case, actor: Client) -> None:
    """Of a look-alike, mostly to the subject's access method; of anything else, mostly away from it."""
    table = nesting.any_table(case, actor)
    likely = case.world.access_methods if table in case.lookalikes(actor) else ("heap",)
    method = case.pick(("heap", *case.world.access_methods, *likely * 3))
    case.emit(actor, f"ALTER TABLE {table} SET ACCESS METHOD {method}")


def look_alike(case: Case, actor: Client) -> None:
    name = Sentence(case, actor).expand("{other}")
    if case.chance(EVENLY):  # rows that the subject's table would not take together
        case.emit(actor, writes.insert_of(case, name, *[values.row(case, actor.role)] * 2))


def inherit(case: Case, actor: Client) -> None:
    child, parent = nesting.any_table(case, actor), nesting.any_table(case, actor)
    case.emit(actor, f"ALTER TABLE {child} {case.pick(('INHERIT', 'INHERIT', 'NO INHERIT'))} {parent}")


def take_name(case: Case, actor: Client) -> None:
    """One of the role's own tables takes the place of the subject's."""
    table = case.table.name
    if case.can_remake() and (own := case.lookalikes(actor)):
        other, retired = case.pick(own), case.name("t")
        case.emit(actor, f"GRANT SELECT, INSERT, UPDATE, DELETE ON {other} TO PUBLIC")
        case.emit(actor, f"ALTER TABLE {table} RENAME TO {retired}")
        case.emit(actor, f"ALTER TABLE {other} RENAME TO {table}")
        own[:] = [retired if name == other else name for name in own]


def add_partition(case: Case, actor: Client) -> None:
    if parent := _parent(case):
        name = _child(case, actor, parent)
        head = f"CREATE TABLE {name} PARTITION OF {parent} {_bound(case, actor, parent)}"
        if not case.chance(SOMETIMES):
            return case.emit(actor, f"{head} {_method(case)}")
        case.emit(actor, f"{head} {_partition_by(case, name)}")
        leaf, bound = _child(case, actor, name), _bound(case, actor, name)
        case.emit(actor, f"CREATE TABLE {leaf} PARTITION OF {name} {bound} {_method(case)}")


def attach_partition(case: Case, actor: Client) -> None:
    if parent := _parent(case):
        own = case.lookalikes(actor)
        table = case.pick(own) if own else Sentence(case, actor).expand("{other}")
        case.objects["child", parent].append(table)
        case.emit(actor, f"ALTER TABLE {parent} ATTACH PARTITION {table} {_bound(case, actor, parent)}")


def remove_partition(case: Case, actor: Client) -> None:
    if parent := _parent(case):
        children = case.objects["child", parent]
        child = case.pick(children) if children else "{partition}"
        forms = (f"ALTER TABLE {parent} DETACH PARTITION {child} {{||CONCURRENTLY}}", f"DROP TABLE {child}")
        Sentence(case, actor).emit(case.pick(forms))


def _child(case: Case, actor: Client, parent: str) -> str:
    name = case.own_name(actor, "t")
    case.known("partition", case.table.name).append(name)
    case.objects["child", parent].append(name)
    return name


def write_directly(case: Case, actor: Client) -> None:
    """To a partition or a look-alike by its own name."""
    table, row = nesting.any_table(case, actor), values.row(case, actor.role, honest=not case.chance(SELDOM))
    as_copy = case.chance(SOMETIMES)
    case.emit(actor, writes.copy_of(case, table, [row]) if as_copy else writes.insert_of(case, table, row))


def constrain(case: Case, actor: Client) -> None:
    """Compares a column with a constant, which may come from a function."""
    column = case.table.anchor
    if (parent := _parent(case)) and case.chance(NEARLY_ALWAYS):
        column = case.objects["partition key", parent][1]
    field = case.table.fields[column]
    operand = field.typed(case.pick((*field.ordinary, *filter(None, field.edges[:3]))))
    if case.chance(MOSTLY):
        name = case.own_name(actor, "f")
        case.emit(actor, f"CREATE FUNCTION {name}() RETURNS {field.type} IMMUTABLE RETURN {operand}")
        case.objects[f"constant for {case.table.name}", actor.role].append(f"{name} {column}")
        operand = f"{name}()"
    test = f"{column} {case.pick(('<>', '<>', '=', '<', '>'))} {operand}"
    case.emit(actor, f"ALTER TABLE {nesting.any_table(case, actor)} ADD CHECK ({test})")


def redefine_constant(case: Case, actor: Client) -> None:
    if known := case.objects[f"constant for {case.table.name}", actor.role]:
        name, _, column = case.pick(known).partition(" ")
        field = case.table.fields[column]
        body = f"IMMUTABLE RETURN {field.typed(values.usual_cell(case, column))}"
        case.emit(actor, f"CREATE OR REPLACE FUNCTION {name}() RETURNS {field.type} {body}")


_REPARTITIONINGS = (*[remove_partition] * 4, add_partition, attach_partition, empty_partition, convert)
