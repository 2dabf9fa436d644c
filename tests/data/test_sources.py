import numpy as np
import pandas as pd
import pytest
import xarray as xr
from data.made_up import assert_same_points, never_computes, points, regular, table

from xspde.data import conversion, read_sources, read_target, report_dropped

FIELD = regular()
ROWS = table(FIELD)
TRACK = ROWS.to_xarray().set_coords(["time", "lat", "lon"]).ssh


def by_attributes():
    dataset = ROWS.to_xarray().rename(time="a", lat="b", lon="c")
    dataset.b.attrs, dataset.c.attrs = {"standard_name": "latitude"}, {"units": "degrees East"}
    return dataset


def packed():
    return TRACK.copy(data=(TRACK.values - 1) / 0.5).assign_attrs(scale_factor=0.5, add_offset=1.0)


def ragged(contiguous):
    rows = ROWS.sort_values(["lat", "lon"])
    places = rows.groupby(["lat", "lon"])
    sizes = places.size().reset_index(name="count")
    link = (
        ("station", sizes["count"], {"sample_dimension": "obs"})
        if contiguous
        else ("obs", places.ngroup(), {"instance_dimension": "station"})
    )
    by_station = {name: ("station", sizes[name]) for name in ("lat", "lon")}
    return xr.Dataset({"link": link, "ssh": ("obs", rows.ssh), "time": ("obs", rows.time)} | by_station)


SPELLINGS = {
    "contiguous ragged": lambda: ragged(True),
    "indexed ragged": lambda: ragged(False),
    "stacked": lambda: ROWS.set_index(["lon", "time", "lat"]).to_xarray().ssh.stack(n=[...]).dropna("n"),
    "zoned array": lambda: ROWS.assign(time=ROWS.time.dt.tz_localize("UTC").dt.tz_convert("Etc/GMT+5")).to_xarray(),
    "text array": lambda: ROWS.astype({"time": str}).to_xarray(),
    "array": lambda: TRACK,
    "lazy": lambda: TRACK.chunk(70),
    "data variables": lambda: ROWS.to_xarray().rename(time="JULD", lat="LATITUDE", lon="LONGITUDE", ssh="SSH"),
    "attributes": by_attributes,
    "undecoded": packed,
    "index": lambda: ROWS.set_index(["time", "lat", "lon"]),
    "series": lambda: ROWS.set_index(["time", "lat", "lon"]).ssh,
    "time zone": lambda: ROWS.assign(time=ROWS.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata")),
    "text": lambda: ROWS.assign(time=(ROWS.time + pd.Timedelta("2h")).dt.strftime("%Y-%m-%dT%H:%M+02:00")),
    "spelled": lambda: ROWS.assign(time=ROWS.time.dt.strftime("%d %b %Y")),
    "date and time": lambda: ROWS.assign(date=ROWS.time.dt.strftime("%Y-%m-%d"), time="00:00:00"),
    "date parts": lambda: ROWS.assign(year=2020, month=1, day=ROWS.time.dt.day).drop(columns="time"),
    "seconds": lambda: ROWS.assign(time=ROWS.time.dt.as_unit("s")),
    "centimetres": lambda: (100 * TRACK).assign_attrs(units="cm"),
    "header": lambda: ROWS.assign(ssh=1000 * ROWS.ssh).rename(columns={"ssh": "SSH [mm]", "lon": "Longitude (°E)"}),
    "only candidate": lambda: ROWS.rename(columns={"ssh": "sla"}).assign(cycle=1, sla_error=0.1, name="a"),
    "named": lambda: ROWS.assign(wind=3.0, lon=ROWS.lon % 360),
    "repeated": lambda: pd.concat([ROWS, ROWS[::2]]).sample(frac=1, random_state=0),
    "two parts": lambda: [ROWS[:100], TRACK[100:]],
    "gridded": lambda: ROWS.set_index(["lon", "time", "lat"]).to_xarray(),
    "gridded lazy": lambda: ROWS.set_index(["lon", "time", "lat"]).to_xarray().isel(lat=slice(None, None, -1)).chunk(4),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_points(spelling):
    assert_same_points(points(FIELD, SPELLINGS[spelling]()), points(FIELD, ROWS))


def instruments():
    random = np.random.default_rng(0)
    time = pd.date_range("2020-01-01", periods=60, freq="2h")

    def source(dims, along):
        sizes = {"time": 60, "across": 5}
        shape = [sizes[dim] for dim in along]
        coords = {"lat": (along, random.uniform(40, 45, shape)), "lon": (along, random.uniform(-4, 3, shape))}
        return xr.DataArray(random.random([sizes[dim] for dim in dims]), coords | {"time": time}, dims, name="ssh")

    both = ("time", "across")
    return {
        "track": source(("time",), ("time",)),
        "swath": source(both, both),
        "stations": source(both, ("across",)),
        "grid": FIELD[:, ::2, 1::3],
    }


@pytest.mark.parametrize("kind", ["track", "swath", "stations", "grid"])
def test_a_source_keeps_its_label_and_points_as_a_table_and_when_lazy(kind):
    obs = instruments()[kind]
    expected = points(FIELD, obs)
    assert (expected.sources, len(expected)) == ((kind,), obs.size)
    for spelled in (obs.to_dataframe().drop(columns="across", errors="ignore"), obs.chunk(time=4)):
        assert points(FIELD, spelled).sources == (kind,)
        assert_same_points(points(FIELD, spelled), expected)


@pytest.mark.parametrize("obs", [None, *instruments().values()])
def test_lazy_blocks_know_their_extent_without_computing(obs):
    obs = obs if obs is None else obs.chunk(time=2)
    with never_computes():
        target = read_target(FIELD.chunk(time=2, lon=9), obs)
        first, again = (read_sources(obs, target)[0].blocks(()) for _ in range(2))
    assert [block.points.key for block in first] == [block.points.key for block in again]
    assert len(first) > 2
    for block in first:
        assert block.extent.shape[0] <= 2
        assert block.points.compute().inside(block.extent).all()


def test_bad_rows_are_dropped_and_counted():
    bad = ROWS[:6].assign(
        lat=[np.nan, 999, 42, -40, 42, 42],
        ssh=[1, 1, 1, 1, np.inf, np.nan],
        time=["2020-01-02"] * 2 + [None] + ["2020-01-02"] * 3,
    )
    obs = pd.concat([ROWS, bad.assign(time=pd.to_datetime(bad.time)), ROWS[:4]])
    (block,) = read_sources(obs, read_target(FIELD))[0].blocks(())
    assert block.dropped == {"bad_position": 3, "far_outside": 1, "bad_value": 1, "repeated": 4}
    assert_same_points(points(FIELD, obs), points(FIELD, ROWS))
    with pytest.warns(UserWarning, match="Dropped 9 observations: 3 with a missing"):
        assert report_dropped(block.dropped)["observations_dropped"] == 9


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("cm", "meter", (0.01, 0)),
        ("degree Celsius", "K", (1, 273.15)),
        ("kelvin", "°C", (1, -273.15)),
        ("Celsius", "degC", (1, 0)),
        ("mb", "Pa", (100, 0)),
        ("m**2 s**-2", "m2/s2", (1, 0)),
        ("PSU", "1e-3", (1, 0)),
        ("widgets", "widgets", (1, 0)),
        (None, "m", (1, 0)),
    ],
)
def test_units_are_converted(old, new, expected):
    assert conversion(old, new) == pytest.approx(expected)


@pytest.mark.parametrize(("old", "new"), [("K", "m"), ("s", "Hz"), ("widgets", "m")])
def test_other_units_are_refused(old, new):
    with pytest.raises(ValueError, match="cannot be converted"):
        conversion(old, new)


def test_anomalies_and_errors_take_no_offset():
    kelvin, celsius = FIELD.assign_attrs(units="K"), TRACK.assign_attrs(units="degC")
    found = points(kelvin, celsius, noise=xr.full_like(celsius, 0.5))
    assert found.value.mean() == pytest.approx(273.15 + TRACK.mean())
    np.testing.assert_allclose(found.error, 0.5)
    assert points(kelvin, celsius.assign_attrs(long_name="SST anomaly")).value.mean() == pytest.approx(TRACK.mean())


def test_errors_are_given_by_number_name_or_array():
    obs = ROWS.assign(ssh=100 * ROWS.ssh, spread=2.0).rename(columns={"ssh": "sla (cm)"})
    for noise in (0.02, "spread", obs.spread):
        np.testing.assert_allclose(points(FIELD, obs, noise=noise, var="sla").error, 0.02)
    two = points(FIELD, [ROWS[:100], ROWS[100:]], noise=[None, 0.1])
    assert np.isnan(two.error[two.source == 0]).all()
    assert (two.error[two.source == 1] == 0.1).all()


def test_the_variable_is_chosen_by_name_then_standard_name():
    obs = ROWS.rename(columns={"ssh": "a"}).assign(b=7.0).to_xarray()
    obs.b.attrs["standard_name"] = "sea_surface_height"
    assert set(points(FIELD.assign_attrs(standard_name="sea_surface_height"), obs).value) == {7.0}
    assert set(points(FIELD, obs, var="b").value) == {7.0}
    with pytest.raises(ValueError, match="'a', 'b'. Choose one with var="):
        points(FIELD, obs)


def test_observations_go_to_their_own_depth():
    deep = FIELD.expand_dims(depth=[0.0, 10.0, 50.0])
    levels = xr.concat([TRACK + 50, TRACK], xr.DataArray([50.0, 0.0], dims="depth", name="depth"))
    rows = pd.concat([ROWS.assign(Depth=1.0), ROWS.assign(Depth=44.0, ssh=ROWS.ssh + 50), ROWS.assign(Depth=900.0)])
    profiles = xr.Dataset({"ssh": levels.rename(depth="n").drop_vars("n")})
    profiles["PRES"] = xr.zeros_like(profiles.ssh).assign_attrs(units="decibar") + xr.Variable("n", [49, 2])
    for obs in (levels, rows, profiles):
        assert_same_points(points(deep, obs, (0,)), points(FIELD, TRACK))
        assert_same_points(points(deep, obs, (2,)), points(FIELD, TRACK + 50))
        assert not sum(block.size for block in read_sources(obs, read_target(deep))[0].blocks((1,)))


def test_a_pattern_needs_no_values():
    (source,) = read_sources(ROWS.drop(columns="ssh"), read_target(FIELD), pattern=True)
    assert source.blocks(())[0].size == len(ROWS)


@pytest.mark.parametrize(
    ("grid", "obs", "error", "message"),
    [
        (FIELD, ROWS.drop(columns="time"), ValueError, "No time"),
        (FIELD, ROWS.drop(columns="lon"), ValueError, "No longitude and latitude"),
        (FIELD, ROWS.drop(columns="ssh"), ValueError, "no observations"),
        (FIELD, ROWS.assign(time=1.5), ValueError, "plain numbers"),
        (FIELD, ROWS.assign(time="01/02/2020"), ValueError, "dayfirst"),
        (FIELD, ROWS.assign(time="soon"), ValueError, "cannot be read as dates"),
        (FIELD, ROWS.rename(columns={"lat": "lat_start"}).assign(lat_end=0.0), ValueError, "Rename the right one"),
        (FIELD, TRACK.assign_attrs(units="K"), ValueError, "cannot be converted"),
        (FIELD, TRACK.expand_dims(level=3), ValueError, r"isel\(level=0\)"),
        (FIELD.expand_dims(depth=[0, 5]), TRACK, ValueError, r"isel\(depth=0\)"),
        (FIELD, "tracks.nc", TypeError, "open_observations"),
        (FIELD, pd.DataFrame(), ValueError, "no observations"),
        (FIELD, pd.DataFrame({"time;lon;lat;ssh": ["2020-01-01;0;42;1"]}), ValueError, "open_observations"),
        (FIELD, [], ValueError, "no observations"),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_remedy(grid, obs, error, message):
    with pytest.raises(error, match=message):
        points(grid, obs)
