"""Runs each attack that a module defines on each target, and can report as `kndb-fuzz run` does."""

import contextlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest

from kndb_harness.errors import HarnessError
from kndb_harness.results import Verdict
from kndb_harness.running.runner import Runner
from kndb_harness.servers.cores import keep_to_one_core
from kndb_harness.servers.postgres import Postgres, find_postgres
from kndb_reports.files import write_reports
from kndb_subjects.kndb.attacks import ATTACK_SETTINGS, Attack, run_attack
from kndb_subjects.kndb.attacks.expectation import surprise, transcript
from kndb_subjects.kndb.attacks.experiments import Lab, run_experiment
from kndb_subjects.kndb.attacks.loading import named
from kndb_subjects.kndb.attacks.running import cell_of
from kndb_subjects.kndb.attacks.shown import Shown
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import BUILT_IN, DEFAULT_TARGET, Target


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("attacks").addoption
    add("--target", action="append", choices=list(BUILT_IN), help="Run on this target. Default: all four.")
    add("--without", action="append", metavar="GUARD", help="Build the first target without this guard.")
    add("--pg-config", type=Path, metavar="PATH", help="Use this PostgreSQL 18, not the bundled one.")
    add("--paper-size", action="store_true", help="Run the experiments at the size that the paper did.")
    add("--report", type=Path, metavar="DIR", help="Write results.json, index.html and junit.xml here.")


def pytest_configure(config: pytest.Config) -> None:
    if hasattr(config, "workerinput"):
        keep_to_one_core()
    try:
        config.pluginmanager.register(Suite(config), "kndb-attacks")
    except HarnessError as error:
        raise pytest.UsageError(str(error)) from None


class Suite:
    """One server for each target in each process, started on first use, and what they have shown."""

    def __init__(self, config: pytest.Config) -> None:
        self.config = config
        first, *others = dict.fromkeys(config.option.target or [DEFAULT_TARGET, *BUILT_IN])
        self.targets = [Target(first, tuple(config.option.without or ())), *map(Target, others)]
        self.shown = Shown()
        self._runners: dict[Target, Runner[Server] | HarnessError] = {}
        self._stack = contextlib.ExitStack()

    @property
    def postgres(self) -> Postgres:
        return find_postgres(self.config.option.pg_config)

    def runner(self, target: Target) -> Runner[Server]:
        if target not in self._runners:
            try:
                server = self._stack.enter_context(
                    Server(target, postgres=self.postgres, settings=ATTACK_SETTINGS)
                )
                self._runners[target] = self._stack.enter_context(Runner(server))
                self.shown.targets.append(server.info)
            except HarnessError as error:
                self._runners[target] = error  # a build that failed is not tried for every attack
        runner = self._runners[target]
        if isinstance(runner, HarnessError):
            raise runner.with_traceback(None)
        return runner

    def pytest_pycollect_makeitem(self, collector: pytest.Module, name: str, obj: object) -> Any:
        if not isinstance(obj, Attack):
            return None
        attack = named(obj, name, collector.path)
        return [
            AttackItem.from_parent(collector, name=f"{name}[{t.label}]", suite=self, attack=attack, target=t)
            for t in self.targets
        ]

    @pytest.fixture
    def unexpected_results(self) -> Callable[[str], list[list[str]]]:
        """Runs the experiment of that title, and keeps its table for the report."""

        def run(title: str) -> list[list[str]]:
            table, _ = run_experiment(title, Lab(self.postgres, self.config.option.paper_size))
            self.shown.tables.append(table)
            return [row for row in table.rows if row[-1] != "yes"]

        return run

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node: Any) -> None:
        if sent := getattr(node, "workeroutput", {}).get("attacks"):  # a worker that died sent nothing
            self.shown.extend(pickle.loads(sent))

    def pytest_sessionfinish(self) -> None:
        self._stack.close()
        if hasattr(self.config, "workeroutput"):
            self.config.workeroutput["attacks"] = pickle.dumps(self.shown)

    def pytest_terminal_summary(self, terminalreporter: pytest.TerminalReporter) -> None:
        option = self.config.option
        if option.report and not hasattr(self.config, "workeroutput") and self.shown != Shown():
            results = self.shown.publish(self.targets, self.postgres, option.report, full=option.paper_size)
            terminalreporter.write_line(f"Report: {write_reports(results, option.report)}")


class AttackItem(pytest.Item):
    def __init__(self, *, suite: Suite, attack: Attack, target: Target, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.suite, self.attack, self.target = suite, attack, target

    def runtest(self) -> None:
        try:
            cell = run_attack(self.attack, self.suite.runner(self.target))
        except Exception as error:  # the report must not look clean for want of a cell
            self.suite.shown.cells.append(cell_of(self.attack, self.target, Verdict.INCONCLUSIVE, str(error)))
            if isinstance(error, HarnessError):
                raise pytest.fail.Exception(str(error), pytrace=False) from None
            raise
        self.suite.shown.cells.append(cell)
        if fault := surprise(self.attack, self.target.name, cell):
            pytest.fail(f"{fault}\n\n{self.attack.description}\n{transcript(cell)}", pytrace=False)

    def reportinfo(self) -> tuple[Path, int | None, str]:
        return self.path, None, self.name
