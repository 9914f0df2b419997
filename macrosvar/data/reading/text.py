"""Text files as rows of cells: encodings and delimiters."""

import codecs
import csv
import io
import re
from collections import Counter

from macrosvar.data import limits
from macrosvar.data.dates import is_date_name
from macrosvar.data.numerals import Doubt, is_number
from macrosvar.data.record import use
from macrosvar.data.stamps import is_spelled, stamp
from macrosvar.errors import DataError, DataWarning, SpecificationError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp936", "cp949", "cp950"]
_DOUBT: dict[str, Doubt] = {"\t": "warn", ";": "refuse", "|": "warn", ",": "point"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_END = "\x00end"


def decode(content: bytes, encoding: str | None) -> str:
    """The text of a file, in the encoding that is given, marked or guessed."""
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise SpecificationError(f"Unknown encoding {encoding!r}. Use a name like 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if encoding or 0 in head:
            raise DataError(
                f"It is not {encoding or 'plain'} text (byte {error.start}). Save it as CSV or xlsx, or name "
                "its encoding with encoding=."
            ) from None
        mostly = Counter(re.findall(r"[^\x00-\x7f]", content[:200_000].decode(errors="replace")))
        if mostly.total() > 5 * max(mostly["\ufffd"], 1):
            line = content.count(b"\n", 0, error.start) + 1
            raise DataError(f"It is UTF-8 but for line {line}. Retype that line, or pass encoding=.") from None
        text = _decode_code_page(content)
    text = text.rstrip("\x00")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise DataError(f"It is not plain text: line {line} holds a zero byte. Save it as CSV or xlsx.")
    if re.match(r"\s*(?:<[!?a-zA-Z]|[{\[]\s*[\"{\[]|%PDF)", text[:200]):
        raise DataError("It is a web page, XML, JSON or PDF. Save it as CSV or xlsx.")
    return text if text.isascii() and "\x1a" not in text else text.translate(_INVISIBLE)


def _decode_code_page(content: bytes) -> str:
    """No file declares its code page, so the guess is reported."""
    guess = "cp1252"
    words = list(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", content[:200_000])))[:500]
    if re.search(rb"(?:[\x82\x83][\x40-\xf1]){2}", content[:200_000]):  # two kana
        guess = "cp932"
    elif any(re.search(rb"[\x80-\xff]{4}", word) for word in words):
        from charset_normalizer import from_bytes

        best = from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS).best()
        guess = best.encoding if best else guess
    text = content.decode(guess, errors="replace")
    if example := re.search(r"\w{0,20}(?![\u00a0])[^\x00-\x7f]\w{0,20}", text[:200_000]):
        warn(
            f"The file is not UTF-8 and was read as {guess}, which gives {example[0]!r}. If that is wrong, "
            "pass encoding=, such as 'cp1250' or 'mac_roman'.",
            DataWarning,
        )
    return text


def split(text: str) -> tuple[list[list[str]], list[int], Doubt]:
    """The rows, the line on which each starts, and what the delimiter says about numbers like 1.234."""
    declared = re.match(r'"?sep=([,;|\t])"?[,;\t]*(?=[\r\n])', text)
    text = text[declared.end() :] if declared else text
    sample = text[:60_000].splitlines()[:300]
    delimiter = declared[1] if declared else _delimiter(sample)
    use(["the file"], f"text with the delimiter {delimiter!r}")
    size = text.count(delimiter) if delimiter != " " else len(text[:60_000].split()) * max(len(text) // 60_000, 1)
    limits.check_room(len(text), size + max(text.count("\n"), text.count("\r")), "The file")
    content = f"{text.expandtabs() if delimiter == ' ' else text}\n{_END}".encode(errors="replace")
    stream = io.TextIOWrapper(io.BytesIO(content), "utf-8")
    reader = csv.reader(
        map(str.strip, stream) if delimiter == " " else stream, delimiter=delimiter, skipinitialspace=True
    )
    rows, lines = [], [1]
    try:
        for row in reader:
            rows.append(row)
            lines.append(reader.line_num + 1)
    except csv.Error:
        rows.append([])
        lines.append(0)
    if rows.pop() != [_END]:
        raise DataError(f"Line {lines[-2]} opens a quotation mark that is never closed, or is no row of a table.")
    usual = max(Counter(map(len, rows)).items(), key=lambda item: item[0] * item[1], default=(0, 0))[0]
    if delimiter == " ":
        usual = _align(rows, lines, sample)
    _report_short_lines(rows, lines, usual)
    _allow_row_names(rows, usual, delimiter == " " or all(line[:1] == '"' for line in sample[:5]))
    return rows, lines, _DOUBT.get(delimiter, "point")


def _delimiter(sample: list[str]) -> str:
    """The mark that makes most sense of the lines. Spaces count only if the others make far less."""
    fits = {mark: _fit(sample, mark) for mark in _DOUBT}
    best = max(fits, key=fits.__getitem__)
    spaced = _fit([line.expandtabs().strip() for line in sample], " ")
    return " " if spaced[0] > 1.5 * fits[best][0] and 2 * spaced[1] > len(sample) - sample.count("") - 20 else best


def _align(rows: list[list[str]], lines: list[int], sample: list[str]) -> int:
    """The cells to a line of space-separated data. Spaces cannot mark an empty cell, so all lines need as many."""
    data = [row for row, cells in enumerate(rows) if cells and 2 * sum(map(is_number, cells[-4:])) >= len(cells[-4:])]
    usual = Counter(len(rows[row]) for row in data).most_common(1)[0][0] if data else 0
    first, last = (next((row for row in order if len(rows[row]) == usual), 0) for order in (data, data[::-1]))
    for row, cells in enumerate(rows):
        if len(cells) == usual or not cells or (row == first - 1 and len(cells) == usual - 1):
            continue
        if first < row < last or (abs(row - min(max(row, first), last)) == 1 and stamp(cells[0])):
            raise DataError(
                f"Line {lines[row]} has {len(cells)} cells between spaces, and the others {usual}. Write NA for a "
                "missing value, or save the file as CSV."
            )
        # Names may hold single spaces if wider gaps lie between them. Any other line is prose.
        wide = re.split(r"\s{2,}", sample[lines[row] - 1].strip()) if lines[row] <= len(sample) else []
        cells[:] = wide if len(wide) == usual else [" ".join(cells)]
    return usual


def _report_short_lines(rows: list[list[str]], lines: list[int], usual: int) -> None:
    """A dated line with too few cells may have lost one in the middle, which would shift the others."""
    short = [line for row, line in zip(rows, lines, strict=False) if 1 < len(row) < usual and stamp(row[0])]
    if short:
        warn(
            f"Line {short[0]} has fewer than the usual {usual} cells ({len(short)} such lines in all). "
            "The last cells were taken to be missing.",
            DataWarning,
        )


def _allow_row_names(rows: list[list[str]], usual: int, is_clear: bool) -> None:
    """R writes no heading above the names of the rows. Unquoted commas in numbers would look the same."""
    header, *data = [row for row in rows if len(row) > 1 or (usual == 2 and row)] or [[]]
    if not data or len(header) != usual - 1 or any(len(row) != usual for row in data) or not any(r[-1] for r in data):
        return
    if is_date_name(header[0]) and is_spelled(data[0][0]):
        return
    if is_clear or not any(cell.isdecimal() for row in data[:50] for cell in row[1:]):
        header.insert(0, "")


def _fit(lines: list[str], delimiter: str) -> tuple[int, int]:
    """How much of the text a delimiter turns into numbers and dates, and how many lines it splits alike."""
    rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in lines]
    rows = [[cell.strip() for cell in row] for row in rows if len(row) > 1]
    understood = sum(len(cell) + 1 for row in rows for cell in row if is_number(cell) or stamp(cell))
    return understood, max(Counter(map(len, rows)).values(), default=0)
