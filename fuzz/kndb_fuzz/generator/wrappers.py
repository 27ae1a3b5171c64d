"""Wrappers: the ways in which one statement can get another one run."""

from collections.abc import Callable, Sequence
from typing import Any

from pglast import ast

from kndb_fuzz.generator import calls, trees, values, writes
from kndb_fuzz.generator.case import Case, Client, clauses, weighted
from kndb_fuzz.generator.code import block, make_trigger_function, routine_options
from kndb_fuzz.generator.copydata import WIRES
from kndb_fuzz.generator.odds import MOSTLY, NEARLY_ALWAYS, OFTEN, SELDOM, SOMETIMES
from kndb_fuzz.generator.trees import printed, tree_of
from kndb_harness.sql.quoting import quoted, unquoted

Wrapper = Callable[[Case, Client, Any], None]
ROW_KINDS = ("InsertStmt", "UpdateStmt", "DeleteStmt", "MergeStmt")  # those that every wrapper takes
_TRIGGERS = (
    "TRIGGER {} BEFORE INSERT ON {} FOR EACH ROW",
    "TRIGGER {} AFTER INSERT ON {} FOR EACH STATEMENT",
    "CONSTRAINT TRIGGER {} AFTER INSERT ON {} INITIALLY DEFERRED FOR EACH ROW",
)


def _returning_rows(tree: Any) -> Any:
    tree.returningClause = tree.returningClause or tree_of("DELETE FROM t RETURNING 1").returningClause
    return tree


def in_cte(case: Case, actor: Client, tree: Any) -> None:
    """Alone, or beside a second write in the same statement, which cannot see the first one's rows."""
    if case.chance(MOSTLY):
        outer = writes.row_write(case, actor.role).tree
    else:
        outer = tree_of(case.pick(("SELECT 1", "SELECT count(*) FROM w")))
    outer.withClause = tree_of("WITH w AS (SELECT) SELECT").withClause
    outer.withClause.ctes[0].ctequery = _returning_rows(tree)
    case.emit(actor, outer)


def prepared(case: Case, actor: Client, tree: Any) -> None:
    name = case.name("p")
    case.emit(actor, ast.PrepareStmt(name=name, query=tree))
    case.objects["later", actor.role].append(f"EXECUTE {name}")
    case.emit(actor, f"EXECUTE {name}")


def explained(case: Case, actor: Client, tree: Any) -> None:
    case.emit(actor, ast.ExplainStmt(query=tree, options=(ast.DefElem(defname="analyze"),)))


def copied_out(case: Case, actor: Client, tree: Any) -> None:
    case.emit(actor, ast.CopyStmt(query=_returning_rows(tree), is_from=False))


def in_do(case: Case, actor: Client, tree: Any) -> None:
    case.emit(actor, f"DO {block(case, printed(tree))}")


def in_function(case: Case, actor: Client, tree: Any) -> None:
    name, sql = case.own_name(actor, "f"), printed(tree)
    language = case.below(3 if isinstance(tree, ast.InsertStmt | ast.UpdateStmt | ast.DeleteStmt) else 2)
    if language == 0:
        body = f"LANGUAGE plpgsql AS {block(case, sql, ending='RETURN 1;')}"
    elif language == 1:
        body = f"LANGUAGE sql AS {quoted(sql + '; SELECT 1')}"
    else:
        body = f"BEGIN ATOMIC {sql}; RETURN 1; END"
    case.emit(actor, f"CREATE FUNCTION {name}() RETURNS int {routine_options(case, actor)} {body}")
    case.objects["later", actor.role].append(f"SELECT {name}()")
    shape = case.table
    if case.chance(SOMETIMES):  # from inside another write
        column = case.pick(shape.assignable(actor.role))
        new = f"CASE WHEN {name}() > 0 THEN {writes.column_expression(case, column)} END"
        update = clauses(f"UPDATE {shape.name} SET {column} = {new}", writes.where(writes.condition(case)))
        insert = writes.insert_of(case, shape.name, values.row(case, actor.role)).sql
        case.emit(actor, case.pick((update, f"{insert} RETURNING {name}()")))
    else:
        locking = f" FROM (SELECT FROM {shape.name} LIMIT 2 FOR UPDATE) s"
        case.emit(actor, f"SELECT {name}()" + case.pick(("", "", locking)))


def in_procedure(case: Case, actor: Client, tree: Any) -> None:
    name, ending = case.own_name(actor, "f"), case.pick(("", "COMMIT;", "ROLLBACK;"))
    body = block(case, printed(tree), ending=ending)
    case.emit(actor, f"CREATE PROCEDURE {name}() LANGUAGE plpgsql AS {body}")
    case.emit(actor, f"CALL {name}()")


def at_cursor(case: Case, actor: Client, tree: Any) -> None:
    if not isinstance(tree, ast.UpdateStmt | ast.DeleteStmt):
        make = case.pick((writes.update, writes.update, writes.delete))
        tree = make(case, actor.role, case.table.name).tree
    name, lock = case.name("c"), case.pick(("", "FOR UPDATE", "FOR SHARE"))
    tree.whereClause = ast.CurrentOfExpr(cursor_name=name, cvarno=0, cursor_param=0)
    case.emit(actor, "BEGIN")
    rows = f"SELECT * FROM {case.table.name} WHERE {writes.condition(case) or 'true'} {lock}"
    case.emit(actor, f"DECLARE {name} CURSOR FOR {rows}")
    case.emit(actor, f"FETCH 1 FROM {name}")
    if case.chance(OFTEN):  # the row under the cursor may be gone by now
        case.emit(actor, writes.honest_insert(case, actor.role, case.table.name))
    case.emit(actor, tree)
    if case.chance(SELDOM):
        case.emit(actor, f"CLOSE {name}")
    case.emit(actor, "COMMIT")


def through_view(case: Case, actor: Client, tree: Any) -> None:
    views = case.objects[f"view of {case.table.name}", actor.role]
    if not views:
        views.append(case.own_name(actor, "v"))
        options = case.pick(("", "WITH (security_barrier = true)", "WITH (security_invoker = true)"))
        tail = case.pick(("", f"WHERE {case.table.tests()[0]} WITH CHECK OPTION"))
        case.emit(actor, f"CREATE VIEW {views[0]} {options} AS SELECT * FROM {case.table.name} {tail}")
    tree.relation = trees.relation(views[0])
    tree.returningClause = None  # a view has no system columns
    case.emit(actor, tree)


def _own_table(case: Case, actor: Client) -> str:
    name = case.own_name(actor, "t")
    case.emit(actor, f"CREATE TABLE {name} (n int)")
    case.objects["later", actor.role].append(f"INSERT INTO {name} VALUES (1)")
    return name


def by_rule(case: Case, actor: Client, tree: Any) -> None:
    if isinstance(tree, ast.MergeStmt):
        return case.emit(actor, tree)
    table = _own_table(case, actor)
    name, mode = case.name("r"), case.pick(("ALSO", "INSTEAD"))
    rule = tree_of(f"CREATE RULE {name} AS ON INSERT TO {table} DO {mode} NOTHING")
    tree.returningClause = None
    rule.actions = (tree,)
    case.emit(actor, rule)
    case.emit(actor, f"INSERT INTO {table} VALUES (1)")


def by_trigger(case: Case, actor: Client, tree: Any) -> None:
    table = _own_table(case, actor)
    name = make_trigger_function(case, actor, block(case, printed(tree), ending="RETURN NEW;"))
    form = case.pick(_TRIGGERS)
    case.emit(actor, f"CREATE {form.format(unquoted(name), table)} EXECUTE FUNCTION {name}()")
    case.emit(actor, f"INSERT INTO {table} VALUES (1)")


def by_foreign_key(case: Case, actor: Client, tree: Any) -> None:
    """The server itself writes to the table, when a row that it refers to changes."""
    shape = case.table
    if not shape.may(actor.role, "OWN"):
        return case.emit(actor, tree)
    table, link = case.own_name(actor, "t"), case.name("k")
    scalars = [name for name, field in shape.fields.items() if field.base in WIRES]
    column = case.pick(scalars or list(shape.fields))
    actions = ("CASCADE", "CASCADE", "SET NULL", "SET DEFAULT")
    case.emit(actor, f"CREATE TABLE {table} AS SELECT DISTINCT {column} AS k FROM {shape.name}")
    case.emit(actor, f"CREATE UNIQUE INDEX ON {table} (k)")
    head = f"ALTER TABLE {shape.name} ADD CONSTRAINT {link} FOREIGN KEY ({column}) REFERENCES {table} (k)"
    case.emit(actor, f"{head} ON DELETE {case.pick(actions)} ON UPDATE {case.pick(actions)}")
    new_key = shape.fields[column].typed(values.any_cell(case, column))
    update = f"UPDATE {table} SET k = {new_key} WHERE k = (SELECT max(k) FROM {table})"
    case.emit(actor, case.pick((update, update, f"DELETE FROM {table}", f"TRUNCATE {table} CASCADE")))
    if case.chance(NEARLY_ALWAYS):  # or it would refuse most later rows
        case.emit(actor, f"ALTER TABLE {shape.name} DROP CONSTRAINT {link}")


def in_argument(case: Case, actor: Client, tree: Any) -> None:
    """As text, to a routine that builds SQL from text."""
    routines = [routine for routine in case.privileges(actor).routines if routine.runs_text]
    if not routines:
        return in_do(case, actor, tree)
    case.emit(actor, calls.call_of(case, case.in_turn(routines), pasting=printed(tree)))


#: These take any statement that can run inside a transaction; the rest take only row writes.
CODE_WRAPPERS: tuple[Wrapper, ...] = weighted({in_do: 2, in_function: 1, in_procedure: 1, by_trigger: 1})
WRAPPERS: tuple[Wrapper, ...] = CODE_WRAPPERS + weighted(
    {in_cte: 3}
    | dict.fromkeys((prepared, explained, copied_out, at_cursor, through_view, by_rule, by_foreign_key), 1)
)
_CREATING = (in_function, in_procedure, by_trigger, through_view, by_rule, by_foreign_key)


def usable(case: Case, actor: Client, options: Sequence[Wrapper]) -> Sequence[Wrapper]:
    return options if case.privileges(actor).can_create else [way for way in options if way not in _CREATING]


def wrap(case: Case, actor: Client, tree: Any, options: Sequence[Wrapper] = WRAPPERS) -> None:
    case.pick(usable(case, actor, options))(case, actor, tree)
