"""Arguments and flags that several commands share."""

import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from dask_hhpf.errors import InputError, RunError

_WHERE = "Where it runs"

Config = Annotated[Path, Argument(metavar="CONFIG", help="A TOML configuration.")]
Run = Annotated[str, Argument(metavar="RUN", help="A run's Zarr store.")]
Observations = Annotated[
    str, Option("--obs", metavar="FILE", help="A table, a NetCDF file or a Zarr store.")
]
Truth = Annotated[
    str | None, Option(metavar="FILE", help="A twin, or the true states in any format of --obs.")
]
Store = Annotated[str, Option("--out", metavar="STORE", help="The Zarr store to write.")]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="SECTION.KEY=VALUE", help="Override the configuration. Repeatable."),
]
Skip = Annotated[int, Option(metavar="ROWS", help="Leave the first rows out of the scores.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what an earlier command wrote.")]
Scheduler = Annotated[
    str, Option(help="auto, sync, threads, local or a scheduler's address.", rich_help_panel=_WHERE)
]
SchedulerFile = Annotated[
    Path | None, Option(help="The file that a Dask scheduler wrote.", rich_help_panel=_WHERE)
]
Workers = Annotated[
    int | None,
    Option(help="Workers or threads to start; on a cluster, to wait for.", rich_help_panel=_WHERE),
]
ChunkSize = Annotated[int | None, Option(help="Particles per task.", rich_help_panel=_WHERE)]


def where(scheduler: str, scheduler_file: Path | None, workers: int | None) -> dict[str, Any]:
    if scheduler_file and scheduler != "auto":
        raise InputError("Give one of --scheduler and --scheduler-file.")
    return {"scheduler": scheduler_file or scheduler, "workers": workers}


def parts(config: Any) -> dict[str, Any]:
    """What every job that filters takes from a configuration."""
    names = "model", "sensor", "dynamics", "filter", "seed", "file_format"
    return {name: getattr(config, name) for name in names}


@contextmanager
def resumable(what: str) -> Iterator[None]:
    """If the command stops early, say how to go on."""
    words = [word for word in sys.argv[1:] if word not in ("--resume", "--overwrite")]
    hint = f"{what}:\n{shlex.join(['dask-hhpf', *words, '--resume'])}"
    try:
        yield
    except KeyboardInterrupt as stop:
        print(str(stop) or "Stopped.", hint, sep="\n", file=sys.stderr)
        raise Exit(1) from None
    except RunError as error:
        if error.resumable:
            error.add_note(hint)
        raise
