"""The promises that one table seems to make, from what it was seen to refuse."""

import itertools
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from kndb_fuzz.generator.trees import Computed
from kndb_harness.catalog.mentions import Graph, mentions
from kndb_harness.catalog.model import Relation, Routine
from kndb_harness.sql.quoting import identifier, quoted, unquoted
from kndb_harness.watching.queries import Row
from kndb_subjects.contract.drafting.trials import Answer, Effect, Trials, best
from kndb_subjects.contract.terms import Promise

_VALUES_TRIED, _MAX_STATES, _MAX_COLUMNS = 3, 8, 40
_CLOSED = (Answer.DENIED, Answer.REFUSED)


class Drafted(NamedTuple):
    promise: Promise
    why: str
    weight: int = 2  # 1 where only a missing grant speaks for it


def promises_of(
    trials: Trials, graph: Graph, actors: Sequence[str], identities: Mapping[str, str]
) -> Iterator[Drafted]:
    relation = trials.relation
    columns = [name for name, c in relation.columns.items() if not c.generated and c.identity != "a"]
    insert, delete = trials.insert(), trials.delete()
    updates = {
        name: best(trials.update(name, cell) for cell in _others(trials, name))
        for name in columns[:_MAX_COLUMNS]
    }
    answers = {effect.answer for effect in (delete, *updates.values())}
    is_deliberate = Answer.REFUSED in answers or routines_using(relation, graph)
    if not is_deliberate and Answer.DONE not in (insert.answer, *answers):
        return
    weight = 2 if is_deliberate else 1
    # Where only a missing grant stops a write and a routine does it, that routine is the way to do it.
    meant = set() if Answer.REFUSED in answers else _done_by_routines(relation, graph)
    if delete.answer in _CLOSED and Answer.DONE not in answers and not meant:
        why = "No actor could update or delete a row."
        yield Drafted(_promise(relation, "is-append-only", "append-only"), why, weight)
    elif relation.primary:
        if delete.answer in _CLOSED and "DELETE" not in meant:
            why = "No actor could delete a row."
            yield Drafted(_promise(relation, "keeps-its-rows", "keeps-rows"), why, weight)
        yield from _about_columns(trials, updates, weight)
    yield from _logs(relation, [insert, delete, *updates.values()])
    yield from _isolation(relation, graph, actors, identities)


def _promise(relation: Relation, claim: str, kind: str, **terms: Any) -> Promise:
    stem = re.sub(r"\W+", "-", unquoted(relation.name).replace("_", "-")).strip("-") or "table"
    return Promise(f"{stem}-{claim}", kind, relation.name.removeprefix("public."), **terms)


def _slug(name: str) -> str:
    return re.sub(r"[^0-9A-Za-z]+", "-", name)


def _about_columns(trials: Trials, updates: Mapping[str, Effect], weight: int) -> Iterator[Drafted]:
    moving = {name: pairs for name in updates if (pairs := _transitions(trials, name))}
    frozen = tuple(name for name in updates if updates[name].answer in _CLOSED and name not in moving)
    if frozen and (moving or best(updates.values()).answer == Answer.DONE):
        why = (
            "No actor could change these in the row that was tried. If that depends on the row's state, "
            "say so with `never`."
        )
        yield Drafted(_promise(trials.relation, "has-frozen-columns", "frozen", columns=frozen), why, weight)
    for name, pairs in moving.items():
        claim = f"{_slug(unquoted(name))}-moves-in-order"
        promise = _promise(trials.relation, claim, "transitions", column=name, allowed=pairs)
        yield Drafted(promise, "Each move between its values was tried, and only these were allowed.")


def _isolation(
    relation: Relation, graph: Graph, actors: Sequence[str], identities: Mapping[str, str]
) -> Iterator[Drafted]:
    for actor in actors:
        if where := _own_rows(relation, graph, actor, identities):
            claim = f"is-isolated-for-{_slug(actor)}" if len(actors) > 1 else "is-isolated"
            promise = _promise(relation, claim, "own-rows", actor=actor, where=where)
            yield Drafted(promise, "Its row-level security says so, for the actor as it logs in.")


def routines_using(relation: Relation, graph: Graph) -> list[Routine]:
    return [user for user in graph.users[relation] if isinstance(user, Routine)]


def _done_by_routines(relation: Relation, graph: Graph) -> set[str]:
    name = re.escape(unquoted(relation.name))
    write = re.compile(rf'\b(UPDATE|DELETE)\s+(?:FROM\s+)?(?:ONLY\s+)?(?:\S+\.)?"?{name}\b', re.IGNORECASE)
    return {
        verb.upper() for routine in routines_using(relation, graph) for verb in write.findall(routine.code)
    }


def _others(trials: Trials, column: str) -> list[str]:
    field = trials.table.fields[column]
    cells = (cell for cell in (*field.ordinary, *field.edges) if not isinstance(cell, Computed))
    return [cell for cell in cells if cell is not None][: 1 + _VALUES_TRIED]


def _transitions(trials: Trials, column: str) -> tuple[tuple[str, str], ...]:
    """For a column with a few named values, of which a trigger allows some moves and refuses others."""
    pairs = itertools.permutations(_states(trials, column)[:_MAX_STATES], 2)
    answers = {(old, new): trials.update(column, new, start=old).answer for old, new in pairs}
    if not {Answer.DONE, Answer.REFUSED} <= set(answers.values()):
        return ()
    return tuple(pair for pair, answer in answers.items() if answer != Answer.REFUSED)


def _states(trials: Trials, column: str) -> list[str]:
    """The values of an enum or a boolean, or those of a string that the table's code names."""
    relation, type_ = trials.relation, trials.relation.columns[column].type
    if not relation.triggers or type_.category not in "SEB" or any(column in key for key in relation.keys):
        return []
    cells = [cell for cell in type_.labels or trials.table.fields[column].ordinary if cell and len(cell) < 40]
    return [cell for cell in cells if type_.category != "S" or cell in trials.literals]


def _logs(relation: Relation, effects: Sequence[Effect]) -> Iterator[Drafted]:
    # A change that left no record in a log is for the run to report.
    logs: dict[Relation, list[tuple[Effect, Row]]] = {}
    for effect in effects:
        if effect.answer == Answer.DONE:
            for log, last_record in dict(effect.records).items():
                logs.setdefault(log, []).append((effect, last_record))
    for log, seen in logs.items():
        changes, records = zip(*seen, strict=True)
        columns = zip(log.columns, zip(*records, strict=True), strict=True)
        match = " AND ".join(filter(None, (_term(relation, name, changes, cells) for name, cells in columns)))
        if re.search(r"\b(new|old)\b", match) and any(change.old for change in changes):
            claim, name = f"is-logged-in-{_slug(unquoted(log.name))}", log.name.removeprefix("public.")
            why = (
                "A change to it was seen to add a record there. If several tables share that log, narrow "
                "the match."
            )
            yield Drafted(_promise(relation, claim, "logged", log=name, match=match), why)


def _term(relation: Relation, name: str, changes: Sequence[Effect], cells: Row) -> str:
    """SQL for how the log's column `name` followed from every change. It held one of `cells` after each."""
    if set(cells) == {None}:
        return ""
    if len(set(cells)) == 1 and cells[0] in (unquoted(relation.name), relation.name):
        return f"record.{name}::text = {quoted(cells[0])}"  # the log may serve other tables too
    sides = {
        "old{0}": [change.old for change in changes],
        "new{0}": [change.new for change in changes],
        "coalesce(new{0}, old{0})": [change.new or change.old for change in changes],
        "coalesce(old{0}, new{0})": [change.old or change.new for change in changes],
    }
    for side, rows in sides.items():
        if column := _copied_column(relation, name, rows, cells):
            return f"record.{name}::text IS NOT DISTINCT FROM {side.format(f'.{column}')}::text"
        if "(" not in side and all(_is_json_of(relation, *pair) for pair in zip(rows, cells, strict=True)):
            return f"({side[:3]} IS NULL OR record.{name}::jsonb = to_jsonb({side[:3]}))"
    return ""


def _copied_column(relation: Relation, name: str, rows: Sequence[Row | None], cells: Row) -> str:
    """The column of `rows` that holds the cells. Unless they vary, it must have a like name too."""
    for at, column in sorted(enumerate(relation.columns), key=lambda pair: unquoted(pair[1]) not in name):
        if (unquoted(column) in name or len(set(cells)) > 1) and tuple(
            row and row[at] for row in rows
        ) == cells:
            return column
    return ""


def _is_json_of(relation: Relation, row: Row | None, cell: str | None) -> bool:
    if row is None or cell is None:
        return row is None and cell is None
    try:
        data = json.loads(cell)
    except ValueError:
        return False
    names = list(map(unquoted, relation.columns))
    if not isinstance(data, dict) or set(data) != set(names):
        return False
    return all(
        text is None or str(data[name]) == text
        for name, text, column in zip(names, row, relation.columns.values(), strict=True)
        if column.type.category == "S" or column.type.base.startswith("int")
    )


def _own_rows(relation: Relation, graph: Graph, actor: str, identities: Mapping[str, str]) -> str:
    rights = relation.rights.get(actor, frozenset())
    if not relation.secured or rights.isdisjoint({"INSERT", "UPDATE", "DELETE"}):
        return ""
    where = _policies(relation, graph, actor, identities)
    # A table that a policy reads is filtered by policies of its own, which the observer is not subject to.
    for other in graph.named_in(where):
        if not (isinstance(other, Relation) and other.secured and other.name in where):
            continue
        if other is not relation and (visible := _policies(other, graph, actor, identities)):
            bare = identifier(unquoted(other.name))
            outer = bare.join(re.split(rf'{re.escape(other.name)}(?![\w"])', where))
            where = f"(WITH {bare} AS (SELECT * FROM {other.name} WHERE {visible}) SELECT {outer})"
    unsettled = "current_setting" in where or any(
        mentions(node.code).settings_read for node in graph.named_in(where) if isinstance(node, Routine)
    )
    return "" if unsettled else where


def _policies(relation: Relation, graph: Graph, actor: str, identities: Mapping[str, str]) -> str:
    """Their conditions, with the actor's identity in the place of whatever tells it."""
    conditions = []
    for condition in dict.fromkeys(using for _, using in relation.policies if using != "true"):
        for routine in (node for node in graph.named_in(condition) if isinstance(node, Routine)):
            read = mentions(routine.code).settings_read
            if len(read) == 1 and read[0] in identities and not routine.arguments:
                identity = f"{identities[read[0]]}::{routine.result.sql_type}"
                condition = condition.replace(f"{routine.name}()", identity)
        for name, value in identities.items():
            reading = rf"(?i)current_setting\('{re.escape(name)}'::text(?:, \w+)?\)"
            condition = value.join(re.split(reading, condition))
        around_the_role = re.split(r"\b(?:CURRENT_USER|SESSION_USER|CURRENT_ROLE)\b", condition)
        conditions.append(quoted(actor).join(around_the_role))
    return " OR ".join(" ".join(condition.split()) for condition in conditions)
