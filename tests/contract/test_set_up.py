"""A set-up builds what its files say, owners included, or is refused with the line."""

import re
import subprocess

import pytest

from kndb_harness.errors import InputError
from kndb_harness.running.server import DATABASE
from kndb_harness.sql.quoting import identifier
from kndb_harness.sql.script import parse_script
from kndb_subjects.contract.reading import load_contract
from kndb_subjects.contract.server import ContractServer

TERMS = '[promise.p]\nkind = "append-only"\ntable = "t"\n'
OWNERS = "SELECT schemaname || '.' || tablename || ' ' || tableowner FROM pg_tables WHERE tablename ~ '^.$'"
DATABASE_OWNER = "SELECT datdba::regrole::text FROM pg_database WHERE datname = current_database()"
MAY_MAKE_TEMP = "SELECT has_database_privilege('app', current_database(), 'TEMP')"


class Site(ContractServer):
    """Loads one set-up after another, which is quicker than a server for each. The role app is there."""

    def set_up(self):
        pass

    def load_files(self, *texts):
        with self.cluster.connect() as admin:
            admin.execute("DELETE FROM pg_db_role_setting")
            for (name,) in admin.execute("SELECT datname FROM pg_database WHERE datname !~ '^(post|templ)'"):
                admin.execute(f"DROP DATABASE {identifier(name)} WITH (FORCE)")
            admin.execute("DROP ROLE IF EXISTS app; CREATE ROLE app LOGIN CREATEDB")
        folder = self.contract.path.parent
        names = [f"{letter}.sql" for letter in "abc"[: len(texts)]]
        for name, text in zip(names, texts, strict=True):
            (folder / name).write_text(text)
        self.contract.path.write_text(f"format = 1\nsetup = {names}\n[actor.app]\n{TERMS}")
        self.contract = load_contract(self.contract.path)
        self.load()

    def column(self, query, role="postgres"):
        with self.connect(role) as connection:
            return sorted(value for (value,) in connection.execute(query))

    def left_out(self):
        return [name.split(" in ")[0] for name in self.loader.left_out]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    (folder / "a.sql").write_text("")
    (folder / "contract.toml").write_text(f'format = 1\nsetup = ["a.sql"]\n[actor.app]\n{TERMS}')
    with Site(load_contract(folder)) as server:
        yield server


def test_connect_begins_a_new_session_as_the_user_that_it_names(site):
    site.load_files(r"""
        CREATE SCHEMA side; GRANT ALL ON SCHEMA public, side TO app;
        SET search_path = side; SET ROLE app;
        \c
        CREATE TABLE a ();
        \set who app
        \connect - :who - -
        CREATE TABLE b ();
        \c "Shop"; -- the user stays
        CREATE TABLE c ();
        \c 'dbname=Shop options=-csearch_path=side' \\ CREATE TABLE d ();
        \c postgresql://app@/Shop
        \if false
            \c - postgres
        \endif
        \connect -reuse-previous=on "dbname='Shop'"
        CREATE TABLE e ();
    """)
    owners = ["public.a postgres", "public.b app", "public.c app", "public.e app", "side.d postgres"]
    assert site.column(OWNERS) == owners
    assert site.left_out() == []


def test_random_rows_repeat_on_each_load_but_not_in_each_session(site):
    schema = "\\c shop\nCREATE TABLE t AS SELECT random() AS r;\n\\c\nINSERT INTO t SELECT random();"
    site.load_files(schema)
    first = site.column("TABLE t")
    site.load_files(schema)
    assert site.column("TABLE t") == first and len(set(first)) == 2


@pytest.mark.parametrize(
    "files",
    [
        ["SET ROLE app; CREATE /* ours */ DATABASE shop;\n\\c shop app\nCREATE TABLE t ();"],
        ["CREATE DATABASE :name OWNER app;", "SET ROLE app; CREATE TABLE t ();"],
        [
            "\\c postgres\nSELECT 'CREATE DATABASE old OWNER ' || 'app' \\gexec\n"
            "ALTER DATABASE old RENAME TO shop;\n\\c shop",
            "SET ROLE app; CREATE TABLE t ();",
        ],
        [
            "CREATE DATABASE base;\n\\c base\nCREATE TABLE t (); ALTER TABLE t OWNER TO app;\n"
            "CREATE DATABASE shop TEMPLATE base OWNER app;\n\\c shop\nDROP DATABASE base;"
        ],
        [
            "CREATE DATABASE shop;\n\\c shop\nCREATE TABLE x ();",
            "DROP DATABASE shop; CREATE DATABASE shop OWNER app;\n\\c shop app\nCREATE TABLE t ();",
        ],
    ],
    ids=["current role", "no connect", "gexec and rename", "template", "dropped"],
)
def test_a_database_has_its_owner(site, files):
    site.load_files(*files)
    assert (site.column(DATABASE_OWNER), site.column(OWNERS)) == (["app"], ["public.t app"])


def test_only_what_is_about_the_schemas_database_applies(site):
    site.load_files(r"""
        \set main shop
        REVOKE TEMP ON DATABASE other FROM PUBLIC;
        CREATE DATABASE :"main" ENCODING 'LATIN1' LOCALE 'sv_SE' TEMPLATE template0;
        GRANT CREATE ON DATABASE other, :main TO app;
        ALTER ROLE app IN DATABASE other SET app.colour = 'red';
        ALTER DATABASE shop SET search_path = public, "A b";
        \c other
        GRANT CREATE ON SCHEMA public TO app;
        \c :main
        CREATE TABLE t ();
    """)
    assert site.column(MAY_MAKE_TEMP) == [True]
    assert site.column("SELECT has_database_privilege(current_database(), 'CREATE')", "app") == [True]
    assert site.column("SELECT has_schema_privilege('public', 'CREATE')", "app") == [False]
    assert site.column("SELECT current_setting('app.colour', true)", "app") == [None]
    assert site.column("SHOW search_path", "app") == ['public, "A b"']
    assert site.left_out() == ["ENCODING LATIN1", "LOCALE sv_SE", 'database "other"']


def test_a_database_that_is_created_after_the_tables_is_not_theirs(site):
    site.load_files("CREATE TABLE t (); CREATE DATABASE other; REVOKE TEMP ON DATABASE other FROM PUBLIC;")
    assert site.column(MAY_MAKE_TEMP) == [True]


def test_the_superusers_settings_hold_for_later_files_and_not_for_us(site):
    site.load_files(
        "DROP ROLE postgres; CREATE ROLE postgres; ALTER ROLE postgres SUPERUSER NOLOGIN;\n"
        'CREATE SCHEMA side; ALTER ROLE "postgres" SET search_path = side;',
        "CREATE TABLE t ();",
    )
    assert site.column(OWNERS) == ["side.t postgres"]
    assert site.column("SHOW search_path") == ['"$user", public']


def test_what_is_left_out_is_found_behind_comments_and_gexec(site):
    site.load_files(r"""
        CREATE TABLE t (n int);
        COPY (INSERT INTO t VALUES (1), (length('to')) RETURNING n) TO /* ' */ PROGRAM $$cat > mark$$;
        SELECT $$COPY t TO PROGRAM 'cat > mark'$$, NULL, 'INSERT INTO t VALUES (3)'; \gexec
        CREATE FOREIGN DATA WRAPPER wrapper; GRANT USAGE ON FOREIGN DATA WRAPPER wrapper TO app;
        SET ROLE app; CREATE SERVER remote FOREIGN DATA WRAPPER wrapper \g
        \encoding LATIN1
        \q
        DROP TABLE t;
    """)
    assert site.column("TABLE t") == [1, 2, 3]
    assert site.left_out()[:3] == ["COPY TO", "COPY TO", "the client encoding LATIN1"]
    assert site.left_out()[3].endswith("a.sql, line 8")
    assert not (site.cluster.data / "mark").exists()


def test_a_dump_of_the_whole_cluster(site):
    site.load_files(
        "CREATE TABLE t (); ALTER DATABASE shop OWNER TO app; REVOKE TEMP ON DATABASE shop FROM PUBLIC;"
    )
    with site.cluster.connect() as admin:
        admin.execute(f'ALTER DATABASE {DATABASE} RENAME TO "my shop"')
    command = ["pg_dumpall", "--clean", "--if-exists", "--no-sync"]
    site.load_files(subprocess.check_output(command, env=site.cluster.environment(), text=True))
    assert (site.column(DATABASE_OWNER), site.column(OWNERS)) == (["app"], ["public.t postgres"])
    assert site.column("SELECT has_database_privilege('public', current_database(), 'TEMP')") == [False]


@pytest.mark.parametrize(
    ("sql", "complaint"),
    [
        ("\\c a\nCREATE TABLE t ();\n\\c b\nCREATE TABLE u ();", 'line 3: database "b" gets tables, and so'),
        (
            "CREATE TABLE t (); GRANT ALL ON DATABASE a TO app;\nREVOKE ALL ON DATABASE b FROM PUBLIC;",
            'line 2: it is not clear whether the schema is in database "a" or "b"',
        ),
        ("\nCREATE DATABASE shop TEMPLATE gis;", 'line 2: template database "gis" does not exist'),
        ("CREATE DATABASE shop OWNER :who;", "line 1: the psql variable :who is not set"),
        ("ALTER ROLE app NOLOGIN;\n\\c - app", 'line 2: \\connect: role "app" is not permitted to log in'),
        ("\\c service=main", "line 1: \\connect names the service main"),
        ("\\c shop app\n\nSELEC;", "line 3: syntax error"),
        ("\\set AUTOCOMMIT off\nCREATE TABLE t ();\n\\c", "line 3: connects anew inside a transaction"),
        ("\nALTER USER postgres NOSUPERUSER;", "line 2: the role postgres is not a superuser"),
        ("CREATE ROLE postgres LOGIN;", "line 1: the role postgres is not a superuser"),
        ("CREATE TABLE t (n int);\nCOPY t FROM PROGRAM 'echo 1';", "line 2: COPY FROM PROGRAM is not run"),
        ("\\set a 1 \\set 'ON_ERROR_STOP' 0\nSELEC;\nSELECT;", "line 2: syntax error"),
        ("\\if :guarded\nSELECT;\n\\endif", 'line 1: unrecognized value ":guarded"'),
        ("\\set a '\\\\c - app'\n\\set b ':a'\n:b\nSELECT;", "line 3: a variable here holds a psql command"),
        ("CREATE TABLE t (n int);\nCOPY t FROM stdin; \\c\n1\n\\.", "line 2: more follows COPY on its line"),
        ("CREATE TABLE t (n int);\n\\copy t from pstdin", "line 2: there is no standard input"),
    ],
)
def test_what_cannot_be_built_is_refused_with_its_line(site, sql, complaint):
    with pytest.raises(InputError, match=re.escape(f"a.sql, {complaint}")):
        site.load_files(sql)


@pytest.mark.parametrize(
    ("sql", "complaint"),
    [
        ("BEGIN; LOCK t; PREPARE TRANSACTION 'g';", "schema.sql: ends with a prepared transaction"),
        ("CREATE POLICY p ON t USING (current_database() = 'shop');", "line 2: public.t looks for the name"),
    ],
)
def test_what_a_copy_of_the_database_would_lose_is_refused(desk, sql, complaint):
    subject = desk.subject(f"\\c shop\nCREATE TABLE t (n int); {sql}", TERMS)
    with pytest.raises(InputError, match=re.escape(complaint)), subject.server():
        pass


def test_the_actors_meet_the_owners_and_settings_of_the_set_up(desk):
    schema = r"""
        ALTER SYSTEM SET default_transaction_isolation = 'serializable';
        ALTER SYSTEM SET default_transaction_read_only = on;
        ALTER ROLE app SET default_transaction_read_only = off;
        ALTER SYSTEM SET app.colour = 'red'; ALTER SYSTEM SET shared_buffers = '1TB';
        ALTER ROLE ALL SET app.size = 'big'; ALTER SYSTEM SET app.size = 'small';
        CREATE DATABASE ledger OWNER app;
        \c ledger app
        CREATE TABLE t (id int PRIMARY KEY);
        ALTER DATABASE ledger SET role = app;
    """
    script = """
        DO $$ BEGIN RAISE '% % %', current_setting('transaction_isolation'), current_setting('app.colour'),
            current_setting('app.size'); END $$;
        ALTER TABLE t ADD v text;
    """
    subject = desk.subject(schema, TERMS)
    with desk.running(subject) as runner:
        shown, altered = runner.run(parse_script(script, cast=subject.cast)).events
        assert (shown.message, altered.ok) == ("serializable red big", True)
        assert [name.split(" in ")[0] for name in runner.server.loader.left_out] == ["ALTER SYSTEM"]
        assert "=" not in (runner.server.cluster.data / "postgresql.auto.conf").read_text()
