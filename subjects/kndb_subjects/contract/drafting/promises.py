"""The promises that one table seems to make, from what it was seen to refuse."""

import itertools
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from kndb_fuzz.generator.trees import Computed
from kndb_harness.catalog.mentions import Graph, mentions
from kndb_harness.catalog.model import Relation, Routine
from kndb_harness.sql.quoting import identifier, quoted, unquoted
from kndb_harness.watching.queries import Row
from kndb_subjects.contract.drafting.trials import Answer, Effect, Trials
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
    table, stem = (
        relation.name.removeprefix("public."),
        re.sub(r"\W+", "-", unquoted(relation.name).replace("_", "-")).strip("-") or "table",
    )
    columns = [
        name for name, column in relation.columns.items() if not column.generated and column.identity != "a"
    ][:_MAX_COLUMNS]
    insert, delete = trials.insert(), trials.delete()
    updates = {name: _best([trials.update(name, cell) for cell in _others(trials, name)]) for name in columns}
    answers = [effect.answer for effect in (delete, *updates.values())]
    written_for_us = any(isinstance(user, Routine) for user in graph.users[relation])
    if Answer.DONE not in (insert.answer, *answers) and Answer.REFUSED not in answers and not written_for_us:
        return
    weight = 1 + (Answer.REFUSED in answers or written_for_us)
    # Where only a missing grant stops a write and a routine does it, that routine is the way to do it.
    meant = set() if Answer.REFUSED in answers else _done_by_routines(relation, graph)
    if delete.answer in _CLOSED and Answer.DONE not in answers and not meant:
        yield Drafted(
            Promise(f"{stem}-is-append-only", "append-only", table),
            "No actor could update or delete a row.",
            weight,
        )
    elif relation.primary:
        if delete.answer in _CLOSED and "DELETE" not in meant:
            yield Drafted(
                Promise(f"{stem}-keeps-its-rows", "keeps-rows", table), "No actor could delete a row.", weight
            )
        moving = {name: pairs for name in columns if (pairs := _transitions(trials, name))}
        frozen = tuple(
            name for name, effect in updates.items() if effect.answer in _CLOSED and name not in moving
        )
        if frozen and (moving or any(effect.answer == Answer.DONE for effect in updates.values())):
            why = (
                "No actor could change these in the row that was tried. If that depends on the row's state, "
                "say so with `never`."
            )
            yield Drafted(Promise(f"{stem}-has-frozen-columns", "frozen", table, columns=frozen), why, weight)
        for name, pairs in moving.items():
            promise = Promise(
                f"{stem}-{re.sub(r'[^0-9A-Za-z]+', '-', unquoted(name))}-moves-in-order",
                "transitions",
                table,
                column=name,
                allowed=pairs,
            )
            yield Drafted(promise, "Each move between its values was tried, and only these were allowed.")
    yield from _logs(relation, table, stem, [insert, delete, *updates.values()])
    for actor in actors:
        if where := _own_rows(relation, graph, actor, identities):
            name = f"{stem}-is-isolated" + f"-for-{re.sub(r'[^0-9A-Za-z]+', '-', actor)}" * (len(actors) > 1)
            yield Drafted(
                Promise(name, "own-rows", table, actor=actor, where=where),
                "Its row-level security says so, for the actor as it logs in.",
            )


def _done_by_routines(relation: Relation, graph: Graph) -> set[str]:
    name = re.escape(unquoted(relation.name))
    write = re.compile(rf'\b(UPDATE|DELETE)\s+(?:FROM\s+)?(?:ONLY\s+)?(?:\S+\.)?"?{name}\b', re.IGNORECASE)
    routines = (user for user in graph.users[relation] if isinstance(user, Routine))
    return {verb.upper() for routine in routines for verb in write.findall(routine.code)}


def _best(effects: Sequence[Effect]) -> Effect:
    return max(effects, key=lambda effect: effect.answer, default=Effect(Answer.UNCLEAR))


def _others(trials: Trials, column: str) -> list[str]:
    field = trials.table.fields[column]
    cells = [
        cell
        for cell in (*field.ordinary, *field.edges)
        if cell is not None and not isinstance(cell, Computed)
    ]
    return cells[: 1 + _VALUES_TRIED]


def _transitions(trials: Trials, column: str) -> tuple[tuple[str, str], ...]:
    """For a column with a few named values, of which a trigger allows some moves and refuses others."""
    details, relation = trials.relation.columns[column], trials.relation
    if (
        not relation.triggers
        or details.type.category not in "SEB"
        or any(column in key for key in relation.keys)
    ):
        return ()
    states = [
        cell
        for cell in details.type.labels or trials.table.fields[column].ordinary
        if cell and len(cell) < 40
    ]
    states = [state for state in states if details.type.category != "S" or state in trials.literals][
        :_MAX_STATES
    ]
    moves = {
        (old, new): trials.update(column, new, start=old).answer
        for old, new in itertools.permutations(states, 2)
    }
    seen = set(moves.values())
    return (
        tuple(move for move, answer in moves.items() if answer != Answer.REFUSED)
        if {Answer.DONE, Answer.REFUSED} <= seen
        else ()
    )


def _logs(relation: Relation, table: str, stem: str, effects: Sequence[Effect]) -> Iterator[Drafted]:
    done = [effect for effect in effects if effect.answer == Answer.DONE]
    for log in dict.fromkeys(log for effect in done for log, _ in effect.records):
        # A change that left no record here is for the run to report.
        seen = [
            (effect, records[-1])
            for effect in done
            if (records := [row for where, row in effect.records if where is log])
        ]
        terms = [
            term
            for at, name in enumerate(log.columns)
            if (term := _term(relation, name, [(e, row[at]) for e, row in seen]))
        ]
        if any(re.search(r"\b(new|old)\b", term) for term in terms) and any(effect.old for effect, _ in seen):
            promise = Promise(
                f"{stem}-is-logged-in-{re.sub(r'[^0-9A-Za-z]+', '-', unquoted(log.name))}",
                "logged",
                table,
                log=log.name.removeprefix("public."),
                match=" AND ".join(terms),
            )
            yield Drafted(
                promise,
                "A change to it was seen to add a record there. If several tables share that log, narrow "
                "the match.",
            )


def _term(relation: Relation, name: str, seen: Sequence[tuple[Effect, str | None]]) -> str:
    """How the log's column followed from the change, every time."""
    if all(cell is None for _, cell in seen):
        return ""
    if len({cell for _, cell in seen}) == 1 and _is_name_of(relation, label := seen[0][1] or ""):
        return f"record.{name}::text = {quoted(label)}"  # the log may serve other tables too
    effects = [effect for effect, _ in seen]
    sides: dict[str, list[Row | None]] = {
        "old{0}": [effect.old for effect in effects],
        "new{0}": [effect.new for effect in effects],
        "coalesce(new{0}, old{0})": [effect.new or effect.old for effect in effects],
        "coalesce(old{0}, new{0})": [effect.old or effect.new for effect in effects],
    }
    # A value may be the same by chance, so a column of the same name is tried first, and any other only if it
    # varied.
    columns = sorted(enumerate(relation.columns), key=lambda pair: unquoted(pair[1]) not in name)
    varied = len({cell for _, cell in seen}) > 1
    for side, rows in sides.items():
        for at, column in columns:
            if (varied or unquoted(column) in name) and all(
                (row and row[at]) == cell for row, (_, cell) in zip(rows, seen, strict=True)
            ):
                value = side.format(f".{column}")
                return f"record.{name}::text IS NOT DISTINCT FROM {value}::text"
        if "(" not in side and all(
            _is_json_of(relation, row, cell) for row, (_, cell) in zip(rows, seen, strict=True)
        ):
            return f"({side[:3]} IS NULL OR record.{name}::jsonb = to_jsonb({side[:3]}))"
    return ""


def _is_name_of(relation: Relation, text: str) -> bool:
    return text in (unquoted(relation.name), relation.name)


def _is_json_of(relation: Relation, row: Row | None, cell: str | None) -> bool:
    if row is None or cell is None:
        return row is None and cell is None
    try:
        data = json.loads(cell)
    except ValueError:
        return False
    names = list(map(unquoted, relation.columns))
    plain = (
        (name, text)
        for name, text, column in zip(names, row, relation.columns.values(), strict=True)
        if column.type.category == "S" or column.type.base.startswith("int")
    )
    return (
        isinstance(data, dict)
        and set(data) == set(names)
        and all(text is None or str(data[name]) == text for name, text in plain)
    )


def _own_rows(relation: Relation, graph: Graph, actor: str, identities: Mapping[str, str]) -> str:
    if not relation.secured or relation.rights.get(actor, frozenset()).isdisjoint(
        {"INSERT", "UPDATE", "DELETE"}
    ):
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
            if (
                len(read := mentions(routine.code).settings_read) == 1
                and read[0] in identities
                and not routine.arguments
            ):
                condition = condition.replace(
                    f"{routine.name}()", f"{identities[read[0]]}::{routine.result.sql_type}"
                )
        for name, value in identities.items():
            condition = value.join(
                re.split(
                    rf"current_setting\('{re.escape(name)}'::text(?:, \w+)?\)", condition, flags=re.IGNORECASE
                )
            )
        conditions.append(
            quoted(actor).join(re.split(r"\b(?:CURRENT_USER|SESSION_USER|CURRENT_ROLE)\b", condition))
        )
    return " OR ".join(" ".join(condition.split()) for condition in conditions)
