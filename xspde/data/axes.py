"""Find the variables that hold positions and times: by CF attributes first, then by their usual names."""

import re
import warnings
from collections.abc import Hashable
from dataclasses import dataclass

import cf_xarray  # noqa: F401  (registers the .cf accessor)
import xarray as xr

from xspde.data import dates, units

NAMES = {
    "lon": r"lons?|long|lng|longitudes?|decimallongitude|[tx]long?|geolon|glamt|lon[ct]",
    "lat": r"lats?|latitudes?|decimallatitude|[txy]lat|geolat|gphit|lat[ct]",
    "x": r"x|xc|easting|rlon",
    "y": r"y|yc|northing|rlat",
    "time": r"times?|dates?|datetime|timestamp|timestep|juld|utc|datum|zeit|fecha|eventdate",
    "level": r"depths?|depth[tuvw]|z|lev|level|plev|pres|pressure|height|altitude",
}
# Words that mark an axis also as a part of a longer name, such as "nav_lon" or "Time (UTC)".
WORDS = {
    "lon": {"lon", "longitude"},
    "lat": {"lat", "latitude"},
    "x": {"easting"},
    "y": {"northing"},
    "time": {"time", "date", "datetime", "timestamp"},
    "level": {"depth"},
}
# Names that mean time only for want of anything better: "t" is as often a temperature.
WEAK_TIME_NAMES = {"t", "step", "day", "days", "hour", "hours", "month", "year"}
ABOUT_AN_AXIS = {"bnds", "bounds", "vertices", "qc", "flag", "error", "err", "std", "zone"}
STANDARD_NAMES = {
    "x": ("projection_x_coordinate", "grid_longitude", "projection_x_angular_coordinate"),
    "y": ("projection_y_coordinate", "grid_latitude", "projection_y_angular_coordinate"),
}

Rank = tuple[bool, ...]


@dataclass(frozen=True)
class Axes:
    """The names of the variables that place one variable's values. `x` and `y` are not longitude and latitude."""

    lon: Hashable | None = None
    lat: Hashable | None = None
    x: Hashable | None = None
    y: Hashable | None = None
    time: Hashable | None = None
    level: Hashable | None = None

    @property
    def horizontal(self) -> tuple[Hashable, ...]:
        """(latitude, longitude) if known, else (y, x), else nothing."""
        return next((pair for pair in ((self.lat, self.lon), (self.y, self.x)) if None not in pair), ())

    @property
    def names(self) -> set[Hashable]:
        return set(vars(self).values()) - {None}


def words(name: Hashable) -> list[str]:
    """The lower-case words of a name, without any units in brackets."""
    return re.findall(r"[^\W_]+", re.sub(r"[(\[].*", "", str(name)).lower())


class AxisFinder:
    """Ranks a Dataset's variables once as candidates for each axis, then answers for any variable in it."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = dataset
        everything = dataset.set_coords(list(dataset.data_vars))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # cf-xarray remarks on attributes that name absent variables
            marked = everything.cf.coordinates | everything.cf.axes
        keys = {"lon": "longitude", "lat": "latitude", "x": "X", "y": "Y", "time": "T", "level": "Z"}
        self.ranks = {
            role: {
                name: rank
                for name, variable in dataset.variables.items()
                if (rank := self._rank(role, name, variable, name in marked.get(key, ())))
            }
            for role, key in keys.items()
        }

    def _rank(self, role: str, name: Hashable, variable: xr.Variable, by_cf: bool) -> Rank | None:
        parts, attrs = words(name), variable.attrs
        exact = bool(re.fullmatch(NAMES[role], "".join(parts)))
        named = exact or bool(WORDS[role] & set(parts))
        standard_name = str(attrs.get("standard_name", ""))
        if ABOUT_AN_AXIS & set(parts):
            return None
        if role == "time":
            dated, by_standard = dates.holds_dates(variable), standard_name == "time"
            lasts = "units" not in attrs or units.convertible(attrs["units"], "s")
            weak = "".join(parts) in WEAK_TIME_NAMES and lasts
            rank = (variable.ndim > 0, dated, by_standard, name in variable.dims, by_cf, exact, named)
            return rank if dated or by_standard or by_cf or named or weak else None
        if role in ("lon", "lat"):
            if standard_name in STANDARD_NAMES["x"] + STANDARD_NAMES["y"]:
                return None
            direction = "e(ast)?" if role == "lon" else "n(orth)?"
            by_cf |= bool(re.fullmatch(rf"deg(ree)?s?[ _]*{direction}", str(attrs.get("units", "")).lower()))
        by_cf |= standard_name in STANDARD_NAMES.get(role, ())
        if role == "level":
            by_cf |= "positive" in attrs
        return (variable.ndim > 0, by_cf, name in self.dataset.coords, exact) if by_cf or named else None

    def axes_of(self, key: Hashable) -> Axes:
        found: dict[str, Hashable | None] = {}
        for role in self.ranks:
            found[role] = self._best(role, key, taken={key, *found.values()})
        for pair in (("lon", "lat"), ("x", "y")):
            if any(found[role] is None for role in pair):
                found |= dict.fromkeys(pair)
        return Axes(**found)

    def _best(self, role: str, key: Hashable, taken: set) -> Hashable | None:
        variables = self.dataset.variables
        field = variables[key]
        listed = str(field.encoding.get("coordinates") or field.attrs.get("coordinates", "")).split()
        ranks = {
            name: (*rank[:2], variables[name].ndim if role != "time" else 0, *rank[2:], name in listed)
            for name, rank in self.ranks[role].items()
            if name not in taken and set(variables[name].dims) <= set(field.dims)
        }
        best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
        if role in ("lon", "lat", "time") and not all(variables[name].equals(variables[best[0]]) for name in best[1:]):
            raise ValueError(
                f"Each of {best} could be the {role} of {key!r}. Rename the right one to {role!r}, or drop the others."
            )
        return best[0] if best else None
