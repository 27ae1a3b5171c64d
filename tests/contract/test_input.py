"""A contract that is wrong is refused with its file, its line and the cause."""

import re

import pytest

from kndb_harness.errors import InputError
from kndb_subjects.contract.reading import load_contract
from kndb_subjects.contract.subject import ContractSubject

SCHEMA = (
    "CREATE TABLE t (id int PRIMARY KEY, v text);\nINSERT INTO t VALUES (1, 'a');\nGRANT ALL ON t TO app;\n"
)
GOOD = (
    'format = 1\nsetup = ["schema.sql"]\n\n[actor.app]\n\n[promise.p]\nkind = "frozen"\ntable = "t"\ncolumns '
    '= ["v"]\n'
)
KIND = 'kind = "frozen"\ntable = "t"\ncolumns = ["v"]'


def written(desk, old, new):
    path = desk.write(SCHEMA, "")
    assert old in GOOD
    path.write_text(GOOD.replace(old, new))
    return path


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("format = 1", "format = 3", "line 1: format 3 is newer"),
        ("format = 1", "", "line 1: a contract starts with the line: format = 2"),
        ('"t"', "t", "line 8: is not valid TOML"),
        ("schema.sql", "nope.sql", "line 2: there is no file"),
        ("setup", "set_up", "line 2: unknown key 'set_up'. Did you mean 'setup'?"),
        ("[actor.app]", "", "at least one [actor.NAME]"),
        ("[actor.app]", '[actor.app]\nexamples = "x.sql"', "line 5: actor app: unknown key 'examples'"),
        ("[actor.app]", '[actor.app]\nlogin = ["SELEC 1"]', "line 5: actor app: login: syntax error"),
        ("[actor.app]", "[actor.app]\nonly_calls = []", "line 5: actor app: only_calls is empty"),
        ("promise.p", 'promise."../p"', "line 6: promise ../p: a name is made of letters"),
        ('"frozen"', '"frosen"', "line 7: promise p: unknown kind 'frosen'. Did you mean 'frozen'?"),
        ('columns = ["v"]', "", "line 6: promise p: a promise of kind frozen needs columns"),
        ('["v"]', "[3]", "line 9: promise p: columns must be text"),
        (
            KIND,
            'kind = "transitions"\ntable = "t"\ncolumn = "v"\nallowed = ["a", "b"]',
            "line 10: promise p: allowed is a list of pairs",
        ),
        (
            KIND,
            'kind = "own-rows"\ntable = "t"\nactor = "ap"\nwhere = "true"',
            "line 9: promise p: unknown actor 'ap'",
        ),
    ],
)
def test_what_the_file_alone_shows(desk, old, new, complaint):
    with pytest.raises(InputError, match=f"contract.toml, .*{re.escape(complaint)}"):
        load_contract(written(desk, old, new))


def test_a_file_as_people_save_and_type_it(desk):
    path = written(desk, "", "")
    plain = load_contract(path)
    path.write_text(
        GOOD.replace("\n", "\r\n").replace("kind", "Kind").replace('["v"]', '"v"'), encoding="utf-16"
    )
    assert load_contract(path) == plain


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (
            "actor.app",
            "actor.ap",
            "line 4: actor ap: the set-up creates no role 'ap'. The roles that it creates are: app",
        ),
        ("actor.app", "actor.postgres", "line 4: actor postgres: it is a superuser"),
        (
            "[actor.app]",
            '[actor.app]\nlogin = ["SELECT nope()"]',
            "line 5: actor app: login failed: function nope()",
        ),
        (
            "[actor.app]",
            '[actor.app]\nonly_calls = ["pay"]',
            "line 5: actor app: there is no function or procedure 'pay'",
        ),
        ('"t"', '"tt"', "line 8: promise p: there is no table 'tt'. Did you mean 't'?"),
        ('["v"]', '["w"]', "line 9: promise p: there is no column of public.t named 'w'"),
        (
            KIND,
            'kind = "never"\nquery = "SELECT v FROM t"',
            "line 8: promise p: it is broken before any attack: its query returns (a)",
        ),
        (KIND, 'kind = "never"\nquery = "SELECT FROM before.u"', "line 8: promise p: there is no table 'u'"),
        (
            KIND,
            'kind = "never"\nquery = "SELECT 1; DROP TABLE t"',
            "line 8: promise p: query must be one statement",
        ),
        (
            KIND,
            'kind = "logged"\ntable = "t"\nlog = "t"\nmatch = "record.x = 1"',
            "line 10: promise p: column record.x does not exist",
        ),
        (
            KIND,
            'kind = "own-rows"\ntable = "t"\nactor = "app"\nwhere = "v = current_setting(\'a.b\')"',
            "line 10: promise p: where fails as app logs in",
        ),
    ],
)
def test_what_only_the_database_shows(desk, old, new, complaint):
    with (
        pytest.raises(InputError, match=re.escape(f"contract.toml, {complaint}")),
        desk.running(ContractSubject(load_contract(written(desk, old, new)))),
    ):
        pass


@pytest.mark.parametrize(
    ("example", "complaint"),
    [
        ("INSERT INTO t VALUES (1)", "fails with 23505"),
        ("UPDATE t SET v = 'b'", "breaks the promise p before any attack"),
    ],
)
def test_a_bad_example(desk, example, complaint):
    subject = desk.subject(SCHEMA, f"[promise.p]\n{KIND}", f"SELECT 1;\n\n{example};")
    with (
        pytest.raises(InputError, match=f"honest.sql, line 3: this example {complaint}"),
        desk.running(subject),
    ):
        pass
