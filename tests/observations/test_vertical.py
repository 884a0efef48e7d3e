"""Heights, depths and pressures, in other units and directions than the model's."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from tests.support.grids import members, still

SENSOR = hh.Sensor(variance=1.0)
UP = "z", [-3000.0, 0.0], {"units": "m", "positive": "up"}
DOWN = "depth", [0.0, 3000.0], {"units": "meters"}
PRESSURE = "plev", [1e4, 1e5], {"units": "Pa", "positive": "down"}


def model_on(name, levels, attributes, **others):
    prior = members(**{name: levels}, **others)
    prior[name].attrs = attributes
    return still(prior)


def placed(levels, source, **settings):
    file_format = hh.FileFormat(**settings)
    return hh.assimilate(model_on(*levels), SENSOR, source, file_format=file_format)["reading_z"]


@pytest.mark.parametrize(
    ("levels", "name", "value", "attributes", "expected"),
    [
        (UP, "depth", 40.0, {"units": "m", "positive": "down"}, -40),
        (UP, "depth", 1.5, {"units": "km"}, -1500),
        (UP, "depth", -40.0, {}, -40),
        (UP, "z", -40.0, {}, -40),
        (DOWN, "z", -100.0, {"units": "ft", "positive": "up"}, 30.48),
        (DOWN, "depth", 40.0, {}, 40),
        (PRESSURE, "level", 850.0, {"units": "hPa"}, 85_000),
        (PRESSURE, "level", 850.0, {"units": "millibars", "positive": "up"}, 85_000),
    ],
)
def test_a_reading_is_put_on_the_models_axis(levels, name, value, attributes, expected):
    data = xr.Dataset({"h": ("n", [1.0])}, {"time": ("n", [1.0]), name: ("n", [value], attributes)})
    assert placed(levels, data).item() == pytest.approx(expected)
    if "positive" not in attributes:
        title = f"{name} ({attributes['units']})" if attributes else name
        table = pd.DataFrame({"time": [1.0], title: value, "h": 1.0})
        assert placed(levels, table).item() == pytest.approx(expected)


def test_a_pressure_is_no_depth_unless_the_user_says_so():
    table = pd.DataFrame({"time": [1.0], "z (dbar)": 40.0, "h": 1.0})
    with pytest.raises(hh.InputError, match='vertical_units = "meters"'):
        placed(DOWN, table)
    assert placed(DOWN, table, vertical_units="meters").item() == 40


def test_darts_kinds_of_height(tmp_path):
    def written(*places):
        head = ["obs_sequence", "obs_type_definitions", "1", "9 h", "num_copies: 1 num_qc: 0"]
        head += [f"num_obs: {len(places)} max_num_obs: 9", "observations", "first: 1 last: 1"]
        lines = [f"OBS 1\n1\n-1 -1 -1\nobdef\nloc3d\n0 0 {at}\nkind\n9\n1 0\n1.0" for at in places]
        (tmp_path / "obs_seq").write_text("\n".join([*head, *lines]))
        return tmp_path / "obs_seq"

    sphere = {"lat": [-9.0, 9.0], "lon": [-9.0, 9.0]}
    model = model_on("plev", [100.0, 1000.0], {"units": "hPa"}, **sphere)
    assert hh.assimilate(model, SENSOR, written("50000 2"))["reading_z"].item() == 500
    with pytest.raises(hh.InputError, match="at a length"):
        hh.assimilate(model, SENSOR, written("50000 2", "500 3"))
    with pytest.raises(hh.InputError, match="'Pa' and 'm'"):
        hh.assimilate(model_on("z", [0, 1], {}, **sphere), SENSOR, written("50000 2", "500 3"))


def test_a_forecast_is_scored_at_converted_places():
    model = model_on(*UP)
    table = pd.DataFrame({"time": [1.0, 2.0], "depth (km)": 1.5, "h": [1.0, 2.0]})
    run = hh.assimilate(model, SENSOR, table[:1])
    ahead = hh.forecast(run, 1.0, model=model, places=table[1:])
    miss = abs(ahead["predicted_mean"].item() - 2.0)
    np.testing.assert_allclose(hh.score(ahead, observations=table[1:])["reading_rmse"], miss)
