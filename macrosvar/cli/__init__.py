"""The ``macrosvar`` command. A subcommand is a function in `COMMANDS`, and imports what it needs only when it runs."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import macrosvar
from macrosvar.cli.commands import COMMANDS
from macrosvar.errors import MacroSVARError, MacroSVARWarning


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):  # a Windows console may have no character for ρ, or for a path's letters
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    parser = argparse.ArgumentParser(prog="macrosvar", description="Bayesian multi-country structural macro models.")
    parser.add_argument("--version", action="version", version=f"macrosvar {macrosvar.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for command in COMMANDS:
        own = commands.add_parser(command.__name__, help=command.__doc__, description=command.__doc__)
        own.set_defaults(run=command(own))

    options = parser.parse_args(arguments)
    if "run" not in options:
        parser.print_help()
        return 0
    if "jax" not in sys.modules:  # in a program that already uses JAX, the settings are that program's
        os.environ.setdefault("MPLBACKEND", "Agg")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _showing_ours_briefly(warnings.showwarning)
            options.run(options)
    except (MacroSVARError, OSError) as error:
        _say(str(error))
        return 1
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    return 0


def _showing_ours_briefly(usual: Any) -> Any:
    def show(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if issubclass(category, MacroSVARWarning):
            _say(f"warning: {message}")
        else:
            usual(message, category, *where)

    return show


def _say(message: str) -> None:
    print("macrosvar:", *message.split(), file=sys.stderr)
