"""The commands that forecast, and that find out how well a model does so."""

from pathlib import Path
from typing import Annotated

from typer import Option

import dask_hhpf as hh
from dask_hhpf.cli import options


def forecast(
    run: options.Run,
    lead: Annotated[float, Option(metavar="TIME", help="How far ahead, in model time.")],
    out: options.Store,
    interval: Annotated[float | None, Option(metavar="TIME", help="Time between rows.")] = None,
    members: Annotated[int, Option(help="How many whole paths to keep.")] = 0,
    start: Annotated[
        str | None, Option(metavar="TIME", help="That of earlier particles which the run has kept.")
    ] = None,
    sensor: Annotated[
        Path | None,
        Option(metavar="CONFIG", help="A configuration whose sensor replaces the run's."),
    ] = None,
    places: Annotated[
        str | None,
        Option(metavar="FILE", help="With fields: a table of where to forecast readings."),
    ] = None,
    inputs: Annotated[
        str | None, Option(metavar="FILE", help="Inputs in place of the model's.")
    ] = None,
    parameters: Annotated[
        str | None, Option(metavar="STORE", help="A fit, whose uncertainty the forecast carries.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        Option("--set", metavar="model.KEY=VALUE", help="Change a parameter. Repeatable."),
    ] = None,
    overwrite: options.Overwrite = False,
    scheduler: options.Scheduler = "auto",
    scheduler_file: options.SchedulerFile = None,
    workers: options.Workers = None,
    chunk_size: options.ChunkSize = None,
) -> None:
    """Carry a run's particles forward: the state and the readings, with their quantiles."""
    from dask_hhpf.config.building import read_tables

    tables = read_tables(None, options.listed(overrides))
    if parameters and tables:
        raise hh.InputError("Give one of --parameters and --set.")
    if tables.keys() - {"model", "sensor"}:
        raise hh.InputError("A forecast's --set takes keys of the model and the sensor only.")
    changes = {f"{name}.{key}": value for name in tables for key, value in tables[name].items()}
    result = hh.forecast(
        run,
        lead,
        interval=interval,
        members=members,
        start=start,
        sensor=hh.Sensor(**read_tables(sensor).get("sensor", {})) if sensor else None,
        places=places,
        inputs=inputs,
        parameters=parameters or changes,
        out=out,
        overwrite=overwrite,
        **options.scheduler_arguments(scheduler, scheduler_file, workers),
        chunk_size=chunk_size,
        progress=True,
    )
    print(f"Wrote {result.sizes['time']} rows to {out}")


def hindcast(
    config: options.Config,
    obs: options.Observations,
    out: Annotated[
        Path, Option(metavar="STORE", help="The local Zarr store to write. A page goes beside it.")
    ],
    leads: Annotated[
        list[str] | None,
        Option("--leads", metavar="TIME,...", help="How far ahead, in model time, as in 1,3,7."),
    ] = None,
    every: Annotated[
        int | None, Option(metavar="ROWS", help="Rows between the starts of two forecasts.")
    ] = None,
    skip: Annotated[
        int | None, Option(metavar="ROWS", help="Start no forecast from the first rows.")
    ] = None,
    overrides: options.Set = None,
    overwrite: options.Overwrite = False,
    scheduler: options.Scheduler = "auto",
    scheduler_file: options.SchedulerFile = None,
    workers: options.Workers = None,
    chunk_size: options.ChunkSize = None,
) -> None:
    """Forecast from the rows of one run, and score against the readings that came later."""
    from dask_hhpf.diagnostics.hindcasts import table
    from dask_hhpf.diagnostics.score_tables import in_columns
    from dask_hhpf.store.text import require_free

    page = out.with_name(f"{out.name.removesuffix('.zarr')}.html")
    require_free(page, overwrite)
    setup = hh.load_config(config, options.listed(overrides))
    try:
        times = [float(word) for words in options.listed(leads) for word in words.split(",")]
    except ValueError:
        raise hh.InputError("--leads takes numbers, as in --leads 1,3,7.") from None
    result = hh.hindcast(
        **options.filter_arguments(setup),
        observations=obs,
        **setup.hindcast | options.given(leads=times or None, every=every, skip=skip),
        track=setup.track,
        out=out,
        overwrite=overwrite,
        **options.scheduler_arguments(scheduler, scheduler_file, workers),
        chunk_size=chunk_size,
        progress=True,
    )
    hh.report(result, out=page, overwrite=True)
    print(in_columns(table(result)), f"Wrote {out} and {page}", sep="\n")
