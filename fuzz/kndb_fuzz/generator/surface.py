"""Accounts for every statement type and ALTER TABLE subcommand: generated, or excluded with a reason."""

from pglast import ast, enums

ALL_KINDS = frozenset(
    [name for name in dir(ast) if name.endswith("Stmt")] + [member.name for member in enums.AlterTableType]
)

_REASONS = {
    "needs a superuser, who is outside the envelope": """
        AlterEventTrigStmt AlterFdwStmt AlterOpFamilyStmt AlterSystemStmt CreateAmStmt CreateEventTrigStmt
        CreateFdwStmt CreateOpClassStmt CreateOpFamilyStmt CreatePLangStmt CreateTransformStmt""",
    "needs a right that an attacker is not assumed to have": """
        AlterDatabaseRefreshCollStmt AlterDatabaseSetStmt AlterDatabaseStmt
        CheckPointStmt CreateRoleStmt CreatedbStmt DropRoleStmt DropdbStmt
        ReassignOwnedStmt SecLabelStmt""",
    "touches files or loads programs": """
        AlterTableMoveAllStmt AlterTableSpaceOptionsStmt CreateTableSpaceStmt
        DropTableSpaceStmt LoadStmt""",
    "leads to another server; the attack suite covers logical replication": """
        AlterForeignServerStmt AlterPublicationStmt AlterSubscriptionStmt AlterUserMappingStmt
        CreateForeignServerStmt CreateForeignTableStmt CreateSubscriptionStmt CreateUserMappingStmt
        DropSubscriptionStmt DropUserMappingStmt ImportForeignSchemaStmt AT_AlterColumnGenericOptions
        AT_GenericOptions""",
    "outlasts the script, and does nothing that SET or GRANT does not": """
        AlterDefaultPrivilegesStmt AlterRoleSetStmt""",
    "drops the whole table, which is outside the envelope": "DropOwnedStmt",
    "concerns objects that no write to a table runs": """
        AlterCollationStmt AlterEnumStmt AlterStatsStmt AlterTSConfigurationStmt
        AlterTSDictionaryStmt CreateConversionStmt CreateEnumStmt CreateRangeStmt""",
    "only tunes the planner's view of an operator or a base type": "AlterOperatorStmt AlterTypeStmt",
    "runs only the script of a trusted extension, which a superuser installed": "AlterExtensionStmt",
    "changes only the role's own password": "AlterRoleStmt",
    "reads and writes no table": "ListenStmt NotifyStmt UnlistenStmt VariableShowStmt",
    "is made inside the server, and is never the parse of any SQL": """
        PLAssignStmt RawStmt SetOperationStmt AT_AddColumnToView AT_AddIndex AT_AddIndexConstraint
        AT_CookedColumnDefault AT_ReAddComment AT_ReAddConstraint AT_ReAddDomainConstraint AT_ReAddIndex
        AT_ReAddStatistics AT_ReplaceRelOptions""",
}
EXCLUDED = {kind: reason for reason, kinds in _REASONS.items() for kind in kinds.split()}
