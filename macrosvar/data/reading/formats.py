"""The tables in files that are not text: workbooks, and the data files of Stata, MATLAB, R and Arrow."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from macrosvar.data import limits
from macrosvar.data.calendars import PER_YEAR
from macrosvar.data.dates import parse_dates
from macrosvar.data.labels import is_country_name, is_series_name
from macrosvar.data.numerals import Share
from macrosvar.data.record import pass_over, quoted
from macrosvar.errors import DataError

Rows = Iterable[Sequence[object]]
# Each table's rows by its name, read only when they are asked for.
Tables = dict[str, Callable[[], Rows]]


class Format(NamedTuple):
    """A kind of file: what it is called, how it starts, and how to open it."""

    name: str
    start: bytes
    tables: Callable[[bytes], Tables] | None = None


def _shows_percent(number_format: str | None) -> bool:
    return "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format or "")


def _xlsx(content: bytes) -> Tables:
    from openpyxl import load_workbook

    archive = zipfile.ZipFile(io.BytesIO(content))
    limits.check_bytes(sum(member.file_size for member in archive.infolist()), "The unpacked workbook")
    styles = archive.read("xl/styles.xml") if "xl/styles.xml" in archive.namelist() else b""
    has_percent = re.search(rb'numFmtId="(?:9|10)"|%', styles)
    book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)

    def value(cell: Any) -> object:
        is_share = type(cell.value) in (int, float) and _shows_percent(cell.number_format)
        return Share(cell.value) if is_share else cell.value

    def rows(page: Any) -> Rows:
        page.reset_dimensions()
        return (list(map(value, row)) for row in page.iter_rows()) if has_percent else page.iter_rows(values_only=True)

    return {page.title: partial(rows, page) for page in book.worksheets}


def _xls(content: bytes) -> Tables:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), on_demand=True, formatting_info=True)
    formats = {key: one.format_str for key, one in book.format_map.items()}
    percent = {style.xf_index for style in book.xf_list if _shows_percent(formats.get(style.format_key))}

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.xf_index in percent:
            return Share(cell.value)
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(name: str) -> Rows:
        return (list(map(value, row)) for row in book.sheet_by_name(name).get_rows())

    return {name: partial(rows, name) for name in book.sheet_names()}


def _rows(frame: pd.DataFrame) -> Iterator[Sequence[object]]:
    """A frame as a file would hold it. An unnamed index of integers only counts the rows."""
    limits.check_room(0, frame.size, "The table")
    index = frame.index
    stub = [] if index.names == [None] and index.dtype.kind in "iu" else list(index.names)
    for level, name in enumerate(frame.columns.names):
        corner = stub if frame.columns.nlevels == 1 else [name] * len(stub)
        yield [*corner, *frame.columns.get_level_values(level)]
    columns = [pd.Series(index.get_level_values(level)) for level in range(len(stub))]
    columns += [column.astype(float) if column.dtype.kind == "b" else column for _, column in frame.items()]
    yield from zip(*(column.astype(object).where(column.notna(), "") for column in columns), strict=True)


def _stata(content: bytes) -> Tables:
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    # Value labels name the countries or series; on other columns they would turn numbers into text.
    if named := [heading for heading in frame if is_country_name(heading) or is_series_name(heading)]:
        frame[named] = pd.read_stata(io.BytesIO(content), columns=named)
    return {"": partial(_rows, frame)}


def _parquet(content: bytes) -> Tables:
    try:
        from pyarrow import parquet
    except ImportError:
        raise DataError("It is a Parquet file, which needs pyarrow: pip install 'macrosvar[parquet]'.") from None
    shape = parquet.read_metadata(io.BytesIO(content))
    limits.check_room(0, shape.num_rows * shape.num_columns, "The table")
    return {"": partial(_rows, pd.read_parquet(io.BytesIO(content)))}


def _matlab(content: bytes) -> Tables:
    from scipy.io import loadmat, whosmat

    limits.check_room(0, sum(int(np.prod(shape)) for _, shape, _ in whosmat(io.BytesIO(content))), "The file")
    objects = loadmat(io.BytesIO(content), simplify_cells=True)
    return _workspace({name: value for name, value in objects.items() if not name.startswith("__")})


def r_objects(content: bytes) -> dict[str, Any]:
    """The objects in an R data file, with time series as frames and dates as dates."""
    import rdata

    def frame(values: Any, attributes: Mapping[str, Any], index: Any) -> Any:
        names = attributes.get("dimnames", (None, None))[-1]
        columns = None if names is None else list(map(str, np.asarray(names)))
        table = pd.DataFrame(np.ma.filled(np.ma.asarray(values, float), np.nan), index=index, columns=columns)
        return table if columns else table.rename(columns=lambda j: f"value_{j + 1}" if table.shape[1] > 1 else "value")

    def regular(values: Any, attributes: Mapping[str, Any]) -> Any:
        start, _, per_year = attributes["tsp"]
        code = {count: code for code, count in PER_YEAR.items() if code != "W"}.get(per_year)
        times = start + np.arange(len(values)) / per_year
        index = parse_dates(times, frequency=code) if code and start >= 1000 else None
        return frame(values, attributes, index) if np.ndim(values) < 3 else values

    def indexed(values: Any, attributes: Mapping[str, Any]) -> Any:
        return frame(values, attributes, attributes["index"])

    def instants(values: Any, attributes: Mapping[str, Any]) -> Any:
        zone = str(np.ravel(attributes.get("tzone", ""))[0]) or "UTC"
        return pd.to_datetime(np.asarray(values), unit="s", utc=True).tz_convert(zone).tz_localize(None).to_numpy()

    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "ts": regular,
        "mts": regular,
        "zoo": indexed,
        "xts": lambda values, attributes: frame(values, attributes, instants(attributes["index"], attributes)),
        "Date": lambda values, _: pd.to_datetime(np.ma.filled(np.ma.asarray(values, float), np.nan), unit="D").values,
        "POSIXct": instants,
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")  # about encodings and classes that are not used
        found = rdata.conversion.convert(rdata.parser.parse_data(content), constructors)
    return found if isinstance(found, dict) else {"value": found}


def _workspace(objects: Mapping[str, Any], folder: str = "") -> Tables:
    """Named objects as tables: each frame is one, and so are the plain arrays of one length together."""
    tables: Tables = {}
    arrays: dict[int, dict[str, np.ndarray]] = defaultdict(dict)
    for name, value in objects.items():
        if isinstance(value, Mapping):
            tables |= _workspace(value, folder if len(objects) == 1 else f"{folder}{name}/")
        elif isinstance(value, pd.DataFrame):
            tables[f"{folder}{name}"] = partial(_rows, value)
        elif hasattr(value, "to_pandas") and value.ndim == 2:  # an R matrix with names
            tables[f"{folder}{name}"] = partial(_rows, value.to_pandas().rename_axis(index=None))
        elif (array := _plain(value)) is not None:
            arrays[len(array)][str(name)] = array
        else:
            pass_over(quoted([f"{folder}{name}"]), "not a vector, a matrix or a table that can be opened")
    texts = [one for group in arrays.values() for one in group.values() if one.ndim == 1 and isinstance(one[0], str)]
    for group in arrays.values():
        columns: list[pd.DataFrame] = []
        for name, array in group.items():
            width = array.shape[1] if array.ndim == 2 else 0
            # A matrix takes its names from the one list of text that is as long as it is wide.
            fitting = [list(one) for one in texts if len(one) == width]
            names = fitting[0] if len(fitting) == 1 else [f"{name}_{j + 1}" for j in range(width)] or [name]
            columns.append(pd.DataFrame(array, columns=names))
        tables[f"{folder}{max(group, key=lambda name: group[name].ndim)}"] = partial(_rows, pd.concat(columns, axis=1))
    return tables


def _plain(value: Any) -> np.ndarray | None:
    """A vector or matrix of numbers, text or dates, or None for anything else."""
    if isinstance(value, list) or not hasattr(value, "shape") or len(value.shape) not in (1, 2) or len(value) < 2:
        return None
    array = np.asarray(value.astype(float).filled(np.nan) if np.ma.is_masked(value) else value)
    return array if array.dtype.kind in "fiubUM" or all(map(np.isscalar, array.flat)) else None


FORMATS = (
    Format("a workbook", rb"PK\x03\x04", _xlsx),
    Format("a workbook", rb"\xd0\xcf\x11\xe0", _xls),
    Format("a Stata file", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", _stata),
    Format("a MATLAB 7.3 file. Save it with MATLAB's option -v7", rb"MATLAB 7\.3"),
    Format("a MATLAB file", rb"MATLAB \d\.\d MAT", _matlab),
    Format("an R data file", rb"RD[XAB][23]\n|[XB]\n\x00\x00\x00[\x02\x03]", lambda data: _workspace(r_objects(data))),
    Format("a Parquet file", rb"PAR1\x15", _parquet),
    Format("a Feather file. Save it as Parquet or CSV", rb"ARROW1\x00|FEA1"),
    Format(
        "an HDF5 or NetCDF file. Open a saved result with load, or save the table as CSV", rb"\x89HDF|CDF[\x01\x02]"
    ),
    Format("an SPSS file. Save it as CSV or in Stata's format", rb"\$FL[23]"),
    Format("a SAS file. Save it as CSV or in Stata's format", rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*"),
    Format("an EViews workfile. Save it as CSV or xlsx", rb"New MicroTSP Workfile|EViews File"),
)
