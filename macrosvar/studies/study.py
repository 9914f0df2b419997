"""What the studies share: their options, their findings and how they become a report."""

import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

import macrosvar as ms
from macrosvar.errors import check_choice
from macrosvar.studies import STUDIES

SIMULATED = "Simulated data. Nothing in this report is evidence about any real economy."
QUICK = (
    "Quick run. The chains have not converged and the model may be smaller, so the figures are only an illustration."
)
UNDECIDED = (
    "A finding is undecided if the draws behind it have not converged: 99% of the quantities need an R-hat under "
    "1.01, and all need one under 1.02 and 400 effective draws. Its evidence is then only an indication."
)
_USUAL_R_HAT, _MOST_R_HAT, _LEAST_ESS = 1.01, 1.02, 400
_COLUMNS = ["quantities", "R-hat of 1.01 or more", "largest R-hat", "median ESS", "smallest ESS"]


@dataclass(frozen=True)
class Options:
    """``data`` is a folder of the user's files, in place of the downloads.

    ``full`` adds the long robustness sets. With it or with ``keep``, long fits are kept under the folder ``out``.
    """

    data: Path | None = None
    simulated: bool = False
    quick: bool = False
    progress: bool = True
    full: bool = False
    out: Path | None = None
    keep: bool = False

    def __post_init__(self) -> None:
        if self.data is not None and self.simulated:
            raise ms.SpecificationError("Choose your own files or simulated data, not both.")
        if self.data is not None and not Path(self.data).is_dir():
            raise ms.DataError(f"There is no folder {self.data}.")

    def file(self, name: str) -> Path:
        """One of the user's files."""
        path = Path(self.data or ".", name)
        if not path.is_file():
            raise ms.DataError(f"This study needs {name} in {self.data}. The manual lists each study's files.")
        return path

    def checkpoint(self, name: str) -> Path | None:
        """The folder for `sample_many` to keep one set of fits in, if any are kept."""
        if not (self.full or self.keep) or self.out is None:
            return None
        kind = "simulated" if self.simulated else "downloads" if self.data is None else "own-files"
        return self.out / "fits" / (kind + "-quick" * self.quick) / name


class Finding(NamedTuple):
    """One of the paper's claims, whether this run supports it, and the numbers that decide.

    ``converged`` says whether the draws behind it meet the standard, as `converged` judges that.
    """

    claim: str
    holds: bool
    evidence: str
    converged: bool = True

    @property
    def verdict(self) -> str:
        return "undecided" if not self.converged else "yes" if self.holds else "no"


class Analysis(NamedTuple):
    """What a study's ``analyse(options)`` returns. ``sections`` hold figures, tables and text.

    ``omitted`` has the reason for each of the paper's figures and tables that the report lacks.
    """

    title: str
    data_notes: Sequence[str]
    findings: Sequence[Finding]
    sections: Mapping[str, Sequence[Figure | pd.DataFrame | pd.Series | str]]
    omitted: Mapping[str, str] = MappingProxyType({})


def interval(row: Mapping[str, float] | pd.Series) -> str:
    """A row of a summary as ``median [lower, upper]``."""
    return f"{row['median']:.2f} [{row['lower']:.2f}, {row['upper']:.2f}]"


def convergence(reported: Mapping[str, ms.Estimate]) -> pd.DataFrame:
    """A row of diagnostics for each estimate that a study reports, over the elements that are not constant."""
    rows = {}
    for name, estimate in reported.items():
        table = estimate.convergence().dropna(subset="r_hat")
        r_hat, ess = table["r_hat"], table["ess_bulk"]
        rows[name] = [len(table), (r_hat >= _USUAL_R_HAT).sum(), r_hat.max(), ess.median(), ess.min()]
    return pd.DataFrame.from_dict(rows, "index", columns=_COLUMNS).rename_axis("estimate")


def converged(table: pd.DataFrame) -> bool:
    """Whether rows of `convergence` meet the standard together.

    That asks 99% of the quantities for an R-hat under 1.01, and all for one under 1.02 and a bulk ESS of 400.
    """
    count, over, largest, _, smallest = (table[name] for name in _COLUMNS)
    every = (largest < _MOST_R_HAT) & (smallest >= _LEAST_ESS)  # false where there are too few draws to tell
    return bool(every.all() and over.sum() <= 0.01 * count.sum())


def run(name: str, options: Options, out: Path) -> pd.DataFrame:
    """Write the study's ``report.html`` into the folder ``out``, and return its findings."""
    check_choice("study", name, STUDIES)
    module = importlib.import_module(f"macrosvar.studies.{name.replace('-', '_')}")
    analysis: Analysis = module.analyse(replace(options, out=out))
    found = [finding._replace(converged=finding.converged and not options.quick) for finding in analysis.findings]
    findings = pd.DataFrame(
        [(finding.verdict, finding.evidence) for finding in found],
        [finding.claim for finding in found],
        ["holds here", "evidence"],
    )
    mark = ", ".join(["simulated data"] * options.simulated + ["quick run"] * options.quick)
    subject = f"The subject is {STUDIES[name]}. Each row is a claim of that paper, judged on the data below."
    opening = [subject, findings, *[UNDECIDED] * (not all(finding.converged for finding in found))]
    sections: dict[str, Any] = {"The paper's findings": opening, "Data": analysis.data_notes, **analysis.sections}
    if analysis.omitted:
        sections["What this report leaves out"] = [f"{what}: {why}" for what, why in analysis.omitted.items()]
    for item in (item for items in sections.values() for item in items):
        if mark and isinstance(item, Figure):
            item.text(1, 0, mark, ha="right", va="bottom", color="#b03000", size=8)
    suffix = f" ({mark})" if mark else ""
    ms.write_report(
        {heading + suffix: items for heading, items in sections.items()},
        out / "report.html",
        title=analysis.title + suffix,
        notes=[SIMULATED] * options.simulated + [QUICK] * options.quick,
    )
    return findings.rename_axis(mark or None)
