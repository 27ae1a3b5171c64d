"""What can be tested: the four built-in targets, their mutants, and other people's enforcers."""

from dataclasses import dataclass
from pathlib import Path

from kndb_harness.errors import InputError
from kndb_subjects.kndb.guards import guards_of

BUILT_IN = {
    "hardened": "the access method with every guard on",
    "paper": "the access method as the paper describes it",
    "trigger": "heap, with the rules and the lattice in a PL/pgSQL trigger",
    "heap": "no enforcement: the control",
}
DEFAULT_TARGET = "hardened"
EXTERNAL = "external"


@dataclass(frozen=True)
class Target:
    name: str
    without: tuple[str, ...] = ()
    extension_dir: Path | None = None
    sql_file: Path | None = None

    def __post_init__(self) -> None:
        if self.name not in BUILT_IN and not (self.extension_dir or self.sql_file):
            raise InputError(f"Unknown target {self.name!r}. The targets are {', '.join(BUILT_IN)}.")
        for guard in self.without:
            if guard not in (known := guards_of(self.name)):
                choices = (
                    f"Its guards are {', '.join(known)}." if known else "Only paper and hardened have any."
                )
                raise InputError(f"The target {self.name} has no guard {guard!r}. {choices}")

    @property
    def label(self) -> str:
        return "-without-".join((self.name, *self.without))

    @property
    def description(self) -> str:
        if self.name in BUILT_IN:
            return BUILT_IN[self.name] + "".join(f", less the guard {guard}" for guard in self.without)
        sources = (path.name for path in (self.extension_dir, self.sql_file) if path)
        return f"the enforcer in {' and '.join(sources)}"

    @property
    def is_ours(self) -> bool:
        """Whether our C source enforces, so that guards, tracing and the probe apply."""
        return self.name in ("paper", "hardened")

    @property
    def uses_access_method(self) -> bool:
        return self.is_ours or self.extension_dir is not None

    @property
    def guards(self) -> tuple[str, ...]:
        return tuple(guard for guard in guards_of(self.name) if guard not in self.without)

    @property
    def options(self) -> list[str]:
        """The command-line words that select this target."""
        words = ["--target", self.name] if self.name in BUILT_IN else []
        for guard in self.without:
            words += ["--without", guard]
        for option, path in (("--extension-dir", self.extension_dir), ("--target-sql", self.sql_file)):
            if path:
                words += [option, str(path)]
        return words
