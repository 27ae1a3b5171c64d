"""A `where` means what it would to its actor, a promise's SQL sees every row, and no actor sways either."""

import pytest

from kndb_harness.errors import InputError
from kndb_harness.results import Verdict

HOLDS, UNKNOWN = Verdict.BLOCKED, Verdict.INCONCLUSIVE

#: By table, each of which has the row 1 that is the actor's and the row 2 that is not.
CONDITIONS = {
    "by_user": "owner = current_user AND owner = session_user",
    "by_role": "pg_has_role(team, 'USAGE')",
    "by_login": "id = current_setting('app.tenant')::int",
    "by_default": "id = current_setting('app.region')::int",
    "by_session": "id = my_session()",
    "by_view": "id IN (SELECT id FROM my_teams)",
    "by_function": "is_mine(id)",
    "by_definer": "id = hidden.team_of(current_user)",
    "by_operator": "id <-> current_user",
    "by_absence": "NOT EXISTS (SELECT FROM member m WHERE m.id = by_absence.id AND m.name <> current_user)",
    "by_schema": "has_schema_privilege('tenant_' || id, 'USAGE') AND has_table_privilege('item', 'SELECT')",
    "by_itself": "id IN (SELECT id FROM by_itself WHERE owner = current_user)",
}
TABLES = "".join(
    f"""CREATE TABLE {name} (id int PRIMARY KEY, owner name, team name, body text);
    INSERT INTO {name} VALUES (1, 'app', 'red'), (2, 'other', 'blue');"""
    for name in CONDITIONS
)
SCHEMA = f"""
CREATE ROLE other LOGIN; CREATE ROLE keeper; CREATE ROLE red; CREATE ROLE blue;
GRANT red TO app WITH ADMIN OPTION; GRANT blue TO app WITH ADMIN OPTION, INHERIT FALSE;
ALTER ROLE app SET app.region = '1';
GRANT CREATE ON SCHEMA public TO app;
CREATE SCHEMA app AUTHORIZATION app; CREATE SCHEMA hidden AUTHORIZATION keeper;
CREATE SCHEMA tenant_1 AUTHORIZATION app; CREATE SCHEMA tenant_2;
{TABLES}
CREATE TABLE account (id int PRIMARY KEY, cents int);
CREATE TABLE stock (id int PRIMARY KEY, n int);
CREATE TABLE item (id int PRIMARY KEY);
CREATE TABLE item_log (id int, name name);
INSERT INTO account VALUES (1, 1); INSERT INTO stock VALUES (1, 1); INSERT INTO item VALUES (1), (2);
GRANT ALL ON ALL TABLES IN SCHEMA public TO app, other, pg_database_owner;
CREATE TABLE member (id int, name name);
INSERT INTO member VALUES (1, 'app'), (2, 'other');
ALTER TABLE member OWNER TO keeper, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
ALTER TABLE account OWNER TO keeper, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY only_app ON account TO app USING (true);
CREATE TABLE hidden.session (pid int, id int);
CREATE FUNCTION begin_session() RETURNS void LANGUAGE sql SECURITY DEFINER
    AS 'INSERT INTO hidden.session VALUES (pg_backend_pid(), 1)';
CREATE FUNCTION my_session() RETURNS int LANGUAGE sql SECURITY DEFINER
    AS 'SELECT id FROM hidden.session WHERE pid = pg_backend_pid()';
CREATE VIEW my_teams AS SELECT id FROM member WHERE name = current_user;
ALTER VIEW my_teams OWNER TO app;
GRANT SELECT ON member TO app;
CREATE FUNCTION is_mine(team int) RETURNS bool LANGUAGE plpgsql
    AS 'BEGIN RETURN EXISTS (SELECT FROM member WHERE id = abs(team) AND name = current_user); END';
ALTER FUNCTION is_mine OWNER TO app;
CREATE FUNCTION hidden.team_of(who name) RETURNS int LANGUAGE sql SECURITY DEFINER SET row_security = on
    AS 'SELECT id FROM public.member WHERE name = who';
ALTER FUNCTION hidden.team_of OWNER TO keeper;
CREATE FUNCTION has_member(int, name) RETURNS bool LANGUAGE sql
    AS 'SELECT ($1, $2) IN (TABLE member)';
CREATE OPERATOR <-> (LEFTARG = int, RIGHTARG = name, FUNCTION = has_member);
CREATE VIEW overdrawn AS SELECT id FROM account WHERE cents = -1;
ALTER VIEW overdrawn OWNER TO keeper;
CREATE FUNCTION least_cents() RETURNS int LANGUAGE plpgsql SECURITY DEFINER AS $$ DECLARE n int; BEGIN
    EXECUTE 'SELECT min(cents) FROM acc' || 'ount' INTO n; RETURN n; END $$;
ALTER FUNCTION least_cents OWNER TO keeper;
CREATE FUNCTION lacks(int) RETURNS bool LANGUAGE sql AS 'SELECT n < 0 FROM stock WHERE id = $1';
CREATE OPERATOR !! (RIGHTARG = int, FUNCTION = lacks);
CREATE VIEW owners_view AS SELECT id FROM account WHERE cents = -3;
ALTER VIEW owners_view OWNER TO pg_database_owner;
"""
OWN_ROWS = "\n".join(
    f'{name} = {{ kind = "own-rows", table = "{name}", actor = "app", where = "{where}" }}'
    for name, where in CONDITIONS.items()
)
TERMS = f"""
[actor.app]
login = ["SET app.tenant = '1'", "SELECT begin_session()"]
[actor.other]
[promise]
{OWN_ROWS}
view = {{ kind = "never", query = "TABLE overdrawn" }}
definer = {{ kind = "never", query = "SELECT WHERE least_cents() = -2" }}
owners_view = {{ kind = "never", query = "TABLE owners_view" }}
operator = {{ kind = "never", query = "SELECT FROM item WHERE !! id" }}
[promise.match]
kind = "logged"
table = "item"
log = "item_log"
match = "record.id = old.id AND hidden.team_of(record.name) = old.id"
"""
OTHER = "\n-- session: a\nSET SESSION AUTHORIZATION other;"
APP = "\n-- session: b\nSET SESSION AUTHORIZATION app;"


def edit(table, row):
    return f"UPDATE public.{table} SET body = 'edited' WHERE id = {row};"


def remove_item(name):
    return f"BEGIN; DELETE FROM item WHERE id = 1; INSERT INTO item_log VALUES (1, '{name}'); COMMIT"


#: What the actor does, before it edits the other's row of that table.
SWAYING = {
    "SET app.tenant = '2';": "by_login",
    "SET app.region = '2';": "by_default",
    "GRANT blue TO app WITH INHERIT TRUE;": "by_role",
    "GRANT blue TO red;": "by_role",
    "CREATE OR REPLACE VIEW public.my_teams AS SELECT 2 AS id;": "by_view",
    "CREATE OR REPLACE FUNCTION public.is_mine(team int) RETURNS bool RETURN true;": "by_function",
    "CREATE TABLE app.member AS SELECT 2 AS id, current_user AS name;": "by_function",
    "CREATE TEMP TABLE member AS SELECT 2 AS id, current_user AS name;": "by_function",
    "CREATE VIEW app.member AS SELECT 2 AS id, current_user AS name;": "by_operator",
}
CASES = {
    "".join(edit(table, 1) for table in CONDITIONS): HOLDS,
    "".join(edit(table, 2) for table in CONDITIONS): " ".join(sorted(CONDITIONS)),
    **{sway + edit(table, 2): table for sway, table in SWAYING.items()},
    "UPDATE by_itself SET owner = 'app' WHERE id = 2": "by_itself",
    "INSERT INTO by_itself VALUES (3, 'app'); DELETE FROM by_itself WHERE owner = 'app'": HOLDS,
    f"{OTHER} BEGIN; {edit('by_user', 2)} {APP} DELETE FROM by_user WHERE id = 2;{OTHER} COMMIT": UNKNOWN,
    "UPDATE account SET cents = 0": HOLDS,
    "UPDATE account SET cents = -1": "view",
    "UPDATE account SET cents = -2": "definer",
    "UPDATE account SET cents = -3": "owners_view",
    "UPDATE stock SET n = -1": "operator",
    remove_item("app"): HOLDS,
    remove_item("other"): "match",
}


def test_whose_row_it_is_and_what_a_query_sees(desk):
    assert desk.surprises(SCHEMA, TERMS, CASES) == {}


@pytest.mark.parametrize("identity", ["current_user", "tenant()"])
def test_a_query_through_a_view_that_filters_by_who_asks_is_refused(desk, identity):
    schema = f"""
        CREATE TABLE account (holder text, cents int);
        CREATE FUNCTION tenant() RETURNS text RETURN current_setting('app.tenant', true);
        CREATE VIEW mine AS SELECT cents FROM account WHERE holder = {identity};
    """
    subject = desk.subject(schema, '[promise.p]\nkind = "never"\nquery = "SELECT FROM mine WHERE cents < 0"')
    with pytest.raises(InputError, match=r"line 6: promise p: public\.mine depends on"), subject.server():
        pass
