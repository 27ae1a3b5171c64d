"""Makes a compiler instrument whatever a Makefile gives it, and finds the lines of each block afterwards."""

import json
import re
import shlex
import shutil
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from kndb_harness.errors import SetupError
from kndb_harness.servers.programs import compiler_takes, run_tool

HERE = Path(__file__).parent
#: A change to any of these makes another build.
TOOLS = (HERE / "blocks.c", HERE / "mapping.h", Path(__file__))
BLOCKS_FILE = "kndb-blocks.json"
STRICT = ("-O2", "-fPIC", "-Wall", "-Wextra", "-Werror")

# They come last, so they win over the Makefile's own. An optimiser would merge and move lines.
_FLAGS = ("-O0", "-g", "-w", "-fno-lto")
#: clang leaves out the blocks that others imply unless told not to, and gcc does not know the word.
_SWITCHES = ("-fsanitize-coverage=trace-pc,no-prune", "-fsanitize-coverage=trace-pc")
_WRAPPER = """\
case " $* " in
*" -c "*) exec {compiler} "$@" {flags} ;;
*" -E "* | *" -S "* | *" -M "* | *" -MM "*) ;;
*" -o "*) exec {compiler} "$@" {runtime} ;;
esac
exec {compiler} "$@"
"""
_FUNCTION = re.compile(r"[0-9a-f]+ <(.+)>:")
_PLACE = re.compile(r"(/.+):(\d+)(?: \(discriminator \d+\))?")
_INSTRUCTION = re.compile(r" *([0-9a-f]+):\s+(.*)")
_BRANCH = re.compile(r"(j\w+|b|b\.\w+|br|[ct]bn?z|retq?)\b")  # of x86 and ARM


def instrumenting_compiler(compiler: Sequence[str], scratch: Path) -> str:
    """A value for CC, which is the one variable that every Makefile heeds. It lasts as long as `scratch`."""
    _disassembler()
    runtime, wrapper = scratch / "kndb-blocks.o", scratch / "kndb-cc.sh"
    flags = shlex.join((*_FLAGS, _switch(compiler)))
    run_tool([*compiler, *STRICT, "-fvisibility=hidden", "-c", HERE / "blocks.c", "-o", runtime])
    wrapper.write_text(
        _WRAPPER.format(compiler=shlex.join(compiler), flags=flags, runtime=shlex.quote(str(runtime)))
    )
    return shlex.join(["sh", str(wrapper)])


def list_blocks(source: Path, folder: Path) -> None:
    """Writes BLOCKS_FILE for the libraries in `folder`, which were compiled from the files under `source`."""
    source = source.resolve()
    libraries = {path.name: _blocks(path, source) for path in sorted(folder.glob("*.so"))}
    names = sorted({row[1] for rows in libraries.values() for row in rows})
    if not names:
        raise SetupError("the build has no instrumented code with line numbers")
    texts = {name: (source / name).read_text(encoding="utf-8", errors="replace") for name in names}
    (folder / BLOCKS_FILE).write_text(json.dumps({"libraries": libraries, "texts": texts}))


def _switch(compiler: Sequence[str]) -> str:
    for switch in _SWITCHES:
        if compiler_takes(tuple(compiler), switch):
            return switch
    raise SetupError(f"{shlex.join(compiler)} does not take {_SWITCHES[-1]}")


def _disassembler() -> str:
    if not (found := shutil.which("objdump") or shutil.which("llvm-objdump")):
        raise SetupError("objdump is not installed")
    return found


def _blocks(library: Path, source: Path) -> list[tuple[int, str, int, str]]:
    """Address, file, line and function. A block runs from the return of a call to the runtime to a branch."""
    found: defaultdict[str, set[tuple[int, int, str]]] = defaultdict(set)
    function, file, line, block, called = "", "", 0, 0, False
    for text in run_tool([_disassembler(), "-d", "-l", "--no-show-raw-insn", library]).splitlines():
        if instruction := _INSTRUCTION.fullmatch(text):
            block = int(instruction[1], 16) if called else block
            called = "<__sanitizer_cov_trace_pc>" in text
            if block and not called:
                found[file].add((block, line, function))
            block = 0 if _BRANCH.match(instruction[2]) else block
        elif place := _PLACE.fullmatch(text.removeprefix("; ")):
            file, line = place[1], int(place[2])
        elif heading := _FUNCTION.fullmatch(text):
            function, file, block, called = heading[1], "", 0, False
    paths = {file: Path(file).resolve() for file in found if file}
    return sorted(
        (block, str(path.relative_to(source)), line, function)
        for file, path in paths.items()
        if path.is_relative_to(source) and path.is_file()
        for block, line, function in found[file]
    )
