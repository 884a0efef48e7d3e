"""The commands that ask how errors grow, and where to observe."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import dask_hhpf as hh
from dask_hhpf.cli import options

if TYPE_CHECKING:
    import xarray as xr

_Result = Annotated[str | None, Option("--out", metavar="STORE", help="A Zarr store to write.")]
_Plot = Annotated[Path | None, Option(metavar="FILE", help="A picture to write, such as a .png.")]


def _require_free(plot: Path | None, overwrite: bool) -> None:
    from dask_hhpf.store.text import require_free

    if plot:
        require_free(plot, overwrite)
        if plot.suffix not in (".png", ".pdf", ".svg"):
            raise hh.InputError(f"{plot} must end in .png, .pdf or .svg.")


def _save(draw: Callable[..., object], result: "xr.Dataset", plot: Path | None) -> None:
    from matplotlib.figure import Figure

    if plot:
        figure = Figure(figsize=(7, 4.5), layout="constrained")
        draw(result, ax=figure.subplots())
        plot.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(plot, dpi=150)


def lyapunov(
    config: options.Config,
    duration: Annotated[
        float | None, Option(metavar="TIME", help="Model time to average over.")
    ] = None,
    count: Annotated[int | None, Option(help="How many exponents.")] = None,
    interval: Annotated[
        float | None, Option(metavar="TIME", help="The span of each finite-time exponent.")
    ] = None,
    spin_up: Annotated[
        float | None, Option(metavar="TIME", help="Model time to leave out at the start.")
    ] = None,
    out: _Result = None,
    plot: _Plot = None,
    overrides: options.Set = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Print the model's Lyapunov exponents, dimension and doubling time."""
    _require_free(plot, overwrite)
    setup = hh.load_config(config, options.listed(overrides))
    found = hh.lyapunov(
        setup.model,
        **setup.lyapunov
        | options.given(duration=duration, count=count, interval=interval, spin_up=spin_up),
        dynamics=setup.dynamics,
        seed=setup.seed,
        out=out,
        overwrite=overwrite,
    )
    print(
        found[["exponents", "standard_error"]].to_pandas().to_string(float_format="{:.4g}".format)
    )
    print(
        f"Kaplan-Yorke dimension: {found['dimension']:.4g}\n"
        f"Doubling time: {found['doubling_time']:.4g}"
    )
    _save(hh.plots.spectrum, found, plot)


def target(
    run: options.Run,
    config: options.Config,
    after: Annotated[
        float | None, Option(metavar="TIME", help="When to read, after the last row.")
    ] = None,
    lead: Annotated[
        float | None, Option(metavar="TIME", help="How much later the variance counts.")
    ] = None,
    variables: Annotated[
        list[str] | None,
        Option("--variables", metavar="NAME", help="Whose variance counts. Repeatable."),
    ] = None,
    count: Annotated[int | None, Option(help="How many outputs to choose.")] = None,
    out: _Result = None,
    plot: _Plot = None,
    overrides: options.Set = None,
    overwrite: options.Overwrite = False,
    scheduler: options.Scheduler = "auto",
    scheduler_file: options.SchedulerFile = None,
    workers: options.Workers = None,
) -> None:
    """Choose which outputs of the configuration's sensor to read next."""
    _require_free(plot, overwrite)
    setup = hh.load_config(config, options.listed(overrides))
    where = options.scheduler_arguments(scheduler, scheduler_file, workers)
    found = hh.target(
        run,
        setup.sensor,
        **setup.target
        | options.given(
            after=after, lead=lead, variables=variables if variables else None, count=count
        ),
        model=setup.model,
        out=out,
        overwrite=overwrite,
        **where,
    )
    picks = found[[name for name in found.data_vars if found[name].dims == ("pick",)]]
    print(picks.drop_vars("time").to_pandas().to_string(index=False))
    print(f"The variance without them: {found['variance']:.4g}")
    _save(hh.plots.gain, found, plot)
