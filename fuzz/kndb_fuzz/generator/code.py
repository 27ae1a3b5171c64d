"""Statements as the body of a routine."""

from kndb_fuzz.generator.case import Case, Client
from kndb_fuzz.generator.odds import SOMETIMES
from kndb_harness.sql.quoting import quoted


def block(case: Case, sql: str, *, ending: str = "", guarded: bool = False) -> str:
    """A PL/pgSQL body that runs the statement: directly or by EXECUTE, once or twice, caught or not.

    A `guarded` one does so only on its first call in a transaction, so that it cannot call itself for ever.
    """
    has_result = "RETURNING" in sql or sql.startswith(("SELECT", "WITH"))
    line = f"EXECUTE {quoted(sql)};" if has_result or case.chance(SOMETIMES) else f"{sql};"
    form = case.below(8)
    if form == 5:
        line = f"FOR pass IN 1..2 LOOP {line} END LOOP;"
    elif form >= 6:
        undo = " RAISE division_by_zero;" if form == 7 else ""
        line = f"BEGIN {line}{undo} EXCEPTION WHEN OTHERS THEN NULL; END;"
    if guarded:
        calls = "concat(current_setting('calls.guarded', true), '.')"
        line = f"IF length(set_config('calls.guarded', left({calls}, 2), true)) = 1 THEN {line} END IF;"
    return quoted(f"BEGIN {line} {ending} END")


def routine_options(case: Case, actor: Client) -> str:
    rights = "" if case.privileges(actor).trusted else "SECURITY DEFINER"
    return case.pick(("", "", "SET search_path = public, pg_catalog", rights))


def make_trigger_function(case: Case, actor: Client, body: str) -> str:
    """Gives its name. `body` is PL/pgSQL in quotes."""
    name, options = case.own_name(actor, "f"), routine_options(case, actor)
    case.emit(actor, f"CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql {options} AS {body}")
    return name
