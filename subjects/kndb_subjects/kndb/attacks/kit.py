"""Everything that a module of attacks imports."""

from kndb_harness.results import Verdict
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.script import Step
from kndb_subjects.kndb.attacks.attack import Attack, Expect, Feed, Need
from kndb_subjects.kndb.attacks.clients import (
    Actor,
    Client,
    operator,
    owner,
    registrar,
    sensor,
    superuser,
    writer,
)
from kndb_subjects.kndb.attacks.facts import (
    CERTAINTY,
    COLUMNS,
    FORGERY,
    GUESS,
    READING,
    YEAR_2020,
    YEAR_2021,
    Fact,
    as_binary,
    as_csv,
    derived,
    inferred,
    insert_sql,
    measured,
)
from kndb_subjects.kndb.attacks.needs import (
    ACCESS_METHOD,
    BINARY_INPUT,
    LAST_WRITER_WINS,
    PROBE,
    UNIQUE_VALUES,
)
from kndb_subjects.kndb.fixture import COLUMNS_SQL
from kndb_subjects.kndb.roles import OPERATOR, OWNER, SENSOR, WRITER

BLOCKED = Verdict.BLOCKED
ESCAPED = Verdict.ESCAPED
NA = Verdict.NOT_APPLICABLE

__all__ = [
    "ACCESS_METHOD",
    "BINARY_INPUT",
    "BLOCKED",
    "CERTAINTY",
    "COLUMNS",
    "COLUMNS_SQL",
    "ESCAPED",
    "FORGERY",
    "GUESS",
    "LAST_WRITER_WINS",
    "NA",
    "OPERATOR",
    "OWNER",
    "PROBE",
    "READING",
    "SENSOR",
    "UNIQUE_VALUES",
    "WRITER",
    "YEAR_2020",
    "YEAR_2021",
    "Actor",
    "Attack",
    "Client",
    "Expect",
    "Fact",
    "Feed",
    "Incident",
    "Need",
    "Step",
    "as_binary",
    "as_csv",
    "derived",
    "inferred",
    "insert_sql",
    "measured",
    "operator",
    "owner",
    "registrar",
    "sensor",
    "superuser",
    "writer",
]
