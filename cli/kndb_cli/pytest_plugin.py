"""A contract as pytest tests, one for each promise. One campaign answers them all.

pytest loads this in every project that has kndb-fuzz installed, so it imports little until it is used.
"""

import functools
import hashlib
import os
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from kndb_harness.results import Results

_MAX_SHOWN = 3  # findings of one promise


def pytest_addoption(parser: pytest.Parser) -> None:
    words = 'Options of kndb-fuzz run for each contract, such as "--time 5m --seed 1".'
    parser.getgroup("kndb-fuzz").addoption("--contract-args", metavar="OPTIONS", help=words)
    parser.addini("contract_args", words)
    parser.addini(
        "contract_files", "Patterns of contracts to collect without their being named.", type="args"
    )


def pytest_collect_file(file_path: Path, parent: pytest.Collector) -> pytest.Collector | None:
    named = file_path.suffix == ".toml" and parent.session.isinitpath(file_path)
    if named or any(map(file_path.match, parent.config.getini("contract_files"))):
        return ContractFile.from_parent(parent, path=file_path)
    return None


class ContractFile(pytest.File):
    def collect(self) -> Iterator[pytest.Item]:
        from kndb_harness.errors import InputError
        from kndb_subjects.contract.reading import load_contract

        try:
            contract = load_contract(self.path)
        except InputError as error:
            raise self.CollectError(str(error)) from None
        for promise in contract.promises:
            line = contract.lines.get(("promise", promise.name), 1)
            yield PromiseItem.from_parent(self, name=promise.name, line=line)

    @functools.cached_property
    def out(self) -> Path:
        """Each worker of pytest-xdist makes a run of its own."""
        digest = hashlib.sha256(self.nodeid.encode()).hexdigest()[:6]
        parts = (self.path.parent.name, self.path.stem, digest, os.environ.get("PYTEST_XDIST_WORKER"))
        return self.config.rootpath / "kndb-out" / "pytest" / "-".join(filter(None, parts))

    @functools.cached_property
    def outcome(self) -> "Results | str":
        """The results, or why there are none."""
        import click

        from kndb_cli.run import results_of
        from kndb_harness.errors import HarnessError

        options = shlex.split(self.config.getoption("contract_args") or self.config.getini("contract_args"))
        try:
            return results_of([*options, "--contract", str(self.path), "--out", str(self.out)])
        except click.ClickException as error:
            return f"--contract-args: {error.format_message()}"
        except (HarnessError, OSError) as error:
            return f"kndb-fuzz: {error}"


class PromiseItem(pytest.Item):
    def __init__(self, *, line: int, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._line = line

    def runtest(self) -> None:
        file = self.getparent(ContractFile)
        assert file is not None
        results = file.outcome
        if isinstance(results, str):
            pytest.fail(results, pytrace=False)
        if self.name not in results.promises:
            pytest.skip("--invariants leaves it out")
        if (outcome := results.promises[self.name]) == "held":
            return
        scripts = [
            finding.script
            for finding in results.findings
            if finding.invariant == self.name and finding.status == "new"
        ]
        cells = [
            f"{cell.attack}: {cell.reason}"
            for cell in results.matrix
            if cell.family == self.name and cell.verdict == outcome.value
        ]
        evidence = (scripts or cells)[:_MAX_SHOWN] or [results.reason]
        paragraphs = [
            f"{outcome}: {results.invariants[self.name]}",
            *evidence,
            f"Report: {file.out / 'index.html'}",
        ]
        pytest.fail("\n\n".join(paragraphs), pytrace=False)

    def reportinfo(self) -> tuple[Path, int, str]:
        return self.path, self._line - 1, self.name
