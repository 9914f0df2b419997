"""``macrosvar fit``: from a specification to a folder of results. See ``docs/command.md``."""

import codecs
import inspect
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import macrosvar as ms
from macrosvar.cli.calls import Builder, arguments_of, callable_named, within
from macrosvar.errors import FileFormatError, SamplingError, SpecificationError, check_choice, unknown
from macrosvar.identification.scheme import Scheme
from macrosvar.models.bma.result import ModelAverage
from macrosvar.runs.kept import KeptRun, check_options
from macrosvar.runs.protocol import hooks
from macrosvar.runs.rehearsal import check_scheme
from macrosvar.storage.tables import write_csv

_TABLES = ("data", "weights", "model", "sample", "scheme", "identify", "irf", "fevd", "report")
_OF_SHOCKS = ("shocks.nc", "irf.csv", "fevd.csv")
# A file's path in double quotes with a lone backslash, other than one that starts a valid Unicode escape.
_ESCAPED_PATH = re.compile(
    r'\b(?:path|global_series)\s*=\s*"((?:[^"\\]|\\\\)*\\(?![\\"]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})[^"]*)"'
)


def prepare(path: Path) -> "Batch | Averaging":
    """Check a specification's keys, read its data and build its model, before anything is sampled."""
    spec = _read(path)
    averages = isinstance(spec.get("model"), dict) and spec["model"].get("type") == "BMA"
    return (Averaging if averages else Batch)(spec, Builder(path.parent))


class Averaging:
    """The work for `BMA`, which has no draws to keep: ``[enumerate]``, or else ``[sample]``."""

    def __init__(self, spec: dict[str, Any], builder: Builder) -> None:
        self.way = "enumerate" if "enumerate" in spec else "sample"
        _check_tables(spec, ("data", "model", self.way, "report"))
        with within(self.way):
            self.options = arguments_of(getattr(ms.BMA, self.way), spec.get(self.way, {}), ("self", "progress"))
        with within("report"):
            self.report = arguments_of(ms.write_report, spec.get("report", {}), ("result", "path"))
        supplied = {"x": builder.source(spec["data"], "data", "x")[0]} if "data" in spec else {}
        self.model = builder.call(spec["model"], "model", supplied)

    def run(self, out: Path, progress: bool) -> Iterator[Path]:
        result = getattr(self.model, self.way)(**self.options, progress=progress)
        result.save(out / "average.nc")
        yield out / "average.nc"
        write_csv(result.summary(), out / "parameters.csv")
        yield out / "parameters.csv"
        with within("report"):
            ms.write_report(average_sections(result, repr(self.model)), out / "report.html", **self.report)
        yield out / "report.html"


def average_sections(result: ModelAverage, title: str) -> dict[str, list[Any]]:
    return {"Regressors": [title, result.summary()], "Models": [result.plot(), result.best_models()]}


class Batch:
    """The work for a `Model`."""

    def __init__(self, spec: dict[str, Any], builder: Builder) -> None:
        self.builder = builder
        _check_tables(spec, _TABLES)
        self.options: dict[str, dict[str, Any]] = {}
        calls: dict[str, Any] = {
            "sample": (ms.Model.sample, ("self", "progress", "checkpoint")),
            "identify": (ms.Fit.identify, ("self", "scheme", "progress")),
            "irf": (ms.Shocks.irf, ("self",)),
            "fevd": (ms.Shocks.fevd, ("self",)),
            "report": (ms.write_report, ("result", "path")),
        }
        for name, (function, supplied) in calls.items():
            with within(name):
                self.options[name] = arguments_of(function, spec.get(name, {}), supplied)
        with within("sample"):
            check_options(self.options["sample"])
        self.scheme = None
        if "scheme" in spec:
            _kind(spec, "scheme", Scheme, "Cholesky")
            self.scheme = self.builder.call(spec["scheme"], "scheme")
        self.model = self._model(spec)
        structure = self.model.structure
        self.identifies = self.scheme is not None or (structure is not None and structure.shocks is not None)
        if self.scheme is not None and structure is None:
            raise SpecificationError(f"{type(self.model).__name__} is not a VAR, so leave out [scheme].")
        if not self.identifies and (idle := [name for name in ("identify", "irf", "fevd") if name in spec]):
            raise SpecificationError(f"[{idle[0]}] needs shocks. Add a [scheme].")
        if (method := self.options["sample"].get("method")) is not None:
            with within("sample"):
                check_choice("method", method, hooks(self.model).samplers)
        if self.identifies and structure is not None:
            with within("identify" if self.scheme is None else "scheme"):
                check_scheme(structure, self.scheme, **self.options["identify"])
            for name in ("irf", "fevd"):
                with within(name):
                    structure.variables.positions(self.options[name].get("responses"))
                    if not isinstance(cumulative := self.options[name].get("cumulative"), bool):
                        structure.variables.positions(cumulative)

    def run(self, out: Path, progress: bool) -> Iterator[Path]:
        """Do the work, and yield each file once it is written."""
        kept = KeptRun(self.model, self.options["sample"], out / "fit")
        fit = kept.saved()
        if fit is not None and kept.is_done(fit):
            print(f"Using the draws in {out / 'fit.nc'}")
        else:
            try:
                fit = kept.sample(fit, progress)
            except SamplingError as error:
                if (earlier := getattr(error, "fit", None)) is None:
                    raise
                earlier.save(path := out / "before-failure.nc")
                raise SamplingError(str(error).replace("this error's .fit", str(path))) from error
            if not kept.keep(fit):
                raise SamplingError("Time ran out during the warm-up. Run the same command again to go on.")
            yield out / "fit.nc"
        for name in (*_OF_SHOCKS, "report.html"):  # what an earlier specification made must not pass for this one's
            (out / name).unlink(missing_ok=True)
        write_csv(fit.summary(), out / "parameters.csv")
        yield out / "parameters.csv"
        result: ms.Fit | ms.Shocks = fit
        if self.identifies:
            with within("identify"):
                result = shocks = fit.identify(self.scheme, **self.options["identify"], progress=progress)
            shocks.save(out / "shocks.nc")
            yield out / "shocks.nc"
            for name, output in (("irf", shocks.irf), ("fevd", shocks.fevd)):
                with within(name):
                    estimate = output(**self.options[name])  # type: ignore[operator]
                estimate.to_csv(out / f"{name}.csv")
                yield out / f"{name}.csv"
        with within("report"):
            ms.write_report(result, out / "report.html", **self.options["report"])
        yield out / "report.html"

    def _model(self, spec: dict[str, Any]) -> ms.Model:
        """``[data]`` is the model's first argument. ``[weights]`` is its weights, unless they come with the data."""
        first, *others = inspect.signature(_kind(spec, "model", ms.Model, "SVAR")).parameters
        takes = next((name for name in ("weights", "networks") if name in others), None)
        supplied, weights = {}, None
        if "data" in spec:
            supplied[first], weights = self.builder.source(spec["data"], "data", first)
        elif first not in spec["model"]:
            raise SpecificationError('There is no [data] table. Add one, with path = "FILE".')
        if "weights" in spec:
            if takes is None:
                raise SpecificationError(f"{spec['model']['type']} takes no weights, so leave out [weights].")
            supplied[takes] = self.builder.source(spec["weights"], "weights", takes)[0]
        elif takes is not None and weights is not None and takes not in spec["model"]:
            supplied[takes] = weights
        return self.builder.call(spec["model"], "model", supplied)


def _check_tables(spec: dict[str, Any], known: tuple[str, ...]) -> None:
    for name in spec:
        if name not in known:
            raise unknown("table", name, known)


def _kind(spec: dict[str, Any], name: str, base: type, example: str) -> type:
    """The class that a table's ``type`` names."""
    if not isinstance(spec.get(name), dict) or "type" not in spec[name]:
        raise SpecificationError(f'The file needs a [{name}] table with a type, as in type = "{example}".')
    with within(name):
        kind = callable_named(spec[name]["type"])
        if not isinstance(kind, type) or not issubclass(kind, base) or inspect.isabstract(kind):
            raise SpecificationError(f"{spec[name]['type']} is not a {name}, as {example} is.")
    return kind


def _read(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except OSError as error:
        raise FileFormatError(f"Cannot read {path}: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        raise FileFormatError(f"{path} is not UTF-8 text. Save it with that encoding.") from error
    for number, line in enumerate(text.splitlines(), 1):
        if (found := _ESCAPED_PATH.search(line.partition("#")[0])) is not None:
            literal = found[1].replace("\\\\", "\\")
            raise FileFormatError(
                f"In line {number} of {path}, a backslash between double quotes starts an escape. Write the path "
                f"in single quotes, '{literal}', or with forward slashes."
            )
    try:
        return tomllib.loads(text)
    except ValueError as error:
        hint = " A backslash needs single quotes around its text." * ("\\" in text)
        raise FileFormatError(f"{path} is not valid TOML: {error}.{hint}") from error
