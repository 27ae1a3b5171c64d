"""What `progress` also asks of a target that follows our manual, mostly in scripts with no function."""

import re
from collections.abc import Sequence

from kndb_harness.judging.history import Event
from kndb_harness.judging.violation import Fault
from kndb_harness.sql.incidents import incident_of
from kndb_harness.sql.shape import shape_of
from kndb_subjects.kndb.fixture import COLUMN_DEFINITIONS
from kndb_subjects.kndb.oracle.intent import Insert, inserted_rows, intent_of
from kndb_subjects.kndb.oracle.model import overlap
from kndb_subjects.kndb.oracle.prediction import Foreseen

#: A trigger has interfered; a feature is missing; the table is ill defined.
_ODD = ("27000", "0A000", "42P16")
_RAISED = "P0001"
_SINGLE_WRITES = ({"InsertStmt", "SelectStmt"}, {"UpdateStmt"}, {"UpdateStmt", "SelectStmt"}, {"CopyStmt"})
#: The manual's limits say nothing against these.
_HARMLESS = {
    *("VacuumStmt", "ClusterStmt", "ReindexStmt", "IndexStmt", "CommentStmt", "GrantStmt", "LockStmt"),
    *("CreateTrigStmt", "CreatePolicyStmt", "AlterPolicyStmt", "CreateStatsStmt", "CreatePublicationStmt"),
    *("ViewStmt", "SelectStmt", "CreateSeqStmt", "CreateSchemaStmt", "CreateDomainStmt", "CompositeTypeStmt"),
    *("AlterTableStmt", "AT_SetStatistics", "AT_SetStorage", "AT_SetCompression", "AT_SetRelOptions"),
    *("AT_ResetRelOptions", "AT_SetOptions", "AT_ResetOptions", "AT_ClusterOn", "AT_DropCluster"),
    *("AT_AddColumn", "AT_ColumnDefault", "AT_AddConstraint", "AT_DropConstraint", "AT_ValidateConstraint"),
    *("AT_SetNotNull", "AT_DropNotNull", "AT_ChangeOwner", "AT_ReplicaIdentity", "AT_SetTableSpace"),
    *("AT_SetLogged", "AT_EnableRowSecurity", "AT_DisableRowSecurity", "AT_ForceRowSecurity"),
    *("AT_NoForceRowSecurity", "AT_EnableTrigAll", "AT_DisableTrigUser", "AT_EnableTrigUser"),
}
_TIE_BREAK = re.compile(r"SELECT epistemic\.set_tie_break\('fact', '(\w+)'\)")
_SUSPECT = re.compile(r"epistemic(?!\.epistemic_kind)|sys_time.*STORED", re.IGNORECASE | re.DOTALL)
_DEFAULT = r"([\d.]+|tstzrange\(now\(\), 'infinity'\))"
_NINE = ", ".join(
    rf"{name} {re.escape(definition.split()[0])}( NOT NULL)?( DEFAULT {_DEFAULT})? ?"
    for name, definition in COLUMN_DEFINITIONS.items()
)
_BY_SLOT = r"( PARTITION BY (HASH|LIST|RANGE) \((entity_id|attribute|entity_id, attribute)\))?"
#: Nor against these, which name no other table's access method and put no row at risk.
_HARMLESS_FORMS = re.compile(
    rf"CREATE (TEMP )?TABLE \w+ \(({_NINE}|LIKE fact( INCLUDING \w+)?)\){_BY_SLOT}( USING \w+)?"
    rf"|CREATE TABLE \w+ PARTITION OF fact (DEFAULT|FOR VALUES ((?!PARTITION).)*\)){_BY_SLOT}"
    r"|ALTER TABLE \w+ ALTER COLUMN (?P<column>\w+) TYPE \S+ USING coalesce\((?P=column), (?P=column)\)"
    r"|DROP (TABLE fact|INDEX \w+)"
    rf"|ALTER TABLE fact (DROP|RENAME) COLUMN (?!({'|'.join(COLUMN_DEFINITIONS)})\b)[a-z\d_]+( TO \w+)?"
)
_OUR_PARTITION = re.compile(
    r"CREATE TABLE \w+ PARTITION OF fact (DEFAULT|FOR VALUES ((?!PARTITION).)*\)) USING epistemic"
)
_REMOVAL = re.compile(r"(?:DROP TABLE|TRUNCATE|ALTER TABLE \w+ DETACH PARTITION) (\w+)")


def odd_failure(step: Foreseen) -> Fault | None:
    """Whatever its rows, a lone INSERT or UPDATE can fail only for the reasons that the manual lists."""
    event, shape = step.event, shape_of(step.event.step.sql)
    if event.sqlstate not in _ODD or shape.kinds not in _SINGLE_WRITES or shape.relations != {"fact"}:
        return None
    if not (event.by_enforcer or event.sqlstate == "27000"):
        return None
    return step.failure("a write failed for no reason that the rules give", "a result, or a rule's refusal")


def harmless_refusal(step: Foreseen, events: Sequence[Event]) -> Fault | None:
    event, shape = step.event, shape_of(step.event.step.sql)
    if not event.by_enforcer or not step.scene.is_as_found(event):
        return None
    harmless = shape.kinds <= _HARMLESS and shape.kind != "SelectStmt" and not _SUSPECT.search(event.step.sql)
    if harmless or _HARMLESS_FORMS.fullmatch(event.step.sql) or _is_harmless_to_partitions(step, events):
        return step.failure("a harmless command was refused", "it succeeds")
    return None


def _is_harmless_to_partitions(step: Foreseen, events: Sequence[Event]) -> bool:
    """A partition that has never been written to may go, and a parent with no access method takes ours."""
    event = step.event
    if event.others_active or event.in_transaction:
        return False
    if removal := _REMOVAL.fullmatch(event.step.sql):
        return removal[1] in step.scene.unwritten
    earlier = (other for other in reversed(events[: step.position]) if other.tag not in ("GRANT", "COMMIT"))
    if not (_OUR_PARTITION.fullmatch(event.step.sql) and (made := next(earlier, None)) and made.ok):
        return False
    is_sound = made.step.sql.startswith("CREATE TABLE fact (") and _HARMLESS_FORMS.fullmatch(made.step.sql)
    return bool(is_sound) and step.seen.access_method is None


def fired_trigger(step: Foreseen) -> Fault | None:
    """An eviction fires none of the user's triggers, so one on UPDATE cannot fail an INSERT."""
    event, scene = step.event, step.scene
    if event.sqlstate != _RAISED or event.others_active or scene.inserts_run_code or scene.code_alters:
        return None
    if scene.code_writes or not (scene.is_as_found(event) and inserted_rows(event.step)):
        return None
    return step.failure("an eviction fired a trigger", "the write succeeds")


def ignored_setting(step: Foreseen) -> Fault | None:
    """The oracle asks the target for its tie-break, so that had better be the one that it was given."""
    event, asked = step.event, _TIE_BREAK.fullmatch(step.event.step.sql)
    if not (asked and event.ok and event.after and event.after.definition) or event.in_transaction:
        return None
    if event.after.registries.last_writer_wins == (asked[1] == "last_writer_wins"):
        return None
    return Fault("a change of the tie-break had no effect", asked[1], "the other policy")


def needless_wait(step: Foreseen, events: Sequence[Event]) -> Fault | None:
    """A write waits only for an uncommitted row that it conflicts with.

    Judged where it is the only step that waited, and the open transactions have done nothing but insert.
    """
    event = step.event
    if not event.waited or step.scene.reshaped or step.scene.has_keys:
        return None
    if not (rows := inserted_rows(event.step)) or sum(other.waited for other in events) > 1:
        return None
    # Two writes that overlap one row both want to close it.
    wanted = rows + [old for old in step.seen.rows if any(overlap(old, row) for row in rows)]
    for other in events[: step.position]:
        control = shape_of(other.step.sql).kind == "TransactionStmt" or incident_of(other.step.sql)
        if control or not other.in_transaction:
            continue
        intent = intent_of(other.step.sql, other.step.copy_data)
        if not isinstance(intent, Insert):
            return None
        if other.step.connection == event.step.connection:
            continue
        if any(overlap(theirs, row) for theirs in intent.rows for row in wanted):
            return None
    return Fault("a write waited for a transaction that had no rival of it", "no wait", str(rows[0]))
