import gzip

import pandas as pd
import pytest
import xarray as xr
from data.made_up import assert_same_points, points, regular, table

from xspde.data import open_observations

FIELD = regular(steps=20).round(4)
ROWS = table(FIELD, 60).assign(station="Côte, sud")
CLEAN = ROWS.to_csv(index=False)


def dated(form):
    return ROWS.to_csv(index=False, date_format=form)


TEXTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "semicolons and decimal commas": ROWS.to_csv(sep=";", decimal=",", index=False),
    "quoted decimal commas": ROWS.to_csv(decimal=",", index=False),
    "tabs and an index": ROWS.to_csv(sep="\t"),
    "spaces": ROWS.drop(columns="station").to_string(index=False),
    "title and remarks": "Sea level by lon, lat\n\n# made up\n" + CLEAN + "\n,,,,\nEnd of file\n",
    "row of units": ROWS.assign(ssh=100 * ROWS.ssh)
    .to_csv(index=False)
    .replace("\n", "\nUTC,degrees_north,degrees_east,cm,\n", 1),
    "day first": dated("%d/%m/%Y %H:%M"),
    "month first": dated("%m/%d/%Y %I:%M %p"),
    "dotted": dated("%d.%m.%y"),
    "month names": dated("%B %d, %Y"),
    "digits": dated("%Y%m%d"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_spellings_of_a_csv_file_give_the_clean_result(name, tmp_path):
    content = TEXTS[name]
    (tmp_path / "obs.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert_same_points(points(FIELD, open_observations(tmp_path / "obs.txt")), points(FIELD, ROWS))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "No header row"),
        ("2020-01-01,1,2,3\n", "No header row"),
        ("time,lon,lat,ssh\n01/02/2020,1,42,3\n", "dayfirst=True"),
        ("time,lon,lat,ssh\n2020-01-01,1,5,42,5,3,1\n", "Line 2 has 7 fields"),
        ("time,lon,lat,ssh\n2020-01-01,1,42,3\n2020-01-01,about 2,42,3\n", "'about 2' is not a number"),
        ('time,lon,lat,ssh\n2020-01-01,1.5,42,"3,125"\n', "decimals or thousands"),
        ("\x89HDF", "obs.csv"),
    ],
)
def test_an_unclear_file_is_refused_with_the_cause(content, message, tmp_path):
    (tmp_path / "obs.csv").write_bytes(content.encode("latin-1"))
    with pytest.raises(ValueError, match=message):
        open_observations(tmp_path / "obs.csv")


def test_dayfirst_settles_unclear_dates(tmp_path):
    (tmp_path / "obs.csv").write_text("time,lon,lat,ssh\n01/02/2020,1,42,3\n")
    assert open_observations(tmp_path / "obs.csv", dayfirst=True).time[0] == pd.Timestamp("2020-02-01")
    assert open_observations(tmp_path / "obs.csv", dayfirst=False).time[0] == pd.Timestamp("2020-01-02")


def test_each_format_is_told_by_its_content(tmp_path):
    dataset = ROWS.drop(columns="station").to_xarray()
    dataset.to_netcdf(tmp_path / "a[1].cdf", format="NETCDF3_CLASSIC")
    dataset.to_zarr(tmp_path / "b", consolidated=False)
    ROWS.to_parquet(tmp_path / "c.dat")
    (tmp_path / "d.csv.gz").write_bytes(gzip.compress(CLEAN.encode()))
    (tmp_path / "e.nc.gz").write_bytes(gzip.compress((tmp_path / "a[1].cdf").read_bytes()))
    for path in tmp_path.iterdir():
        assert_same_points(points(FIELD, open_observations(path, chunks={})), points(FIELD, ROWS))
    assert len(open_observations(tmp_path / "*")) == 5


def test_files_that_follow_each_other_are_one_source(tmp_path):
    for day in range(12):
        FIELD.isel(time=day).to_netcdf(tmp_path / f"image{day}.nc")
    xr.testing.assert_equal(open_observations(tmp_path / "image*.nc").ssh, FIELD[:12])
    for day, rows in ROWS.groupby("time"):
        rows.to_csv(tmp_path / f"{day:%d}.csv", index=False)
    assert_same_points(points(FIELD, open_observations(tmp_path / "*.csv")), points(FIELD, ROWS))
    assert len(open_observations([tmp_path / "*.csv", tmp_path / "image*.nc"])) == 2


def test_a_pattern_that_matches_nothing_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="nothing"):
        open_observations(tmp_path / "nothing*.nc")
