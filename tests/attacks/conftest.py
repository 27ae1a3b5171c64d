import pytest

from kndb_harness.running.runner import Runner
from kndb_harness.servers.postgres import find_postgres
from kndb_subjects.kndb.attacks import ATTACK_SETTINGS, load_attacks
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import Target


@pytest.fixture(scope="session")
def postgres(pytestconfig):
    return find_postgres(pytestconfig.option.pg_config)


@pytest.fixture(scope="session")
def attacks():
    return {attack.name: attack for attack in load_attacks()}


@pytest.fixture(scope="module")
def paper(postgres):
    with (
        Server(Target("paper"), postgres=postgres, settings=ATTACK_SETTINGS) as server,
        Runner(server) as runner,
    ):
        yield runner
