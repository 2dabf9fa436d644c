"""Times as files hold them: dates of any calendar, text, or numbers."""

import re
import warnings

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xspde.problem import Floats

EPOCH = "seconds since 1970-01-01"
GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")
DAY_AND_MONTH = r"^(\d{1,2})([-/.])(\d{1,2})[-/.](\d{4}|\d{2})(?!\d)"


def holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "M" or " since " in str(variable.attrs.get("units", "")):
        return True
    if variable.dtype.kind != "O" or not variable.size:
        return False
    if variable.chunks is not None:
        return "calendar" in variable.encoding
    return hasattr(variable[(0,) * variable.ndim].values.item(), "timetuple")


def decode(values: NDArray, attrs: dict) -> NDArray:
    """The times as datetime64 in UTC, as cftime dates, or as floats where they are plain numbers."""
    values = np.asarray(values)
    if values.dtype.kind in "Mm":
        return values
    if values.dtype.kind in "iuf":
        return _from_numbers(values, attrs)
    flat = pd.Series(values.ravel(), dtype=object)
    first = next(iter(flat.dropna()), None)
    if isinstance(first, cftime.datetime):
        return values
    dates = parse_text(flat) if isinstance(first, str | bytes) else pd.to_datetime(flat, utc=True)
    return dates.dt.tz_localize(None).to_numpy().reshape(values.shape)


def _from_numbers(values: NDArray, attrs: dict) -> NDArray:
    if " since " in str(attrs.get("units", "")):
        coded = xr.Variable("n", values.ravel(), {key: attrs[key] for key in ("units", "calendar") if key in attrs})
        try:
            return xr.coders.CFDatetimeCoder().decode(coded).values.reshape(values.shape)
        except ValueError, OverflowError:  # "months since" has no fixed length: such times stay numbers
            return values.astype(float)
    if values.size and (values % 1 == 0).all():
        for form, digits in (("%Y%m%d", 8), ("%Y%m%d%H", 10), ("%Y%m%d%H%M", 12), ("%Y%m%d%H%M%S", 14)):
            years = values / 10.0 ** (digits - 4)
            if years.min() >= 1850 and years.max() < 2200:
                dates = pd.to_datetime(values.ravel().astype(np.int64).astype(str), format=form, errors="coerce")
                if dates.notna().all():
                    return dates.to_numpy().reshape(values.shape)
    return values.astype(float)


def parse_text(text: pd.Series, dayfirst: bool | None = None) -> pd.Series:
    """Dates in UTC from text. Entries that are no date become NaT; a column with no date at all is refused."""
    text = text.map(lambda entry: entry.decode("latin-1") if isinstance(entry, bytes) else entry).astype("string")
    text = text.str.strip().str.replace(r"(?<=\d)_(?=\d)", " ", regex=True).replace("", pd.NA)
    dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    rest = text[dates.isna()].dropna()
    # A time of day alone would be read as today's.
    rest = rest[~rest.str.fullmatch(r"(?i)\d{1,2}:\d\d(:[\d.]+)?\s*([ap]m)?")]
    if len(rest):
        rest = rest.str.replace(r"(\d{4})\s*年\s*(\d+)\s*月\s*(\d+)\s*日", r"\1-\2-\3 ", regex=True)
        dates = dates.dt.as_unit("us").fillna(_parse_spelled(rest, dayfirst).dt.as_unit("us"))
    if dates.isna().all() and text.notna().any():
        raise ValueError(
            f"Times such as {text.dropna().iloc[0]!r} cannot be read as dates. "
            "Convert them first, with pd.to_datetime(column, format=...)."
        )
    return dates


def _parse_spelled(text: pd.Series, dayfirst: bool | None) -> pd.Series:
    parts = text.str.extract(DAY_AND_MONTH).dropna()
    if len(parts):
        first, second = parts[0].astype(int), parts[2].astype(int)
        if dayfirst is None:
            dayfirst = _day_comes_first(text[parts.index], first, second, dotted=bool((parts[1] == ".").all()))
        day, month = (parts[0], parts[2]) if dayfirst else (parts[2], parts[0])
        year = parts[3].where(parts[3].str.len() == 4, parts[3].map(lambda yy: ("20" if yy < "69" else "19") + yy))
        clock = text[parts.index].str.replace(DAY_AND_MONTH, "", regex=True)
        text = text.mask(text.index.isin(parts.index), year + "-" + month + "-" + day + clock)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # pandas remarks on every format that it has to guess
        return pd.to_datetime(text, format="mixed", utc=True, errors="coerce")


def _day_comes_first(text: pd.Series, first: pd.Series, second: pd.Series, dotted: bool) -> bool:
    day_first, month_first = bool((first > 12).any()), bool((second > 12).any())
    if day_first != month_first:
        return day_first
    if not day_first and (dotted or (first == second).all()):
        return True
    raise ValueError(
        f"In dates such as {text[first != second].iloc[0]!r} the day cannot be told from the month. Pass dayfirst=True "
        "or dayfirst=False to xspde.open_observations, or convert them with pd.to_datetime(column, format=...)."
    )


def calendar_of(times: NDArray) -> str | None:
    """The calendar of decoded times; None for plain numbers and durations."""
    if times.dtype.kind == "O":
        name = next((date.calendar for date in times.flat if isinstance(date, cftime.datetime)), "standard")
        return "proleptic_gregorian" if name in GREGORIAN else name
    return "proleptic_gregorian" if times.dtype.kind == "M" else None


def to_seconds(times: NDArray, calendar: str) -> Floats:
    """Seconds since 1970 in the calendar, NaN where missing. Dates of another calendar keep their month and day."""
    own = calendar_of(times)
    if times.dtype.kind == "M" and own == calendar:
        return (times - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    known = ~pd.isna(times)
    if times.dtype.kind == "M":
        starts = times[known].astype("datetime64[M]")
        months, into = starts.astype(int) + 1970 * 12, (times[known] - starts) / np.timedelta64(1, "s")
    else:
        dates = times[known]
        months = np.array([date.year * 12 + date.month - 1 for date in dates], int)
        into = np.array([(d.day - 1) * 86400 + d.hour * 3600 + d.minute * 60 + d.second for d in dates], float)
        into += [date.microsecond / 1e6 for date in dates]
    distinct, which = np.unique(months, return_inverse=True)
    start, end = (np.array([_month_start(int(m) + k, calendar) for m in distinct])[which] for k in (0, 1))
    seconds = np.full(times.shape, np.nan)
    seconds[known] = np.minimum(start + into, end)
    return seconds


def _month_start(months: int, calendar: str) -> float:
    date = cftime.datetime(months // 12, months % 12 + 1, 1, calendar=calendar, has_year_zero=True)
    return float(cftime.date2num(date, EPOCH, calendar, has_year_zero=True))


def spell(seconds: float, calendar: str) -> str:
    return re.sub(r" 00:00:00$", "", str(cftime.num2date(round(seconds), EPOCH, calendar)))
