"""Builds an extension, or a module of our own: cached by content, and ready to load without an install."""

import dataclasses
import hashlib
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from kndb_harness.errors import InputError, SetupError
from kndb_harness.files.paths import cached
from kndb_harness.servers import instrumenting
from kndb_harness.servers.instrumenting import HERE, STRICT
from kndb_harness.servers.postgres import Postgres
from kndb_harness.servers.programs import BUILD_SECONDS, compiler_takes, run_program, run_tool

_PRODUCTS = (".o", ".so", ".dylib", ".bc", ".pyc")
_NOT_SOURCE = {".git", ".venv", ".deps", "node_modules", "tmp_check", "tmp_check_iso", "output_iso"}
_MAX_SOURCE_BYTES = 1 << 30
_MODULE = re.compile(r"module_pathname\s*=\s*'([^']*)'")


@dataclass(frozen=True)
class Build:
    """`folder` holds the libraries, and `folder/extension` the control files and scripts."""

    folder: Path
    library: str  # empty for an extension that is all SQL
    sha256: str
    c_files: frozenset[str]
    instrumented: bool = False  # it records which of its blocks run
    why_plain: str = ""  # if that was asked for and could not be had


def source_folder(given: Path, name: str = "*") -> tuple[Path, str]:
    """The folder at or below `given` that holds the extension's Makefile, and the extension's name."""
    if not given.is_dir():
        raise InputError(f"--extension-dir: {given} is not a folder.")
    found = given.rglob(f"{name}.control*")
    sources = [path for path in found if _NOT_SOURCE.isdisjoint(path.relative_to(given).parts)]
    controls = sorted(sources, key=lambda path: (len(path.parts), path))
    for control in controls:
        for folder in control.parents:
            if folder.is_relative_to(given) and any(folder.glob("*[Mm]akefile")):
                return folder, control.name.partition(".control")[0]
    missing = "Makefile" if controls else f"{name}.control"
    raise InputError(f"--extension-dir: {given} has no {missing}. Name the extension's PGXS source folder.")


def build_foreign(given: Path, postgres: Postgres, name: str = "*", *, instrument: bool = False) -> Build:
    """Any PGXS extension."""
    # Makefile.global may name flags that this compiler refuses; a foreign Makefile won't know.
    compiler, wanted = tuple(find_compiler()), shlex.split(postgres.cflags)
    flags = [flag for flag in wanted if not flag.startswith("-W") or compiler_takes(compiler, flag)]
    variables = ["USE_PGXS=1", f"CFLAGS={shlex.join(flags)} $(PG_CFLAGS)"]
    return build(*source_folder(given, name), variables, postgres, instrument=instrument)


def loadable(builds: Sequence[Build], postgres: Postgres) -> tuple[Postgres, dict[str, str]]:
    """A server that finds the builds, and the settings by which it does."""
    folders = ":".join(str(built.folder) for built in builds)
    settings = {"dynamic_library_path": f"{folders}:$libdir"}
    if postgres.major >= 18:
        return postgres, settings | {"extension_control_path": f"{folders}:$system"}

    # An older server reads control files from its own folders only, which it finds relative to its program.
    def fill(entry: Path) -> None:
        bulk = shutil.ignore_patterns("bitcode", "man")
        for folder in (postgres.bindir, postgres.folder("sharedir"), postgres.folder("pkglibdir")):
            shutil.copytree(folder, entry / folder.relative_to("/"), ignore=bulk, dirs_exist_ok=True)
        for built in builds:
            extensions = entry / postgres.folder("sharedir").relative_to("/") / "extension"
            shutil.copytree(built.folder / "extension", extensions, dirs_exist_ok=True)

    key = hashlib.sha256(f"{postgres.key} {folders}".encode()).hexdigest()[:20]
    bindir = cached(f"server-with-{key}", fill) / postgres.bindir.relative_to("/")
    return dataclasses.replace(postgres, bindir=bindir), settings


def _source_files(source: Path) -> list[Path]:
    files: list[Path] = []
    for folder, subfolders, names in os.walk(source):
        subfolders[:] = [name for name in subfolders if name not in _NOT_SOURCE]
        files += (Path(folder, name) for name in names if not name.endswith(_PRODUCTS))
    files = sorted(path for path in files if path.is_file())
    if sum(path.stat().st_size for path in files) > _MAX_SOURCE_BYTES:
        raise InputError(f"{source} holds more than 1 GiB. Name the extension's own folder.")
    return files


def find_compiler() -> list[str]:
    wanted = os.environ.get("CC")
    for words in [shlex.split(wanted)] if wanted else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(words[0]):
            return words
    raise SetupError(
        f"No C compiler found ({wanted or 'cc, gcc or clang'}). "
        "Install one (Debian: apt-get install build-essential) or set CC."
    )


def compiler_for(postgres: Postgres) -> list[str]:
    """With a stand-in, searched last, for a header that the server's builder had and this system may lack."""
    settings = postgres.headers / "pg_config.h"
    if settings.is_file() and b"#define HAVE_XLOCALE_H" in settings.read_bytes():
        return [*find_compiler(), "-idirafter", str(Path(__file__).with_name("include"))]
    return find_compiler()


def build(
    source: Path, name: str, variables: list[str], postgres: Postgres, *, instrument: bool = False
) -> Build:
    """What cannot be instrumented is built plain, with the reason."""
    if not instrument:
        return _build(source, name, variables, postgres, instrument=False)
    try:
        return _build(source, name, variables, postgres, instrument=True)
    except SetupError as error:
        plain = _build(source, name, variables, postgres, instrument=False)
        why = " ".join(str(error).splitlines()[:2])
        return dataclasses.replace(plain, why_plain=why if plain.library else "")


def _build(source: Path, name: str, variables: list[str], postgres: Postgres, *, instrument: bool) -> Build:
    if not (postgres.pgxs.is_file() and (postgres.headers / "postgres.h").is_file()):
        raise SetupError(
            f"{postgres.pg_config} lacks the server's headers or PGXS. "
            f"Install them (Debian: apt-get install postgresql-server-dev-{postgres.major})."
        )
    compiler = shlex.join(words := compiler_for(postgres))
    if not shutil.which("make"):
        raise SetupError("make is not installed. Install it (Debian: apt-get install build-essential).")
    files = _source_files(source)
    digest = hashlib.sha256(repr((name, variables, compiler, postgres.key)).encode())
    for path in files:
        digest.update(bytes(path.relative_to(source)) + hashlib.sha256(path.read_bytes()).digest())
    for path in instrumenting.TOOLS if instrument else ():
        digest.update(path.read_bytes())

    def fill(entry: Path) -> None:
        copy = entry / "source"
        for path in files:
            (copy / path.relative_to(source)).parent.mkdir(parents=True, exist_ok=True)
            Path(shutil.copy(path, copy / path.relative_to(source))).chmod(0o755)
        wrapped = instrumenting.instrumenting_compiler(words, entry) if instrument else compiler
        _make(copy, source, [f"CC={wrapped}", *variables], postgres)
        _collect(copy, name, entry)
        if instrument:
            instrumenting.list_blocks(copy, entry)
        shutil.rmtree(copy)

    folder = cached(f"build-{digest.hexdigest()[:20]}", fill)
    control = (folder / "extension" / f"{name}.control").read_text(encoding="utf-8", errors="replace")
    named = _MODULE.search(control)
    stem = Path(named[1]).stem if named else name
    library = next(folder.glob(f"{stem}.*"), None)
    c_files = frozenset(path.name for path in files if path.suffix in (".c", ".h"))
    if library is None and named and c_files:
        raise SetupError(f"make succeeded in {source} but built no library named {stem}.")
    if library is None:
        return Build(folder, "", "", c_files)
    return Build(folder, stem, hashlib.sha256(library.read_bytes()).hexdigest(), c_files, instrument)


def module_from(source: Path, postgres: Postgres) -> Path:
    """Builds one of our own C files, which may include the headers beside this one. Raises SetupError."""
    compiler, name = compiler_for(postgres), f"kndb_{source.stem}.so"
    texts = [path.read_text() for path in (source, *sorted(HERE.glob("*.h")))]

    def fill(entry: Path) -> None:
        flags = ["-shared", "-D_GNU_SOURCE", "-fno-strict-aliasing", "-isystem", str(postgres.headers)]
        run_tool([*compiler, *STRICT, *flags, "-I", HERE, source, "-o", entry / name])

    key = hashlib.sha256(repr((compiler, postgres.headers, postgres.version, texts)).encode()).hexdigest()
    return cached(f"plugin-{key[:20]}", fill) / name


def _make(copy: Path, source: Path, variables: list[str], postgres: Postgres) -> None:
    # Flags of a make that started us would leak into this one.
    env = {key: value for key, value in os.environ.items() if not key.startswith(("MAKE", "MFLAGS"))}
    for switch in ("TARGET", "WITHOUT", "TRACE", "SANITIZE", "SWITCHES"):
        env.pop(switch, None)
    env["PATH"] = f"{postgres.bindir}{os.pathsep}{env.get('PATH', '')}"
    command = ["make", "-s", f"PG_CONFIG={postgres.pg_config}", "with_llvm=no", *variables]
    try:
        done = run_program(command, cwd=copy, env=env, timeout=BUILD_SECONDS)
    except subprocess.TimeoutExpired:
        raise SetupError(f"Building {source} took more than {BUILD_SECONDS} s.") from None
    if done.returncode:
        lines = (done.stdout + done.stderr).splitlines()
        telling = [line for line in lines if "error" in line.lower() or "***" in line][:6] or lines[-6:]
        detail = "".join(f"\n  {line[:240]}" for line in telling)
        raise SetupError(f"Building {source} failed:{detail}\nFix the source or the compiler, and run again.")


def _collect(copy: Path, name: str, entry: Path) -> None:
    """Stands in for `make install`, whose steps may suit only the author's machine."""
    (entry / "extension").mkdir()
    # Deepest first, so that the copy nearest the top wins.
    for path in sorted(copy.rglob("*"), key=lambda path: -len(path.parts)):
        if path.suffix in (".so", ".dylib"):
            shutil.copy(path, entry / path.name)
        elif path.suffix == ".control" or path.match("*--*.sql"):
            text = path.read_bytes().replace(b"$libdir/", b"")
            if path.suffix == ".control":
                text = re.sub(rb"(?m)^\s*directory\b.*$", b"", text)
            (entry / "extension" / path.name).write_bytes(text)
    # A checkout may hold other extensions that make did not build, and those must not seem to be there.
    for control in list((entry / "extension").glob("*.control")):
        named = _MODULE.search(control.read_text(encoding="utf-8", errors="replace"))
        if control.stem != name and named and not any(entry.glob(f"{Path(named[1]).stem}.*")):
            control.unlink()
    if not (entry / "extension" / f"{name}.control").is_file():
        raise SetupError(f"make succeeded but left no {name}.control.")
