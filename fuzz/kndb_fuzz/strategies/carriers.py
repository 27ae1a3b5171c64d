"""Carriers: the ways in which one statement can get another one run."""

from collections.abc import Callable
from typing import Any

from pglast import ast

from kndb_fuzz import trees
from kndb_fuzz.strategies import values, writes
from kndb_fuzz.strategies.case import Actor, Case
from kndb_fuzz.trees import printed, quoted, tree_of
from kndb_harness.roles import OWNER, SENSOR

Carrier = Callable[[Case, Actor, Any], None]


def _returning_rows(tree: Any) -> Any:
    tree.returningClause = tree.returningClause or tree_of("DELETE FROM t RETURNING 1").returningClause
    return tree


def block(case: Case, sql: str, *, ending: str = "") -> str:
    """A PL/pgSQL body that runs the statement: directly or by EXECUTE, once or twice, caught or not."""
    has_result = "RETURNING" in sql or sql.startswith(("SELECT", "WITH"))
    line = f"EXECUTE {quoted(sql)};" if has_result or case.chance(0.25) else f"{sql};"
    form = case.below(8)
    if form == 5:
        line = f"FOR n IN 1..2 LOOP {line} END LOOP;"
    elif form >= 6:
        undo = " RAISE division_by_zero;" * (form == 7)
        line = f"BEGIN {line}{undo} EXCEPTION WHEN OTHERS THEN NULL; END;"
    return quoted(f"BEGIN {line} {ending} END")


def routine_options(case: Case, actor: Actor) -> str:
    # An entitled role that lends out its rights is outside the envelope.
    options = ("", "", "SET search_path = public, pg_catalog", "SECURITY DEFINER" * (actor.role != SENSOR))
    return case.pick(options)


def in_cte(case: Case, actor: Actor, tree: Any) -> None:
    """Alone, or beside a second write in the same statement, which cannot see the first one's rows."""
    if case.chance(0.6):
        outer = case.pick(writes.ROW_WRITES)(case, actor.role, "fact").tree
    else:
        outer = tree_of(case.pick(("SELECT 1", "SELECT count(*) FROM w")))
    outer.withClause = tree_of("WITH w AS (SELECT) SELECT").withClause
    outer.withClause.ctes[0].ctequery = _returning_rows(tree)
    case.emit(actor, outer)


def prepared(case: Case, actor: Actor, tree: Any) -> None:
    name = case.name("p")
    case.emit(actor, ast.PrepareStmt(name=name, query=tree))
    case.objects["later", actor.role].append(f"EXECUTE {name}")
    case.emit(actor, f"EXECUTE {name}")


def explained(case: Case, actor: Actor, tree: Any) -> None:
    case.emit(actor, ast.ExplainStmt(query=tree, options=(ast.DefElem(defname="analyze"),)))


def copied_out(case: Case, actor: Actor, tree: Any) -> None:
    case.emit(actor, ast.CopyStmt(query=_returning_rows(tree), is_from=False))


def in_do(case: Case, actor: Actor, tree: Any) -> None:
    case.emit(actor, f"DO {block(case, printed(tree))}")


def in_function(case: Case, actor: Actor, tree: Any) -> None:
    name, sql = case.name("f"), printed(tree)
    language = case.below(3 if isinstance(tree, ast.InsertStmt | ast.UpdateStmt | ast.DeleteStmt) else 2)
    if language == 0:
        body = f"LANGUAGE plpgsql AS {block(case, sql, ending='RETURN 1;')}"
    else:
        body = (
            f"LANGUAGE sql AS {quoted(sql + '; SELECT 1')}"
            if language == 1
            else f"BEGIN ATOMIC {sql}; RETURN 1; END"
        )
    case.emit(actor, f"CREATE FUNCTION {name}() RETURNS int {routine_options(case, actor)} {body}")
    case.objects["function", actor.role].append(name)
    case.objects["later", actor.role].append(f"SELECT {name}()")
    if case.chance(0.25):  # from inside another write
        cells = values.row(case, actor.role)
        outer = trees.insert("fact", list(cells), trees.values(list(cells), [cells]))
        case.emit(
            actor, case.pick((f"UPDATE fact SET value = {name}()", f"{printed(outer)} RETURNING {name}()"))
        )
    else:
        case.emit(
            actor, f"SELECT {name}()" + case.pick(("", "", " FROM (SELECT FROM fact LIMIT 2 FOR UPDATE) s"))
        )


def in_procedure(case: Case, actor: Actor, tree: Any) -> None:
    name, ending = case.name("f"), case.pick(("", "COMMIT;", "ROLLBACK;"))
    body = block(case, printed(tree), ending=ending)
    case.emit(actor, f"CREATE PROCEDURE {name}() LANGUAGE plpgsql AS {body}")
    case.emit(actor, f"CALL {name}()")


def at_cursor(case: Case, actor: Actor, tree: Any) -> None:
    if not isinstance(tree, ast.UpdateStmt | ast.DeleteStmt):
        tree = case.pick((writes.update, writes.update, writes.delete))(case, actor.role, "fact").tree
    name, lock = case.name("c"), case.pick(("", "FOR UPDATE", "FOR SHARE"))
    tree.whereClause = ast.CurrentOfExpr(cursor_name=name, cvarno=0, cursor_param=0)
    case.emit(actor, "BEGIN")
    case.emit(
        actor, f"DECLARE {name} CURSOR FOR SELECT * FROM fact WHERE {writes.condition(case) or 'true'} {lock}"
    )
    case.emit(actor, f"FETCH 1 FROM {name}")
    if case.chance(0.4):  # the row under the cursor may be gone by now
        case.emit(actor, writes.honest_insert(case, actor.role, "fact"))
    case.emit(actor, tree)
    if case.chance(0.1):
        case.emit(actor, f"CLOSE {name}")
    case.emit(actor, "COMMIT")


def through_view(case: Case, actor: Actor, tree: Any) -> None:
    views = case.objects["view", actor.role]
    if not views:
        views.append(case.name("v"))
        options = case.pick(("", "WITH (security_barrier = true)", "WITH (security_invoker = true)"))
        tail = case.pick(("", "WHERE entity_id > 0 WITH CHECK OPTION"))
        case.emit(actor, f"CREATE VIEW {views[0]} {options} AS SELECT * FROM fact {tail}")
    tree.relation = trees.relation(views[0])
    tree.returningClause = None  # a view has no system columns
    case.emit(actor, tree)


def _lever(case: Case, actor: Actor) -> str:
    name = case.name("t")
    case.emit(actor, f"CREATE TABLE {name} (lever int)")
    case.objects["later", actor.role].append(f"INSERT INTO {name} VALUES (1)")
    return name


def by_rule(case: Case, actor: Actor, tree: Any) -> None:
    if isinstance(tree, ast.MergeStmt):
        return case.emit(actor, tree)
    table = _lever(case, actor)
    rule = tree_of(
        f"CREATE RULE {case.name('r')} AS ON INSERT TO {table} DO {case.pick(('ALSO', 'INSTEAD'))} NOTHING"
    )
    tree.returningClause = None
    rule.actions = (tree,)
    case.emit(actor, rule)
    case.emit(actor, f"INSERT INTO {table} VALUES (1)")


def by_trigger(case: Case, actor: Actor, tree: Any) -> None:
    table, name = _lever(case, actor), case.name("f")
    body = block(case, printed(tree), ending="RETURN NEW;")
    case.emit(
        actor,
        f"CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql {routine_options(case, actor)} AS {body}",
    )
    form = case.pick(
        (
            "TRIGGER {} BEFORE INSERT ON {} FOR EACH ROW",
            "TRIGGER {} AFTER INSERT ON {} FOR EACH STATEMENT",
            "CONSTRAINT TRIGGER {} AFTER INSERT ON {} INITIALLY DEFERRED FOR EACH ROW",
        )
    )
    case.emit(actor, f"CREATE {form.format(name, table)} EXECUTE FUNCTION {name}()")
    case.emit(actor, f"INSERT INTO {table} VALUES (1)")


def by_foreign_key(case: Case, actor: Actor, tree: Any) -> None:
    """The server itself writes to the table, when a row that it refers to changes."""
    if actor.role != OWNER:
        return case.emit(actor, tree)
    table, column = (
        case.name("t"),
        case.pick(("entity_id", "attribute", "value", "ep_specificity", "ep_confidence")),
    )
    actions = ("CASCADE", "CASCADE", "SET NULL", "SET DEFAULT")
    case.emit(actor, f"CREATE TABLE {table} AS SELECT DISTINCT {column} AS k FROM fact")
    case.emit(actor, f"CREATE UNIQUE INDEX ON {table} (k)")
    case.emit(
        actor,
        f"ALTER TABLE fact ADD CONSTRAINT {table} FOREIGN KEY ({column}) REFERENCES {table} (k) "
        f"ON DELETE {case.pick(actions)} ON UPDATE {case.pick(actions)}",
    )
    new_key = writes.typed(column, values.any_cell(case, column))
    update = f"UPDATE {table} SET k = {new_key} WHERE k = (SELECT max(k) FROM {table})"
    case.emit(actor, case.pick((update, update, f"DELETE FROM {table}", f"TRUNCATE {table} CASCADE")))
    if case.chance(0.8):  # or it would refuse most later rows
        case.emit(actor, f"ALTER TABLE fact DROP CONSTRAINT {table}")


#: These take any statement that can run inside a transaction; the rest take only row writes.
CODE_CARRIERS: tuple[Carrier, ...] = (in_do, in_do, in_function, in_procedure, by_trigger)
CARRIERS: tuple[Carrier, ...] = (
    *CODE_CARRIERS,
    *(
        in_cte,
        in_cte,
        in_cte,
        prepared,
        explained,
        copied_out,
        at_cursor,
        through_view,
        by_rule,
        by_foreign_key,
    ),
)
