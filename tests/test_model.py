import dataclasses
import pickle

import numpy as np
import pytest
from solvers.problems import patch, solver_of

import xspde
from xspde import model as model_module
from xspde.fitting import Report
from xspde.fitting.weights import pretrained


@pytest.fixture(scope="module")
def model():
    report = Report("neural", False, 60, 0.3, 0.9, 4, ((0, float("nan"), 1.0), (4, 0.8, 0.9)))
    return xspde.Model(solver_of(weights=pretrained().state_dict()), report, "<b>ssh</b>", "m", 86400.0, (1e4, 1e4))


def test_a_saved_model_gives_the_same_map(model, tmp_path):
    model.save(tmp_path / "new folder" / "a.xspde")
    loaded = xspde.load(tmp_path / "new folder" / "a.xspde")
    assert (loaded.token, repr(loaded)) == (model.token, repr(model))
    assert loaded.history.identical(model.history)
    assert pickle.loads(pickle.dumps(model)).token == model.token
    np.testing.assert_array_equal(*(m.solver.condition(*patch(), 0.0).mean() for m in (model, loaded)))


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:],
        lambda data: data.replace(b"86400", b"86401"),
        lambda data: pickle.dumps({"weights": 1}),
    ],
    ids=["empty", "cut short", "a weight", "a setting", "a pickle"],
)
def test_a_damaged_file_is_refused_with_the_remedy(model, damage, tmp_path):
    (tmp_path / "a.xspde").write_bytes(damage(model.to_bytes()))
    with pytest.raises(ValueError, match=r"a\.xspde.* is damaged.*fit and save"):
        xspde.load(tmp_path / "a.xspde")


def test_a_newer_format_asks_for_an_upgrade(model, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(model_module, "FORMAT_VERSION", 99)
        data = model.to_bytes()
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        xspde.Model.from_bytes(data)


def test_a_failed_save_leaves_the_old_file(model, tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    (tmp_path / "a.xspde").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        model.save(tmp_path / "a.xspde")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_model_is_immutable_and_shows_its_scales_as_text(model):
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.name = "other"
    assert all(words in repr(model) for words in ("km", "days", "held-out score"))
    assert "&lt;b&gt;ssh" in model._repr_html_()
    assert float(model.parameters.advection_x) == pytest.approx(-0.4 * 1e4 / 86400)
