import pytest
from doubles import BoxModel, BoxSolver, eddies, in_haste, scattered, without_folds

import xspde
from xspde.prior import compiled


@pytest.fixture
def box(tmp_path):
    """A model whose solver logs its work."""
    return BoxModel(BoxSolver(tmp_path / "solver.log"))


@pytest.fixture
def hasty(monkeypatch):
    """A short fit, whose spread is judged on one further fold."""
    monkeypatch.setattr("xspde.fitting.folds.FURTHER_FOLDS", 1)
    with in_haste():
        yield


@pytest.fixture
def uncalibrated():
    with without_folds():
        yield


@pytest.fixture
def briefly_polished(monkeypatch):
    """A test's few observations get the polish of many, which must find the same."""
    monkeypatch.setattr("xspde.fitting.likelihood.PLENTY", 0)


@pytest.fixture(params=["torch", "compiled"][: 1 + compiled.AVAILABLE])
def either_code(request, monkeypatch):
    monkeypatch.setattr(compiled, "AVAILABLE", request.param == "compiled")


@pytest.fixture(scope="session")
def real_model():
    """A real model, fitted once."""
    return xspde.fit(eddies(10, 14, 14), scattered(eddies(10, 14, 14), 400), method="exact", alpha=2, order=1)
