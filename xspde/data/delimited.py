"""Read tables of text as people and spreadsheets save them."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from xspde.data import dates, units
from xspde.data.axes import NAMES, WORDS, words
from xspde.data.tables import as_numbers, split_header, with_one_time

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
DELIMITERS = (",", ";", "\t", "|", " ")
# The header is looked for among this many lines.
PREAMBLE = 500
DECIMAL_COMMA = r"[-+]?([\d.]+,(\d{1,2}|\d{4,})|(0|\d{4,}|\d+\.\d{3}),\d+)"
MISSING = r"(?i)|na|n/a|n\.a\.|nan|null|none|nat|missing|#n/a|[-–—.?]+"


def read_delimited(content: bytes, dayfirst: bool | None = None) -> pd.DataFrame:
    """The table in a CSV file, with numbers and dates parsed. Units from the header are in `attrs["units"]`."""
    lines = io.StringIO(_decoded(content), newline=None).readlines()
    start, delimiter, header = _header(lines)
    rows = list(_rows(lines, start, delimiter, header))
    stated = {name: unit for name, unit in map(split_header, header) if unit}
    names = [split_header(cell)[0] for cell in header]
    if rows and not any(re.match(r"[-+]?[\d.,]+$|\d{4}-\d", cell) for cell in rows[0] if cell != "1"):
        # A second row of units, as ERDDAP writes.
        stated |= {name: unit for name, unit in zip(names, rows.pop(0), strict=True) if units.parse(unit) is not None}
    table = pd.DataFrame(rows, columns=names, dtype="string").loc[:, [bool(name) for name in names]]
    if table.columns.has_duplicates:
        raise ValueError(f"Several columns are named {table.columns[table.columns.duplicated()][0]!r}. Rename them.")
    table = table.apply(lambda column: column.mask(column.str.fullmatch(MISSING))) if rows else table
    if any(column.str.fullmatch(DECIMAL_COMMA).any() for _, column in table.items()):
        table = table.apply(_without_thousands_points)
    table = pd.DataFrame({name: _typed(column, delimiter, dayfirst) for name, column in with_one_time(table).items()})
    table.attrs["units"] = stated
    return table


def _decoded(content: bytes) -> str:
    encoding = next((name for mark, name in MARKS.items() if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Digits, signs and the degree mark are the same in all the common code pages; only accents may come out wrong.
        text = content.decode("cp1252", errors="replace")
    return unicodedata.normalize("NFKC", text).replace("\ufeff", "").rstrip("\x1a\0")


def _split(lines: list[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    return ([cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True))


def _is(role: str, header: str) -> bool:
    parts = words(header)
    return bool(re.fullmatch(NAMES[role], "".join(parts)) or WORDS[role] & set(parts))


def _header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The last line before the data that names both horizontal positions, its delimiter and its cells."""
    found = []
    for number, line in enumerate(islice(lines, PREAMBLE)):
        for delimiter in DELIMITERS:
            cells = next(_split([line[:10_000].lstrip("#% ")], delimiter), [])
            for pair in (("lon", "lat"), ("x", "y")):
                first, second = ({i for i, cell in enumerate(cells) if _is(role, cell)} for role in pair)
                if first - second and second - first:
                    found.append((delimiter != " ", -DELIMITERS.index(delimiter), len(cells), -number, cells))
    if not found:
        start = next((line.strip()[:80] for line in lines if line.strip()), "")
        raise ValueError(
            f"No header row names the positions; the file starts with {start!r}. "
            "Add a first row with columns named 'lon' and 'lat' (or 'x' and 'y'), 'time' and the variable."
        )
    *_, rank, _, number, cells = max(found, key=lambda option: (option[0], option[2], option[3], option[1]))
    return 1 - number, DELIMITERS[-rank], cells


def _rows(lines: list[str], start: int, delimiter: str, header: list[str]) -> Iterator[list[str]]:
    width = len(header)
    named = max(i for i, cell in enumerate(header) if cell) + 1
    for number, row in enumerate(_split(lines[start:], delimiter), start + 1):
        filled = sum(map(bool, row))
        if filled < 2 or row[0].startswith("#") or row == header:  # blank lines, remarks and the header again
            continue
        if any(row[width:]) or (delimiter == " " and len(row) < named):
            raise ValueError(
                f"Line {number} has {len(row)} fields but the header has {width}: {delimiter.join(row)[:80]!r}. "
                f"Put quotes around fields that contain {delimiter!r}, or save the file with semicolons."
            )
        yield row[:width] + [""] * (width - len(row))


def _without_thousands_points(column: pd.Series) -> pd.Series:
    """In a file with decimal commas, 4.354 is four thousand."""
    grouped = column.dropna().str.fullmatch(r"[-+]?(\d{1,3}|[1-9]\d{0,2}(\.\d{3})+)").all()
    return column.str.replace(".", "") if grouped else column


def _typed(column: pd.Series, delimiter: str, dayfirst: bool | None) -> pd.Series:
    if column.dtype.kind == "M":
        return column
    if _is("time", str(column.name)) and not column.dropna().str.fullmatch(r"[-+]?[\d]+([.,]\d+)?(e[-+]?\d+)?").all():
        try:
            return dates.parse_text(column, dayfirst).dt.tz_localize(None)
        except ValueError:
            if re.fullmatch(NAMES["time"], "".join(words(column.name))):
                raise
    commas = column[column.str.contains(",", regex=False).fillna(False)]
    if delimiter == "," and len(commas) and commas.str.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}").all():
        if not column.str.contains(".", regex=False).any():
            raise ValueError(
                f"In column {column.name!r}, the comma in {commas.iloc[0]!r} could mark decimals or thousands. "
                "Save the file with decimal points and no thousands marks."
            )
        column = column.str.replace(",", "")
    numbers = as_numbers(column)
    return column.astype(object) if numbers is None and column.notna().any() else _floats(numbers, column)


def _floats(numbers: pd.Series | None, column: pd.Series) -> pd.Series:
    if numbers is None:
        return pd.Series(float("nan"), column.index)
    unread = column[numbers.isna() & column.str.contains(r"\d").fillna(False)]
    if len(unread):
        raise ValueError(f"In column {column.name!r}, {unread.iloc[0]!r} is not a number. Mend it, or leave it empty.")
    return numbers.astype(float)
