"""The paper's result figures. States are the first seed's; errors are means over the seeds."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dask_hhpf.paper.experiments import LABELS, OBSERVED, Experiments

_COLOURS = {"optimal": "#D55E00", "direct": "#009E73", "pf": "#0072B2", "enkf": "#CC79A7"}
_HHPFS = ("optimal", "direct")
_THREE = ("optimal", "pf", "enkf")
_STATES = {"x1": 0, "x2": 1}

# What is observed, each filter's size, and the panels.
_FIGURES: dict[str, tuple[str, dict[str, int], tuple[str, ...]]] = {
    "all-hhpfs-2": ("all", dict.fromkeys(_HHPFS, 2), ("x1", "error")),
    "all-hhpfs-100": ("all", dict.fromkeys(_HHPFS, 100), ("x1", "error")),
    "odd-hhpfs-states": ("odd", {"optimal": 100, "direct": 400}, ("x1", "x2")),
    "odd-hhpfs-errors": ("odd", {"optimal": 100, "direct": 400}, ("observed_error",)),
    "all-filters-20": ("all", dict.fromkeys(_THREE, 20), ("x1", "error")),
    "all-filters-100": ("all", dict.fromkeys(_THREE, 100), ("error",)),
    "odd-filters-20": ("odd", dict.fromkeys(_THREE, 20), ("x1", "x2")),
    "odd-filters-100": ("odd", dict.fromkeys(_THREE, 100), ("x1", "x2")),
    "odd-filters-observed-errors": ("odd", dict.fromkeys(_THREE, 100), ("observed_error",)),
    "odd-filters-errors": ("odd", dict.fromkeys(_THREE, 100), ("error",)),
}


def draw_all(experiments: Experiments, folder: Path) -> None:
    for name, (observed, sizes, panels) in _FIGURES.items():
        sizes = {key: min(size, max(experiments.plan.sizes)) for key, size in sizes.items()}
        figure = Figure((9, 1 + 2.4 * len(panels)), layout="constrained")
        axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
        entries: dict[str, Line2D] = {}
        for ax, panel in zip(axes, panels, strict=True):
            _panel(ax, experiments, observed, sizes, panel)
            entries |= {line.get_label(): line for line in ax.lines}
        axes[0].set_title(f"{observed.capitalize()} slow variables observed", loc="left")
        axes[-1].set_xlabel("Time")
        figure.legend(
            handles=[*entries.values()], loc="outside lower center", ncols=5, frameon=False
        )
        figure.savefig(folder / f"{name}.png", dpi=110)


def _panel(
    ax: Axes, experiments: Experiments, observed: str, sizes: dict[str, int], panel: str
) -> None:
    twins = [experiments.twin(seed) for seed in experiments.plan.seeds]
    times = twins[0]["time"].values
    if panel in _STATES:
        ax.plot(times, twins[0]["truth"][:, _STATES[panel]], "k", linewidth=1.5, label="Truth")
        ax.set_ylabel(f"{panel}, {'hidden' if (observed, panel) == ('odd', 'x2') else 'observed'}")
    else:
        everywhere = panel == "error"
        ax.set_ylabel(f"Error norm, {'all' if everywhere else 'observed'} variables")
        if observed == "all" or not everywhere:
            misses = np.array([twin["observation"].values - twin["truth"].values for twin in twins])
            norms = np.linalg.norm(misses[..., OBSERVED[observed]], axis=2)
            ax.plot(times, norms.mean(axis=0), color="0.6", linewidth=1, label="Observations")
    for name, particles in sizes.items():
        results = experiments.results(observed, name, particles)
        if panel in _STATES:
            first = results[0]
            series = [np.array(first["estimate"])[:, _STATES[panel]]] if first else []
        elif panel == "error":
            series = [np.array(result["error"]) for result in results if result]
        else:
            series = [np.array(result["observed_error"]) for result in results if result]
        if series:
            label = f"{LABELS[name]}, N = {particles}"
            ax.plot(times, np.mean(series, axis=0), color=_COLOURS[name], linewidth=1, label=label)
    if panel not in _STATES:
        ax.set_ylim(bottom=0)
