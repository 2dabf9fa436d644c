import numpy as np
import pytest
from scipy.ndimage import zoom

import xspde
from xspde import tutorial
from xspde.fitting.likelihood import flow_margin
from xspde.fitting.limits import Limits
from xspde.fitting.unknowns import Family, Unknowns
from xspde.prior.stationary import Component, Stationary

pytestmark = pytest.mark.usefixtures("uncalibrated", "briefly_polished")


def fitted(truth):
    obs = tutorial.clouds(truth, cover=0.85, size=6, noise=0.03 * float(truth.std()))
    return xspde.fit(truth, obs, method="exact", order=2), obs


def mapped(truth):
    model, obs = fitted(truth)
    return model, float(np.sqrt(((xspde.interpolate(truth, obs, model=model) - truth) ** 2).mean()))


def test_a_current_is_mapped_better_through_its_stream_function(monkeypatch):
    northward = tutorial.eddies(12, 48).differentiate("lon")
    model, error = mapped(northward)
    assert model.attributes["xspde_flow"] == "y"
    assert "stream function" in repr(model)
    assert [component.flow for component in model.solver.prior.components] == ["y", None, None, "y"]
    assert xspde.Model.from_bytes(model.to_bytes()).solver.prior == model.solver.prior
    monkeypatch.setattr(Unknowns, "as_flow", lambda *_: None)
    assert error < 0.98 * mapped(northward)[1]


@pytest.mark.parametrize("times", [1.3, 2.2], ids=["as much as a flow", "more"])
def test_a_field_that_is_only_drawn_out_is_no_flow(times):
    field = tutorial.drifting(12, 32, velocity=(0.0, 0.0))
    model = fitted(field.copy(data=zoom(field.values, (1, 1, times))[..., :32]))[0]
    assert model.solver.prior.stretch > np.log(times) - 0.1
    assert model.attributes["xspde_flow"] == "none"


def test_round_eddies_need_less_of_a_gain():
    rounded, wide, tall = (flow_margin(Stationary((), stretch)) for stretch in (0.1, 0.3, -0.3))
    assert 0 < rounded < wide == tall


def over_background(std):
    return Stationary((Component(1.0, 0.1, 2.0, 1.0, 2, flow="x"), Component(std, 1.0, 1.0, 40.0, 0)), 0.1)


def test_a_hastier_fit_must_show_more_except_at_a_few_stations_in_a_current():
    current = over_background(0.3)
    assert flow_margin(current, 0.4, stations=True) == flow_margin(current, stations=True)
    assert flow_margin(current) < flow_margin(current, stations=True) < flow_margin(current, 0.4)


def test_round_eddies_at_a_few_stations_are_no_evidence_under_a_larger_background():
    assert flow_margin(over_background(2.0), 0.4, stations=True) == flow_margin(Stationary((), 0.5), 0.4)


def stretched(stretch, places, flow=None):
    unknowns = Unknowns.start(Family(1, 2.0, flow), Limits(100, 50, 1, False, False, places=places))
    values = unknowns._values().detach()
    unknowns._split(values)["shape"][0] = stretch
    return unknowns._at(values)


@pytest.mark.parametrize(
    ("stretch", "places", "along"),
    [(0.4, np.inf, "x"), (-0.4, np.inf, "y"), (0.15, np.inf, None), (0.15, 80, "x"), (0.05, 80, None)],
)
def test_a_flow_is_tried_along_the_axis_on_which_the_field_is_drawn_out(stretch, places, along):
    flow = stretched(stretch, places).as_flow(Family(2, 2.0))
    assert (flow and flow.frozen().main.flow) == along


def test_a_few_stations_hold_a_stream_function_rounder_than_a_plain_field():
    def penalties(places):
        return [stretched(0.3, places, flow).penalty(2000).item() for flow in (None, "x")]

    plain, flowing = penalties(80)
    assert flowing > 4 * plain > 0
    plain, flowing = penalties(np.inf)
    assert flowing == plain
