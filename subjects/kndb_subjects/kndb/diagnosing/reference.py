"""A build of `hardened` whose guards can be switched off between scripts."""

import contextlib
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from kndb_fuzz.reducing.steps import without_chunks
from kndb_harness.coverage.mapping import mapped
from kndb_harness.errors import ServerError
from kndb_harness.judging.violation import Violation
from kndb_harness.running.runner import Runner
from kndb_harness.servers.postgres import Postgres
from kndb_harness.sql.script import Script
from kndb_subjects.kndb.attacks.attack import Attack
from kndb_subjects.kndb.attacks.running import ATTACK_SETTINGS, play
from kndb_subjects.kndb.guards import all_guards
from kndb_subjects.kndb.oracle import judge
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import Target

_LAYOUT = np.dtype([("off", "u4")])  # as in extension/common/switches.c
_HANG_SECONDS = 3
#: This guard acts once, in the extension's script.
_OPEN_LOG = (
    "{} INSERT ON epistemic.evicted_fact {} PUBLIC",
    "{} USAGE ON SEQUENCE epistemic.evicted_fact_audit_id_seq {} PUBLIC",
)


@contextlib.contextmanager
def running_reference(postgres: Postgres) -> Iterator["Reference"]:
    server = Server(Target("hardened"), postgres=postgres, settings=ATTACK_SETTINGS, switches=True)
    with server, Runner(server, hang_seconds=_HANG_SECONDS) as runner:
        yield Reference(runner)


class Reference:
    def __init__(self, runner: Runner[Server]) -> None:
        if (switches := mapped(runner.server.cluster.data / "epistemic_switches", _LAYOUT)) is None:
            raise ServerError("The reference build has no switches.")
        self._runner, self._switches = runner, switches
        #: By invariant and symptom, the guards that have accounted for it.
        self._likely: dict[tuple[str, str] | None, list[str]] = {}
        self._log_is_open = False

    def guards_against(self, script: Script, like: Violation | None, suspects: Sequence[str]) -> list[str]:
        """The fewest of the suspects without which the script breaks the same way, or with None, in any.

        Empty if there are none, or if it does so with every guard on.
        """
        likely = self._likely.setdefault((like.invariant, like.symptom) if like else None, [])
        needed = next(([g] for g in likely if g in suspects and self._escapes(script, like, [g])), None)
        if needed is None:
            needed = list(suspects) if self._escapes(script, like, suspects) else []
        while len(needed) > 1:
            fewer = (list(rest) for rest in without_chunks(needed) if self._escapes(script, like, rest))
            if (rest := next(fewer, None)) is None:
                break
            needed = rest
        if needed and self._escapes(script, like, ()):
            return []
        likely += [guard for guard in needed if guard not in likely and like and len(needed) == 1]
        return needed

    def guard_against_feed(self, attack: Attack, suspects: Sequence[str]) -> list[str]:
        """Each run takes a second cluster, so only guards that have accounted for its invariant are tried."""
        alike = (guards for like, guards in self._likely.items() if like and like[0] == attack.breaks)
        for guard in dict.fromkeys(guard for guards in alike for guard in guards if guard in suspects):
            self._switch_off([guard])
            if any(found.invariant == attack.breaks for found in judge(play(attack, self._runner, False))):
                return [guard]
        return []

    def _switch_off(self, guards: Collection[str]) -> None:
        self._switches["off"] = sum(1 << at for at, guard in enumerate(all_guards()) if guard.name in guards)

    def _escapes(self, script: Script, like: Violation | None, without: Collection[str]) -> bool:
        runner, opens = self._runner, "private_audit" in without
        self._switch_off(())
        runner.begin(quick=True)
        if opens or self._log_is_open:
            with runner.server.connect() as admin:
                words = ("GRANT", "TO") if opens else ("REVOKE", "FROM")
                admin.execute("; ".join(sql.format(*words) for sql in _OPEN_LOG))
        self._log_is_open = opens
        self._switch_off(without)
        for step in script:
            runner.step(step)
        found = judge(runner.finish())
        return any(not like or (v.invariant, v.symptom) == (like.invariant, like.symptom) for v in found)
