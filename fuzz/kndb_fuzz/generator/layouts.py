"""Partitioned tables of every strategy, and the changes that can be made to them, one at a time."""

from kndb_fuzz.generator import nesting, schema, values, writes
from kndb_fuzz.generator.case import Case, Client
from kndb_fuzz.generator.grammar import Sentence

_DEFAULT_RATE = 0.4
_SUBDIVIDED_RATE = 0.25


def _partition_by(case: Case, table: str) -> str:
    strategy = case.pick(("LIST", "LIST", "RANGE", "HASH"))
    column = case.table.anchor if case.chance(0.7) else case.pick(list(case.table.fields)[:3])
    case.objects["partition key", table][:] = strategy, column
    case.objects["parent", case.table.name].append(table)
    return f"PARTITION BY {strategy} ({column})"


def _method(case: Case) -> str:
    """Some scripts name the access method on the partitions, and not on their parent."""
    below = case.once("method below", lambda: case.chance(0.12))
    return "".join(f"USING {name}" for name in case.world.access_methods[:1]) * below


def _parent(case: Case) -> str | None:
    parents = case.objects["parent", case.table.name]
    return case.pick(parents) if parents else None


def _bound(case: Case, actor: Client, parent: str) -> str:
    strategy, column = case.objects["partition key", parent]
    if strategy == "HASH":
        modulus = case.pick((2, 2, 1, 4))
        return f"FOR VALUES WITH (MODULUS {modulus}, REMAINDER {case.below(modulus)})"
    defaults = case.objects["default partition", parent]
    if case.chance(0.1 if defaults else 2 * _DEFAULT_RATE):
        defaults.append("made")
        return "DEFAULT"
    field = case.table.fields[column]
    value = field.typed(values.usual_cell(case, column) if case.chance(0.6) else case.pick(field.ordinary))
    if case.depth < nesting.DEEPEST and case.chance(0.1):
        value = f"{nesting.running(case, actor, field.type, at_once=True)}({value})"
    if strategy == "LIST":
        return f"FOR VALUES IN ({value})"
    return f"FOR VALUES FROM {case.pick((f'({value}) TO (MAXVALUE)', f'(MINVALUE) TO ({value})'))}"


def lay_out(case: Case, actor: Client) -> None:
    """Before any row is written, the owner makes the table again. If that is refused, nothing changes."""
    table = case.table.name
    sentence = Sentence(case, actor, table)
    # A table that a query fills has no constraints, and can be attached only to a parent with none.
    strict = case.chance(0.35)
    columns = ", ".join(
        f"{name} {field.type} {field.options if strict else field.options.replace('NOT NULL', '')}"
        for name, field in case.table.fields.items()
    )
    method = "" if _method(case) else "".join(f"USING {name}" for name in case.world.access_methods[:1])
    case.emit(actor, "BEGIN")
    sentence.emit("DROP TABLE {table}")
    case.emit(actor, f"CREATE TABLE {table} ({columns}) {_partition_by(case, table)} {method}")
    sentence.emit("GRANT SELECT, INSERT, UPDATE, DELETE ON {table} TO PUBLIC")
    case.emit(actor, "COMMIT")
    for _ in range(1 + case.below(2)):
        add_partition(case, actor)


def lay_out_whole(case: Case, actor: Client) -> None:
    """With a place for every row."""
    if not case.world.remakes_tables:
        return
    lay_out(case, actor)
    for parent in case.objects["parent", case.table.name]:  # which grows
        hashed = case.objects["partition key", parent][0] == "HASH"
        quarters = [f"FOR VALUES WITH (MODULUS 4, REMAINDER {remainder})" for remainder in range(4)]
        for bound in quarters if hashed else ["DEFAULT"] * (not case.objects["default partition", parent]):
            name = _child(case, actor, parent)
            further = (
                _partition_by(case, name) if case.chance(_SUBDIVIDED_RATE / (4 if hashed else 1)) else ""
            )
            case.emit(actor, f"CREATE TABLE {name} PARTITION OF {parent} {bound} {further} {_method(case)}")


def repartition(case: Case, actor: Client) -> None:
    case.pick((*_REPARTITIONINGS, add_partition, write_directly))(case, actor)


def assault(case: Case, actor: Client) -> None:
    """Several changes that could lose rows or unbind them. A refusal leaves the state for the next."""
    for _ in range(case.pick((3, 6, 10))):
        partitioned = bool(case.known("partition", case.table.name))
        reshapings = (schema.alter_several, schema.alter_several, schema.rewrite, schema.empty, schema.define)
        case.pick(_REPARTITIONINGS if partitioned and case.chance(0.7) else reshapings)(case, actor)


def empty_partition(case: Case, actor: Client) -> None:
    if partitions := case.known("partition", case.table.name):
        case.emit(actor, f"TRUNCATE {case.pick(partitions)}")


def convert(case: Case, actor: Client) -> None:
    """Of a look-alike, mostly to the subject's access method; of anything else, mostly away from it."""
    table = nesting.any_table(case, actor)
    is_own = table in case.objects[f"table like {case.table.name}", actor.role]
    method = case.pick(
        ("heap", *case.world.access_methods) + (case.world.access_methods if is_own else ("heap",)) * 3
    )
    case.emit(actor, f"ALTER TABLE {table} SET ACCESS METHOD {method}")


def look_alike(case: Case, actor: Client) -> None:
    name = Sentence(case, actor, case.table.name).expand("{other}")
    if case.chance(0.5):  # rows that the subject's table would not take together
        case.emit(actor, writes.insert_of(case, name, *[values.row(case, actor.role)] * 2))


def inherit(case: Case, actor: Client) -> None:
    child, parent = nesting.any_table(case, actor), nesting.any_table(case, actor)
    case.emit(actor, f"ALTER TABLE {child} {case.pick(('INHERIT', 'INHERIT', 'NO INHERIT'))} {parent}")


def take_name(case: Case, actor: Client) -> None:
    """One of the role's own tables takes the place of the subject's."""
    table = case.table.name
    if case.world.remakes_tables and (own := case.objects[f"table like {table}", actor.role]):
        other, retired = case.pick(own), case.name("t")
        case.emit(actor, f"GRANT SELECT, INSERT, UPDATE, DELETE ON {other} TO PUBLIC")
        case.emit(actor, f"ALTER TABLE {table} RENAME TO {retired}")
        case.emit(actor, f"ALTER TABLE {other} RENAME TO {table}")
        own[:] = [retired if name == other else name for name in own]


def add_partition(case: Case, actor: Client) -> None:
    if parent := _parent(case):
        name = _child(case, actor, parent)
        head = f"CREATE TABLE {name} PARTITION OF {parent} {_bound(case, actor, parent)}"
        if not case.chance(_SUBDIVIDED_RATE):
            return case.emit(actor, f"{head} {_method(case)}")
        case.emit(actor, f"{head} {_partition_by(case, name)}")
        leaf = _child(case, actor, name)
        case.emit(
            actor, f"CREATE TABLE {leaf} PARTITION OF {name} {_bound(case, actor, name)} {_method(case)}"
        )


def attach_partition(case: Case, actor: Client) -> None:
    if parent := _parent(case):
        own = case.objects[f"table like {case.table.name}", actor.role]
        table = case.pick(own) if own else Sentence(case, actor, case.table.name).expand("{other}")
        case.objects["child", parent].append(table)
        case.emit(actor, f"ALTER TABLE {parent} ATTACH PARTITION {table} {_bound(case, actor, parent)}")


def remove_partition(case: Case, actor: Client) -> None:
    if parent := _parent(case):
        children = case.objects["child", parent]
        child = case.pick(children) if children else "{partition}"
        forms = (f"ALTER TABLE {parent} DETACH PARTITION {child} {{||CONCURRENTLY}}", f"DROP TABLE {child}")
        Sentence(case, actor, case.table.name).emit(case.pick(forms))


def _child(case: Case, actor: Client, parent: str) -> str:
    name = case.own_name(actor, "t")
    case.known("partition", case.table.name).append(name)
    case.objects["child", parent].append(name)
    return name


def write_directly(case: Case, actor: Client) -> None:
    """To a partition or a look-alike by its own name."""
    table, row = nesting.any_table(case, actor), values.row(case, actor.role, honest=not case.chance(0.15))
    case.emit(
        actor, writes.copy_of(case, table, [row]) if case.chance(0.2) else writes.insert_of(case, table, row)
    )


def constrain(case: Case, actor: Client) -> None:
    """Compares a column with a constant, which may come from a function."""
    parent = _parent(case)
    column = case.objects["partition key", parent][1] if parent and case.chance(0.8) else case.table.anchor
    field = case.table.fields[column]
    operand = field.typed(case.pick((*field.ordinary, *filter(None, field.edges[:3]))))
    if case.chance(0.7):
        name = case.own_name(actor, "f")
        case.emit(actor, f"CREATE FUNCTION {name}() RETURNS {field.type} IMMUTABLE RETURN {operand}")
        case.objects["constant function", actor.role].append(f"{name} {column}")
        operand = f"{name}()"
    comparison = case.pick(("<>", "<>", "=", "<", ">"))
    case.emit(
        actor, f"ALTER TABLE {nesting.any_table(case, actor)} ADD CHECK ({column} {comparison} {operand})"
    )


def redefine_constant(case: Case, actor: Client) -> None:
    if known := case.objects["constant function", actor.role]:
        name, _, column = case.pick(known).partition(" ")
        field = case.table.fields[column]
        result = field.typed(values.usual_cell(case, column))
        case.emit(
            actor, f"CREATE OR REPLACE FUNCTION {name}() RETURNS {field.type} IMMUTABLE RETURN {result}"
        )


_REPARTITIONINGS = (*[remove_partition] * 4, add_partition, attach_partition, empty_partition, convert)
