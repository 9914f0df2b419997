"""The ``macrosvar`` command. A subcommand is a function in `COMMANDS`, and imports what it needs only when it runs."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import macrosvar
from macrosvar.cli.commands import COMMANDS
from macrosvar.errors import MacroSVARError, MacroSVARWarning


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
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
        _configure_process()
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


def _configure_process() -> None:
    """Keep compiled programs between runs, and draw figures without a display. The user's own settings stand."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # XLA logs a false alarm for each program that it reloads
    try:
        caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(os.environ.get("MACROSVAR_CACHE") or caches / "macrosvar").expanduser() / "compiled"
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    except (OSError, RuntimeError):
        pass  # with no home folder to write to, programs are compiled each time


def _showing_ours_briefly(usual: Any) -> Any:
    def show(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if issubclass(category, MacroSVARWarning):
            _say(f"warning: {message}")
        else:
            usual(message, category, *where)

    return show


def _say(message: str) -> None:
    print("macrosvar:", *message.split(), file=sys.stderr)
