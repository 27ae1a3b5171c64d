"""The context of a write: settings, roles, locks and transactions."""

from kndb_fuzz.generator.case import Case, Client
from kndb_fuzz.generator.grammar import Sentence
from kndb_fuzz.generator.odds import EVENLY, MOSTLY, OFTEN, SELDOM, SOMETIMES
from kndb_fuzz.generator.world import Action
from kndb_harness.sql.quoting import identifier, quoted
from kndb_harness.sql.script import Step

_NOTATIONS = (
    "DateStyle = {'SQL, DMY'|'German'|'Postgres, MDY'}",
    "TimeZone = {'Asia/Kolkata'|'America/St_Johns'|'Pacific/Kiritimati'|'Etc/GMT+12'}",
    "extra_float_digits = {-15|-15|0|3}",
    "IntervalStyle = {iso_8601|sql_standard}",
    "bytea_output = escape",
)
_SETTINGS = (
    "search_path = {search_path}",
    *_NOTATIONS[:3],
    "{enable_seqscan|enable_indexscan|row_security|synchronous_commit|check_function_bodies} = off",
    "array_nulls = off",
    "{enable_seqscan|enable_seqscan|enable_bitmapscan} = off",
    "{transform_null_equals|debug_parallel_query} = on",
    "plan_cache_mode = force_generic_plan",
    "default_table_access_method = {access_method}",
    "default_transaction_isolation = {'repeatable read'|serializable}",
    "work_mem = '64kB'",
    "application_name = {psql|pg_restore}",
    "role = {role}",
    "session_replication_role = {replica|local}",
)
#: Each with the right that it needs on the table.
_ERRANDS = (
    ("SELECT pg_current_xact_id()", ""),
    ("SELECT pg_current_xact_id()", ""),
    ("SELECT count(*) FROM {table}", "SELECT"),
    ("SELECT count(*) FROM {table}", "SELECT"),
    ("SELECT FROM {table} LIMIT 100 FOR {UPDATE|NO KEY UPDATE|SHARE|KEY SHARE}", "UPDATE"),
    ("LOCK TABLE {table} IN {ROW EXCLUSIVE|SHARE} MODE", "UPDATE"),
    ("SET CONSTRAINTS ALL {DEFERRED|IMMEDIATE}", ""),
    ("SELECT pg_advisory_unlock_all()", ""),
)
ISOLATION_LEVELS = ("", "", "REPEATABLE READ", "SERIALIZABLE")


def configure(case: Case, actor: Client) -> None:
    if case.privileges(actor).settings and case.chance(MOSTLY):
        return flip(case, actor)
    tune(case, actor)


def tune(case: Case, actor: Client) -> None:
    """A setting that any role may change."""
    Sentence(case, actor).emit(f"SET {case.pick(_SETTINGS)}")


def change_notations(case: Case, actor: Client) -> None:
    """Several of the settings that change how values are read and written."""
    for setting in _NOTATIONS:
        if case.chance(SOMETIMES if setting.startswith("TimeZone") else MOSTLY):  # that one moves bare dates
            Sentence(case, actor).emit(f"SET {setting}")


def flip(case: Case, actor: Client) -> None:
    """A setting that the subject reads, or that sets this role apart."""
    if settings := case.privileges(actor).settings:
        setting = case.in_turn(settings)
        name = ".".join(map(identifier, setting.name.split(".")))
        case.emit(actor, f"SET {name} = {quoted(case.pick(setting.values))}")


def assume(case: Case, actor: Client) -> None:
    if roles := case.privileges(actor).roles:
        case.emit(actor, f"SET ROLE {identifier(case.in_turn(roles))}")


def forget(case: Case, actor: Client) -> None:
    Sentence(case, actor).emit("{DISCARD PLANS|DISCARD TEMP|DEALLOCATE ALL|RESET ALL}")


def errand(case: Case, actor: Client) -> None:
    """Something that takes a snapshot, an id or a lock, or changes when constraints are checked."""
    errands = [text for text, right in _ERRANDS if not right or case.table.may(actor.role, right)]
    Sentence(case, actor).emit(case.pick(errands))


def check_early(case: Case, actor: Client) -> None:
    case.emit(actor, "SET CONSTRAINTS ALL IMMEDIATE")


def begin(case: Case, actor: Client, level: str) -> None:
    case.emit(actor, f"BEGIN ISOLATION LEVEL {level}" if level else "BEGIN")


def again(case: Case, actor: Client) -> None:
    """Runs once more something that was prepared or defined earlier, under what has changed since."""
    if later := case.objects["later", actor.role]:
        case.emit(actor, case.pick(later))


def transaction(case: Case, actor: Client, body: Action, *, length: int) -> None:
    sentence = Sentence(case, actor)
    begin(case, actor, case.favourite("isolation", ISOLATION_LEVELS))
    was_careful, case.careful = case.careful, case.chance(MOSTLY)
    if case.chance(OFTEN):
        errand(case, actor)
    saved = False
    for _ in range(1 + case.below(length)):
        if not saved and (saved := case.chance(SELDOM)):
            case.emit(actor, "SAVEPOINT s")
        body(case, actor)
        if saved and case.chance(MOSTLY):
            sentence.emit("{ROLLBACK TO|ROLLBACK TO|RELEASE} s")
            saved = False
    case.careful = was_careful
    ending = case.below(16)
    if ending < 12:
        case.emit(actor, "COMMIT")
    elif ending < 14:
        name = case.name("g")
        case.emit(actor, f"PREPARE TRANSACTION '{name}'")
        sentence.emit(f"{{COMMIT|COMMIT|ROLLBACK}} PREPARED '{name}'")
    else:
        case.emit(actor, "ROLLBACK")


def interleave(case: Case, threads: list[list[Step]]) -> None:
    """The schedule is the order of the steps, so it is the same every time the script runs."""
    if case.chance(EVENLY):  # every session does its work before any of them ends
        _shuffle(case, [thread[:-1] for thread in threads])
        threads = [thread[-1:] for thread in threads]
    _shuffle(case, threads)


def _shuffle(case: Case, threads: list[list[Step]]) -> None:
    while threads := [thread for thread in threads if thread]:
        thread = case.pick(threads)
        burst = 1 + case.below(3)
        case.steps += thread[:burst]
        del thread[:burst]
