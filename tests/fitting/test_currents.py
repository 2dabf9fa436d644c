import numpy as np
import pytest

import xspde
from xspde import tutorial
from xspde.fitting import likelihood
from xspde.fitting.unknowns import Family, Limits, Unknowns


def mapped(truth):
    obs = tutorial.clouds(truth, cover=0.85, size=6, noise=0.03 * float(truth.std()))
    model = xspde.fit(truth, obs, method="exact", order=2)
    return model, float(np.sqrt(((xspde.interpolate(truth, obs, model=model) - truth) ** 2).mean()))


def test_a_current_is_mapped_better_through_its_stream_function(monkeypatch):
    northward = tutorial.eddies(12, 48).differentiate("lon")
    model, error = mapped(northward)
    assert model.attributes["xspde_flow"] == "y"
    assert "stream function" in repr(model)
    assert xspde.Model.from_bytes(model.to_bytes()).solver.prior == model.solver.prior
    monkeypatch.setattr(likelihood, "FLOW_MARGIN", np.inf)
    assert error < 0.98 * mapped(northward)[1]


def test_a_field_that_is_only_drawn_out_is_no_flow():
    field = tutorial.drifting(12, 32, velocity=(0.0, 0.0))
    model, _ = mapped(field.copy(data=field.values.repeat(2, 2)[..., :32]))
    assert model.solver.prior.stretch > 0.4
    assert model.attributes["xspde_flow"] == "none"


@pytest.mark.parametrize(("stretch", "along"), [(0.4, "x"), (-0.4, "y"), (0.05, None)])
def test_a_flow_is_tried_along_the_axis_on_which_the_field_is_drawn_out(stretch, along):
    unknowns = Unknowns.start(Family(1, 2.0), Limits(100, 50, 1, False, False))
    values = unknowns._values().detach()
    unknowns._split(values)["shape"][0] = stretch
    flow = unknowns._at(values).as_flow(Family(2, 2.0))
    assert (flow and flow.frozen().main.flow) == along
