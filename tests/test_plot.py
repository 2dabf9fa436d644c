import sys
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.collections import EllipseCollection, PathCollection, QuadMesh
from matplotlib.quiver import Quiver
from PIL import Image

from xspde import plot, tutorial

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FIELDS = {
    "standard_error": (0.1, "m"),
    "damping": (1e-6, "s-1"),
    "advection_x": (0.2, "m s-1"),
    "advection_y": (-0.1, "m s-1"),
    "diffusion_xx": (500.0, "m2 s-1"),
    "diffusion_xy": (300.0, "m2 s-1"),
    "diffusion_yy": (500.0, "m2 s-1"),
    "forcing": (0.02, "m"),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def truth():
    return tutorial.drifting(days=8, size=20).rename("ssh").assign_attrs(units="m")


def result_of(field):
    fields = {f"ssh_{name}": (0 * field + value).assign_attrs(units=units) for name, (value, units) in FIELDS.items()}
    return xr.Dataset({"ssh": field, **fields})


def members_of(field):
    members = field.expand_dims(realization=range(4))
    return members.copy(data=members.values + np.random.default_rng(0).normal(0, 0.1, members.shape))


def curvilinear(field):
    """Rotated, and across the date line."""
    row, column = np.indices(field.shape[1:]) / 10
    lon = (("j", "i"), (179 + column - row / 2 + 180) % 360 - 180, {"units": "degrees_east"})
    lat = (("j", "i"), 50 + row + column / 3, {"units": "degrees_north"})
    return field.drop_vars(["lat", "lon"]).rename(lat="j", lon="i").assign_coords(nav_lon=lon, nav_lat=lat)


def artists(figure, kind):
    return [found for ax in figure.axes if ax.get_label() != "<colorbar>" for found in ax.findobj(kind)]


@pytest.mark.parametrize("grid", [lambda field: field, curvilinear], ids=["regular", "curvilinear"])
def test_every_plot_draws_with_units_on_every_colour_bar(truth, grid):
    field = grid(truth)
    result, members = result_of(field).chunk(time=2).spde.plot, members_of(field).spde.plot
    figures = [
        result(field.where(field > 0), truth=field, steps=2),
        result.parameters(time="2020-01-03"),
        result.spread(field),
        members.members(time=-1),
        members.spread(field),
        members.spectra(field),
    ]
    for figure in figures:
        figure.canvas.draw()
        labels = [ax.get_xlabel() for ax in figure.axes if ax.get_label() == "<colorbar>"]
        assert labels and all(label.endswith("]") and "no units" not in label for label in labels)
    assert np.ptp(figures[0].axes[0].get_xlim()) < 5


def test_maps_and_observations_are_drawn_where_they_lie_on_a_flipped_grid(truth):
    slope = (0 * truth + truth.lat + 10 * truth.lon).rename("ssh")
    figure = plot.overview(slope.T.isel(lat=slice(None, None, -1)), tutorial.tracks(slope, 6, noise=0), time=3)
    (points,), mesh = artists(figure, PathCollection), artists(figure, QuadMesh)[-1]
    np.testing.assert_allclose(points.get_array(), points.get_offsets() @ [10, 1], rtol=1e-6)
    corners = mesh.get_coordinates()
    np.testing.assert_allclose(mesh.get_array(), (corners[1:, 1:] + corners[:-1, :-1]) / 2 @ [10, 1], rtol=1e-6)


def test_arrows_and_ellipses_point_the_way_of_the_fields(truth):
    figure = plot.parameters(result_of(truth).isel(lat=slice(None, None, -1)))
    (arrows,), (ellipses,) = artists(figure, Quiver), artists(figure, EllipseCollection)
    np.testing.assert_allclose(arrows.V / arrows.U, -0.5)
    np.testing.assert_allclose(ellipses.get_angles(), 45, rtol=1e-6)
    np.testing.assert_allclose(ellipses.get_widths() / ellipses.get_heights(), 2, rtol=1e-6)


@pytest.mark.parametrize("hemisphere", [1, -1])
def test_around_a_pole_an_eastward_flow_circles_it(truth, hemisphere):
    y, x = np.indices(truth.shape[1:]) - 9.5
    field = curvilinear(truth)
    field["nav_lat"] = field.nav_lat.copy(data=hemisphere * (90 - np.hypot(x, y)))
    field["nav_lon"] = field.nav_lon.copy(data=np.degrees(np.arctan2(y, x)))
    result = result_of(field)
    result["ssh_advection_y"] *= 0
    (arrows,) = artists(plot.parameters(result), Quiver)
    turning = (arrows.X * arrows.V - arrows.Y * arrows.U) / np.hypot(arrows.X, arrows.Y)
    np.testing.assert_allclose(turning, hemisphere * 0.2, rtol=1e-5)


def test_a_rank_histogram_shows_a_truth_above_all_members(truth):
    bars = plot.rank_histogram(members_of(truth), truth + 1).axes[0].patches
    assert [bar.get_height() for bar in bars] == [0, 0, 0, 0, 100]


def test_the_training_curve_is_the_history():
    history = xr.Dataset({"loss": ("step", [3.0, 2.0, 1.0]), "validation": ("step", [4.0, np.nan, 2.0])})
    loss, validation = plot.training(SimpleNamespace(history=history)).axes
    assert (list(loss.lines[0].get_ydata()), list(validation.lines[0].get_ydata())) == ([3, 2, 1], [4, 2])
    with pytest.raises(ValueError, match="no training curve"):
        plot.training(SimpleNamespace(history=xr.Dataset()))


def test_an_animation_has_a_frame_a_step(truth, tmp_path):
    plot.animate(result_of(truth[:3])).save(tmp_path / "map.gif", writer="pillow", dpi=40)
    with Image.open(tmp_path / "map.gif") as movie:
        assert movie.n_frames == 3


def test_names_are_not_read_as_formulas(truth):
    figure = plot.overview(truth[0].rename(r"$\price$"))
    figure.canvas.draw()
    assert "price" in figure.axes[-1].get_xlabel()


def test_mistakes_name_their_remedy(truth, monkeypatch):
    with pytest.raises(ValueError, match="to_dataset"):
        plot.parameters(truth)
    with pytest.raises(ValueError, match="simulate"):
        plot.members(truth)
    with pytest.raises(ValueError, match="select it first"):
        plot.overview(truth.expand_dims(depth=[0, 10]))
    monkeypatch.setitem(sys.modules, "cmocean", None)
    with pytest.raises(ImportError, match="pip install matplotlib cmocean"):
        plot.overview(truth)
