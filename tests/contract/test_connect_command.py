"""Whatever a set-up's \\connect names, psql is given no host, port or service."""

import pytest
from psycopg.conninfo import conninfo_to_dict

from kndb_harness.errors import InputError
from kndb_harness.loading.adapting import Adapter
from kndb_harness.loading.connecting import QUIET, Login, connect_command, next_login


@pytest.mark.parametrize(
    ("arguments", "database", "user"),
    [
        (["shop", "app", "-", "-"], "shop", "app"),
        (["-", '"app host=db.invalid"'], "old", "app host=db.invalid"),
        (["postgresql://app:secret@/shop?sslmode=require"], "shop", "app"),
        (["user=app"], None, "app"),
        (["-reuse-previous=on", "dbname=shop"], "shop", "owner"),
        (["-reuse-previous=off", "shop"], "shop", "postgres"),
    ],
)
def test_only_the_user_is_passed_on(arguments, database, user):
    login = next_login(Login("old", "owner"), arguments, "line 1")
    _, uri = connect_command(login, "ours").split()
    assert login.database == database
    assert conninfo_to_dict(uri) == {"dbname": "ours", "user": user, "options": QUIET}


@pytest.mark.parametrize(
    "arguments",
    [
        ["shop", "app", "db.invalid"],
        ["-", "-", "-", "6432"],
        ["postgresql://db.invalid/shop"],
        ["hostaddr=192.0.2.1"],
        ["service=main dbname=shop user=app"],
    ],
)
def test_another_server_is_refused(arguments):
    with pytest.raises(InputError, match=r"line 1: \\connect names the .* stays on the throw-away server"):
        next_login(Login(), arguments, "line 1")


def test_each_connect_gives_way_to_a_pause_on_its_line(tmp_path):
    text = "\\set a 1 \\c a b db.invalid\nCREATE\nDATABASE d;\nSELECT 1 \\connect host=db.invalid \\\\ ;"
    adapter = Adapter(lambda pause: f"<{pause.kind.name} {pause.where}>", tmp_path)
    assert adapter.adapted(text, str) == "\\set a 1 <CONNECT 1>\n<STATEMENT 2>\n\nSELECT 1 <CONNECT 4> ;"
