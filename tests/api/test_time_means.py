"""Readings that are means over a span of time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh

HERE = {"scheduler": "sync"}
MEMORY = 0.8
STEPS = 24
ERROR = 0.1
EXACT = hh.EnKF(particles=8, update="square-root")


def wandering(**changes):
    """Two variables, of which the second follows the first."""
    settings = {
        "variables": ["a", "b"],
        "step": lambda x: x @ np.array([[MEMORY, 0.3], [0.0, 0.5]]),
        "noise_covariance": 0.4,
        "prior_mean": 0.0,
        "prior_covariance": 1.0,
    }
    return hh.Model(**settings | changes)


def joint_covariance():
    """Of the states after each step, side by side."""
    response = np.eye(2, 2 * STEPS + 2)
    states = []
    for step in range(1, STEPS + 1):
        response = np.array([[MEMORY, 0.0], [0.3, 0.5]]) @ response
        response[:, 2 * step : 2 * step + 2] += 0.4**0.5 * np.eye(2)
        states.append(response)
    return np.vstack(states) @ np.vstack(states).T


def mixed_readings():
    """Means of `a` over 6 steps every second step, and `b` at every third."""
    lines = [(t, "a", 6.0) for t in range(6, STEPS + 1, 2)]
    lines += [(t, "b", 0.0) for t in range(3, STEPS + 1, 3)]
    table = pd.DataFrame(sorted(lines), columns=["time", "variable", "span"])
    operator = np.zeros((len(table), STEPS, 2))
    for line, (time, name, span) in enumerate(table.to_numpy()):
        steps = max(int(span), 1)
        operator[line, time - steps : time, "ab".index(name)] = 1 / steps
    operator = operator.reshape(len(table), -1)
    spread = operator @ joint_covariance() @ operator.T + ERROR * np.eye(len(table))
    values = np.linalg.cholesky(spread) @ np.random.default_rng(1).normal(size=len(table))
    return table.assign(value=values), operator, spread


@pytest.mark.parametrize("method", [hh.Direct, hh.Optimal, hh.EnKF])
def test_overlapping_means_among_instants_give_the_exact_gaussian(method):
    table, operator, spread = mixed_readings()
    sensor = hh.Sensor(variance=ERROR, span={"a": 6})
    given = table.drop(columns="span")
    run = hh.assimilate(wandering(), sensor, given, filter=method(particles=40_000), **HERE)

    cross = (joint_covariance() @ operator.T)[-2:]
    mean = cross @ np.linalg.solve(spread, table["value"])
    std = np.sqrt(np.diag(joint_covariance()[-2:, -2:] - cross @ np.linalg.solve(spread, cross.T)))
    distance = table["value"] @ np.linalg.solve(spread, table["value"])
    log_likelihood = -(distance + np.linalg.slogdet(2 * np.pi * spread).logabsdet) / 2
    error = 5 / np.sqrt(run["ess"].min().item())
    np.testing.assert_allclose(run["mean"][-1], mean, atol=error * std.max())
    np.testing.assert_allclose(run["std"][-1], std, rtol=error)
    assert run["log_likelihood"].sum() == pytest.approx(log_likelihood, abs=2 * error)


def test_every_way_of_giving_spans_gives_one_run(tmp_path):
    table, _, _ = mixed_readings()
    keywords = {"filter": hh.EnKF(particles=20), **HERE}
    sensor = hh.Sensor(variance=ERROR, span={"a": 6})
    expected = hh.assimilate(wandering(), sensor, table.drop(columns="span"), **keywords)

    wide = table.pivot(index="time", columns="variable", values="value").assign(a_span=6)
    wide.to_csv(tmp_path / "wide.csv")
    sources = table, tmp_path / "wide.csv", wide.to_xarray(), hh.read_observations(table), expected
    for source in sources:
        run = hh.assimilate(wandering(), hh.Sensor(variance=ERROR), source, **keywords)
        xr.testing.assert_equal(run["mean"], expected["mean"])


def test_the_numbers_do_not_depend_on_the_workers():
    table, _, _ = mixed_readings()
    model = wandering(positions="line")
    arguments = model, hh.Sensor(variance=ERROR), table
    for method in (hh.Optimal(particles=24), hh.LETKF(particles=24), hh.Local(particles=24)):
        one = hh.assimilate(*arguments, filter=method, **HERE)
        many = hh.assimilate(
            *arguments, filter=method, scheduler="threads", workers=3, chunk_size=4
        )
        xr.testing.assert_equal(many, one)


def rising(**changes):
    """x = slope · t, where only the slope is uncertain."""
    settings = {
        "variables": ["x", "slope"],
        "drift": lambda x: x[:, ::-1] * [1.0, 0.0],
        "macro_step": 0.5,
        "prior_mean": [0.0, 2.0],
        "prior_covariance": 0.0,
    }
    return hh.Model(**settings | changes)


def test_the_mean_of_a_function_is_second_order_in_the_step():
    sensor = hh.Sensor(variance=1.0, function=lambda x: x[:, :1] ** 2, span=3.0)
    table = pd.DataFrame({"time": [2.0, 4.0], "y1": [np.nan, 1.0]})
    exact = 4 * (4**3 - 1) / 3 / 3
    errors = [
        hh.assimilate(rising(macro_step=step), sensor, table, **HERE)["predicted_mean"][-1, 0]
        - exact
        for step in (0.5, 0.25)
    ]
    assert errors[0] / errors[1] == pytest.approx(4.0)


def test_a_long_span_has_few_bins_and_stays_exact_where_they_meet_its_start():
    table = pd.DataFrame({"time": [100.0, 350.0, 600.0, 601.0], "x": [np.nan, np.nan, 1.0, 1.0]})
    run = hh.assimilate(rising(), hh.Sensor(variance=1.0, span=500), table, filter=EXACT, **HERE)
    assert run.sizes["extra"] <= 401
    assert run["predicted_mean"][2, 0] == pytest.approx(700.0, rel=1e-12)
    # It begins within a bin, over which x changes by 2.5.
    assert run["predicted_mean"][3, 0] == pytest.approx(702.0, abs=2.5 * 1.25 / 500)


def test_a_short_span_beside_a_very_long_one_is_called_rough():
    table = pd.DataFrame({"time": [1000.0, 1001.0], "x": 1.0, "x_span": [1000.0, 2.0]})
    run = hh.assimilate(rising(), hh.Sensor(variance=1.0), table, filter=EXACT, **HERE)
    assert "is rough" in run.attrs["cautions"]


def test_a_mean_that_begins_before_the_run_is_left_out_with_a_warning(caplog):
    table = pd.DataFrame({"time": [1.0, 2.0, 3.0], "a": [50.0, 0.3, 0.1]})
    sensor = hh.Sensor(variance=ERROR, span=2)
    run = hh.assimilate(wandering(), sensor, table, **HERE)
    assert "'a' at time 1 is a mean over 2, which begins before the run does" in caplog.text
    blanked = hh.assimilate(wandering(), sensor, table.replace(50.0, np.nan), **HERE)
    xr.testing.assert_equal(run["mean"], blanked["mean"])
    assert blanked.attrs["cautions"] == "[]"


def test_a_twin_has_the_means_of_its_truth():
    sensor = hh.Sensor(variance=1e-20, span={"a": 4})
    twin = hh.simulate(wandering(), sensor, duration=12)
    truth = twin["truth"].to_pandas()
    expected = truth.assign(a=truth["a"].rolling(4).mean())
    np.testing.assert_allclose(twin["observation"], expected, atol=1e-8)


def test_a_forecast_goes_on_with_the_means(caplog):
    table = pd.DataFrame({"time": [3.0, 4.0], "x": 1.0, "x_span": 3.0})
    run = hh.assimilate(rising(), hh.Sensor(variance=1.0), table, filter=EXACT, **HERE)
    asked = {"interval": 1.0, "model": rising(), **HERE}
    found = hh.forecast(run, 3.0, **asked)["predicted_mean"][:, 0]
    np.testing.assert_allclose(found, 2 * (np.arange(5, 8) - 1.5))

    # The run has not kept what this one would need, though its name is the same.
    other = hh.Sensor(variance=1.0, matrix=[[3.0, 0.0]], names=["x"], span=2.0)
    found = hh.forecast(run, 3.0, sensor=other, members=2, **asked)["predicted_mean"][:, 0]
    np.testing.assert_allclose(found, [np.nan, 30.0, 36.0])
    assert "left blank" in caplog.text


def monthly(**attributes):
    """The means of 2t over three months, each dated by its middle."""
    edges = pd.date_range("2001-01-01", periods=4, freq="MS").to_numpy()
    bounds = np.column_stack([edges[:-1], edges[1:]])
    data = xr.Dataset(
        {"x": ("time", [31.0, 90.0, 149.0], attributes), "time_bnds": (("time", "nv"), bounds)},
        {"time": ("time", edges[:-1] + np.diff(edges) / 2, {"bounds": "time_bnds"})},
    )
    data["time"].encoding["units"] = "hours since 2000-01-01"
    return data


DATED = {"start": "2001-01-01", "time_unit": "days"}


def test_the_bounds_of_times_are_spans(tmp_path):
    monthly(cell_methods="area: sum time: mean (interval: 1 hour)").to_netcdf(tmp_path / "m.nc")
    for source in (monthly(), tmp_path / "m.nc", hh.read_observations(tmp_path / "m.nc")):
        run = hh.assimilate(rising(**DATED), hh.Sensor(variance=1.0), source, filter=EXACT, **HERE)
        np.testing.assert_array_equal(run["time"], monthly()["time_bnds"][:, 1])
        np.testing.assert_array_equal(run["observation_span"][:, 0], [31, 28, 31])
        np.testing.assert_allclose(run["innovation"], 0, atol=1e-9)


def test_bounds_are_no_spans_of_what_is_not_a_mean():
    arguments = rising(**DATED), hh.Sensor(variance=1.0)
    ignoring = hh.FileFormat(ignore=["time_bnds"])
    for source, layout in ((monthly(cell_methods="time: point"), None), (monthly(), ignoring)):
        run = hh.assimilate(*arguments, source, file_format=layout, filter=EXACT, **HERE)
        np.testing.assert_array_equal(run["time"], monthly()["time"])

    both = monthly().assign(slope=("time", [2.0, 2.0, 2.0], {"cell_methods": "time: point"}))
    run = hh.assimilate(*arguments, both, filter=EXACT, **HERE)
    np.testing.assert_array_equal(run["time"][::2], both["time"])
    np.testing.assert_array_equal(run["observation"].notnull(), [[False, True], [True, False]] * 3)


@pytest.mark.parametrize("cells", [4, 300], ids=["as a table", "time by time"])
def test_the_bounds_of_a_grids_times_are_spans(cells):
    grid = xr.Dataset({"x": ("i", np.zeros(cells))}, {"i": np.arange(cells)})
    model = hh.Model(
        variables=grid,
        drift=lambda state: {"x": 2 + 0 * state["x"]},
        macro_step=1.0,
        prior_covariance=0.0,
        **DATED,
    )
    data = monthly()
    data["x"] = data["x"] + grid["x"]
    run = hh.assimilate(model, hh.Sensor(variance=1.0), data, filter=EXACT, **HERE)
    assert run.sizes["reading"] == 3 * cells
    np.testing.assert_allclose(run["innovation"], 0, atol=1e-9)


def test_a_live_run_says_when_it_cannot_take_a_span(caplog):
    with hh.Assimilation(rising(**DATED), hh.Sensor(variance=1.0), **HERE) as live:
        live.update(monthly())
    assert "takes each reading as of an instant" in caplog.text
    live = hh.Assimilation(rising(**DATED), hh.Sensor(variance=1.0, span=30), **HERE)
    with live, pytest.raises(hh.InputError, match="mean over 31, which is longer"):
        live.update(monthly())


def test_a_run_with_its_readings_own_spans_resumes_and_notices_a_change(tmp_path):
    table, _, _ = mixed_readings()
    arguments = wandering(), hh.Sensor(variance=ERROR)
    keywords = {"out": tmp_path / "run.zarr", **HERE}
    hh.assimilate(*arguments, table[:9], **keywords)
    with pytest.raises(hh.InputError, match="span of a at time 6.0 was 6.0 and is now 5.0"):
        hh.assimilate(*arguments, table.replace({"span": {6.0: 5.0}}), resume=True, **keywords)
    resumed = hh.assimilate(*arguments, table, resume=True, **keywords)
    xr.testing.assert_equal(resumed["mean"], hh.assimilate(*arguments, table, **HERE)["mean"])


@pytest.mark.parametrize(
    ("model", "sensor", "message"),
    [
        ({}, {"span": {"c": 2}}, "there is no 'c'"),
        ({}, {"span": -1}, "span"),
        ({}, {"span": 2, "period": {"a": 360}}, "'a' is an angle"),
        ({"accumulate": ["a"]}, {"span": 2}, "total already"),
    ],
)
def test_what_has_no_mean_is_refused(model, sensor, message):
    with pytest.raises(hh.InputError, match=message):
        hh.simulate(wandering(**model), hh.Sensor(variance=1.0, **sensor))


def test_a_column_with_a_unit_keeps_its_spans_and_variances():
    table = pd.DataFrame({"time": [1, 2], "a (K)": 1.0, "a_span": 0.5, "a_variance": 3.0})
    read = hh.read_observations(table)
    assert (read["observation_span"] == 0.5).all()
    assert (read["observation_variance"] == 3.0).all()


def test_a_negative_span_is_refused_with_its_line():
    table = pd.DataFrame({"time": [1, 2], "a": 1.0, "a_span": [1, -2]})
    with pytest.raises(hh.InputError, match="row 2: the span -2"):
        hh.assimilate(wandering(), hh.Sensor(variance=1.0), table)
