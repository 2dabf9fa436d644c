import pytest
from doubles import BoxModel, BoxSolver, scattered, wave

import xspde


@pytest.fixture
def box(tmp_path):
    """A model whose solver logs its work."""
    return BoxModel(BoxSolver(tmp_path / "solver.log"))


@pytest.fixture(scope="session")
def wave_model():
    """A real model, fitted once."""
    return xspde.fit(wave(), scattered(wave()), method="exact")
