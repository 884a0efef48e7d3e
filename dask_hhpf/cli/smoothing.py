"""The command that draws whole paths."""

from typing import Annotated

from typer import Option

import dask_hhpf as hh
from dask_hhpf.cli import options


def smooth(
    config: options.Config,
    obs: options.Observations,
    out: options.Store,
    draws: Annotated[int | None, Option(help="How many paths.")] = None,
    overrides: options.Set = None,
    overwrite: options.Overwrite = False,
    scheduler: options.Scheduler = "auto",
    scheduler_file: options.SchedulerFile = None,
    workers: options.Workers = None,
    chunk_size: options.ChunkSize = None,
) -> None:
    """Draw whole paths of the state, given all the readings."""
    setup = hh.load_config(config, options.listed(overrides))
    if setup.track:
        raise hh.InputError("smooth cannot track numbers. Remove [track], and `fit` them first.")
    result = hh.smooth(
        **options.filter_arguments(setup),
        observations=obs,
        **setup.smooth | options.given(draws=draws),
        out=out,
        overwrite=overwrite,
        **options.scheduler_arguments(scheduler, scheduler_file, workers),
        chunk_size=chunk_size,
        progress=True,
    )
    fewest = result["distinct"].min().item()
    print(f"Wrote {result.sizes['draw']} paths to {out}. At least {fewest} differ in every row.")
