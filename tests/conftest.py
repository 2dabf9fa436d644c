import pytest
from doubles import BoxModel, BoxSolver, eddies, scattered

import xspde


@pytest.fixture
def box(tmp_path):
    """A model whose solver logs its work."""
    return BoxModel(BoxSolver(tmp_path / "solver.log"))


@pytest.fixture(scope="session")
def real_model():
    """A real model, fitted once."""
    return xspde.fit(eddies(10, 14, 14), scattered(eddies(10, 14, 14), 400), method="exact", alpha=2, order=1)
