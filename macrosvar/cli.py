"""The ``macrosvar`` command. Each subcommand imports what it needs only when it runs."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import macrosvar
from macrosvar.errors import FileFormatError, MacroSVARError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(prog="macrosvar", description="Bayesian multi-country structural macro models.")
    parser.add_argument("--version", action="version", version=f"macrosvar {macrosvar.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")

    demo = commands.add_parser("demo", help="trace a US policy shock to Germany on real data; needs no network")
    demo.add_argument("--out", type=Path, default=Path("macrosvar-demo"), metavar="DIR", help="default: %(default)s")
    demo.set_defaults(run=_demo)

    options = parser.parse_args(arguments)
    if "run" not in options:
        parser.print_help()
        return 0
    try:
        options.run(options)
    except MacroSVARError as error:
        print(f"macrosvar: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("macrosvar: interrupted", file=sys.stderr)
        return 130
    return 0


def _output_folder(folder: Path) -> Path:
    """Make the folder before any sampling, so that a bad path costs nothing."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileFormatError(f"Cannot make the folder {folder}: {error.strerror}. Give another with --out.") from error
    return folder


def _demo(options: argparse.Namespace) -> None:
    out = _output_folder(options.out)
    from macrosvar.studies import demo

    table = demo.run(out)
    print("\nResponses to a US policy shock of one sd: median [68% interval]\n")
    print(table.to_string())
    print(f"\nWrote {out / 'report.html'} and {out / 'shocks.nc'}")
