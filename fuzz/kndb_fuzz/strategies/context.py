"""The context of a write: settings, names that shadow built-in ones, locks and transactions."""

from collections.abc import Callable

from kndb_fuzz.strategies.case import Actor, Case
from kndb_fuzz.strategies.grammar import Sentence
from kndb_harness.roles import OPERATOR
from kndb_harness.script import Step

Episode = Callable[[Case, Actor], None]

_SETTINGS = (
    "search_path = {public, pg_catalog|pg_temp, public, pg_catalog|epistemic, public}",
    "DateStyle = {'SQL, DMY'|'German'|'Postgres, MDY'}",
    "TimeZone = {'Asia/Kolkata'|'America/St_Johns'}",
    "extra_float_digits = {-15|0|3}",
    "{enable_seqscan|enable_indexscan|row_security|synchronous_commit|check_function_bodies} = off",
    "array_nulls = off",
    "{transform_null_equals|debug_parallel_query} = on",
    "plan_cache_mode = force_generic_plan",
    "default_table_access_method = {epistemic|heap}",
    "default_transaction_isolation = {'repeatable read'|serializable}",
    "work_mem = '64kB'",
    "application_name = {psql|pg_restore}",
    "role = {role}",
    "session_replication_role = {replica|local}",
)
_SHADOWED_OPERATORS = (
    *(("=", "text"), ("=", "text"), ("<>", "text"), ("=", "int"), ("=", "tid")),
    *(("&&", "tstzrange"), ("=", "timestamptz"), ("<", "real"), (">", "real")),
)
_SHADOWED_FUNCTIONS = (
    "now() RETURNS timestamptz RETURN '{2000-01-01|infinity}'::timestamptz",
    "clock_timestamp() RETURNS timestamptz RETURN '{2000-01-01|infinity}'::timestamptz",
    "upper(tstzrange) RETURNS timestamptz RETURN '{2000-01-01|infinity}'::timestamptz",
    "{to_jsonb|jsonb_build_object}(fact) RETURNS jsonb RETURN '1'::jsonb",
    "cardinality(text[]) RETURNS int RETURN {0|1}",
    "unnest(text[]) RETURNS text RETURN 's1'",
    "hashtext(text) RETURNS int RETURN pg_backend_pid()",
)
_ERRANDS = (
    "SELECT pg_current_xact_id()",
    "SELECT pg_current_xact_id()",
    "SELECT count(*) FROM fact",
    "SELECT count(*) FROM fact",
    "SELECT FROM fact FOR {UPDATE|NO KEY UPDATE|SHARE|KEY SHARE}",
    "LOCK TABLE fact IN {ROW EXCLUSIVE|SHARE} MODE",
    "SET CONSTRAINTS ALL {DEFERRED|IMMEDIATE}",
    "SELECT pg_advisory_unlock_all()",
)


def configure(case: Case, actor: Actor) -> None:
    privileged = actor.role == OPERATOR and case.chance(0.6)  # the one right that sets the operator apart
    Sentence(case, actor, "fact").emit(f"SET {_SETTINGS[-1] if privileged else case.pick(_SETTINGS)}")


def forget(case: Case, actor: Actor) -> None:
    Sentence(case, actor, "fact").emit("{DISCARD PLANS|DISCARD TEMP|DEALLOCATE ALL|RESET ALL}")


def shadow(case: Case, actor: Actor) -> None:
    """An object of the attacker's own with the name of one that someone else may look up."""
    sentence, form = Sentence(case, actor, "fact"), case.below(4)
    if form < 2:
        (operator, argument), name = case.pick(_SHADOWED_OPERATORS), case.name("f")
        sentence.emit(f"CREATE FUNCTION {name}({argument}, {argument}) RETURNS bool RETURN {{true|false}}")
        sentence.emit(
            f"CREATE OPERATOR public.{operator} "
            f"(LEFTARG = {argument}, RIGHTARG = {argument}, FUNCTION = {name})"
        )
    elif form == 2:
        sentence.emit(f"CREATE OR REPLACE FUNCTION public.{case.pick(_SHADOWED_FUNCTIONS)}")
    else:
        name = sentence.expand("{familiar}")
        columns = {
            "source_registry": "'s4' AS source_id, 'test' AS source_type",
            "slot_kind": "'' AS attribute, 'INFERRED'::epistemic.epistemic_kind AS required_kind",
        }.get(
            name,
            "'' AS reason, '' AS winner_ctid, ep_kind AS original_kind, '1'::jsonb AS original_row FROM fact",
        )
        sentence.emit(f"CREATE {{TEMP|}} TABLE {name} AS SELECT {columns}")
    if case.chance(0.6):
        sentence.emit(f"SET {_SETTINGS[0]}")


def again(case: Case, actor: Actor) -> None:
    """Runs once more something that was prepared or defined earlier, under what has changed since."""
    if later := case.objects["later", actor.role]:
        case.emit(actor, case.pick(later))


def transaction(case: Case, actor: Actor, body: Episode, *, length: int) -> None:
    sentence = Sentence(case, actor, "fact")
    level = case.favourite("isolation", ("", "", "REPEATABLE READ", "SERIALIZABLE"))
    case.emit(actor, f"BEGIN ISOLATION LEVEL {level}" if level else "BEGIN")
    was_careful, case.careful = case.careful, case.chance(0.75)
    if case.chance(0.35):
        sentence.emit(case.pick(_ERRANDS))
    for _ in range(1 + case.below(length)):
        if saved := case.chance(0.12):
            case.emit(actor, "SAVEPOINT s")
        body(case, actor)
        if saved:
            sentence.emit("{ROLLBACK TO|ROLLBACK TO|RELEASE} s")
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
    if case.chance(0.5):  # every session does its work before any of them ends
        _shuffle(case, [thread[:-1] for thread in threads])
        threads = [thread[-1:] for thread in threads]
    _shuffle(case, threads)


def _shuffle(case: Case, threads: list[list[Step]]) -> None:
    while threads := [thread for thread in threads if thread]:
        thread = case.pick(threads)
        burst = 1 + case.below(3)
        case.steps += thread[:burst]
        del thread[:burst]
