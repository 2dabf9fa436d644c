"""Turn a DataFrame into a Dataset along one dimension."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xspde.data import units
from xspde.data.axes import NAMES, words

DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
# Text is taken for numbers when at least this share of it reads as such; the rest is "n/a" and the like.
MOSTLY = 0.5
# A long column is judged by its first entries before all of it is parsed.
SAMPLE = 1000


def table_to_dataset(table: pd.DataFrame) -> xr.Dataset:
    """The table's columns and index as variables. Units come from headers like "ssh (cm)" or `attrs["units"]`."""
    stated = table.attrs.get("units")
    if isinstance(table.index, pd.DatetimeIndex) and table.index.name is None:
        table = table.rename_axis("time")
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    table = (table.reset_index(levels) if levels else table).reset_index(drop=True)
    if table.columns.has_duplicates:
        repeated = list(table.columns[table.columns.duplicated()])
        raise ValueError(f"The table has several columns named {repeated}. Rename or drop the extra ones.")
    variables = {}
    for header, column in with_one_time(table).items():
        name, unit = split_header(header)
        unit = stated.get(header, unit) if isinstance(stated, dict) else unit
        if isinstance(stated, str) and not any(re.fullmatch(form, name.lower()) for form in NAMES.values()):
            unit = unit or stated
        variables[str(header) if name in variables else name] = (
            "row",
            _values(column),
            {"units": unit} if unit else {},
        )
    return xr.Dataset(variables).rename_dims(row="_row") if variables else xr.Dataset()


def split_header(header: Hashable) -> tuple[str, str | None]:
    match = re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", str(header).strip())
    return (match[1], match[2]) if match and units.parse(match[2]) is not None else (str(header).strip(), None)


def _values(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_convert("UTC").dt.tz_localize(None).to_numpy()
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp().to_numpy()
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column.to_numpy()
    if column.empty:
        return np.zeros(0)
    numbers = as_numbers(column)
    return column.to_numpy(dtype=object) if numbers is None else numbers.to_numpy(float, na_value=np.nan)


def as_numbers(column: pd.Series) -> pd.Series | None:
    """The column as numbers, also from text with decimal commas; None if it holds something else."""
    if pd.api.types.is_numeric_dtype(column):
        return column
    if len(column) > SAMPLE and as_numbers(column.dropna().iloc[:SAMPLE]) is None:
        return None
    text = column.astype("string").str.strip().str.replace("\u2212", "-").replace("", pd.NA)
    text = text.str.replace(r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(\D|$))", "", regex=True)
    if text.str.fullmatch(r"[-+]?\d{1,3}(,\d{3})+\.\d+").any():
        text = text.str.replace(",", "")
    elif text.str.fullmatch(r"[-+]?\d{1,3}(\.\d{3})+,\d+").any():
        text = text.str.replace(".", "")
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
    worded = text.str.fullmatch(r"\D*").fillna(True)
    return numbers if numbers.notna().any() and numbers[~worded].notna().mean() >= MOSTLY else None


def with_one_time(table: pd.DataFrame) -> pd.DataFrame:
    """Join a date and a time of day, or a year, a month and a day, that stand in columns of their own."""
    headers = {"".join(words(header)): header for header in table.columns}
    date = next((headers[name] for name in ("date", "datum", "fecha") if name in headers), None)
    clock = next((headers[name] for name in ("time", "utc", "timeutc", "zeit", "hour") if name in headers), None)
    if date is not None and clock is not None:
        of_day = table[clock].astype("string").str.strip()
        if words(clock) == ["hour"]:
            of_day = of_day.str.replace(r"^(\d+)(\.0)?$", r"\1:00", regex=True)
        if of_day.dropna().str.match(r"\d{1,2}:\d\d").all():
            return table.drop(columns=[date, clock]).assign(time=table[date].astype("string") + " " + of_day)
        if table[clock].dtype.kind in "iuf" and table[clock].max() < 240000:
            raise ValueError(
                f"The column {clock!r} holds numbers, which could be hours, seconds or HHMM after {date!r}. "
                "Join the two into one column of dates with pd.to_datetime and pd.to_timedelta."
            )
        return table.drop(columns=date)
    if date is None and "time" not in headers and {"year", "month"} <= headers.keys():
        parts = {part: table[headers[part]] for part in DATE_PARTS if part in headers}
        joined = pd.to_datetime(
            pd.DataFrame({"day": 15} | parts).apply(pd.to_numeric, errors="coerce").astype(float), errors="coerce"
        )
        return table.drop(columns=[headers[part] for part in parts]).assign(time=joined)
    return table
