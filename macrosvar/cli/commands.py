"""The subcommands. Each declares its arguments and returns what runs it; its docstring is its line in the help."""

import sys
import textwrap
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import macrosvar as ms
from macrosvar.errors import ConvergenceWarning, SpecificationError, check_choice
from macrosvar.studies import STUDIES

Action = Callable[[Namespace], None]


def demo(parser: ArgumentParser) -> Action:
    """trace a US policy shock to Germany on real data; needs no network"""
    parser.add_argument("--out", type=Path, default=Path("macrosvar-demo"), metavar="DIR", help="default: %(default)s")

    def run(options: Namespace) -> None:
        from macrosvar.studies import demo

        with _job(options.out) as out:
            table = demo.run(out)
        print("\nResponses to a US policy shock of one sd: median [68% interval]\n")
        print(table.to_string())
        print(f"\nWrote {out / 'report.html'} and {out / 'shocks.nc'}")

    return run


def fit(parser: ArgumentParser) -> Action:
    """sample, identify and report what a TOML file specifies; resumes when run again"""
    parser.add_argument("spec", type=Path, metavar="SPEC.toml", help="the data, the model and the scheme")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: beside the file, with its name")
    parser.add_argument("--quiet", action="store_true", help="show no progress bars")

    def run(options: Namespace) -> None:
        from macrosvar.cli.batch import prepare

        batch = prepare(options.spec)
        with _job(options.out or options.spec.with_suffix("")) as out:
            for path in batch.run(out, progress=not options.quiet):
                print(f"Wrote {path}", flush=True)

    return run


def report(parser: ArgumentParser) -> Action:
    """render a saved result as one HTML file"""
    parser.add_argument("file", type=Path, metavar="FILE", help="a saved result or a checkpoint")
    parser.add_argument("--out", type=Path, metavar="PATH", help="default: FILE with the ending .html")
    parser.add_argument("--title", help="the heading of the report")
    parser.add_argument("--horizon", type=int, default=20, help="the last horizon shown; default: %(default)s")
    explorer = parser.add_argument_group("the explorer")
    explorer.add_argument("--interactive", action="store_true", help="write a page in which the reader picks the view")
    explorer.add_argument("--shocks", nargs="+", metavar="NAME", help="only these shocks, or these countries' shocks")
    explorer.add_argument("--region", action="append", metavar="NAME=DE,FR", help="a mean of countries; may repeat")

    def run(options: Namespace) -> None:
        from macrosvar.cli.batch import average_sections

        if (options.shocks or options.region) and not options.interactive:
            raise SpecificationError("--shocks and --region are for the explorer. Add --interactive.")
        regions = dict(map(_region, options.region)) if options.region else None
        result, path = ms.load(options.file, on_disk=True), options.out or options.file.with_suffix(".html")
        if path.resolve() == options.file.resolve():
            raise SpecificationError(f"The report would replace {options.file}. Give another path with --out.")
        settings = {"title": options.title, "horizon": options.horizon}
        if not isinstance(result, ms.Fit | ms.Shocks):
            if options.interactive:
                raise SpecificationError(f"{options.file} holds no responses or networks. Leave out --interactive.")
            ms.write_report(average_sections(result, repr(result).split("\n")[0]), path, **settings)
        elif options.interactive:
            ms.explore(result, path, shocks=options.shocks, regions=regions, **settings)
        else:
            ms.write_report(result, path, **settings)
        print(f"Wrote {path}")

    return run


def _region(text: str) -> tuple[str, list[str]]:
    name, _, members = text.partition("=")
    if not name or not members:
        raise SpecificationError(f"A region is written as euro=DE,FR,IT, not as {text!r}.")
    return name, [member.strip() for member in members.split(",")]


def study(parser: ArgumentParser) -> Action:
    """run one paper's whole analysis and write it as a report"""
    parser.add_argument("name", nargs="?", metavar="NAME", help=f"one of {', '.join(STUDIES)}")
    parser.add_argument("--list", action="store_true", help="name the studies")
    parser.add_argument("--data", type=Path, metavar="DIR", help="a folder of your own files, in place of downloads")
    parser.add_argument("--simulated", action="store_true", help="use simulated data; needs no network")
    parser.add_argument("--quick", action="store_true", help="use chains too short to converge")
    parser.add_argument("--full", action="store_true", help="add the long robustness sets; implies --keep")
    parser.add_argument("--keep", action="store_true", help="keep the long fits, so that the same command resumes")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: macrosvar-NAME")

    def run(options: Namespace) -> None:
        if options.list:
            print(*(f"{name:{max(map(len, STUDIES))}}  {summary}" for name, summary in STUDIES.items()), sep="\n")
            return
        if options.name is None:
            raise SpecificationError("Name a study. `macrosvar study --list` shows them.")
        check_choice("study", options.name, STUDIES)
        from macrosvar.studies import study

        chosen = study.Options(options.data, options.simulated, options.quick, full=options.full, keep=options.keep)
        if options.quick:
            print("macrosvar: warning: This is a quick run, with chains too short to converge.", file=sys.stderr)
            warnings.filterwarnings("ignore", ".*chains have not converged", ConvergenceWarning)
        with _job(options.out or Path(f"macrosvar-{options.name}")) as out:
            findings = study.run(options.name, chosen, out)
        print("\nThe paper's findings" + (f" ({findings.index.name})" if findings.index.name else ""))
        for claim, row in findings.iterrows():
            print(f"\n{textwrap.fill(str(claim), 100)}")
            print(textwrap.indent(textwrap.fill(f"Holds here: {row['holds here']}. {row['evidence']}", 96), "    "))
        print(f"\nWrote {out / 'report.html'}")

    return run


def inspect(parser: ArgumentParser) -> Action:
    """show how a data file is read, what is passed over, and the call that reads it"""
    parser.add_argument("file", type=Path, metavar="FILE", help="a table, a panel or weights")
    parser.add_argument("settings", nargs="*", metavar="NAME=VALUE", help="the reader's arguments, as in sheet=Monthly")
    parser.add_argument("--as", dest="kind", choices=("table", "panel", "weights"), help="default: what the file holds")

    def run(options: Namespace) -> None:
        from macrosvar.cli.inspection import describe

        print(describe(options.file, options.kind, options.settings))

    return run


def check(parser: ArgumentParser) -> Action:
    """run each model briefly on this machine's device, and compare it with the CPU"""
    parser.add_argument("models", nargs="*", metavar="MODEL", help="such as SVAR or GVAR; default: all")
    parser.add_argument("--chains", type=int, default=4, help="default: %(default)s")

    def run(options: Namespace) -> None:
        from macrosvar.cli.devices import lines

        for line in lines(options.models, options.chains):
            print(line, flush=True)

    return run


COMMANDS = demo, fit, report, study, inspect, check


@contextmanager
def _job(folder: Path) -> Iterator[Path]:
    """Work that writes to a folder, and that Ctrl-C stops rather than cuts short."""
    from macrosvar.runs import sampling
    from macrosvar.runs.kept import make_folder

    with sampling.setting(sampling.STOPS_AT_INTERRUPT, True):
        yield make_folder(folder)
