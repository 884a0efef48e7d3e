"""One function per command."""

import json
import os
import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

import dask_hhpf as hh
from dask_hhpf.cli import fitting, forecasting, options, predictability, smoothing, updating

app = Typer(
    help="Particle and ensemble filters for chaotic slow-fast systems, sharded over Dask.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.command()
def init(
    kind: Annotated[
        str, Argument(help="pendulum, epidemic, river, slow-fast or ocean.")
    ] = "pendulum",
    out: Annotated[Path, Option(metavar="DIR", help="Where to write.")] = Path("."),
    overwrite: options.Overwrite = False,
) -> None:
    """Write a small working model, configuration and data to start from."""
    from dask_hhpf.starters.writing import write_starter

    names = write_starter(kind, out, overwrite)
    print(f"Wrote {', '.join(names)}. Next:")
    *_, observations, truth = names
    commands = [
        ["dask-hhpf", "check", "config.toml"],
        ["dask-hhpf", "run", "config.toml", "--obs", observations, "--out", "run.zarr"],
        ["dask-hhpf", "report", "run.zarr", "--truth", truth, "--out", "report.html"],
    ]
    if out != Path("."):
        commands.insert(0, ["cd", os.path.abspath(out)])
    for words in commands:
        print(f"  {shlex.join(words)}")


@app.command()
def demo(
    out: Annotated[Path, Option(metavar="DIR", help="Where to write.")] = Path("demo"),
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate the paper's twin, filter it on two local workers and write a report."""
    from dask_hhpf.paper.demo import run_demo

    print(run_demo(out, overwrite))


@app.command()
def simulate(
    config: options.Config,
    out: options.Store,
    overrides: options.Set = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Make a twin: a true path and noisy observations, in one store for --obs and --truth."""
    setup = hh.load_config(config, options.listed(overrides))
    twin = hh.simulate(
        setup.model,
        setup.sensor,
        dynamics=setup.dynamics,
        seed=setup.seed,
        out=out,
        overwrite=overwrite,
        **setup.twin,
    )
    print(f"Wrote {twin.sizes['time']} rows to {out}")


@app.command()
def check(config: options.Config, overrides: options.Set = None) -> None:
    """Test the model's shapes, time steps and mixing, and say what to change."""
    setup = hh.load_config(config, options.listed(overrides))
    checkup = hh.check(setup.model, setup.sensor, dynamics=setup.dynamics, filter=setup.filter)
    print(checkup)
    raise Exit(0 if checkup.passed else 2)


@app.command()
def inspect(
    file: Annotated[str, Argument(metavar="FILE", help="Observations, in any format of --obs.")],
    config: Annotated[
        Path | None,
        Option(metavar="FILE", help="A configuration whose observations section applies."),
    ] = None,
    overrides: options.Set = None,
) -> None:
    """Show what is read from a file: columns, times, gaps, ranges and suspect codes."""
    from dask_hhpf.config.building import read_tables
    from dask_hhpf.observations import read_everything
    from dask_hhpf.observations.summary import summary

    settings = read_tables(config, options.listed(overrides)).get("observations", {})
    data, missing_code_error = read_everything(file, hh.FileFormat(**settings))
    print(summary(data), flush=True)
    if missing_code_error:
        raise missing_code_error


@app.command()
def run(
    config: options.Config,
    obs: options.Observations,
    out: options.Store,
    overrides: options.Set = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the store's checkpoint.")] = False,
    overwrite: options.Overwrite = False,
    scheduler: options.Scheduler = "auto",
    scheduler_file: options.SchedulerFile = None,
    workers: options.Workers = None,
    chunk_size: options.ChunkSize = None,
) -> None:
    """Filter the observations, writing the store as the run goes."""
    from dask_hhpf.kernels import ahead

    setup = hh.load_config(config, options.listed(overrides))
    if scheduler != "sync":
        ahead.when_compiling(setup.filter.method, setup.filter.particles)
    with options.resumable("To go on from the last checkpoint"):
        result = hh.assimilate(
            **options.filter_arguments(setup),
            observations=obs,
            out=out,
            resume=resume,
            overwrite=overwrite,
            lag=setup.lag,
            track=setup.track,
            **setup.output,
            **options.scheduler_arguments(scheduler, scheduler_file, workers),
            chunk_size=chunk_size,
            progress=True,
        )
    print(f"Wrote {result.sizes['time']} rows to {out}")


@app.command()
def score(
    run: options.Run,
    truth: options.Truth = None,
    obs: options.LaterObservations = None,
    skip: options.Skip = 0,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Print a run's accuracy, calibration and health, or a forecast's accuracy."""
    from dask_hhpf.diagnostics.score_tables import as_dict, as_text

    scores = hh.score(run, truth, observations=obs, skip=skip)
    print(json.dumps(as_dict(scores), indent=2) if as_json else as_text(scores))


@app.command()
def report(
    run: options.Run,
    out: Annotated[Path, Option(metavar="FILE", help="The HTML page to write.")],
    truth: options.Truth = None,
    obs: options.LaterObservations = None,
    skip: options.Skip = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Write one self-contained HTML page about a run, forecast, hindcast, fit or set of paths."""
    page = hh.report(run, truth, out=out, observations=obs, skip=skip, overwrite=overwrite)
    print(f"Wrote {page}")


app.command()(forecasting.forecast)
app.command()(forecasting.hindcast)


@app.command()
def tune(
    config: options.Config,
    obs: options.Observations,
    out: Annotated[Path, Option(metavar="FILE", help="The tuned configuration to write.")],
    overrides: options.Set = None,
    overwrite: options.Overwrite = False,
    scheduler: options.Scheduler = "auto",
    scheduler_file: options.SchedulerFile = None,
    workers: options.Workers = None,
) -> None:
    """Choose inflation and localization from the observations alone."""
    from dask_hhpf.config.building import build, read_tables
    from dask_hhpf.config.tables import write_tables
    from dask_hhpf.store.text import require_free

    require_free(out, overwrite)
    tables = read_tables(config, options.listed(overrides))
    tuned, candidates = hh.tune(
        **options.filter_arguments(build(tables)),
        observations=obs,
        **options.scheduler_arguments(scheduler, scheduler_file, workers),
    )
    chosen = {name: getattr(tuned, str(name)) for name in candidates if name != "score"}
    write_tables(tables | {"filter": tables.get("filter", {}) | chosen}, out, overwrite)
    print(candidates.to_dataframe().to_string(index=False))
    print(f"Wrote {out}, with the settings of the first line")


app.command()(smoothing.smooth)
app.command()(updating.update)
app.command()(fitting.fit)
app.command()(predictability.lyapunov)
app.command()(predictability.target)


@app.command()
def paper(
    out: Annotated[Path, Option(metavar="DIR", help="Where to write, or to go on.")],
    quick: Annotated[bool, Option("--quick", help="Fewer sizes and seeds.")] = False,
    scheduler: options.Scheduler = "sync",
    scheduler_file: options.SchedulerFile = None,
    workers: options.Workers = None,
) -> None:
    """Reproduce the paper's table and figures. Run it again to go on where it stopped."""
    from dask_hhpf.paper.reproduce import reproduce

    if scheduler_file and scheduler == "sync":  # The default gives way to a file.
        scheduler = "auto"
    print(reproduce(out, quick, options.scheduler_arguments(scheduler, scheduler_file, workers)))
