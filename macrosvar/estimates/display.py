"""How results print, in a terminal and in a notebook."""

import html
from abc import ABC, abstractmethod

import pandas as pd


class ShownAsText:
    """A notebook shows the ``repr``."""

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


class ShownAsTable(ABC):
    """A heading over a table, which a notebook shows as it does a DataFrame."""

    _shown_rows: int | None = 12
    _shown_format = "{:.4g}"

    @abstractmethod
    def _heading(self) -> str: ...

    @abstractmethod
    def _preview(self) -> pd.DataFrame | None:
        """The table, or None if it would take too long."""

    def _rendered(self, method: str) -> str:
        if (table := self._preview()) is None:
            return ""
        render = getattr(table, method)
        return str(render(max_rows=self._shown_rows, max_cols=13, float_format=self._shown_format.format, na_rep=""))

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self._rendered('to_string')}".rstrip()

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._heading())}</p>{self._rendered('to_html')}"
