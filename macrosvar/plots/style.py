"""The house style: figures, grids of panels and legends. It lies in the lowest layer that draws."""

import io
import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jaxtyping import Shaped
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's palette, which stays distinct with colour blindness; the line styles do so in print.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#999933", "#882255", "#777777")
LINE_STYLES = ("-", "--", "-.", ":")

_STYLE: dict[Any, Any] = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.useoffset": False,
    "font.size": 9,
    "legend.frameon": False,
    "text.parse_math": False,  # a label such as "$ rate" is text
}


class _Figure(Figure):
    def _ipython_display_(self) -> None:
        """Show once in a notebook. The inline backend shows every open figure when a cell ends, so close this one."""
        from IPython.display import Image, display

        if "inline" not in mpl.get_backend():
            print(self)
            return
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=2 * self.dpi)
        display(Image(buffer.getvalue(), retina=True))
        plt.close(self)


@contextmanager
def grid(
    count: int, columns: int | None = None, size: tuple[float, float] = (2.7, 2.0), title: str | None = None
) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure with ``count`` panels of ``size`` inches, row by row, to draw on in the house style."""
    columns = min(columns or (count if count <= 3 else 2 if count == 4 else 3 if count in (5, 6, 9) else 4), count)
    rows = math.ceil(count / columns)
    width, height = (max(size[0], 5.0), max(size[1], 3.0)) if count == 1 else size
    # The first figure starts the backend, whose own settings must outlast the style.
    figure = plt.figure(figsize=(width * columns + 0.3, height * rows + 0.6), layout="constrained", FigureClass=_Figure)
    with mpl.rc_context(_STYLE):
        if title:
            figure.suptitle(textwrap.fill(title, int(12 * width * columns)), fontsize=11)
        yield figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def line_style(number: int) -> dict[str, Any]:
    """The colours in turn, and another dash for each round of them."""
    turn, color = divmod(number, len(COLORS))
    return {"color": COLORS[color], "linestyle": LINE_STYLES[turn % len(LINE_STYLES)]}


def legend(figure: Figure, handles: Sequence[Any], names: Sequence[str], note: str = "") -> None:
    """One legend under all panels, headed by a note on how to read them. Either may be empty."""
    note = textwrap.fill(note, int(16 * figure.get_figwidth()))
    if not names:
        figure.supxlabel(note, fontsize=8, color="0.3")
        return
    fitting = int(figure.get_figwidth() / (0.6 + 0.07 * max(map(len, names))))
    columns = max(min(len(names), fitting), 1)
    drawn = figure.legend(
        handles, names, loc="outside lower center", ncols=columns, title=note or None, title_fontsize=8
    )
    drawn.get_title().set(color="0.3", multialignment="center")


def time_axis(axes: Axes, index: pd.Index) -> Shaped[np.ndarray, " position"]:
    """Set up the horizontal axis for horizons or dates, and return the positions along it."""
    axes.margins(x=0)
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # it adds the year if no tick has it
        return (index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index).to_numpy()
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 4, 5, 10]))
    return np.asarray(index)
