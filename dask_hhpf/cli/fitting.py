"""The command that fits a model's numbers, and the files that it leaves."""

import json
from pathlib import Path
from typing import Annotated

from typer import Option

import dask_hhpf as hh
from dask_hhpf.cli import options


def fit(
    config: options.Config,
    obs: options.Observations,
    out: Annotated[
        Path,
        Option(
            metavar="FILE",
            help="The fitted configuration, or a folder for it. The store and report go beside it.",
        ),
    ],
    overrides: options.Set = None,
    resume: Annotated[bool, Option("--resume", help="Go on with a fit that was stopped.")] = False,
    overwrite: options.Overwrite = False,
    scheduler: options.Scheduler = "auto",
    scheduler_file: options.SchedulerFile = None,
    workers: options.Workers = None,
) -> None:
    """Estimate the numbers that the configuration's fit.between names."""
    from dask_hhpf.config.building import build, read_tables
    from dask_hhpf.config.tables import write_tables
    from dask_hhpf.diagnostics.fits import as_text
    from dask_hhpf.store.text import require_free

    is_file = out.suffix in (".toml", ".zarr", ".html", ".nc")
    out = out.with_suffix(".toml") if is_file else out / "fitted.toml"
    tables = read_tables(config, options.listed(overrides))
    setup = build(tables)
    store = out.with_suffix(".zarr")
    page = out.with_suffix(".html")
    draws = out.with_suffix(".nc")
    may_replace = overwrite or (resume and store.exists())
    require_free(out, may_replace)
    require_free(page, may_replace)
    if setup.fit["method"] == "posterior":
        require_free(draws, may_replace)
    with options.resumable("To go on from the last run"):
        result = hh.fit(
            **options.filter_arguments(setup),
            observations=obs,
            **setup.fit,
            out=store,
            resume=resume,
            overwrite=overwrite,
            **options.scheduler_arguments(scheduler, scheduler_file, workers),
            progress=True,
        )
    fitted: dict[str, dict[str, object]] = json.loads(result.attrs["fitted"])
    if fitted["model"]:  # A saved closure is refused for a model that has changed.
        tables.get("dynamics", {}).pop("path", None)
    updated = {section: tables.get(section, {}) | values for section, values in fitted.items()}
    write_tables(tables | updated, out, overwrite=True)
    hh.report(result, out=page, overwrite=True)
    print(as_text(result), f"Wrote {out} and {page}", sep="\n")
    if "draws" in result:
        result["draws"].to_dataset("parameter").to_netcdf(draws, group="posterior")
        print(f"Wrote {draws}, for ArviZ")
