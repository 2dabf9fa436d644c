import pytest

import xspde


@pytest.fixture
def box(tmp_path):
    """A model whose solver logs its work."""
    from doubles import BoxModel, BoxSolver

    return BoxModel(BoxSolver(tmp_path / "solver.log"))


@pytest.fixture(scope="session")
def wave_model():
    """A real model, fitted once."""
    from doubles import scattered, wave

    return xspde.fit(wave(), scattered(wave()), method="exact")
