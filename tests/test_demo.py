import xarray as xr
from PIL import Image

from xspde import demo, tutorial


def test_the_demo_prints_the_error_of_the_map_that_it_writes(hasty, tmp_path, capsys):
    demo.run(tmp_path / "new", days=16, size=24)
    truth, written = tutorial.jet(16, 24), xr.load_dataset(tmp_path / "new/demo.nc")
    error = float(((written.ssh - truth) ** 2).mean() ** 0.5)
    assert error < 0.6 * truth.std()
    assert f"RMSE against the truth: {100 * error:.1f} cm" in capsys.readouterr().out
    with Image.open(tmp_path / "new/demo.png") as picture:
        assert picture.width > 1000
