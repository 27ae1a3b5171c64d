"""A wide schema on which to measure the search: 50 tables with foreign keys, and 10,000 rows."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median

from kndb_fuzz.campaigns.campaign import measured_findings
from kndb_fuzz.campaigns.state import State
from kndb_harness.files.textfile import write_text
from kndb_harness.results import Section, Stats, Table
from kndb_subjects.contract.reading import load_contract
from kndb_subjects.contract.subject import ContractSubject

TABLES, ROWS = 50, 10_000
_WATCHED = 10
_GUARDS = """
CREATE ROLE app LOGIN;
CREATE TYPE stage AS ENUM ('new', 'open', 'closed');
CREATE DOMAIN cents AS bigint CHECK (VALUE >= 0);
CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'not allowed'; END $$;
"""
_TABLE = """
CREATE TABLE t{n} (
    id serial PRIMARY KEY, {references} code varchar(20) NOT NULL UNIQUE, amount cents NOT NULL,
    stage stage NOT NULL DEFAULT 'new', starts date NOT NULL, ends date CHECK (ends > starts), note text);
INSERT INTO t{n} ({columns} code, amount, starts)
    SELECT {keys} 'c' || i, i * 10, date '2024-01-01' + i FROM generate_series(1, {rows}) AS i;
"""
_FIXED = "OLD.id <> NEW.id OR OLD.amount <> NEW.amount"
#: The watched tables take these in turn: a promise, and the trigger that keeps it.
_RULES = (
    ('kind = "append-only"', "UPDATE OR DELETE ON t{n} FOR EACH ROW"),
    ('kind = "frozen"\ncolumns = ["amount"]', f"UPDATE ON t{{n}} FOR EACH ROW WHEN ({_FIXED})"),
    ('kind = "keeps-rows"', "UPDATE OF id ON t{n} FOR EACH ROW"),
)


def write_wide_contract(folder: Path) -> Path:
    """Each table refers to two earlier ones, the actor may write to them all, and every promise holds."""
    schema, contract = [_GUARDS], ['format = 1\nsetup = ["schema.sql"]\n\n[actor.app]\n']
    for n in range(TABLES):
        parents, rows = sorted({n // 2, n - 1} if n else ()), ROWS // TABLES
        schema.append(
            _TABLE.format(
                n=n,
                rows=rows,
                references="".join(f"t{parent}_id int NOT NULL REFERENCES t{parent}, " for parent in parents),
                columns="".join(f"t{parent}_id, " for parent in parents),
                keys="".join(f"1 + i * {parent + 3} % {rows}, " for parent in parents),
            )
        )
        if n % (TABLES // _WATCHED) == 4:
            promise, trigger = _RULES[n % len(_RULES)]
            for name, event in (("keep", f"DELETE ON t{n} FOR EACH ROW"), ("guard", trigger.format(n=n))):
                schema.append(f"CREATE TRIGGER {name} BEFORE {event} EXECUTE FUNCTION refuse();")
            contract.append(f'[promise.t{n}]\ntable = "t{n}"\n{promise}\n')
    schema.append("GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO app;")
    schema.append("GRANT USAGE ON ALL SEQUENCES IN SCHEMA public TO app;")
    write_text(folder / "schema.sql", "\n".join(schema))
    write_text(folder / "contract.toml", "\n".join(contract))
    return folder / "contract.toml"


def wide_section(
    rival: Callable[[int], Stats], seeds: Sequence[int], seconds: float, pg_config: Path | None
) -> Section:
    """`rival` runs KNDB's campaign for a seed. The two take turns, so that both meet the same load."""
    with tempfile.TemporaryDirectory() as folder:
        subject, runs = ContractSubject(load_contract(write_wide_contract(Path(folder))), pg_config), []
        for seed in seeds:
            state = State(subject.label, seed)
            found = list(measured_findings(subject, state, seconds, jobs=1))
            runs.append((state.stats, rival(seed), len(found)))
    reach = median(ours.reached_target / max(1, ours.statements) for ours, _, _ in runs)
    ratio = median(_rate(ours) / _rate(theirs) for ours, theirs, _ in runs)
    rows = [
        ["share that reached a watched table", f"{reach:.0%}", f"50%: {'met' if reach >= 0.5 else 'missed'}"],
        ["judged statements a second", f"{median(_rate(ours) for ours, _, _ in runs):,.0f}", ""],
        ["the same on hardened", f"{median(_rate(theirs) for _, theirs, _ in runs):,.0f}", ""],
        ["the one against the other", f"{ratio:.2f}", f"0.5: {'met' if ratio >= 0.5 else 'missed'}"],
        ["findings, all seeds", str(sum(count for _, _, count in runs)), ""],
    ]
    title = f"On {TABLES} tables with {ROWS:,} rows, {_WATCHED} of them watched, in {seconds:g} s"
    method = f"No corpus, one worker, median of the seeds {', '.join(map(str, seeds))}."
    return Section("wide", "A wide schema", method, [Table(title, ["measure", "value", "bar"], rows)])


def _rate(stats: Stats) -> float:
    return stats.statements / stats.seconds
