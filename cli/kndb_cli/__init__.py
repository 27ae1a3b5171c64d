"""The kndb-fuzz command. This package alone knows all the others."""

import importlib
import io
import sys
import traceback

import click

from kndb_harness.errors import HarnessError, ServerError

BAD_INPUT = 2
INCONCLUSIVE = 3


class LazyGroup(click.Group):
    """Imports a command's module only when it is wanted, as some take seconds to load."""

    def __init__(self, name: str, help: str, modules: dict[str, str]) -> None:
        super().__init__(name, help=help, context_settings={"help_option_names": ["-h", "--help"]})
        self._modules = modules

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*self._modules, *self.commands]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._modules:
            return super().get_command(ctx, cmd_name)
        module = importlib.import_module(f"{__name__}.{self._modules[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        return command


cli = LazyGroup(
    "kndb-fuzz",
    """Prove or disprove that a database's write rules cannot be bypassed, on a throw-away PostgreSQL.

    Exit codes: 0 the subject held, 1 it has a new escape, 2 bad usage or input, 3 inconclusive.""",
    {name: name for name in ("init", "run", "replay", "report", "promote", "shell")}
    | dict.fromkeys(("guards", "callbacks", "experiments"), "audits"),
)
cli.add_command(
    LazyGroup(
        "bench",
        "Measure the fuzzer, the extension's speed, or the paper's claims.",
        {name: f"bench_{name}" for name in ("search", "speed", "claims")},
    )
)
click.version_option(package_name="kndb-fuzz")(cli)


def main() -> None:
    """Exit code 1 means an escape, so no failure of ours may end with it."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # SQL may hold what the locale cannot print
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        code = cli.main(prog_name="kndb-fuzz", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        code = BAD_INPUT
    except click.Abort:
        click.echo("kndb-fuzz: interrupted", err=True)
        code = INCONCLUSIVE
    except (HarnessError, OSError) as error:
        text = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(error))
        click.echo(f"kndb-fuzz: {text}", err=True)
        code = INCONCLUSIVE if isinstance(error, ServerError | OSError) else BAD_INPUT
    except Exception:
        traceback.print_exc()
        code = INCONCLUSIVE
    sys.exit(code or 0)
