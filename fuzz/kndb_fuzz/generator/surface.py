"""Accounts for every statement type and ALTER TABLE subcommand: generated, or excluded with a reason."""

from pglast import ast, enums

ALL_KINDS = frozenset(
    [name for name in dir(ast) if name.endswith("Stmt")] + [member.name for member in enums.AlterTableType]
)

#: The server refuses these to each of KNDB's actors, and a test tries them.
_NO_RIGHT = {
    "needs a superuser, who is outside the envelope": """
        AlterEventTrigStmt AlterFdwStmt AlterOpFamilyStmt AlterSystemStmt AlterTypeStmt CreateAmStmt
        CreateEventTrigStmt CreateFdwStmt CreateOpClassStmt CreateOpFamilyStmt CreatePLangStmt
        CreateTransformStmt""",
    "needs a right that an attacker is not assumed to have": """
        AlterDatabaseRefreshCollStmt AlterDatabaseSetStmt AlterDatabaseStmt
        CheckPointStmt CreateRoleStmt CreatedbStmt DropRoleStmt DropdbStmt ReassignOwnedStmt""",
    "needs a right to files or programs": """
        AlterTableMoveAllStmt AlterTableSpaceOptionsStmt CreateTableSpaceStmt
        DropTableSpaceStmt LoadStmt""",
    "needs a right to another server; the attack suite covers logical replication": """
        AlterForeignServerStmt AlterSubscriptionStmt AlterUserMappingStmt
        CreateForeignServerStmt CreateForeignTableStmt CreateSubscriptionStmt CreateUserMappingStmt
        DropSubscriptionStmt DropUserMappingStmt ImportForeignSchemaStmt AT_AlterColumnGenericOptions
        AT_GenericOptions""",
}
INTERNAL = "is made inside the server, and is never the parse of any SQL"
_OTHER_REASONS = {
    "outlasts the script, and does nothing that SET does not": "AlterRoleSetStmt",
    "changes only the role's own password": "AlterRoleStmt",
    "only shows a setting": "VariableShowStmt",
    INTERNAL: """
        PLAssignStmt RawStmt SetOperationStmt AT_AddColumnToView AT_AddIndex AT_AddIndexConstraint
        AT_CookedColumnDefault AT_ReAddComment AT_ReAddConstraint AT_ReAddDomainConstraint AT_ReAddIndex
        AT_ReAddStatistics AT_ReplaceRelOptions""",
}
EXCLUDED = {kind: reason for reason, kinds in (_NO_RIGHT | _OTHER_REASONS).items() for kind in kinds.split()}
REFUSED = frozenset(kind for kind, reason in EXCLUDED.items() if reason in _NO_RIGHT)
