"""The command that fits a model's numbers, and the files that it leaves."""

import json
from pathlib import Path
from typing import Annotated, Any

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
    tables = read_tables(config, overrides or ())
    c, page, draws = build(tables), out.with_suffix(".html"), out.with_suffix(".nc")
    is_done = resume and out.with_suffix(".zarr").exists()
    for path in (out, page, *[draws] * (c.fit["method"] == "posterior")):
        require_free(path, overwrite or is_done)
    with options.resumable("To go on from the last run"):
        result = hh.fit(
            **options.parts(c),
            observations=obs,
            **c.fit,
            out=out.with_suffix(".zarr"),
            resume=resume,
            overwrite=overwrite,
            **options.where(scheduler, scheduler_file, workers),
            progress=True,
        )
    fitted: dict[str, Any] = json.loads(result.attrs["fitted"])
    if fitted["model"]:  # A saved closure is refused for a model that has changed.
        tables.get("dynamics", {}).pop("path", None)
    write_tables(
        tables | {name: tables.get(name, {}) | own for name, own in fitted.items()}, out, True
    )
    hh.report(result, out=page, overwrite=True)
    print(as_text(result), f"Wrote {out} and {page}", sep="\n")
    if "draws" in result:
        result["draws"].to_dataset("parameter").to_netcdf(draws, group="posterior")
        print(f"Wrote {draws}, for ArviZ")
