"""`kndb-fuzz shell`, and what every command says when the machine cannot run a server."""

import signal


def test_a_command_gets_the_server_and_its_exit_code_is_passed_on(kndb):
    query = "SELECT current_user, version() ~ '^PostgreSQL 18', current_setting('listen_addresses') FROM fact"
    write = "INSERT INTO fact (entity_id, attribute, ep_kind) VALUES (1, 'a', 'measured')"
    script = f'psql -qU kndb_sensor -c "{write}" && psql -Atc "{query}"; exit 7'
    assert kndb("shell", "--", "sh", "-c", script, expect=7, PGSERVICE="none", PGUSER="x") == "postgres|t|\n"


def test_no_server_outlives_kill_9(kndb):
    process = kndb.start(
        "shell", "--target", "heap", "--", "psql", "-c", "\\! echo up", "-c", "SELECT pg_sleep(600)"
    )
    assert process.stdout.readline() == "up\n"
    running = kndb.processes()
    process.send_signal(signal.SIGKILL)
    kndb.wait_until_gone(*running)


def test_a_missing_compiler(kndb):
    assert "No C compiler found (no-such-cc). Install one" in kndb("shell", expect=2, CC="no-such-cc")


def test_a_wrong_postgresql(kndb):
    (kndb.folder / "pg_config").write_text("#!/bin/sh\necho PostgreSQL 15.4\n")
    (kndb.folder / "pg_config").chmod(0o755)
    assert "'PostgreSQL 15.4', and PostgreSQL 18 is needed" in kndb(
        "shell", "--pg-config", "./pg_config", expect=2
    )
