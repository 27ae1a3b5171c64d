import contextlib
import re
import threading
from pathlib import Path

import pytest

from kndb_fuzz.campaigns.campaign import Budget, Campaign
from kndb_fuzz.campaigns.pools import InlinePool
from kndb_fuzz.campaigns.state import State
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.sql.script import parse_script
from kndb_subjects.contract.reading import load_contract
from kndb_subjects.contract.subject import ContractSubject

EXAMPLES = Path(__file__).parents[2] / "examples"
HOLES = Path(__file__).with_name("holes")


class Desk:
    """Writes contracts in a folder of its own, and puts them to work."""

    def __init__(self, folder):
        self.folder = folder

    def write(self, schema, terms, examples=None, **files):
        """The schema has the role `app`, which is the actor unless `terms` names one."""
        files = {"schema": f"CREATE ROLE app LOGIN;\n{schema}", "honest": examples, **files}
        for name, text in files.items():
            if text:
                (self.folder / f"{name}.sql").write_text(text)
        head = f'format = {2 if "role =" in terms else 1}\nsetup = ["schema.sql"]\n'
        head += 'examples = "honest.sql"\n' * bool(examples)
        (self.folder / "contract.toml").write_text(head + "[actor.app]\n" * ("[actor." not in terms) + terms)
        return self.folder / "contract.toml"

    def subject(self, *contract, **options):
        return ContractSubject(load_contract(self.write(*contract)), **options)

    def known(self, name, *, mended=False, **options):
        """One of examples/ or of holes/, with or without its fix."""
        if (EXAMPLES / name).is_dir():
            for path in (EXAMPLES / name).glob("*.*"):
                text = path.read_text().replace(
                    '["schema.sql"]', '["schema.sql", "fix.sql"]' if mended else '["schema.sql"]'
                )
                (self.folder / path.name).write_text(text)
            return ContractSubject(load_contract(self.folder), **options)
        schema, *rest = re.split(r"(?m)^-- (fix|examples|contract)\n", (HOLES / f"{name}.txt").read_text())
        parts = dict(zip(rest[::2], rest[1::2], strict=True))
        return self.subject(
            schema + parts["fix"] * mended, parts["contract"], parts.get("examples"), **options
        )

    @staticmethod
    @contextlib.contextmanager
    def running(subject):
        with subject.server(SCRIPT_SETTINGS) as server, Runner(server) as runner:
            yield runner

    def surprises(self, schema, terms, cases):
        """Runs scripts on one server, and gives those that end otherwise than `cases` expects.

        An outcome is the names of the broken promises in alphabetical order, or else the verdict. No step
        may fail, except with the message "meant".
        """
        subject, found = self.subject(schema, terms), {}
        with self.running(subject) as runner:
            for text in cases:
                history = runner.run(parse_script(text, cast=subject.cast), quick=True)
                errors = [e.message for e in history.events if not e.ok and e.message != "meant"]
                violations = runner.server.judge(history)
                broken = " ".join(sorted({violation.invariant for violation in violations}))
                found[text] = errors or broken or runner.server.verdict(history, violations)[0]
        return {text: outcome for text, outcome in found.items() if outcome != cases[text]}

    @staticmethod
    def fuzz(subject, cases, *, seed=1, until_found=False):
        campaign = Campaign(subject, State(subject.label, seed))
        with contextlib.closing(InlinePool()) as pool:
            for new in campaign.run(pool, Budget(cases=cases), threading.Event()):
                if new and until_found:
                    break
        assert campaign.lost_batches == []
        return campaign.state


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path)


@pytest.fixture(scope="module")
def module_desk(tmp_path_factory):
    return Desk(tmp_path_factory.mktemp("desk"))
