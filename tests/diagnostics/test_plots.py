"""Each plot draws the run's own numbers on the axes it is given."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot
from matplotlib.figure import Figure

from dask_hhpf.diagnostics import plots
from dask_hhpf.errors import InputError
from tests.support.reference_runs import as_truth, kalman_run, twin


@pytest.fixture
def case():
    signal, observations = twin(30, 3)
    observations[5, 1] = np.nan
    return kalman_run(observations), as_truth(signal)


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_estimate_draws_the_named_variable(case, ax):
    run, truth = case
    assert plots.estimate(run.isel(observed=[2, 1]), truth, variable="x2", ax=ax) is ax
    lines = drawn(ax)
    np.testing.assert_array_equal(lines["estimate"], [run["time"], run["mean"][:, 1]])
    np.testing.assert_array_equal(lines["truth"][1], truth[:, 1])
    np.testing.assert_array_equal(lines["observations"][1], run["observation"][:, 1].dropna("time"))
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(float((run["mean"] + 1.96 * run["std"])[:, 1].max()))


def test_other_sensors_are_not_drawn_as_the_state(case, ax):
    plots.estimate(case[0].assign_attrs(observes_state=0), ax=ax)
    assert list(drawn(ax)) == ["estimate"]


def test_an_unknown_variable_is_refused(case, ax):
    with pytest.raises(InputError, match="Did you mean 'x2'"):
        plots.estimate(case[0], variable="X2", ax=ax)


def test_without_axes_a_figure_is_made(case):
    ax = plots.innovations(case[0])
    assert pyplot.fignum_exists(ax.figure.number)
    pyplot.close(ax.figure)
    expected = np.sqrt(((case[0]["innovation"] / case[0]["innovation_std"]) ** 2).mean("observed"))
    np.testing.assert_allclose(drawn(ax)["innovations"][1], expected)


def test_error_and_spread_cover_the_same_variables(case, ax):
    run, truth = case
    lines = drawn(plots.error_and_spread(run, truth[:, [1]], ax=ax))
    np.testing.assert_allclose(lines["error"][1], abs(run["mean"] - truth)[:, 1])
    np.testing.assert_allclose(lines["spread"][1], run["std"][:, 1])


def test_resampling_is_marked_on_calendar_time(case, ax):
    run = case[0].assign_coords(time=pd.date_range("2001-01-01", periods=30))
    run["resampled"][[2, 20]] = True
    marks = drawn(plots.effective_sample_size(run, ax=ax))["resampled"][0]
    assert [mark.day for mark in dates.num2date(marks)] == [3, 21]


def test_the_error_map_is_centred_on_zero(case, ax):
    run, truth = case
    (mesh,) = plots.error_map(run, truth, ax=ax).collections
    np.testing.assert_allclose(mesh.get_array(), (run["mean"] - truth).T)
    assert mesh.norm(0.0) == pytest.approx(0.5)


def test_a_large_map_is_thinned_but_spans_every_variable(ax):
    (mesh,) = plots.state_map(kalman_run(twin(3, 3600)[1], members=2), ax=ax).collections
    assert mesh.get_array().shape == (400, 3)
    assert [ax.get_yticklabels()[end].get_text() for end in (0, -1)] == ["x1", "x3600"]


def test_thinning_keeps_a_sparse_truth(ax):
    signal, observations = twin(1300, 500)
    run, truth = kalman_run(observations, members=1), as_truth(signal)[6::13, 2::5]
    (mesh,) = plots.error_map(run, truth, ax=ax).collections
    np.testing.assert_allclose(mesh.get_array().filled(np.nan), (run["mean"] - truth).T)


def test_calibration_plots_leave_out_skipped_rows(case):
    run, truth = case
    left, middle, right = Figure().subplots(1, 3)
    inside = (abs(run["mean"] - truth) < 0.67449 * run["std"])[10:].mean()
    curve = drawn(plots.coverage(run, truth, skip=10, ax=left))["truth"]
    assert curve[:, 0] == pytest.approx([0.5, float(inside)])
    bars = plots.rank_histogram(run, truth, skip=10, ax=middle).patches
    assert sum(bar.get_height() for bar in bars) == 60
    run["innovation"][[0, 15], 0] = 1e6
    density, edges, _ = plots.innovation_histogram(run, skip=10, ax=right).patches[0].get_data()
    assert density[-1] * np.diff(edges)[-1] == pytest.approx(1 / 60)


@pytest.mark.parametrize("plot", [plots.estimate, plots.state_map])
def test_names_are_not_mathtext(case, ax, plot):
    # As mathtext, each of these would stop the drawing with a syntax error.
    plot(case[0].assign_coords(slow=[r"$\nope$", "$a^$", "${$"]), ax=ax)
    ax.figure.savefig(io.BytesIO(), dpi=20)
    assert r"$\nope$" in [ax.get_ylabel(), *(label.get_text() for label in ax.get_yticklabels())]


OF_OTHER_RESULTS = {"misfit", "field_map", "gain", "spectrum", "parameter", "profile", "marginal"}
OF_OTHER_RESULTS |= {"band_coverage", "forecast_readings", "skill"}


@pytest.mark.parametrize("name", ["parameter", "profile", "marginal"])
def test_a_plot_of_parameters_refuses_a_plain_run(case, ax, name):
    with pytest.raises(InputError, match="`fit`|`track`"):
        getattr(plots, name)(case[0], ax=ax)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", sorted({*plots.__all__} - OF_OTHER_RESULTS))
def test_a_run_without_rows_gives_empty_axes(case, ax, name):
    arguments = [case[1]] if name in ("error_map", "rank_histogram") else []
    assert getattr(plots, name)(case[0].isel(time=slice(0)), *arguments, ax=ax) is ax
