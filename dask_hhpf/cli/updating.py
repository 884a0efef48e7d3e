"""The command that corrects a file for each member."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import dask_hhpf as hh
from dask_hhpf.cli import options

INNOVATIONS = "innovations.csv"


def update(
    config: options.Config,
    members: Annotated[
        list[str], Argument(metavar="MEMBERS...", help="A NetCDF file for each, or a pattern.")
    ],
    obs: options.Observations,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the new files.")],
    overrides: options.Set = None,
    overwrite: options.Overwrite = False,
    scheduler: options.Scheduler = "auto",
    scheduler_file: options.SchedulerFile = None,
    workers: options.Workers = None,
    chunk_size: options.ChunkSize = None,
) -> None:
    """Correct members that your own scripts have forecast, by the readings of one time."""
    from dask_hhpf.config.building import build_filter, read_tables
    from dask_hhpf.sections import Update
    from dask_hhpf.store.text import require_free, write_text

    tables = read_tables(config, options.listed(overrides))
    require_free(out / INNOVATIONS, overwrite)
    result = hh.update(
        members[0] if len(members) == 1 else members,
        hh.Sensor(**tables.get("sensor", {})),
        obs,
        variables=Update(**tables.get("update", {})).variables,
        filter=build_filter({"method": "letkf"} | tables.get("filter", {})),
        seed=tables.get("seed", 0),
        file_format=hh.FileFormat(**tables.get("observations", {})),
        out=out,
        overwrite=overwrite,
        **options.scheduler_arguments(scheduler, scheduler_file, workers),
        chunk_size=chunk_size,
    )
    dims = result["innovation"].dims
    table = result[[name for name in result.data_vars if result[name].dims == dims]].to_dataframe()
    if "reading_output" in table:
        table["reading_output"] = result["output"].values[table["reading_output"]]
    write_text(out / INNOVATIONS, table.to_csv(), overwrite=overwrite)
    print(result.attrs["verdict"], f"Wrote the members and {INNOVATIONS} to {out}", sep="\n")
