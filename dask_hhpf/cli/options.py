"""Arguments and flags that several commands share."""

import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypedDict

from typer import Argument, Exit, Option

from dask_hhpf.errors import InputError, RunError

if TYPE_CHECKING:
    from dask_hhpf.config.building import Configuration

_WHERE = "Where it runs"

Config = Annotated[Path, Argument(metavar="CONFIG", help="A TOML configuration.")]
Run = Annotated[str, Argument(metavar="RUN", help="A run's Zarr store.")]
Observations = Annotated[
    str,
    Option(
        "--obs",
        metavar="FILE",
        help="A table, a NetCDF file or a Zarr store; or a folder or quoted pattern of them.",
    ),
]
LaterObservations = Annotated[
    str | None,
    Option("--obs", metavar="FILE", help="For a forecast: the readings that came later."),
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


def listed(overrides: list[str] | None) -> list[str]:
    """Typer gives None for a repeatable flag that was not used."""
    return [] if overrides is None else overrides


def given(**flags: object) -> dict[str, Any]:
    """Those that were used, and so take precedence over a configuration."""
    return {name: value for name, value in flags.items() if value is not None}


class SchedulerArguments(TypedDict):
    scheduler: str | Path
    workers: int | None


def scheduler_arguments(
    scheduler: str, scheduler_file: Path | None, workers: int | None
) -> SchedulerArguments:
    """The keywords that tell a job where to run."""
    if scheduler_file is None:
        return {"scheduler": scheduler, "workers": workers}
    if scheduler != "auto":
        raise InputError("Give one of --scheduler and --scheduler-file.")
    return {"scheduler": scheduler_file, "workers": workers}


def filter_arguments(config: "Configuration") -> dict[str, Any]:
    """What every job that filters takes from a configuration."""
    return {
        "model": config.model,
        "sensor": config.sensor,
        "dynamics": config.dynamics,
        "filter": config.filter,
        "seed": config.seed,
        "file_format": config.file_format,
    }


@contextmanager
def resumable(what: str) -> Iterator[None]:
    """If the command stops early, say how to go on."""
    words = [word for word in sys.argv[1:] if word not in ("--resume", "--overwrite")]
    hint = f"{what}:\n{shlex.join(['dask-hhpf', *words, '--resume'])}"
    try:
        yield
    except KeyboardInterrupt as stop:
        message = str(stop)
        print(message if message else "Stopped.", hint, sep="\n", file=sys.stderr)
        raise Exit(1) from None
    except RunError as error:
        if error.resumable:
            error.add_note(hint)
        raise
