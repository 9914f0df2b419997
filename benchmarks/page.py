"""The tables and the chart of ``docs/performance.md``, and the tables of ``benchmarks/README.md``."""

import json
import textwrap
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import ROOT, Row

PAGE, TARGETS = ROOT / "docs" / "performance.md", ROOT / "benchmarks" / "README.md"
START, END = "<!-- tables: written by make bench -->", "<!-- end of tables -->"

Measured = Sequence[tuple[Row, str]]  # each with the version that it was measured on


def write(results: Path) -> None:
    """Replace what stands between each page's two markers, and draw the chart."""
    records = {path.stem: json.loads(path.read_text(encoding="utf-8")) for path in sorted(results.glob("*.json"))}
    rows = [(Row(**row), record["version"]) for record in records.values() for row in record["rows"]]
    for page, text in ((PAGE, comparisons(rows)), (TARGETS, targets(records, rows))):
        before, rest = page.read_text(encoding="utf-8").split(START)
        page.write_text(f"{before}{START}\n\n{text}\n{END}{rest.split(END)[1]}", encoding="utf-8")
    chart([row for row, _ in rows if row.section == "peers" and ratio(row)], PAGE.with_name("performance.png"))


def ratio(row: Row) -> float | None:
    """How many times better we are, between medians."""
    if not len(row.theirs):
        return None
    ours, theirs = float(np.median(row.ours)), float(np.median(row.theirs))
    return ours / theirs if row.higher_is_better else theirs / ours


def comparisons(rows: Measured) -> str:
    """What a user would compare."""

    def beside(row: Row) -> list[str]:
        theirs = f"{row.peer}: {_spread(row.theirs) or 'not installed'}" if row.peer else ""
        return [
            _spread(row.ours),
            theirs,
            f"**{_number(ratio(row))}**" * bool(ratio(row)),
            _number(row.compile_seconds),
        ]

    header = ["Ours", "Beside", "Ratio", "Compiling, s"]
    titles = {"peers": "Beside peers", "other": "Whole jobs and overheads"}
    return "\n".join(_section(rows, name, title, header, beside) for name, title in titles.items())


def targets(records: dict[str, Any], rows: Measured) -> str:
    """What a contributor would tune."""

    def multiple(row: Row) -> list[str]:
        times = np.median(row.ours) / np.median(row.theirs) if len(row.theirs) else None
        return [_spread(row.theirs), _spread(row.ours), _number(times)]

    aims = (
        [row.work, row.peer or "", _verdict(row), _number(row.floor), _number(row.aim)] for row, _ in rows if row.floor
    )
    runs = (
        [case, r["date"], f"{r['processor']}, {r['backend']}, JAX {r['jax']}", str(r["load"]), str(r["peak_memory_gb"])]
        for case, r in records.items()
    )
    return "\n".join(
        [
            f"## Floors and aims\n\n{_table(['Work', 'Beside', 'Ratio', 'Floor', 'Aim'], aims)}",
            _section(rows, "growth", "Growth", ["Base size", "Larger size", "Times"], multiple),
            _section(rows, "limit", "Distance from the limit", ["Limit", "Ours", "Times"], multiple),
            f"## The runs\n\n{_table(['Case', 'Date', 'Machine', 'Load average', 'Peak memory, GB'], runs)}",
        ]
    )


def _section(rows: Measured, name: str, title: str, header: Sequence[str], cells: Callable[[Row], list[str]]) -> str:
    chosen = [(row, version) for row, version in rows if row.section == name]
    table = _table(["Work", "Unit", *header, "Version"], ([r.work, r.unit, *cells(r), own] for r, own in chosen))
    notes = (f"- {r.work}{f' ({r.peer})' if name == 'peers' else ''}: {r.note}\n" for r, _ in chosen if r.note)
    return f"## {title}\n\n{table}\n{''.join(notes)}"


def chart(rows: list[Row], path: Path) -> None:
    from macrosvar.plots.style import COLORS, grid

    with grid(1, size=(8.0, 0.36 * len(rows) + 0.6)) as (figure, (axes,)):
        places, ratios = np.arange(len(rows)), np.array([ratio(row) for row in rows], float)
        axes.hlines(places, 1, ratios, color=[COLORS[int(value < 1)] for value in ratios], linewidth=5)
        axes.set_yticks(places, [textwrap.fill(f"{row.work} ({row.peer})", 62) for row in rows], size=8.5)
        axes.set(xscale="log", xlabel="ratio to the peer", ylim=(len(rows) - 0.5, -0.5))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.axvline(1, color="0.3", linewidth=0.6)
        figure.savefig(path, dpi=110)


def _table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [header, ["---"] * len(header), *lines])


def _number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _spread(values: Sequence[float]) -> str:
    """The median, with the range of the repeats."""
    if len(values) < 2:
        return "".join(map(_number, values))
    return f"{_number(float(np.median(values)))} ({_number(min(values))}–{_number(max(values))})"


def _verdict(row: Row) -> str:
    value = ratio(row)
    if value is None:
        return ""
    return f"**{_number(value)}**" + (", under the floor" if row.floor and value < row.floor else "")
