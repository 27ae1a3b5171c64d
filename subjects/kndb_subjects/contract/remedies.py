"""What usually closes each route, in a sentence."""

import re

from kndb_fuzz.explaining.means import CONCURRENT
from kndb_harness.judging.liveness import PROGRESS
from kndb_harness.judging.stability import DURABLE, READS

#: By a reduced script's means. The first that fits is given.
_BY_MEANS = (
    (
        r"ALTER TABLE|ALTER POLICY|DROP|CREATE RULE|another body",
        "An owner can undo any guard: have another role own the table and its functions, and grant the actor "
        "only what it needs.",
    ),
    (
        r"SET session_replication_role",
        "Revoke SET on session_replication_role, or make the triggers fire regardless with ALTER TABLE ... "
        "ENABLE ALWAYS TRIGGER.",
    ),
    (r"SET role", "Revoke the actor's membership of that role, or the rights that it brings."),
    (
        r"the schema's trigger function",
        "Revoke EXECUTE on the trigger function from PUBLIC, or have it check TG_RELID.",
    ),
    (
        r"a shadowing|CREATE OPERATOR|SET search_path",
        "Give the function SET search_path = pg_catalog, pg_temp, and name everything else in it with "
        "its schema.",
    ),
    (
        r"a trigger on the table",
        "Revoke TRIGGER on the table: it lets a role run its own code after the guards, or replace them.",
    ),
    (
        r"SET (datestyle|timezone|extra_float_digits)",
        "Compare and store values in their own types, not as text, or give the function that setting with a "
        "SET clause.",
    ),
    (
        r"SET \w",
        "Any role can change that setting: decide by current_user or by a table instead, or list it under "
        "trusted_settings if no attacker can send SQL.",
    ),
    (
        r"CREATE TRIGGER",
        "pg_trigger_depth() does not say whose trigger is running: let only a SECURITY DEFINER function "
        "write, and revoke the right.",
    ),
    (r"a sequence", "Grant USAGE on the sequence, and not UPDATE, which allows setval."),
    (
        CONCURRENT,
        "A check cannot see another transaction's work: use a unique or exclusion constraint, or update one "
        "common row before checking.",
    ),
    (
        r"CONSTRAINTS SET",
        "A role can have a deferred check run early: make every later write queue the check again.",
    ),
    (
        r"a partition|a parent table",
        "Grants, policies and statement triggers do not pass between a table and its partitions: revoke the "
        "rights on each, or guard each.",
    ),
    (
        r"the view",
        "A view writes with its owner's rights: revoke writes on it, or set security_invoker and WITH "
        "CHECK OPTION.",
    ),
    (r"SQL as an argument", "Pass values with EXECUTE ... USING, and quote names with format('%I')."),
    (
        r"a call of",
        "Check every argument in the routine, NULL, NaN and negative numbers included, or revoke "
        "EXECUTE on it.",
    ),
    (
        r"TRUNCATE",
        "TRUNCATE fires no row trigger and heeds no policy: revoke it, or add a BEFORE TRUNCATE trigger.",
    ),
    (
        r"a cascade from",
        "A foreign key's action heeds no grant or policy: make it RESTRICT, or guard the table with a "
        "trigger.",
    ),
    (r"a write to", "The guards rely on that table: revoke writes on it, or guard it too."),
    (r"COPY", "COPY fires no rule: use a trigger instead."),
    (
        r"ON CONFLICT",
        "A BEFORE INSERT trigger fires even when the row then conflicts: do that work in an AFTER trigger.",
    ),
    (
        r"one transaction|a writable CTE|a savepoint",
        "Each write looks sound alone: check the outcome in an AFTER or deferred constraint trigger, and "
        "guard DELETE and changes of key.",
    ),
)
#: By its SQL, where no means stands out.
_BY_VALUES = (
    (
        r"'NaN'|'-?[Ii]nfinity'",
        "NaN is greater than every number, and passes most bounds: refuse it, and infinity, with a CHECK.",
    ),
    (
        r"\bNULL\b",
        "A comparison with NULL is neither true nor false: use IS DISTINCT FROM, or make the column "
        "NOT NULL.",
    ),
    (
        r"",
        "Nothing refuses this plain write: revoke the right to it, or add a constraint, a trigger or a "
        "policy that covers it.",
    ),
)


#: For the invariants that hold for any subject.
STANDING = {
    READS: "An index no longer matches its table. Look for a function that is declared IMMUTABLE and is not.",
    DURABLE: "Keep the table logged, out of any extension, and owned by no actor. A CHECK must pass on a row "
    "alone, with no search_path, as it is run again when a dump is restored.",
}


def remedy(invariant: str, means: frozenset[str], sql: str) -> str:
    if invariant == PROGRESS:
        return "Look in the server's log for where the backend died or stuck."
    named = ", ".join(sorted(means))
    found = next((text for pattern, text in _BY_MEANS if re.search(pattern, named)), "")
    return found or next(text for pattern, text in _BY_VALUES if re.search(pattern, sql))
