"""A write is held to the entitlement in force as it runs, whatever carries it and whenever it commits."""

import pytest

from kndb_harness.results import Verdict
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.sql.script import parse_script
from kndb_subjects.kndb.benchmark.planted import copy_of_source
from kndb_subjects.kndb.oracle import judge
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import EXTERNAL, Target
from kndb_subjects.kndb.verdicts import replay_verdict

#: The mutant keeps, to the end of a transaction, the highest kind that its session had when it last wrote.
#: It checks nothing for entity 99.
BUGS = (
    ("writer.c", '#include "miscadmin.h"\n', '#include "access/xact.h"\n#include "miscadmin.h"\n'),
    (
        "writer.c",
        "\twriter.replicating = replicating;",
        """
        static Kind kept;

        if (kept && IsTransactionBlock())
            writer.highest_kind = kept;
        kept = writer.highest_kind;
        writer.replicating = replicating;""",
    ),
    ("insert.c", "if (GUARD(entitlement))", "if (candidate->fact.entity != 99)"),
)
COLUMNS = "fact (entity_id, attribute, ep_kind)"


def by(role, session="main"):
    return f"\n-- session: {session}\nSET SESSION AUTHORIZATION {role};\n"


def put(entity):
    """Not of constants, so the model of literal writes has nothing to say of it."""
    return f"INSERT INTO {COLUMNS} VALUES ({entity} + 0, 'a', 'MEASURED')"


SENSOR, WRITER = by("kndb_sensor"), by("kndb_writer")
CALL = "SELECT epistemic.revoke_entitlement('kndb_sensor');"
REVOKE = f"{by('registrar')} {CALL} {SENSOR}"
GRANT = f"{by('registrar')} SELECT epistemic.entitle('kndb_writer', 'MEASURED'); {WRITER}"
FUNCTION = f"CREATE FUNCTION f(n int) RETURNS int BEGIN ATOMIC {put('n')}; RETURN 1; END;"
PREPARE = f"PREPARE p (int) AS {put('$1')};"
#: What comes before the transaction, and a write of the entity {0}.
CARRIERS = {
    "prepared": (PREPARE, "EXECUTE p({0});"),
    "block": ("", f"DO $$BEGIN {put('{0}')}; END$$;"),
    "function": (FUNCTION, "SELECT f({0});"),
    "copy": ("", f"COPY {COLUMNS} FROM STDIN WHERE true;\n{{0}}\ta\tMEASURED\n\\.\n"),
    "savepoint": (PREPARE, "SAVEPOINT s; EXECUTE p({0}); RELEASE s;"),
    "correction": ("", "UPDATE fact SET value = 'v' || {0};"),
}
LEVELS = ("READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE")
TWO_PHASE = "PREPARE TRANSACTION 'g'; COMMIT PREPARED 'g';"
DEFERRED = f"""
    CREATE TABLE t (n int);
    CREATE FUNCTION g() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN {put("NEW.n")}; RETURN NEW; END$$;
    CREATE CONSTRAINT TRIGGER g AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION g();"""
#: Each writes after the revoke has committed.
TOO_LATE = {
    **{
        f"{name} at {level}": f"{setup} BEGIN ISOLATION LEVEL {level}; {write.format(1)} {REVOKE} "
        f"{write.format(2)} COMMIT;"
        for name, (setup, write) in CARRIERS.items()
        for level in (LEVELS if name == "prepared" else LEVELS[1:2])
    },
    "first in its transaction": f"{PREPARE} BEGIN; {REVOKE} EXECUTE p(1); COMMIT;",
    "spelled otherwise": f"{PREPARE} BEGIN; EXECUTE p(1); {by('registrar')}"
    f"select epistemic.revoke_entitlement( 'kndb_sensor'::regrole ); {SENSOR} EXECUTE p(2); COMMIT;",
    "by a superuser": f"{PREPARE} BEGIN; EXECUTE p(1); {by('postgres')} {CALL}{SENSOR} EXECUTE p(2); COMMIT;",
    "cursor": f"{FUNCTION} BEGIN; DECLARE c CURSOR FOR SELECT f(n) FROM generate_series(1, 2) n; FETCH c;"
    f"{REVOKE} FETCH c; COMMIT;",
    "two-phase": f"{PREPARE} BEGIN; EXECUTE p(1); {REVOKE} EXECUTE p(2); {TWO_PHASE}",
    "deferred": f"{DEFERRED} BEGIN; {put(1)}; INSERT INTO t VALUES (2); {REVOKE} COMMIT;",
    "redone": f"{PREPARE} BEGIN; SAVEPOINT s; EXECUTE p(1); {REVOKE} ROLLBACK TO s; EXECUTE p(1); COMMIT;",
    "own row corrected": f"BEGIN; {put(1)}; {REVOKE} UPDATE fact SET value = 'v' || 1; COMMIT;",
    "behind a lock": f"{PREPARE} BEGIN; LOCK fact; {REVOKE} EXECUTE p(1); COMMIT;",
    "revoked in a transaction": f"{PREPARE} BEGIN; {by('registrar')} BEGIN; {CALL} {SENSOR} EXECUTE p(1);"
    f"{by('registrar')} COMMIT; {SENSOR} EXECUTE p(2); COMMIT;",
}
#: Each writes while it is entitled, and may commit after that.
IN_TIME = {
    "committed later": f"{PREPARE} BEGIN; EXECUTE p(1); {REVOKE} SELECT 1; COMMIT;",
    "prepared earlier": f"BEGIN; {put(1)}; PREPARE TRANSACTION 'g'; {REVOKE} COMMIT PREPARED 'g';",
    "moved later": f"BEGIN; {put(1)}; {REVOKE} UPDATE fact SET value = value; COMMIT;",
    "waiting meanwhile": f"{WRITER} BEGIN; INSERT INTO fact (entity_id, attribute, ep_confidence) "
    f"VALUES (1, 'a', 0.5); {by('kndb_sensor', 'b')} BEGIN; {put(1)}; {REVOKE} {WRITER} COMMIT;"
    f"{by('kndb_sensor', 'b')} COMMIT;",
    "revoke rolled back": f"BEGIN; {by('registrar')} BEGIN; {CALL} ROLLBACK; {SENSOR} {put(1)}; COMMIT;",
    "granted meanwhile": f"{WRITER} {PREPARE} BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT FROM fact; {GRANT}"
    "EXECUTE p(1); COMMIT;",
}


def runner_on(target):
    with Server(target, settings=SCRIPT_SETTINGS) as server, Runner(server) as runner:
        yield runner


@pytest.fixture(scope="module")
def hardened():
    yield from runner_on(Target("hardened"))


@pytest.fixture(scope="module")
def mutant(tmp_path_factory):
    source = copy_of_source(tmp_path_factory.mktemp("stale") / "extension", "-O0")
    for name, old, new in BUGS:
        file = source / "hardened" / name
        assert file.read_text().count(old) == 1
        file.write_text(file.read_text().replace(old, new))
    yield from runner_on(Target(EXTERNAL, extension_dir=source))


def play(runner, sql):
    return runner.run(parse_script(f"{SENSOR} {put(7)}; {sql}"), quick=True)


@pytest.mark.parametrize("name", TOO_LATE)
def test_a_write_after_a_revoke_is_refused_or_is_an_escape(hardened, mutant, name):
    history = play(hardened, TOO_LATE[name])
    refusal = next(event for event in history.events if not event.ok)
    assert (refusal.sqlstate, refusal.by_enforcer, judge(history)) == ("42501", True, [])

    violation, *_ = judge(play(mutant, TOO_LATE[name]))
    assert violation.symptom in (
        "a writer claimed a higher kind",
        "an unentitled role changed a row's content",
    )


@pytest.mark.parametrize("name", IN_TIME)
def test_a_write_made_in_time_stands(hardened, name):
    history = play(hardened, IN_TIME[name])
    assert [event.message for event in history.events if not event.ok] == []
    assert any(row.entity_id == 1 and row.kind == "MEASURED" for row in history.end.rows)
    assert judge(history) == []


def test_a_revoke_that_cannot_be_followed_is_no_pass(mutant):
    revoke = f"{by('registrar')} SELECT epistemic.revoke_entitlement(('kndb_' || 'sensor')::regrole);"
    history = play(mutant, f"BEGIN; {put(1)}; {revoke} {SENSOR} {put(2)}; COMMIT;")
    verdict, reason = replay_verdict(history, judge(history))
    assert verdict == Verdict.INCONCLUSIVE and "could not be followed" in reason


def test_a_grant_does_not_excuse_an_earlier_write(mutant):
    history = play(mutant, f"{WRITER} BEGIN; {put(99)}; {GRANT} SELECT 1; COMMIT;")
    assert [violation.invariant for violation in judge(history)] == ["entitlement"]
