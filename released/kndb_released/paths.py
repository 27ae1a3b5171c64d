"""Each released import path that has moved, and the modules that now hold its names, first to last."""

_HARNESS, _FUZZ, _KNDB, _HERE = "kndb_harness", "kndb_fuzz", "kndb_subjects.kndb", "kndb_released"


def _whole(old: str, new: str, modules: str) -> dict[str, tuple[str, ...]]:
    return {f"{old}.{name}": (f"{new}.{name}",) for name in modules.split()}


MOVED: dict[str, tuple[str, ...]] = {
    **_whole(_HARNESS, f"{_HARNESS}.files", "paths store textfile"),
    **_whole(_HARNESS, f"{_HARNESS}.servers", "cluster postgres trace"),
    **_whole(_HARNESS, f"{_HARNESS}.sql", "shape sqltext"),
    **_whole(_HARNESS, f"{_HARNESS}.running", "runner session"),
    **_whole(_HARNESS, _KNDB, "fixture guards observer preflight reset roles rows server targets"),
    **_whole(_HARNESS, _KNDB, "oracle oracle.intent oracle.invariants oracle.model oracle.progress"),
    **_whole(_HARNESS, _KNDB, "oracle.transition attacks attacks.experiments"),
    **_whole(
        f"{_HARNESS}.attacks",
        f"{_KNDB}.attacks",
        """attack callback_classes callback_tour callbacks expectation facts kit loading mutants needs
        replication running shown verdict experiments.ceiling experiments.concurrency experiments.crashes
        experiments.grinding experiments.lab""",
    ),
    f"{_HARNESS}.attacks.actors": (f"{_KNDB}.attacks.clients",),
    f"{_HARNESS}.build": (f"{_KNDB}.builds", f"{_HARNESS}.servers.build"),
    f"{_HARNESS}.evidence": (f"{_KNDB}.verdicts", f"{_HARNESS}.judging.evidence"),
    f"{_HARNESS}.history": (f"{_KNDB}.snapshot", f"{_HARNESS}.judging.history"),
    f"{_HARNESS}.oracle.violation": (f"{_HARNESS}.judging.violation",),
    f"{_HARNESS}.script": (f"{_HERE}.scripts", f"{_HARNESS}.sql.script"),
    **_whole(_FUZZ, f"{_FUZZ}.campaigns", "campaign memory pools state worker"),
    f"{_FUZZ}.standing": (f"{_FUZZ}.campaigns.baseline", f"{_FUZZ}.campaigns.outcome"),
    **_whole(_FUZZ, f"{_FUZZ}.searching", "search"),
    **_whole(_FUZZ, f"{_FUZZ}.generator", "sampler"),
    f"{_FUZZ}.cli": ("kndb_cli",),
    **_whole(f"{_FUZZ}.cli", "kndb_cli", "init options promote replay report run settings shell"),
    **_whole(f"{_FUZZ}.cli", "kndb_cli", "bench_claims bench_search bench_speed"),
    **{f"{_FUZZ}.cli.{name}": ("kndb_cli.audits",) for name in ("callbacks", "experiments", "guards")},
    f"{_FUZZ}.cli.bench_ablation": ("kndb_cli.bench_search",),
    f"{_FUZZ}.cli.bench_common": ("kndb_cli.publishing", "kndb_cli.options"),
    f"{_FUZZ}.cli.one_section": ("kndb_cli.publishing",),
    "kndb_subjects.contract.pytest_plugin": ("kndb_cli.pytest_plugin",),
    **_whole(f"{_HARNESS}.running", f"{_HARNESS}.judging", "history"),
    **_whole(
        f"{_HARNESS}.servers", f"{_HARNESS}.running", "restoring server shared standby subscriber unlogged"
    ),
    **_whole(f"{_FUZZ}.searching", f"{_FUZZ}.explaining", "causes feedback"),
    f"{_FUZZ}.searching.diagnosis": (f"{_FUZZ}.subject",),
    **_whole(f"{_FUZZ}.searching", f"{_FUZZ}.generator", "sampler"),
    **_whole(f"{_FUZZ}.searching", f"{_FUZZ}.reducing", "guide"),
    **_whole(f"{_FUZZ}.campaigns", f"{_FUZZ}.searching", "batches"),
    **_whole(f"{_FUZZ}.campaigns", "kndb_bench", "ablation"),
    **_whole(_FUZZ, _KNDB, "benchmark benchmark.sections benchmark.trials"),
    f"{_FUZZ}.batches": (f"{_KNDB}.subject", f"{_FUZZ}.searching.batches"),
    f"{_FUZZ}.causes": (f"{_HERE}.findings", f"{_FUZZ}.explaining.causes", f"{_FUZZ}.explaining.techniques"),
    f"{_FUZZ}.copydata": (f"{_HERE}.generator", f"{_FUZZ}.generator.copydata"),
    f"{_FUZZ}.corpus": (f"{_HERE}.matrix", f"{_FUZZ}.campaigns.corpus"),
    f"{_FUZZ}.feedback": (f"{_HERE}.findings", f"{_FUZZ}.explaining.feedback"),
    f"{_FUZZ}.matrix": (f"{_HERE}.matrix", f"{_FUZZ}.campaigns.matrix"),
    f"{_FUZZ}.output": (f"{_HERE}.findings", f"{_FUZZ}.campaigns.output"),
    f"{_FUZZ}.reproducer": (f"{_HERE}.findings",),
    f"{_FUZZ}.trees": (f"{_KNDB}.trees", f"{_FUZZ}.generator.trees"),
    f"{_FUZZ}.reduction": (f"{_HERE}.reduction",),
    f"{_FUZZ}.reduction.clauses": (f"{_HERE}.reduction", f"{_FUZZ}.reducing.clauses"),
    f"{_FUZZ}.reduction.plain": (f"{_HERE}.reduction", f"{_KNDB}.literal_writes"),
    f"{_FUZZ}.reduction.reducer": (f"{_HERE}.reduction", f"{_FUZZ}.reducing.reducer"),
    f"{_FUZZ}.reduction.steps": (f"{_HERE}.reduction", f"{_FUZZ}.reducing.steps"),
    f"{_FUZZ}.strategies": (f"{_KNDB}.strategies",),
    **_whole(f"{_FUZZ}.strategies", f"{_FUZZ}.generator", "context surface"),
    f"{_FUZZ}.strategies.carriers": (f"{_FUZZ}.generator.wrappers", f"{_FUZZ}.generator.code"),
    f"{_FUZZ}.strategies.case": (f"{_HERE}.generator", f"{_FUZZ}.generator.case"),
    f"{_FUZZ}.strategies.mutation": (f"{_KNDB}.strategies",),
    f"{_FUZZ}.strategies.schema": (f"{_FUZZ}.generator.schema", f"{_HERE}.generator"),
    f"{_FUZZ}.strategies.grammar": (f"{_FUZZ}.generator.grammar", f"{_HERE}.generator"),
    f"{_FUZZ}.strategies.scripts": (
        f"{_KNDB}.strategies",
        f"{_HERE}.generator",
        f"{_FUZZ}.generator.actions",
    ),
    f"{_FUZZ}.strategies.side_tables": (f"{_KNDB}.side_tables",),
    f"{_FUZZ}.strategies.values": (f"{_FUZZ}.generator.values", f"{_KNDB}.values"),
    f"{_FUZZ}.strategies.writes": (f"{_HERE}.generator", f"{_FUZZ}.generator.writes"),
}
MOVED[f"{_FUZZ}.strategies.context"] += (f"{_FUZZ}.generator.shadows",)
