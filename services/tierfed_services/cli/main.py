"""The `tierfed` command."""

import gc
import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from tierfed.errors import CredentialsError, DataError, PolicyError, SpecError, TierfedError
from tierfed_services.cli.spec_flags import spell_switches
from tierfed_services.cli.summary import printable

# Each command's heading and where it lives. Only the one that is asked for is imported.
_COMMANDS = {
    "demo": ("Try it", "demo:demo"),
    "paper": ("Try it", "paper:paper"),
    "audit": ("Try it", "audit:audit"),
    "check": ("Tables", "check:check"),
    "split": ("Tables", "split:split"),
    "simulate": ("Train and predict", "simulate:simulate"),
    "up": ("Train and predict", "up:up"),
    "train": ("Train and predict", "train:train"),
    "predict": ("Train and predict", "predict:predict"),
    "init": ("Run a federation", "init:init"),
    "credentials": ("Run a federation", "credentials:app"),
    "cloud": ("Run a federation", "serve:cloud"),
    "edge": ("Run a federation", "serve:edge"),
    "client": ("Run a federation", "serve:client"),
    "deploy": ("Run a federation", "deploy:app"),
}
_BAD_INPUT = (SpecError, DataError, CredentialsError, PolicyError)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"tierfed {version('tierfed')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Train one model on data that cannot be pooled.

    Exit codes: 0 done; 1 the run or the service failed; 2 bad input; 130 interrupted.
    """


def build_app(only: str | None = None) -> typer.Typer:
    app = typer.Typer(
        callback=_root, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
    )
    for name in [only] if only in _COMMANDS else _COMMANDS:
        heading, home = _COMMANDS[name]
        module, _, attribute = home.partition(":")
        command = getattr(import_module(f"tierfed_services.cli.{module}"), attribute)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name, rich_help_panel=heading)
        else:
            app.command(name, rich_help_panel=heading)(command)
    return app


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Users' names must not crash a terminal that cannot show them.
        sys.stdout.reconfigure(errors="backslashreplace")
    words = spell_switches(sys.argv[1:])
    command = words[0] if words else None
    if command != "client":
        # Small sums run slower on several threads. A client has its machine to itself.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if command in ("cloud", "edge", "client"):
        # Imports leave little garbage, and looking for it slows the start. Serving resets this.
        gc.set_threshold(500_000)
    # httpx loads its own command line if it can, and with it Rich and Pygments: slow and unused.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    try:
        build_app(command)(words, prog_name="tierfed")
    except TierfedError as error:
        typer.echo(f"error: {printable(str(error))}", err=True)
        for line in error.local_detail.splitlines():
            typer.echo(printable(line), err=True)
        sys.exit(2 if isinstance(error, _BAD_INPUT) else 1)


if __name__ == "__main__":
    main()
