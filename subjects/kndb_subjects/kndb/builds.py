"""The library that each target loads."""

from kndb_harness.errors import InputError
from kndb_harness.files.paths import bundled
from kndb_harness.servers.build import Build, build, build_foreign
from kndb_harness.servers.postgres import Postgres
from kndb_subjects.kndb.targets import Target

MAJOR = 18
#: Files that only builds for testing have.
SCAFFOLDING = ("common/trace.c", "common/stress.c")


def build_target(
    target: Target, postgres: Postgres, *, trace: bool = False, sanitize: bool = False, switches: bool = False
) -> Build:
    if postgres.major != MAJOR:
        raise InputError(
            f"{postgres.pg_config} is {postgres.version[:60]!r}, and PostgreSQL {MAJOR} is needed. "
            "Only contracts run on older servers. Leave out --pg-config to use the bundled one."
        )
    if target.extension_dir:
        return build_foreign(target.extension_dir, postgres, "epistemic", instrument=trace)
    # The heap-based targets need the type, the registries and the audit table, and no enforcer.
    traced = trace and target.is_ours
    variables = [] if target.name == "hardened" else ["TARGET=paper"]
    if target.without:
        variables.append(f"WITHOUT={' '.join(sorted(target.without))}")
    options = {"TRACE": traced, "SANITIZE": sanitize, "SWITCHES": switches}
    variables += (f"{name}=1" for name, is_on in options.items() if is_on)
    return build(bundled("extension"), "epistemic", variables, postgres, instrument=traced)


def build_probe(postgres: Postgres) -> Build:
    return build(bundled("extension"), "epistemic_probe", ["-C", "probe"], postgres)
