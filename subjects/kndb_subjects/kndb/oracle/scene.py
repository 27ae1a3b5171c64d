"""What a script has done so far that could change what a plain write means, or excuse its refusal."""

import re
from dataclasses import dataclass, field

from kndb_harness.judging.history import Event
from kndb_harness.sql.incidents import Incident, incident_of
from kndb_harness.sql.shape import WRITES, shape_of
from kndb_subjects.kndb.roles import REGISTRAR

#: After anything else has succeeded, a refusal may be the owner's doing, which is outside the envelope.
INNOCENT = (WRITES - {"TruncateStmt"}) | {
    *("SelectStmt", "OnConflict", "TransactionStmt", "ExplainStmt", "PrepareStmt", "ExecuteStmt", "DoStmt"),
    *("CallStmt", "CreateFunctionStmt", "DeclareCursorStmt", "FetchStmt", "ClosePortalStmt", "LockStmt"),
    *("VacuumStmt", "ClusterStmt", "ReindexStmt", "CommentStmt", "DiscardStmt", "DeallocateStmt"),
    *("AlterTableStmt", "AT_SetStatistics", "AT_SetStorage", "AT_SetCompression", "AT_SetRelOptions"),
    *("AT_ResetRelOptions", "AT_SetOptions", "AT_ResetOptions", "AT_ClusterOn", "AT_DropCluster"),
}
#: Settings that change neither what a literal means nor who writes it.
_NEUTRAL = (
    *("enable_", "synchronous_commit", "work_mem", "plan_cache_mode", "extra_float_digits", "lock_timeout"),
    *("debug_parallel_query", "default_transaction_isolation", "default_table_access_method"),
    *("datestyle", "intervalstyle", "bytea_output"),  # the model reads only ISO dates
)
_WITHIN_CODE = (WRITES - {"TruncateStmt"}) | {
    *("CreateFunctionStmt", "SelectStmt", "OnConflict", "ReturnStmt", "DoStmt", "VariableSetStmt")
}
#: These neither put a row in a table nor give its name to another.
_ROWLESS = {"CreateStmt", "GrantStmt", "DropStmt", "AlterTableStmt", "AT_DetachPartition", "VariableSetStmt"}
_PUBLISHING = re.compile(r"CREATE PUBLICATION \w+( FOR TABLE fact)?")
_ON_INSERT = 1 << 2  # among a trigger's events
_ENDINGS = (Incident.DISCONNECT, Incident.TERMINATE)


@dataclass
class Scene:
    reshaped: bool = False
    inserts_run_code: bool = False  # or may: the same, but for triggers on other events
    has_code: bool = False
    code_writes: bool = False
    code_alters: bool = False  # a function of the script's runs DDL
    #: Anywhere in the script, since a unique index counts before its build ends, and even if that fails.
    has_keys: bool = False
    unsettled: bool = False  # code may have changed any session's settings
    reconfigured: set[object] = field(default_factory=set)  # connections
    fixed_snapshots: set[object] = field(default_factory=set)  # connections whose transactions may have one
    gives_identity: bool = False  # the target gives its tables a replica identity, so they can be published
    unwritten: set[str] = field(default_factory=set)  # partitions that no write can have reached yet

    def is_as_found(self, event: Event) -> bool:
        return not self.unsettled and event.step.connection not in self.reconfigured

    def follow(self, event: Event) -> None:
        shape, connection = shape_of(event.step.sql), event.step.connection
        if "CreateFunctionStmt" in shape.kinds:
            self.has_code = True
            self.code_writes |= not WRITES.isdisjoint(shape.kinds)
            self.code_alters |= not shape.kinds <= _WITHIN_CODE
        if not (shape.kinds and shape.kinds <= _ROWLESS) or event.others_active:
            self.unwritten.clear()
        elif event.ok and "partbound" in shape.tree and not shape.tree.get("if_not_exists"):
            self.unwritten.add(shape.relation)
        if incident_of(event.step.sql) in _ENDINGS:
            self.reconfigured.discard(connection)
        # A block can commit part of its work and then fail.
        if event.step.role != REGISTRAR and (event.ok or shape.kind in ("DoStmt", "CallStmt")):
            self._take_effect(event)

    def _take_effect(self, event: Event) -> None:
        """Notes what a step that has run may have done to settings and to the table."""
        shape, connection = shape_of(event.step.sql), event.step.connection
        if shape.kind == "VariableSetStmt":
            name = shape.tree.get("name", "")
            if "isolation" in name or "TRANSACTION" in name or "SESSION" in name:
                self.fixed_snapshots.add(connection)
            if not name.lower().startswith(_NEUTRAL):
                self.reconfigured.add(connection)
            return
        self.unsettled |= "VariableSetStmt" in shape.kinds or "set_config" in event.step.sql.lower()
        if self.gives_identity and _PUBLISHING.fullmatch(event.step.sql):
            return
        if not (shape.kinds <= INNOCENT or _is_plain_index(event) or _adds_plain_columns(event)):
            self.reshaped = True
            self.inserts_run_code |= shape.kind != "CreateTrigStmt" or bool(shape.tree["events"] & _ON_INSERT)


def _adds_plain_columns(event: Event) -> bool:
    """Each has a constant for its default, and no constraint. To make a domain is a reshaping by itself."""
    shape = shape_of(event.step.sql)
    if shape.kinds != {"AlterTableStmt", "AT_AddColumn"}:
        return False
    columns = (command["AlterTableCmd"]["def"]["ColumnDef"] for command in shape.tree.get("cmds", ()))
    clauses = ([item["Constraint"] for item in column.get("constraints", ())] for column in columns)
    return all(
        len(found) == 1 and found[0]["contype"] == "CONSTR_DEFAULT" and "A_Const" in found[0]["raw_expr"]
        for found in clauses
    )


def _is_plain_index(event: Event) -> bool:
    """An index on bare columns runs none of the owner's code."""
    shape = shape_of(event.step.sql)
    if shape.kind != "IndexStmt" or "whereClause" in shape.tree:
        return False
    return all("name" in item["IndexElem"] for item in shape.tree["indexParams"])
