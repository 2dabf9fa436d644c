import pytest
from doubles import BoxModel, BoxSolver, eddies, scattered

import xspde


@pytest.fixture
def box(tmp_path):
    """A model whose solver logs its work."""
    return BoxModel(BoxSolver(tmp_path / "solver.log"))


@pytest.fixture
def hasty(monkeypatch):
    """Every stage of the stationary fit in a few steps, for tests of a fit's course and not of what it finds."""
    for name, value in {"SCOUTING": (200, 4), "CHOOSING": (600, 10), "POLISHING": 10}.items():
        monkeypatch.setattr(f"xspde.fitting.likelihood.{name}", value)


@pytest.fixture
def uncalibrated(monkeypatch):
    """No folds to judge the spread, for tests of the exact solver that use none."""
    monkeypatch.setattr("xspde.fitting.folds._set_aside", lambda sample, *_: ([], sample))


@pytest.fixture
def briefly_polished(monkeypatch):
    """A test's few observations get the polish of many, which must find the same."""
    monkeypatch.setattr("xspde.fitting.likelihood.PLENTY", 0)


@pytest.fixture(scope="session")
def real_model():
    """A real model, fitted once."""
    return xspde.fit(eddies(10, 14, 14), scattered(eddies(10, 14, 14), 400), method="exact", alpha=2, order=1)
