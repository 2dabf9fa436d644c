"""Made-up twins of real files' quirks, mapped through the public calls."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from data.made_up import POLAR, curvilinear, pattern, projected, regular, rescaled, table
from hypothesis import given, settings
from hypothesis import strategies as st

import xspde  # noqa: F401  (registers the accessor)

FIELD = regular(steps=8)
ROWS = table(FIELD, 500)
ROWS["ssh"] += 0.02 * np.random.default_rng(0).standard_normal(len(ROWS))


def rms(difference):
    return float(np.sqrt((difference**2).mean()))


@pytest.fixture(scope="module")
def model(real_model):
    return rescaled(real_model, FIELD)


@pytest.fixture(scope="module")
def reference(model):
    mapped = FIELD.spde.interpolate(ROWS, model=model)
    assert rms(mapped - FIELD) < 0.2 * FIELD.std()
    return mapped


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    order=st.permutations(FIELD.dims),
    flipped=st.sets(st.sampled_from(FIELD.dims)),
    west=st.sampled_from([0, -180]),
    calendar=st.sampled_from([None, "noleap", "360_day"]),
    names=st.sampled_from([("time", "lat", "lon"), ("TIME", "Latitude", "Longitude"), ("date", "nav_lat", "nav_lon")]),
    container=st.sampled_from(["table", "dataset", "array", "gridded"]),
    unit=st.sampled_from([("m", 1), ("cm", 100)]),
    lazy=st.booleans(),
)
def test_equivalent_spellings_give_one_map(
    model, reference, order, flipped, west, calendar, names, container, unit, lazy
):
    renaming = dict(zip(FIELD.dims, names, strict=True))
    grid = FIELD.assign_coords(lon=(FIELD.lon - west) % 360 + west).sortby("lon")
    grid = grid.convert_calendar(calendar, align_on="date") if calendar else grid
    grid = grid.isel(dict.fromkeys(flipped, slice(None, None, -1))).transpose(*order).rename(renaming)
    rows = ROWS.sample(frac=1, random_state=len(flipped)).assign(ssh=unit[1] * ROWS.ssh, lon=ROWS.lon % 360)
    rows = rows.rename(columns=renaming)
    obs = (rows.set_index(list(names)) if container == "gridded" else rows).to_xarray()
    obs.ssh.attrs["units"] = unit[0]
    obs = obs.chunk(6 if container == "gridded" else 200) if lazy else obs
    if container == "table":
        obs = rows.rename(columns={"ssh": f"ssh ({unit[0]})"}).astype({names[0]: str})
    elif container == "array":
        obs = obs.set_coords(names).ssh

    mapped = (grid.chunk(5) if lazy else grid).spde.interpolate(obs, model=model)

    assert mapped.dims == grid.dims
    mapped = mapped.rename({new: old for old, new in renaming.items()}).transpose(*FIELD.dims)
    mapped = mapped.assign_coords(lon=(mapped.lon + 180) % 360 - 180).sortby(list(FIELD.dims))
    assert rms(mapped.values - reference.values) < 0.02 * rms(reference - FIELD)


def gaussian(field):
    return field.assign_coords(lat=np.rad2deg(np.arcsin(np.polynomial.legendre.leggauss(12)[0])))


def pole_to_pole():
    field = FIELD.assign_coords(lat=np.linspace(90, -90, 12), lon=np.arange(16) * 11.0)
    return field * np.cos(np.deg2rad(field.lat))  # a pole has one value


TWINS = {
    "gaussian latitudes": lambda: gaussian(FIELD),
    "stretched": lambda: FIELD.assign_coords(lat=40 + np.cumsum(0.3 * 1.08 ** np.arange(12))),
    "rows at the poles": pole_to_pole,
    "across the date line": lambda: FIELD.assign_coords(lon=(FIELD.lon + 360) % 360 - 180),
    "projected": lambda: projected().set_coords("crs").ssh,
    "curvilinear": curvilinear,
    "months of 30 days": lambda: FIELD.assign_coords(
        time=xr.date_range("2001", periods=8, freq="MS", calendar="360_day")
    ),
    "missing steps": lambda: regular(steps=10).drop_isel(time=[3, 7]),
    "uneven steps": lambda: FIELD.assign_coords(time=FIELD.time + pd.to_timedelta([0, 5, -4, 0, 7, 0, -5, 3], "h")),
    "plain numbers": lambda: FIELD.assign_coords(time=6 * np.arange(8)).rename(time="timestep"),
    "one step": lambda: FIELD.isel(time=[0]),
    "no time": lambda: FIELD.isel(time=0, drop=True),
    "depth": lambda: xr.concat([FIELD, 0.5 * FIELD + 3], xr.DataArray([0, 10], dims="depth", name="depth")),
}


@pytest.mark.parametrize("name", TWINS)
def test_gaps_fill_on_every_kind_of_grid(model, name):
    truth = TWINS[name]()
    hidden = xr.DataArray(np.random.default_rng(1).random(truth.shape) < 0.4, dims=truth.dims)
    mapped = truth.where(~hidden).spde.interpolate(model=rescaled(model, truth), mask=True)
    assert mapped.dims == truth.dims
    assert mapped.notnull().all()
    assert rms((mapped - truth).where(hidden)) < 0.2 * FIELD.std()


def test_an_empty_step_is_filled_from_its_neighbours(model):
    mapped = FIELD.where(FIELD.time != FIELD.time[4]).spde.interpolate(model=model)
    assert rms(mapped[4] - FIELD[4]) < 0.5 * rms(FIELD[3] - FIELD[4])


def test_tracks_in_degrees_map_onto_a_projected_grid(model):
    truth = projected()
    rows, crs = table(truth.ssh, 500), pyproj.CRS.from_cf(POLAR)
    to_degrees = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    rows["lon"], rows["lat"] = to_degrees.transform(rows.x * 1e3, rows.y * 1e3)
    mapped = truth.spde.interpolate(rows.drop(columns=["x", "y"]), model=rescaled(model, truth))
    assert rms(mapped.ssh - truth.ssh) < 0.2 * FIELD.std()


def test_a_wall_of_land_stops_an_observation(model):
    wall = FIELD.lon != FIELD.lon[8]

    def effect(**options):
        west = ROWS[ROWS.lon < FIELD.lon[5].item()]
        maps = [
            FIELD.spde.interpolate(
                pd.concat(
                    [west, pd.DataFrame({"time": FIELD.time.values[[4]], "lat": 43.0, "lon": -0.5, "ssh": value})]
                ),
                model=model,
                **options,
            )
            for value in (-1.0, 1.0)
        ]
        return abs(float((maps[1] - maps[0])[4, 6, 9]))

    open_water = effect(mask=True)
    assert open_water > 0.3
    assert effect(mask=wall) < 0.05 * open_water
    assert effect(mask=wall, barrier=False) == pytest.approx(open_water, rel=0.05)


def test_longitude_wraps_in_the_mean_and_in_the_members(model):
    truth = regular(steps=4, lat=np.arange(-20, 21, 5.0), lon=np.arange(0, 360, 5.0))
    truth = truth.copy(data=np.sin(np.deg2rad(3 * truth.lon.values) + 1) + 0.1 * pattern(4, 9, 1))
    gappy, model = truth.where(truth.lon > 5), rescaled(model, truth)
    mapped = gappy.spde.interpolate(model=model, mask=True)
    moved = gappy.assign_coords(lon=(truth.lon + 180) % 360).spde.interpolate(model=model, mask=True)
    assert rms((mapped - truth)[..., :2]) < 0.1
    assert rms((mapped.values - moved.values)[..., :2]) < 0.02

    members = truth.spde.simulate(16, truth.where(abs(truth.lon - 180) < 20), model=model)
    jumps = (members - members.roll(lon=1)).std("realization").mean(["time", "lat"])
    assert float(jumps[0]) == pytest.approx(float(jumps[[3, -3]].mean()), rel=0.3)


def test_dirty_rows_do_no_harm_and_are_counted(model, reference):
    extra = table(FIELD, 12, seed=5)
    dirt = [
        ROWS[:50],
        extra[:3].assign(ssh=9999.0),
        extra[3:5].assign(ssh=-40.0),
        extra[5:8].assign(lat=[np.nan, 999, -91]),
        extra[8:].assign(lon=120.0, ssh=2.0),
    ]
    with pytest.warns(UserWarning, match="Dropped"):
        mapped = FIELD.spde.interpolate(pd.concat([*dirt, ROWS]), model=model)
    assert mapped.attrs["observations_dropped"] == 62
    assert rms(mapped - reference) < 0.02 * rms(reference - FIELD)


def test_an_observation_with_a_large_error_counts_for_little(model, reference):
    wrong = table(FIELD, 20, seed=5).assign(ssh=1.5, lon=lambda rows: rows.lon + 0.1)
    rows = pd.concat([ROWS.assign(error=np.nan), wrong.assign(error=10.0)])
    careless = FIELD.spde.interpolate(rows, model=model)
    assert rms(FIELD.spde.interpolate(rows, model=model, noise="error") - reference) < 0.05 * rms(careless - reference)


@pytest.mark.parametrize(("offset", "scale"), [(1e6, 1), (0, 1e-9), (7, 0)])
def test_huge_tiny_and_constant_fields(hasty, offset, scale):
    obs = ROWS.assign(ssh=offset + scale * ROWS.ssh)
    mapped = FIELD.spde.interpolate(obs, model=FIELD.spde.fit(obs, method="exact", alpha=2, order=2))
    assert rms(mapped - offset - scale * FIELD) <= (0.2 * scale * FIELD.std() or 1e-6)


def test_three_observations():
    rows = ROWS[:3]
    mapped = FIELD.spde.interpolate(rows)
    spread = np.ptp(rows.ssh)
    assert rows.ssh.min() - spread <= mapped.min() <= mapped.max() <= rows.ssh.max() + spread
